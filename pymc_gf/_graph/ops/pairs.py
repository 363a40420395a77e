"""Symbolic access to the pairs of points at which a plan needs its kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt

from ..._engine.layout import Layout
from ..._numerics.functions import pair_values
from ..._numerics.jit import Floats
from ..tools.tensors import Tensor
from .base import Axis, Bars, HostOp, Input, Length, Named, Output, PlannedOp, Results, adjoints_of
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

    def __init__(self, first: Any, second: Any) -> None:
        super().__init__(first.shape[0], 1)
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
            Gather(self._planner, partner).apply(places=self._places, features=matrix).gathered
            for partner in (False, True)
        )
        return (first[0], second[0]) if features.ndim == 1 else (first, second)

    def radial(self, points: Tensor, profile: Profile) -> Tensor:
        table, op = profile(TableNodes()(points)), Interpolate(self._planner)
        return op.apply(places=self._places, points=points, table=table).values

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

    # The nodes move only in steps, as the extent of the points crosses fixed marks.
    inputs = (Input("points", smooth=False),)
    outputs = (Output("nodes", (pair_values.TABLE_SIZE,), smooth=False),)

    def compute(self, points: Floats) -> Results:
        return {"nodes": pair_values.table_nodes(points)}

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        """The rewrite of small fields puts the true distances in its place."""
        return False


_PLACES, _BAR = Input("places", smooth=False), Input("bar", length=Length.PLANNED)


class Interpolate(PlannedOp):
    """Return, at each pair, the function of squared distance that `table` gives at its nodes."""

    inputs = _PLACES, Input("points"), Input("table")
    outputs = (Output("values", (Length.PLANNED,)),)

    def compute(self, layout: Layout, points: Floats, table: Floats) -> Results:
        plan, sites = layout.plan, _at_sites(layout, points)
        return {"values": pair_values.interpolate(plan.pairs, sites, table, plan.memory)}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        # Two Ops, so that a graph with fixed points does not pay for their adjoint.
        return {
            "points": _PointsAdjoint(self.planner).apply(**vars(inputs), bar=bars.values).points,
            "table": _TableAdjoint(self.planner).apply(**vars(inputs), bar=bars.values).table,
        }


class _PointsAdjoint(PlannedOp):
    inputs = *Interpolate.inputs, _BAR
    outputs = adjoints_of("points")

    def compute(self, layout: Layout, points: Floats, table: Floats, bar: Floats) -> Results:
        adjoint = np.zeros_like(points)
        adjoint[layout.row_of_site] = pair_values.points_adjoint(
            layout.plan.pairs, _at_sites(layout, points), table, bar
        )
        return {"points": adjoint}


class _TableAdjoint(PlannedOp):
    inputs = *Interpolate.inputs, _BAR
    outputs = adjoints_of("table")

    def compute(self, layout: Layout, points: Floats, table: Floats, bar: Floats) -> Results:
        sites = _at_sites(layout, points)
        return {"table": pair_values.table_adjoint(layout.plan.pairs, sites, bar)}


@dataclass(frozen=True)
class Gather(PlannedOp):
    """Return `features`, of shape ``(k, n)``, at the first row of each pair or at its `partner`."""

    partner: bool

    inputs = _PLACES, Input("features")
    outputs = (Output("gathered", (Axis("features", 0), Length.PLANNED)),)

    def compute(self, layout: Layout, features: Floats) -> Results:
        by_site = _at_sites(layout, features, 1)
        return {"gathered": pair_values.gather(layout.plan.pairs, self.partner, by_site)}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        adjoint = _GatherAdjoint(self.planner, self.partner)
        return vars(adjoint.apply(**vars(inputs), bar=bars.gathered))


@dataclass(frozen=True)
class _GatherAdjoint(PlannedOp):
    partner: bool

    inputs = _PLACES, Input("features", smooth=False), _BAR
    outputs = adjoints_of("features")

    def compute(self, layout: Layout, features: Floats, bar: Floats) -> Results:
        adjoint, rows, pairs = np.zeros_like(features), layout.row_of_site, layout.plan.pairs
        adjoint[:, rows] = pair_values.gather_adjoint(pairs, self.partner, len(rows), bar)
        return {"features": adjoint}
