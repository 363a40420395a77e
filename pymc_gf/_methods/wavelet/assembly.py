"""Entries of ``T @ K @ T.T`` for the samplet transform ``T``: a linear map of kernel values."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import threads
from ..._numerics.jit import Floats, Ints, compiled
from ..._numerics.pairs import running_total
from . import blocks
from .basis import Basis
from .blocks import Cells, Grading, Room
from .schedule import ALMOST, SPLIT, Schedule, build_schedule

_NONE = np.empty(0)
_NO_GRADING = Grading(np.empty(0, np.uint8), _NONE, _NONE)
_LEAST_TASK = 300_000


class Pattern(NamedTuple):
    """One of each pair of symmetric entries, with the coefficients that it joins."""

    cells: Cells
    rows: Ints
    columns: Ints
    grades: Ints


class Assembler:
    """The far field is interpolated well enough for entries down to about `threshold`.

    With a `rim`, the a-priori pattern reaches farther, to make room for it.
    """

    def __init__(self, basis: Basis, threshold: float, rim: bool = False) -> None:
        digits = max(-math.log10(threshold), 2.0)
        degree = round(digits) + (7 if basis.points.shape[1] == 1 else 3)
        self.basis, separation = basis, min(0.26 * digits, 1.5) * (1 if rim else ALMOST)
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

    def _backward(self, task: int, above: Floats, *arguments: object) -> None:
        first, room = self._run_of(task)
        blocks.backward(self.schedule, first, task, *arguments, room, above)
        if self._shared[task]:
            threads.each(
                lambda part: self._backward(part, room.work, *arguments), self._children(task)
            )

    @property
    def _root(self) -> int:
        return len(self.schedule.row) - 1

    def entries(self, values: Floats, cells: Cells, out: Floats | None = None) -> Floats:
        """Return the entries in `cells`, given the kernel at `pairs`."""
        out = np.empty(len(cells.place)) if out is None else out
        self._forward(self._root, _NONE, values, cells, out, _NO_GRADING)
        return out

    def adjoint(self, entries_bar: Floats, cells: Cells, halves: Floats) -> Floats:
        """Return the transpose of `entries`, in the first of two rows of scratch."""
        halves[:] = 0.0
        self._backward(self._root, _NONE, halves, cells, entries_bar)
        return np.add(halves[0], halves[1], out=halves[0])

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

    def no_grades(self) -> Ints:
        return np.zeros(self.schedule.cell_start[-1], np.uint8)

    def grade(self, values: Floats, grades: Ints, core: Floats, wide: Floats) -> None:
        """Raise `grades` by the entries' sizes, given the factors of each coefficient."""
        factors = np.zeros((2, len(self.basis.occupied)))
        factors[:, self.basis.slots] = core, wide
        nothing = Cells(np.zeros_like(self.schedule.cell_start), np.empty(0, np.uint32))
        self._forward(self._root, _NONE, values, nothing, _NONE, Grading(grades, *factors))

    def pattern(self, grades: Ints, least: int) -> Pattern:
        """Return the cells whose grade is at least `least`."""
        coefficient = np.zeros(len(self.basis.occupied), np.int32)
        coefficient[self.basis.slots] = np.arange(len(self.basis.slots))
        start, index, *rest = _list_cells(self.schedule, grades, least, coefficient)
        return Pattern(Cells(start, index), *rest)


@compiled
def _list_cells(
    schedule: Schedule, grades: Ints, least: int, coefficient: Ints
) -> tuple[Ints, ...]:
    count = 0
    for cell in range(len(grades)):
        count += grades[cell] >= least
    start, index = np.zeros(len(schedule.row) + 1, np.int64), np.empty(count + 1, np.uint32)
    rows, columns = np.empty(count, np.int32), np.empty(count, np.int32)
    kept, k = np.empty(count, np.uint8), 0
    for task in range(len(schedule.row)):
        mine = grades[schedule.cell_start[task] : schedule.cell_start[task + 1]]
        w = blocks.width(schedule, schedule.level[task])
        for i in range(len(mine) // w):
            (row, first), before = blocks.slots(schedule, task, i), k
            for cell in range(np.uint64(i * w), np.uint64(i * w + w)):
                index[np.uint64(k)] = cell
                k += mine[cell] >= least
            for at in range(before, k):
                rows[at], columns[at] = coefficient[row], coefficient[first + index[at] - i * w]
                kept[at] = mine[index[at]]
        start[task + 1] = k
    return start, index[:count], rows, columns, kept
