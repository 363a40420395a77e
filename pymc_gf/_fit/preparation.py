"""From a model to a prepared sampler, with finer methods for as long as those move the answer."""

import gc
import logging
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from .._graph.tools.evaluate import present_shape
from .._marginalize import discontinuous_terms
from .._methods.method import Method
from .._numerics import threads
from .._processes.base.records import records_in
from .._processes.base.stand_in import with_methods
from .accuracy.check import quick_check
from .accuracy.meshes import require_fine_meshes
from .chains.running import Run
from .choice import Thresholds
from .linearization import linearized
from .progress import announce
from .search.lengthscales import lengthscales_in
from .search.modes import WIDE_SEARCH, Search
from .search.multifidelity import MOST_PARAMETERS
from .stages import Prepared, prepare
from .target import Point, Target, coarse_target, count_of, is_small, target_of

# A wide search takes as many evaluations again, which a model can spare if it has no more data
# than this in any variable, and no more than twice as many numbers in any free one.
_MOST_DATA_TO_SEARCH_WIDELY = 1000
# In nats for each row: about the most by which a coarse model misjudges one mode against another.
_COARSE_ERROR = 0.02

_log = logging.getLogger("pymc")


class Request(NamedTuple):
    """These arguments of `gf.fit`."""

    initvals: Point | Sequence[Point | None] | None
    integrate: Sequence[Any] | None
    exact: bool | None
    check: bool


class Preparation(NamedTuple):
    prepared: Prepared
    methods: dict[str, Method]  #: The finer method of each variable whose default one fell short.
    interrupted: bool  #: Whether Ctrl-C has cut the quick check short.


def prepare_accurately(run: Run, request: Request, rng: np.random.Generator) -> Preparation:
    """Return the sampler, at the first methods that pass the quick check."""
    model, compile_kwargs, initvals = run.model, run.keywords["compile_kwargs"], request.initvals
    level = logging.DEBUG if run.keywords.get("quiet") else logging.INFO
    announce("Reading the model")
    given = [initvals] if initvals is None or isinstance(initvals, Mapping) else initvals or [None]
    start, *others = (
        make_initial_point_fn(model=model, overrides=one, jitter_rvs=set())(0) for one in given
    )
    stored = [model.rvs_to_values[rv] for rv in model.free_RVs if rv.name in run.stored_names]
    run.require_memory(count_of(stored, start))
    target, lines = target_of(model, request.integrate, start, compile_kwargs)
    for line in lines:
        _log.log(level, line)
    exact, methods = _exact_for(model, target, start, request.exact), dict[str, Method]()
    interrupted = False
    with threads.single_blas(), np.errstate(all="ignore"):
        dispersed = 0 if initvals else _dispersed_starts(model, start, run.chains)
        target, search = _first_search(model, target, [start, *others], dispersed, compile_kwargs)
        check_modes = partial(require_fine_meshes, model) if request.check else None
        while True:
            prepared = prepare(target, search, exact, rng, check_modes)
            if not (request.check and records_in(model)):
                break
            del search
            try:
                # Its own generator keeps the draws the same with the check and without.
                verdict = quick_check(model, methods, prepared, np.random.default_rng(0))
            except KeyboardInterrupt:
                _log.warning("The quick check of gf.fit was interrupted. `gp.check` can make it.")
                prepared.attributes.update(check_ok=0, check="The check was interrupted.")
                interrupted = True
                break
            if not verdict.finer:
                prepared.attributes.update(verdict.report())
                break
            methods.update(verdict.finer)
            _log.log(level, f"For the exact kernel's posterior, taking {_listed(verdict.finer)}.")
            # The last setting is the coarse model of the next.
            coarse = target.laplace if len(target.start) <= MOST_PARAMETERS else None
            search = Search([mode.location for mode in prepared.modes], coarse=coarse)
            del prepared
            gc.collect()
            finer = with_methods(model, lambda record: methods.get(record.name))
            kept = target.linearization
            target = target_of(finer or model, request.integrate, start, compile_kwargs)[0]
            target = target.with_linearization(kept)
    for line in (*_modes_in_words(prepared), prepared.choice.reason):
        _log.log(level, line)
    if target.latent is not None:
        prepared.attributes["integrated"] = target.latent.summary
    fields = [record for record in records_in(model) if record.has_default_method]
    if used := {record.name: methods.get(record.name, record.method) for record in fields}:
        prepared.attributes["methods"] = _listed(used)
    return Preparation(prepared, methods, interrupted)


def _first_search(
    model: pm.Model, target: Target, starts: list[Point], dispersed: int, compile_kwargs: Point
) -> tuple[Target, Search]:
    """Return the target, linearised if it needs that, and the search for its modes."""
    vectors, dim = [target.vector(start) for start in starts], len(target.start)
    coarse = None
    if 0 < dim <= MOST_PARAMETERS:
        coarse = coarse_target(model, target, starts[0], compile_kwargs)
    if target.linearization is not None:
        linearization, vectors[0] = linearized(coarse or target)
        target = target.with_linearization(linearization)
        coarse = coarse and coarse.with_linearization(linearization)
    if not 0 < dim <= Thresholds.surrogate_parameters:
        return target, Search(vectors)
    error = _COARSE_ERROR * sum(record.count for record in records_in(model))
    density = None if coarse is None else coarse.laplace
    return target, Search(vectors, lengthscales_in(model, target), dispersed, density, error)


def _listed(methods: Mapping[str, Method]) -> str:
    return ", ".join(f"{method} for {name}" for name, method in methods.items())


def _modes_in_words(prepared: Prepared) -> list[str]:
    """Say where each mode is, if there are several."""
    lines = []
    for mode, share in zip(prepared.modes, prepared.sampler.masses, strict=True):
        where = ", ".join(
            f"{name}={np.array2string(np.asarray(value), precision=3, threshold=6)}"
            for name, value in prepared.target.constrained(mode.location).items()
        )
        lines.append(f"A mode near {where} has {share:.1%} of the posterior.")
    return lines if len(lines) > 1 else []


def _exact_for(model: pm.Model, target: Target, start: Point, exact: bool | None) -> bool | None:
    """Return `exact`, or True for a model that has no short cut or gains nothing by one."""
    obstacles = [
        f"the log density of `{name}` ends or jumps" for name in discontinuous_terms(model)
    ]
    if len(target.start) > Thresholds.surrogate_parameters:
        obstacles.append(f"there are more than {Thresholds.surrogate_parameters} parameters")
    if exact is None:
        is_cheap = not records_in(model) and is_small(model, model.value_vars, start)
        return True if obstacles or is_cheap else None
    if obstacles and not exact:
        raise ValueError(f"There is no short cut, since {obstacles[0]}. Leave out `exact=False`.")
    return bool(exact)


def _dispersed_starts(model: pm.Model, start: Point, chains: int) -> int:
    """Return enough for every chain to have a search of its own, as it has in `pm.sample`.

    Where those end apart, R-hat would only say so. Here all chains then sample every mode found.
    """
    shapes = (present_shape(model.rvs_to_values[rv]) for rv in model.observed_RVs)
    sizes = [math.prod(length or 1 for length in shape) for shape in shapes]
    sizes += [record.spread_count for record in records_in(model) if record.spread_count]
    sizes += [np.size(value) // 2 for value in start.values()]
    is_cheap = max(sizes, default=0) <= _MOST_DATA_TO_SEARCH_WIDELY
    return max(chains - 1, WIDE_SEARCH * is_cheap)
