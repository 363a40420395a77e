"""Ops on the Laplace approximation of a sum of parts, under a row-wise log density."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.mode import Mode, SystemValues
from ..._engine.sums import Numbers, Sum
from ..._numerics.jit import Floats
from ..tools.row_function import BoundRows, RowFunction
from ..tools.tensors import Tensor
from .base import HostOp, Input, Length, Named, Output, PlannedOp, adjoints_of

_MODEL = Input("places", smooth=False), *map(Input, ["values", "mean", "y", "parameters"])


@dataclass(frozen=True)
class LaplaceOp(PlannedOp):
    """`values` is the packed vector of the sum, and `parameters` that of the `density`."""

    density: RowFunction

    inputs = _MODEL

    def _mode(
        self,
        layout: Sum,
        values: Floats,
        mean: Floats,
        y: Floats,
        parameters: Floats,
        state: Floats | None = None,
    ) -> Mode:
        if not len(layout.row_roles) == len(mean) == len(y):
            raise ValueError("After `pm.set_data`, `X`, `y` and the mean must agree in length.")
        system, by_part, coefficients = layout.unpack(values)
        model, rows = (
            SystemValues(by_part, coefficients, mean[:, None]),
            BoundRows(self.density, y, parameters),
        )
        return Mode(system, model, rows, state if state is not None and len(state) else None)


class LaplaceDensity(LaplaceOp):
    """Return the log density, and the state that revives the mode."""

    outputs = Output("logp", ()), Output("state", (Length.STATE,), smooth=False)

    def compute(self, layout: Sum, **arrays: Floats) -> Any:
        mode = self._mode(layout, **arrays)
        return {"logp": mode.log_density() if mode.ok else -np.inf, "state": mode.state}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        gradient = _LaplaceGradient(self.planner, self.density)
        return vars(gradient.apply(**vars(inputs), state=outputs.state, scale=bars.logp))


class _LaplaceGradient(LaplaceOp):
    inputs = *_MODEL, Input("state", smooth=False, length=Length.STATE), Input("scale")
    outputs = adjoints_of("values", "mean", "parameters")

    def compute(self, layout: Sum, scale: Floats, **arrays: Floats) -> Any:
        mode = self._mode(layout, **arrays)
        if not mode.ok:
            return {spec.name: np.zeros_like(arrays[spec.name]) for spec in self.outputs}
        bar, parameters_bar = mode.gradient()
        numbers_bar = Numbers(mode.posterior.system, bar.values, bar.coefficients)
        values_bar = layout.pack_gradient(arrays["values"], numbers_bar)
        if scale != 1:
            values_bar *= scale
        return {
            "values": values_bar,
            "mean": scale * bar.offset[:, 0],
            "parameters": scale * parameters_bar,
        }


class AtMode(LaplaceOp):
    """Return the mode less the mean, and the slope and curvature there. NaN on failure."""

    outputs = tuple(Output(name, "mean") for name in ("deviation", "slope", "curvature"))

    def compute(self, layout: Sum, **arrays: Floats) -> Any:
        mode, mean = self._mode(layout, **arrays), arrays["mean"]
        if not mode.ok:
            return {spec.name: mean * np.nan for spec in self.outputs}
        return {
            "deviation": mode.eta[:, 0] - mean,
            "slope": mode.rows.gradient[:, 0].copy(),
            "curvature": mode.rows.curvature[:, 0, 0].copy(),
        }


class NextTerm(LaplaceOp):
    outputs = (Output("term", ()),)

    def compute(self, layout: Sum, **arrays: Floats) -> Any:
        mode = self._mode(layout, **arrays)
        return {"term": mode.next_term() if mode.ok else np.nan}


class LaplaceLeaveOneOut(LaplaceOp):
    outputs = (Output("logp", "mean"),)

    def compute(self, layout: Sum, **arrays: Floats) -> Any:
        mode = self._mode(layout, **arrays)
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
