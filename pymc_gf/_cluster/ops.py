"""The density on a cluster, as a term of a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from .._graph.ops.base import Axis, Input, Named, Output, PlannedOp, adjoints_of
from .._graph.ops.planner import BasePlanner
from .._graph.tools.tensors import Tensor, completed_square
from .._methods.method import Method
from .._numerics.jit import Floats
from .evaluation import Evaluation
from .recipe import Cut
from .spread import Spread, find


@dataclass(frozen=True)
class _SpreadPlanner(BasePlanner):
    """Names the shards of a `method`. Its source only has the shape of the Gram matrix."""

    key: str
    method: Method

    def build(self, source: Floats) -> Evaluation:
        return Evaluation(find(self.key), self.method)


class _Sums(PlannedOp):
    """Return the log-determinant and the Gram matrix."""

    inputs = Input("source", smooth=False), Input("parameters")
    outputs = Output("logdet", ()), Output("gram", (Axis("source", 0), Axis("source", 1)))

    def compute(self, evaluation: Evaluation, parameters: Floats) -> Any:
        found = evaluation.at(parameters)
        return {"logdet": found.logdet, "gram": found.gram.copy()}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        pullback = _SumsPullback(self.planner)
        return vars(pullback.apply(**vars(inputs), weight=bars.logdet, gram_bar=bars.gram))


class _SumsPullback(PlannedOp):
    inputs = *_Sums.inputs, Input("weight"), Input("gram_bar")
    outputs = adjoints_of("parameters")

    def compute(
        self, evaluation: Evaluation, parameters: Floats, weight: Floats, gram_bar: Floats
    ) -> Any:
        return {"parameters": evaluation.gradient(parameters, float(weight), gram_bar)}


def _shape_of_gram(spread: Spread) -> Floats:
    return np.zeros((len(spread.mixing),) * 2)


def evaluation_of(spread: Spread, method: Method) -> Evaluation:
    """Return the shards of `method`. They are planned now, unless some graph has them."""
    return _SpreadPlanner(spread.key, method).plan(_shape_of_gram(spread))


def log_density(spread: Spread, cut: Cut, method: Method) -> Tensor:
    """Return terms that add up to the log density. `gf.fit` can read the mean's from them."""
    planner, source = _SpreadPlanner(spread.key, method), pt.constant(_shape_of_gram(spread))
    source.tag.plan = [planner.plan_cache(), spread]
    # Planning now raises any error while the model is built.
    evaluation_of(spread, method)
    sums = _Sums(planner).apply(source=source, parameters=cut.parameters)
    logp = -(spread.summary.size * np.log(2 * np.pi) + sums.logdet + sums.gram[0, 0]) / 2
    if rank := len(spread.to_basis):
        w = pt.constant(spread.to_basis) @ cut.coefficients
        logp = logp / rank + completed_square(sums.gram[1:, 1:], sums.gram[1:, :1], w)
    return logp.astype(pytensor.config.floatX)
