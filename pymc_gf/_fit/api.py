"""`gf.fit` itself: its arguments, and the way from a model to its trace."""

import gc
import inspect
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn
from pytensor.compile.mode import get_mode
from rich.console import Console

from .._graph.tools.evaluate import present_shape
from .._marginalize import discontinuous_terms, screened_model
from .._numerics import recycling, threads
from .._numerics.settings import check_number
from .._processes.base.provenance import stamp, with_whole_fields
from .._processes.base.records import records_in
from .._processes.base.stand_in import with_data_listed_once
from . import convergence, multifidelity
from .choice import Thresholds
from .final_check import FinalCheck
from .running import Run, run_chains
from .stages import Prepared, prepare
from .target import Point, Target, coarse_density, count_of, is_small, target_of

# Further starts take as many evaluations again, which a model can spare if it has no more data than
# this in any variable, and no more than twice as many numbers in any free one.
_MOST_DATA_TO_SEARCH_WIDELY = 1500
_SAMPLE_KEYWORDS = set(inspect.signature(pm.sample).parameters)
_SAMPLE_KEYWORDS -= {"step", "nuts_sampler", "return_inferencedata"}

_log = logging.getLogger("pymc")


def fit(
    draws: int = 500,
    *,
    chains: int = 2,
    tune: int | None = None,
    exact: bool | None = None,
    integrate: Sequence[Any] | None = None,
    var_names: Sequence[str] | None = None,
    initvals: Point | Sequence[Point | None] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    client: Any = None,
    check: bool = True,
    model: pm.Model | None = None,
    backend: str | None = None,
    compile_kwargs: dict[str, Any] | None = None,
    **kwargs: Any,
) -> Any:
    r"""Sample the posterior of a model with large Gaussian parts and few other parameters.

    Fields, group effects and slopes that reach the data through sums, and then row by row, are
    integrated out by the Laplace approximation. For the parameters :math:`\theta` that remain, it
    finds the mode and learns a surrogate :math:`s` of their posterior from a few dozen gradients.

    The exact sampler writes the integrated variables as :math:`x = m(\theta) + C(\theta) z`. It
    alternates Hamiltonian Monte Carlo on :math:`z` with a draw from the surrogate, which it accepts
    with probability

    .. math:: \min\Bigl(1,\; \frac{p(\theta', z)\, s(\theta)}{p(\theta, z)\, s(\theta')}\Bigr),

    so the chain is exact for the model's density :math:`p` however poor the surrogate is. The short
    cut corrects the surrogate by :math:`p` at a few dozen draws, and then accepts every draw. If
    the surrogate is of no use, or there are more than 60 parameters, NUTS makes the exact sampler's
    proposals. All of them sample one mode. A small model is searched from several starts,
    with a warning if another mode matters.

    Parameters
    ----------
    draws : int, default 500
        For each chain. The short cut's are nearly independent.
    chains : int, default 2
    tune : int, optional
        Steps to discard: by default none for the short cut, 30 for the exact sampler, and 300
        with proposals by NUTS.
    exact : bool, optional
        True corrects every draw by the true density. By default the short cut is taken if the
        audit passes. False always takes it, and warns if the audit fails. A model of at most 60
        numbers and no field is exact by default. If everything is integrated, the chain is always
        exact.
    integrate : sequence of str, optional
        The Gaussian variables to integrate out. By default all that qualify, and ``()`` for none.
    var_names : sequence of str, optional
        The variables to store. By default every free variable and deterministic. A field takes 16
        bytes for each site and draw, half of them for its white noise. A stack with an `index`
        brings its fields at all sites along, since its rows cannot give those.
    initvals : dict or list of dict, optional
        Where the search for the mode starts. It then has no other start, unless the first fails.
    random_seed : optional
    progressbar : bool, default True
    client : dask.distributed.Client, optional
        Runs each chain on a worker. If the density itself is on a cluster, the chains run here, one
        after another.
    check : bool, default True
        End with a quick check of the approximation of every field, and warn if one fails.
    model : pm.Model, optional
        The free variables that are not integrated must be continuous, and at most 2,000 numbers.
    backend, compile_kwargs, **kwargs
        As in `pm.sample`: ``cores``, ``trace`` and ``idata_kwargs``, for example.

    Returns
    -------
    What `pm.sample` returns
        After Ctrl-C, with the draws so far; with `client`, the finished chains. Its
        ``sample_stats`` have ``accepted``, and the attributes ``evaluations`` and ``route``, which
        is ``"short cut"``, ``"exact"`` or ``"nuts"``. The audit adds attributes that start with
        ``audit_``. The quick check adds ``check_ok``, which is 1 or 0, and ``check``, its findings
        in words.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> rng, group = np.random.default_rng(0), np.arange(400) % 80
    >>> counts = rng.poisson(np.exp(rng.normal(2, 0.5, 80))[group])
    >>> with pm.Model():
    ...     u = pm.Normal("u", pm.Normal("level", 0, 3), pm.HalfNormal("tau"), shape=80)
    ...     _ = pm.Poisson("y", pm.math.exp(u[group]), observed=counts)
    ...     idata = gf.fit(50, cores=1, random_seed=1, progressbar=False)
    >>> idata.posterior["u"].shape
    (2, 50, 80)
    """
    _check_settings(draws, chains, tune, exact, client, kwargs)
    model = screened_model(with_data_listed_once(pm.modelcontext(model)))
    rng = np.random.default_rng(random_seed)
    kwargs["compile_kwargs"] = _with_backend(compile_kwargs, backend)
    if any(record.spread_count for record in records_in(model)):
        # Each evaluation already has all the workers, and only this process can reach them.
        client, kwargs["cores"] = None, 1
    shown = progressbar and not kwargs.get("quiet")
    run = Run(model, draws, chains, _checked_names(var_names, model), shown, client, kwargs)
    with threads.at_most(kwargs.get("cores")):
        prepared = _prepared(run, initvals, integrate, exact, rng)
        target, before = prepared.sampler.approximations.target, prepared.attributes["evaluations"]
        tune = prepared.tune if tune is None else tune
        idata = run_chains(run, prepared.sampler, prepared.example, tune, rng)
        stats, attributes = idata.sample_stats, prepared.attributes
        if prepared.choice.route != "short cut" and len(target.start):
            # Tuning is taken to cost as much a step as the rest.
            steps = stats.sizes["chain"] * (stats.sizes["draw"] + tune + 1)
            gradients = stats["gradients"].values.sum() / max(stats["gradients"].size, 1)
            attributes["evaluations"] = before + int(steps * (1 + gradients))
            if target.latent is None:
                # Only then is the sampler's density the model's own.
                stats["lp"] = stats["log_marginal"]
        stamp(idata.posterior, model)
        try:
            if len(target.start):
                convergence.warn_if_poor(stats, prepared.choice.route, prepared.mode, target)
            if kwargs.get("compute_convergence_checks", True) and not kwargs.get("quiet"):
                convergence.log_convergence(idata.posterior)
            if check and records_in(model):
                final_check = FinalCheck(run, prepared, idata.posterior, rng)
                # A finer setting needs the memory of the engine, which graphs hold in cycles.
                del prepared, target
                gc.collect()
                recycling.free_idle()
                attributes |= final_check()
        except KeyboardInterrupt:
            _log.warning("The checks were interrupted. The draws are kept.")
    stats.attrs.update(attributes)
    # A `ZarrTrace` has written its own copy of the statistics.
    if (stored := getattr(kwargs.get("trace"), "sample_stats", None)) is not None:
        stored.attrs.update(attributes)
    return idata


class _Progress:
    """The line that shows the stage, and how often the model has been evaluated."""

    def __init__(self, target: Target) -> None:
        self._target, self._stage = target, ""

    def announce(self, stage: str) -> None:
        self._stage = stage

    def __rich__(self) -> str:
        return f"{self._stage}: {self._target.evaluations} evaluations so far"


def _prepared(
    run: Run,
    initvals: Point | Sequence[Point | None] | None,
    integrate: Sequence[Any] | None,
    exact: bool | None,
    rng: np.random.Generator,
) -> Prepared:
    """Turn the model into a target, and take that through the stages before sampling."""
    model, compile_kwargs = run.model, run.keywords["compile_kwargs"]
    level = logging.DEBUG if run.keywords.get("quiet") else logging.INFO
    given = [initvals] if initvals is None or isinstance(initvals, Mapping) else initvals or [None]
    start, *others = (
        make_initial_point_fn(model=model, overrides=one, jitter_rvs=set())(0) for one in given
    )
    stored = [model.rvs_to_values[rv] for rv in model.free_RVs if rv.name in run.stored_names]
    run.require_memory(count_of(stored, start))
    target, lines = target_of(model, integrate, start, compile_kwargs)
    for line in lines:
        _log.log(level, line)
    exact = _exact_for(model, target, start, exact)
    coarse = None
    if 0 < len(target.start) <= multifidelity.MOST_PARAMETERS:
        coarse = coarse_density(model, target, start, compile_kwargs)
    starts, progress = [target.vector(one) for one in (start, *others)], _Progress(target)
    widely = not initvals and _can_search_widely(model, start)
    with (
        Console(stderr=True, quiet=not run.progressbar).status(progress),
        threads.single_blas(),
        np.errstate(all="ignore"),
    ):
        prepared = prepare(target, coarse, starts, widely, exact, rng, progress.announce)
    _log.log(level, prepared.choice.reason)
    if target.latent is not None:
        prepared.attributes["integrated"] = target.latent.summary
    return prepared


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


def _can_search_widely(model: pm.Model, start: Point) -> bool:
    shapes = (present_shape(model.rvs_to_values[rv]) for rv in model.observed_RVs)
    sizes = [math.prod(length or 1 for length in shape) for shape in shapes]
    sizes += [record.spread_count for record in records_in(model) if record.spread_count]
    sizes += [np.size(value) // 2 for value in start.values()]
    return max(sizes, default=0) <= _MOST_DATA_TO_SEARCH_WIDELY


def _check_settings(
    draws: int, chains: int, tune: int | None, exact: Any, client: Any, keywords: Point
) -> None:
    check_number("draws", draws, 1, whole=True)
    check_number("chains", chains, 1, whole=True)
    if tune is not None:
        check_number("tune", tune, 0, whole=True)
    if not (exact is None or isinstance(exact, bool | np.bool_)):
        raise TypeError(f"`exact` is {exact!r}. Give True, False or None.")
    if refused := set(keywords) - _SAMPLE_KEYWORDS:
        raise TypeError(
            f"gf.fit does not take {sorted(refused)}. Leave that out, or use `pm.sample`."
        )
    if client is not None and keywords.get("trace") is not None:
        raise TypeError("Chains on a `client` cannot share a `trace`. Leave one of them out.")


def _checked_names(var_names: Sequence[str] | None, model: pm.Model) -> list[str] | None:
    if var_names is None:
        return None
    names = [var_names] if isinstance(var_names, str) else list(dict.fromkeys(var_names))
    known = [variable.name for variable in model.unobserved_RVs]
    if not names or not set(names) <= set(known):
        raise ValueError(f"`var_names` is {names}. Give one or more of {', '.join(known)}.")
    return with_whole_fields(names, model)


def _with_backend(compile_kwargs: dict[str, Any] | None, backend: str | None) -> dict[str, Any]:
    settings = dict(compile_kwargs or {})
    if backend is not None:
        if "mode" in settings:
            raise ValueError("Give `backend` or `compile_kwargs['mode']`, and not both.")
        modes = {"c": "CVM" if pm.__version__[0] != "5" else "FAST_RUN"}
        settings["mode"] = get_mode(modes.get(backend, backend.upper()))
    return settings
