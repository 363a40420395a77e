"""Runs of the chosen sampler, repeated with proposals by NUTS if a chain sticks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._reading import LatentModel
from . import verdict
from .explore import Coordinates, Exploration
from .mode import Peak
from .plain import PlainSampler
from .proposals import HOPELESS
from .route import Route
from .running import Run, sample_integrated, sample_plain

# The steps that are discarded by default.
_PLAIN_TUNE = {"short cut": 0, "exact": 10, "nuts": 300}
_INTEGRATED_TUNE = _PLAIN_TUNE | {"exact": 50}


class Attempt(NamedTuple):
    """One way to run the chains."""

    route: str
    tune: int  #: The default.
    sample: Callable[[Run], Any]
    peak: Peak | None  #: None if there are no parameters, so that a chain cannot stick.
    weights_show_tails: bool
    by_nuts: "Callable[[], Attempt] | None"  #: None where NUTS could not help.


class Sampled(NamedTuple):
    """The run that is kept."""

    idata: Any
    route: str
    evaluations: int  #: Of all runs.


def plain_attempt(exploration: Exploration, sampler: PlainSampler) -> Attempt:
    """Return the attempt for a model in which nothing is integrated out."""
    name, coordinates = sampler.route, exploration.coordinates
    sample = partial(sample_plain, coordinates=coordinates, sampler=sampler)
    by_nuts = partial(plain_attempt, exploration, sampler.by_nuts(exploration))
    curable = name == "exact"
    return Attempt(
        name, _PLAIN_TUNE[name], sample, coordinates.peak, True, by_nuts if curable else None
    )


def integrated_attempt(
    latent: LatentModel, coordinates: Coordinates, route: Route, exploration: Exploration | None
) -> Attempt:
    """Return the attempt for a model with integrated variables. NUTS needs the `exploration`."""
    name, by_nuts = route.findings["route"], None
    sample = partial(sample_integrated, latent=latent, coordinates=coordinates, route=route)
    # NUTS cannot help where it is the white noise that holds the parameters back.
    if exploration and name == "exact" and route.findings["audit_dependence"] < HOPELESS:
        by_nuts = partial(integrated_attempt, latent, coordinates, route.by_nuts(exploration), None)
    peak = coordinates.peak if latent.sampled else None
    # The weights vary with the white noise too, and so say nothing of the surrogate's tails.
    return Attempt(name, _INTEGRATED_TUNE[name], sample, peak, False, by_nuts)


def carry_out(run: Run, attempt: Attempt) -> Sampled:
    """Run the chains, again by NUTS if they stick, and warn if the last run is poor."""
    given, spent = run.settings["tune"], 0
    while True:
        tune, exact = attempt.tune if given is None else given, attempt.route != "short cut"
        idata = attempt.sample(run._replace(settings=run.settings | {"tune": tune}))
        if attempt.peak is None:
            return Sampled(idata, attempt.route, spent)
        stats = idata.sample_stats
        faults = verdict.faults_of_chain(stats, attempt.weights_show_tails) if exact else []
        spent += exact * _evaluations(stats, tune)
        if not (faults and attempt.by_nuts and _can_repeat(run, stats)):
            verdict.warn_if_poor(faults, attempt.peak, stats, exact)
            return Sampled(idata, attempt.route, spent)
        run.say(f"Going on by NUTS, since {faults[0]}.")
        attempt = attempt.by_nuts()


def _evaluations(stats: Any, tune: int) -> int:
    """Return those that exact chains took, as if tuning cost as much a step as the rest."""
    steps = stats.sizes["chain"] * (stats.sizes["draw"] + tune + 2)
    return int(steps * (1 + stats["gradients"].values.sum() / max(stats["gradients"].size, 1)))


def _can_repeat(run: Run, stats: Any) -> bool:
    """Say whether another run may replace this one: not after Ctrl-C, nor in the user's backend."""
    whole = (stats.sizes["chain"], stats.sizes["draw"]) == (run.chains, run.settings["draws"])
    return whole and run.settings.get("trace") is None
