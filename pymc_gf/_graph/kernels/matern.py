"""The Matern correlation as an expression that is differentiable in its smoothness."""

import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorLike

from ..._numerics.functions import matern
from ..._numerics.jit import Floats
from ..ops.base import Bars, HostOp, Input, Named, Output, Results
from ..tools.tensors import Tensor, as_float64, safe_power


def correlation(u: TensorLike, nu: Tensor) -> Tensor:
    """Return the Matern correlation at `u` squared lengthscales, for a scalar `nu`."""
    u = as_float64(u)
    if isinstance(nu, Constant) and (order := float(nu.data)) in (0.5, 1.5, 2.5):
        x = safe_power(2 * order * u, 0.5)
        return pt.exp(-x) * sum([1, x, x**2 / 3][: int(order) + 1])
    flat = _Correlation().apply(u=u.flatten(), nu=nu).correlation
    return flat if u.ndim == 1 else flat.reshape(u.shape, ndim=u.ndim)


class _Correlation(HostOp):
    inputs = Input("u"), Input("nu")
    outputs = (Output("correlation", "u"),)

    def compute(self, u: Floats, nu: Floats) -> Results:
        return self.name_outputs(matern.matern(u, float(nu), (matern.VALUE,)))

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        slopes, bar = _Slopes().apply(**vars(inputs)), bars.correlation
        return {
            "u": bar * slopes.in_log_u / pt.switch(inputs.u > 0, inputs.u, 1.0),
            "nu": (bar * slopes.in_nu).sum(),
        }


class _Slopes(HostOp):
    inputs = _Correlation.inputs
    outputs = Output("in_log_u", "u"), Output("in_nu", "u")

    def compute(self, u: Floats, nu: Floats) -> Results:
        return self.name_outputs(matern.matern(u, float(nu), (matern.LOG_SLOPE, matern.NU_SLOPE)))
