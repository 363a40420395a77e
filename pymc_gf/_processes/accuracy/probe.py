"""The *probe*: a quick comparison of a new model's approximation with its exact kernel.

A plan treats each point through neighbours that are dense nearby and sparse far away. The probe
takes a subset of that shape: every site in one patch, and ever fewer out to the farthest. A random
subset would miss faults at the data's own spacing, and a patch alone those between distant points.
"""

import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from ..._engine.layout import Layout, RowFactor, plan_layout
from ..._geometry.coordinates import Geometry
from ..._geometry.metric import measure_sites
from ..._graph.gaussian.assembly import sum_components
from ..._graph.gaussian.base import Gaussian, PlannedField
from ..._graph.gaussian.terms import MOST_EXACT
from ..._graph.kernels import adapter
from ..._graph.kernels.checks import has_rules
from ..._graph.kernels.geometry import geometry_of_sum, have_one_geometry
from ..._graph.ops.pairs import PairSet, PlannedPairs, Profile
from ..._graph.ops.planner import Planner, planner_for
from ..._graph.tools.reference import NoReferenceValue, Reference
from ..._graph.tools.tensors import Tensor
from ..._methods.dense import Dense
from ..._methods.hmatrix import HMatrix
from ..._methods.method import Method
from ..._methods.plan import Problem, Role
from ..._methods.sparse import SparseCholesky
from ..._methods.wavelet import Wavelet
from ..._numerics.functions import pair_values
from ..._numerics.jit import Floats, Ints

# The sites in the subset, those of them in the patch, and the most from which the rest are picked.
_SITES, _PATCH, _CANDIDATES = 900, 450, 50_000
# Problems up to this size are not probed: the default method is exact on them.
_SMALL = 256
# The exact draws from which a divergence is estimated.
_DRAWS = 200
# As fractions of the kernel's variance: the noise through which a latent field is taken to be
# seen, and the least that Gaussian data are taken to have.
_LATENT_NOISE, _LEAST_NOISE = 0.1, 3e-3
# A remedy must be this many times better than what passes, since the subset flatters it. So must
# a sum of unlike parts.
_MARGIN = 3
_MOST_FOR_DENSE = 10_000


@dataclass(frozen=True, eq=False)
class Subset:
    """Some distinct sites of a model, with their exact covariance at the reference values."""

    rows: Ints  #: Their rows in `X`.
    points: Floats  #: Their coordinates in the model's plan.
    K: Floats
    noise: Floats
    draws: Floats  #: Exact draws, one a row.
    deviance: float  #: The exact log-determinant, plus the draws' mean quadratic form.

    def factor(self, method: Method) -> RowFactor:
        """Return the factor that `method` makes on `points`, whatever its own `metric`."""
        placed = replace(method, metric=lambda _: self.points)
        layout = plan_layout(placed, (0,), _numbered(len(self.rows)))
        return RowFactor(layout, Problem(self.K[_paired_rows(layout)], self.noise))

    def divergence(self, factor: RowFactor) -> float:
        """Estimate KL(exact || `factor`), in nats for a thousand sites."""
        if not factor.ok:
            return np.inf
        quadratic = (self.draws * factor.solve(self.draws)).sum(axis=1).mean()
        return float(500 * (factor.logdet() + quadratic - self.deviance) / len(self.rows))


class HasMethod(Protocol):
    """A process, or whatever else holds the method of a Gaussian."""

    method: Method
    _method_given: Method | None


def probed(
    owner: HasMethod,
    build: Callable[[], Gaussian],
    X_now: Floats,
    *,
    latent: bool = False,
    dense: bool = True,
    remedy: str | None = None,
) -> Gaussian:
    """Return the Gaussian that `build` makes with the `owner`'s method, after probing it.

    If a default method is poor, the `owner` gets one that is not, which may be `dense`. A method
    that the user named stays, with a warning. A `latent` field has no noise of its own, and is
    judged as if it were seen through some.
    """
    gaussian, method = build(), owner.method
    if not (findings := _findings(gaussian, X_now, latent, dense)):
        return gaussian
    messages = [f"{finding.describe(method)} {remedy or finding.remedy}" for finding in findings]
    if owner._method_given is not None:
        for message in messages:
            warnings.warn(message, stacklevel=3)
        return gaussian
    if all(finding.steps for finding in findings):
        for _ in range(max(finding.steps for finding in findings)):
            method = method._finer()
    elif dense and len(X_now) <= _MOST_FOR_DENSE:
        method = Dense()
    else:
        worst = next(text for text, one in zip(messages, findings, strict=True) if not one.steps)
        raise ValueError(f"{worst} To accept the error instead, pass method={method}.")
    logging.getLogger("pymc").info(f"{findings[0].describe(owner.method)} Using {method}.")
    owner.method = method
    del gaussian
    return build()


class _Finding(NamedTuple):
    where: str
    divergence: float
    remedy: str
    steps: int = 0  #: The steps to a finer setting that passed, or 0 if none did.

    def describe(self, method: Method) -> str:
        found = (
            f"its log density is off by about {self.divergence:.1f} nats for every 1,000 points"
            if np.isfinite(self.divergence)
            else "its factorisation fails"
        )
        return (
            f"{method} approximates this kernel poorly: {self.where}, with parameters at their "
            f"prior medians, {found}."
        )


def _findings(gaussian: Gaussian, X_now: Floats, latent: bool, dense: bool) -> list[_Finding]:
    """Judge the fields of a sum one by one, since its error is at most the sum of theirs."""
    assert gaussian.approximation is not None
    method, fields, missed_variance = gaussian.approximation
    # The error of a method that adapts is bounded by its tolerance.
    if method._adapts or not method._geometric or len(X_now) <= _SMALL:
        return []
    reference, noise = Reference(), gaussian.noise
    with warnings.catch_warnings():
        # Whatever planning warns of, it has said for all the points.
        warnings.simplefilter("ignore")
        findings = [_probe(field, noise, X_now, reference, latent, dense) for field in fields]
        findings.append(_probe_lattices(missed_variance, noise, reference, latent))
    return [finding for finding in findings if finding]


def _probe(
    field: PlannedField,
    noise: Tensor,
    X_now: Floats,
    reference: Reference,
    latent: bool,
    dense: bool,
) -> _Finding | None:
    (planner, cov_funcs), method = field, field.planner.method
    try:
        subset = choose_subset(field, noise, X_now, reference, latent)
    except (NoReferenceValue, linalg.LinAlgError):
        return None  # The kernel has no valid matrix at the reference values, so nothing is known.
    if subset is None:
        return None
    divergence = subset.divergence(subset.factor(method))
    if _passes(divergence, _tolerated(method, latent), cov_funcs, X_now, reference):
        return None
    remedy = _remedy(subset, planner, cov_funcs, X_now, reference, latent, dense)
    return _Finding(f"on {len(subset.rows)} of the points", divergence, *remedy) if remedy else None


def _probe_lattices(
    missed_variance: float, noise: Tensor, reference: Reference, latent: bool
) -> _Finding | None:
    """Judge the variance that lattices leave out as if it were more noise."""
    if not missed_variance:
        return None
    try:
        typical = max(
            float(np.median(reference.values([noise])[0])), _LATENT_NOISE * latent, 1e-300
        )
    except NoReferenceValue:
        return None
    ratio = missed_variance / typical
    if (divergence := 500 * (ratio - np.log1p(ratio))) <= _tolerated(HMatrix(), latent):
        return None
    remedy = (
        f"Make the summand of one column smoother, or round that column to {MOST_EXACT:,} values "
        "or fewer."
    )
    return _Finding("between the knots of a rough summand", divergence, remedy)


def choose_subset(
    field: PlannedField, noise: Any, X_now: Floats, reference: Reference, latent: bool
) -> Subset | None:
    """Return the subset to probe, or None if there is nothing to approximate."""
    planner, cov_funcs = field
    sites = planner.layout(_as_data(X_now)).row_of_site
    if len(sites) <= _SMALL:
        return None
    points = measure_sites(X_now, sites, planner.method.metric, planner.columns)
    chosen = _graded(points)
    rows = sites[chosen]
    K = _exact_matrix(cov_funcs, X_now, rows, reference)
    variance = K.diagonal().mean()
    if not (np.isfinite(K).all() and variance > 0):
        return None
    noise = np.nan_to_num(reference.values([noise])[0][rows])
    noise = np.maximum(noise, (_LATENT_NOISE if latent else _LEAST_NOISE) * variance)
    root = linalg.cholesky(K + np.diag(noise), lower=True)
    white = np.random.default_rng(0).standard_normal((_DRAWS, len(rows)))
    deviance = 2 * np.log(root.diagonal()).sum() + (white**2).sum() / _DRAWS
    return Subset(rows, points[chosen], K, noise, white @ root.T, deviance)


def _as_data(X: Floats) -> Floats:
    return np.column_stack([X, np.full(len(X), float(Role.DATA))])


def _numbered(count: int) -> Floats:
    """Return places that are all distinct sites, and that a layout takes in this order."""
    return _as_data(np.arange(count, dtype=np.float64))


def _graded(points: Floats) -> Ints:
    """Return the rows of a patch of `points`, and equally many from each doubling beyond it."""
    if len(points) <= _SITES:
        return np.arange(len(points))
    some = np.random.default_rng(0).choice(len(points), min(len(points), _CANDIDATES), False)
    # The patch lies round a point near the middle of the data.
    centre = some[((points[some] - np.median(points[some], axis=0)) ** 2).sum(axis=1).argmin()]
    gaps = points - points[centre]
    distances = np.einsum("ij,ij->i", gaps, gaps)
    patch = np.argpartition(distances, _PATCH)[:_PATCH]
    rest = np.setdiff1d(some, patch)
    rest = rest[np.argsort(distances[rest])]
    # Even steps in rank could fall in step with a season or a grid, so the picks are random.
    rank = _PATCH + np.arange(len(rest)) * len(points) / len(some)
    luck = np.random.default_rng(1).random(len(rest))
    return np.concatenate([patch, rest[np.argsort(luck * rank)[: _SITES - _PATCH]]])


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
    cov_funcs: Sequence[Any], X_now: Floats, rows: Ints, reference: Reference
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


def _tolerated(method: Method, latent: bool) -> float:
    """Return the divergence that passes, in nats for a thousand sites.

    A method that trades accuracy for speed is allowed what it loses on an ordinary smooth field. A
    latent field is allowed more, since its noise is a guess.
    """
    is_vecchia = isinstance(method, SparseCholesky) and method.rho is None
    tolerated = 0.35 if isinstance(method, HMatrix) else 25.0 if is_vecchia else 1.0
    return 2 * tolerated if latent else tolerated


def _passes(
    divergence: float,
    tolerated: float,
    cov_funcs: Sequence[Any],
    X_now: Floats,
    reference: Reference,
) -> bool:
    # The error in a sum of unlike parts gathers in a few directions, and so moves predictions more
    # than the same divergence does in one field.
    return _MARGIN * divergence <= tolerated or (
        divergence <= tolerated and have_one_geometry(cov_funcs, X_now, reference)
    )


def _remedy(
    subset: Subset,
    planner: Planner,
    cov_funcs: Sequence[Any],
    X_now: Floats,
    reference: Reference,
    latent: bool,
    dense: bool,
) -> tuple[str, int] | None:
    """Return advice that has passed the probe or needs no geometry, and a finding's `steps`.

    Return None if all that is wrong is that a given `metric` disagrees with the priors: its author
    may know the parameters better.
    """
    method = planner.method
    is_given = method.metric is not None and not isinstance(method.metric, Geometry)
    if not planner.as_part and sum_components(HMatrix(), cov_funcs, X_now, reference):
        fix = "Leave out `metric`" if is_given and method._can_be_part else "Use gf.HMatrix()"
        return f"{fix}, so that each summand gets its own geometry.", 0
    if is_given:
        for_geometry = Reference()
        derived = geometry_of_sum(cov_funcs, X_now, for_geometry)
        derived = derived if derived.axes else Geometry.plain(planner.columns)
        moved = replace(subset, points=measure_sites(X_now, subset.rows, derived, planner.columns))
        divergence = moved.divergence(moved.factor(method))
        if _passes(divergence, _tolerated(method, latent), cov_funcs, X_now, reference):
            advice = "Leave out `metric`, so that it is taken from the kernel."
            return None if for_geometry.has_guessed else (advice, 0)
    once = method._finer()
    # Finer wavelets do little for a kernel with kinks or waves.
    twice = HMatrix(3.0, metric=method.metric) if isinstance(method, Wavelet) else once._finer()
    candidates = [once, twice]
    # Where dense algebra is out of reach, a far finer setting is still worth its time.
    if not dense or len(X_now) > _MOST_FOR_DENSE:
        candidates += [thrice := twice._finer(), thrice._finer()]
    for steps, candidate in enumerate(candidates, 1):
        if _MARGIN * subset.divergence(subset.factor(candidate)) <= _tolerated(candidate, latent):
            return f"Use method={candidate}.", steps
    if not dense:
        return "On one machine and fewer points, use gf.Dense() or gf.AdaptiveHMatrix().", 0
    if len(X_now) <= _MOST_FOR_DENSE:
        return "Use method=gf.Dense().", 0
    advice = (
        "Give each summand of a sum its own `gf.Latent`, or use gf.Dense() on fewer points."
        if latent
        else "Use method=gf.AdaptiveHMatrix(), which meets a tolerance in any geometry but has no "
        "gradient in the kernel's shape."
    )
    return advice, 0
