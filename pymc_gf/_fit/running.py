"""Stage 5: the chains. `pm.sample` runs them, and so serves all of its keywords."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.step_methods.compound import BlockedStep

from .._graph.tools.evaluate import QUICK
from .._numerics import memory, threads
from .._processes.base import workers
from .._processes.base.posterior import with_progress
from .outputs import Outputs
from .samplers.draw import Draw, Statistics
from .samplers.exact import ExactSampler
from .samplers.short_cut import ShortCut
from .samplers.white_noise import BlockNoise

Sampler = ExactSampler | ShortCut


@dataclass(frozen=True)
class Run:
    """How the chains are to be run."""

    model: pm.Model
    draws: int
    chains: int
    var_names: list[str] | None
    progressbar: Any
    client: Any
    keywords: dict[str, Any]  #: Further ones of `pm.sample`.

    @property
    def stored_names(self) -> list[str]:
        if self.var_names is not None:
            return self.var_names
        names = [variable.name for variable in self.model.unobserved_RVs]
        if (self.keywords.get("idata_kwargs") or {}).get("include_transformed"):
            names += [value.name for value in self.model.value_vars if value.name not in names]
        return names

    def require_memory(self, size: int) -> None:
        """Refuse draws of `size` numbers each that do not fit in memory."""
        if self.keywords.get("trace") is None:
            # The chains are held twice while they are joined.
            numbers = 2.0 * self.draws * self.chains * (size + len(Statistics._fields))
            what = f"A trace of {self.chains} chains of {self.draws:,} draws"
            memory.require(numbers, what, "Take fewer draws, or store less with `var_names`")


class _ChainStep(BlockedStep):
    """Hands on the draws of a `sampler`, which keeps its own state, as the values of `outputs`."""

    name = "pymc_gf"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[Any] = {
        name: (np.dtype(kind).type, []) for name, kind in Statistics.__annotations__.items()
    }

    def __init__(
        self, vars: Any, sampler: Sampler, outputs: Outputs, tune: int, draws: int, **kwargs: Any
    ) -> None:
        self.vars, self._sampler, self._outputs = vars, sampler, outputs
        self._lengths, self.rng = (tune, tune + draws), np.random.default_rng()
        self._chain: Iterator[Draw] | None = None

    def reset_tuning(self) -> None:
        """PyMC calls this before each of the chains that it runs one after another."""
        self._chain = None

    def step(self, point: Mapping[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        if self._chain is None:
            self._chain = self._sampler.chain(self.rng, *self._lengths)
        with threads.single_blas(), np.errstate(all="ignore"):
            values = self._outputs(draw := next(self._chain), self.rng)
        new = {name: values[name].astype(old.dtype) for name, old in point.items()}
        return new, [draw.statistics._asdict()]


def run_chains(
    run: Run, sampler: Sampler, example: Draw, tune: int, rng: np.random.Generator
) -> Any:
    """Return what `pm.sample` does. `example` is any valid draw."""
    model, target = run.model, sampler.approximations.target
    keywords: dict[str, Any] = run.keywords | {"draws": run.draws, "tune": tune}
    # PyMC would spend minutes on the diagnostics of every site.
    keywords["compute_convergence_checks"] = False
    # A backend of the user's asks the model for its variables, and computes the rest itself.
    own_trace = keywords.get("trace") is not None
    names = [value.name for value in model.value_vars] if own_trace else run.stored_names
    outputs = Outputs(model, target, names, example)
    with np.errstate(all="ignore"):
        values = outputs(example, np.random.default_rng(0))
    run.require_memory(sum(value.size for value in values.values()))
    if isinstance(sampler, ShortCut) and target.latent is not None:
        sampler = replace(sampler, model_noise=BlockNoise(target, outputs.wanted))
    elif isinstance(sampler, ShortCut):
        keywords["cores"] = 1  # Its draws take less time than starting a process.
    if own_trace:
        # PyMC checks the density at its own start, and cannot read every transformed name.
        keywords |= {"model": model, "var_names": run.var_names}
        keywords["initvals"] = target.constrained(example.theta)
    else:
        # A trace of the real model would compile it, and compute each field again from its noise.
        with pm.Model(model=None) as keywords["model"]:
            for name, value in values.items():
                pm.Flat(name, shape=value.shape)
        keywords["idata_kwargs"] = {"model": model} | (keywords.get("idata_kwargs") or {})
        keywords["compile_kwargs"] = {"mode": QUICK}
    recorder = keywords["model"]
    step = _ChainStep(recorder.value_vars, sampler, outputs, tune, run.draws, model=recorder)
    with pytensor.config.change_flags(**{} if own_trace else {"mode": QUICK}):
        idata = _sample(run, keywords | {"step": step}, rng)
    for group in (idata[name] for name in _groups(idata) if name.endswith("posterior")):
        for name in set(group.data_vars) & set(values):
            if group[name].dtype != values[name].dtype:
                group[name] = group[name].astype(values[name].dtype)
    return idata


def _sample(run: Run, keywords: dict[str, Any], rng: np.random.Generator) -> Any:
    if run.client is not None:
        return _on_workers(run, keywords, rng)
    idata = pm.sample(chains=run.chains, random_seed=rng, progressbar=run.progressbar, **keywords)
    stats = idata.sample_stats
    for name in Statistics._fields:
        # A `ZarrTrace` puts the number of the step method before each name.
        if name not in stats:
            stats[name] = stats[f"sampler_0__{name}"]
    return idata


def _groups(idata: Any) -> list[str]:
    return list(idata.children if hasattr(idata, "children") else idata.groups())


def _one_chain(pickled: bytes, seed: int) -> Any:
    # Chains on the threads of one worker must not share a step or its compiled function.
    keywords = cloudpickle.loads(pickled) | {"cores": 1}
    return pm.sample(chains=1, random_seed=seed, progressbar=False, **keywords)


def _on_workers(run: Run, keywords: dict[str, Any], rng: np.random.Generator) -> Any:
    seeds = rng.integers(2**31, size=(run.chains, 1)).tolist()
    chains, done = workers.in_order(run.client, _one_chain, cloudpickle.dumps(keywords), seeds), []
    try:
        for chain in with_progress(chains, run.chains, "Sampling chains", run.progressbar):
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
