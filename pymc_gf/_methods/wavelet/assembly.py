"""Entries of ``T @ K @ T.T`` for the samplet transform ``T``: a linear map of kernel values."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import threads
from ..._numerics.jit import Bools, Floats, Ints, compiled
from ..._numerics.pairs import running_total
from . import blocks
from .basis import Basis
from .blocks import Cells, Room, Sieve
from .schedule import SPLIT, Schedule, build_schedule

_NONE = np.empty(0)
_NO_SIEVE = Sieve(np.empty(0, bool), _NONE)
_LEAST_TASK = 300_000


class Pattern(NamedTuple):
    """One of each pair of symmetric entries, with the coefficients that it joins."""

    cells: Cells
    rows: Ints
    columns: Ints


class Assembler:
    """The far field is interpolated well enough for entries down to about `threshold`."""

    def __init__(self, basis: Basis, threshold: float) -> None:
        digits = max(-math.log10(threshold), 2.0)
        degree = round(digits) + (7 if basis.points.shape[1] == 1 else 3)
        self.basis, separation = basis, min(0.182 * digits, 1.05)
        self.schedule, self.pairs, self.diagonal = build_schedule(basis, separation, degree)
        self._rank = int(np.diff(self.schedule.skeletons.start).max()) + 8
        total = self.schedule.cell_start
        cost = total[1:] - total[self.schedule.first]
        self._shared = (self.schedule.kind == SPLIT) & (cost > max(total[-1] / 32, _LEAST_TASK))

    def _children(self, task: int) -> list[int]:
        first, found = self.schedule.first, [task - 1]
        while first[found[-1]] > first[task]:
            found.append(int(first[found[-1]]) - 1)
        return found

    def _run_of(self, task: int) -> tuple[int, Room]:
        """Return the first pair that runs along with `task`, and the memory that they need."""
        top, size = self.schedule.level[task], 2 * self.basis.m
        levels = np.arange(top + 1 if self._shared[task] else self.basis.depth + 1)
        offsets = running_total((levels >= top) * size * (len(self.basis.occupied) >> levels))
        scratch = np.empty(max(offsets[top + 1], 3 * size * size, (size + self._rank) * self._rank))
        first = task if self._shared[task] else int(self.schedule.first[task])
        return first, Room(np.zeros(offsets[-1]), offsets, scratch)

    def _forward(self, task: int, above: Floats, *arguments: object) -> None:
        first, room = self._run_of(task)
        if self._shared[task]:
            threads.each(
                lambda part: self._forward(part, room.work, *arguments), self._children(task)
            )
        blocks.forward(self.schedule, first, task, *arguments, room, above)

    @property
    def _root(self) -> int:
        return len(self.schedule.row) - 1

    def entries(self, values: Floats, cells: Cells, out: Floats | None = None) -> Floats:
        """Return the entries in `cells`, given the kernel at `pairs`."""
        out = np.empty(len(cells.place)) if out is None else out
        self._forward(self._root, _NONE, values, cells, out, _NO_SIEVE)
        return out

    def variances(self, values: Floats) -> Floats:
        """Return the diagonal."""
        basis, schedule = self.basis, self.schedule
        task_of_node = np.zeros(len(basis.low), np.int64)
        own = np.flatnonzero(schedule.row == schedule.column)
        task_of_node[schedule.row[own]] = own
        task = task_of_node[basis.node]
        w = len(basis.occupied) >> schedule.level[task]
        column = basis.slots % w
        index = (column % basis.m + basis.m * (column >= w // 2)) * w + column
        order = np.argsort(task, kind="stable")
        start = task[order].searchsorted(np.arange(len(schedule.row) + 1))
        return self.entries(values, Cells(start, index[order].astype(np.uint32)))[np.argsort(order)]

    def pattern(self, values: Floats, factors: Floats) -> Pattern:
        """Return the cells that exceed one, when scaled by the `factors` of both coefficients."""
        kept, by_slot = (
            np.zeros(self.schedule.cell_start[-1], bool),
            np.zeros(len(self.basis.occupied)),
        )
        by_slot[self.basis.slots] = factors
        nothing = Cells(np.zeros_like(self.schedule.cell_start), np.empty(0, np.uint32))
        self._forward(self._root, _NONE, values, nothing, _NONE, Sieve(kept, by_slot))
        coefficient = np.zeros(len(by_slot), np.int32)
        coefficient[self.basis.slots] = np.arange(len(self.basis.slots))
        start, index, rows, columns = _list_cells(self.schedule, kept, coefficient)
        return Pattern(Cells(start, index), rows, columns)


@compiled
def _list_cells(schedule: Schedule, kept: Bools, coefficient: Ints) -> tuple[Ints, ...]:
    count, k = np.count_nonzero(kept), 0
    start, index = np.zeros(len(schedule.row) + 1, np.int64), np.empty(count + 1, np.uint32)
    rows, columns = np.empty(count, np.int32), np.empty(count, np.int32)
    for task in range(len(schedule.row)):
        mine = kept[schedule.cell_start[task] : schedule.cell_start[task + 1]]
        w = blocks.width(schedule, schedule.level[task])
        for i in range(len(mine) // w):
            (row, first), before = blocks.slots(schedule, task, i), k
            for cell in range(np.uint64(i * w), np.uint64(i * w + w)):
                index[np.uint64(k)] = cell
                k += mine[cell]
            for at in range(before, k):
                rows[at], columns[at] = coefficient[row], coefficient[first + index[at] - i * w]
        start[task + 1] = k
    return start, index[:count], rows, columns
