"""The factor of `Wavelet`: ``Sigma = T.T @ (C + diag(compensation)) @ T`` for a sparse ``C``.

Under noise, ``C`` is the core pattern and nothing is added. Without noise that would be indefinite,
so the wide pattern takes over. Its *rim*, the largest entries that it leaves out, is computed too,
and each row gets a multiple of the rim's norm on its diagonal. Between the two regimes the extra
entries fade in smoothly.
"""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._algebra.elimination import Cholesky, symmetric_from_half
from ..._numerics.jit import Floats, Ints, compiled
from ..plan import Adjoints, ColorAdjoints, Factor, Problem, Role, diagonal_by_solves
from .blocks import CORE, RIM, WIDE
from .patterns import Patterns, Structure

# Noise variances, over the kernel's, between which the wide pattern fades out.
_QUIET, _NOISY = 0.005, 0.02
_COMPENSATION = 5.0
# Nuggets, over the kernel's variance, that are tried in turn where a prior must exist.
_NUGGETS = 10.0 ** np.arange(-7, 7)


class WaveletPlan(Patterns):
    def factor(self, problem: Problem, state: Floats | None = None) -> Factor:
        return WaveletFactor(self, problem, state)


class WaveletFactor(Factor):
    """Data sites come first, and so do their coefficients."""

    def __init__(self, plan: Patterns, problem: Problem, state: Floats | None) -> None:
        self._plan, self._basis, self._noise = plan, plan.basis, problem.noise
        self._count = int(np.sum(plan.roles <= problem.observed))
        self._variance = problem.values[plan.assembler.diagonal]
        self._is_prior = problem.folded or plan.roles[-1] != Role.DATA
        self._share, self._share_slope = (1.0, 0.0) if self._is_prior else self._fade()
        self._pattern = plan.pattern(self._share > 0)
        self._structure = plan.structure(self._share > 0, self._count)
        count, size = len(self._pattern.rows), self._structure.dissection.size
        self.state = plan.memory.empty(size + count + 1) if state is None else state
        self._cholesky = Cholesky(self._structure.dissection, self.state[:size])
        self._entries = self.state[size:-1]
        if state is None:
            values = plan.memory.empty(len(problem.values))
            values[:] = problem.values
            values[plan.assembler.diagonal] += problem.noise
            plan.assembler.entries(values, self._pattern.cells, self._entries)
            self.state[-1] = self._factorise(self._cholesky, self._structure, self._count)
        self._nugget = float(self.state[-1])
        self.ok = not np.isnan(self._nugget)

    def _fade(self) -> tuple[float, float]:
        """Return the extra entries' share, and its slope in the mean of variance over noise."""
        with np.errstate(all="ignore"):
            ratio = np.mean(self._variance / self._noise)
            t = np.log(ratio * _NOISY) / np.log(_NOISY / _QUIET)
        if not 0 < t < 1:
            return float(not ratio * _NOISY <= 1), 0.0
        return t * t * (3 - 2 * t), 6 * t * (1 - t) / (ratio * np.log(_NOISY / _QUIET))

    @cached_property
    def _rim(self) -> Floats:
        """The norm of the rim in each row."""
        n = len(self._noise)
        return (
            np.sqrt(_rim_squares(*self._pattern[1:], self._entries, n))
            if self._share
            else np.zeros(n)
        )

    def _kept(self, used: Ints) -> Floats:
        kept = self._entries[used] if self._share else self._entries
        if 0 < self._share < 1:
            kept[self._pattern.grades[used] < CORE] *= self._share
        return kept

    def _diagonal(self, nugget: float) -> Floats:
        return self._share * _COMPENSATION * self._rim + nugget * self._variance.mean()

    def _factorise(self, cholesky: Cholesky, structure: Structure, count: int) -> float:
        """Return the nugget that was needed, or NaN on failure."""
        kept = self._kept(structure.used)
        if cholesky.factor(kept, self._diagonal(0.0)[:count]):
            return 0.0
        if self._is_prior and np.isfinite(kept).all() and self._variance.mean() > 0:
            for nugget in _NUGGETS:
                if cholesky.factor(kept, self._diagonal(nugget)[:count]):
                    warnings.warn(
                        "The wavelet compression is too coarse for this kernel, so a nugget of "
                        f"{nugget:g} times its variance was added. Lower `threshold`, or raise "
                        "`moments` or `jitter`.",
                        stacklevel=2,
                    )
                    return nugget
        return np.nan

    def _reverse(self, symmetric: Floats) -> tuple[Floats, Floats]:
        """Return the gradients in values and noise, from that in the factorised matrix."""
        plan, (_, rows, columns, grades) = self._plan, self._pattern
        entries_bar, diagonal_bar = plan.memory.empty(len(rows)), np.zeros(len(self._noise))
        extra_bar = _spread(
            rows,
            columns,
            grades,
            self._structure.used,
            self._entries,
            self._share,
            symmetric,
            entries_bar,
            diagonal_bar,
        )
        if self._share:
            pull = self._share * _COMPENSATION * diagonal_bar / np.where(self._rim, self._rim, 1.0)
            _rim_adjoint(rows, columns, grades, self._entries, pull, entries_bar)
        halves = plan.memory.empty(2 * plan.pairs.start[-1]).reshape(2, -1)
        values_bar = plan.assembler.adjoint(entries_bar, self._pattern.cells, halves)
        diagonal = plan.assembler.diagonal
        noise_bar = values_bar[diagonal]
        values_bar[diagonal] += self._nugget * diagonal_bar.mean()
        if self._share_slope:
            share_bar = extra_bar + _COMPENSATION * diagonal_bar @ self._rim
            variance_bar = share_bar * self._share_slope / len(diagonal) / self._noise
            values_bar[diagonal] += variance_bar
            noise_bar -= variance_bar * self._variance / self._noise
        return values_bar, noise_bar

    def _through_factor(self, weight: float, left: Floats, right: Floats) -> Floats:
        scratch = self._plan.memory.empty(self._structure.dissection.size)
        return self._cholesky.reverse(weight, left, right, scratch)

    def _solved(self, coefficients: Floats) -> Floats:
        solved = np.zeros_like(coefficients)
        solved[:, : self._count] = self._cholesky.solve(coefficients[:, : self._count])
        return solved

    def logdet(self) -> float:
        return self._cholesky.logdet()

    def solve(self, B: Floats) -> Floats:
        return self._basis.inverse(self._solved(self._basis.transform(B)))

    def inverse_diagonal(self) -> Floats:
        return diagonal_by_solves(self, len(self._plan.order))

    def pullback(self, weight: float, left: Floats, right: Floats) -> Adjoints:
        solved = self._solved(self._basis.transform(np.concatenate([right, left])))
        nothing, used = np.empty((0, self._count)), self._structure.used
        symmetric = (
            self._through_factor(weight, nothing, nothing) if weight else np.zeros(used.sum())
        )
        _subtract_outer(*self._pattern[1:3], used, *np.split(solved, 2), symmetric)
        left_bar, right_bar = np.split(self._basis.inverse(solved), 2)
        return Adjoints(*self._reverse(symmetric), left_bar, right_bar)

    def matvec(self, B: Floats) -> Floats:
        return self.color(self._cholesky.times_upper(self._basis.transform(B)))

    def color(self, Z: Floats) -> Floats:
        return self._basis.inverse(self._cholesky.times_lower(Z))

    def color_pullback(self, Z: Floats, X: Floats, cotangent: Floats) -> ColorAdjoints:
        pulled = self._basis.transform(cotangent)
        adjoints = self._reverse(self._through_factor(0.0, pulled, Z))
        return ColorAdjoints(*adjoints, self._cholesky.times_upper(pulled))

    @cached_property
    def _matrix(self) -> Any:
        used, n = self._pattern.grades >= WIDE, len(self._noise)
        places = self._pattern.rows[used], self._pattern.columns[used]
        matrix = symmetric_from_half(self._kept(used), *places, n)
        return matrix + sparse.diags_array(self._diagonal(self._nugget))

    def _given_data(self, coefficients: Floats) -> Floats:
        """Return the field less its mean given its own data sites."""
        return self._basis.inverse(coefficients - self._solved(coefficients) @ self._matrix)

    def predict(self, B: Floats) -> Floats:
        return self._basis.inverse(self._solved(self._basis.transform(B)) @ self._matrix)

    def predict_variance(self) -> Floats:
        variance = np.zeros_like(self._noise)
        for first in range(self._count, len(variance), 256):
            count = min(256, len(variance) - first)
            units = self._basis.transform(np.eye(count, len(variance), first))
            cross = (sparse.csr_array(units) @ self._matrix).toarray()
            explained = self._cholesky.solve_lower(cross[:, : self._count]) ** 2
            variance[first : first + count] = (units * cross).sum(axis=1) - explained.sum(axis=1)
        return variance - self._noise

    def times_conditional(self, B: Floats) -> Floats:
        return self._given_data(self._basis.transform(B) @ self._matrix) - self._noise * B

    def predict_deviation(self, Z: Floats, spare: Floats) -> Floats:
        structure = self._plan.structure(True, len(self._noise))
        joint = Cholesky(structure.dissection, np.empty(structure.dissection.size))
        if np.isnan(self._factorise(joint, structure, len(self._noise))):
            return np.full_like(Z, np.nan)
        return self._given_data(joint.times_lower(Z))


@compiled
def _rim_squares(rows: Ints, columns: Ints, grades: Ints, entries: Floats, n: int) -> Floats:
    total = np.zeros(n)
    for k in range(len(rows)):
        if grades[k] == RIM:
            total[rows[k]] += entries[k] ** 2
            total[columns[k]] += entries[k] ** 2
    return total


@compiled
def _rim_adjoint(
    rows: Ints, columns: Ints, grades: Ints, entries: Floats, pull: Floats, entries_bar: Floats
) -> None:
    for k in range(len(rows)):
        if grades[k] == RIM:
            entries_bar[k] = entries[k] * (pull[rows[k]] + pull[columns[k]])


@compiled
def _subtract_outer(
    rows: Ints, columns: Ints, used: Ints, left: Floats, right: Floats, symmetric: Floats
) -> None:
    for r in range(len(left)):
        x, y, at = left[r], right[r], 0
        for k in range(len(rows)):
            if used[k]:
                symmetric[at] -= (x[rows[k]] * y[columns[k]] + y[rows[k]] * x[columns[k]]) / 2
                at += 1


@compiled
def _spread(
    rows: Ints,
    columns: Ints,
    grades: Ints,
    used: Ints,
    entries: Floats,
    share: float,
    symmetric: Floats,
    entries_bar: Floats,
    diagonal_bar: Floats,
) -> float:
    """Fill in the gradients in the entries and the diagonal, and return that in the `share`."""
    share_bar, at = 0.0, 0
    for k in range(len(rows)):
        bar = 0.0
        if used[k]:
            bar, at = symmetric[at], at + 1
            if rows[k] == columns[k]:
                diagonal_bar[rows[k]] = bar
            else:
                bar *= 2
            if grades[k] < CORE:
                share_bar, bar = share_bar + bar * entries[k], bar * share
        entries_bar[k] = bar
    return share_bar
