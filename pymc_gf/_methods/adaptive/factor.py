"""The plan and the factor of `AdaptiveHMatrix`: ``Sigma = amplitude * L @ L.T``.

The first of a problem's values is the kernel's amplitude, and the rest are what the plan's program
needs to evaluate its shape. Gradients are given in the amplitude and the noise alone.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._geometry.block_tree import Admissible, block_tree, level_nodes
from ..._geometry.cluster_tree import cluster_tree, depth_for
from ..._geometry.maximin import maximin
from ..._numerics import threads
from ..._numerics.jit import Floats, Ints
from ..method import PlanInput
from ..plan import Adjoints, ColorAdjoints, Factor, Plan, Problem, Role
from . import blocks, storage
from .cholesky import ROUNDING, Sweep


class AdaptivePlan(Plan):
    """With new sites, the root's first child holds the data and its second the rest."""

    def __init__(self, sites: PlanInput, tol: float, leaf_size: int, admissible: Admissible):
        points, roles, _, program = sites
        assert program is not None
        n, self.data = len(points), int((roles == Role.DATA).sum())
        groups = np.unique([0, self.data, n])
        depth = depth_for(np.diff(groups).max(), leaf_size) + len(groups) - 2
        self.tree = tree = cluster_tree(points, depth=depth, groups=groups)
        self.order, self.roles, self.tol, self.program = tree.order, roles[tree.order], tol, program
        self._spread = np.argsort(maximin(tree.points)[0])
        far, near = block_tree(tree, admissible)
        self._near = near[-1]
        self.far = {
            (t, s)
            for level, pairs in enumerate(far)
            for t, s in (pairs.T + level_nodes(level).start).tolist()
        }
        # For each site, the blocks in its row that may be truncated, and their sizes in total.
        crowd, extent = np.zeros(1), np.zeros(1)
        for level in range(1, depth + 1):
            pairs = np.hstack([far[level], *([near[level]] if level < depth else [])])
            count = np.bincount(pairs.ravel(), minlength=1 << level)
            crowd = np.repeat(crowd, 2) + count
            largest = (tree.stop - tree.start)[level_nodes(level)].max()
            extent = np.repeat(extent, 2) + count * largest
        self.share = tol / max(crowd.max(), 1)
        #: The most that truncation can take from an eigenvalue, over the variance.
        self.loss = min(crowd.max(), 1) * max(tol, ROUNDING * extent.max())
        #: The last factor, which a new amplitude or a new field can use again.
        self.last: tuple[Floats, Floats, Floats] | None = None

    def queues(self, t: int, s: int) -> list[Ints]:
        """Return the positions in node `t`, nearest to node `s` first and well spread first."""
        tree = self.tree
        sites = slice(tree.start[t], tree.stop[t])
        points = tree.points[sites]
        distance = ((points - np.clip(points, tree.low[s], tree.high[s])) ** 2).sum(axis=1)
        nearest, spread = np.argsort(distance), self._spread[sites]
        # The very nearest may huddle together, so those that follow them are spread as well.
        close = slice(5, max(32, len(points) // 16))
        nearest[close] = nearest[close][np.argsort(spread[nearest[close]])]
        return [nearest, np.argsort(spread)]

    def by_node(self, reduce: Callable[[Floats], float], values: Floats) -> Floats:
        """Reduce positive `values` over the sites of each node."""
        spans = zip(self.tree.start.tolist(), self.tree.stop.tolist(), strict=True)
        return np.array([reduce(values[i:j]) if j > i else 0.0 for i, j in spans])

    def footprint(self) -> float:
        near, far = ((b[1] - b[0], b[3] - b[2]) for b in self.blocks())
        # Ranks are about three for each digit, and a gradient needs the factor's inverse too.
        return 2.0 * (near[0] @ near[1] - 3 * np.log10(self.tol) * (far[0] + far[1]).sum())

    def blocks(self) -> tuple[Ints, Ints]:
        def bounds(t: Ints, s: Ints) -> Ints:
            start, stop = self.tree.start, self.tree.stop
            return np.array([start[t], stop[t], start[s], stop[s]])

        far = np.array(sorted(self.far), np.int64).reshape(-1, 2).T
        return bounds(*self._near + len(self.tree.start) // 2), bounds(*far)

    def factor(self, problem: Problem, state: Floats | None = None) -> Factor:
        with threads.working(), threads.single_blas():
            return AdaptiveFactor(self, problem, state)


def _factorize(plan: AdaptivePlan, problem: Problem, noise: Floats) -> Floats:
    """Return a state: the noise that was used, then the factor. It is one NaN on failure."""
    shape, last = problem.values[1:], plan.last
    if last and np.array_equal(last[0], shape) and np.allclose(last[1], noise, 1e-14, 0):
        return last[2]
    plan.last = last = None
    if not (np.isfinite(shape).all() and np.isfinite(noise).all()):
        return np.full(1, np.nan)
    assert problem.rows is not None
    entries, variance = plan.program.bind(shape, problem.rows)
    if not np.all((variance >= 0) & (variance < np.inf)):
        return np.full(1, np.nan)
    used = np.maximum(noise, plan.loss * variance)
    slack = np.sqrt(plan.share * plan.by_node(np.min, variance))
    scale = np.sqrt(plan.by_node(np.max, variance))
    try:
        state = storage.flatten(used, [Sweep(plan, entries, slack, scale).cholesky(used)])
    except np.linalg.LinAlgError:
        return np.full(1, np.nan)
    plan.last = shape.copy(), noise, state
    return state


class AdaptiveFactor(Factor):
    def __init__(self, plan: AdaptivePlan, problem: Problem, state: Floats | None) -> None:
        self._plan, self._amplitude, self._n = plan, problem.values[0], len(problem.noise)
        self._count = len(problem.values)
        self._seen = plan.data if problem.observed == Role.DATA else self._n
        with np.errstate(all="ignore"):
            self._noise = problem.noise / (self._amplitude if self._amplitude > 0 else np.nan)
            self.state = _factorize(plan, problem, self._noise) if state is None else state
        self.ok = bool(np.isfinite(self.state[0]) and self._amplitude < np.inf)
        self._used = self.state[: self._n]

    @cached_property
    def _lower(self) -> Any:
        return storage.revive(self.state, self._n)[0]

    @property
    def _seen_lower(self) -> Any:
        return self._lower if self._seen == self._n else self._lower.parts[0][0]

    def _times(self, block: blocks.Block, B: Floats, size: int, transposed: bool = False) -> Floats:
        with threads.single_blas():
            return blocks.times(block, B, size, transposed)

    def logdet(self) -> float:
        roots = (leaf.u.diagonal() for i, j, leaf in blocks.walk(self._seen_lower) if i == j)
        total = 2 * sum(np.log(root).sum() for root in roots)
        return float(total + self._seen * np.log(self._amplitude))

    def solve(self, B: Floats) -> Floats:
        solved, lower = np.zeros_like(B), self._seen_lower
        with threads.single_blas():
            white = blocks.solve(lower, B[:, : self._seen])
            solved[:, : self._seen] = blocks.solve(lower, white, True) / self._amplitude
        return solved

    def inverse_diagonal(self) -> Floats:
        plan, root = self._plan, 0 if self._seen == self._n else 1
        slack = np.full(len(plan.tree.start), np.sqrt(plan.share))
        with threads.working(), threads.single_blas():
            inverse = Sweep(plan, None, slack, np.ones_like(slack)).inverse(self._seen_lower, root)
            return blocks.row_norms2(inverse, self._n) / self._amplitude

    def _in_amplitude(self, slope: float) -> Floats:
        values_bar = np.zeros(self._count)
        values_bar[0] = slope / self._amplitude
        return values_bar

    def pullback(self, weight: float, left: Floats, right: Floats) -> Adjoints:
        left_bar, right_bar = self.solve(right), self.solve(left)
        noise_bar = -(left_bar * right_bar).sum(axis=0)
        counts = self._used <= self._noise * (1 + 1e-13)
        if weight and counts.any():
            noise_bar += weight * self.inverse_diagonal()
        noise_bar *= counts
        # Scaling the amplitude and the noise together scales Sigma.
        along_both = weight * self._seen - np.sum(left * left_bar)
        slope = along_both - self._amplitude * self._noise @ noise_bar
        return Adjoints(self._in_amplitude(slope), noise_bar, left_bar, right_bar)

    def matvec(self, B: Floats) -> Floats:
        return self._amplitude**0.5 * self.color(self._times(self._lower, B, self._n, True))

    def color(self, Z: Floats) -> Floats:
        return self._amplitude**0.5 * self._times(self._lower, Z, self._n)

    def color_pullback(self, Z: Floats, X: Floats, cotangent: Floats) -> ColorAdjoints:
        # The graph only asks for this where the noise moves in proportion to the amplitude.
        white_bar = self._amplitude**0.5 * self._times(self._lower, cotangent, self._n, True)
        values_bar = self._in_amplitude(np.sum(cotangent * X) / 2)
        return ColorAdjoints(values_bar, np.zeros(self._n), white_bar)

    def _at_new(self, B: Floats) -> Floats:
        return np.pad(B, ((0, 0), (self._plan.data, 0)))

    def predict(self, B: Floats) -> Floats:
        data, ((first, _), (below, _)) = self._plan.data, self._lower.parts
        with threads.single_blas():
            white = blocks.solve(first, B[:, :data])
        return self._at_new(self._times(below, white, self._n - data))

    def predict_variance(self) -> Floats:
        norms = blocks.row_norms2(self._lower.parts[1][1], self._n - self._plan.data)
        return self._amplitude * (self._at_new(norms[None])[0] - self._used)

    def times_conditional(self, B: Floats) -> Floats:
        data, last = self._plan.data, self._lower.parts[1][1]
        half = self._times(last, B[:, data:], self._n - data, True)
        product = self._at_new(self._times(last, half, self._n - data))
        return self._amplitude * (product - self._used * B)

    def predict_deviation(self, Z: Floats, spare: Floats) -> Floats:
        data, last = self._plan.data, self._lower.parts[1][1]
        return self._amplitude**0.5 * self._at_new(self._times(last, Z[:, data:], self._n - data))
