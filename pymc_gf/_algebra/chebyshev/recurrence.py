"""The three-term recurrence, for tiles of twice the matrix."""

from functools import partial
from typing import Any

import numpy as np

from ..._numerics import threads
from ..._numerics.jit import Floats, compiled, helper
from ..._numerics.simd import LANES, address, fma, keep, load, pick, shift, splat, store
from .tiling import Tiles


def series(tiles: Tiles, coefficients: Floats, X: Floats, Z: Floats) -> tuple[Floats, Floats]:
    """Return the sum of ``c[k] * T_k @ x`` for each row of `X`, and each ``z @ T_k @ x``.

    It keeps six vectors for each, whatever the degree. If `Z` has no rows, the products are zero.
    """
    total, products = np.empty_like(X), np.zeros((len(X), len(coefficients)))
    depth = tiles.extent.shape[1] - 2

    def run(rows: slice) -> None:
        count = len(X[rows])
        vectors = np.zeros((6, X.shape[1], 1 if count == 1 else LANES))
        pair, spare, out, z = vectors[:2], vectors[2:4], vectors[4], vectors[5]
        pair[0, :, :count] = X[rows].T
        out += coefficients[0] * pair[0]
        if len(Z):
            z[:, :count], products[rows, 0] = Z[rows].T, (Z[rows] * X[rows]).sum(axis=1)
        for k in range(1, len(coefficients), depth):
            arrays = coefficients[k : k + depth], pair, spare, out, z if len(Z) else z[:0]
            dots = threads.over_ranges(
                partial(_advance, tiles, k == 1, *arrays), len(tiles.extent), 1
            )
            products[rows, k : k + depth] = sum(dots)[:, :count].T  # type: ignore[index]
            pair, spare = spare, pair
        total[rows] = out[:, :count].T

    threads.each(run, [slice(first, first + LANES) for first in range(0, len(X), LANES)])
    return total, products


@compiled
def _advance(
    tiles: Tiles,
    starting: bool,
    coefficients: Floats,
    pair: Floats,
    result: Floats,
    out: Floats,
    z: Floats,
    first: int,
    stop: int,
) -> Floats:
    """Take a step for each coefficient on these tiles, from the last `pair` to the `result`."""
    steps, width = len(coefficients), out.shape[1]
    local = np.zeros((2, (tiles.extent[:, -1].max() + LANES) * width))
    dots = np.zeros((steps, width))
    for extent in tiles.extent[first:stop]:
        rows, groups = (
            shift(address(tiles.rows), extent[0]),
            tiles.group_start[extent[0] // LANES :],
        )
        now, before = address(local[0]), address(local[1])
        latest, earlier = address(pair[0]), address(pair[1])
        for k in range(extent[1 + steps]):
            if width == 1:
                now[k], before[k] = latest[rows[k]], earlier[rows[k]]
            else:
                store(now, k * LANES, load(latest, rows[k] * LANES))
                store(before, k * LANES, load(earlier, rows[k] * LANES))
        at, owned = rows[0] * width, extent[1] * width
        total, other = shift(address(out), at), shift(address(z), at)
        for step in range(steps):
            count, scale = -(-extent[steps - step] // LANES), 0.5 if starting and step == 0 else 1.0
            matrix = address(groups), address(tiles.columns), address(tiles.entries)
            if width == 1:
                _step_one(*matrix, count, scale, now, before)
            else:
                _step_lanes(*matrix, count, scale, now, before)
            now, before = before, now
            _accumulate(
                owned, coefficients[step], now, total, other, dots[step, : width * (len(z) > 0)]
            )
        latest, earlier = shift(address(result[0]), at), shift(address(result[1]), at)
        for k in range(owned):
            latest[k], earlier[k] = now[k], before[k]
    keep((local, pair, result, out, z))
    return dots


@helper
def _step_one(
    start: Any, columns: Any, entries: Any, groups: int, scale: float, x: Any, y: Any
) -> None:
    """Overwrite `y` with the next vector, a row in each lane."""
    for group in range(groups):
        at, p = group * LANES, start[group]
        total = load(entries, p) * load(x, at)
        while (p := p + LANES) < start[group + 1]:
            total = fma(load(entries, p), pick(x, shift(columns, p)), total)
        store(y, at, splat(scale) * total - load(y, at))


@helper
def _step_lanes(
    start: Any, columns: Any, entries: Any, groups: int, scale: float, x: Any, y: Any
) -> None:
    """As `_step_one`, with a vector in each lane."""
    for group in range(groups):
        for lane in range(0, LANES, 2):
            a = b = splat(0.0)
            for p in range(start[group] + lane, start[group + 1], LANES):
                a = fma(splat(entries[p]), load(x, LANES * columns[p]), a)
                b = fma(splat(entries[p + 1]), load(x, LANES * columns[p + 1]), b)
            at = (group * LANES + lane) * LANES
            store(y, at, splat(scale) * a - load(y, at))
            store(y, at + LANES, splat(scale) * b - load(y, at + LANES))


@helper
def _accumulate(count: int, c: float, x: Any, total: Any, z: Any, dot: Floats) -> None:
    for k in range(count):
        total[k] += c * x[k]
    if len(dot) == 1:
        product = 0.0
        for k in range(count):
            product += z[k] * x[k]
        dot[0] += product
    elif len(dot):
        products = load(address(dot), 0)
        for k in range(0, count, LANES):
            products = fma(load(z, k), load(x, k), products)
        store(address(dot), 0, products)
