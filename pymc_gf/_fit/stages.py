"""The first four stages, in order: from a target to a sampler that is ready to run."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._numerics import recycling
from .._numerics.jit import Floats
from .._numerics.statistics.optimization import LogDensity, PosteriorMode
from .choice import Choice, Diagnostics, Thresholds, choose_sampler
from .convergence import warn_of_other_modes
from .modes import find_modes
from .samplers.draw import Draw
from .samplers.exact import PILOT_STEPS, ExactSampler, Tuning
from .samplers.interpolation import find_interpolation
from .samplers.proposals import NoUTurn, Resampling
from .samplers.short_cut import ShortCut
from .surrogate.learning import learn_surrogate
from .target import Target
from .validation import Validation, validate

# The steps that are discarded by default. NUTS has a mass matrix to learn.
_TUNE = {"short cut": 0, "exact": PILOT_STEPS, "nuts": 300}


class Prepared(NamedTuple):
    sampler: ExactSampler | ShortCut
    choice: Choice
    tune: int  #: The default.
    mode: PosteriorMode
    example: Draw  #: A valid draw, which shows the shapes.
    attributes: dict[str, Any]  #: For the trace's statistics.


def prepare(
    target: Target,
    coarse: LogDensity | None,
    starts: Sequence[Floats],
    search_widely: bool,
    exact: bool | None,
    rng: np.random.Generator,
    announce: Callable[[str], None] = lambda stage: None,
) -> Prepared:
    """Return the sampler for `target`. The arguments are those of `find_modes` and `gf.fit`."""
    announce("Finding the mode")
    modes, density = find_modes(target.laplace, coarse, starts, search_widely, rng)
    mode, surrogate = modes[0], None
    if 0 < len(mode.location) <= Thresholds.surrogate_parameters:
        announce("Learning the surrogate")
        surrogate = learn_surrogate(density, mode, rng)
        warn_of_other_modes(modes, surrogate, target)
    del density, coarse
    recycling.free_idle()

    announce("Auditing the approximation")
    validation = validate(target, mode, surrogate, rng)
    audit, states = validation.audit, validation.estimator.states
    diagnostics = Diagnostics(len(mode.location), audit, surrogate.error if surrogate else np.inf)

    announce("Preparing the sampler")
    choice = choose_sampler(diagnostics, exact)
    sampler = _sampler(choice, validation, mode, rng)
    if isinstance(sampler, ExactSampler) and choice.route == "exact" and surrogate is not None:
        sampler, acceptance = sampler.piloted(rng)
        choice = choose_sampler(diagnostics._replace(acceptance=acceptance), exact)
        sampler = sampler if choice.route == "exact" else _sampler(choice, validation, mode, rng)
    recycling.free_idle()

    attributes: dict[str, Any] = {"route": choice.route}
    if audit is not None:
        attributes |= {f"audit_{name}": value for name, value in audit._asdict().items()}
        attributes["audit_ok"] = int(not audit.faults)
        if audit.faults and choice.route == "short cut":
            warnings.warn(
                f"The audit of the short cut failed: {audit.faults}. The draws may be off. Leave "
                "out `exact=False` to correct every draw.",
                stacklevel=4,
            )
    if isinstance(sampler, ShortCut) and sampler.interpolation is not None:
        attributes["interpolation_error"] = float(sampler.interpolation.error)
    attributes["evaluations"] = target.evaluations
    example = Draw(sampler.approximations.centre, states.x[states.log_weight.argmax()].copy())
    return Prepared(sampler, choice, _TUNE[choice.route], mode, example, attributes)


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
