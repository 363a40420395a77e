"""The exact method, for small problems and as a reference."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg

from ..._algebra.elimination import Tree, one_node
from ..._numerics import threads
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import Pairs, running_total
from ..method import Method, PlanInput
from ..plan import (
    Adjoints,
    ColorAdjoints,
    ExactNoiseFactor,
    JointAdjoints,
    Plan,
    PrecisionFactor,
    PrecisionPlan,
    Problem,
    Role,
)

# With AVX-512, the threaded Cholesky routine of OpenBLAS 0.3.31 crashes on 17,000 rows.
_MOST_THREADED = 12_000
#: It replaces a poor default method on up to so many points, where a matrix holds 0.8 GB.
MOST_ROWS = 10_000


@dataclass(frozen=True)
class Dense(Method):
    r"""The exact Cholesky factor, :math:`K + \sigma^2 I = L L^\top`.

    It takes :math:`n^3 / 3` operations and an ``(n, n)`` array, so it suits a few thousand points.
    Use it to measure the error of another method on a subset of your data.

    Parameters
    ----------
    metric : optional
        Accepted so that methods can be swapped. It changes nothing here.

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=0.1), method=gf.Dense())
    """

    _can_be_part: ClassVar[bool] = True
    _exact_noise: ClassVar[bool] = True
    _geometric: ClassVar[bool] = False

    def _plan(self, sites: PlanInput) -> Plan:
        return DensePlan(sites.roles)

    def _finer(self) -> Method:
        return self


class DensePlan(PrecisionPlan):
    def __init__(self, roles: Ints) -> None:
        self.roles = roles
        self.order = np.arange(len(roles))
        sites = self.order.astype(np.int32)
        self.pairs = Pairs(sites, running_total(self.order + 1), np.zeros_like(self.order), sites)
        self.diagonal = self.pairs.start[1:] - 1

    def footprint(self) -> float:
        return 4.0 * len(self.order) ** 2

    def factor(self, problem: Problem, state: Floats | None = None) -> PrecisionFactor:
        return _DenseFactor(self, problem, state)

    def state_size(self, problem: Problem) -> int:
        return len(self.order) ** 2

    def elimination_tree(self) -> Tree:
        return one_node(len(self.order))


class _DenseFactor(ExactNoiseFactor, PrecisionFactor):
    """Sites are sorted by role, so the observed ones are a leading block of one factor."""

    def __init__(self, plan: DensePlan, problem: Problem, state: Floats | None) -> None:
        n = len(plan.order)
        self._plan, self._problem, self._noise = plan, problem, problem.noise
        self._seen = int(np.sum(plan.roles <= problem.observed))
        self._data = int(np.sum(plan.roles == Role.DATA))
        if state is None:
            state = np.empty(n * n) if problem.room is None else problem.room
            state[:] = 0.0
            square = state.reshape(n, n)
            square[np.tri(n, dtype=bool)] = problem.values
            state[:: n + 1] += problem.noise + (problem.nugget or 0.0)
            _cholesky(square)
            if problem.precision is not None:
                problem.precision[:] = linalg.lapack.dpotri(square.T)[0].T[np.tri(n, dtype=bool)]
        self.state = state
        self._lower = state.reshape(n, n)
        self.ok = bool(np.isfinite(state[:: n + 1]).all())

    @cached_property
    def _seen_lower(self) -> Floats:
        return np.ascontiguousarray(self._lower[: self._seen, : self._seen])

    def _adjoints(self, symmetric: Floats) -> tuple[Floats, Floats]:
        """Return the gradients in values and noise, from the lower triangle of that in Sigma."""
        n, size = len(self._lower), len(symmetric)
        noise_bar, values_bar = np.zeros(n), np.zeros(n * (n + 1) // 2)
        noise_bar[:size] = symmetric.diagonal()
        symmetric *= 2
        np.fill_diagonal(symmetric, noise_bar[:size])
        values_bar[: size * (size + 1) // 2] = symmetric[np.tri(size, dtype=bool)]
        return values_bar, noise_bar

    def logdet(self) -> float:
        return float(2 * np.log(self._seen_lower.diagonal()).sum())

    def solve(self, B: Floats) -> Floats:
        solved = np.zeros_like(B)
        if len(B):
            upper, seen = (self._seen_lower.T, False), B[:, : self._seen]
            solved[:, : self._seen] = linalg.cho_solve(upper, seen.T, check_finite=False).T
        return solved

    def inverse_diagonal(self) -> Floats:
        return linalg.lapack.dpotri(self._lower.T)[0].diagonal().copy()

    def pullback(self, weight: float, left: Floats, right: Floats) -> Adjoints:
        left_bar, right_bar = self.solve(right), self.solve(left)
        outer = left_bar[:, : self._seen].T @ right_bar[:, : self._seen]
        symmetric = -(outer + outer.T) / 2
        if weight:
            symmetric += weight * linalg.lapack.dpotri(self._seen_lower.T)[0].T
        return Adjoints(*self._adjoints(symmetric), left_bar, right_bar)

    @cached_property
    def _posterior(self) -> tuple[Floats, Floats]:
        """The kriging weights ``inv(Sigma) @ K``, and the posterior's root, or NaN."""
        n = len(self._lower)
        kernel = np.zeros((n, n))
        kernel[np.tri(n, dtype=bool)] = self._problem.values
        kernel += np.tril(kernel, -1).T + (self._problem.nugget or 0.0) * np.eye(n)
        gain = self.solve(kernel).T
        root = np.ascontiguousarray(np.tril(self._noise[:, None] * gain))
        _cholesky(root)
        return gain, root

    def color_posterior(self, Z: Floats) -> Floats:
        return Z @ self._posterior[1].T

    def pullback_colored(
        self, weight: float, left: Floats, right: Floats, X: Floats, X_bar: Floats
    ) -> JointAdjoints:
        values_bar, noise_bar, left_bar, right_bar = self.pullback(weight, left, right)
        gain, root = self._posterior
        Z = linalg.solve_triangular(root, X.T, lower=True, check_finite=False).T
        symmetric, white_bar = _root_pullback(root, Z, X_bar)
        rest = np.eye(len(root)) - gain
        values_bar += self._adjoints(rest @ symmetric @ rest.T)[0]
        noise_bar += (gain @ symmetric * gain).sum(axis=1)
        return JointAdjoints(values_bar, noise_bar, left_bar, right_bar, white_bar)

    def precision_pullback(self, precision_bar: Floats, weight: float) -> Floats:
        n = len(self._lower)
        inner = np.zeros((n, n))
        inner[np.tri(n, dtype=bool)] = -precision_bar
        inner += np.tril(inner, -1).T
        inner = _between(self._lower, inner, lower=True)
        inner.flat[:: n + 1] += weight
        return self._adjoints(_between(self._lower.T, inner, lower=False))[0]

    def matvec(self, B: Floats) -> Floats:
        return B @ self._lower @ self._lower.T

    def color(self, Z: Floats) -> Floats:
        return Z @ self._lower.T

    def color_pullback(self, Z: Floats, X: Floats, cotangent: Floats) -> ColorAdjoints:
        symmetric, white_bar = _root_pullback(self._lower, Z, cotangent)
        return ColorAdjoints(*self._adjoints(symmetric), white_bar)

    def predict(self, B: Floats) -> Floats:
        data = self._lower[: self._data, : self._data]
        white = linalg.solve_triangular(data, B[:, : self._data].T, lower=True, check_finite=False)
        return (self._lower[:, : self._data] @ white).T

    def predict_variance(self) -> Floats:
        return (self._lower[:, self._data :] ** 2).sum(axis=1) - self._noise

    def times_conditional(self, B: Floats) -> Floats:
        root = self._lower[:, self._data :]
        return B @ root @ root.T - self._noise * B

    def predict_deviation(self, Z: Floats, spare: Floats) -> Floats:
        return Z[:, self._data :] @ self._lower[:, self._data :].T


def _cholesky(square: Floats) -> None:
    """Overwrite a lower triangle with its Cholesky factor. On failure its last entry is NaN."""
    with threads.single_blas() if len(square) > _MOST_THREADED else nullcontext():
        _, failed = linalg.lapack.dpotrf(square.T, overwrite_a=True, clean=False)
    if failed:
        square[-1, -1] = np.nan


def _root_pullback(lower: Floats, Z: Floats, cotangent: Floats) -> tuple[Floats, Floats]:
    """Return the gradients of ``sum(cotangent * (Z @ lower.T))`` in ``lower @ lower.T`` and Z."""
    white_bar = cotangent @ lower
    inner = np.tril(white_bar.T @ Z)
    inner.flat[:: len(inner) + 1] /= 2
    return _between(lower.T, inner, lower=False), white_bar


def _between(triangle: Floats, inner: Floats, lower: bool) -> Floats:
    """Return the symmetric part of ``inv(triangle) @ inner @ inv(triangle).T``."""
    for _ in range(2):
        inner = linalg.solve_triangular(triangle, inner, lower=lower, check_finite=False).T
    return (inner + inner.T) / 2
