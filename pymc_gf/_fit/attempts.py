"""Runs of the chosen sampler, repeated with proposals by NUTS if a chain sticks."""

from typing import Any, NamedTuple

from .._reading import LatentModel
from . import verdict
from .explore import Coordinates, Exploration
from .plain import PlainSampler
from .proposals import HOPELESS
from .route import Route
from .running import Run, sample_integrated, sample_plain

# The steps that are discarded by default.
_PLAIN_TUNE = {"short cut": 0, "exact": 10, "nuts": 300}
_INTEGRATED_TUNE = _PLAIN_TUNE | {"exact": 50}


class Sampled(NamedTuple):
    """The run that is kept."""

    idata: Any
    route: str
    evaluations: int  #: Of all runs.


def _tuned(run: Run, default: int) -> Run:
    given = run.settings["tune"]
    return run._replace(settings=run.settings | {"tune": default if given is None else given})


def _evaluations(run: Run, stats: Any) -> int:
    """Return those that exact chains took, as if tuning cost as much a step as the rest."""
    steps = stats.sizes["chain"] * (stats.sizes["draw"] + run.settings["tune"] + 2)
    return int(steps * (1 + stats["gradients"].values.sum() / max(stats["gradients"].size, 1)))


def _can_repeat(run: Run, stats: Any) -> bool:
    """Say whether another run may replace this one: not after Ctrl-C, nor in the user's backend."""
    whole = (stats.sizes["chain"], stats.sizes["draw"]) == (run.chains, run.settings["draws"])
    return whole and run.settings.get("trace") is None


def run_plain(run: Run, exploration: Exploration, sampler: PlainSampler) -> Sampled:
    """Sample a model in which nothing is integrated out."""
    tuned = _tuned(run, _PLAIN_TUNE[sampler.route])
    idata = sample_plain(tuned, exploration.coordinates, sampler)
    if sampler.route == "short cut":
        return Sampled(idata, sampler.route, 0)
    stats = idata.sample_stats
    faults, spent = verdict.faults_of_chain(stats, tails=True), _evaluations(tuned, stats)
    if faults and sampler.route == "exact" and _can_repeat(run, stats):
        run.say(f"Going on by NUTS, since {faults[0]}.")
        again = run_plain(run, exploration, sampler.by_nuts(exploration))
        return again._replace(evaluations=again.evaluations + spent)
    verdict.warn_if_poor(faults, exploration.coordinates.peak, stats)
    return Sampled(idata, sampler.route, spent)


def run_integrated(
    run: Run,
    latent: LatentModel,
    coordinates: Coordinates,
    route: Route,
    exploration: Exploration | None,
) -> Sampled:
    """Sample a model with integrated variables. With no parameters there is no `exploration`."""
    run.say(route.reason)
    name = route.findings["route"]
    tuned = _tuned(run, _INTEGRATED_TUNE[name])
    idata = sample_integrated(tuned, latent, coordinates, route)
    if exploration is None or name == "short cut":
        return Sampled(idata, name, 0)
    stats = idata.sample_stats
    # The weights vary with the white noise too, and so say nothing of the surrogate's tails.
    faults, spent = verdict.faults_of_chain(stats, tails=False), _evaluations(tuned, stats)
    # NUTS cannot help where it is the white noise that holds the parameters back.
    curable = name == "exact" and route.findings["audit_dependence"] < HOPELESS
    if faults and curable and _can_repeat(run, stats):
        again = run_integrated(run, latent, coordinates, route.by_nuts(exploration), exploration)
        return again._replace(evaluations=again.evaluations + spent)
    verdict.warn_if_poor(faults, coordinates.peak, stats)
    return Sampled(idata, name, spent)
