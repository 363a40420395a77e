"""Vecchia's approximation with the kernel as a program, which runs on one *stretch* at a time.

A stretch is some consecutive cliques. The kernel is evaluated at their members' runs, and its
adjoint is folded into the program's numbers at once, so neither is ever held at all pairs.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import pairwise
from operator import iadd
from typing import Any

import numpy as np

from ..._numerics import recycling, threads
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import Pairs, running_total
from ..._numerics.simd import LANES
from ..._numerics.tiles import PAD
from ..plan import PrecisionFactor, Problem
from . import regressions
from .cliques import Cliques, reach_of
from .vecchia import VecchiaFactor, VecchiaPlan

# A longer stretch shares more of its pairs, and a shorter one stays nearer to the cache.
_STRETCH = 32_768
_NO_OFFSETS = np.zeros(1, np.int64)


class StreamedPlan(VecchiaPlan):
    """A problem's values are the numbers of the `program`. Sites without a clique are given."""

    def __init__(self, roles: Ints, neighbors: Ints, order: Ints, program: Any) -> None:
        # It is never a part of a sum, so it needs no points for a tree of elimination.
        super().__init__(np.empty((0, 0)), roles, neighbors, order)
        self.program, rows = program, len(self.cliques.neighbors)
        count = -(-rows // _STRETCH)
        #: The first row of each stretch. A plan may move to a processor with other `LANES`, and
        #: a multiple of `PAD` starts a batch on any.
        self._cuts = PAD * np.linspace(0, -(-rows // PAD), count + 1).astype(np.int64)
        self._cuts[-1] = rows
        spans = list(pairwise(self._cuts))
        self._reach = threads.each(lambda span: reach_of(self.cliques, *span), spans)

    def footprint(self) -> float:
        return super().footprint() - 2.5 * self.pairs.start[-1]

    def factor(self, problem: Problem, state: Floats | None = None) -> PrecisionFactor:
        return StreamedFactor(self, problem, state)

    def over_stretches(self, task: Any) -> list:
        """Share the stretches among the threads. Each calls `task` with those of its own."""
        count = len(self._reach)
        return threads.over_ranges(lambda *span: task(self._stretches(*span)), count, 1)

    def _stretches(self, first: int, stop: int) -> Iterator[tuple[Cliques, int, int, Pairs]]:
        """Yield cliques that read a stretch's own values, its batches, and its pairs."""
        whole, runs = self.pairs, np.empty(len(self.order), np.int64)
        for k in range(first, stop):
            sites, lengths = self._reach[k]
            start = running_total(lengths)
            runs[sites] = start[:-1]
            pairs = Pairs(sites, start, whole.start[sites], whole.partners)
            batches = -(-self._cuts[k : k + 2] // LANES)
            yield self.cliques._replace(runs=runs), int(batches[0]), int(batches[1]), pairs


class StreamedFactor(VecchiaFactor):
    _plan: StreamedPlan

    def __init__(self, plan: StreamedPlan, problem: Problem, state: Floats | None) -> None:
        self._rows: Ints | None = problem.rows
        super().__init__(plan, problem, state)

    @cached_property
    def _kernel(self) -> Any:
        return self._plan.program.at_sites(self._values, self._rows)

    def _regress(self) -> None:
        kernel, arrays = self._kernel, (self._noise, self._weights, self._variance)
        self._variance[: self._plan.cliques.first] = 1.0

        def run(stretches: Any) -> None:
            for cliques, start, stop, pairs in stretches:
                regressions.regress(cliques, start, stop, kernel.at(pairs), *arrays)

        self._plan.over_stretches(run)

    def _from_seeds(self, seeds: regressions.Seeds) -> tuple[Floats, Floats]:
        kernel = self._kernel

        def run(stretches: Any) -> tuple[Floats, Floats]:
            numbers_bar, noise_bar = np.zeros(len(self._values)), np.zeros(len(self._noise))
            for cliques, start, stop, pairs in stretches:
                values = kernel.at(pairs)
                (bar := recycling.shared.empty(len(values))).fill(0.0)
                arrays = values, self._noise, self._weights, seeds, _NO_OFFSETS, bar
                regressions.reverse(cliques, start, stop, *arrays)
                noise_bar[pairs.site] += bar[pairs.start[:-1]]
                kernel.add_adjoint(pairs, bar, numbers_bar)
                del values, bar, arrays  # The next stretch gets their memory.
            return numbers_bar, noise_bar

        numbers_bars, noise_bars = zip(*self._plan.over_stretches(run), strict=True)
        return reduce(iadd, numbers_bars), reduce(iadd, noise_bars)
