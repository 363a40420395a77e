"""The Matern correlation as an expression that is differentiable in its smoothness."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from .._numerics import matern
from .._numerics.jit import Floats
from .host import HostOp, Tensor, as_float64, safe_power


def correlation(u: Any, nu: Tensor) -> Tensor:
    """Return the Matern correlation at `u` squared lengthscales, for a scalar `nu`."""
    u = as_float64(u)
    if isinstance(nu, Constant) and (order := float(nu.data)) in (0.5, 1.5, 2.5):
        x = safe_power(2 * order * u, 0.5)
        return pt.exp(-x) * sum([1, x, x**2 / 3][: int(order) + 1])
    flat = _Correlation()(u.flatten(), nu)
    return flat if u.ndim == 1 else flat.reshape(u.shape, ndim=u.ndim)


class _Correlation(HostOp):
    shapes = (0,)
    smooth_inputs = (0, 1)

    @staticmethod
    def compute(u: Floats, nu: Floats) -> Any:
        return matern.matern(u, float(nu), (matern.VALUE,))

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        u, (log_slope, nu_slope) = inputs[0], _Slopes()(*inputs)
        return [bars[0] * log_slope / pt.switch(u > 0, u, 1.0), (bars[0] * nu_slope).sum()]


class _Slopes(HostOp):
    shapes = (0, 0)
    smooth_inputs = (0, 1)

    @staticmethod
    def compute(u: Floats, nu: Floats) -> Any:
        return matern.matern(u, float(nu), (matern.LOG_SLOPE, matern.NU_SLOPE))
