"""The first four stages, in order: from a target to a sampler that is ready to run."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._numerics import recycling, threads
from .._numerics.jit import Floats
from .._numerics.statistics.optimization import PosteriorMode
from .choice import Choice, Diagnostics, Route, Thresholds, choose_sampler
from .masses import Masses, weigh
from .progress import announce
from .samplers.draw import Draw
from .samplers.exact import PILOT_STEPS, ExactSampler, Tuning
from .samplers.interpolation import find_interpolation
from .samplers.mixture import ModeMixture
from .samplers.proposals import NoUTurn, Resampling
from .samplers.short_cut import ShortCut
from .search.modes import FoundMode, Search, find_modes
from .search.shares import shares_of
from .surrogate.learning import learn_surrogate
from .target import Point, Target, with_share
from .validation import Validation, validate

# The steps that are discarded by default. NUTS has a mass matrix to learn.
_TUNE = {"short cut": 0, "exact": PILOT_STEPS, "nuts": 300}


class Prepared(NamedTuple):
    target: Target
    sampler: ModeMixture
    modes: list[PosteriorMode]  #: In the order of the `sampler`.
    masses: Masses  #: In that order too.
    choice: Choice  #: The most cautious of any mode.
    example: Draw  #: A valid draw, which shows the shapes.
    attributes: dict[str, Any]  #: For the trace's statistics.

    @property
    def route(self) -> Route:
        return self.choice.route

    @property
    def tune(self) -> int:
        """The default number of tuning steps."""
        return _TUNE[self.route]


class _OneMode(NamedTuple):
    mode: PosteriorMode
    validation: Validation
    choice: Choice
    sampler: ExactSampler | ShortCut


def prepare(
    target: Target,
    search: Search,
    exact: bool | None,
    rng: np.random.Generator,
    check_modes: Callable[[list[Point]], None] | None = None,
) -> Prepared:
    """Return the sampler for `target`. `exact` is the argument of `gf.fit`.

    `check_modes` sees the parameters at the modes, and may refuse them before more work is done.
    """
    found = find_modes(target.laplace, search, rng)
    if check_modes is not None:
        check_modes([target.constrained(one.mode.location) for one in found])
    if len(found) == 1:
        return _joined(target, [_around(found[0], target, exact, rng)], rng)
    each = []
    for (mode, density), share in zip(found, shares_of([f.mode for f in found]), strict=True):
        piece = FoundMode(mode, with_share(density, share))
        each.append(_around(piece, target.piece(share), exact, rng))
    return _joined(target, each, rng)


def prepare_at(whole: Prepared, theta: Floats, rng: np.random.Generator) -> Prepared:
    """Return the exact sampler of the latent variables alone, at these parameters."""
    if not np.isfinite(theta).all():
        raise ValueError("The point lies on or beyond a bound of the priors. Give one inside them.")
    mode, choice = PosteriorMode(theta, np.eye(len(theta)), 0.0, True), Choice("exact", "")
    with threads.single_blas(), np.errstate(all="ignore"):
        validation = validate(whole.target, mode, None, rng)
    one = _OneMode(mode, validation, choice, _sampler(choice, validation, mode, rng))
    prepared = _joined(whole.target, [one], rng)
    kept = ("integrated", "methods", "check", "check_ok")
    prepared.attributes.update({k: v for k, v in whole.attributes.items() if k in kept})
    return prepared


def _joined(target: Target, each: list[_OneMode], rng: np.random.Generator) -> Prepared:
    """Return the sampler of all modes, the heaviest first."""
    masses = weigh([one.validation for one in each], rng.spawn(1)[0])
    order = np.argsort(-masses.shares)
    each, masses = [each[k] for k in order], masses._replace(shares=masses.shares[order])
    choice = max((one.choice for one in each), key=lambda choice: _TUNE[choice.route])
    attributes = {"route": choice.route, "mode_shares": masses.shares, **_findings(each)}
    attributes["evaluations"] = target.evaluations
    if np.isfinite(masses.log_total):
        attributes["log_marginal_likelihood"] = masses.log_total
        attributes["log_marginal_likelihood_error"] = masses.error
    states, centre = each[0].validation.estimator.states, each[0].sampler.approximations.centre
    example = Draw(centre, states.x[states.log_weight.argmax()].copy())
    sampler = ModeMixture([one.sampler for one in each], masses.shares)
    modes = [one.mode for one in each]
    return Prepared(target, sampler, modes, masses, choice, example, attributes)


def _around(
    found: FoundMode, target: Target, exact: bool | None, rng: np.random.Generator
) -> _OneMode:
    """Take one mode through stages two to four. The `target` has no other."""
    (mode, density), surrogate = found, None
    if 0 < len(mode.location) <= Thresholds.surrogate_parameters:
        surrogate = learn_surrogate(density, mode, rng)
    recycling.free_idle()

    validation = validate(target, mode, surrogate, rng)
    audit = validation.audit
    error = surrogate.error if surrogate else np.inf
    diagnostics = Diagnostics(len(mode.location), audit, error, is_at_mode=mode.converged)

    choice = choose_sampler(diagnostics, exact)
    announce("Preparing the sampler", choice.route)
    sampler = _sampler(choice, validation, mode, rng)
    if isinstance(sampler, ExactSampler) and choice.route == "exact" and surrogate is not None:
        sampler, acceptance = sampler.piloted(rng)
        choice = choose_sampler(diagnostics._replace(acceptance=acceptance), exact)
        sampler = sampler if choice.route == "exact" else _sampler(choice, validation, mode, rng)
    recycling.free_idle()
    if audit is not None and audit.faults and choice.route == "short cut":
        warnings.warn(
            f"The audit of the short cut failed: {audit.faults}. The draws may be off. Leave "
            "out `exact=False` to correct every draw.",
            stacklevel=6,
        )
    return _OneMode(mode, validation, choice, sampler)


def _sampler(
    choice: Choice, validation: Validation, mode: PosteriorMode, rng: np.random.Generator
) -> ExactSampler | ShortCut:
    estimator, surrogate, estimates = (
        validation.estimator,
        validation.surrogate,
        validation.estimates,
    )
    approximations, noise, steps = estimator.approximations, estimator.states.z, estimator.steps
    if choice.route == "nuts":
        nuts = partial(NoUTurn, approximations.target.laplace, mode)
        return ExactSampler(approximations, noise, Tuning(steps), None, nuts)
    if surrogate is None or estimates is None:
        return ExactSampler(approximations, noise, Tuning(steps), None, None)
    if choice.route == "exact":
        resampling = partial(Resampling, surrogate)
        return ExactSampler(approximations, noise, Tuning(steps), surrogate, resampling)
    interpolation = find_interpolation(estimator, estimates, rng)
    return ShortCut(approximations, noise, steps, surrogate, interpolation)


def _findings(each: list[_OneMode]) -> dict[str, Any]:
    """Return the figures of the heaviest mode, and whether the audits of all have passed."""
    found: dict[str, Any] = {}
    if audits := [one.validation.audit for one in each if one.validation.audit is not None]:
        found = {f"audit_{name}": value for name, value in audits[0]._asdict().items()}
        found["audit_ok"] = int(not any(audit.faults for audit in audits))
    if isinstance(sampler := each[0].sampler, ShortCut) and sampler.interpolation is not None:
        found["interpolation_error"] = float(sampler.interpolation.error)
    return found
