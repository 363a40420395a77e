"""The plan and the factor of the incomplete Cholesky factorisation: ``Sigma = L @ L.T``."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._geometry.neighbors import within
from ..._numerics.jit import Bools, Floats, Ints
from ..._numerics.pairs import Pairs
from ..plan import Adjoints, ColorAdjoints, Factor, Plan, Problem, Role
from . import zero_fill
from .vecchia import coarse_to_fine

#: Schäfer et al. measure the radius in dyadic levels. With this on the maximin scale, a given
#: `rho` has about as many entries as there.
LEVEL = 1.7


def by_rows(pattern: sparse.sparray) -> tuple[Ints, Ints]:
    """Return the row starts and the rising columns of a sparse matrix."""
    pattern = sparse.csr_array(pattern)
    pattern.sort_indices()
    return pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)


class IncompletePlan(Plan):
    """With a `rank`, only that many leading columns are planned."""

    def __init__(self, points: Floats, roles: Ints, rho: float, rank: int | None = None) -> None:
        self.order, scale = coarse_to_fine(points, roles)
        self.roles, points = roles[self.order], points[self.order]
        radius, new = LEVEL * rho * scale, self.roles == Role.NEW
        if rank is not None:
            radius[rank:] = 0.0
        pattern = within(points, radius, earlier=False)[:rank].T
        if new.any():
            # A new point in a gap is coarser than the data before it, and reaches as far itself.
            # One that is close to a datum must still reach the others that average out its noise.
            data = KDTree(points[~new])
            spacing = data.query(points[new], [min(4, data.n)])[0][:, 0]
            radius[new] = np.maximum(radius[new], LEVEL * rho * spacing)
            pattern = pattern + within(points, np.where(new, radius, 0.0), earlier=True)
        self.pattern = start, columns = by_rows(pattern)
        self.pairs = Pairs(np.arange(len(points), dtype=np.int32), start, start[:-1], columns)
        self.diagonal = start[1:] - 1

    def footprint(self) -> float:
        return 3.5 * self.pairs.start[-1]

    def factor(self, problem: Problem, state: Floats | None = None) -> Factor:
        return IncompleteFactor(self, problem, state)


class IncompleteFactor(Factor):
    """Sites are sorted by role, so the observed ones are a leading block."""

    def __init__(self, plan: IncompletePlan, problem: Problem, state: Floats | None) -> None:
        self._plan, self._noise = plan, problem.noise
        self._seen, self._new = plan.roles <= problem.observed, plan.roles == Role.NEW
        if state is None:
            state = problem.values.copy()
            state[plan.diagonal] += problem.noise
            if zero_fill.factor(*plan.pattern, state) < len(problem.noise):
                state[-1] = np.nan
        self.state, self.ok = state, bool(np.isfinite(state[-1]))

    @cached_property
    def _lower(self) -> sparse.csr_array:
        start, columns = self._plan.pattern
        return sparse.csr_array((self.state, columns, start))

    def _substitute(self, batch: Floats, block: Bools, transposed: bool) -> Floats:
        leading = batch[:, : block.sum()].copy()
        zero_fill.solve(*self._plan.pattern, self.state, transposed, leading)
        return np.pad(leading, [(0, 0), (0, len(block) - leading.shape[1])])

    def _reverse(
        self, left: Floats, right: Floats, diagonal: Floats | float
    ) -> tuple[Floats, Floats]:
        """Return the gradients, if that in L is ``left.T @ right + diag(diagonal)``."""
        plan = self._plan
        adjoint = zero_fill.outer(*plan.pattern, *map(np.ascontiguousarray, (left, right)))
        adjoint[plan.diagonal] += diagonal
        zero_fill.reverse(*plan.pattern, self.state, adjoint)
        return adjoint, adjoint[plan.diagonal]

    def logdet(self) -> float:
        return float(2 * np.log(self.state[self._plan.diagonal[self._seen]]).sum())

    def solve(self, B: Floats) -> Floats:
        return self._substitute(self._substitute(B, self._seen, False), self._seen, True)

    def inverse_diagonal(self) -> Floats:
        n = len(self._noise)
        # This costs a solve for each site.
        blocks = [self.solve(np.eye(min(128, n - i), n, i)).diagonal(i) for i in range(0, n, 128)]
        return np.concatenate(blocks)

    def pullback(self, weight: float, left: Floats, right: Floats) -> Adjoints:
        white = self._substitute(np.concatenate([right, left]), self._seen, False)
        solved = self._substitute(white, self._seen, True)
        diagonal = 2 * weight * self._seen / self.state[self._plan.diagonal]
        adjoints = self._reverse(-solved, np.roll(white, len(left), axis=0), diagonal)
        return Adjoints(*adjoints, solved[: len(left)], solved[len(left) :])

    def matvec(self, B: Floats) -> Floats:
        return self.color(B @ self._lower)

    def color(self, Z: Floats) -> Floats:
        return Z @ self._lower.T

    def color_pullback(self, Z: Floats, X: Floats, cotangent: Floats) -> ColorAdjoints:
        return ColorAdjoints(*self._reverse(cotangent, Z, 0.0), cotangent @ self._lower)

    def predict(self, B: Floats) -> Floats:
        return self.color(self._substitute(B, ~self._new, False))

    def predict_variance(self) -> Floats:
        return self._lower.power(2) @ self._new - self._noise

    def times_conditional(self, B: Floats) -> Floats:
        return self.color(self._new * (B @ self._lower)) - self._noise * B

    def predict_deviation(self, Z: Floats, spare: Floats) -> Floats:
        return self.color(Z * self._new)
