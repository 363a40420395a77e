"""Ops on the Laplace approximation. Their inputs are the places and then the `Terms`.

Their settings are the `Link` and the jitter.
"""

from typing import Any

import numpy as np

from .._engine.laplace import Link, Mode, Terms
from .._engine.layout import Layout
from .._numerics.jit import Floats
from .host import HostOp, Tensor


def _mode(link: Link, jitter: float, layout: Layout, *arrays: Floats) -> Mode:
    if any(array.shape != layout.site_of_row.shape for array in arrays[1:5]):
        raise ValueError("After `pm.set_data`, `X`, `y` and the likelihood must agree in length.")
    return Mode(link, jitter, layout, Terms(*arrays[:5]), arrays[5:] or None)  # type: ignore[arg-type]


class LaplaceDensity(HostOp):
    """Return the log density, and then what revives the mode."""

    shapes = ((), 3, 3, (None,))
    smooth_inputs = (1, 2, 3, 4, 5)
    state_output = 3

    @staticmethod
    def compute(*arguments: Any) -> Any:
        mode = _mode(*arguments)
        return mode.log_density() if mode.ok else -np.inf, mode.x, mode.a, mode.factor.state

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        return _LaplaceGradient(self.planner, *self.settings)(*inputs, *outputs[1:], bars[0])


class _LaplaceGradient(HostOp):
    shapes = (1, 2, 3, 4, 5)
    smooth_inputs = (1, 2, 3, 4, 5, 9)
    state_input = 8

    @staticmethod
    def compute(*arguments: Any) -> Any:
        mode = _mode(*arguments[:-1])
        if not mode.ok:
            return [np.zeros_like(array) for array in arguments[3:8]]
        return [np.multiply(array, arguments[-1], out=array) for array in mode.gradient()]


class PseudoData(HostOp):
    """Return the pseudo-observations less the prior mean, and their variances. NaN on failure."""

    shapes = (3, 3)
    smooth_inputs = (1, 2, 3, 4, 5)

    @staticmethod
    def compute(*arguments: Any) -> Any:
        mode = _mode(*arguments)
        return mode.residual, mode.noise


class NextTerm(HostOp):
    shapes = ((),)

    @staticmethod
    def compute(*arguments: Any) -> Any:
        mode = _mode(*arguments)
        return [mode.next_term() if mode.ok else np.nan]


class LaplaceLeaveOneOut(HostOp):
    shapes = (3,)

    @staticmethod
    def compute(*arguments: Any) -> Any:
        mode = _mode(*arguments)
        return [mode.leave_one_out() if mode.ok else mode.x * np.nan]
