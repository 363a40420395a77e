"""The blocks of a hierarchical matrix, and products and solves with them.

Batches have shape ``(r, n)``. A block that is zero, or that has an empty cluster, is None.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numba import carray
from scipy.linalg.blas import dtrsm

from ..._numerics.jit import Floats, Ints, compiled
from ..._numerics.simd import pointer_to


class Leaf(NamedTuple):
    """The matrix ``u.T @ v``, or ``u.T`` itself if `v` is None."""

    u: Floats
    v: Floats | None = None


class Split:
    """A block of two by two blocks, whose first has `rows` rows and `columns` columns."""

    def __init__(self, parts: list[list["Block"]], rows: int, columns: int) -> None:
        self.parts, self.rows, self.columns = parts, rows, columns

    @cached_property
    def table(self) -> Ints:
        """For each leaf its first row and column, their counts, its rank, and where it lies.

        The block must be finished, and its arrays contiguous. A dense leaf has rank zero.
        """
        tables = [np.empty((0, 7), np.int64)]
        for i, j in itertools.product((0, 1), repeat=2):
            part, corner = (
                self.parts[i][j],
                np.array([i * self.rows, j * self.columns, 0, 0, 0, 0, 0]),
            )
            if isinstance(part, Split):
                tables.append(part.table + corner)
            elif part is not None:
                u, v = part
                n, rank, at = (len(u), 0, 0) if v is None else (v.shape[1], len(v), v.ctypes.data)
                tables.append(np.array([[0, 0, u.shape[1], n, rank, u.ctypes.data, at]]) + corner)
        return np.concatenate(tables)

    @property
    def width(self) -> int:
        """The columns up to the last that is not zero."""
        return int((self.table[:, 1] + self.table[:, 3]).max(initial=0))

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy has other addresses.
        return Split, (self.parts, self.rows, self.columns)


Block = Leaf | Split | None


def walk(block: Block, row: int = 0, column: int = 0) -> Iterator[tuple[int, int, Leaf]]:
    """Yield each leaf after its first row and column."""
    if isinstance(block, Leaf):
        yield row, column, block
    elif block is not None:
        for i in (0, 1):
            for j in (0, 1):
                yield from walk(block.parts[i][j], row + i * block.rows, column + j * block.columns)


def times(block: Block, batch: Floats, size: int, transposed: bool = False) -> Floats:
    """Return ``batch @ block.T``, or ``batch @ block`` if `transposed`. It has `size` columns."""
    if isinstance(block, Leaf):
        u, v = block
        if transposed:
            return batch @ u.T if v is None else batch @ u.T @ v
        return batch @ u if v is None else batch @ v.T @ u
    out = np.zeros((size, len(batch)))
    if block is not None:
        _add_products(block.table, np.ascontiguousarray(batch.T), transposed, out)
    return out.T


@compiled
def _add_products(table: Ints, x: Floats, transposed: bool, out: Floats) -> None:
    for leaf in range(len(table)):
        row, column, m, n, rank, u_at, v_at = table[leaf]
        u = carray(pointer_to(u_at), (rank if rank else n, m))
        v = carray(pointer_to(v_at), (rank, n))
        if transposed:
            part, first = u @ x[row : row + m], column
            part = v.T @ part if rank else part
        else:
            part, first = x[column : column + n], row
            part = u.T @ (v @ part if rank else part)
        target, source = out[first : first + len(part)].reshape(-1), part.reshape(-1)
        for i in range(len(source)):
            target[i] += source[i]


def solve(lower: Block, batch: Floats, transposed: bool = False) -> Floats:
    """Return ``batch @ inv(lower).T``, or ``batch @ inv(lower)`` if `transposed`."""
    if lower is None or not len(batch):
        return batch
    if isinstance(lower, Leaf):
        return dtrsm(1.0, lower.u.T, batch.T, lower=True, trans_a=transposed).T
    (first, _), (below, last) = lower.parts
    head, tail = batch[:, : lower.rows], batch[:, lower.rows :]
    if transposed:
        tail = solve(last, tail, True)
        head = solve(first, head - times(below, tail, lower.rows, True), True)
    else:
        head = solve(first, head)
        tail = solve(last, tail - times(below, head, tail.shape[1]))
    return np.concatenate([head, tail], axis=1)


def row_norms2(block: Block, size: int) -> Floats:
    """Return the squared norm of each of the `size` rows."""
    total = np.zeros(size)
    for row, _, (u, v) in walk(block):
        total[row : row + u.shape[1]] += (u * (u if v is None else v @ v.T @ u)).sum(axis=0)
    return total
