"""The covariances of the moments of near nodes on each level: a linear map of kernel values.

A *block* is the covariance of all ``2 m`` functions of two nodes, the earlier one's as its rows. It
is rotated from four *quarters*, those of their children's scaling functions. A quarter is read from
the children's own block, or is interpolated if they are far apart. So a block's error is small
beside the variances on its own level, however much larger those of coarser levels are.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._geometry.block_tree import gaps, length, level_nodes
from ..._numerics import threads
from ..._numerics.jit import Floats, Ints, compiled_bare, helper, inline
from ..._numerics.simd import address, shift
from ..._numerics.tiles import ONE, aligned, multiply_short, padded
from .far_field import build_skeletons, value_pairs
from .levels import Levels

_MIRRORED = -1


class _Table(NamedTuple):
    """The blocks, level after level, and the numbers that they work with."""

    row: Ints
    column: Ints
    #: For each quarter, the block that has it; `_MIRRORED`; or ``-2`` less its first kernel value.
    source: Ints
    leaf_values: Ints  #: The first kernel value of each block of leaves, which come last.
    sizes: Ints  #: The sites of each node's skeleton, and then of each leaf.
    #: The weight of each site of a skeleton in each scaling function, and its transpose.
    weights: Floats
    weights_transposed: Floats
    rotation: Floats
    transposed: Floats


class Covariances:
    """The blocks of the pairs of nodes `rows` and `columns`, and those that they are made from."""

    def __init__(self, levels: Levels, rows: Ints, columns: Ints, threshold: float) -> None:
        basis, self._nodes, self._m = levels.basis, levels.nodes, levels.m
        digits = max(-math.log10(threshold), 2.0)
        # A very smooth kernel gives wavelets a variance of twice the order of their moments.
        degree = round(digits) + basis.moments + (5 if basis.points.shape[1] == 1 else 1)
        wanted = np.unique(self._key(rows, columns))
        self._keys, quarters = self._with_descendants(levels, wanted, min(0.2 * digits, 1.5))
        row, column = np.divmod(self._keys, self._nodes)
        self._level_start = row.searchsorted(2 ** np.arange(levels.depth + 2) - 1)
        source = np.minimum(self._keys.searchsorted(quarters), len(row) - 1)
        far = (self._keys[source] != quarters) & (quarters != _MIRRORED)

        skeletons = build_skeletons(basis, degree, np.arange(2, levels.depth + 1))
        leaves = slice(self._level_start[-2], None)
        first, second = (
            np.concatenate([of_far, self._nodes + of_leaves[leaves] - levels.leaves.start])
            for of_far, of_leaves in zip(
                np.divmod(quarters[far], self._nodes), (row, column), strict=True
            )
        )
        self.pairs, value_start, self.diagonal = value_pairs(basis, skeletons, first, second)
        source[far], source[quarters == _MIRRORED] = -2 - value_start[: far.sum()], _MIRRORED

        ranks = np.diff(skeletons.start)
        weights = np.zeros((self._nodes, padded(ranks.max()), padded(self._m)))
        for level in range(levels.depth + 1):
            nodes = level_nodes(level)
            lagrange = skeletons.weights[slice(*skeletons.weight_start[[nodes.start, nodes.stop]])]
            scaling = lagrange.reshape(-1, len(basis.occupied) >> level)[:, -self._m :]
            weights[nodes, :, : self._m][np.arange(weights.shape[1]) < ranks[nodes, None]] = scaling
        self._table = _Table(
            row,
            column,
            source,
            value_start[far.sum() : -1],
            np.concatenate([ranks, np.diff(basis.leaf_start)]),
            weights,
            np.ascontiguousarray(weights.swapaxes(1, 2)),
            levels.rotation,
            levels.transposed,
        )
        self.shape = len(row), 2 * self._m, 2 * self._m
        #: The block of each node with itself.
        self.own = self.find(np.arange(self._nodes), np.arange(self._nodes))

    def _key(self, rows: Ints, columns: Ints) -> Ints:
        return np.minimum(rows, columns) * self._nodes + np.maximum(rows, columns)

    def find(self, rows: Ints, columns: Ints) -> Ints:
        """Return the block of each of these pairs of nodes."""
        return self._keys.searchsorted(self._key(rows, columns))

    def _with_descendants(
        self, levels: Levels, wanted: Ints, separation: float
    ) -> tuple[Ints, Ints]:
        """Return the keys of all blocks, and those of the quarters of all above the leaves."""
        basis, keys, quarters = levels.basis, [wanted[:1]], [np.empty((0, 4), np.int64)]
        diameter = length(basis.high - basis.low)
        for level in range(1, levels.depth + 1):
            row, column = np.divmod(keys[-1][:, None], self._nodes)
            row, column = (2 * row + [1, 1, 2, 2]).ravel(), (2 * column + [1, 2, 1, 2]).ravel()
            gap = length(gaps(basis, row, column))  # type: ignore[arg-type]
            near = gap <= separation * np.maximum(diameter[row], diameter[column])
            key, nodes = self._key(row, column), level_nodes(level)
            quarters.append(np.where(row > column, _MIRRORED, key).reshape(-1, 4))
            span = wanted.searchsorted([nodes.start * self._nodes, nodes.stop * self._nodes])
            keys.append(np.union1d(wanted[slice(*span)], key[near | (level < 2)]))
        return np.concatenate(keys), np.concatenate(quarters)

    def _sweep(self, routine: Any, level: int, values: Floats, blocks: Floats) -> None:
        first, stop = self._level_start[level : level + 2]
        side = max(2 * self._m, self._table.weights.shape[1])

        def run(start: int, end: int) -> None:
            scratch = aligned(4 * side * side).reshape(4, -1)
            routine(self._table, first + start, first + end, values, blocks, scratch)

        threads.over_ranges(run, int(stop - first), 1 + 4_000_000 // side**3)

    def fill(self, values: Floats, blocks: Floats) -> None:
        """Write the `blocks`, given the kernel at `pairs`."""
        for level in reversed(range(len(self._level_start) - 1)):
            self._sweep(_forward, level, values, blocks)

    def adjoint(self, blocks_bar: Floats, values_bar: Floats) -> None:
        """Write the transpose of `fill` to `values_bar`. `blocks_bar` is overwritten."""
        for level in range(len(self._level_start) - 1):
            self._sweep(_backward, level, values_bar, blocks_bar)


@helper
def _product(m: int, n: int, k: int, a: Any, lda: int, b: Any, ldb: int, c: Any) -> None:
    """Write ``A @ B`` to the packed matrix C, `m` by `n`."""
    for i in range(m * n):
        c[i] = 0.0
    multiply_short(m, n, k, a, lda, ONE, b, ldb, c, n)


@inline
def _move(rows: int, columns: int, a: Any, lda: int, b: Any, ldb: int) -> None:
    for i in range(rows):
        for j in range(columns):
            b[i * ldb + j] = a[i * lda + j]


@inline
def _children(table: _Table, block: int, quarter: int) -> tuple[int, int]:
    return 2 * table.row[block] + 1 + quarter // 2, 2 * table.column[block] + 1 + quarter % 2


@inline
def _leaf_shape(table: _Table, block: int) -> tuple[int, int]:
    skip = len(table.rotation) - len(table.rotation) // 2
    return table.sizes[table.row[block] + skip], table.sizes[table.column[block] + skip]


@compiled_bare
def _forward(
    table: _Table, first: int, stop: int, values: Floats, blocks: Floats, scratch: Floats
) -> None:
    size, wide, tall = blocks.shape[1], table.weights.shape[2], table.weights.shape[1]
    m, work, one, other = size // 2, address(scratch[0]), address(scratch[1]), address(scratch[2])
    for block in range(first, stop):
        if block >= len(table.source):
            rows, columns = _leaf_shape(table, block)
            given = shift(address(values), table.leaf_values[block - len(table.source)])
            for i in range(size * size):
                work[i] = 0.0
            _move(rows, columns, given, columns, work, size)
        for quarter in range(4 * (block < len(table.source))):
            source = table.source[block, quarter]
            out = shift(work, quarter // 2 * m * size + quarter % 2 * m)
            if source >= 0:
                _move(m, m, address(blocks[source]), size, out, size)
            elif source == _MIRRORED:
                for i in range(m):
                    for j in range(m):
                        out[i * size + j] = work[j * size + m + i]
            else:
                s, t = _children(table, block, quarter)
                rows, columns = table.sizes[s], table.sizes[t]
                # This reads a little beyond its values, which those of the leaves follow.
                given, left = shift(address(values), -2 - source), table.weights_transposed[s]
                _product(m, padded(columns), rows, address(left), tall, given, columns, one)
                right = address(table.weights[t])
                _product(m, wide, columns, one, padded(columns), right, wide, other)
                _move(m, m, other, wide, out, size)
        _product(size, size, size, address(table.rotation[table.row[block]]), size, work, size, one)
        right = address(table.transposed[table.column[block]])
        _product(size, size, size, one, size, right, size, address(blocks[block]))


@compiled_bare
def _backward(
    table: _Table, first: int, stop: int, values_bar: Floats, blocks_bar: Floats, scratch: Floats
) -> None:
    size, wide, tall = blocks_bar.shape[1], table.weights.shape[2], table.weights.shape[1]
    m, work, one, other = size // 2, address(scratch[0]), address(scratch[1]), address(scratch[2])
    for block in range(first, stop):
        left = address(table.transposed[table.row[block]])
        _product(size, size, size, left, size, address(blocks_bar[block]), size, one)
        right = address(table.rotation[table.column[block]])
        _product(size, size, size, one, size, right, size, work)
        if block >= len(table.source):
            rows, columns = _leaf_shape(table, block)
            out = shift(address(values_bar), table.leaf_values[block - len(table.source)])
            _move(rows, columns, work, size, out, columns)
            continue
        for quarter in range(3, -1, -1):
            source = table.source[block, quarter]
            bar = shift(work, quarter // 2 * m * size + quarter % 2 * m)
            if source >= 0:
                out = address(blocks_bar[source])
                for i in range(m):
                    for j in range(m):
                        out[i * size + j] += bar[i * size + j]
            elif source == _MIRRORED:
                for i in range(m):
                    for j in range(m):
                        work[j * size + m + i] += bar[i * size + j]
            else:
                s, t = _children(table, block, quarter)
                rows, columns = table.sizes[s], table.sizes[t]
                n, right = padded(columns), address(table.weights_transposed[t])
                _product(m, n, m, bar, size, right, tall, one)
                _product(-(-rows // 4) * 4, n, m, address(table.weights[s]), wide, one, n, other)
                _move(rows, columns, other, n, shift(address(values_bar), -2 - source), columns)
