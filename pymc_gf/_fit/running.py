"""Chains on this machine or on Dask workers, for a model with or without integrated variables."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from .._graph.evaluate import QUICK
from .._models import workers
from .._models.posterior import with_progress
from .._numerics import recycling, threads
from .._reading import LatentModel
from .block_noise import BlockNoise
from .explore import Coordinates, NaturalScale
from .outputs import Outputs
from .plain import PlainSampler
from .route import Route
from .short_cut import ShortCut
from .steps import IntegratedStep, SurrogateStep, stand_in


class Run(NamedTuple):
    """How the chains are to be run."""

    model: Any
    chains: int
    rng: np.random.Generator
    progressbar: Any
    client: Any
    settings: dict[str, Any]  #: Further keywords of `pm.sample`, with ``draws`` and ``tune``.

    def say(self, line: str) -> None:
        """Add a line to PyMC's log."""
        level = logging.DEBUG if self.settings.get("quiet") else logging.INFO
        logging.getLogger("pymc").log(level, line)


def sample_plain(run: Run, coordinates: Coordinates, sampler: PlainSampler) -> Any:
    """Sample a model in which nothing is integrated out."""
    model, lengths = run.model, (run.settings["tune"], run.settings["draws"])
    # PyMC checks its own start, so that is the mode. It cannot read every transformed name.
    start = NaturalScale(model, model.value_vars)(coordinates.point(0 * coordinates.peak.centre))
    step = SurrogateStep(model.value_vars, sampler, coordinates, *lengths, model=model)
    # PyMC evaluates the density once a chain, which does not repay compiling it.
    settings = {"mode": QUICK} | run.settings["compile_kwargs"]
    with pytensor.config.change_flags(mode=QUICK):
        given = {"step": step, "model": model, "compile_kwargs": settings}
        if sampler.route == "short cut":
            # Its draws take less time than starting a process.
            given["cores"] = 1
        return _sample(run, run.settings | given, [start] * run.chains)


def sample_integrated(run: Run, latent: LatentModel, coordinates: Coordinates, route: Route) -> Any:
    """Sample a model with integrated variables."""
    model, settings, draw = run.model, dict(run.settings), route.example
    lengths = settings["tune"], settings["draws"]
    # A backend of the user's asks the model for its variables, and computes the rest itself.
    own_trace = settings.get("trace") is not None
    names = [value.name for value in model.value_vars] if own_trace else _stored_names(run)
    outputs = Outputs(model, latent, coordinates, names, draw)
    with np.errstate(all="ignore"):
        example = outputs(draw, np.random.default_rng(0))
    recorder = model if own_trace else stand_in(example)
    if isinstance(sampler := route.sampler, ShortCut):
        sampler = replace(sampler, model_noise=BlockNoise(latent, coordinates, outputs.wanted))
    step = IntegratedStep(recorder.value_vars, sampler, outputs, *lengths, model=recorder)
    # PyMC would spend minutes on the diagnostics of every site.
    settings |= {"step": step, "model": recorder, "compute_convergence_checks": False}
    if own_trace:
        return _sample(run, settings, [{}] * run.chains)
    conversion = {"model": model} | (settings.get("idata_kwargs") or {})
    settings |= {"var_names": None, "idata_kwargs": conversion, "compile_kwargs": {"mode": QUICK}}
    with pytensor.config.change_flags(mode=QUICK):
        idata = _sample(run, settings, [{}] * run.chains)
    recycling.free_idle()
    for group in (idata[name] for name in _groups(idata) if name.endswith("posterior")):
        for name in group.data_vars:
            if group[name].dtype != example[name].dtype:
                group[name] = group[name].astype(example[name].dtype)
    return idata


def _stored_names(run: Run) -> list[str]:
    if (names := run.settings.get("var_names")) is not None:
        return list(names)
    names = [variable.name for variable in run.model.unobserved_RVs]
    if (run.settings.get("idata_kwargs") or {}).get("include_transformed"):
        names += [value.name for value in run.model.value_vars if value.name not in names]
    return names


def few_full_draws(
    run: Run, latent: LatentModel, coordinates: Coordinates, route: Route, count: int
) -> xr.Dataset:
    """Return a short chain of every variable, for when `var_names` has left some out."""
    names = [variable.name for variable in run.model.unobserved_RVs]
    outputs = Outputs(run.model, latent, coordinates, names, route.example)
    with threads.single_blas(), np.errstate(all="ignore"):
        draws = [outputs(draw, run.rng) for draw in route.sampler.chain(run.rng, 0, count)]
    arrays = {name: np.array([[draw[name] for draw in draws]]) for name in names}
    return xr.Dataset(
        {
            name: (["chain", "draw", *(f"{name}_{k}" for k in range(array.ndim - 2))], array)
            for name, array in arrays.items()
        }
    )


def _sample(run: Run, settings: dict[str, Any], starts: Sequence[dict[str, Any]]) -> Any:
    if run.client is None:
        chains = {"chains": run.chains, "initvals": starts, "random_seed": run.rng}
        idata = pm.sample(progressbar=run.progressbar, **chains, **settings)
    else:
        idata = _on_workers(run.client, settings, starts, run.rng, run.progressbar)
    stats = idata.sample_stats
    for name in settings["step"].stats_dtypes_shapes:
        # A `ZarrTrace` puts the number of the step method before each name.
        if name not in stats:
            stats[name] = stats[f"sampler_0__{name}"]
    return idata


def _groups(idata: Any) -> list[str]:
    return list(idata.children if hasattr(idata, "children") else idata.groups())


def _one_chain(pickled: bytes, start: Any, seed: int) -> Any:
    # Chains on the threads of one worker must not share a step or its compiled function.
    settings = cloudpickle.loads(pickled) | {"cores": 1, "compute_convergence_checks": False}
    start = {name: np.array(value) for name, value in start.items()}
    return pm.sample(chains=1, initvals=start, random_seed=seed, progressbar=False, **settings)


def _on_workers(
    client: Any,
    settings: dict[str, Any],
    starts: Sequence[Any],
    rng: np.random.Generator,
    shown: bool,
) -> Any:
    work = zip(starts, rng.integers(2**31, size=len(starts)).tolist(), strict=True)
    chains = workers.in_order(client, _one_chain, cloudpickle.dumps(settings), work)
    done = []
    try:
        for chain in with_progress(chains, len(starts), "Sampling chains", shown):
            done.append(chain)
    except KeyboardInterrupt:
        if not done:
            raise
    idata = done[0]
    for name in _groups(idata):
        groups = [g.to_dataset() if hasattr(g := one[name], "children") else g for one in done]
        if "chain" in groups[0].dims:
            idata[name] = xr.concat(groups, "chain").assign_coords(chain=np.arange(len(done)))
    return idata
