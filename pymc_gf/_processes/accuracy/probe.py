"""The *probe*: a quick comparison of a new model's approximation with its exact kernel.

It judges the divergence on a `Subset`, and finds a remedy if that is too large.
"""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..._geometry.coordinates import Geometry
from ..._geometry.metric import measure_sites
from ..._graph.gaussian.assembly import sum_components
from ..._graph.gaussian.base import Gaussian, PlannedField
from ..._graph.gaussian.terms import MOST_EXACT
from ..._graph.kernels.geometry import geometry_of_sum, have_one_geometry
from ..._graph.tools.reference import NoReferenceValue, Reference
from ..._graph.tools.tensors import Tensor
from ..._methods.dense import MOST_ROWS, Dense
from ..._methods.hmatrix import HMatrix
from ..._methods.method import Method
from ..._methods.sparse import SparseCholesky
from ..._methods.wavelet import Wavelet
from ..._numerics.jit import Floats
from .subset import SMALL, Subset, choose_subset

# As fractions of the kernel's variance: the noise through which a latent field is taken to be
# seen, and the least that Gaussian data are taken to have.
_LATENT_NOISE, _LEAST_NOISE = 0.1, 3e-3
# A remedy must be this many times better than what passes, since the subset flatters it. So must
# a sum of unlike parts.
_MARGIN = 3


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
    elif dense and len(X_now) <= MOST_ROWS:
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
    if method._adapts or not method._geometric or len(X_now) <= SMALL:
        return []
    probe = _Probe(X_now, gaussian.noise, Reference(), latent, dense)
    with warnings.catch_warnings():
        # Whatever planning warns of, it has said for all the points.
        warnings.simplefilter("ignore")
        findings = [*map(probe.of_field, fields), probe.of_knot_grids(missed_variance)]
    return [finding for finding in findings if finding]


def _tolerated(method: Method, latent: bool) -> float:
    """Return the divergence that passes, in nats for a thousand sites.

    A method that trades accuracy for speed is allowed what it loses on an ordinary smooth field. A
    latent field is allowed more, since its noise is a guess.
    """
    is_vecchia = isinstance(method, SparseCholesky) and method.rho is None
    tolerated = 0.35 if isinstance(method, HMatrix) else 25.0 if is_vecchia else 1.0
    return 2 * tolerated if latent else tolerated


@dataclass(frozen=True, eq=False)
class _Probe:
    """Judges the parts of one Gaussian. `latent` and `dense` are as in `probed`."""

    X: Floats
    noise: Tensor
    reference: Reference
    latent: bool
    dense: bool

    def of_field(self, field: PlannedField) -> _Finding | None:
        least_noise = _LATENT_NOISE if self.latent else _LEAST_NOISE
        try:
            subset = choose_subset(field, self.noise, self.X, self.reference, least_noise)
        except (NoReferenceValue, np.linalg.LinAlgError):
            # The kernel has no valid matrix at the reference values, so nothing is known.
            return None
        if subset is None:
            return None
        divergence = subset.divergence(field.planner.method)
        if self._passes(divergence, field) or not (remedy := self._remedy(subset, field)):
            return None
        return _Finding(f"on {len(subset.rows)} of the points", divergence, *remedy)

    def of_knot_grids(self, missed_variance: float) -> _Finding | None:
        """Judge the variance that grids of knots leave out as if it were more noise."""
        if not missed_variance:
            return None
        try:
            noise = float(np.median(self.reference.values([self.noise])[0]))
        except NoReferenceValue:
            return None
        ratio = missed_variance / max(noise, _LATENT_NOISE * self.latent, 1e-300)
        if (divergence := 500 * (ratio - np.log1p(ratio))) <= _tolerated(HMatrix(), self.latent):
            return None
        remedy = (
            f"Make the summand of one column smoother, or round that column to {MOST_EXACT:,} "
            "values or fewer."
        )
        return _Finding("between the knots of a rough summand", divergence, remedy)

    def _passes(self, divergence: float, field: PlannedField) -> bool:
        tolerated = _tolerated(field.planner.method, self.latent)
        # The error in a sum of unlike parts gathers in a few directions, and so moves predictions
        # more than the same divergence does in one field.
        return _MARGIN * divergence <= tolerated or (
            divergence <= tolerated and have_one_geometry(field.kernels, self.X, self.reference)
        )

    def _remedy(self, subset: Subset, field: PlannedField) -> tuple[str, int] | None:
        """Return advice that has passed the probe or needs no geometry, and a finding's `steps`.

        Return None if all that is wrong is that a given `metric` disagrees with the priors: its
        author may know the parameters better.
        """
        (planner, cov_funcs), method = field, field.planner.method
        is_given = method.metric is not None and not isinstance(method.metric, Geometry)
        if not planner.as_part and sum_components(HMatrix(), cov_funcs, self.X, self.reference):
            fix = "Leave out `metric`" if is_given and method._can_be_part else "Use gf.HMatrix()"
            return f"{fix}, so that each summand gets its own geometry.", 0
        if is_given:
            for_geometry = Reference()
            derived = geometry_of_sum(cov_funcs, self.X, for_geometry)
            derived = derived if derived.axes else Geometry.plain(planner.columns)
            points = measure_sites(self.X, subset.rows, derived, planner.columns)
            if self._passes(replace(subset, points=points).divergence(method), field):
                advice = "Leave out `metric`, so that it is taken from the kernel."
                return None if for_geometry.has_guessed else (advice, 0)
        once, can_be_dense = method._finer(), self.dense and len(self.X) <= MOST_ROWS
        # Finer wavelets do little for a kernel with kinks or waves.
        twice = HMatrix(3.0, metric=method.metric) if isinstance(method, Wavelet) else once._finer()
        candidates = [once, twice]
        # Where dense algebra is out of reach, a far finer setting is still worth its time.
        if not can_be_dense:
            candidates += [thrice := twice._finer(), thrice._finer()]
        for steps, candidate in enumerate(candidates, 1):
            if _MARGIN * subset.divergence(candidate) <= _tolerated(candidate, self.latent):
                return f"Use method={candidate}.", steps
        if can_be_dense:
            return "Use method=gf.Dense().", 0
        if not self.dense:
            return "On one machine and fewer points, use gf.Dense() or gf.AdaptiveHMatrix().", 0
        advice = (
            "Give each summand of a sum its own `gf.Latent`, or use gf.Dense() on fewer points."
            if self.latent
            else "Use method=gf.AdaptiveHMatrix(), which meets a tolerance in any geometry but has "
            "no gradient in the kernel's shape."
        )
        return advice, 0
