"""The work on one pair of clusters, and its adjoint.

A pair hands its parent the rows for its scaling functions. They go to a quarter of the parent's
*work* matrix, of ``2 m`` rows by the parent's slots, which two rotations turn into its block.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._numerics.jit import Floats, Ints, compiled_bare, helper, inline
from ..._numerics.simd import LANES, address, fma, lane_sum, load, shift, splat
from ..._numerics.tiles import ONE, multiply_short
from .schedule import FAR, LEAVES, Schedule

#: The grades of a cell. A pattern holds the cells from some grade up.
RIM, WIDE, CORE = 1, 2, 3


class Cells(NamedTuple):
    """Some cells, pair by pair."""

    start: Ints
    place: Ints  #: The place of each among the cells of its pair.


class Grading(NamedTuple):
    """How to grade cells by size. A cell is scaled by the factors of both its slots."""

    grades: Ints  #: One for each cell, only ever raised. Empty if nothing is to be graded.
    core: Floats  #: A cell is in the core if these factors make it exceed one.
    wide: Floats  #: Likewise for the wide pattern, and a quarter for its rim.


@inline
def width(schedule: Schedule, level: int) -> int:
    """Return the slots of a node on this `level`."""
    return (schedule.rotation.shape[1] * (len(schedule.leaf_start) - 1)) >> level


@inline
def quarter(schedule: Schedule, task: int) -> int:
    """Return where a pair's rows go in the work matrix of its parent."""
    w, m = width(schedule, schedule.level[task]), schedule.rotation.shape[1] // 2
    return (1 - schedule.row[task] % 2) * m * 2 * w + (1 - schedule.column[task] % 2) * w


@inline
def _value_steps(schedule: Schedule, task: int, rows: int, columns: int) -> tuple[Any, Any]:
    return (columns, ONE) if schedule.row[task] >= schedule.column[task] else (ONE, rows)


@helper
def _far(
    schedule: Schedule, task: int, values: Floats, out: Any, stride: int, scratch: Any, back: bool
) -> None:
    """Add ``M.T @ F @ P`` to `out`: ``P`` are Lagrange weights, and ``M`` their scaling part."""
    start, _, weights, weight_start = schedule.skeletons
    s, a, m = schedule.row[task], schedule.column[task], schedule.rotation.shape[1] // 2
    w, rows, columns = (
        width(schedule, schedule.level[task]),
        start[s + 1] - start[s],
        start[a + 1] - start[a],
    )
    moments = shift(address(weights), weight_start[s] + w - m)
    lagrange = shift(address(weights), weight_start[a])
    down, across = _value_steps(schedule, task, rows, columns)
    f = shift(address(values), schedule.value_start[task])
    if back:
        _inner_products(columns, m, w, lagrange, out, stride, scratch)
        for i in range(rows):
            for j in range(columns):
                total = 0.0
                for k in range(m):
                    total += moments[i * w + k] * scratch[j * m + k]
                f[i * down + j * across] = total
        return
    padded = -(-columns // 8) * 8
    square = shift(scratch, m * padded)
    for i in range(rows):
        for j in range(padded):
            square[i * padded + j] = f[i * down + j * across] if j < columns else 0.0
    for k in range(m * padded):
        scratch[k] = 0.0
    multiply_short(m, padded, rows, moments, ONE, w, square, padded, scratch, padded)
    multiply_short(m, w, columns, scratch, padded, ONE, lagrange, w, out, stride)


@helper
def _inner_products(rows: int, m: int, w: int, a: Any, b: Any, stride: int, out: Any) -> None:
    """Write ``a @ b.T``, where `a` has `rows` rows of `w`, and `b` has `m`."""
    for i in range(rows):
        x = shift(a, i * w)
        for k in range(0, m, 4):
            y = shift(b, k * stride)
            y1, y2, y3 = shift(y, stride), shift(y, 2 * stride), shift(y, 3 * stride)
            t0 = t1 = t2 = t3 = splat(0.0)
            for j in range(0, w, LANES):
                v = load(x, j)
                t0, t1 = fma(v, load(y, j), t0), fma(v, load(y1, j), t1)
                t2, t3 = fma(v, load(y2, j), t2), fma(v, load(y3, j), t3)
            at = shift(out, i * m + k)
            at[0], at[1], at[2], at[3] = lane_sum(t0), lane_sum(t1), lane_sum(t2), lane_sum(t3)


@helper
def _leaves(schedule: Schedule, task: int, values: Floats, work: Any, back: bool) -> None:
    """Copy the kernel values of two leaves to `work`, or back."""
    start, size = schedule.leaf_start, schedule.rotation.shape[1]
    s, a = schedule.row[task] + 2 - len(start), schedule.column[task] + 2 - len(start)
    rows, columns = start[s + 1] - start[s], start[a + 1] - start[a]
    down, across = _value_steps(schedule, task, rows, columns)
    f = shift(address(values), schedule.value_start[task])
    for i in range(rows):
        for j in range(columns):
            if back:
                f[i * down + j * across] = work[i * size + j]
            else:
                work[i * size + j] = f[i * down + j * across]


@helper
def _rotate_columns(rotation: Floats, w: int, work: Any, scratch: Any, back: bool) -> None:
    size, m = len(rotation), len(rotation) // 2
    q, turned, result = shift(scratch, size * size), scratch, shift(scratch, 2 * size * size)
    for i in range(size):
        for j in range(m):
            turned[i * size + j] = work[i * w + w // 2 - m + j]
            turned[i * size + m + j] = work[i * w + w - m + j]
        for j in range(size):
            q[i * size + j], result[i * size + j] = rotation[i, j] if back else rotation[j, i], 0.0
    multiply_short(size, size, size, turned, size, ONE, q, size, result, size)
    for i in range(size):
        for j in range(m):
            work[i * w + w // 2 - m + j] = result[i * size + j]
            work[i * w + w - m + j] = result[i * size + m + j]


@inline
def _clear(x: Any, count: int) -> None:
    for k in range(count):
        x[k] = 0.0


@inline
def slots(schedule: Schedule, task: int, i: int) -> tuple[int, int]:
    """Return the slot of a pair's row `i`, and that of its first column."""
    level, m = schedule.level[task], schedule.rotation.shape[1] // 2
    w, before = width(schedule, level), (1 << level) - 1
    row = (schedule.row[task] - before) * w + (w // 2 - m + i if i < m else w - 2 * m + i)
    return row, (schedule.column[task] - before) * w


@helper
def _grade(schedule: Schedule, task: int, block: Any, grading: Grading) -> None:
    """Raise the grades of cells whose column is finer than their row, or on its level and later."""
    w, m = width(schedule, schedule.level[task]), schedule.rotation.shape[1] // 2
    count = (schedule.cell_start[task + 1] - schedule.cell_start[task]) // w
    # Functions that overlap are always kept, so that noise which varies is exact.
    overlap = schedule.row[task] == schedule.column[task]
    # The outermost pairs join the rim, so that it also tells the size of what lies beyond them.
    least_wide = np.inf if schedule.outer[task] else 1.0
    for i in range(count):
        row, first = slots(schedule, task, i)
        grades = shift(address(grading.grades), schedule.cell_start[task] + i * w)
        core, wide = shift(address(grading.core), first), shift(address(grading.wide), first)
        mine, my_core, my_wide = shift(block, i * w), grading.core[row], grading.wide[row]
        for j in range(w if count > m else w - m):
            size = abs(mine[j]) * my_wide * wide[j]
            grade = np.uint8(size > 0.25) + np.uint8(size > least_wide)
            if abs(mine[j]) * my_core * core[j] > 1.0 or (overlap and my_core * core[j] > 0):
                grade = np.uint8(CORE)
            grades[j] = max(grades[j], grade)
        for own in (w // 2 - m, w - m):
            for j in range(own, min(own + m, row - first)):
                grades[j] = 0


class Room(NamedTuple):
    """The memory for a run of pairs."""

    work: Floats  #: A work matrix for each level from that of the last pair down.
    offsets: Ints  #: Where that of each level starts.
    scratch: Floats


@compiled_bare
def forward(
    schedule: Schedule,
    first: int,
    last: int,
    values: Floats,
    cells: Cells,
    entries: Floats,
    grading: Grading,
    room: Room,
    above: Floats,
) -> None:
    """Run the pairs from `first` to `last`, whose rows are added to the work matrix `above`.

    These are a whole subtree, or one pair whose work matrix its children have filled.
    """
    top, m = schedule.level[last], schedule.rotation.shape[1] // 2
    buffer, offsets, scratch = room.work, room.offsets, address(room.scratch)
    for task in range(first, last + 1):
        level = schedule.level[task]
        w, work = width(schedule, level), shift(address(buffer), offsets[level])
        out = address(above) if level == top else shift(address(buffer), offsets[level - 1])
        out = shift(out, quarter(schedule, task))
        if schedule.kind[task] == FAR:
            _far(schedule, task, values, out, 2 * w, scratch, np.bool_(False))
            continue
        if schedule.kind[task] == LEAVES:
            _leaves(schedule, task, values, work, np.bool_(False))
        _rotate_columns(schedule.rotation[schedule.column[task]], w, work, scratch, np.bool_(False))
        q, rows = address(schedule.rotation[schedule.row[task]]), m if level else 2 * m
        if level:
            multiply_short(m, w, 2 * m, shift(q, 2 * m * m), 2 * m, ONE, work, w, out, 2 * w)
        if len(grading.grades) or cells.start[task + 1] > cells.start[task]:
            _clear(scratch, rows * w)
            multiply_short(rows, w, 2 * m, q, 2 * m, ONE, work, w, scratch, w)
        for k in range(cells.start[task], cells.start[task + 1]):
            entries[np.uint64(k)] = scratch[cells.place[np.uint64(k)]]
        if len(grading.grades):
            _grade(schedule, task, scratch, grading)
        _clear(work, 2 * m * w)


@compiled_bare
def backward(
    schedule: Schedule,
    first: int,
    last: int,
    values_bar: Floats,
    cells: Cells,
    entries_bar: Floats,
    room: Room,
    above: Floats,
) -> None:
    """Run the adjoint of `forward`, which leaves that of the work matrices in the `room`.

    A pair and its mirror image share their values, so each writes to its own row of `values_bar`.
    """
    top, m = schedule.level[last], schedule.rotation.shape[1] // 2
    buffer, offsets, scratch = room.work, room.offsets, address(room.scratch)
    for task in range(last, first - 1, -1):
        level = schedule.level[task]
        w, work = width(schedule, level), shift(address(buffer), offsets[level])
        out = address(above) if level == top else shift(address(buffer), offsets[level - 1])
        out = shift(out, quarter(schedule, task))
        mine = values_bar[np.int64(schedule.row[task] < schedule.column[task])]
        if schedule.kind[task] == FAR:
            _far(schedule, task, mine, out, 2 * w, scratch, np.bool_(True))
            continue
        q, rows = address(schedule.rotation[schedule.row[task]]), m if level else 2 * m
        _clear(work, 2 * m * w)
        if level:
            multiply_short(2 * m, w, m, shift(q, 2 * m * m), ONE, 2 * m, out, 2 * w, work, w)
        if cells.start[task + 1] > cells.start[task]:
            _clear(scratch, rows * w)
            for k in range(cells.start[task], cells.start[task + 1]):
                scratch[cells.place[np.uint64(k)]] = entries_bar[np.uint64(k)]
            multiply_short(2 * m, w, rows, q, ONE, 2 * m, scratch, w, work, w)
        _rotate_columns(schedule.rotation[schedule.column[task]], w, work, scratch, np.bool_(True))
        if schedule.kind[task] == LEAVES:
            _leaves(schedule, task, mine, work, np.bool_(True))
