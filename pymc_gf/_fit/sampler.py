"""The step method, and the function that prepares and runs it."""

import logging
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pymc.step_methods.arraystep import ArrayStepShared
from pytensor.compile.mode import get_mode
from pytensor.gradient import NullTypeGradError
from rich.console import Console

from .._graph.evaluate import interpret
from .._models import workers
from .._models.posterior import with_progress
from .._numerics import threads
from .._numerics.importance import smoothed_weights
from .._numerics.jit import Floats
from .._numerics.settings import check_number
from .mode import Peak, find_peak
from .surrogate import Surrogate
from .verdict import quick_check

_MOST_PARAMETERS = 60
_NOT_TAKEN = {"step", "nuts", "nuts_sampler", "target_accept", "return_inferencedata"}
_log = logging.getLogger("pymc")


class _Density:
    """The model's log density on one unconstrained vector."""

    def __init__(
        self, model: Any, start: Mapping[str, Any], compile_kwargs: dict[str, Any]
    ) -> None:
        [logp], self._x = join_nonshared_inputs(start, [model.logp()], model.value_vars)
        self._logp, self._settings = rewrite_pregrad(logp), compile_kwargs
        self._size = sum(np.size(value) for value in start.values())
        self.value = self._compile([self._logp])

    def _compile(self, outputs: list[Any]) -> Any:
        return pm.pytensorf.compile([self._x], outputs, allow_input_downcast=True, **self._settings)

    def with_gradient(self) -> tuple[Any, int]:
        """Return a function for value and gradient, and the evaluations that a call costs."""
        try:
            return self._compile([self._logp, pt.grad(self._logp, self._x)]), 1
        except (NullTypeGradError, NotImplementedError):
            _log.info("The model has no gradient, so gf.fit takes finite differences.")

        def differenced(x: Floats) -> tuple[float, Floats]:
            ends = [[self.value(x + s)[0] - self.value(x - s)[0]] for s in 1e-3 * np.eye(len(x))]
            return self.value(x)[0], np.ravel(ends) / 2e-3

        return differenced, 2 * self._size + 1


class SurrogateStep(ArrayStepShared):
    """Proposes by a move that is reversible for the surrogate, and corrects by the true density."""

    name = "surrogate"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[Any] = {
        "accepted": (bool, []),
        "lp": (np.float64, []),
        "log_weight": (np.float64, []),
    }

    def __init__(
        self, vars: Any, value: Any, peak: Peak, surrogate: Surrogate, **kwargs: Any
    ) -> None:
        super().__init__(vars, {})
        self._value, self._peak, self._surrogate = value, peak, surrogate
        self._last: tuple[Any, float, float] = (None, 0.0, 0.0)

    def _weigh(self, x: Floats, u: Floats) -> tuple[Floats, float, float]:
        with np.errstate(all="ignore"):
            lp = float(
                np.nan_to_num(self._value(x)[0], nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
            )
        return x, lp, lp - self._peak.height - self._surrogate.logp(u[None])[0]

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, list[dict[str, Any]]]:
        centre, axes, _, _ = self._peak
        u = np.linalg.solve(axes, q0.data - centre)
        if not np.array_equal(self._last[0], q0.data):
            self._last = self._weigh(q0.data, u)
        with threads.single_blas():
            moved = self._surrogate.move(u, self.rng)
        proposal, accepted = self._last, False
        if not np.array_equal(moved, u):
            proposal = self._weigh((centre + axes @ moved).astype(q0.data.dtype), moved)
            accepted = -self.rng.exponential() < proposal[2] - self._last[2]
        self._last = proposal if accepted else self._last
        stats = {"accepted": accepted, "lp": self._last[1], "log_weight": proposal[2]}
        return RaveledVars(self._last[0], q0.point_map_info), [stats]


def fit(
    draws: int = 500,
    *,
    chains: int = 2,
    tune: int = 10,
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
    r"""Sample the posterior of a model with few parameters, at about one evaluation a draw.

    It finds the mode and its curvature, and refines that Gaussian into a surrogate :math:`s` from
    a few dozen gradients. Each step draws from the surrogate and accepts with probability

    .. math:: \min\Bigl(1,\; \frac{p(x')\, s(x)}{p(x)\, s(x')}\Bigr),

    so the chain is exact for the model's density :math:`p` however poor the surrogate is. It warns
    when too few steps are accepted. Like other local samplers, it can miss a second mode.

    Parameters
    ----------
    draws : int, default 500
        For each chain. Most draws are independent.
    chains : int, default 2
    tune : int, default 10
        Steps to discard. Chains start from the surrogate, so few are needed.
    initvals : dict, optional
        Where the search for the mode starts.
    random_seed : optional
    progressbar : bool, default True
    client : dask.distributed.Client, optional
        Runs each chain on a worker.
    check : bool, default True
        End with a quick check of the approximation of every field, and warn if one fails.
    model : pm.Model, optional
        Its free variables must be continuous, and at most 60 numbers.
    backend, compile_kwargs, **kwargs
        As in `pm.sample`: ``cores``, ``trace`` and ``var_names``, for example.

    Returns
    -------
    What `pm.sample` returns
        After Ctrl-C, with the draws so far; with `client`, the finished chains. Its
        ``sample_stats`` have ``accepted``, and the attribute ``evaluations``. The quick check
        adds the attributes ``check_ok``, which is 1 or 0, and ``check``, its findings in words.

    Examples
    --------
    >>> with model:  # doctest: +SKIP
    ...     idata = gf.fit(random_seed=1)
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    check_number("draws", draws, 1, whole=True)
    check_number("chains", chains, 1, whole=True)
    check_number("tune", tune, 0, whole=True)
    if refused := _NOT_TAKEN & set(kwargs):
        raise TypeError(
            f"gf.fit does not take {sorted(refused)}. Leave that out, or use `pm.sample`."
        )
    if client is not None and kwargs.get("trace") is not None:
        raise TypeError("Chains on a `client` cannot share a `trace`. Leave one of them out.")
    compile_kwargs = _with_backend(compile_kwargs, backend)
    progressbar = False if kwargs.get("quiet") else progressbar
    start = make_initial_point_fn(model=model, overrides=initvals, jitter_rvs=set())(0)
    start = {variable.name: start[variable.name] for variable in model.value_vars}
    size = sum(np.size(value) for value in start.values())
    if model.discrete_value_vars or not 0 < size <= _MOST_PARAMETERS:
        raise ValueError(
            f"gf.fit needs 1 to {_MOST_PARAMETERS} continuous parameters, and this model has "
            f"{size}, in {', '.join(start) or 'no variable'}. Integrate the field out with "
            "`gf.Marginal` or `gf.Laplace`, or use `pm.sample`."
        )
    raveled, density = DictToArrayBijection.map(start), _Density(model, start, compile_kwargs)
    with threads.at_most(kwargs.get("cores")):
        peak, surrogate, evaluations = _explore(density, raveled.data, rng, progressbar)
        vectors = _starts(density, peak, surrogate, chains, rng)
    starts = _as_initvals(model, vectors, raveled)
    step = SurrogateStep(model.value_vars, density.value, peak, surrogate, model=model)
    settings = dict(
        draws=draws, tune=tune, step=step, model=model, compile_kwargs=compile_kwargs, **kwargs
    )
    if client is None:
        with threads.at_most(kwargs.get("cores")):
            idata = pm.sample(
                chains=chains, initvals=starts, random_seed=rng, progressbar=progressbar, **settings
            )
    else:
        idata = _on_workers(client, settings, starts, rng, progressbar)
    stats = idata.sample_stats
    for name in SurrogateStep.stats_dtypes_shapes:
        # A `ZarrTrace` puts the number of the step method before each name.
        if name not in stats:
            stats[name] = stats[f"sampler_0__{name}"]
    steps = stats.sizes["chain"] * (stats.sizes["draw"] + tune + 2)
    _warn_if_poor(peak, stats)
    findings = {"evaluations": int(evaluations + steps)}
    if check:
        with threads.at_most(kwargs.get("cores")):
            findings |= quick_check(model, idata.posterior)
    stats.attrs.update(findings)
    # A `ZarrTrace` has written its own copy of the statistics.
    if (stored := getattr(kwargs.get("trace"), "sample_stats", None)) is not None:
        stored.attrs.update(findings)
    return idata


def _with_backend(compile_kwargs: dict[str, Any] | None, backend: str | None) -> dict[str, Any]:
    settings = dict(compile_kwargs or {})
    if backend is not None:
        if "mode" in settings:
            raise ValueError("Give `backend` or `compile_kwargs['mode']`, and not both.")
        modes = {"c": "CVM" if pm.__version__[0] != "5" else "FAST_RUN"}
        settings["mode"] = get_mode(modes.get(backend, backend.upper()))
    return settings


def _as_initvals(model: Any, vectors: list[Floats], like: RaveledVars) -> list[dict[str, Any]]:
    """Return points by the variables' own names. PyMC cannot read every transformed name."""
    constrain = interpret(model.value_vars, model.replace_rvs_by_values(model.free_RVs))
    names, starts = [rv.name for rv in model.free_RVs], []
    for x in vectors:
        point = DictToArrayBijection.rmap(RaveledVars(x, like.point_map_info))
        values = constrain(*(point[variable.name] for variable in model.value_vars))
        starts.append(dict(zip(names, values, strict=True)))
    return starts


def _explore(
    density: _Density, start: Floats, rng: np.random.Generator, shown: bool
) -> tuple[Peak, Surrogate, int]:
    """Return the peak, the surrogate, and the evaluations that they took."""
    (function, cost), calls, stage = density.with_gradient(), 0, "Finding the mode"
    with Console(stderr=True, quiet=not shown).status(stage) as status:

        def target(x: Floats) -> tuple[float, Floats]:
            nonlocal calls
            calls += 1
            with np.errstate(all="ignore"):
                value, slope = function(x)
            status.update(f"{stage}: evaluation {calls}, log density {value:.1f}")
            return float(value), np.array(slope, np.float64)

        def whitened(u: Floats) -> tuple[float, Floats]:
            value, slope = target(peak.centre + peak.axes @ u)
            return value - peak.height, slope @ peak.axes

        peak, surrogate = find_peak(target, start.astype(np.float64)), Surrogate(len(start))
        stage = "Mapping the posterior"
        with threads.single_blas():
            surrogate.learn(whitened, rng)
    return peak, surrogate, calls * cost


def _starts(
    density: _Density, peak: Peak, surrogate: Surrogate, chains: int, rng: np.random.Generator
) -> list[Floats]:
    points = peak.centre + surrogate.draws(rng, chains) @ peak.axes.T
    with np.errstate(all="ignore"):
        return [x if np.isfinite(density.value(x)[0]) else peak.centre for x in points]


def _one_chain(pickled: bytes, start: Any, seed: int) -> Any:
    # Chains on the threads of one worker must not share a step or its compiled function.
    settings = cloudpickle.loads(pickled) | {"cores": 1, "compute_convergence_checks": False}
    start = {name: np.array(value) for name, value in start.items()}
    return pm.sample(chains=1, initvals=start, random_seed=seed, progressbar=False, **settings)


def _on_workers(
    client: Any, settings: dict[str, Any], starts: list[Any], rng: np.random.Generator, shown: bool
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
    for name in list(idata.children if hasattr(idata, "children") else idata.groups()):
        groups = [g.to_dataset() if hasattr(g := one[name], "children") else g for one in done]
        if "chain" in groups[0].dims:
            idata[name] = xr.concat(groups, "chain").assign_coords(chain=np.arange(len(done)))
    return idata


def _warn_if_poor(peak: Peak, stats: Any) -> None:
    rate, weights = float(stats["accepted"].mean()), stats["log_weight"].values.ravel()
    weights = weights[np.isfinite(weights)]
    # A heavy tail only matters if its weights are large.
    heavy = len(weights) and weights.max() - np.median(weights) > np.log(
        max(len(weights), 100) / 10
    )
    k = smoothed_weights(weights)[1] if heavy else 0.0
    if not peak.found or rate < 0.3 or k > 0.7:
        causes = [f"{rate:.0%} of the steps were accepted"]
        causes += ["the search found no clear mode"] * (not peak.found)
        causes += [f"the proposals miss a tail (Pareto k {k:.1f})"] * (k > 0.7)
        warnings.warn(
            f"The posterior is too far from Gaussian for gf.fit: {'; '.join(causes)}. The chain is "
            "still exact, but may mix badly. Use `pm.sample`, or firmer priors.",
            stacklevel=3,
        )
