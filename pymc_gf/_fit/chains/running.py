"""The chains. `pm.sample` runs them, and so serves all of its keywords."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from ..._graph.tools.evaluate import QUICK
from ..._numerics import memory
from ..._processes.base import workers
from ..._processes.base.posterior import Point
from ..._processes.base.provenance import with_whole_fields
from ..progress import announce
from ..samplers.draw import Draw, Statistics
from ..samplers.mixture import ModeMixture
from ..stages import Prepared
from .deferred import STATE, Deferred
from .outputs import Outputs
from .step import ChainStep, StoredDraw

# After Ctrl-C, a sampler that is ready may draw for so long. The short cut often needs no more.
_HASTE_SECONDS = 3.0


@dataclass(frozen=True)
class Run:
    """How the chains are to be run."""

    model: pm.Model
    draws: int
    chains: int
    var_names: list[str] | None
    client: Any
    keywords: dict[str, Any]  #: Further ones of `pm.sample`.
    deadline: float = math.inf  #: By `time.monotonic`. The chains then end as after Ctrl-C.

    def in_haste(self) -> "Run":
        """Return the run that makes, in this process, what draws it can in a few seconds."""
        keywords = self.keywords | {"cores": 1, "compute_convergence_checks": False}
        deadline = time.monotonic() + _HASTE_SECONDS
        return replace(self, client=None, keywords=keywords, deadline=deadline)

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


def checked_names(var_names: Sequence[str] | None, model: pm.Model) -> list[str] | None:
    """Return the variables to store, for the argument `var_names`."""
    if var_names is None:
        return None
    names = [var_names] if isinstance(var_names, str) else list(dict.fromkeys(var_names))
    known = [variable.name for variable in model.unobserved_RVs]
    if not names or not set(names) <= set(known):
        raise ValueError(f"`var_names` is {names}. Give one or more of {', '.join(known)}.")
    return with_whole_fields(names, model)


def _recorded(outputs: Outputs, with_state: bool, draw: Draw, rng: np.random.Generator) -> Point:
    values = outputs(draw, rng)
    return values | {STATE: np.append(draw.theta, draw.x)} if with_state else values


def _stored_draws(
    sampler: ModeMixture,
    outputs: Callable[[Draw, np.random.Generator], Point],
    lengths: tuple[int, int, int],
    rng: np.random.Generator,
) -> Iterator[StoredDraw]:
    tune, total, thin = lengths
    for draw in islice(sampler.chain(rng, thin * tune, thin * total), thin - 1, None, thin):
        yield outputs(draw, rng), draw.statistics


def _replayed(trace: Any, tune: int) -> Iterator[StoredDraw]:
    columns = [trace.get_sampler_stats(name) for name in Statistics._fields]
    for index in range(tune, len(trace)):
        yield trace.point(index), Statistics(*(column[index] for column in columns))


class Chains:
    """Runs chains of a `prepared` sampler, and keeps hold of their draws until they are safe."""

    def __init__(self, run: Run, prepared: Prepared) -> None:
        self._run, self._tune, self._keywords = run, 0, dict(run.keywords)
        model, target, example = run.model, prepared.target, prepared.example
        # A backend of the user's asks the model for its variables, and computes the rest itself.
        self.has_own_trace = run.keywords.get("trace") is not None
        names = [v.name for v in model.value_vars] if self.has_own_trace else run.stored_names
        # With `idata_kwargs`, PyMC may read the white noise before it returns.
        defers = not (self.has_own_trace or run.keywords.get("idata_kwargs"))
        self._names, self.deferred = names, Deferred(model, target, names if defers else ())
        outputs = Outputs(model, target, [n for n in names if n not in self.deferred.shapes])
        self._outputs = partial(_recorded, outputs, bool(self.deferred.shapes))
        with np.errstate(all="ignore"):
            self._values = self._outputs(example, np.random.default_rng(0))
        self._sampler = prepared.sampler
        if target.latent is None and prepared.route == "short cut":
            self._keywords["cores"] = 1  # Its draws take less time than starting a process.
        # PyMC would spend minutes on the diagnostics of every site.
        self._keywords |= {"compute_convergence_checks": False, "progressbar": False}
        if self.has_own_trace:
            # PyMC checks the density at its own start, and cannot read every transformed name.
            self._keywords |= {"model": model, "var_names": run.var_names}
            self._keywords["initvals"] = target.constrained(example.theta)
        else:
            # A trace of the real model would compile it, and colour each field's noise again.
            with pm.Model(model=None) as self._keywords["model"]:
                for name, value in self._values.items():
                    pm.Flat(name, shape=value.shape, dtype="float64" if name == STATE else None)
            given = run.keywords.get("idata_kwargs") or {}
            self._keywords["idata_kwargs"] = {"model": model} | given
            self._keywords["compile_kwargs"] = {"mode": QUICK}
        #: PyMC's record of each chain that has started.
        self._traces: dict[int, Any] = {}

    def sample(self, tune: int, thin: int, rng: np.random.Generator) -> Any:
        """Return what `pm.sample` does, with a draw for each `thin` steps.

        After Ctrl-C, a `client` or the user's own trace may give fewer draws.
        """
        run, self._tune, self._traces = self._run, tune, {}
        run.require_memory(sum(value.size for value in self._values.values()))
        stage = "Sampling" if thin == 1 else f"Sampling on, {thin} steps a draw"
        lengths = tune, tune + run.draws, thin
        sampler = self._sampler if thin == 1 else self._sampler.with_every_move()
        draws = partial(_stored_draws, sampler, self._outputs, lengths)
        announce(stage, "", 0, run.chains)
        keywords = self._with_step(draws, tune, run.draws)
        if run.client is not None:
            return self._typed(_on_workers(run, keywords, stage, rng))
        keywords |= {"callback": partial(self._note, stage), "random_seed": rng}
        try:
            idata = self._by_pymc(chains=run.chains, **keywords)
        except ValueError as error:
            # This is what PyMC makes of Ctrl-C before the first draw.
            if "Not enough samples" in str(error):
                raise KeyboardInterrupt from None
            raise
        if not self.has_own_trace and sum(self._lengths()) < run.chains * run.draws:
            raise KeyboardInterrupt
        return idata

    def release(self) -> None:
        """Forget the draws, once the caller holds the result."""
        self._traces = {}

    def finished(self) -> Any:
        """Return every draw that was finished when `sample` ended early, or None if none was.

        Chains of unequal lengths are joined into one.
        """
        lengths = [length for length in self._lengths() if length]
        if not lengths or self.has_own_trace:
            return None
        traces = (self._traces[number] for number in sorted(self._traces))
        chains = [_replayed(trace, self._tune) for trace in traces if len(trace) > self._tune]
        if len(set(lengths)) > 1:
            chains, lengths = [chain(*chains)], [sum(lengths)]
        step = self._with_step(lambda _: chains.pop(0), 0, lengths[0])
        # Of the user's keywords, any may be what has failed.
        plain = {name: step[name] for name in ("step", "tune", "draws", "model", "compile_kwargs")}
        plain |= {"idata_kwargs": {"model": self._run.model}, "compute_convergence_checks": False}
        return self._by_pymc(chains=len(lengths), cores=1, progressbar=False, quiet=True, **plain)

    def _lengths(self) -> list[int]:
        return [max(len(trace) - self._tune, 0) for trace in self._traces.values()]

    def _note(self, stage: str, trace: Any, draw: Any) -> None:
        self._traces[draw.chain] = trace
        done, run = sum(map(len, self._traces.values())), self._run
        total = run.chains * (self._tune + run.draws)
        announce(stage, f"{done:,} of {total:,}, by {run.chains} chains", done, total)
        if (callback := run.keywords.get("callback")) is not None:
            callback(trace=trace, draw=draw)
        if time.monotonic() > run.deadline:
            raise KeyboardInterrupt

    def _with_step(self, chain: Any, tune: int, draws: int) -> dict[str, Any]:
        recorder = self._keywords["model"]
        step = ChainStep(recorder.value_vars, chain, tune + draws, model=recorder)
        return self._keywords | {"step": step, "tune": tune, "draws": draws}

    def _by_pymc(self, **keywords: Any) -> Any:
        with pytensor.config.change_flags(**{} if self.has_own_trace else {"mode": QUICK}):
            idata = pm.sample(**keywords)
        stats = idata.sample_stats
        for name in Statistics._fields:
            # A `ZarrTrace` puts the number of the step method before each name.
            if name not in stats:
                stats[name] = stats[f"sampler_0__{name}"]
        return self._typed(idata)

    def _typed(self, idata: Any) -> Any:
        """Give the variables their own types again, and add the deferred ones."""
        for label in (name for name in _groups(idata) if name.endswith("posterior")):
            group = idata[label]
            for name in set(group.data_vars) & set(self._values):
                if group[name].dtype != self._values[name].dtype:
                    group[name] = group[name].astype(self._values[name].dtype)
            if STATE in group:
                whole = self.deferred.put_in(_dataset(group))
                idata[label] = whole[[name for name in self._names if name in whole]]
        return idata


def _dataset(group: Any) -> xr.Dataset:
    return group.to_dataset() if hasattr(group, "children") else group


def _groups(idata: Any) -> list[str]:
    return list(idata.children if hasattr(idata, "children") else idata.groups())


def _one_chain(pickled: bytes, seed: int) -> Any:
    # Chains on the threads of one worker must not share a step or its compiled function.
    keywords = cloudpickle.loads(pickled) | {"cores": 1}
    return pm.sample(chains=1, random_seed=seed, **keywords)


def _on_workers(run: Run, keywords: dict[str, Any], stage: str, rng: np.random.Generator) -> Any:
    seeds = rng.integers(2**31, size=(run.chains, 1)).tolist()
    chains, done = workers.in_order(run.client, _one_chain, cloudpickle.dumps(keywords), seeds), []
    try:
        for one in chains:
            done.append(one)
            announce(stage, f"{len(done)} of {run.chains} chains", len(done), run.chains)
    except (Exception, KeyboardInterrupt) as error:
        if not done:
            raise
        warnings.warn(f"Only {len(done)} of {run.chains} chains ended: {error!r}", stacklevel=2)
    idata = done[0]
    for name in _groups(idata):
        groups = [_dataset(one[name]) for one in done]
        if "chain" in groups[0].dims:
            idata[name] = xr.concat(groups, "chain").assign_coords(chain=np.arange(len(done)))
    return idata
