"""The Tweedie log density: a closed form in the mean, plus a series that does not depend on it."""

import numpy as np
import pytensor.tensor as pt

from ..._numerics.functions import tweedie
from ..._numerics.jit import Floats
from ..tools.tensors import Tensor, as_float64
from .base import Bars, HostOp, Input, Named, Output, Results


def mean_count(log_mu: Tensor, phi: Tensor, p: Tensor) -> Tensor:
    """Return the mean number of gamma variables that add up to a value."""
    return pt.exp((2 - p) * log_mu) / (phi * (2 - p))


def gamma_shape(p: Tensor) -> Tensor:
    """Return the shape of each of those gamma variables."""
    return (2 - p) / (p - 1)


def log_density(y: Tensor, mu: Tensor, phi: Tensor, p: Tensor) -> Tensor:
    """Return the log of the density, or at zero of the probability, for valid parameters."""
    y, mu, phi, p = map(as_float64, (y, mu, phi, p))
    positive = (y > 0) & (y < np.inf)
    # A branch that is not taken must stay finite too, or its gradient would be NaN.
    log_y, log_mu = pt.log(pt.switch(positive, y, 1.0)), pt.log(pt.switch(pt.eq(mu, 0), 1.0, mu))
    shape = gamma_shape(p)

    # The log density if the mean were `y`. Other rows get a count of one, whose series is short.
    log_count = pt.switch(positive, (2 - p) * log_y - pt.log(phi * (2 - p)), 0.0)
    counts, shapes = pt.broadcast_arrays(log_count, shape)
    saturated = _LogSeries().apply(log_count=counts, shape=shapes).value - log_y

    # The deviance over `2 * phi`, in a form that stays accurate near ``mu = y``, ``p = 1`` and 2.
    # Factors of zero choose between that and the mean count: switches would slow every derivative.
    log_ratio, is_zero = log_mu - log_y, pt.eq(y, 0)
    excess = pt.expm1(positive * (2 - p) * log_ratio)
    excess += shape * pt.expm1(positive * (1 - p) * log_ratio)
    count = is_zero / (phi * (2 - p)) * pt.exp(is_zero * (2 - p) * log_mu)
    level = pt.switch(positive, saturated, pt.switch(is_zero, 0.0, -np.inf))
    density = level - pt.exp(log_count) * excess - count
    # With a mean of zero, as for no exposure, the value is zero for certain.
    return pt.switch(pt.eq(mu, 0), pt.switch(is_zero, 0.0, -np.inf), density)


class _LogSeries(HostOp):
    inputs = Input("log_count"), Input("shape")
    outputs = tuple(Output(name, "log_count") for name in tweedie.Series._fields)
    refusal = (
        "gf.Tweedie has derivatives of any order in `mu`, but only first derivatives in `phi`, "
        "`p` and the value. Sample the variables on which `phi` and `p` depend, instead of "
        "integrating them out."
    )

    def compute(self, log_count: Floats, shape: Floats) -> Results:
        return tweedie.log_series(log_count, shape)._asdict()

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        return {
            "log_count": bars.value * outputs.in_log_count,
            "shape": bars.value * outputs.in_shape,
        }
