"""Ops on the Laplace approximation. Their inputs are the places and then the `Terms`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._engine.laplace import Link, Mode, Terms
from .._engine.layout import Layout
from .._numerics.jit import Floats
from .host import Tensor
from .op import Input, Length, Named, Output, PlannedOp, adjoints_of

_BY_ROW = "white", "mean", "A", "B"


@dataclass(frozen=True)
class LaplaceOp(PlannedOp):
    link: Link
    jitter: float

    inputs = (
        Input("places", smooth=False),
        Input("values", length=Length.PLANNED),
        *map(Input, _BY_ROW),
    )

    def _mode(self, layout: Layout, terms: dict[str, Floats], found: Any = None) -> Mode:
        if any(terms[name].shape != layout.site_of_row.shape for name in _BY_ROW):
            raise ValueError(
                "After `pm.set_data`, `X`, `y` and the likelihood must agree in length."
            )
        return Mode(self.link, self.jitter, layout, Terms(**terms), found)


class LaplaceDensity(LaplaceOp):
    """Return the log density, and then what revives the mode."""

    outputs = (
        Output("logp", ()),
        Output("x", "mean"),
        Output("a", "mean"),
        Output("state", (Length.STATE,), smooth=False),
    )

    def compute(self, layout: Layout, **terms: Floats) -> Any:
        mode = self._mode(layout, terms)
        logp = mode.log_density() if mode.ok else -np.inf
        return {"logp": logp, "x": mode.x, "a": mode.a, "state": mode.factor.state}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        op = _LaplaceGradient(self.planner, self.link, self.jitter)
        found = {"x": outputs.x, "a": outputs.a, "state": outputs.state}
        return vars(op.apply(**vars(inputs), **found, bar=bars.logp))


class _LaplaceGradient(LaplaceOp):
    inputs = (
        *LaplaceOp.inputs,
        Input("x"),
        Input("a"),
        Input("state", smooth=False, length=Length.STATE),
        Input("bar"),
    )
    outputs = adjoints_of(*Terms._fields)

    def compute(
        self, layout: Layout, x: Floats, a: Floats, state: Floats, bar: Floats, **terms: Floats
    ) -> Any:
        mode = self._mode(layout, terms, (x, a, state))
        if not mode.ok:
            return {name: np.zeros_like(array) for name, array in terms.items()}
        return self.name_outputs([np.multiply(array, bar, out=array) for array in mode.gradient()])


class PseudoData(LaplaceOp):
    """Return the pseudo-observations less the prior mean, and their variances. NaN on failure."""

    outputs = Output("residual", "mean"), Output("noise", "mean")

    def compute(self, layout: Layout, **terms: Floats) -> Any:
        mode = self._mode(layout, terms)
        return {"residual": mode.residual, "noise": mode.noise}


class NextTerm(LaplaceOp):
    outputs = (Output("term", ()),)

    def compute(self, layout: Layout, **terms: Floats) -> Any:
        mode = self._mode(layout, terms)
        return {"term": mode.next_term() if mode.ok else np.nan}


class LaplaceLeaveOneOut(LaplaceOp):
    outputs = (Output("logp", "mean"),)

    def compute(self, layout: Layout, **terms: Floats) -> Any:
        mode = self._mode(layout, terms)
        return {"logp": mode.leave_one_out() if mode.ok else mode.x * np.nan}
