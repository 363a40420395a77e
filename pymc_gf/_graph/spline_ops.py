"""Ops on a tapered matrix in periodic spline wavelets."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._algebra.elimination import Cholesky, Dissection, dissect
from .._numerics.jit import Floats
from .._numerics.splines import SplineWavelets, design
from .op import Input, Length, Named, Output, PlannedOp, adjoints_of
from .planner import BasePlanner
from .tensors import Tensor, as_float64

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
        source.tag.plan = self.keeper()
        return source


class Tapered:
    """The wavelets of a `Taper`, their quadrature, and the `rows` and `columns` of its pattern."""

    def __init__(self, taper: Taper) -> None:
        size, self.is_precision = 1 << taper.depth, taper.r > 0
        wavelets = SplineWavelets(taper.depth, taper.order, taper.moments, taper.coarsest)
        self.synthesis = wavelets.synthesis
        self.rows, self.columns = wavelets.taper(taper.r, taper.a)
        angle = 2 * np.pi * (wavelets.start + wavelets.length / 2)
        self._places = np.column_stack([np.cos(angle), np.sin(angle)])
        nodes, weights = np.polynomial.legendre.leggauss(taper.order + 1)
        self.nodes = ((np.arange(size)[:, None] + (nodes + 1) / 2) / size).ravel()
        values = design(self.nodes, size, taper.order)
        #: Integrates values at the nodes against each spline.
        self.quadrature = (
            values.T @ sparse.diags_array(np.tile(weights, size) / (2 * size))
        ).tocsr()
        self.moments = (self.synthesis @ self.quadrature @ values).tocsc()

    @functools.cached_property
    def dissection(self) -> Dissection:
        return dissect(self.rows, self.columns, self._places)

    @functools.cached_property
    def projection(self) -> Any:
        """Solves for the spline that has given integrals against the wavelets."""
        return splu(self.moments)

    def entries(self, single_scale: Floats) -> Floats:
        """Return the entries in wavelets of a symmetric matrix in the finest splines."""
        half = np.ascontiguousarray((self.synthesis @ single_scale).T)
        return (self.synthesis @ half)[self.rows, self.columns]

    def factor(self, entries: Floats) -> Cholesky | None:
        cholesky = Cholesky(self.dissection, np.empty(self.dissection.size))
        return cholesky if cholesky.factor(entries, np.zeros(len(self._places))) else None


def tapered(taper: Taper) -> Tapered:
    """Return the plan that `taper` names."""
    return taper.plan(_NO_SOURCE)


def compress(taper: Taper, matrix: Tensor) -> Tensor:
    """Return the tapered entries: of a covariance at the nodes, or of a precision in splines."""
    return _Compress(taper).apply(source=taper.source(), matrix=matrix).entries


def simulate(taper: Taper, entries: Tensor, z: Any) -> Named:
    """Return a field's spline `coefficients` from white noise, and `ok` as 1; or zeros for both."""
    return _Simulate(taper).apply(source=taper.source(), entries=entries, z=z)


_SOURCE = Input("source", smooth=False)


class _Compress(PlannedOp):
    inputs = _SOURCE, Input("matrix")
    outputs = (Output("entries", (Length.PLANNED,)),)

    def compute(self, plan: Tapered, matrix: Floats) -> Any:
        if not plan.is_precision:
            matrix = plan.quadrature @ (plan.quadrature @ matrix).T
        return {"entries": plan.entries(matrix)}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        return vars(_CompressAdjoint(self.planner).apply(**vars(inputs), bar=bars.entries))


class _CompressAdjoint(PlannedOp):
    inputs = _SOURCE, Input("matrix", smooth=False), Input("bar", length=Length.PLANNED)
    outputs = adjoints_of("matrix")

    def compute(self, plan: Tapered, matrix: Floats, bar: Floats) -> Any:
        adjoint = np.zeros(plan.synthesis.shape)
        adjoint[plan.rows, plan.columns] = bar
        for step in [plan.synthesis] if plan.is_precision else [plan.synthesis, plan.quadrature]:
            adjoint = step.T @ (step.T @ adjoint).T
        return {"matrix": adjoint}


class _Simulate(PlannedOp):
    inputs = _SOURCE, Input("entries", length=Length.PLANNED), Input("z")
    outputs = Output("coefficients", "z"), Output("ok", (), smooth=False)

    def compute(self, plan: Tapered, entries: Floats, z: Floats) -> Any:
        if (factor := plan.factor(entries)) is None:
            return {"coefficients": np.zeros_like(z), "ok": 0.0}
        if plan.is_precision:
            return {"coefficients": factor.solve_upper(z[None])[0] @ plan.synthesis, "ok": 1.0}
        return {"coefficients": plan.projection.solve(factor.times_lower(z[None])[0]), "ok": 1.0}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        return vars(_SimulateAdjoint(self.planner).apply(**vars(inputs), bar=bars.coefficients))


class _SimulateAdjoint(PlannedOp):
    inputs = *_Simulate.inputs, Input("bar")
    outputs = adjoints_of("entries", "z")

    def compute(self, plan: Tapered, entries: Floats, z: Floats, bar: Floats) -> Any:
        if (factor := plan.factor(entries)) is None:
            return {"entries": np.zeros_like(entries), "z": np.zeros_like(z)}
        if plan.is_precision:
            z_bar = factor.solve_lower((plan.synthesis @ bar)[None])
            left, right = -factor.solve_upper(z[None]), z_bar
        else:
            left, right = plan.projection.solve(bar, "T")[None], z[None]
            z_bar = factor.times_upper(left)
        symmetric = factor.reverse(0.0, left, right, np.empty(plan.dissection.size))
        return {"entries": symmetric * (1 + (plan.rows != plan.columns)), "z": z_bar[0]}
