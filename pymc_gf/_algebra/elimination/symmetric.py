"""A sparse symmetric matrix, from one of each pair of its entries."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._numerics import threads
from ..._numerics.jit import Floats, Ints, compiled_exactly
from ..._numerics.pairs import running_total


def symmetric_from_half(entries: Floats, rows: Ints, columns: Ints, n: int) -> Any:
    """Return the sparse symmetric matrix that has one of each pair of its entries given."""
    start, neighbors, data = both_halves(entries, rows, columns, n)
    start = start.astype(np.int32) if start[-1] < 2**31 else start
    return sparse.csr_array((data, neighbors, start), shape=(n, n))


def both_halves(entries: Floats, rows: Ints, columns: Ints, n: int) -> tuple[Ints, Ints, Floats]:
    """Return row starts, columns and, if there are any, the `entries`."""
    start = running_total(_row_lengths(rows, columns, n))
    out = start[:-1].copy(), np.empty(start[-1], np.int32), np.empty(start[-1] * (len(entries) > 0))
    threads.over_ranges(lambda *span: _fill_rows(*span, entries, rows, columns, *out), start, 10**6)
    return start, *out[1:]


@compiled_exactly
def _row_lengths(rows: Ints, columns: Ints, n: int) -> Ints:
    lengths = np.zeros((2, n), np.int64)
    for k in range(len(rows)):
        lengths[0, rows[k]] += 1
        lengths[1, columns[k]] += rows[k] != columns[k]
    return lengths[0] + lengths[1]


@compiled_exactly
def _fill_rows(
    first: int,
    stop: int,
    entries: Floats,
    rows: Ints,
    columns: Ints,
    cursor: Ints,
    neighbors: Ints,
    data: Floats,
) -> None:
    for k in range(len(rows)):
        i, j = rows[k], columns[k]
        for _ in range(1 + (i != j)):
            if first <= i < stop:
                neighbors[cursor[i]] = j
                if len(entries):
                    data[cursor[i]] = entries[k]
                cursor[i] += 1
            i, j = j, i
