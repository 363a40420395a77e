"""Vecchia's approximation with the kernel as a program, which runs on one chunk at a time.

A chunk is some consecutive cliques. The kernel is evaluated at their members' runs, and its
adjoint is added to the program's numbers at once, so neither is ever held at all pairs.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from itertools import pairwise
from operator import iadd
from typing import TypeVar

import numpy as np

from ..._numerics import recycling, threads
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import Pairs, running_total
from ..._numerics.simd import LANES
from ..._numerics.tiles import PAD
from ..plan import KernelAtPairs, KernelProgram, PrecisionFactor, Problem
from . import regressions
from .cliques import Cliques, reach_of
from .vecchia import VecchiaFactor, VecchiaPlan

# A longer chunk shares more of its pairs, and a shorter one stays nearer to the cache.
_CHUNK = 32_768
_NO_OFFSETS = np.zeros(1, np.int64)

#: Cliques that read a chunk's own values, the start and stop of its batches, and its pairs.
_Chunk = tuple[Cliques, int, int, Pairs]
T = TypeVar("T")


class StreamedPlan(VecchiaPlan):
    """A problem's values are the numbers of the `program`. Sites without a clique are given."""

    def __init__(self, roles: Ints, neighbors: Ints, order: Ints, program: KernelProgram) -> None:
        # It is never a part of a sum, so it needs no points for a tree of elimination.
        super().__init__(np.empty((0, 0)), roles, neighbors, order)
        self.program, rows = program, len(self.cliques.neighbors)
        count = -(-rows // _CHUNK)
        #: The first row of each chunk. A plan may move to a processor with other `LANES`, and
        #: a multiple of `PAD` starts a batch on any.
        self._cuts = PAD * np.linspace(0, -(-rows // PAD), count + 1).astype(np.int64)
        self._cuts[-1] = rows
        spans = list(pairwise(self._cuts))
        self._reach = threads.each(lambda span: reach_of(self.cliques, *span), spans)

    def footprint(self) -> float:
        return super().footprint() - 2.5 * self.pairs.start[-1]

    def factor(self, problem: Problem, state: Floats | None = None) -> PrecisionFactor:
        return StreamedFactor(self, problem, state)

    def over_chunks(self, task: Callable[[Iterator[_Chunk]], T]) -> list[T]:
        """Share the chunks among the threads. Each calls `task` with those of its own."""
        count = len(self._reach)
        return threads.over_ranges(lambda *span: task(self._chunks(*span)), count, 1)

    def _chunks(self, first: int, stop: int) -> Iterator[_Chunk]:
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

    @cached_property
    def _kernel(self) -> KernelAtPairs:
        assert self._rows is not None
        return self._plan.program.at_sites(self._values, self._rows)

    def _regress(self) -> None:
        kernel, arrays = self._kernel, (self._noise, self._weights, self._variance)
        self._variance[: self._plan.cliques.first] = 1.0

        def run(chunks: Iterator[_Chunk]) -> None:
            for cliques, start, stop, pairs in chunks:
                regressions.regress(cliques, start, stop, kernel.at(pairs), *arrays)

        self._plan.over_chunks(run)

    def _from_seeds(self, seeds: regressions.Seeds) -> tuple[Floats, Floats]:
        kernel = self._kernel

        def run(chunks: Iterator[_Chunk]) -> tuple[Floats, Floats]:
            numbers_bar, noise_bar = np.zeros(len(self._values)), np.zeros(len(self._noise))
            for cliques, start, stop, pairs in chunks:
                values = kernel.at(pairs)
                (bar := recycling.shared.empty(len(values))).fill(0.0)
                arrays = values, self._noise, self._weights, seeds, _NO_OFFSETS, bar
                regressions.reverse(cliques, start, stop, *arrays)
                noise_bar[pairs.site] += bar[pairs.start[:-1]]
                kernel.add_adjoint(pairs, bar, numbers_bar)
                del values, bar, arrays  # The next chunk gets their memory.
            return numbers_bar, noise_bar

        numbers_bars, noise_bars = zip(*self._plan.over_chunks(run), strict=True)
        return reduce(iadd, numbers_bars), reduce(iadd, noise_bars)
