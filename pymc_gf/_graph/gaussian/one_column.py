"""Smooth kernels of one column, which have finite rank to any tolerance.

As a field with a value at each row, a smooth of a covariate would link rows that lie far apart in
space. So it is interpolated from a grid of evenly spaced knots, and a season is a Fourier
series, which holds for any period.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ..._engine.parts.base import FieldPart
from ..._engine.sums import Projector
from ..._methods.dense import DensePlan
from ..._methods.hmatrix.factor import plan_for
from ..._numerics.jit import Floats
from ..kernels import adapter
from ..ops.base import Input, Length, Output, PlannedOp, Results
from ..ops.pairs import AllPairs, ListedPairs
from ..ops.planner import BasePlanner
from ..tools.evaluate import free_inputs
from ..tools.reference import Reference
from ..tools.tensors import Tensor, as_float64
from ..types import Kernel
from .bases import TermBasis
from .components import Loading

#: A plan must hold while the parameters move, so it is made for this many times the detail.
MARGIN = 3
# The knots that a row reads, counted from the one below it.
_STENCIL = np.arange(-3, 5)
_MOST_DENSE = 1500
# A season's kernel is read at this many phases, and has at most this many harmonics.
_PHASES, _MOST_HARMONICS = 1024, 128


def _lagrange(fractions: Floats) -> Floats:
    """Return the stencil's weights at these `fractions` of the way between two knots."""
    weights = np.ones((len(fractions), len(_STENCIL)))
    for i, knot in enumerate(_STENCIL):
        for other in np.delete(_STENCIL, i):
            weights[:, i] *= (fractions - other) / (knot - other)
    return weights


def _in_column(values: Any, column: int, width: int) -> Tensor:
    """Return coordinates that have these `values` in one `column`."""
    return pt.specify_shape(as_float64(values)[:, None] * np.eye(width)[column], (None, width))


class _Knots(NamedTuple):
    projector: Projector
    places: Floats  #: Of the part's sites.


@dataclass(frozen=True)
class KnotGrid(TermBasis, BasePlanner):
    """Those knots ``origin + k * spacing`` in a `column` that some row reads."""

    column: int
    origin: float
    spacing: float
    digest: bytes

    def build(self, source: Floats) -> _Knots:
        below, fractions = np.divmod((source[:, self.column] - self.origin) / self.spacing, 1)
        steps = np.unique(np.unique(below)[:, None] + _STENCIL)
        roles = np.zeros(len(steps), np.int8)
        dense = len(steps) <= _MOST_DENSE
        plan = DensePlan(roles) if dense else plan_for(steps[:, None], roles, 6.0, 56)
        first = steps.searchsorted(below + _STENCIL[0])
        corners = np.argsort(plan.order)[first[:, None] + np.arange(len(_STENCIL))]
        projector = Projector(FieldPart(plan), corners, _lagrange(fractions))
        return _Knots(projector, self.origin + self.spacing * steps[plan.order])

    def length(self, plan: _Knots) -> int:
        return plan.projector.part.count

    def read(self, places: Floats) -> Projector:
        return self.plan(places).projector

    def values(self, summands: list[Kernel], places: Tensor) -> Tensor:
        """Return the sum of some kernels at the pairs of knots."""
        ends = _KnotPairs(self)(places)
        X = _in_column(ends.ravel(), self.column, places.type.shape[1] - 1)
        return adapter.pair_values(summands, X, _Halves(ends.shape[1], 1))


class _KnotPairs(PlannedOp):
    inputs = (Input("places", smooth=False),)
    outputs = (Output("ends", (2, Length.PLANNED), smooth=False),)

    def compute(self, knots: _Knots) -> Results:
        return {"ends": knots.places[np.array(knots.projector.part.pairs.ends())]}


class _Halves(AllPairs):
    """Each row of the first half, paired with its counterpart in the second."""

    def ends(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return features[..., : self._rows], features[..., self._rows :]


class Miss(NamedTuple):
    """The variance of an approximation's error, at the reference values."""

    variance: Floats
    share: Floats  #: Of the kernel's own variance.


def interpolation_error(
    summands: list[Kernel], X_now: Floats, column: int, spacings: Floats, reference: Reference
) -> Miss:
    """Return the error midway between knots, for each spacing. It is infinite if it is unknown."""
    centres = np.quantile(X_now[:, column], np.linspace(0, 1, 25))
    offsets, weights = np.append(_STENCIL - 0.5, 0.0), np.append(_lagrange(np.array([0.5])), -1.0)
    points = centres[:, None] + spacings[:, None, None] * offsets
    index = np.arange(points.size).reshape(points.shape)
    first, second = np.broadcast_arrays(index[..., None], index[..., None, :])
    X = _in_column(points.ravel(), column, X_now.shape[1])
    pairs = ListedPairs(first.ravel(), second.ravel())
    K = reference.values([adapter.pair_values(summands, X, pairs)])[0].reshape(first.shape)
    with np.errstate(all="ignore"):
        variance = np.nan_to_num((K @ weights @ weights).mean(axis=1), nan=np.inf)
        return Miss(variance, np.nan_to_num(variance / K[0, :, -1, -1].mean(), nan=np.inf))


class Season:
    """The Fourier series of a periodic `kernel` of one column."""

    def __init__(self, kernel: Kernel, width: int) -> None:
        [self._column], self._period = kernel.active_dims, as_float64(kernel.period).reshape(())
        phases = np.arange(_PHASES // 2 + 1)
        X = _in_column(self._period * phases / _PHASES, self._column, width)
        self._profile = adapter.pair_values([kernel], X, ListedPairs(0 * phases, phases))
        # The profile is even, so half of the circle gives its cosine transform.
        harmonics, halved = np.arange(_MOST_HARMONICS + 1), np.where(phases % phases[-1], 1.0, 0.5)
        self._transform = np.cos(2 * np.pi * np.outer(harmonics, phases) / _PHASES) * halved
        self._transform *= np.where(harmonics, 4.0, 2.0)[:, None] / _PHASES

    def harmonics(self, tolerance: float, reference: Reference) -> tuple[int, float]:
        """Return how many harmonics to keep, and the share of the variance that they miss."""
        [profile] = reference.values([self._profile])
        missed = np.nan_to_num(1 - np.cumsum(self._transform @ profile) / profile[0], nan=1.0)
        needed = max(int(np.sum(missed > tolerance)), 1)
        count = min(needed * (MARGIN if free_inputs([self._profile]) else 1) + 1, _MOST_HARMONICS)
        return count, float(missed[count])

    def loading(self, count: int) -> Loading:
        """Return the first `count` harmonics and the constant, each scaled by its sd."""
        sd = pt.sqrt(pt.maximum(self._transform[: count + 1] @ self._profile, 0.0) + 1e-16)

        def at(X: Tensor) -> Tensor:
            angle = 2 * np.pi * X[:, self._column, None] / self._period * np.arange(count + 1)
            return pt.concatenate([sd * pt.cos(angle), (sd * pt.sin(angle))[:, 1:]], axis=1)

        return Loading(2 * count + 1, at)
