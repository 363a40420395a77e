"""`gf.marginalize` and `gf.recover` themselves."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from ..._graph.tools.evaluate import present_value
from ..._marginalize import screened_model
from ..._numerics import threads
from ..._numerics.jit import Floats
from ..._processes.base.posterior import Evaluator, Point, points_of
from ..._processes.base.stand_in import with_data_listed_once
from ..chains.outputs import tensor_named
from ..chains.running import Run, checked_names
from ..fitting import at_work, trace_of
from ..preparation import Preparation, Request, prepare_accurately
from ..stages import prepare_at
from ..target import Target
from .density import SurrogateDensity, reduced_model
from .given import GivenDraws, Quality, judge

# The chains and draws of a conditional posterior are those of `gf.fit`.
_CHAINS, _DRAWS = 2, 500

_log = logging.getLogger("pymc")


class _Origin(NamedTuple):
    """What a reduced model was made from."""

    model: pm.Model
    preparation: Preparation
    density: SurrogateDensity | None
    data: dict[str, Any]  #: The value that each `pm.Data` had.

    def __reduce__(self) -> tuple[Any, ...]:
        """A sampler that sends the reduced model to another process has no use for this."""
        return type(None), ()


def marginalize(
    model: pm.Model | None = None,
    integrate: Sequence[Any] | None = None,
    *,
    random_seed: Any = 0,
    progressbar: bool = True,
    check: bool = True,
) -> pm.Model:
    r"""Return a PyMC model of the few parameters, with all large Gaussian variables integrated out.

    Any sampler, optimiser or variational method is quick on it, and `recover` then gives every
    variable. These are the stages of `fit` up to its chains. The model's log density is

    .. math:: \log p(\theta) + \log p(y \mid \theta), \qquad
        p(y \mid \theta) = \int p(y \mid x, \theta)\, p(x \mid \theta)\, dx,

    as the audited surrogate has it, which holds only where the posterior has its mass. With over 60
    parameters, or if the surrogate is of no use, it is the Laplace approximation.

    Parameters
    ----------
    model : pm.Model, optional
        It is left unchanged.
    integrate, check
        As in `fit`.
    random_seed : default 0
        Of the surrogate, so that the same model gives the same result.
    progressbar : bool, default True

    Returns
    -------
    pm.Model
        Its free variables are the parameters, with their names, priors and transforms. Its one
        potential is ``"marginal_likelihood"``.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> rng, group = np.random.default_rng(0), np.arange(400) % 80
    >>> counts = rng.poisson(np.exp(rng.normal(2, 0.5, 80))[group])
    >>> with pm.Model() as model:
    ...     u = pm.Normal("u", pm.Normal("level", 0, 3), pm.HalfNormal("tau"), shape=80)
    ...     _ = pm.Poisson("y", pm.math.exp(u[group]), observed=counts)
    >>> small = gf.marginalize(model, progressbar=False)
    >>> [variable.name for variable in small.free_RVs]
    ['tau']
    """
    whole = screened_model(with_data_listed_once(pm.modelcontext(model)))
    run = Run(whole, 1, _CHAINS, None, None, {"compile_kwargs": {}})
    rng = np.random.default_rng(random_seed)
    with threads.working(), at_work(progressbar):
        preparation = prepare_accurately(run, Request(None, integrate, None, check), rng)
    if preparation.interrupted:
        raise KeyboardInterrupt
    if not (target := (prepared := preparation.prepared).target).names:
        raise ValueError(
            "Every variable is integrated out, so no parameter is left to sample. Use `gf.fit`, or "
            "name fewer variables in `integrate`."
        )
    with np.errstate(all="ignore"):
        density = None if prepared.route == "nuts" else SurrogateDensity(prepared, rng)
    reduced = reduced_model(whole, target.names, density or target.laplace)
    data = {one.name: np.array(present_value(one)) for one in whole.data_vars}
    reduced.pymc_gf_origin = _Origin(whole, preparation, density, data)
    return reduced


def recover(
    idata: Any,
    model: pm.Model | None = None,
    *,
    var_names: Sequence[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Any:
    r"""Correct draws of a marginalised model's parameters, and draw every other variable.

    The draws are compared with the posterior that the audit of `marginalize` has confirmed. They
    are *kept* if their means, sds and tails agree with it. Otherwise they are *reweighted* by

    .. math:: w_s \propto p(\theta_s \mid y) / q(\theta_s),

    with a Gaussian :math:`q` as in a variational family. If that does not mend them, or the audit
    has failed, they are *moved*: the sampler of `fit` takes over. So no error of theirs reaches the
    result. The integrated variables are drawn under their true density, with its skewness.

    Parameters
    ----------
    idata
        What a sampler returned for `model`. A single point, as from `pm.find_MAP`, gives 1,000
        draws of the other variables at exactly that point.
    model : pm.Model, optional
        What `marginalize` returned.
    var_names : sequence of str, optional
        As in `fit`.
    random_seed : optional
    progressbar : bool, default True

    Returns
    -------
    What `fit` returns
        It has as many chains and draws as `idata`. In its ``sample_stats``, the attribute ``given``
        is ``"kept"``, ``"reweighted"``, ``"moved"`` or ``"point"``. The largest errors of the given
        draws are ``given_mean_shift`` and ``given_tail_shift``, in sds, and ``given_sd_change``, as
        a share. ``given_pareto_k`` is that of their weights.

    Examples
    --------
    After the example of `marginalize`:

    >>> idata = gf.recover({"tau": 0.5}, small, progressbar=False)
    >>> idata.posterior["u"].shape
    (2, 500, 80)
    """
    origin, rng = _origin_of(pm.modelcontext(model)), np.random.default_rng(random_seed)
    prepared = origin.preparation.prepared
    thetas = _parameters(idata, origin.model, prepared.target)
    is_point = thetas.shape[:2] == (1, 1)
    chains, draws = (_CHAINS, _DRAWS) if is_point else thetas.shape[:2]
    names, keywords = checked_names(var_names, origin.model), dict[str, Any](compile_kwargs={})
    report: dict[str, Any] = {"given": "point" if is_point else "moved"}
    if origin.density is not None and not is_point:
        with np.errstate(all="ignore"):
            outcome, chosen, quality, k = judge(thetas, origin.density, rng)
        report |= _described(quality) | {"given_pareto_k": k}
        if outcome != "moved" and prepared.route == "short cut":
            sampler = prepared.sampler
            given = GivenDraws(
                sampler.samplers, sampler.masses, chains=[*chosen], density=origin.density
            )
            prepared = prepared._replace(sampler=given)
            report["given"], keywords["cores"] = outcome, 1

    def prepare() -> Preparation:
        own = prepare_at(prepared, thetas[0, 0], rng) if is_point else prepared
        return origin.preparation._replace(
            prepared=own._replace(attributes=own.attributes | report)
        )

    run = Run(origin.model, draws, chains, names, None, keywords)
    found = trace_of(run, prepare, None, progressbar, rng)
    if not is_point:
        _finish_report(found, thetas, origin)
    return found


def _origin_of(model: pm.Model) -> _Origin:
    if (origin := getattr(model, "pymc_gf_origin", None)) is None:
        raise ValueError(
            "`model` is not what `gf.marginalize` returned in this process. Pass that, and not the "
            "whole model or a copy."
        )
    for one in origin.model.data_vars:
        then = origin.data.get(one.name)
        if then is not None and not np.array_equal(present_value(one), then, equal_nan=True):
            raise ValueError(
                f"{one.name!r} has changed since `gf.marginalize`. Set it back, or marginalise "
                "again."
            )
    return origin


def _parameters(idata: Any, model: pm.Model, target: Target) -> Floats:
    """Return the unconstrained parameters, of shape (chains, draws, parameters)."""
    posterior = getattr(idata, "posterior", idata)
    has_draws = {"chain", "draw"} <= set(getattr(posterior, "sizes", ()))
    if not (has_draws or isinstance(posterior, Mapping)):
        raise TypeError(
            f"`idata` is of type {type(idata).__name__}. Give draws or a point. From `pm.fit`, "
            "those are `approximation.sample()`."
        )
    if missing := [name for name in target.names if name not in posterior]:
        raise ValueError(f"`idata` lacks {', '.join(missing)}. Sample the marginalised model.")
    points: list[Point] = points_of(posterior, target.names) if has_draws else [dict(posterior)]
    for name, value in target.constrained(target.start).items():
        if (shape := np.shape(points[0][name])) != np.shape(value):
            raise ValueError(f"{name!r} has shape {shape} in `idata`, and needs {np.shape(value)}.")
    tensors = [tensor_named(model, value.name) for value in target.variables]
    unconstrained = Evaluator(tensors, model, target.names)
    rows = [np.concatenate([*map(np.ravel, unconstrained(point))]) for point in points]
    return np.reshape(rows, (posterior.sizes["chain"] if has_draws else 1, -1, len(target.start)))


def _described(quality: Quality) -> dict[str, float]:
    return {f"given_{name}": value for name, value in quality._asdict().items()}


def _finish_report(found: Any, thetas: Floats, origin: _Origin) -> None:
    attributes, target = found.sample_stats.attrs, origin.preparation.prepared.target
    if attributes["steps_a_draw"] > 1:
        attributes["given"] = "moved"
    if attributes["route"] != "short cut" and all(name in found.posterior for name in target.names):
        # The exact draws are a better reference than a surrogate that has failed its audit.
        given, exact = thetas, _parameters(found, origin.model, target)
        rows = (points.reshape(-1, len(target.start)) for points in (given, exact))
        with np.errstate(all="ignore"):
            attributes.update(_described(Quality.of(*rows)))
    if "given_mean_shift" in attributes:
        _log.info(
            "The given draws were {given}. A mean was off by {given_mean_shift:.2f} sd, and an sd "
            "by {given_sd_change:.0%}.".format_map(attributes)
        )
