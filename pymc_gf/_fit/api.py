"""`gf.fit` itself: its arguments, and the way from a model to its trace."""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.mode import get_mode

from .._marginalize import screened_model
from .._numerics.settings import check_number
from .._processes.base.records import records_in
from .._processes.base.stand_in import with_data_listed_once
from .chains.running import Run, checked_names
from .fitting import trace_of
from .preparation import Request, prepare_accurately
from .target import Point

_SAMPLE_KEYWORDS = set(inspect.signature(pm.sample).parameters)
_SAMPLE_KEYWORDS -= {"step", "nuts_sampler", "return_inferencedata"}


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
    proposals.

    Every lengthscale is scanned for other modes, and each mode is sampled in proportion to its
    mass. A field with no `method` is refined until a finer setting moves no mean by 0.07 sd. Chains
    that mix badly run again with more steps for each draw, up to 30 times the first run's in all.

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
        Where the search for the modes starts.
    random_seed : optional
    progressbar : bool, default True
    client : dask.distributed.Client, optional
        Runs each chain on a worker. If the density itself is on a cluster, the chains run here, one
        after another.
    check : bool, default True
        Check the method of every field before sampling. One that the user named draws a warning if
        it fails, and a default one is refined.
    model : pm.Model, optional
        The free variables that are not integrated must be continuous, and at most 2,000 numbers.
    backend, compile_kwargs, **kwargs
        As in `pm.sample`: ``cores``, ``trace`` and ``idata_kwargs``, for example.

    Returns
    -------
    What `pm.sample` returns
        After Ctrl-C or a failure, with every finished draw: in one chain, if theirs differ in
        length. With `client`, with the finished chains. Its ``sample_stats`` have ``accepted``, and
        the attributes ``converged``, ``evaluations``, ``methods``, ``mode_shares`` and ``route``,
        which is ``"short cut"``, ``"exact"`` or ``"nuts"``. The audit adds attributes that start
        with ``audit_``. The quick check adds ``check_ok``, which is 1 or 0, and ``check``, its
        findings in words. ``log_marginal_likelihood`` is for comparing models, and has the standard
        error ``log_marginal_likelihood_error``.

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
    run = Run(model, draws, chains, checked_names(var_names, model), client, kwargs)
    prepare = partial(prepare_accurately, run, Request(initvals, integrate, exact, check), rng)
    return trace_of(run, prepare, tune, bool(progressbar) and not kwargs.get("quiet"), rng)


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


def _with_backend(compile_kwargs: dict[str, Any] | None, backend: str | None) -> dict[str, Any]:
    settings = dict(compile_kwargs or {})
    if backend is not None:
        if "mode" in settings:
            raise ValueError("Give `backend` or `compile_kwargs['mode']`, and not both.")
        modes = {"c": "CVM" if pm.__version__[0] != "5" else "FAST_RUN"}
        settings["mode"] = get_mode(modes.get(backend, backend.upper()))
    return settings
