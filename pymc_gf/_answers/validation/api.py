"""`gf.cross_validate` itself."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from ..._fit.chains.outputs import tensor_named
from ..._fit.linearization import linearized_at
from ..._marginalize import LatentModel, marginalize_pointwise, screened_model
from ..._marginalize.entries import Entries
from ..._methods.hmatrix import HMatrix
from ..._methods.method import Method
from ..._numerics import recycling, threads
from ..._numerics.jit import Floats
from ..._processes.base.posterior import Evaluator, Seed, points_of, with_progress
from ..._processes.base.provenance import refined_method
from ..._processes.base.records import Record
from ..._processes.base.stand_in import with_methods, without_predictions
from ..._processes.base.traces import Trace
from ..._processes.kriging.average import Draws
from ..._processes.marginal import Marginal
from ..predict.api import find_variable
from ..predict.labels import dims_of, with_coordinates
from ..predict.stored import changed_data
from .cavities import Cavities
from .folds import find_folds
from .refit import central_point, refitted
from .reweighting import Reweighting, Scores

# Without interpolation each draw costs a factorisation a fold. With it, draws cost only memory.
_USUAL_DRAWS, _MOST_DRAWS, _MOST_NUMBERS = 200, 1000, 30_000_000
# A quadratic in more parameters than this would save little.
_MOST_PARAMETERS = 10


def cross_validate(
    idata: Any,
    folds: Any = None,
    *,
    var_names: Sequence[str] | None = None,
    draws: Draws = "auto",
    refit: bool = True,
    random_seed: Seed = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> xr.DataTree:
    r"""Predict each observation with its whole fold left out.

    For observation :math:`i` in fold :math:`F`, and draws :math:`\theta_s` of the parameters,

    .. math:: p(y_i \mid y_{-F}) = \sum_s w_s\, p(y_i \mid y_{-F}, \theta_s), \qquad
        w_s \propto 1 / p(y_F \mid y_{-F}, \theta_s).

    Fields, group effects and slopes are integrated out anew without the fold, as `fit` would
    integrate them: exactly for Gaussian data, and otherwise by a variational Gaussian. So only the
    few parameters rely on importance weights, which are Pareto-smoothed. A fold that moves them too
    far for that is fitted again, from where the fit at hand is. So is one whose nonlinear
    predictors scatter around their linearisation by 0.3 sd. Exact joint draws then score it.

    Parameters
    ----------
    idata
        What `fit` or `pm.sample` returned for this model and its present data.
    folds : array_like of shape (n,), or a dict of those by variable, optional
        A label for each observation, such as its block, year or village. By default each
        observation is left out alone, which takes no factorisation for each.
    var_names : sequence of str, optional
        The observed variables to leave out and score; others stay in as data. By default all, or
        the keys of `folds`.
    draws : int, None or "auto", default "auto"
        The draws to use, at one factorisation for each fold; None for all. "auto" interpolates a
        polynomial through a few of up to 1,000 draws, or with over ten parameters takes 200.
    refit : bool, default True
        False leaves the folds that cannot be weighted as they are, and so does Ctrl-C.
    random_seed : optional
    progressbar : bool, default True
    model : pm.Model, optional

    Returns
    -------
    xarray.DataTree
        ``log_density`` and ``pit`` have each observed variable, in its own shape. The PIT is the
        predictive probability of a smaller value, with ties broken at random, so it is uniform if
        the model is right. It is NaN for vectors, and for a density that has no draws.

        ``folds`` has, along ``fold``, the ``score``, which is the sum of the log densities; its
        ``mcse``, which includes the error of interpolation; ``pareto_k``, or NaN if the weights
        are nearly equal; ``effective_draws``; ``refitted``; and ``safe``. A fold is refitted if k
        exceeds 0.7, there are under 20 effective draws, an entry's density comes from under 4, the
        interpolated log weights err by 0.5, or the Gaussian without the fold has not settled to
        0.05 sd. One that is still not safe draws a warning.

    Examples
    --------
    After the example of `Marginal`:

    >>> found = gf.cross_validate(idata, np.arange(300) % 5, model=model, progressbar=False)
    >>> found["folds"]["score"].shape
    (5,)
    """
    model = pm.modelcontext(model).root
    posterior = (trace := Trace(idata, model)).posterior
    rng, names = np.random.default_rng(random_seed), _names(model, folds, var_names)
    behind_data = set(ancestors([*model.observed_RVs, *model.rvs_to_values.values()]))
    if changed := sorted(data.name for data in changed_data(model, trace)[0] & behind_data):
        raise ValueError(f"{', '.join(changed)} has changed since the fit. Set that back first.")
    model = screened_model(without_predictions(model))
    fitted = _as_fitted(model, names, posterior)
    latent, variables = whole = marginalize_pointwise(fitted, names)
    found = find_folds(folds, variables, model)
    size = sum(np.size(value) for value in _parameters(latent, model, posterior, 1, 0)[0])
    automatic = isinstance(draws, str) and draws == "auto"
    interpolate = automatic and size <= _MOST_PARAMETERS
    count: Any = _USUAL_DRAWS if automatic else draws
    if interpolate:
        count = int(np.clip(_MOST_NUMBERS // len(found.of_entry), _USUAL_DRAWS, _MOST_DRAWS))
    values = _parameters(latent, model, posterior, count, rng)
    interpolate &= len(values) > 2 * (size + 1) * (size + 2) or not size
    y = np.concatenate([one.y[: len(one.rows)] for one in variables])
    with threads.single_blas(), np.errstate(all="ignore"):
        if latent.linearization is not None:
            whole = linearized_at(latent, central_point(latent, values))[0], variables
        weighted = Reweighting(Cavities(*whole, found), found, values, interpolate, progressbar)
        scores, log_density, pit = weighted.scores(), weighted.log_density, weighted.pit(y, rng)
        again_fitted = np.zeros(len(found.labels), bool)
        unsafe = np.flatnonzero(refit & ~scores.safe).tolist()
        folds_shown = with_progress(unsafe, len(unsafe), "Refitting", progressbar and bool(unsafe))
        with suppress(KeyboardInterrupt):
            for fold in folds_shown:
                own = found.of_entry == fold
                try:
                    again = refitted(fold, found, fitted, whole, values, interpolate, rng)
                except ValueError:
                    continue  # Without the fold there may be no posterior. It then stays unsafe.
                new_scores, pit[own] = again.scores(), again.pit(y, rng)[own]
                log_density[own], again_fitted[fold] = again.log_density[own], True
                for column, new in zip(scores, new_scores, strict=True):
                    column[fold] = new[fold]
    recycling.free_idle()
    _warn_if_unsafe(scores, found.labels, refit)
    by_fold = {name: ("fold", own) for name, own in scores._asdict().items()}
    by_fold["refitted"] = "fold", again_fitted
    groups = {
        "/": xr.Dataset(attrs={"draws": len(values), "evaluations": weighted.evaluations}),
        "log_density": _by_variable(log_density, variables, model),
        "pit": _by_variable(pit, variables, model),
        "folds": xr.Dataset(by_fold, {"fold": found.labels}),
    }
    return xr.DataTree.from_dict(groups)


def _names(model: pm.Model, folds: Any, var_names: Sequence[str] | None) -> list[str]:
    observed = list(dict.fromkeys(rv.name for rv in model.observed_RVs))
    keys = list(folds) if isinstance(folds, Mapping) else None
    asked = [var_names] if isinstance(var_names, str) else var_names or keys or observed
    names = [find_variable(model, name, "var_names").name for name in asked]
    if not names or not set(names) <= set(observed) or (keys and set(keys) != set(names)):
        raise ValueError(
            f"The model's observed variables are {observed}. `var_names`, and the keys of a dict "
            "of `folds`, must name the same one or more of those."
        )
    return names


def _as_fitted(model: pm.Model, names: list[str], posterior: xr.Dataset) -> pm.Model:
    """Return `model` with the fit's methods, but a `Marginal`'s must keep field and noise apart."""
    swapped = []

    def choose(record: Record) -> Method | None:
        keeps = not isinstance(record.process, Marginal) or record.method._exact_noise
        if keeps or record.name not in names:
            return refined_method(record, posterior)
        swapped.append(f"{record.name!r} is validated with gf.HMatrix(), not {record.method}")
        return HMatrix()

    stand_in = with_methods(model, choose)
    for text in swapped:
        warnings.warn(
            f"{text}, which approximates field and noise together. So the scores are those of the "
            "model, and do not show that method's error. `method=gf.HMatrix()` needs no change.",
            stacklevel=3,
        )
    return model if stand_in is None else stand_in


def _parameters(
    latent: LatentModel,
    model: pm.Model,
    posterior: xr.Dataset,
    count: int | None,
    rng: Seed,
) -> list[list[Floats]]:
    """Return the value variables that are sampled, at so many draws."""
    tensors = [tensor_named(model, value.name) for value in latent.sampled]
    evaluator = Evaluator(tensors, model, list(posterior.data_vars))
    return [evaluator(point) for point in points_of(posterior, evaluator.names, count, rng)]


def _by_variable(values: Floats, variables: list[Entries], model: pm.Model) -> xr.Dataset:
    ends, found = np.cumsum([len(one.rows) for one in variables])[:-1], []
    for one, own in zip(variables, np.split(values, ends), strict=True):
        dims = dims_of(model.named_vars[one.name], model, len(one.shape))
        data = xr.Dataset({one.name: (dims, own.reshape(one.shape))})
        found.append(with_coordinates(data, model))
    return xr.merge(found)


def _warn_if_unsafe(scores: Scores, labels: np.ndarray, refit: bool) -> None:
    if (unsafe := labels[~scores.safe]).size:
        listed = ", ".join(map(str, unsafe[:10])) + ", ..." * (len(unsafe) > 10)
        remedy = "Give firmer priors, or smaller folds" if refit else "Leave out `refit=False`"
        warnings.warn(
            f"{len(unsafe)} of {len(labels)} folds move the posterior too far for their scores "
            f"to be trusted: {listed}. {remedy}.",
            stacklevel=3,
        )
