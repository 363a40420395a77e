"""Symbolic access to the pairs of points at which a plan needs its kernel."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt

from .._engine.layout import Layout
from .._numerics import pair_values
from .._numerics.jit import Floats, Ints
from .host import HostOp, Tensor
from .planner import Planner

Profile = Callable[[Tensor], Tensor]


class PairSet(Protocol):
    """Some pairs of rows. Results have one entry a pair on their last axis."""

    def ends(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return `features`, of shape ``(n,)`` or ``(k, n)``, at both rows of each pair."""

    def radial(self, points: Tensor, profile: Profile) -> Tensor:
        """Return a smooth `profile` of the squared distance between `points`, shape ``(n, d)``."""

    def fill(self, value: Tensor) -> Tensor:
        """Return the scalar `value` at each pair."""


class SamePoint:
    """Each row of `X` paired with itself."""

    def __init__(self, X: Tensor) -> None:
        self._count = X.shape[0]

    def ends(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return features, features

    def radial(self, points: Tensor, profile: Profile) -> Tensor:
        return self.fill(_at_zero(profile))

    def fill(self, value: Tensor) -> Tensor:
        return pt.alloc(value, self._count)


class AllPairs:
    """Each of the first `rows` rows paired with each of the `columns` rows after them."""

    def __init__(self, rows: Tensor, columns: Tensor) -> None:
        self._rows, self._columns = rows, columns

    def ends(self, features: Tensor) -> tuple[Tensor, Tensor]:
        first, second = features[..., : self._rows, None], features[..., None, self._rows :]
        shape = (*tuple(features.shape)[:-1], self._rows * self._columns)
        first, second = pt.broadcast_arrays(first, second)
        return first.reshape(shape), second.reshape(shape)

    def radial(self, points: Tensor, profile: Profile) -> Tensor:
        u = pt.sqr(pt.sub(*self.ends(points.T))).sum(axis=0)
        # A profile's slope may be infinite at zero, and would turn the gradient to NaN.
        apart = pt.neq(u, 0)
        return pt.switch(apart, profile(pt.switch(apart, u, 1.0)), _at_zero(profile))

    def fill(self, value: Tensor) -> Tensor:
        return pt.alloc(value, self._rows * self._columns)


class ListedPairs(AllPairs):
    """The rows in `first`, each paired with its counterpart in `second`."""

    def __init__(self, first: Ints, second: Ints) -> None:
        super().__init__(len(first), 1)
        self._first, self._second = first, second

    def ends(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return features[..., self._first], features[..., self._second]


def _at_zero(profile: Profile) -> Tensor:
    return profile(pt.constant(np.zeros(1)))[0]


class PlannedPairs:
    """The pairs of the plan for `places`."""

    def __init__(self, planner: Planner, places: Tensor) -> None:
        self._planner, self._places = planner, places

    def ends(self, features: Tensor) -> tuple[Tensor, Tensor]:
        matrix = pt.atleast_2d(features)
        first, second = (
            pt.specify_shape(
                _Gather(self._planner, partner)(self._places, matrix), (matrix.type.shape[0], None)
            )
            for partner in (False, True)
        )
        return (first[0], second[0]) if features.ndim == 1 else (first, second)

    def radial(self, points: Tensor, profile: Profile) -> Tensor:
        return _Interpolate(self._planner)(self._places, points, profile(TableNodes()(points)))

    def fill(self, value: Tensor) -> Tensor:
        return self.radial(self._places[:, -1:], lambda u: value + 0 * u)


def _at_sites(layout: Layout, by_row: Floats, axis: int = 0) -> Floats:
    if by_row.shape[axis] != len(layout.site_of_row):
        raise ValueError(
            f"A function inside the kernel returned {by_row.shape[axis]} rows for "
            f"{len(layout.site_of_row)} points. It must compute one row from each row of `X`."
        )
    return by_row.take(layout.row_of_site, axis=axis)


class TableNodes(HostOp):
    """Return the squared distances at which to tabulate a function for these points."""

    shapes = ((pair_values.TABLE_SIZE,),)

    @staticmethod
    def compute(points: Floats) -> Any:
        return [pair_values.table_nodes(points)]


class _Interpolate(HostOp):
    shapes = ((None,),)
    smooth_inputs = (1, 2)

    @staticmethod
    def compute(layout: Layout, points: Floats, table: Floats) -> Any:
        plan = layout.plan
        return [pair_values.interpolate(plan.pairs, _at_sites(layout, points), table, plan.memory)]

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        return [
            adjoint(self.planner)(*inputs, *bars) for adjoint in (_PointsAdjoint, _TableAdjoint)
        ]


class _PointsAdjoint(HostOp):
    shapes = (1,)
    smooth_inputs = (1, 2, 3)

    @staticmethod
    def compute(layout: Layout, points: Floats, table: Floats, bar: Floats) -> Any:
        adjoint = np.zeros_like(points)
        adjoint[layout.row_of_site] = pair_values.points_adjoint(
            layout.plan.pairs, _at_sites(layout, points), table, bar
        )
        return [adjoint]


class _TableAdjoint(HostOp):
    shapes = (2,)
    smooth_inputs = (1, 2, 3)

    @staticmethod
    def compute(layout: Layout, points: Floats, table: Floats, bar: Floats) -> Any:
        return [pair_values.table_adjoint(layout.plan.pairs, _at_sites(layout, points), bar)]


class _Gather(HostOp):
    shapes = ((None, None),)
    smooth_inputs = (1,)

    @staticmethod
    def compute(partner: bool, layout: Layout, features: Floats) -> Any:
        return [pair_values.gather(layout.plan.pairs, partner, _at_sites(layout, features, 1))]

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        return [_GatherAdjoint(self.planner, *self.settings)(*inputs, *bars)]


class _GatherAdjoint(HostOp):
    shapes = (1,)
    smooth_inputs = (2,)

    @staticmethod
    def compute(partner: bool, layout: Layout, features: Floats, bar: Floats) -> Any:
        adjoint, rows = np.zeros_like(features), layout.row_of_site
        adjoint[:, rows] = pair_values.gather_adjoint(layout.plan.pairs, partner, len(rows), bar)
        return [adjoint]
