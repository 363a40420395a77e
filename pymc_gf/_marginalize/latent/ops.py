"""The Laplace approximation of a `Problem`, as a function of its packed sources."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.mode import Mode
from ..._graph.ops.base import HostOp, Input, Length, Named, Output
from ..._graph.tools.tensors import Tensor
from ..._numerics import packing
from ..._numerics.jit import Floats
from .problem import Problem


@dataclass(frozen=True)
class LaplaceMarginal(HostOp):
    """The log density of the rows with the unknowns integrated out, or ``-inf`` on failure."""

    problem: Problem

    inputs = (Input("sources"),)
    outputs = Output("logp", ()), Output("state", (Length.STATE,), smooth=False)

    def compute(self, sources: Floats) -> Any:
        mode = self.problem.mode(self.problem.numbers(packing.unpack(sources)))
        if not mode.ok:
            return {"logp": -np.inf, "state": np.empty(0)}
        return {"logp": mode.log_density(), "state": mode.state}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        found = _Gradient(self.problem).apply(sources=inputs.sources, state=outputs.state)
        return {"sources": bars.logp * found.gradient}

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False


@dataclass(frozen=True)
class _Gradient(HostOp):
    problem: Problem

    inputs = Input("sources"), Input("state", smooth=False, length=Length.STATE)
    outputs = (Output("gradient", "sources"),)

    def compute(self, sources: Floats, state: Floats) -> Any:
        numbers = self.problem.numbers(packing.unpack(sources))
        if len(state):
            mode = Mode(numbers.system, numbers.model, numbers.density, state)
        else:
            mode = self.problem.mode(numbers)
        if not mode.ok:
            return {"gradient": np.zeros_like(sources)}
        return {"gradient": self.problem.gradient(sources, numbers, mode)}
