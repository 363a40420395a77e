"""The choice between the exact sampler and the short cut, for a model with integrated variables."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from rich.status import Status

from .._numerics.jit import Floats
from .._reading import Conditional, LatentModel
from .anchors import Anchors
from .audit import Audit, Shift, shift_by
from .between_frames import find_interpolation
from .exact import Draw, ExactSampler
from .explore import TOO_MANY, Coordinates, Exploration
from .guide import AnchoredGuide, SolvingGuide
from .proposals import HOPELESS
from .short_cut import ShortCut
from .verdict import warn_of_failed_audit

# The short cut is taken if the Laplace approximation moves no mean and no sd by more than this,
_HARMLESS = Shift(mean=0.15, sd=0.15)
# the corrected surrogate's log density errs by no more than this sd,
_MOST_ERROR = 0.2
# and the white noise depends no more than this on the parameters.
_MOST_DEPENDENCE = 1.0
# A correction larger than this leaves the anchors in the wrong place.
_FAR = Shift(mean=0.8, sd=0.5)
_NO_SHIFT = Shift(0.0, 0.0)
# An error above this must fall by a fifth in a round, or there is no further one.
_STALLED = 0.6
# With more parameters, flattened draws overstate a surrogate's error. It is tried before NUTS,
# which takes tens of gradients a draw, unless its error is twice the hopeless one.
_FEW = 8
_MOST_ROUNDS, _MOST_GUIDES, _SAMPLE = 4, 3, 400


class Route(NamedTuple):
    """A sampler that is ready to run, and the attributes that say why it was chosen."""

    sampler: ExactSampler | ShortCut
    findings: dict[str, Any]
    reason: str  #: One line to log.
    example: Draw  #: Shows the shapes of a draw.

    def by_nuts(self, exploration: Exploration) -> "Route":
        """Return the exact route for when the surrogate is of no use."""
        assert isinstance(self.sampler, ExactSampler)
        return self._replace(
            sampler=replace(self.sampler, target=exploration.target),
            findings=self.findings | {"route": "nuts"},
            reason="Taking the exact sampler with proposals by NUTS, since the surrogate is poor.",
        )


def _example(audit: Audit) -> Draw:
    best = audit.walkers.remainder.argmax()
    return Draw(audit.guide.centre, audit.walkers.x[best].copy(), None, {})


def _conditional_at(latent: LatentModel, coordinates: Coordinates, u: Floats) -> Conditional:
    return latent.at(coordinates.point(u))


class _Corrected(NamedTuple):
    audit: Audit  #: The last one.
    anchors: Anchors
    error: float  #: What is left of it.
    readings: int  #: Of all audits.


def _correct(
    latent: LatentModel, exploration: Exploration, rng: np.random.Generator, status: Status
) -> _Corrected:
    """Correct the surrogate until it agrees with fresh readings, or no longer improves."""
    surrogate, readings = exploration.surrogate, 0
    at = partial(_conditional_at, latent, exploration.coordinates)
    for guides in range(1, _MOST_GUIDES + 1):
        status.update("Fitting pseudo-observations")
        sample = surrogate.without_tails().draws(rng, _SAMPLE)
        audit = Audit(AnchoredGuide(at, anchors := Anchors(sample), latent.is_exact), rng)
        error = np.inf
        for _ in range(_MOST_ROUNDS):
            most = max(_STALLED, 0.8 * error)
            # So far from the central anchor, only Gaussian rows give a precise reading.
            audit.readings.add(surrogate.without_tails(), latent.is_exact, rng, status)
            correction, error = audit.readings.correction(surrogate.uncorrected, surrogate.warp)
            surrogate.correct(correction, rng)
            now = surrogate.without_tails().draws(rng, _SAMPLE)
            far = (
                np.abs((now.mean(axis=0) - sample.mean(axis=0)) / now.std(axis=0)).max() > _FAR.mean
            )
            far |= np.abs(now.std(axis=0) / sample.std(axis=0) - 1).max() > _FAR.sd
            if not _MOST_ERROR / 2 <= error <= most or (far and guides < _MOST_GUIDES):
                break
        readings += len(audit.readings)
        if not far:
            return _Corrected(audit, anchors, error, readings)
    # The surrogate has moved away from the readings, which so cannot vouch for it.
    return _Corrected(audit, anchors, np.inf, readings)


def _laplace_shift(
    audit: Audit, exploration: Exploration, searching: bool, rng: np.random.Generator
) -> tuple[Shift, int]:
    """Return how far the Laplace approximation is from the truth, and the evaluations spent.

    Without `searching`, that includes the error of the surrogate before its correction.
    """
    coordinates, surrogate = exploration.coordinates, exploration.surrogate
    sample, log_weights = surrogate.without_tails().weighted_sample(rng)
    vectors = coordinates.vectors(sample)
    both = surrogate.uncorrected(sample) - surrogate.without_tails().logp(sample)
    if not (_harms(shift := shift_by(vectors, log_weights, both)) and searching):
        return shift, 0

    # The fault may be the surrogate's, which is mended by now. Only mode searches can tell.
    def laplace(U: Floats) -> Floats:
        return np.array([exploration.value(u) for u in U])

    correction, _ = audit.readings.correction(laplace, surrogate.warp)
    wrong = -correction(surrogate.warp.forward(sample)[0])
    return shift_by(vectors, log_weights, wrong), len(audit.readings)


def _harms(shift: Shift) -> bool:
    return not (shift.mean <= _HARMLESS.mean and shift.sd <= _HARMLESS.sd)


def _faults(shift: Shift, error: float, dependence: float) -> list[str]:
    """Return, in words, each way in which the audit failed."""
    faults = []
    if _harms(shift):
        faults.append(
            f"the Laplace approximation would move a mean by {shift.mean:.2f} sd, and an sd by "
            f"{shift.sd:.0%}"
        )
    if not np.isfinite(error):
        faults.append("the surrogate has not settled")
    elif error > _MOST_ERROR:
        faults.append(f"the surrogate's log density errs by {error:.2f}")
    if not dependence <= _MOST_DEPENDENCE:
        faults.append(f"the field's shape changes with the parameters (by {dependence:.1f} nats)")
    return faults


def choose_route(
    latent: LatentModel,
    exploration: Exploration,
    exact: bool | None,
    rng: np.random.Generator,
    status: Status,
) -> Route:
    """Audit and correct the surrogate. Return the sampler that `exact` and the audit ask for."""
    if not exploration.has_surrogate:
        return _route_of_many(latent, exploration, rng)
    audit, anchors, error, readings = _correct(latent, exploration, rng, status)
    shift, searches, dependence = _NO_SHIFT, 0, audit.readings.dependence()
    # Searches for modes are costly, and cannot save a short cut that has another fault.
    is_open = exact is False or not _faults(_NO_SHIFT, error, dependence)
    if not latent.is_exact:
        shift, searches = _laplace_shift(audit, exploration, is_open, rng)
    faults = "; ".join(_faults(shift if is_open else _NO_SHIFT, error, dependence))
    findings: dict[str, Any] = {
        "evaluations": exploration.evaluations + readings + searches,
        "audit_ok": int(not faults),
        "audit_draws": readings,
        "audit_mean_shift": shift.mean,
        "audit_sd_change": shift.sd,
        "audit_error": error,
        "audit_dependence": dependence,
    }
    shared = audit.guide, exploration.surrogate, audit.walkers.z, audit.pace
    if exact or (faults and exact is None):
        reason = "Taking the exact sampler" + ("." if exact else f", since {faults}.")
        route = Route(ExactSampler(*shared), findings | {"route": "exact"}, reason, _example(audit))
        # If only the audit finds an error, the fault is the Laplace approximation's, on which NUTS
        # would run.
        surrogate = exploration.surrogate
        hopeless = min(error, surrogate.error) > HOPELESS * (1 if surrogate.dim <= _FEW else 2)
        return route.by_nuts(exploration) if hopeless else route
    if faults:
        warn_of_failed_audit(faults, stacklevel=5)
    status.update("Testing interpolation")
    if (interpolation := find_interpolation(audit, anchors, rng)) is not None:
        findings["interpolation_error"] = interpolation.error
    sampler = ShortCut(*shared, exploration.coordinates.peak.height, interpolation)
    reason = (
        f"Taking the short cut. The audit's largest correction of a mean is {shift.mean:.2f} sd."
    )
    return Route(sampler, findings | {"route": "short cut"}, reason, _example(audit))


def _route_of_many(
    latent: LatentModel, exploration: Exploration, rng: np.random.Generator
) -> Route:
    """Return the exact sampler with proposals by NUTS, for too many parameters to interpolate."""
    at, surrogate = partial(_conditional_at, latent, exploration.coordinates), exploration.surrogate
    audit = Audit(SolvingGuide(at, np.zeros(surrogate.dim), latent.is_exact), rng)
    sampler = ExactSampler(audit.guide, surrogate, audit.walkers.z, audit.pace, exploration.target)
    reason = f"Taking the exact sampler with proposals by NUTS, since {TOO_MANY}."
    findings = {"evaluations": exploration.evaluations, "route": "nuts"}
    return Route(sampler, findings, reason, _example(audit))


def route_without_parameters(
    latent: LatentModel, coordinates: Coordinates, rng: np.random.Generator
) -> Route:
    """Return the exact sampler, which then needs one factorisation in all."""
    at = partial(_conditional_at, latent, coordinates)
    audit = Audit(AnchoredGuide(at, Anchors(np.empty((2, 0))), latent.is_exact), rng)
    sampler = ExactSampler(audit.guide, None, audit.walkers.z, audit.pace)
    return Route(
        sampler, {"evaluations": 0, "route": "exact"}, "Taking the exact sampler.", _example(audit)
    )
