"""The plan and the factor of `HMatrix`: ``Sigma = inv(Q) + inv(W)``."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._algebra import elimination
from ..._geometry.maximin import maximin
from ..._numerics import threads
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import Pairs, running_total
from ..._numerics.tiles import padded
from ..plan import (
    Adjoints,
    ColorAdjoints,
    ExactNoiseFactor,
    JointAdjoints,
    PrecisionFactor,
    PrecisionPlan,
    Problem,
    Role,
)
from .fronts import Numbers
from .reverse import Seeds
from .skeletons import Cutter, Tree, tree_of
from .substitution import solve_down, solve_up, squared_rows, times_precision, times_transposed
from .sweeps import Sweeper

# Part of the noise moves into K, which keeps the fronts of smooth kernels well conditioned and
# leaves the sum unchanged: a thousandth of ordinary noise, rising to half of noise that is below
# `_SMALL` times the kernel's variance.
_MOVED, _SMALL = 1e-3, 1e-6
# Noise below this fraction of the kernel's variance would be lost to rounding in ``Q + W``.
_NEGLIGIBLE = 1e-10
# Beyond this many entries, U or the fronts' Cholesky factors are computed again, and not kept.
_MOST_KEPT = 1 << 27
_NONE, _NO_BATCH = np.empty(0), np.empty((0, 0))


def plan_for(points: Floats, roles: Ints, rho: float, leaf_size: int) -> "HMatrixPlan":
    data, new = (roles == role for role in Role)
    scale = np.empty(len(points))
    scale[data] = maximin(points[data])[1]
    scale[new] = maximin(points[new], after=points[data])[1]
    cutter = Cutter(points, scale, rho, leaf_size)
    tree, order = tree_of(cutter.grow(cutter.root(), 0), cutter.dummy)
    return HMatrixPlan(tree, order, roles[order])


class HMatrixPlan(PrecisionPlan):
    def __init__(self, tree: Tree, order: Ints, roles: Ints) -> None:
        self.tree, self.order, self.roles = tree, order, roles
        self.pairs = _pairs(self.tree)
        self.diagonal = self.pairs.start[1:] - 1
        self.sweeper = Sweeper(self.tree, self.memory)

    def footprint(self) -> float:
        tree = self.tree
        panels, roots = float(tree.panel_start[-1]), float(tree.root_start[-1])
        fronts = 4.0 * np.diff(tree.front_start).max() ** 2
        if self.roles.any():
            return self.pairs.start[-1] + panels + fronts
        kept = sum(size for size in (panels, roots) if size <= _MOST_KEPT)
        return 2 * self.pairs.start[-1] + panels + kept + fronts

    def factor(self, problem: Problem, state: Floats | None = None) -> PrecisionFactor:
        return HMatrixFactor(self, problem, state)

    def roots_size(self, problem: Problem) -> int:
        """Return how many entries of the fronts' Cholesky factors are kept."""
        size = int(self.tree.root_start[-1])
        return size if problem.for_gradient and size <= _MOST_KEPT else 0

    def state_size(self, problem: Problem) -> int:
        without_roots = int(padded(len(self.tree.end)) + self.tree.panel_start[-1])
        return without_roots + self.roots_size(problem)

    def elimination_tree(self) -> elimination.Tree:
        return elimination.Tree(self.tree.end, self.tree.owned, np.arange(len(self.order)))


def _pairs(tree: Tree) -> Pairs:
    """Pair each site with its node's front, up to and including itself."""
    n = int(tree.owned.sum())
    node = np.repeat(np.arange(len(tree.end)), tree.owned)
    rank = np.arange(n) - running_total(tree.owned)[node]
    return Pairs(
        site=np.arange(n, dtype=np.int32),
        start=running_total(tree.skeleton[node] + rank + 1),
        partner_start=running_total(tree.skeleton + tree.owned)[node],
        partners=tree.sites[tree.sites < n],
    )


def with_dummy(batch: Floats) -> Floats:
    extended = np.zeros((*batch.shape[:-1], batch.shape[-1] + 1))
    extended[..., :-1] = batch
    return extended


class HMatrixFactor(ExactNoiseFactor, PrecisionFactor):
    #: Whether it has all of a tree. Only then can it tell that all noise is negligible.
    _is_whole = True

    def __init__(self, plan: HMatrixPlan, problem: Problem, state: Floats | None) -> None:
        self._plan, self._noise = plan, problem.noise
        self._seen = plan.roles <= problem.observed
        self._prior_variance = variance = problem.values[plan.diagonal]
        noise, floor = problem.noise, _NEGLIGIBLE * variance
        self._moves = problem.nugget is None
        negligible = self._moves and np.all(noise <= floor)
        is_all_data = self._is_whole and self._seen.all()
        self._noise_in_kernel = bool(is_all_data and (problem.noise_in_kernel or negligible))
        with np.errstate(all="ignore"):
            if self._noise_in_kernel:
                self._nugget, self._rest, weight = noise, np.zeros_like(noise), _NONE
            else:
                self._nugget = noise * (_MOVED + (0.5 - _MOVED) * self._smallness())
                self._nugget *= self._moves
                self._rest = np.maximum(noise - self._nugget, floor / 2)
                weight = np.where(self._seen, 1 / self._rest, 0.0)
            self._at_floor = self._rest > noise - self._nugget
        self._weight, self._nugget = weight, self._nugget + (problem.nugget or 0.0)

        nodes, size = int(padded(len(plan.tree.end))), int(plan.tree.panel_start[-1])
        posterior_size = 0 if self._noise_in_kernel else size
        # Prediction needs the posterior's panels alone.
        prior_size = size if self._noise_in_kernel or (size <= _MOST_KEPT and is_all_data) else 0
        roots_size = plan.roots_size(problem)
        total = nodes + prior_size + posterior_size + roots_size
        self.state = plan.state_for(problem, total) if state is None else state
        logdet, panels = self.state[:nodes], self.state[nodes : total - roots_size]
        roots = self.state[total - roots_size :]
        prior, posterior = panels[:prior_size], panels[prior_size:]
        diagonals = with_dummy(self._nugget), with_dummy(weight)
        precision = _NONE if problem.precision is None else problem.precision
        self._numbers = Numbers(
            problem.values, *diagonals, prior, posterior, roots, precision, logdet
        )
        if state is None:
            logdet[:] = 0.0
            with threads.working():
                self._sweeper.factor(self._numbers)
        self.ok = bool(np.isfinite(logdet).all())

    @property
    def _sweeper(self) -> Sweeper:
        return self._plan.sweeper

    def _smallness(self) -> Floats:
        small = _SMALL * self._prior_variance
        return small / (self._noise + small)

    @cached_property
    def _prior(self) -> Floats:
        if len(self._numbers.prior):
            return self._numbers.prior
        prior, logdet = np.empty_like(self._numbers.posterior), np.empty_like(self._numbers.logdet)
        self._sweeper.factor(
            self._numbers._replace(prior=prior, posterior=_NONE, roots=_NONE, logdet=logdet)
        )
        return prior

    def _apply(
        self, batch: Floats, routines: tuple[Callable[..., None], ...], *factor: Any
    ) -> Floats:
        """Run `routines` in turn on a copy of `batch`, a few vectors at a time."""
        tree, result = self._plan.tree, with_dummy(batch)

        def run(start: int, stop: int) -> None:
            for first in range(start, stop, 32):
                for routine in routines:
                    routine(tree, *factor, result[first : min(first + 32, stop)])

        threads.over_ranges(run, len(batch), grain=max(1, 2_000_000 // int(tree.panel_start[-1])))
        return result[:, :-1]

    def _times_posterior(self, batch: Floats) -> Floats:
        return self._apply(batch, (solve_up, solve_down), self._numbers.posterior, False)

    def _mean_and_solve(self, B: Floats) -> tuple[Floats, Floats]:
        if self._noise_in_kernel:
            return B, self._apply(B, (times_precision,), self._prior)
        mean = self.predict(B)
        return mean, self._weight * (B - mean)

    def _reverse(
        self, weight: float, *batches: Floats, project: bool, given: Floats = _NONE
    ) -> tuple[Floats, Floats]:
        """Return the adjoints of the values and, if it has one, of W. See `Seeds` for the rest."""
        moves = (weight or len(batches[0])) and not self._noise_in_kernel
        weight_bar = np.empty(len(self._noise)) if moves else _NONE
        values_bar = self._plan.memory.empty(len(self._numbers.values))
        colored, white_bar, left, right = map(with_dummy, batches)
        seeds = Seeds(
            weight, colored, white_bar, left, right, project, given, weight_bar, values_bar
        )
        with threads.working():
            self._sweeper.reverse(self._numbers, seeds)
        return values_bar, weight_bar

    def logdet(self) -> float:
        of_noise = 0.0 if self._noise_in_kernel else np.log(self._rest[self._seen]).sum()
        return float(self._numbers.logdet.sum() + of_noise)

    def solve(self, B: Floats) -> Floats:
        return self._mean_and_solve(B)[1]

    def inverse_diagonal(self) -> Floats:
        if self._noise_in_kernel:
            return squared_rows(self._plan.tree, self._prior, len(self._noise))
        return self._weight * (1 - self._weight * (self.predict_variance() + self._nugget))

    def pullback(self, weight: float, left: Floats, right: Floats) -> Adjoints:
        bar = self.pullback_colored(float(weight), left, right, left[:0], left[:0])
        return Adjoints(bar.values, bar.noise, bar.left, bar.right)

    def color_posterior(self, Z: Floats) -> Floats:
        return self._apply(Z, (solve_down,), self._numbers.posterior, False)

    def pullback_colored(
        self, weight: float, left: Floats, right: Floats, X: Floats, X_bar: Floats
    ) -> JointAdjoints:
        means, solved = self._mean_and_solve(np.concatenate([left, right]))
        right_bar, left_bar = np.split(solved, 2)
        white_bar = self._apply(X_bar, (solve_up,), self._numbers.posterior, False) if len(X) else X
        swapped = np.roll(means, len(left), axis=0)
        values_bar, weight_bar = self._reverse(weight, X, white_bar, means, swapped, project=True)
        nugget_bar = values_bar[self._plan.diagonal]
        if self._noise_in_kernel:
            return JointAdjoints(values_bar, nugget_bar, left_bar, right_bar, white_bar)
        rest_bar = -(left_bar * right_bar).sum(axis=0)
        if len(weight_bar):
            rest_bar += self._weight * (weight - self._weight * weight_bar)
        floor_bar, rest_bar = rest_bar * self._at_floor, rest_bar * ~self._at_floor
        moved_bar, small = (nugget_bar - rest_bar) * self._moves, self._smallness()
        values_bar[self._plan.diagonal] += (
            moved_bar * (0.5 - _MOVED) * _SMALL * (1 - small) ** 2 + floor_bar * _NEGLIGIBLE / 2
        )
        noise_bar = rest_bar + moved_bar * (_MOVED + (0.5 - _MOVED) * small**2)
        return JointAdjoints(values_bar, noise_bar, left_bar, right_bar, white_bar)

    def precision_pullback(self, precision_bar: Floats, weight: float) -> Floats:
        nothing = [np.empty((0, len(self._noise)))] * 4
        return self._reverse(float(weight), *nothing, project=False, given=precision_bar)[0]

    def matvec(self, B: Floats) -> Floats:
        return self._apply(B, (solve_up, solve_down), self._prior, True) + self._rest * B

    def color(self, Z: Floats) -> Floats:
        return self._apply(Z, (solve_down,), self._prior, True)

    def color_transposed(self, B: Floats) -> Floats:
        return self._apply(B, (solve_up,), self._prior, True)

    def whiten(self, X: Floats) -> Floats:
        return self._apply(X, (times_transposed,), self._prior)

    def color_pullback(self, Z: Floats, X: Floats, cotangent: Floats) -> ColorAdjoints:
        white_bar = self.color_transposed(cotangent)
        values_bar, _ = self._reverse(0.0, X[:0], X[:0], -X, white_bar, project=False)
        return ColorAdjoints(values_bar, values_bar[self._plan.diagonal], white_bar)

    def draw(self, Z: Floats, spare: Floats) -> Floats:
        return self.color(Z) + np.sqrt(self._rest) * spare

    def predict(self, B: Floats) -> Floats:
        return self._times_posterior(self._weight * B)

    def predict_variance(self) -> Floats:
        variance = np.empty(len(self._noise))
        seeds = Seeds(
            1.0, _NO_BATCH, _NO_BATCH, _NO_BATCH, _NO_BATCH, False, _NONE, variance, _NONE
        )
        with threads.working():
            self._sweeper.reverse(self._numbers, seeds)
        return variance - self._nugget

    def times_conditional(self, B: Floats) -> Floats:
        return self._times_posterior(B) - self._nugget * B

    def predict_deviation(self, Z: Floats, spare: Floats) -> Floats:
        return self.color_posterior(Z) + np.sqrt(self._rest) * spare
