"""Ops on a tapered matrix in periodic spline wavelets."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._algebra.elimination import Cholesky, Dissection
from .._numerics.jit import Floats
from .._numerics.splines import SplineWavelets, design
from .host import HostOp, Tensor


class Taper(NamedTuple):
    """Names a basis, and the pattern for an operator of order `r`; a precision has ``r > 0``."""

    depth: int
    order: int
    moments: int
    coarsest: int
    r: float
    a: float


class Tapered:
    """What a `Taper` names."""

    def __init__(self, taper: Taper) -> None:
        size, wavelets = 1 << taper.depth, SplineWavelets(*taper[:4])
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
        return Dissection(self.rows, self.columns, self._places)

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


tapered = functools.lru_cache(maxsize=16)(Tapered)


class Compress(HostOp):
    """Return the tapered entries: of a covariance at the nodes, or of a precision in splines."""

    shapes = ((None,),)
    smooth_inputs = (0,)

    @staticmethod
    def compute(taper: Taper, matrix: Floats) -> Any:
        plan = tapered(taper)
        return [
            plan.entries(matrix if taper.r > 0 else plan.quadrature @ (plan.quadrature @ matrix).T)
        ]

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        return [_CompressAdjoint(None, *self.settings)(*inputs, *bars)]


class _CompressAdjoint(HostOp):
    shapes = (0,)
    smooth_inputs = (1,)

    @staticmethod
    def compute(taper: Taper, matrix: Floats, bar: Floats) -> Any:
        plan, adjoint = tapered(taper), np.zeros((1 << taper.depth,) * 2)
        adjoint[plan.rows, plan.columns] = bar
        for step in [plan.synthesis] + [plan.quadrature] * (taper.r < 0):
            adjoint = step.T @ (step.T @ adjoint).T
        return [adjoint]


class Simulate(HostOp):
    """Return the spline coefficients of a field from white noise, and 1; or zeros on failure."""

    shapes = (1, ())
    smooth_inputs = (0, 1)

    @staticmethod
    def compute(taper: Taper, entries: Floats, z: Floats) -> Any:
        plan = tapered(taper)
        if (factor := plan.factor(entries)) is None:
            return np.zeros_like(z), 0.0
        if taper.r > 0:
            return factor.solve_upper(z[None])[0] @ plan.synthesis, 1.0
        return plan.projection.solve(factor.times_lower(z[None])[0]), 1.0

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        return _SimulateAdjoint(None, *self.settings)(*inputs, bars[0])


class _SimulateAdjoint(HostOp):
    shapes = (0, 1)
    smooth_inputs = (0, 1, 2)

    @staticmethod
    def compute(taper: Taper, entries: Floats, z: Floats, bar: Floats) -> Any:
        plan = tapered(taper)
        if (factor := plan.factor(entries)) is None:
            return np.zeros_like(entries), np.zeros_like(z)
        if taper.r > 0:
            z_bar = factor.solve_lower((plan.synthesis @ bar)[None])
            left, right = -factor.solve_upper(z[None]), z_bar
        else:
            left, right = plan.projection.solve(bar, "T")[None], z[None]
            z_bar = factor.times_upper(left)
        symmetric = factor.reverse(0.0, left, right, np.empty(plan.dissection.size))
        return symmetric * (1 + (plan.rows != plan.columns)), z_bar[0]
