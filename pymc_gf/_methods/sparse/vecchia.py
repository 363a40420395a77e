"""The plan and the factor of Vecchia's approximation: ``inv(Sigma) = A.T @ diag(1 / d) @ A``."""

from collections.abc import Callable

import numpy as np

from ..._algebra.elimination import Tree, bisect
from ..._geometry.maximin import maximin
from ..._geometry.neighbors import nearest_earlier
from ..._numerics import memory, threads
from ..._numerics.jit import Floats, Ints
from ..._numerics.simd import LANES
from ..plan import Adjoints, ColorAdjoints, PrecisionFactor, PrecisionPlan, Problem, Role
from . import regressions, residuals
from .cliques import build_cliques, renumbered

_NO_BATCH = np.empty((0, 0))


def coarse_to_fine(points: Floats, roles: Ints) -> tuple[Ints, Floats]:
    """Return the maximin order of the data and then of the new points, and the scales in it."""
    count = int(np.sum(roles == Role.DATA))
    data, data_scale = maximin(points[:count])
    new, new_scale = maximin(points[count:], after=points[:count])
    return np.concatenate([data, count + new]), np.concatenate([data_scale[data], new_scale[new]])


def find_neighbors(
    points: Floats, roles: Ints, count: int, whole: bool = False
) -> tuple[Ints, Ints]:
    """Return `Cliques.neighbors`, and the row of `points` for each site.

    With `whole`, the data's own regressions are made even if there are new sites.
    """
    need = len(points) * plan_bytes(min(count, len(points))) / 8
    memory.require(need, f"A plan of {count} neighbours", "Use fewer neighbours or points")
    order, _ = coarse_to_fine(points, roles)
    # Prediction is conditional on the data, so the data's own regressions would cancel.
    first = 0 if whole else int(np.sum(roles == Role.DATA)) % len(roles)
    found = nearest_earlier(points[order], max(1, min(count, len(points) - 1)), first)
    neighbors, rows = renumbered(*found, first)
    return neighbors, order[rows]


def plan_bytes(count: int) -> float:
    """Estimate the bytes that a plan and its factor hold for each site with `count` neighbours."""
    return (count + 1) * (count + 2) / 2 * (1 if count <= 40 else 2) + 24.0 * count + 60


class VecchiaPlan(PrecisionPlan):
    """The last sites are regressed on their `neighbors`. The sites are the `points` in `order`."""

    def __init__(self, points: Floats, roles: Ints, neighbors: Ints, order: Ints) -> None:
        self.cliques, self.pairs = build_cliques(neighbors, len(order) - len(neighbors))
        self.order, self.roles, self._points = order, roles[order], points
        self.diagonal = self.pairs.start[:-1]

    def footprint(self) -> float:
        cliques = self.cliques
        return cliques.slots.nbytes / 8 + 3 * self.pairs.start[-1] + cliques.neighbors.size

    def factor(self, problem: Problem, state: Floats | None = None) -> PrecisionFactor:
        return VecchiaFactor(self, problem, state)

    def state_size(self, problem: Problem) -> int:
        return len(self.order) + self.cliques.neighbors.size

    def elimination_tree(self) -> Tree:
        return bisect(*self.pairs.ends(), len(self.order), self._points[self.order])

    def over_batches(self, task: Callable[[int, int], object]) -> list:
        """Share the batches of cliques among the threads."""
        rows, size = self.cliques.slots.shape
        return threads.over_ranges(task, -(-rows // LANES), max(1, 200_000 // (size * LANES)))


class VecchiaFactor(PrecisionFactor):
    def __init__(self, plan: VecchiaPlan, problem: Problem, state: Floats | None) -> None:
        cliques, n = plan.cliques, len(plan.order)
        self._plan, self._rows = plan, problem.rows
        self._values, self._noise = problem.values, problem.noise
        self._seen, self._new = plan.roles <= problem.observed, plan.roles == Role.NEW
        self.state = plan.state_for(problem, plan.state_size(problem)) if state is None else state
        self._variance = self.state[:n]
        self._weights = self.state[n:].reshape(cliques.neighbors.shape)
        if state is None:
            self._regress()
            if problem.precision is not None:
                residuals.precision(cliques, self._weights, self._variance, problem.precision)
        self.ok = bool(self._variance.min() > 0 and self._variance.max() < np.inf)

    def _regress(self) -> None:
        plan, roots = self._plan, slice(self._plan.cliques.first)
        self._variance[roots] = self._values[plan.diagonal[roots]] + self._noise[roots]
        arrays = self._values, self._noise, self._weights, self._variance
        plan.over_batches(lambda *span: regressions.regress(plan.cliques, *span, *arrays))

    def _apply(self, routine: Callable[..., None], batch: Floats) -> Floats:
        result = np.array(batch, order="C")
        threads.over_ranges(
            lambda start, stop: routine(self._plan.cliques, self._weights, result[start:stop]),
            len(result),
            max(1, 500_000 // self._weights.size),
        )
        return result

    def _reverse(
        self, scale: Floats, vectors: Floats, variance: Floats, weights: Floats = _NO_BATCH
    ) -> tuple[Floats, Floats]:
        seeds = map(np.ascontiguousarray, (scale, vectors, variance, weights))
        return self._from_seeds(regressions.Seeds(*seeds))

    def _from_seeds(self, seeds: regressions.Seeds) -> tuple[Floats, Floats]:
        """Return the gradients in the values and in the noise."""
        plan, cliques, runs = self._plan, self._plan.cliques, self._plan.pairs.start
        values_bar = plan.memory.empty(len(self._values))
        arrays = self._values, self._noise, self._weights, seeds

        def run(start: int, stop: int) -> tuple[Ints, Floats]:
            own = cliques.first + start * LANES if start else 0
            values_bar[runs[own] : runs[min(cliques.first + stop * LANES, len(runs) - 1)]] = 0.0
            offsets = regressions.foreign_runs(cliques, start, stop, own)
            return offsets, regressions.reverse(cliques, start, stop, *arrays, offsets, values_bar)

        for debt in plan.over_batches(run):
            regressions.settle(*debt, runs, values_bar)
        values_bar[plan.diagonal[: cliques.first]] += seeds.variance[: cliques.first]
        return values_bar, values_bar[plan.diagonal]

    def _scaled_residuals(self, B: Floats) -> Floats:
        return self._apply(residuals.multiply, B) * (self._seen / self._variance)

    def logdet(self) -> float:
        return float(np.log(self._variance[self._seen]).sum())

    def solve(self, B: Floats) -> Floats:
        return self._apply(residuals.multiply_transposed, self._scaled_residuals(B))

    def inverse_diagonal(self) -> Floats:
        neighbors, n = self._plan.cliques.neighbors, len(self._variance)
        squares = self._weights**2 / self._variance[:, None]
        return 1 / self._variance + np.bincount(neighbors.ravel(), squares.ravel(), n)

    def pullback(self, weight: float, left: Floats, right: Floats) -> Adjoints:
        vectors = np.concatenate([left, right])
        scaled = np.roll(self._scaled_residuals(vectors), len(left), axis=0)
        variance_bar = weight * self._seen / self._variance - np.prod(np.split(scaled, 2), 0).sum(0)
        left_bar, right_bar = np.split(self._apply(residuals.multiply_transposed, scaled), 2)
        return Adjoints(*self._reverse(-scaled, vectors, variance_bar), left_bar, right_bar)

    def precision_pullback(self, precision_bar: Floats, weight: float) -> Floats:
        cliques, n = self._plan.cliques, len(self._variance)
        weights_bar, variance_bar = np.empty_like(self._weights), weight / self._variance
        arrays = self._weights, self._variance, precision_bar, weights_bar, variance_bar
        threads.over_ranges(
            lambda *span: residuals.precision_pullback(cliques, *span, *arrays), n, 1000
        )
        nothing = np.empty((0, n))
        return self._reverse(nothing, nothing, variance_bar, weights_bar)[0]

    def matvec(self, B: Floats) -> Floats:
        inner = self._apply(residuals.solve_transposed, B)
        return self._apply(residuals.solve, self._variance * inner)

    def color(self, Z: Floats) -> Floats:
        return self._apply(residuals.solve, np.sqrt(self._variance) * Z)

    def color_transposed(self, B: Floats) -> Floats:
        return np.sqrt(self._variance) * self._apply(residuals.solve_transposed, B)

    def whiten(self, X: Floats) -> Floats:
        return self._apply(residuals.multiply, X) / np.sqrt(self._variance)

    def color_pullback(self, Z: Floats, X: Floats, cotangent: Floats) -> ColorAdjoints:
        inner, sd = self._apply(residuals.solve_transposed, cotangent), np.sqrt(self._variance)
        variance_bar = (inner * Z).sum(axis=0) / (2 * sd)
        return ColorAdjoints(*self._reverse(inner, X, variance_bar), sd * inner)

    def predict(self, B: Floats) -> Floats:
        return self._apply(residuals.solve, B * ~self._new)

    def predict_variance(self) -> Floats:
        return residuals.variances(self._plan.cliques, self._weights, self._variance) - self._noise

    def times_conditional(self, B: Floats) -> Floats:
        inner = self._apply(residuals.solve_transposed, B)
        return self._apply(residuals.solve, self._new * self._variance * inner) - self._noise * B

    def predict_deviation(self, Z: Floats, spare: Floats) -> Floats:
        return self.color(Z * self._new)
