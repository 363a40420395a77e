"""A sparse matrix in overlapping tiles that fit the cache.

One product with a large matrix is bound by memory. A tile owns a range of rows and also holds the
*rings* of rows around them, so it can take as many steps of a recurrence as it has rings, with no
word from other tiles. That also spares the threads a meeting at every step.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.jit import Floats, Ints, compiled_exactly
from ..._numerics.pairs import running_total
from ..._numerics.simd import LANES

_TILE_ENTRIES, _MOST_OVERLAP = 50_000, 1.7


class Tiles(NamedTuple):
    """Rows lie side by side in groups of `LANES`, with the diagonal first and zeros to pad."""

    #: For each tile: where it starts in `rows`, then its count of rows up to each ring.
    extent: Ints
    rows: Ints  #: The rows of each tile, the owned ones first, padded to whole groups.
    group_start: Ints
    columns: Ints  #: Numbered within the tile.
    entries: Floats


def tile(matrix: Any) -> Tiles:
    """Tile a CSR `matrix` whose rows are in the order of a balanced cluster tree."""
    n, edges = matrix.shape[0], np.array([0, matrix.shape[0]])
    wanted = min(matrix.nnz / _TILE_ENTRIES, n / 64)
    while wanted > 1.5 and len(edges) - 1 < wanted:
        edges = np.union1d(edges, (edges[:-1] + edges[1:]) // 2)
    graph = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    # In a volume or a tangled graph rings grow fast, and fewer of them pay.
    for depth in (128,) if len(edges) == 2 else (8, 5, 3, 2, 1):
        number = np.full(n, -1)
        found = [_rings(*graph, a, b, depth, number) for a, b in itertools.pairwise(edges)]
        if sum(counts[-2] for counts, _ in found) <= _MOST_OVERLAP * n:
            break
    parts = [_groups(*graph, matrix.data, rows, counts[-2], number) for counts, rows in found]
    sizes, columns, entries = map(np.concatenate, zip(*parts, strict=True))
    rows = [np.pad(rows, (0, -len(rows) % LANES), "edge") for _, rows in found]
    starts = running_total(np.array([len(part) for part in rows]))[:-1]
    extent = np.column_stack([starts, [counts for counts, _ in found]])
    # Short indices leave more of the cache to the entries.
    columns = columns.astype(np.uint16 if extent[:, -1].max() < 2**16 else np.uint32)
    return Tiles(extent, np.concatenate(rows), running_total(sizes), columns, entries)


@compiled_exactly
def _rings(
    start: Ints, columns: Ints, first: int, stop: int, depth: int, seen: Ints
) -> tuple[Ints, Ints]:
    rows, counts, done = list(range(first, stop)), np.full(depth + 1, stop - first), 0
    seen[first:stop] = first
    for ring in range(1, depth + 1):
        for k in range(done, len(rows)):
            for other in columns[start[rows[k]] : start[rows[k] + 1]]:
                if seen[other] != first:
                    seen[other] = first
                    rows.append(other)
        done, counts[ring] = counts[ring - 1], len(rows)
    return counts, np.array(rows)


@compiled_exactly
def _groups(
    start: Ints, columns: Ints, entries: Floats, rows: Ints, inner: int, number: Ints
) -> tuple[Ints, Ints, Floats]:
    """Lay out a tile. Only its `inner` rows have entries; the last ring is only read."""
    sizes = np.zeros(-(-len(rows) // LANES), np.int64)
    for k, row in enumerate(rows):
        number[row] = k
        if k < inner:
            others = np.sum(columns[start[row] : start[row + 1]] != row)
            sizes[k // LANES] = max(sizes[k // LANES], LANES * (1 + others))
    offsets = np.cumsum(sizes) - sizes
    local, values = np.zeros(sizes.sum(), np.uint32), np.zeros(sizes.sum())
    for k, row in enumerate(rows[:inner]):
        diagonal = last = offsets[k // LANES] + k % LANES
        for p in range(start[row], start[row + 1]):
            last += LANES * (columns[p] != row)
            at = diagonal if columns[p] == row else last
            local[at], values[at] = number[columns[p]], entries[p]
    return sizes, local, values
