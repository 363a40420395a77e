"""A variable with linear bounds, and the transform that keeps it within them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.basic import NormalRV
from scipy import linalg

from ..._graph.pymc_internals import register_logprob, register_support_point, registered_logprob
from ..._graph.tools.substitution import with_inputs
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats

# Directions of unit length that differ by less than this are the same.
_ROUNDING = 1e-12


class Bounded(Transform):
    """For a variable ``x`` of this `shape`, with ``A @ x.ravel() + offsets > 0``.

    It keeps as many directions of `A` as are independent. Its last input is the offsets, which may
    depend on other variables.
    """

    name = "bounded"

    def __init__(self, A: Floats, shape: tuple[int, ...]) -> None:
        self._lengths, self._shape, size = np.linalg.norm(A, axis=1), shape, A.shape[1]
        rows, span = np.zeros((2, size, size))
        # For each direction, the rows of `A` that bound it from below, and from above.
        sides: list[tuple[list[int], list[int]]] = []
        for index, row in enumerate(A / self._lengths[:, None]):
            count = len(sides)
            cosines, rest = rows[:count] @ row, row - span[:count].T @ (span[:count] @ row)
            if (length := np.linalg.norm(rest)) > _ROUNDING:
                rows[count], span[count] = row, rest / length
                sides.append(([index], []))
                continue
            nearest = np.abs(cosines).argmax()
            if np.abs(rows[nearest] - np.sign(cosines[nearest]) * row).max() < _ROUNDING:
                sides[nearest][int(cosines[nearest] < 0)].append(index)
        order = np.argsort([bool(above) for _, above in sides], kind="stable")
        self._below = [sides[k][0] for k in order]
        self._above = [sides[k][1] for k in order if sides[k][1]]
        # Entries of the variable itself complete those directions to a basis.
        free = linalg.qr(rows[order], mode="r", pivoting=True)[1][len(order) :]
        self._basis = np.vstack([rows[order], np.eye(size)[free]])
        self._inverse = np.linalg.inv(self._basis)

    def _kinds(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the entries that have one bound, two and none."""
        end = len(self._below)
        return vector[: end - len(self._above)], vector[end - len(self._above) : end], vector[end:]

    def limits(self, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the bound of entries that have one, and the start and width of the intervals."""
        offsets = offsets / self._lengths
        alone, start, _ = self._kinds(-_least(offsets, self._below))
        return alone, start, _least(offsets, self._above) - start

    def _joined(self, vector: Tensor, like: Tensor) -> Tensor:
        return vector.reshape(self._shape).astype(like.dtype)

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        one, two, none = self._kinds(self._basis @ value.ravel())
        bound, start, width = self.limits(inputs[-1])
        parts = [pt.log(one - bound), pt.log((two - start) / (start + width - two)), none]
        return self._joined(pt.concatenate(parts), value)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        one, two, none = self._kinds(value.ravel())
        bound, start, width = self.limits(inputs[-1])
        parts = [bound + pt.exp(one), start + width * pt.sigmoid(two), none]
        return self._joined(self._inverse @ pt.concatenate(parts), value)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        (one, two, _), width = self._kinds(value.ravel()), self.limits(inputs[-1])[2]
        inside = pt.log(pt.maximum(width, 0)) - pt.softplus(two) - pt.softplus(-two)
        return one.sum() + inside.sum() - np.linalg.slogdet(self._basis)[1]

    def inside(self, value: Tensor, offsets: Tensor, distance: Any) -> Tensor:
        """Return `value`, moved inside any bound it breaks: by `distance`, or to the middle."""
        free = self.forward(value, offsets).ravel()
        has_one = np.arange(len(self._basis)) < len(self._below) - len(self._above)
        free = pt.switch(pt.isnan(free) | pt.isinf(free), has_one * pt.log(distance), free)
        return self.backward(free.astype(value.dtype), offsets)


def _least(vector: Tensor, groups: Sequence[Sequence[int]]) -> Tensor:
    """Return the least entry of each group."""
    width = max(map(len, groups), default=1)
    table = vector[np.array([np.resize(group, width) for group in groups], int).reshape(-1, width)]
    # The gradient of `min` would count each of several equal entries.
    return table[:, 0] if width == 1 else table[np.arange(len(groups)), table.argmin(axis=1)]


class _BoundedRV(SymbolicRandomVariable):
    """Its first input, with that one's density. The second is the offsets of its `transform`."""

    transform: Bounded


def bounded(rv: Tensor, offsets: Tensor, transform: Bounded) -> Tensor:
    """Return a variable like `rv`, whose inputs give `transform` its `offsets`."""
    dist, inputs = with_inputs(rv, rv.owner.inputs), [rv.type(), offsets.type()]
    dist.name, axes = None, getattr(rv.owner.op, "ndim_supp", 0)
    op = _BoundedRV(inputs, [inputs[0].copy()], ndim_supp=axes, on_unused_input="ignore")
    op.transform = transform
    return op(dist, offsets)


@register_logprob(_BoundedRV)
def _density(op: _BoundedRV, values: Sequence[Tensor], dist: Tensor, *_: Any, **__: Any) -> Tensor:
    return registered_logprob(dist, *values)


@register_support_point(_BoundedRV)
def _start(op: _BoundedRV, rv: Tensor, dist: Tensor, offsets: Tensor) -> Tensor:
    # The sd of a normal prior gives the variable's units.
    distance = dist.owner.inputs[-1].min() if isinstance(dist.owner.op, NormalRV) else 1.0
    return op.transform.inside(support_point(dist), offsets, distance)
