"""The setting at which predictions are those of the exact kernel, if the user has named none."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._methods.dense import MOST_ROWS, Dense
from ..._methods.hmatrix import HMatrix
from ..._methods.method import Method
from ..._numerics.jit import Floats, Ints
from ..base import workers
from ..base.posterior import Point, points_of
from .prediction import Predictor

# In predictive sds, and in root mean square. A setting stays if it lies this close to the next
# coarser one, whose error is at least three times its own. That is far cheaper than a finer one.
_TOLERANCE = 0.15
# The new points and the draws at which settings are compared.
_POINTS, _DRAWS = 500, 8
# From this `rho` on, dense algebra is no slower on the points that it can take.
_MOST_RHO = 5
# As a share of the field's sd: a smaller predictive sd is that of the jitter.
_LEAST_SD = 1e-3


class _Prediction(NamedTuple):
    deviations: Floats  #: What the data of each draw add to the mean.
    variance: Floats


def _prediction(predictor: Predictor, points: list[Point], rows: Ints) -> _Prediction:
    """Predict with the first point's kernel. The data are each point's, if those are a field."""
    is_fixed = set(predictor.residual.names) <= set(predictor.kernel_names)
    data = np.array([predictor.residual(point)[0] for point in points[: 1 if is_fixed else None]])
    deviations, variance = predictor.given_data(points[0], rows, residual=data)
    return _Prediction(deviations, predictor.with_prior(points[0], rows, deviations, variance)[1])


def _distance(coarse: _Prediction, fine: _Prediction) -> float:
    """Return by how many sds the means differ, or the sds if those differ more."""
    least = _LEAST_SD**2 * (np.mean(fine.deviations**2) + fine.variance.mean()) + 1e-300
    variance = fine.variance + fine.deviations.var(axis=0) + least
    sds = np.sqrt(np.abs(variance + coarse.variance - fine.variance) / variance) - 1
    means = (coarse.deviations - fine.deviations) / np.sqrt(variance)
    return float(np.sqrt(max(np.mean(means**2), np.mean(sds**2))))


def accurate_method(
    default: Method, predictor_by: Callable[[Method], Predictor], posterior: xr.Dataset, client: Any
) -> Method:
    """Return the `default` method, or the first finer one whose predictions have settled."""
    if not isinstance(default, HMatrix):
        return default

    def quietly(method: Method) -> Predictor:
        # The prediction itself will say what there is to say about the new points.
        with warnings.catch_warnings(action="ignore"):
            return predictor_by(method)

    def predict(predictor: Predictor) -> _Prediction:
        [found] = workers.in_order(client, _prediction, predictor, [(points, rows)])
        return found

    coarser = quietly(replace(default, rho=default.rho - 1))
    if default._is_one_leaf(count := coarser.data_count + len(coarser.points)):
        return default
    rows = np.sort(np.random.default_rng(0).permutation(len(coarser.points))[:_POINTS])
    points, method = points_of(posterior, coarser.names, _DRAWS, 0), default
    last = predict(coarser)
    del coarser
    while not (moved := _distance(last, last := predict(quietly(method)))) < _TOLERANCE:
        if method.rho >= _MOST_RHO and count <= MOST_ROWS:
            return Dense()
        if method.rho > _MOST_RHO:
            raise ValueError(
                f"The predictions do not settle: the step to {method} still moves them by "
                f"{moved:.2g} sd. Check the kernel's geometry, or accept that by giving the "
                "process a `method`."
            )
        method = replace(method, rho=method.rho + 1)
    return method
