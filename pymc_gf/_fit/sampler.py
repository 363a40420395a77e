"""`gf.fit` itself."""

import gc
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn
from pytensor.compile.mode import get_mode
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from rich.console import Console

from .._graph.evaluate import QUICK
from .._graph.pair_ops import Gather
from .._graph.tensors import Tensor
from .._models.provenance import stamp, with_whole_fields
from .._models.records import Record, records_in
from .._numerics import recycling, threads
from .._numerics.settings import check_number
from .._reading import LatentModel, read_model, readable_model, with_walls
from . import verdict
from .attempts import carry_out, integrated_attempt, plain_attempt
from .draft import draft_model
from .explore import (
    TOO_MANY,
    Coordinates,
    Density,
    Exploration,
    explore,
    no_parameters,
)
from .mending import MOST_TO_MEND
from .plain import choose_sampler
from .replicate import with_replicates
from .route import Route, choose_route, route_without_parameters
from .running import Run, few_full_draws
from .sizes import are_few, check_parameters, is_small
from .surrogate import MOST_FOR_SURROGATE

_NOT_TAKEN = {"step", "nuts", "nuts_sampler", "target_accept", "return_inferencedata"}


def fit(
    draws: int = 500,
    *,
    chains: int = 2,
    tune: int | None = None,
    exact: bool | None = None,
    integrate: Sequence[Any] | None = None,
    var_names: Sequence[str] | None = None,
    initvals: Mapping[str, Any] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    client: Any = None,
    check: bool = True,
    model: Any = None,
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
        Steps to discard: by default none for the short cut, 300 for NUTS, and 50 for the exact
        sampler, or 10 if nothing is integrated.
    exact : bool, optional
        True corrects every draw by the true density. By default the short cut is taken if an audit
        shows that the Laplace approximation moves no mean by more than 0.15 sd, and no sd by more
        than 15%; or, if nothing is integrated, that the log weights have an sd below 0.1. False
        always takes it, and warns if the audit fails. A model of at most 60 numbers and no field
        is exact by default. If everything is integrated, the chain is always exact.
    integrate : sequence of str, optional
        The Gaussian variables to integrate out. By default all that qualify, and ``()`` for none.
    var_names : sequence of str, optional
        The variables to store. By default every free variable and deterministic. A field takes 16
        bytes for each site and draw, half of them for its white noise.
    initvals : dict, optional
        Where the search for the mode starts. It then has no other start, unless this one fails.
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
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    _drop_repeated_observations(model)
    model = readable_model(model)
    check_number("draws", draws, 1, whole=True)
    check_number("chains", chains, 1, whole=True)
    if tune is not None:
        check_number("tune", tune, 0, whole=True)
    if not (exact is None or isinstance(exact, bool | np.bool_)):
        raise TypeError(f"`exact` is {exact!r}. Give True, False or None.")
    if refused := _NOT_TAKEN & set(kwargs):
        raise TypeError(
            f"gf.fit does not take {sorted(refused)}. Leave that out, or use `pm.sample`."
        )
    # The short cut accepts every draw, also one that a constraint forbids.
    if not exact and (walls := with_walls(model)):
        if exact is not None:
            raise ValueError(
                f"The log density of `{walls[0]}` ends or jumps somewhere, which only the exact "
                "sampler obeys. Leave out `exact=False`."
            )
        exact = True
    if client is not None and kwargs.get("trace") is not None:
        raise TypeError("Chains on a `client` cannot share a `trace`. Leave one of them out.")
    settings = kwargs | {
        "draws": draws,
        "tune": tune,
        "var_names": _checked_names(var_names, model),
        "compile_kwargs": _with_backend(compile_kwargs, backend),
    }
    if any(record.spread_count for record in records_in(model)):
        # Each evaluation already has all the workers, and only this process can reach them.
        client, settings["cores"] = None, 1
    run = Run(model, chains, rng, False if kwargs.get("quiet") else progressbar, client, settings)
    start = make_initial_point_fn(model=model, overrides=initvals, jitter_rvs=set())(0)
    # With no field and so few numbers, a short cut would save next to nothing.
    if exact is None and not records_in(model) and are_few(model, model.value_vars, start):
        exact = True
    search = _Search(start, not initvals and is_small(model, start))
    with threads.at_most(kwargs.get("cores")):
        prepared = _prepare(run, search, integrate, exact)
        idata, findings, fields, posterior = (
            _fit_plain(run, search, exact)
            if prepared is None
            else _fit_integrated(run, prepared, check)
        )
        if check:
            # A finer setting needs the memory of the engine, which graphs hold in cycles.
            del prepared
            gc.collect()
            findings |= verdict.quick_check(fields, posterior)
    idata.sample_stats.attrs.update(findings)
    stamp(idata.posterior, model)
    # A `ZarrTrace` has written its own copy of the statistics.
    if (stored := getattr(kwargs.get("trace"), "sample_stats", None)) is not None:
        stored.attrs.update(findings)
    return idata


def _drop_repeated_observations(model: Any) -> None:
    """Undo PyMC 5.28's `sample_posterior_predictive`, which lists each observed variable again.

    Such a model has no log density.
    """
    listed = model.observed_RVs
    for k in reversed(range(len(listed))):
        if listed[k] in listed[:k]:
            del listed[k]


def _status(run: Run) -> Any:
    return Console(stderr=True, quiet=not run.progressbar).status("Finding the mode")


class _Search(NamedTuple):
    """Where the search for the mode starts."""

    start: Mapping[str, Any]
    several: bool  #: Whether to try other starts too.


class _Prepared(NamedTuple):
    """A model with integrated variables, ready for its chains."""

    latent: LatentModel
    coordinates: Coordinates
    route: Route
    exploration: Exploration | None = None  #: Kept only while NUTS may have to take over.


class _Result(NamedTuple):
    idata: Any
    findings: dict[str, Any]  #: Attributes for its statistics.
    fields: list[Record]  #: What the quick check is to look at,
    posterior: Any  #: and at which draws.


def _explain(run: Run, start: Mapping[str, Any], refusals: Mapping[str, str]) -> None:
    """Say why each field or large variable is sampled. For a few numbers that hardly matters."""
    values = run.model.rvs_to_values
    large = [rv for rv in run.model.free_RVs if not are_few(run.model, [values[rv]], start)]
    for name in dict.fromkeys(one.name for one in [*records_in(run.model), *large]):
        if name in refusals:
            run.say(refusals[name])


def _prepare(
    run: Run, search: _Search, integrate: Sequence[Any] | None, exact: bool | None
) -> _Prepared | None:
    """Read the model and choose its route. Return None if every variable is to be sampled."""
    model, start, refusals = run.model, search.start, dict[str, str]()
    try:
        if (latent := read_model(model, integrate, refusals)) is not None:
            check_parameters(model, latent, start, refusals)
            run.say(latent.summary)
            _explain(run, start, refusals)
            return _find_route(run, search, latent, exact)
    except (ValueError, RuntimeError) as error:
        if integrate is not None or not are_few(model, model.value_vars, start):
            raise
        warnings.warn(
            f"gf.fit samples every variable, since integrating failed. {error}\n`integrate=()` "
            "does the same without this warning.",
            stacklevel=3,
        )
    check_parameters(model, None, start, refusals)
    names = ", ".join(variable.name for variable in model.free_RVs)
    run.say(f"Integrating out nothing; sampling {names}.")
    _explain(run, start, refusals)
    return None


def _draft_density(
    model: Any, latent: LatentModel | None, start: Mapping[str, Any], settings: dict[str, Any]
) -> Density | None:
    """Return the density of the parameters on a draft of the model, if that would gain."""
    sampled = model.value_vars if latent is None else latent.sampled
    if not are_few(model, sampled, start, MOST_TO_MEND):
        return None
    if (draft := draft_model(model, latent is not None)) is None:
        return None
    if latent is None:
        return Density(draft.logp(), sampled, start, settings)
    rough = read_model(draft)
    if rough is None or rough.sampled != sampled:
        return None
    return Density(rough.laplace_logp, sampled, start, settings)


def _explore(
    run: Run, latent: LatentModel | None, search: _Search, exact: bool | None, status: Any
) -> Exploration:
    """Explore the posterior of the parameters: all variables, or those that `latent` samples."""
    model, settings = run.model, run.settings["compile_kwargs"]
    logp = model.logp() if latent is None else latent.laplace_logp
    # If the heavy work is inside our Ops, compiling would cost seconds and save nothing.
    if latent is not None or (records_in(model) and not _repays_compiling(logp)):
        settings = {"mode": QUICK} | settings
    sampled = model.value_vars if latent is None else latent.sampled
    density = Density(logp, sampled, search.start, settings)
    if exact is False and len(density.start.data) > MOST_FOR_SURROGATE:
        raise ValueError(f"There is no short cut, since {TOO_MANY}. Leave out `exact=False`.")
    draft = _draft_density(model, latent, search.start, settings)
    exploration = explore(density, run.rng, status, search.several, draft)
    verdict.warn_of_other_modes(exploration, run.model)
    return exploration


def _find_route(run: Run, search: _Search, latent: LatentModel, exact: bool | None) -> _Prepared:
    with _status(run) as status, threads.single_blas(), np.errstate(all="ignore"):
        if not latent.sampled:
            none = no_parameters()
            return _Prepared(latent, none, route_without_parameters(latent, none, run.rng))
        exploration = _explore(run, latent, search, exact, status)
        recycling.free_idle()
        route = choose_route(latent, exploration, exact, run.rng, status)
        recycling.free_idle()
    kept = exploration if route.findings["route"] == "exact" else None
    return _Prepared(latent, exploration.coordinates, route, kept)


def _repays_compiling(logp: Tensor) -> bool:
    """Say whether a graph has heavy work outside our Ops: a loop, or arithmetic pair by pair."""
    return any(isinstance(node.op, Scan | Gather) for node in toposort([logp]))


def _fit_plain(run: Run, search: _Search, exact: bool | None) -> _Result:
    with _status(run) as status:
        exploration = _explore(run, None, search, exact, status)
        with threads.single_blas(), np.errstate(all="ignore"):
            sampler, findings, reason = choose_sampler(exploration, exact, run.rng, status)
    run.say(reason)
    idata, route, spent = carry_out(run, plain_attempt(exploration, sampler))
    spent += exploration.evaluations + findings.get("audit_draws", 0)
    findings |= {"evaluations": spent, "route": route}
    return _Result(idata, findings, records_in(run.model), idata.posterior)


def _fit_integrated(run: Run, prepared: _Prepared, check: bool) -> _Result:
    latent, coordinates, route, _ = prepared
    run.say(route.reason)
    idata, name, spent = carry_out(run, integrated_attempt(*prepared))
    spent += route.findings["evaluations"]
    findings = route.findings | {"integrated": latent.summary, "evaluations": spent, "route": name}
    posterior, fields = idata.posterior, records_in(run.model)
    if run.settings.get("compute_convergence_checks", True) and not run.settings.get("quiet"):
        verdict.log_convergence(posterior)
    if check and fields:
        with np.errstate(all="ignore"):
            fields = with_replicates(fields, latent, coordinates, route)
        if run.settings["var_names"] is not None:
            posterior = few_full_draws(run, latent, coordinates, route, verdict.CHECK_DRAWS)
    return _Result(idata, findings, fields, posterior)


def _checked_names(var_names: Sequence[str] | None, model: Any) -> list[str] | None:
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
