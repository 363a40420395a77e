"""The regression of each clique's last half on its others, and its adjoint.

With a clique's covariance ``R.T @ R``, the last ``m`` columns of ``inv(R)`` are its *panel*. They
turn the clique's moments into white noise. A pivot ``d`` below its node's *floor* ``f`` is replaced
by ``(d**2 + f**2) / (2 f)``, so that the result is a Gaussian whatever the blocks are, with a
continuous gradient.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._numerics import threads, tiles
from ..._numerics.jit import Floats, Ints, compiled_bare, helper, inline
from ..._numerics.pairs import running_total
from ..._numerics.simd import address, shift
from ..._numerics.tiles import PAD, aligned, padded
from .cliques import Cliques, pairs_within
from .covariances import Covariances

# The adjoint takes the cliques in runs of at least this many multiply-adds, and at most so many.
_LEAST_RUN, _MOST_RUNS = 4e6, 256


class Numbers(NamedTuple):
    """What a factorisation leaves."""

    #: The panels, of shape (halves in cliques, m, padded m). A reverse pass has their adjoint here.
    panels: Floats
    own_roots: Floats  #: The transpose of the last block of each ``R``: (cliques, m, m).
    #: The least ratio of pivot to floor in each clique, or 1 if none is below its floor.
    soundness: Floats
    #: The pivots as found and the upper triangle of each ``R``. Empty if they are not kept.
    roots: Floats


class _Table(NamedTuple):
    start: Ints
    halves: Ints
    pair_start: Ints
    pair_place: Ints  #: Where the blocks have each of `pairs_within`.
    root_start: Ints


class Regressions:
    def __init__(self, cliques: Cliques, covariances: Covariances, m: int) -> None:
        pair_start, first, second = pairs_within(cliques)
        block = covariances.find(first // 2, second // 2)
        swapped = first // 2 > second // 2
        row, column = np.where(swapped, second, first) % 2, np.where(swapped, first, second) % 2
        place = ((2 * block + row) * 2 * m + column) * m
        sizes = padded(m * np.diff(cliques.start))
        root_start = running_total(sizes + sizes * (sizes + PAD) // 2)
        self._table = _Table(*cliques, pair_start, place, root_start)
        self._work, self.roots_size = running_total(sizes**3 // 6), int(root_start[-1])
        self._scratch = int(sizes.max()), 4 * padded(m) + 2
        self._rounds = self._colored_runs(pair_start, block)

    def _colored_runs(self, pair_start: Ints, block: Ints) -> list[list[tuple[int, int]]]:
        """Return runs of cliques, in rounds within which no two touch the same block."""
        step = max(self._work[-1] / _MOST_RUNS, _LEAST_RUN)
        cuts = self._work.searchsorted(np.arange(0, self._work[-1], step))
        cuts = np.unique(np.append(cuts, len(self._work) - 1))
        touched = sparse.csr_array((np.ones(len(block), bool), block, pair_start[cuts]))
        conflicts, colors = (touched @ touched.T).toarray(), np.full(len(cuts) - 1, -1)
        for run, others in enumerate(conflicts):
            colors[run] = np.setdiff1d(np.arange(len(cuts)), colors[others])[0]
        return [
            [(int(cuts[run]), int(cuts[run + 1])) for run in np.flatnonzero(colors == color)]
            for color in range(colors.max() + 1)
        ]

    def _room(self) -> Floats:
        size, extra = self._scratch
        return aligned(size * (2 * size + extra))

    def factor(self, blocks: Floats, floors: Floats, numbers: Numbers) -> None:
        """Fill in the `numbers`."""
        threads.over_ranges(
            lambda *span: _factor(self._table, *span, blocks, floors, numbers, self._room()),
            self._work,
            int(_LEAST_RUN),
        )

    def adjoint(self, floors: Floats, numbers: Numbers, panels_bar: Floats, out: Floats) -> Floats:
        """Write the adjoint of the blocks to `out`, and return that of the floors."""
        floors_bar, flat = np.zeros(len(floors)), out.reshape(-1)
        threads.over_ranges(lambda i, j: flat[i:j].fill(0.0), len(flat), 500_000)
        arrays = floors, numbers, panels_bar, out, floors_bar
        for runs in self._rounds:
            threads.each(lambda span: _reverse(self._table, *span, *arrays, self._room()), runs)
        return floors_bar


@inline
def _clear(count: int, x: Any) -> None:
    for i in range(count):
        x[i] = 0.0


@helper
def _exchange(table: _Table, clique: int, blocks: Floats, front: Any, back: bool) -> None:
    """Fill the upper triangle of the `front` from the `blocks`, or add it to them."""
    halves, m = table.halves[table.start[clique] : table.start[clique + 1]], blocks.shape[1] // 2
    size, pair = padded(len(halves) * m), table.pair_start[clique]
    for column in range(len(halves)):
        for row in range(column + 1):
            stored = shift(address(blocks), table.pair_place[pair + row])
            mine = shift(front, (row * size + column) * m)
            swapped = halves[row] // 2 > halves[column] // 2
            for i in range(m):
                x, y = shift(mine, i * size), shift(stored, i if swapped else 2 * m * i)
                if swapped and back:
                    for j in range(m):
                        y[2 * m * j] += x[j]
                elif swapped:
                    for j in range(m):
                        x[j] = y[2 * m * j]
                elif back:
                    for j in range(0, m, 4):
                        a, b, c, d = x[j], x[j + 1], x[j + 2], x[j + 3]
                        e, f, g, h = y[j], y[j + 1], y[j + 2], y[j + 3]
                        y[j], y[j + 1], y[j + 2], y[j + 3] = a + e, b + f, c + g, d + h
                else:
                    for j in range(0, m, 4):
                        x[j], x[j + 1], x[j + 2], x[j + 3] = y[j], y[j + 1], y[j + 2], y[j + 3]
        pair += column + 1
    if not back:
        for i in range(size):
            for j in range(len(halves) * m, size):
                front[i * size + j] = i == j


@helper
def _move_root(size: int, front: Any, packed: Any, save: bool) -> None:
    for i in range(size):
        left = i - i % PAD
        row = shift(front, i * size + left)
        source, target = (row, packed) if save else (packed, row)
        for j in range(size - left):
            target[j] = source[j]
        packed = shift(packed, size - left)


@helper
def _floored_cholesky(count: int, size: int, front: Any, floor: Any, pivots: Any) -> float:
    """Overwrite the `front` with ``R``, and return the least ratio of pivot to floor."""
    least = 1.0
    for k in range(count):
        row = shift(front, k * size)
        pivots[k] = pivot = row[k]
        if pivot < floor[k]:
            least = min(least, pivot / floor[k])
            row[k] = (pivot * pivot + floor[k] * floor[k]) / (2 * floor[k])
        scale = 1 / np.sqrt(row[k])
        for j in range(size):
            row[j] = row[j] * scale if j >= k else 0.0
        for i in range(k + 1, count):
            left = i - i % PAD
            tiles.add_scaled(size - left, -row[i], shift(row, left), shift(front, i * size + left))
    return least


@compiled_bare
def _factor(
    table: _Table,
    first: int,
    stop: int,
    blocks: Floats,
    floors: Floats,
    numbers: Numbers,
    room: Floats,
) -> None:
    m, wide = numbers.panels.shape[1:]
    for clique in range(first, stop):
        start = table.start[clique]
        count = (table.start[clique + 1] - start) * m
        size, front = padded(count), address(room)
        floor = shift(front, size * size)
        pivots, columns = shift(floor, size), shift(floor, 2 * size)
        _exchange(table, clique, blocks, front, np.bool_(False))
        sound = tiles.cholesky(size, front, size)
        for k in range(count):
            floor[k], pivots[k] = (
                floors[table.halves[start + k // m] // 2],
                front[k * size + k] ** 2,
            )
            sound &= pivots[k] >= floor[k]
        numbers.soundness[clique] = 1.0
        if not sound:
            _exchange(table, clique, blocks, front, np.bool_(False))
            for i in range(count, size):
                _clear(i, shift(front, i * size))
            numbers.soundness[clique] = _floored_cholesky(count, size, front, floor, pivots)
        if len(numbers.roots):
            kept = shift(address(numbers.roots), table.root_start[clique])
            for k in range(count):
                kept[k] = pivots[k]
            _move_root(size, front, shift(kept, size), np.bool_(True))
        _clear(size * wide, columns)
        corner = shift(front, (count - m) * (size + 1))
        for i in range(m):
            columns[(count - m + i) * wide + i] = 1.0
            for j in range(m):
                numbers.own_roots[clique, i, j] = corner[j * size + i] if j <= i else 0.0
        tiles.solve(size, wide, front, size, columns, wide)
        panel = address(numbers.panels[start])
        for i in range(count * wide):
            panel[i] = columns[i]


@helper
def _floor_adjoint(
    k: int, size: int, root: Any, pivot: float, floor: float, bar: Any, u: Any
) -> float:
    """Add to the doubled adjoint `bar` what raising pivot `k` implies. Return that of the floor."""
    added_bar, u[k] = bar[k * size + k] / 2, 1.0
    for i in range(k - 1, -1, -1):
        total = 0.0
        for j in range(i + 1, k + 1):
            total += root[i * size + j] * u[j]
        u[i] = -total / root[i * size + i]
    for i in range(k + 1):
        for j in range(i, k + 1):
            bar[i * size + j] += 2 * added_bar * (pivot / floor - 1) * u[i] * u[j]
    return added_bar * (1 - (pivot / floor) ** 2) / 2


@compiled_bare
def _reverse(
    table: _Table,
    first: int,
    stop: int,
    floors: Floats,
    numbers: Numbers,
    panels_bar: Floats,
    blocks_bar: Floats,
    floors_bar: Floats,
    room: Floats,
) -> None:
    m, wide = numbers.panels.shape[1:]
    for clique in range(first, stop):
        start = table.start[clique]
        count = (table.start[clique + 1] - start) * m
        size, root = padded(count), address(room)
        bar, pivots = (
            shift(root, size * size),
            shift(address(numbers.roots), table.root_start[clique]),
        )
        g = shift(bar, size * size)
        rows = shift(g, size * wide)
        _move_root(size, root, shift(pivots, size), np.bool_(False))
        panel, given = address(numbers.panels[start]), address(panels_bar[start])
        for i in range(size * wide):
            g[i] = given[i] if i < count * wide else 0.0
        tiles.solve_transposed(size, wide, root, size, g, wide)
        # The derivative of a Cholesky factor sees the upper triangle, and half of the diagonal.
        for i in range(m):
            g[(count - m + i) * wide + i] /= 2
            _clear(i, shift(g, (count - m + i) * wide))
        tiles.solve(size, wide, root, size, g, wide)
        # With the rows [g, panel, g], one product gives both terms of a symmetric sum.
        for i in range(size):
            for k in range(m):
                rows[k * size + i] = rows[(2 * m + k) * size + i] = g[i * wide + k]
                rows[(m + k) * size + i] = panel[i * wide + k] if i < count else 0.0
        for i in range(size):
            _clear(size - i + i % PAD, shift(bar, i * size + i - i % PAD))
        tiles.multiply_upper(size, 2 * m, -1.0, rows, size, shift(rows, m * size), size, bar, size)
        for k in range(count - 1 if numbers.soundness[clique] < 1 else -1, -1, -1):
            node = table.halves[start + k // m] // 2
            if pivots[k] < floors[node]:
                floors_bar[node] += _floor_adjoint(k, size, root, pivots[k], floors[node], bar, g)
        for i in range(count):
            bar[i * size + i] /= 2
            _clear(i % m, shift(bar, i * size + i - i % m))
        _exchange(table, clique, blocks_bar, bar, np.bool_(True))
