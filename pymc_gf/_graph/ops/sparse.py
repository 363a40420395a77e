"""Solves with a sparse, positive definite matrix whose entries depend on the parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..._engine.parts.sparse import SparsePart
from ..._numerics.jit import Floats, Ints
from ..tools.tensors import Tensor, as_float64
from .base import Bars, Input, Named, Output, PlannedOp, Results, adjoints_of
from .factor import as_batch, from_batch
from .planner import BasePlanner, digest_of


@dataclass(frozen=True)
class _Ordering(BasePlanner):
    """Names a pattern's symbolic factor. The source has each entry's row, column and place."""

    digest: bytes

    def build(self, source: Floats) -> SparsePart:
        rows, columns = source[:, :2].T.astype(np.int64)
        places = source[rows == columns, 2:]
        return SparsePart(rows, columns, len(places), places)


class SparsePattern:
    """One of each pair of a symmetric matrix's entries and all its diagonal, sorted by row."""

    def __init__(self, rows: Ints, columns: Ints, places: Floats) -> None:
        self.rows, self.columns = rows, columns
        self._source = np.column_stack([rows, columns, places[rows]])
        self._planner = _Ordering(digest_of(self._source))
        self._plan_cache = self._planner.plan_cache()

    def _solve(self, entries: Tensor, B: Tensor) -> Named:
        source = as_float64(self._source)
        source.tag.plan = self._plan_cache
        # Planning now lets forked chains share the plan.
        self._plan_cache.plan(self._source)
        return _SparseSolve(self._planner).apply(source=source, entries=entries, B=B)

    def solve(self, entries: Tensor, b: Tensor) -> Tensor:
        """Apply the inverse along the last axis of `b`. It gives NaN on failure."""
        return from_batch(self._solve(entries, as_batch(b)).solved, b)

    def logdet(self, entries: Tensor) -> Tensor:
        return self._solve(entries, pt.zeros((0, self.rows[-1] + 1), "float64")).logdet

    def times(self, entries: Tensor, x: Tensor) -> Tensor:
        """Apply the matrix along the last axis of `x`."""
        batch, halved = as_batch(x).T, (entries / (1.0 + (self.rows == self.columns)))[:, None]
        product = pt.zeros_like(batch)[self.rows].inc(halved * batch[self.columns])
        return from_batch(product[self.columns].inc(halved * batch[self.rows]).T, x)


def _factorised(part: SparsePart, entries: Floats) -> Any:
    with np.errstate(all="ignore"):
        prior = part.prior(entries, np.empty(part.state_size), True)
    return prior if np.isfinite(prior.logdet) else None


class _SparseSolve(PlannedOp):
    inputs = Input("source", smooth=False), Input("entries"), Input("B")
    outputs = Output("solved", "B"), Output("logdet", ())

    def compute(self, part: SparsePart, entries: Floats, B: Floats) -> Results:
        if (factor := _factorised(part, entries)) is None:
            return {"solved": np.full(B.shape, np.nan), "logdet": np.nan}
        return {"solved": factor.times_covariance(B), "logdet": factor.logdet}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        given = {"solved": outputs.solved, "bar": bars.solved, "weight": bars.logdet}
        return vars(_SparseSolveAdjoint(self.planner).apply(**vars(inputs), **given))


class _SparseSolveAdjoint(PlannedOp):
    inputs = *_SparseSolve.inputs, Input("solved"), Input("bar"), Input("weight")
    outputs = adjoints_of("entries", "B")

    def compute(
        self, part: SparsePart, entries: Floats, B: Floats, solved: Floats, bar: Floats, weight: Any
    ) -> Results:
        if (factor := _factorised(part, entries)) is None:
            return {"entries": np.zeros(len(entries)), "B": np.zeros(B.shape)}
        B_bar = factor.times_covariance(bar)
        entries_bar = -part.products(B_bar, solved)
        if weight:
            entries_bar += factor.pullback(np.zeros(len(entries)), float(weight))
        return {"entries": entries_bar, "B": B_bar}
