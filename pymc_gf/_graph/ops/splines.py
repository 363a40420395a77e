"""Ops on a tapered matrix in periodic spline wavelets."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._algebra.elimination import Cholesky, Dissection, dissect
from ..._algebra.spline_assembly import Assembly, CirculantBands, KernelBands
from ..._numerics.functions.splines import SplineWavelets, design
from ..._numerics.jit import Floats
from ..tools.tensors import Tensor, as_float64
from .base import Bars, Input, Length, Named, Output, PlannedOp, Results, adjoints_of
from .planner import BasePlanner

# A taper says all there is to know about its plan, so the plan's source is empty.
_NO_SOURCE = np.empty(0)


@dataclass(frozen=True)
class Taper(BasePlanner):
    """Names a basis, and the pattern for an operator of order `r`; a precision has ``r > 0``."""

    depth: int
    order: int
    moments: int
    coarsest: int
    r: float
    a: float

    def build(self, source: Floats) -> "Tapered":
        return Tapered(self)

    def length(self, plan: "Tapered") -> int:
        return len(plan.rows)

    def source(self) -> Tensor:
        """Return the first input of an Op, which keeps the plan for as long as the graph lives."""
        source = as_float64(_NO_SOURCE)
        source.tag.plan = self.plan_cache()
        return source


class Tapered:
    """The wavelets of a `Taper`, the `rows` and `columns` of its pattern, and its assembly."""

    def __init__(self, taper: Taper) -> None:
        self.is_precision = taper.r > 0
        self.wavelets = SplineWavelets(taper.depth, taper.order, taper.moments, taper.coarsest)
        self.rows, self.columns = self.wavelets.taper(taper.r, taper.a)

    @functools.cached_property
    def bands(self) -> Any:
        return (CirculantBands if self.is_precision else KernelBands)(self.wavelets)

    @functools.cached_property
    def assembly(self) -> Assembly:
        return Assembly(self.wavelets, self.rows, self.columns)

    @functools.cached_property
    def moments(self) -> Any:
        """The integral of each wavelet against each of the finest splines."""
        order, size = self.wavelets.order, len(self.wavelets.levels)
        nodes, weights = np.polynomial.legendre.leggauss(order + 1)
        values = design(((np.arange(size)[:, None] + (nodes + 1) / 2) / size).ravel(), size, order)
        gram = values.T @ sparse.diags_array(np.tile(weights, size) / (2 * size)) @ values
        return (self.wavelets.synthesis @ gram).tocsc()

    @functools.cached_property
    def dissection(self) -> Dissection:
        angle = 2 * np.pi * (self.wavelets.start + self.wavelets.length / 2)
        return dissect(self.rows, self.columns, np.column_stack([np.cos(angle), np.sin(angle)]))

    @functools.cached_property
    def projection(self) -> Any:
        """Solves for the spline that has given integrals against the wavelets."""
        return splu(self.moments)

    def entries(self, values: Floats) -> Floats:
        """Return the entries for a kernel's `values` at the bands' pairs, or for eigenvalues."""
        return self.assembly(self.bands(values))

    def state_of(self, entries: Floats) -> Floats:
        """Return the factor's numbers, with NaN as the first pivot on failure."""
        state, diagonal = np.empty(self.dissection.size), np.zeros(len(self.wavelets.levels))
        if not Cholesky(self.dissection, state).factor(entries, diagonal):
            state[self.dissection.pivots[0]] = np.nan
        return state

    def factor(self, entries: Floats, state: Floats) -> Cholesky | None:
        state = state if len(state) else self.state_of(entries)
        failed = np.isnan(state[self.dissection.pivots[0]])
        return None if failed else Cholesky(self.dissection, state)


def tapered(taper: Taper) -> Tapered:
    """Return the plan that `taper` names."""
    return taper.plan(_NO_SOURCE)


def compress(taper: Taper, values: Tensor) -> Tensor:
    """Return `Tapered.entries` of a tensor."""
    return _Compress(taper).apply(source=taper.source(), values=values).entries


class TaperedFactor:
    """The Cholesky factor of the matrix with these `entries`, which all its uses share."""

    def __init__(self, taper: Taper, entries: Tensor) -> None:
        self._taper, self._matrix = taper, {"source": taper.source(), "entries": entries}
        self._found = _FactorizeTapered(taper).apply(**self._matrix)
        self.ok = self._found.ok > 0

    def simulate(self, z: Tensor) -> Tensor:
        """Return a field's spline coefficients from white noise, or zeros on failure."""
        found = _Simulate(self._taper).apply(**self._matrix, state=self._found.state, z=z)
        return found.coefficients


_SOURCE = Input("source", smooth=False)
_MATRIX = _SOURCE, Input("entries", length=Length.PLANNED)


class _Compress(PlannedOp):
    inputs = _SOURCE, Input("values")
    outputs = (Output("entries", (Length.PLANNED,)),)

    def compute(self, plan: Tapered, values: Floats) -> Results:
        return {"entries": plan.entries(values)}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        return vars(_CompressAdjoint(self.planner).apply(**vars(inputs), bar=bars.entries))


class _CompressAdjoint(PlannedOp):
    inputs = _SOURCE, Input("values", smooth=False), Input("bar", length=Length.PLANNED)
    outputs = adjoints_of("values")

    def compute(self, plan: Tapered, values: Floats, bar: Floats) -> Results:
        return {"values": plan.bands.transposed(plan.assembly.transposed(bar))}


class _FactorizeTapered(PlannedOp):
    inputs = _MATRIX
    outputs = Output("state", (Length.STATE,), smooth=False), Output("ok", (), smooth=False)

    def compute(self, plan: Tapered, entries: Floats) -> Results:
        state = plan.state_of(entries)
        return {"state": state, "ok": plan.factor(entries, state) is not None}


class _Simulate(PlannedOp):
    inputs = *_MATRIX, Input("state", smooth=False, length=Length.STATE), Input("z")
    outputs = (Output("coefficients", "z"),)

    def compute(self, plan: Tapered, entries: Floats, state: Floats, z: Floats) -> Results:
        if (factor := plan.factor(entries, state)) is None:
            return {"coefficients": np.zeros_like(z)}
        if plan.is_precision:
            return {"coefficients": factor.solve_upper(z[None])[0] @ plan.wavelets.synthesis}
        return {"coefficients": plan.projection.solve(factor.times_lower(z[None])[0])}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        return vars(_SimulateAdjoint(self.planner).apply(**vars(inputs), bar=bars.coefficients))


class _SimulateAdjoint(PlannedOp):
    inputs = *_Simulate.inputs, Input("bar")
    outputs = adjoints_of("entries", "z")

    def compute(
        self, plan: Tapered, entries: Floats, state: Floats, z: Floats, bar: Floats
    ) -> Results:
        if (factor := plan.factor(entries, state)) is None:
            return {"entries": np.zeros_like(entries), "z": np.zeros_like(z)}
        if plan.is_precision:
            z_bar = factor.solve_lower((plan.wavelets.synthesis @ bar)[None])
            left, right = -factor.solve_upper(z[None]), z_bar
        else:
            left, right = plan.projection.solve(bar, "T")[None], z[None]
            z_bar = factor.times_upper(left)
        symmetric = factor.reverse(0.0, left, right, np.empty(plan.dissection.size))
        return {"entries": symmetric * (1 + (plan.rows != plan.columns)), "z": z_bar[0]}
