"""Chebyshev series of a sparse symmetric matrix whose spectrum lies in [-1, 1]."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._geometry.neighbors import nearest_earlier
from .._numerics import threads
from .._numerics.jit import Floats, Ints, bare_kernel, kernel
from .._numerics.simd import LANES, address, fma, load, splat, store

_BLOCK, _GRAIN = 2 * LANES, 100_000


class Doubled(NamedTuple):
    """Twice the matrix, by rows, with unsigned indices."""

    start: Ints
    columns: Ints
    entries: Floats


def series(matrix: Doubled, coefficients: Floats, X: Floats, Z: Floats) -> tuple[Floats, Floats]:
    """Return the sum of ``c[k] * T_k @ x`` for each row of `X`, and each ``z @ T_k @ x``.

    One step of the recurrence is one pass, and four vectors are all that it keeps. If `Z` has no
    rows, the products are skipped.
    """
    total, products = np.empty_like(X), np.zeros((len(X), len(coefficients)))

    def run(rows: slice) -> None:
        count = len(X[rows])
        width = 1 if count == 1 else _BLOCK
        now, before, out, z = np.zeros((4, X.shape[1], width))
        now[:, :count] = X[rows].T
        if len(Z):
            z[:, :count] = Z[rows].T
        out += coefficients[0] * now
        products[rows, 0] = (z * now).sum(axis=0)[:count]
        dots = np.zeros((len(coefficients), width))
        alone = len(X) > _BLOCK or len(matrix.entries) * width < 2 * _GRAIN
        steps = _all_steps if alone else _shared_steps
        steps(matrix, coefficients, now, before, out, z if len(Z) else z[:0], dots)
        total[rows], products[rows, 1:] = out[:, :count].T, dots[1:, :count].T

    threads.each(run, [slice(first, first + _BLOCK) for first in range(0, len(X), _BLOCK)])
    return total, products


def _shared_steps(
    matrix: Doubled, coefficients: Floats,
    now: Floats, before: Floats, out: Floats, z: Floats, dots: Floats,
) -> None:  # fmt: skip
    """As `_all_steps`, with the rows of each step shared among the threads."""
    n, grain = len(now), max(1, len(now) * _GRAIN // (len(matrix.entries) * now.shape[1]))
    step = _step_one if now.shape[1] == 1 else _step_block

    def part(k: int, now: Floats, before: Floats, first: int, stop: int) -> Floats:
        dot = np.zeros(now.shape[1])
        step(matrix, first, stop, 1.0 if k > 1 else 0.5, coefficients[k], now, before, out, z, dot)
        return dot

    for k in range(1, len(coefficients)):
        dots[k] = sum(threads.over_ranges(partial(part, k, now, before), n, grain))
        now, before = before, now


@bare_kernel
def _step_one(
    matrix: Doubled, first: int, stop: int, scale: float, c: float,
    now: Floats, before: Floats, out: Floats, z: Floats, dot: Floats,
) -> None:  # fmt: skip
    """Overwrite `before` with the next vector, and add that to `out` and to the product `dot`."""
    start, columns, entries = (
        address(matrix.start),
        address(matrix.columns),
        address(matrix.entries),
    )
    x, y, total, other, product = address(now), address(before), address(out), address(z), 0.0
    for i in range(first, stop):
        p, end, even, odd = np.int64(start[i]), np.int64(start[i + 1]), 0.0, 0.0
        while p + 1 < end:
            even += entries[p] * x[columns[p]]
            odd += entries[p + 1] * x[columns[p + 1]]
            p += 2
        if p < end:
            even += entries[p] * x[columns[p]]
        y[i] = value = scale * (even + odd) - y[i]
        total[i] += c * value
        if len(z):
            product += other[i] * value
    dot[0] = product


@bare_kernel
def _step_block(
    matrix: Doubled, first: int, stop: int, scale: float, c: float,
    now: Floats, before: Floats, out: Floats, z: Floats, dot: Floats,
) -> None:  # fmt: skip
    """As `_step_one`, for two registers of vectors side by side."""
    x, y, total, products = address(now), address(before), address(out), address(dot)
    for i in range(first, stop):
        low = high = splat(0.0)
        for p in range(matrix.start[i], matrix.start[i + 1]):
            entry, at = splat(matrix.entries[p]), np.int64(matrix.columns[p]) * _BLOCK
            low, high = fma(entry, load(x, at), low), fma(entry, load(x, at + LANES), high)
        for lane, half in ((0, low), (LANES, high)):
            at = i * _BLOCK + lane
            value = splat(scale) * half - load(y, at)
            store(y, at, value)
            store(total, at, fma(splat(c), value, load(total, at)))
            if len(z):
                store(products, lane, fma(value, load(address(z), at), load(products, lane)))


@bare_kernel
def _all_steps(
    matrix: Doubled, coefficients: Floats, now: Floats, before: Floats, out: Floats, z: Floats,
    dots: Floats,
) -> None:  # fmt: skip
    for k in range(1, len(coefficients)):
        scale, c = 1.0 if k > 1 else 0.5, coefficients[k]
        if now.shape[1] == 1:
            _step_one(matrix, np.int64(0), len(now), scale, c, now, before, out, z, dots[k])
        else:
            _step_block(matrix, np.int64(0), len(now), scale, c, now, before, out, z, dots[k])
        now, before = before, now


def probe_traces(matrix: Doubled, places: Floats, degree: int, probes: int) -> Floats:
    """Return two independent estimates of each ``trace(T_k)``, in shares: ``(2, shares, k)``.

    A probe has random signs on the rows of one colour. Those are far apart, so their cross terms
    are small. With two probes a row, the traces are exact.
    """
    n, rng = len(places), np.random.default_rng(0)
    shares, found = min(n, probes // 2), []
    colour = np.arange(n)
    if shares < n:
        colour = _colour(nearest_earlier(places, min(shares - 1, 255))[0], shares)
    for first in range(0, 2 * shares, 64):
        chosen = np.arange(first, min(first + 64, 2 * shares)) % shares
        Z = (colour == chosen[:, None]) * rng.choice([-1.0, 1.0], (len(chosen), n))
        found.append(series(matrix, np.zeros(degree + 1), Z, Z)[1])
    return np.vstack(found).reshape(2, shares, -1)


@kernel
def _colour(nearest: Ints, count: int) -> Ints:
    """Give each row the next colour in turn that none of its `nearest` earlier rows has."""
    colour, taken_for, turn = np.empty(len(nearest), np.int64), np.full(count, -1), 0
    for row in range(len(nearest)):
        for other in nearest[row]:
            if other >= 0:
                taken_for[colour[other]] = row
        while taken_for[turn] == row:
            turn = (turn + 1) % count
        colour[row], turn = turn, (turn + 1) % count
    return colour
