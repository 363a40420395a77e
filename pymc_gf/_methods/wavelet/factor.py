"""The plan and the factor of `Wavelet`: each half of coefficients is Gaussian given its clique."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._algebra.elimination import Tree
from ..._numerics import memory, threads
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import Pairs, running_total
from ..._numerics.tiles import padded
from ..plan import Adjoints, ColorAdjoints, PrecisionFactor, PrecisionPlan, Problem, single_entries
from . import residuals
from .basis import Basis
from .cliques import build_cliques, level_cliques, neighbor_count, pairs_within
from .covariances import Covariances
from .levels import Levels
from .precision import Precision
from .regressions import Numbers, Regressions

# A node's *ridge* joins the variance of each of its functions, and half of it is their floor. It
# outweighs the errors of its blocks: those of interpolation, as a share of the threshold times its
# wavelets' variance, and those of rounding, as a share of its scaling functions'.
_INTERPOLATION, _ROUNDING = 0.05, 1e-14


class WaveletPlan(PrecisionPlan):
    """Its latent variables are the coefficients."""

    def __init__(self, points: Floats, roles: Ints, threshold: float, moments: int) -> None:
        basis = Basis(points, moments)
        self.order, self.roles, self.levels = basis.order, roles[basis.order], Levels(basis)
        count, m = neighbor_count(basis, threshold), basis.m
        # For each leaf at least: the pairs within its clique, and its blocks with its neighbours.
        near = min(count, 1 << basis.depth)
        memory.require(
            (4 * near * near + 4 * near * m * m) << basis.depth,
            f"A wavelet plan of {len(points)} points",
            "Raise `threshold`, or use `gf.HMatrix()`",
        )
        self.cliques = build_cliques(basis, count)
        _, first, second = pairs_within(self.cliques)
        self.covariances = Covariances(self.levels, first // 2, second // 2, threshold)
        self.pairs, self.diagonal = self.covariances.pairs, self.covariances.diagonal
        self.regressions = Regressions(self.cliques, self.covariances, m)
        #: The squared share of each function's variance in its node's ridge.
        self.shares = np.full((self.levels.nodes, 2 * m), _ROUNDING**2 / m)
        self.shares[: self.levels.leaves.start, m:] = (_INTERPOLATION * threshold) ** 2 / m

    @cached_property
    def precision(self) -> Precision:
        return Precision(self.levels, self.cliques)

    @property
    def precision_pairs(self) -> Pairs:
        return self.precision.pairs

    def elimination_tree(self) -> Tree:
        return self.precision.tree()

    @cached_property
    def synthesis(self) -> tuple[Ints, Floats]:
        return self.levels.synthesis()

    def to_sites(self, latent: Floats) -> Floats:
        return self.levels.combine(self.levels.from_coefficients(latent), len(latent))

    def to_latent(self, batch: Floats) -> Floats:
        return self.levels.coefficients(self.levels.moments(batch), len(batch))

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        """Return the shapes of the kernel's variances and of the `Numbers`, in a state."""
        m, count = self.levels.m, len(self.cliques.start) - 1
        panels = len(self.cliques.halves), m, padded(m)
        roots = self.regressions.roots_size * problem.for_gradient
        return [self.shares.shape, panels, (count, m, m), (count,), (roots,)]

    def state_size(self, problem: Problem) -> int:
        return sum(padded(math.prod(shape)) for shape in self.shapes(problem))

    def footprint(self) -> float:
        state = self.state_size(Problem(np.empty(0), np.empty(0), for_gradient=True))
        return 2.0 * self.pairs.start[-1] + math.prod(self.covariances.shape) + state

    def factor(self, problem: Problem, state: Floats | None = None) -> PrecisionFactor:
        return WaveletFactor(self, problem, state)

    def new_blocks(self) -> Floats:
        return self.memory.empty(math.prod(self.covariances.shape)).reshape(self.covariances.shape)

    def blocks(self) -> tuple[Ints, Ints]:
        return single_entries(*self.precision_pairs.ends())


class WaveletFactor(PrecisionFactor):
    """White noise has an entry for each coefficient, from coarse to fine."""

    def __init__(self, plan: WaveletPlan, problem: Problem, state: Floats | None) -> None:
        self._plan, self._problem, self._levels = plan, problem, plan.levels
        self.state = plan.state_for(problem, plan.state_size(problem)) if state is None else state
        shapes = plan.shapes(problem)
        starts = running_total(np.array([padded(math.prod(shape)) for shape in shapes]))
        self._variances, *arrays = (
            self.state[start : start + math.prod(shape)].reshape(shape)
            for start, shape in zip(starts, shapes, strict=False)
        )
        self._numbers = Numbers(*arrays)
        if state is None:
            with np.errstate(all="ignore"), threads.single_blas():
                self._factorise()
        is_positive = np.all(problem.values[plan.diagonal] + problem.noise > 0)
        self.ok = bool(is_positive and np.all((self._sds > 0) & (self._sds < np.inf)))
        if state is None and self.ok and self._numbers.soundness.min() < 0:
            warnings.warn(
                "The wavelet compression is too coarse for this kernel, so some variances were "
                "raised to keep the field valid. Use method=gf.HMatrix(), which never needs that. "
                "A lower `threshold` or a larger `jitter` may also do.",
                stacklevel=2,
            )

    @property
    def _ridges(self) -> Floats:
        return np.sqrt((self._plan.shares * self._variances**2).sum(axis=1))

    def _factorise(self) -> None:
        plan, problem, blocks = self._plan, self._problem, self._plan.new_blocks()
        plan.covariances.fill(problem.values, blocks)
        own, every = blocks[plan.covariances.own], np.arange(blocks.shape[1])
        self._variances[:] = own[:, every, every]
        own += self._levels.white(problem.noise)
        own[:, every, every] += self._ridges[:, None] + ~self._levels.filled
        blocks[plan.covariances.own] = own
        plan.regressions.factor(blocks, self._ridges / 2, self._numbers)
        if problem.precision is not None:
            plan.precision.fill(self._numbers.panels, problem.precision)

    @cached_property
    def _places(self) -> tuple[Ints, Ints]:
        """The clique of each coefficient, and its place in its half."""
        half, within = np.divmod(self._levels.rows, self._levels.m)
        return (half + 1) // 2, within

    @cached_property
    def _sds(self) -> Floats:
        """Of each coefficient, given the earlier ones."""
        clique, within = self._places
        return self._numbers.own_roots[clique, within, within]

    def _residuals(self, moments: Floats) -> Floats:
        white = np.zeros_like(moments)
        residuals.multiply(self._plan.cliques, self._numbers.panels, moments, white, False)
        return white

    def _residuals_transposed(self, white: Floats, count: int) -> Floats:
        weights = np.zeros_like(white)
        residuals.multiply(self._plan.cliques, self._numbers.panels, weights, white, True)
        return self._levels.combine(weights, count)

    def logdet(self) -> float:
        return 2 * float(np.log(self._sds).sum())

    def whiten(self, X: Floats) -> Floats:
        return self._levels.coefficients(self._residuals(self._levels.moments(X)), len(X))

    def solve(self, B: Floats) -> Floats:
        return self._residuals_transposed(self._residuals(self._levels.moments(B)), len(B))

    def color(self, Z: Floats) -> Floats:
        levels, white = self._levels, self._levels.from_coefficients(Z)
        moments = np.zeros_like(white)
        for level in range(levels.depth + 1):
            if level:
                levels.step_down(moments, level - 1)
            self._substitute(residuals.solve, level, moments, white)
        return levels.at_sites(moments, len(Z))

    def color_transposed(self, B: Floats) -> Floats:
        levels, moments = self._levels, self._levels.of_leaves(B)
        white = np.zeros_like(moments)
        for level in range(levels.depth, -1, -1):
            self._substitute(residuals.solve_transposed, level, moments, white)
            if level:
                levels.step_up(moments, level - 1)
        return levels.coefficients(white, len(B))

    def _substitute(self, routine: Callable[..., None], level: int, *batches: Floats) -> None:
        panels, own_roots = self._numbers.panels, self._numbers.own_roots
        routine(self._plan.cliques, *level_cliques(level), panels, own_roots, *batches)

    def matvec(self, B: Floats) -> Floats:
        return self.color(self.color_transposed(B))

    def inverse_diagonal(self) -> Floats:
        # On each level a site lies in one node, so only that node's own block of squares counts.
        cliques, panels, levels = self._plan.cliques, self._numbers.panels, self._levels
        clique = np.repeat(np.arange(len(cliques.start) - 1), np.diff(cliques.start))
        node, side = np.divmod(cliques.halves, 2)
        keys, member = np.unique(node * len(cliques.start) + clique, return_inverse=True)
        rows = np.zeros((len(keys), 2, *panels.shape[1:]))
        rows[member, side] = panels
        rows = rows.reshape(len(keys), 2 * levels.m, -1)
        firsts = keys.searchsorted(np.arange(levels.nodes) * len(cliques.start))
        return levels.white_transposed(np.add.reduceat(rows @ rows.swapaxes(1, 2), firsts))

    def _seed(self, weight: float) -> Floats:
        """Return the gradient of ``weight * logdet()`` in the panels."""
        panels, (clique, within) = self._numbers.panels, self._places
        panels_bar = self._plan.memory.empty(panels.size).reshape(panels.shape)
        panels_bar[:] = 0.0
        last = self._plan.cliques.start[clique + 1] - 1
        panels_bar[last, within, within] = -2 * weight * self._sds
        return panels_bar

    def _add_outer(self, moments: Floats, white: Floats, panels_bar: Floats) -> Floats:
        cliques = self._plan.cliques
        threads.over_ranges(
            lambda *span: residuals.add_outer(cliques, *span, moments, white, panels_bar),
            cliques.start,
            5000,
        )
        return panels_bar

    def _reverse(self, panels_bar: Floats) -> tuple[Floats, Floats]:
        """Return the gradients in the values and in the noise."""
        plan, numbers, ridges = self._plan, self._numbers, self._ridges
        if not len(numbers.roots):
            again = self._problem._replace(for_gradient=True, room=None, precision=None)
            numbers = WaveletFactor(plan, again, None)._numbers
        blocks_bar, own = plan.new_blocks(), plan.covariances.own
        floors_bar = plan.regressions.adjoint(ridges / 2, numbers, panels_bar, blocks_bar)
        own_bar, every = blocks_bar[own], np.arange(blocks_bar.shape[1])
        ridges_bar = own_bar.trace(axis1=1, axis2=2) + floors_bar / 2
        slopes = plan.shares * self._variances / np.where(ridges, ridges, 1.0)[:, None]
        blocks_bar[own[:, None], every, every] += ridges_bar[:, None] * slopes
        values_bar = plan.memory.empty(len(self._problem.values))
        plan.covariances.adjoint(blocks_bar, values_bar)
        return values_bar, self._levels.white_transposed(own_bar)

    def pullback(self, weight: float, left: Floats, right: Floats) -> Adjoints:
        count, moments = len(left), self._levels.moments(np.concatenate([left, right]))
        white = self._residuals(moments)
        white[:, :, : 2 * count] = np.roll(white[:, :, : 2 * count], count, axis=2)
        left_bar, right_bar = np.split(self._residuals_transposed(white, 2 * count), 2)
        panels_bar = self._add_outer(moments, white, self._seed(weight))
        return Adjoints(*self._reverse(panels_bar), left_bar, right_bar)

    def color_pullback(self, Z: Floats, X: Floats, cotangent: Floats) -> ColorAdjoints:
        white_bar = self.color_transposed(cotangent)
        moments, white = self._levels.moments(X), self._levels.from_coefficients(-white_bar)
        panels_bar = self._add_outer(moments, white, self._seed(0.0))
        return ColorAdjoints(*self._reverse(panels_bar), white_bar)

    def precision_pullback(self, precision_bar: Floats, weight: float) -> Floats:
        panels_bar = self._seed(weight)
        self._plan.precision.adjoint(self._numbers.panels, precision_bar, panels_bar)
        return self._reverse(panels_bar)[0]
