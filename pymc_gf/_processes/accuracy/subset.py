"""A subset of a model's points, on which a method is compared with dense algebra.

A plan treats each point through neighbours that are dense nearby and sparse far away. The subset
has that shape: every point in one patch, and ever fewer out to the farthest. A random subset would
miss faults at the data's own spacing, and a patch alone those between distant points.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from ..._engine.layout import Layout, RowFactor, plan_layout
from ..._geometry.metric import measure_sites
from ..._graph.gaussian.base import PlannedField
from ..._graph.kernels import adapter
from ..._graph.kernels.checks import has_rules
from ..._graph.ops.pairs import PairSet, PlannedPairs, Profile
from ..._graph.ops.planner import planner_for
from ..._graph.tools.reference import NoReferenceValue, Reference
from ..._graph.tools.tensors import Tensor
from ..._graph.types import Kernel
from ..._methods.dense import Dense
from ..._methods.method import Method
from ..._methods.plan import Problem, Role
from ..._numerics.functions import pair_values
from ..._numerics.jit import Floats, Ints

#: Problems up to this size have no subset: the default method is exact on them.
SMALL = 256
# The sites in the subset of a field, and the most from which those outside the patch are picked.
_SITES, _CANDIDATES = 900, 50_000
# The exact draws from which a divergence is estimated.
_DRAWS = 200


def graded_rows(points: Floats, most: int) -> Ints:
    """Return at most `most` rows: half in a patch, and equally many from each doubling beyond."""
    if len(points) <= most:
        return np.arange(len(points))
    some = np.random.default_rng(0).choice(len(points), min(len(points), _CANDIDATES), False)
    # The patch lies round a point near the middle of the data.
    centre = some[((points[some] - np.median(points[some], axis=0)) ** 2).sum(axis=1).argmin()]
    gaps = points - points[centre]
    distances = np.einsum("ij,ij->i", gaps, gaps)
    patch = np.argpartition(distances, most // 2)[: most // 2]
    rest = np.setdiff1d(some, patch)
    rest = rest[np.argsort(distances[rest])]
    # Even steps in rank could fall in step with a season or a grid, so the picks are random.
    rank = len(patch) + np.arange(len(rest)) * len(points) / len(some)
    luck = np.random.default_rng(1).random(len(rest))
    return np.concatenate([patch, rest[np.argsort(luck * rank)[: most - len(patch)]]])


@dataclass(frozen=True, eq=False)
class Subset:
    """Some distinct sites of a model, with their exact covariance at the reference values."""

    rows: Ints  #: Their rows in `X`.
    points: Floats  #: Their coordinates in the model's plan.
    K: Floats
    noise: Floats
    draws: Floats  #: Exact draws, one a row.
    deviance: float  #: The exact log-determinant, plus the draws' mean quadratic form.

    def divergence(self, method: Method) -> float:
        """Estimate KL(exact || `method` on `points`), in nats for a thousand sites."""
        placed = replace(method, metric=lambda _: self.points)
        layout = plan_layout(placed, (0,), _numbered(len(self.rows)))
        factor = RowFactor(layout, Problem(self.K[_paired_rows(layout)], self.noise))
        if not factor.ok:
            return np.inf
        quadratic = (self.draws * factor.solve(self.draws)).sum(axis=1).mean()
        return float(500 * (factor.logdet() + quadratic - self.deviance) / len(self.rows))


def choose_subset(
    field: PlannedField, noise: Tensor, X_now: Floats, reference: Reference, least_noise: float
) -> Subset | None:
    """Return the subset of a `field`, or None if there is nothing to approximate.

    Its noise is at least the share `least_noise` of the kernel's variance.
    """
    planner, cov_funcs = field
    sites = planner.layout(_as_data(X_now)).row_of_site
    if len(sites) <= SMALL:
        return None
    points = measure_sites(X_now, sites, planner.method.metric, planner.columns)
    chosen = graded_rows(points, _SITES)
    rows = sites[chosen]
    K = _exact_matrix(cov_funcs, X_now, rows, reference)
    variance = K.diagonal().mean()
    if not (np.isfinite(K).all() and variance > 0):
        return None
    noise = np.nan_to_num(reference.values([noise])[0][rows])
    noise = np.maximum(noise, least_noise * variance)
    root = linalg.cholesky(K + np.diag(noise), lower=True)
    white = np.random.default_rng(0).standard_normal((_DRAWS, len(rows)))
    deviance = 2 * np.log(root.diagonal()).sum() + (white**2).sum() / _DRAWS
    return Subset(rows, points[chosen], K, noise, white @ root.T, deviance)


def _as_data(X: Floats) -> Floats:
    return np.column_stack([X, np.full(len(X), float(Role.DATA))])


def _numbered(count: int) -> Floats:
    """Return places that are all distinct sites, and that a layout takes in this order."""
    return _as_data(np.arange(count, dtype=np.float64))


class _AmongRows:
    """A `PairSet` among some `rows`, for a kernel whose functions are applied to all of them."""

    def __init__(self, pairs: PairSet, rows: Ints) -> None:
        self._pairs, self._rows = pairs, rows

    def ends(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self._pairs.ends(features[..., self._rows])

    def radial(self, points: Tensor, profile: Profile) -> Tensor:
        return self._pairs.radial(points[self._rows], profile)

    def fill(self, value: Tensor) -> Tensor:
        return self._pairs.fill(value)


def _exact_matrix(
    cov_funcs: Sequence[Kernel], X_now: Floats, rows: Ints, reference: Reference
) -> Floats:
    """Return the sum of the kernels among these `rows`, without their white parts."""
    smooth = [kernel for kernel in cov_funcs if not adapter.is_white(kernel)]
    X = pt.constant(X_now)
    if not all(has_rules(kernel, X) for kernel in smooth):
        # Pair by pair, such a kernel would be far too slow without a compiler.
        some = X_now[rows]
        try:
            return np.sum(reference.values([kernel(some, some) for kernel in smooth]), axis=0)
        except ValueError as error:
            raise NoReferenceValue("a kernel that holds an array with one value a row") from error
    numbered = _numbered(len(rows))
    planner = planner_for(Dense(), (0,), numbered)
    plan_cache = planner.plan_cache()
    pairs = _AmongRows(PlannedPairs(planner, pt.constant(numbered)), rows)
    [values] = reference.values([adapter.pair_values(smooth, X, pairs)])
    first, second = _paired_rows(plan_cache.plan(numbered))
    K = np.empty((len(rows), len(rows)))
    K[first, second] = K[second, first] = values
    return K


def _paired_rows(layout: Layout) -> tuple[Ints, Ints]:
    """Return the two rows of each pair at which a layout needs the kernel."""
    rows = layout.row_of_site[None].astype(np.float64)
    first, second = (pair_values.gather(layout.plan.pairs, end, rows)[0] for end in (False, True))
    return first.astype(np.int64), second.astype(np.int64)
