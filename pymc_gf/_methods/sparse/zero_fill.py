"""The Cholesky factorisation that skips every entry outside a pattern, and its reverse pass.

A pattern is a lower triangle by rows: `start` and rising `columns`. A row may lack its diagonal if
no later row has an entry in that column.
"""

import numpy as np

from ..._numerics.jit import Floats, Ints, compiled
from ..._numerics.simd import address, keep


@compiled
def factor(start: Ints, columns: Ints, entries: Floats) -> int:
    """Overwrite `entries` with the factor. Return how many rows had a positive pivot in turn."""
    dense = np.zeros(len(start) - 1)
    row, column, l = address(dense), address(columns), address(entries)
    for i in range(len(dense)):
        for p in range(start[i], start[i + 1]):
            j, total = column[p], 0.0
            pivot = start[j + 1] - 1
            for q in range(start[j], pivot):
                total += l[q] * row[column[q]]
            total = l[p] - total
            if j == i and not 0.0 < total < np.inf:
                return i
            l[p] = row[j] = np.sqrt(total) if j == i else total / l[pivot]
        for p in range(start[i], start[i + 1]):
            row[column[p]] = 0.0
    keep((dense, columns, entries))
    return len(dense)


@compiled
def reverse(start: Ints, columns: Ints, entries: Floats, adjoint: Floats) -> None:
    """Overwrite the `adjoint` of a factor with that of the entries it was made from."""
    dense = np.zeros((2, len(start) - 1))
    row, row_bar = address(dense[0]), address(dense[1])
    column, l, bar = address(columns), address(entries), address(adjoint)
    for i in range(len(start) - 2, -1, -1):
        last = start[i + 1] - 1
        bar[last] /= 2 * l[last]
        for p in range(start[i], last):
            row[column[p]], row_bar[column[p]] = l[p], bar[p] - 2 * bar[last] * l[p]
        for p in range(last - 1, start[i] - 1, -1):
            j = column[p]
            pivot = start[j + 1] - 1
            bar[p] = scale = row_bar[j] / l[pivot]
            bar[pivot] -= scale * l[p]
            # Entries of `row_bar` outside the pattern are written but never read.
            for q in range(start[j], pivot):
                bar[q] -= scale * row[column[q]]
                row_bar[column[q]] -= scale * l[q]
        for p in range(start[i], last):
            row[column[p]] = 0.0
    keep((dense, columns, entries, adjoint))


@compiled
def solve(start: Ints, columns: Ints, entries: Floats, transposed: bool, batch: Floats) -> None:
    """Apply ``inv(L)`` or its transpose to each row of `batch`, for the leading block that fits."""
    n = batch.shape[1]
    for x in batch:
        for step in range(n):
            i = n - 1 - step if transposed else step
            last = start[i + 1] - 1
            if transposed:
                x[i] /= entries[last]
                for p in range(start[i], last):
                    x[columns[p]] -= entries[p] * x[i]
            else:
                total = x[i]
                for p in range(start[i], last):
                    total -= entries[p] * x[columns[p]]
                x[i] = total / entries[last]


@compiled
def outer(start: Ints, columns: Ints, left: Floats, right: Floats) -> Floats:
    """Return ``left.T @ right`` on the pattern."""
    product = np.zeros(len(columns))
    for r in range(len(left)):
        for i in range(len(start) - 1):
            for p in range(start[i], start[i + 1]):
                product[p] += left[r, i] * right[r, columns[p]]
    return product
