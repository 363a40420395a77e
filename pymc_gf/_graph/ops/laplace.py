"""Ops on the Laplace approximation of a system whose rows have any smooth log density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._engine.mode import Mode, SystemValues
from ..._engine.sums import Sum, SumValues
from ..._numerics.jit import Floats
from ..tools.row_function import BoundRows, RowFunction
from ..tools.tensors import Tensor
from .base import HostOp, Input, Length, Named, Output, PlannedOp, adjoints_of

#: The last inputs of a `GradientAtMode`.
STATE = Input("state", smooth=False, length=Length.STATE), Input("scale")


class Solution(NamedTuple):
    mode: Mode
    #: Returns new arrays with the gradient of the mode's log density, by the name of the input.
    gradient: Callable[[], dict[str, Floats]]


class ModeOp(HostOp):
    """An Op whose inputs fix a system and its rows."""

    #: Takes any plan, the inputs by name, and the `state` of an earlier result or None.
    solve: Callable[..., Solution]

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False


class GradientAtMode(ModeOp):
    """Return the gradient of the log density times `scale`, or zero if there is no mode."""

    def compute(self, *plan: Any, state: Floats, scale: Floats, **arrays: Floats) -> Any:  # type: ignore[override]
        mode, gradient = self.solve(*plan, state=state if len(state) else None, **arrays)
        if not mode.ok:
            return {spec.name: np.zeros_like(arrays[spec.name]) for spec in self.outputs}
        bars = gradient()
        for bar in bars.values() if scale != 1 else ():
            bar *= scale
        return bars


class DensityAtMode(ModeOp):
    """Return the log density, or ``-inf`` on failure, and the state that revives the mode."""

    outputs = Output("logp", ()), Output("state", (Length.STATE,), smooth=False)
    gradient_op: Callable[..., GradientAtMode]

    def compute(self, *plan: Any, **arrays: Floats) -> Any:
        mode = self.solve(*plan, state=None, **arrays).mode
        return {"logp": mode.log_density() if mode.ok else -np.inf, "state": mode.state}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        return vars(self.gradient_op().apply(**vars(inputs), state=outputs.state, scale=bars.logp))


@dataclass(frozen=True)
class LaplaceOp(PlannedOp, ModeOp):
    """For a sum of parts. `values` is its packed vector, and `parameters` that of the `density`."""

    density: RowFunction

    inputs = Input("places", smooth=False), *map(Input, ["values", "mean", "y", "parameters"])

    def solve(
        self,
        layout: Sum,
        values: Floats,
        mean: Floats,
        y: Floats,
        parameters: Floats,
        state: Floats | None = None,
    ) -> Solution:
        if not len(layout.row_roles) == len(mean) == len(y):
            raise ValueError("After `pm.set_data`, `X`, `y` and the mean must agree in length.")
        system, by_part, coefficients = layout.unpack(values)
        rows = BoundRows(self.density, y, parameters)
        mode = Mode(system, SystemValues(by_part, coefficients, mean[:, None]), rows, state)

        def gradient() -> dict[str, Floats]:
            bar, parameters_bar = mode.gradient()
            values_bar = layout.pack_gradient(
                values, SumValues(system, bar.values, bar.coefficients)
            )
            return {"values": values_bar, "mean": bar.offset[:, 0], "parameters": parameters_bar}

        return Solution(mode, gradient)


class LaplaceDensity(LaplaceOp, DensityAtMode):
    def gradient_op(self) -> GradientAtMode:
        return _LaplaceGradient(self.planner, self.density)


class _LaplaceGradient(LaplaceOp, GradientAtMode):
    inputs, outputs = (*LaplaceOp.inputs, *STATE), adjoints_of("values", "mean", "parameters")


class AtMode(LaplaceOp):
    """Return the mode less the mean, and the gradient and curvature there. NaN on failure."""

    outputs = tuple(Output(name, "mean") for name in ("deviation", "gradient", "curvature"))

    def compute(self, layout: Sum, **arrays: Floats) -> Any:
        mode, mean = self.solve(layout, **arrays).mode, arrays["mean"]
        if not mode.ok:
            return {spec.name: mean * np.nan for spec in self.outputs}
        return {
            "deviation": mode.eta[:, 0] - mean,
            "gradient": mode.rows.gradient[:, 0].copy(),
            "curvature": mode.rows.curvature[:, 0, 0].copy(),
        }


class NextTerm(LaplaceOp):
    outputs = (Output("term", ()),)

    def compute(self, layout: Sum, **arrays: Floats) -> Any:
        mode = self.solve(layout, **arrays).mode
        return {"term": mode.next_term() if mode.ok else np.nan}


class LaplaceLeaveOneOut(LaplaceOp):
    outputs = (Output("logp", "mean"),)

    def compute(self, layout: Sum, **arrays: Floats) -> Any:
        mode = self.solve(layout, **arrays).mode
        return {"logp": mode.leave_one_out() if mode.ok else arrays["mean"] * np.nan}


@dataclass(frozen=True)
class DrawRows(HostOp):
    """Return random data for each row of `fields`. The same row of `seeds` decides which."""

    density: RowFunction

    inputs = tuple(Input(name, smooth=False) for name in ("fields", "parameters", "seeds"))
    outputs = (Output("data", "fields", smooth=False),)

    def compute(self, fields: Floats, parameters: Floats, seeds: Floats) -> Any:
        data = np.empty_like(fields)
        for field, seed, out in zip(fields, seeds, data, strict=True):
            rng = np.random.default_rng(seed.view(np.uint32))
            out[:] = self.density.draw(field[:, None], parameters, rng)
        return {"data": data}
