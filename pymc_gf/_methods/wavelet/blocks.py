"""The work on one pair of clusters.

A pair hands its parent the rows for its scaling functions. They go to a quarter of the parent's
*work* matrix, of ``2 m`` rows by the parent's slots, which two rotations turn into its block.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._numerics.jit import Bools, Floats, Ints, compiled_bare, helper, inline
from ..._numerics.simd import address, shift
from ..._numerics.tiles import ONE, multiply_short
from .schedule import FAR, LEAVES, Schedule


class Cells(NamedTuple):
    """Some cells, pair by pair."""

    start: Ints
    place: Ints  #: The place of each among the cells of its pair.


class Sieve(NamedTuple):
    """Which cells to keep: those that exceed one, when scaled by the factors of both slots."""

    kept: Bools  #: Receives the verdict on each cell. Empty if none is wanted.
    factors: Floats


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
    schedule: Schedule, task: int, values: Floats, out: Any, stride: int, scratch: Any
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
def _leaves(schedule: Schedule, task: int, values: Floats, work: Any) -> None:
    """Copy the kernel values of two leaves to `work`."""
    start, size = schedule.leaf_start, schedule.rotation.shape[1]
    s, a = schedule.row[task] + 2 - len(start), schedule.column[task] + 2 - len(start)
    rows, columns = start[s + 1] - start[s], start[a + 1] - start[a]
    down, across = _value_steps(schedule, task, rows, columns)
    f = shift(address(values), schedule.value_start[task])
    for i in range(rows):
        for j in range(columns):
            work[i * size + j] = f[i * down + j * across]


@helper
def _rotate_columns(rotation: Floats, w: int, work: Any, scratch: Any) -> None:
    size, m = len(rotation), len(rotation) // 2
    q, turned, result = shift(scratch, size * size), scratch, shift(scratch, 2 * size * size)
    for i in range(size):
        for j in range(m):
            turned[i * size + j] = work[i * w + w // 2 - m + j]
            turned[i * size + m + j] = work[i * w + w - m + j]
        for j in range(size):
            q[i * size + j], result[i * size + j] = rotation[j, i], 0.0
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
def _sift(schedule: Schedule, task: int, block: Any, sieve: Sieve) -> None:
    """Judge the cells whose column is finer than their row, or on its level and later."""
    w, m = width(schedule, schedule.level[task]), schedule.rotation.shape[1] // 2
    count = (schedule.cell_start[task + 1] - schedule.cell_start[task]) // w
    # Functions that overlap are always kept, so that noise which varies is exact.
    overlap = schedule.row[task] == schedule.column[task]
    for i in range(count):
        row, first = slots(schedule, task, i)
        kept = sieve.kept[schedule.cell_start[task] + i * w :]
        mine, factors = shift(block, i * w), shift(address(sieve.factors), first)
        for j in range(w if count > m else w - m):
            scale = sieve.factors[row] * factors[j]
            kept[j] = (abs(mine[j]) * scale > 1.0) | (overlap & (scale > 0))
        for own in (w // 2 - m, w - m):
            for j in range(own, min(own + m, row - first)):
                kept[j] = False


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
    sieve: Sieve,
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
            _far(schedule, task, values, out, 2 * w, scratch)
            continue
        if schedule.kind[task] == LEAVES:
            _leaves(schedule, task, values, work)
        _rotate_columns(schedule.rotation[schedule.column[task]], w, work, scratch)
        q, rows = address(schedule.rotation[schedule.row[task]]), m if level else 2 * m
        if level:
            multiply_short(m, w, 2 * m, shift(q, 2 * m * m), 2 * m, ONE, work, w, out, 2 * w)
        if len(sieve.kept) or cells.start[task + 1] > cells.start[task]:
            _clear(scratch, rows * w)
            multiply_short(rows, w, 2 * m, q, 2 * m, ONE, work, w, scratch, w)
        for k in range(cells.start[task], cells.start[task + 1]):
            entries[np.uint64(k)] = scratch[cells.place[np.uint64(k)]]
        if len(sieve.kept):
            _sift(schedule, task, scratch, sieve)
        _clear(work, 2 * m * w)
