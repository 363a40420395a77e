"""The routines of `tiles` on array views, with large ones shared among the threads.

Sizes are multiples of `PAD`. Rows are contiguous, except in the left factor of a product.
"""

from collections.abc import Callable

import numpy as np

from . import threads, tiles
from .jit import Floats, Ints, compiled, compiled_for_views
from .simd import address, keep
from .tiles import PAD

# In multiply-adds: about a millisecond.
_LEAST_TASK = 10_000_000


def _by_columns(task: Callable[[int, int], object], cost: Ints) -> None:
    """Run `task` on ranges of columns, given the `cost` of each."""
    work = np.concatenate([[0], np.cumsum(cost[::PAD] * PAD)]).astype(np.int64)
    threads.over_ranges(lambda start, stop: task(start * PAD, stop * PAD), work, _LEAST_TASK)


def add_product(alpha: float, a: Floats, b: Floats, c: Floats) -> None:
    """Add ``alpha * a @ b`` to `c`."""
    if a.size * c.shape[1] < _LEAST_TASK:
        return _multiply(alpha, a, b, c)
    cost = np.full(c.shape[1], a.size)
    return _by_columns(lambda i, j: _multiply(alpha, a, b[:, i:j], c[:, i:j]), cost)


def add_upper(alpha: float, a: Floats, b: Floats, c: Floats) -> None:
    """Add ``alpha * a.T @ b`` to the upper triangle of `c`. The rest of `c` is scratch."""

    def run(i: int, j: int) -> None:
        _multiply(alpha, a[:, :i].T, b[:, i:j], c[:i, i:j])
        _multiply_upper(alpha, a[:, i:j], b[:, i:j], c[i:j, i:j])

    _by_columns(run, len(a) * np.arange(1, len(c) + 1))


def solve(r: Floats, b: Floats, transposed: bool = False) -> None:
    """Overwrite `b` with ``inv(r) @ b`` or ``inv(r.T) @ b``, for an upper triangular `r`."""
    if r.size * b.shape[1] < _LEAST_TASK:
        return _solve(r, b, transposed)
    return _by_columns(lambda i, j: _solve(r, b[:, i:j], transposed), np.full(b.shape[1], r.size))


def solve_lower(r: Floats, b: Floats) -> None:
    """As `solve`, for a square `b`, where only the lower triangle of the result is wanted."""

    def run(start: int, stop: int) -> None:
        for i in range(start, stop, 240):
            _solve(r[i:, i:], b[i:, i : min(i + 240, stop)], False)

    _by_columns(run, np.arange(len(r), 0, -1) ** 2)


def cholesky(a: Floats) -> bool:
    """Overwrite `a` with its upper Cholesky factor and zeros; return False if there is none."""
    if len(a) <= 512:
        return _cholesky(a)
    half = len(a) // (2 * PAD) * PAD
    if not cholesky(a[:half, :half]):
        return False
    solve(a[:half, :half], a[:half, half:], transposed=True)
    add_upper(-1.0, a[:half, half:], a[:half, half:], a[half:, half:])
    a[half:, :half] = 0.0
    return cholesky(a[half:, half:])


@compiled_for_views
def _multiply(alpha: float, a: Floats, b: Floats, c: Floats) -> None:
    tiles.multiply(
        c.shape[0],
        c.shape[1],
        len(b),
        alpha,
        address(a),
        a.strides[0] // 8,
        a.strides[1] // 8,
        address(b),
        b.strides[0] // 8,
        address(c),
        c.strides[0] // 8,
    )
    keep((a, b, c))


@compiled_for_views
def _multiply_upper(alpha: float, a: Floats, b: Floats, c: Floats) -> None:
    tiles.multiply_upper(
        len(c),
        len(a),
        alpha,
        address(a),
        a.strides[0] // 8,
        address(b),
        b.strides[0] // 8,
        address(c),
        c.strides[0] // 8,
    )
    keep((a, b, c))


@compiled_for_views
def _solve(r: Floats, b: Floats, transposed: bool) -> None:
    arguments = len(r), b.shape[1], address(r), r.strides[0] // 8, address(b), b.strides[0] // 8
    if transposed:
        tiles.solve_transposed(*arguments)
    else:
        tiles.solve(*arguments)
    keep((r, b))


@compiled_for_views
def _cholesky(a: Floats) -> bool:
    ok = tiles.cholesky(len(a), address(a), a.strides[0] // 8)
    for i in range(len(a)):
        a[i, :i] = 0.0
    return ok


@compiled
def mirror(a: Floats) -> None:
    """Copy the upper triangle of `a` to the lower."""
    for first in range(0, len(a), PAD):
        for j in range(first + PAD):
            for i in range(max(first, j + 1), first + PAD):
                a[i, j] = a[j, i]
