"""A kernel's *geometry*: coordinates in which it is about isotropic.

A geometry is a list of weighted *axes*. An axis reads one column, of `X` or of a warp of `X`, and
lays it out along a line, round a circle, or at one position for each label. A season that fades has
a circle and a line from the same column, which make a helix.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._numerics.jit import Floats

#: A hashable function from all of `X` to a matrix with as many rows.
Warp = Callable[[Floats], Floats]
# Weights are rounded to this many digits, so that a plan does not depend on their last bits.
_DIGITS = 6
# A tree cuts each box through its middle, and the sites on a cut form a dense block. So that no
# label or weekday lies on one, symmetric layouts are turned, and even gaps are made uneven.
_TURN, _UNEVEN = 0.26, (5**0.5 - 1) / 2


@dataclass(frozen=True)
class MetricAxis:
    """One column as a line; or as a unit circle if it has a `period`; or as labels."""

    column: int
    warp: Warp | None = None
    period: float | None = None
    positions: tuple[tuple[float, ...], ...] | None = None  #: The coordinates of each label.

    @property
    def is_line(self) -> bool:
        return self.period is None and self.positions is None

    def lay_out(self, values: Floats) -> Floats:
        """Return coordinates of shape ``(n, k)`` for the `values` in this axis's column."""
        if self.period is not None:
            angle = 2 * np.pi * (values % self.period) / self.period + _TURN
            return np.column_stack([np.cos(angle), np.sin(angle)])
        if self.positions is not None:
            # It is the kernel that refuses a label out of range.
            return np.array(self.positions).take(values.astype(np.int64), axis=0, mode="clip")
        return values[:, None]


@dataclass(frozen=True)
class Geometry:
    """A function from any `X` to coordinates, which serves as a `metric`.

    Only ratios of distances matter to a plan, so the largest weight is one. A kernel that does not
    fall with distance, such as a constant or a linear one, has no axes.
    """

    axes: tuple[MetricAxis, ...] = ()
    weights: tuple[float, ...] = ()

    @classmethod
    def from_weights(cls, weights: dict[MetricAxis, float]) -> "Geometry":
        """Return the geometry of the axes with a positive weight. Lines come last, by column."""
        axes = sorted(
            (axis for axis in weights if weights[axis] > 0),
            key=lambda axis: (axis.is_line, axis.warp is None, axis.column),
        )
        largest = max(weights.values(), default=1.0)
        return cls(tuple(axes), tuple(float(f"{weights[a] / largest:.{_DIGITS}g}") for a in axes))

    @classmethod
    def plain(cls, columns: Iterable[int]) -> "Geometry":
        """Return Euclidean distance over these `columns`."""
        return cls.from_weights({MetricAxis(int(column)): 1.0 for column in columns})

    def shares_coordinates(self, other: "Geometry") -> bool:
        """Say whether the two measure the same distances, up to a common factor."""
        theirs = dict(zip(other.axes, other.weights, strict=True))
        return set(self.axes) == set(theirs) and np.allclose(
            self.weights, [theirs[axis] for axis in self.axes], rtol=1e-4, atol=0
        )

    def __call__(self, X: Floats) -> Floats:
        warps = {axis.warp for axis in self.axes}
        sources = {warp: X if warp is None else warp(X) for warp in warps}
        blocks = [np.zeros((len(X), 0 if self.axes else 1))]
        for axis, weight in zip(self.axes, self.weights, strict=True):
            # A warp that is undefined at the reference values may be defined at others.
            values = np.nan_to_num(sources[axis.warp][:, axis.column], posinf=0.0, neginf=0.0)
            block = axis.lay_out(values)
            blocks.append(weight * (block - block.min(axis=0)))
        return np.hstack(blocks)


@dataclass(frozen=True)
class ArcLength:
    """The warp of a line to the integral of ``1 / ls``, for a lengthscale that varies along it."""

    place_and_lengthscale: Warp  #: Returns these two columns.

    def __call__(self, X: Floats) -> Floats:
        place, ls = self.place_and_lengthscale(X).T
        order = np.argsort(place, kind="stable")
        steps = np.diff(place[order]) / np.sqrt((ls[order][1:] ** 2 + ls[order][:-1] ** 2) / 2)
        length = np.zeros((len(X), 1))
        length[order[1:], 0] = np.cumsum(steps)
        return length


def label_positions(distances: Floats) -> tuple[tuple[float, ...], ...]:
    """Return coordinates for labels that are about these `distances` apart.

    Up to three labels lie in a plane. More would fill too many dimensions, so they are strung along
    a line, each followed by the nearest that is left.
    """
    count = len(distances)
    positions = np.zeros((count, 2 if count == 3 else 1))
    if count == 3:
        base, left, right = max(distances[0, 1], 1e-9), distances[0, 2], distances[1, 2]
        along = np.clip((base**2 + left**2 - right**2) / (2 * base), -left, left)
        positions[1:] = [base, 0.0], [along, np.sqrt(left**2 - along**2)]
        positions = positions @ [[np.cos(_TURN), np.sin(_TURN)], [-np.sin(_TURN), np.cos(_TURN)]]
    else:
        last, waiting = 0, np.arange(count) > 0
        while waiting.any():
            nearest = int(np.where(waiting, distances[last], np.inf).argmin())
            gap = distances[last, nearest] * (0.6 + 0.8 * (waiting.sum() * _UNEVEN % 1))
            positions[nearest] = positions[last] + gap
            last, waiting[nearest] = nearest, False
    return tuple(map(tuple, positions.round(_DIGITS).tolist()))


def join(
    parts: Sequence[dict[MetricAxis, float]], combine: Callable[[float, float], float]
) -> dict[MetricAxis, float]:
    """Return the axes of all `parts`, and `combine` the weights of those that are in several."""
    joined: dict[MetricAxis, float] = {}
    for part in parts:
        for axis, weight in part.items():
            joined[axis] = combine(joined.get(axis, 0.0), weight)
    return joined
