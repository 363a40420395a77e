"""Dense products, Cholesky factors and triangular solves for the fronts of a tree.

Most fronts have a few hundred rows. At that size OpenBLAS's triangular routines run at a quarter
of the processor's peak, so they are written here on one register tile of 4 rows by 3 vectors, and
blocked for the cache when a front is large. No BLAS threads are involved.

Matrices are row-major and passed as a pointer and a leading dimension. Every size is a multiple
of `PAD`, so there are no edges to handle. A symmetric or triangular matrix lives in its upper
triangle; what lies below the diagonal is scratch, which never reaches a result.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from .jit import Floats, compiled, helper, inline, pasted
from .simd import LANES, address, fma, fnma, keep, lane_sum, load, shift, splat, store

PAD = 8
_WIDE = 3 * LANES
#: Numba compiles a function again for each literal argument; this is an ordinary integer to it.
ONE = np.int64(1)
_DEPTH = 256
_BREADTH = 240


@register_jitable
def padded(size: Any) -> Any:
    """Round `size` up to a multiple of `PAD`."""
    return -(-size // PAD) * PAD


def aligned(size: int) -> Floats:
    """Return an uninitialised vector that starts on a cache line."""
    raw = np.empty(size + PAD)
    skip = -(raw.ctypes.data // 8) % PAD
    return raw[skip : skip + size]


@inline
def _aligned(raw: Floats, rows: int, columns: int) -> Floats:
    skip = (PAD - np.int64(raw.ctypes.data) // 8 % PAD) % PAD
    return raw[skip : skip + rows * columns].reshape(rows, columns)


@compiled
def matrix(rows: int, columns: int) -> Floats:
    """Return a zero matrix that starts on a cache line."""
    return _aligned(np.zeros(rows * columns + PAD), rows, columns)


@compiled
def blank(rows: int, columns: int) -> Floats:
    """As `matrix`, for a caller that writes every entry it reads."""
    return _aligned(np.empty(rows * columns + PAD), rows, columns)


@inline
def dot(n: int, a: Any, b: Any) -> float:
    """Return the inner product of two vectors of length `n`."""
    total = splat(0.0)
    for i in range(0, n, LANES):
        total = fma(load(a, i), load(b, i), total)
    return lane_sum(total)


@inline
def add_scaled(n: int, scale: float, a: Any, b: Any) -> None:
    """Add ``scale * a`` to the vector `b` of length `n`."""
    for i in range(0, n, LANES):
        store(b, i, fma(splat(scale), load(a, i), load(b, i)))


@helper
def transpose(m: int, n: int, a: Any, lda: int, b: Any, ldb: int) -> None:
    """Write the transpose of A, m by n, to B."""
    for i0 in range(0, m, PAD):
        for j in range(n):
            for i in range(PAD):
                b[j * ldb + i0 + i] = a[(i0 + i) * lda + j]


@inline
def _add_column(c: Any, ldc: int, scale: Any, x0: Any, x1: Any, x2: Any, x3: Any) -> None:
    store(c, 0, fma(scale, x0, load(c, 0)))
    store(c, ldc, fma(scale, x1, load(c, ldc)))
    store(c, 2 * ldc, fma(scale, x2, load(c, 2 * ldc)))
    store(c, 3 * ldc, fma(scale, x3, load(c, 3 * ldc)))


@inline
def _tile(
    vectors: int,
    k: int,
    alpha: float,
    a: Any,
    a_row: int,
    a_step: int,
    b: Any,
    ldb: int,
    c: Any,
    ldc: int,
) -> None:
    """Add ``alpha * A @ B`` to 4 rows of C. `vectors` is a constant, so its tests compile away."""
    x0 = x1 = x2 = x3 = y0 = y1 = y2 = y3 = z0 = z1 = z2 = z3 = splat(0.0)
    for _ in range(k):
        # One entry of A at a time: the sums, this and a row of B just fill 16 registers.
        u = load(b, 0)
        v = load(b, LANES) if vectors > 1 else u
        w = load(b, 2 * LANES) if vectors > 2 else u
        t = splat(a[0])
        x0, y0, z0 = fma(t, u, x0), fma(t, v, y0), fma(t, w, z0)
        t = splat(a[a_row])
        x1, y1, z1 = fma(t, u, x1), fma(t, v, y1), fma(t, w, z1)
        t = splat(a[2 * a_row])
        x2, y2, z2 = fma(t, u, x2), fma(t, v, y2), fma(t, w, z2)
        t = splat(a[3 * a_row])
        x3, y3, z3 = fma(t, u, x3), fma(t, v, y3), fma(t, w, z3)
        a, b = shift(a, a_step), shift(b, ldb)
    scale = splat(alpha)
    _add_column(c, ldc, scale, x0, x1, x2, x3)
    if vectors > 1:
        _add_column(shift(c, LANES), ldc, scale, y0, y1, y2, y3)
    if vectors > 2:
        _add_column(shift(c, 2 * LANES), ldc, scale, z0, z1, z2, z3)


@helper
def _strip(
    n: int,
    k: int,
    alpha: float,
    a: Any,
    a_row: int,
    a_step: int,
    b: Any,
    ldb: int,
    c: Any,
    ldc: int,
) -> None:
    """Add ``alpha * A @ B`` to 4 rows and `n` columns of C."""
    # Two tiles of 2 vectors beat one of 3 and one of 1, which cannot hide the latency.
    while n >= _WIDE and n != 4 * LANES:
        _tile(3, k, alpha, a, a_row, a_step, b, ldb, c, ldc)
        n, b, c = n - _WIDE, shift(b, _WIDE), shift(c, _WIDE)
    while n >= 2 * LANES:
        _tile(2, k, alpha, a, a_row, a_step, b, ldb, c, ldc)
        n, b, c = n - 2 * LANES, shift(b, 2 * LANES), shift(c, 2 * LANES)
    if n:
        _tile(1, k, alpha, a, a_row, a_step, b, ldb, c, ldc)


@compiled
def _product(
    m: int,
    n: int,
    k: int,
    alpha: float,
    a: Any,
    a_row: int,
    a_step: int,
    b: Any,
    ldb: int,
    c: Any,
    ldc: int,
    slope: int,
) -> None:
    """Add ``alpha * A @ B`` to C; with `slope` 1, only on and above the diagonal."""
    if k * n <= _DEPTH * _BREADTH or m <= PAD:
        for i in range(0, m, 4):
            skip = slope * (i - i % LANES)
            rows, out = shift(a, i * a_row), shift(c, i * ldc + skip)
            _strip(n - skip, k, alpha, rows, a_row, a_step, shift(b, skip), ldb, out, ldc)
        return
    # A block of B is copied, strip after strip, to stay in the second cache level, and 8 rows of
    # A in the first.
    buffer = np.empty(_DEPTH * (_BREADTH + PAD) + PAD)
    block = shift(address(buffer), -(np.int64(buffer.ctypes.data) // 8) % PAD)
    band = shift(block, _DEPTH * _BREADTH)
    for l0 in range(0, k, _DEPTH):
        depth = min(_DEPTH, k - l0)
        for j0 in range(0, n, _BREADTH):
            width = min(_BREADTH, n - j0)
            for l in range(depth):
                for j in range(0, width, LANES):
                    at = (j - j % _WIDE) * depth + l * _WIDE + j % _WIDE
                    store(block, at, load(b, (l0 + l) * ldb + j0 + j))
            for i in range(0, j0 + width if slope else m, PAD):
                rows, row, step = shift(a, i * a_row + l0 * a_step), a_row, a_step
                if a_row == 1:
                    for l in range(depth):
                        for j in range(0, PAD, LANES):
                            store(band, l * PAD + j, load(rows, l * a_step + j))
                    rows, step = band, PAD
                skip = slope * max(i - j0, 0)
                for left in range(skip - skip % _WIDE, width, _WIDE):
                    j = max(left, skip)
                    strip, out = shift(block, left * depth + j - left), shift(c, i * ldc + j0 + j)
                    for half in range(0, PAD, 4):
                        _strip(
                            min(left + _WIDE, width) - j,
                            depth,
                            alpha,
                            shift(rows, half * row),
                            row,
                            step,
                            strip,
                            np.int64(_WIDE),
                            shift(out, half * ldc),
                            ldc,
                        )
    keep(buffer)


@pasted
def multiply(
    m: int,
    n: int,
    k: int,
    alpha: float,
    a: Any,
    a_row: int,
    a_step: int,
    b: Any,
    ldb: int,
    c: Any,
    ldc: int,
) -> None:
    """Add ``alpha * A @ B`` to C, m by n, where ``A[i, l] = a[i * a_row + l * a_step]``."""
    _product(m, n, k, alpha, a, a_row, a_step, b, ldb, c, ldc, np.int64(0))


@helper
def multiply_short(
    m: int, n: int, k: int, a: Any, a_row: int, a_step: int, b: Any, ldb: int, c: Any, ldc: int
) -> None:
    """Add ``A @ B`` to C, as `multiply` does, for a few rows: `m` may be any multiple of 4."""
    for j in range(0, n, _BREADTH):
        for i in range(0, m, 4):
            rows, out = shift(a, i * a_row), shift(c, i * ldc + j)
            _strip(min(_BREADTH, n - j), k, 1.0, rows, a_row, a_step, shift(b, j), ldb, out, ldc)


@pasted
def multiply_upper(
    m: int, k: int, alpha: float, a: Any, lda: int, b: Any, ldb: int, c: Any, ldc: int
) -> None:
    """Add ``alpha * A.T @ B`` to the upper triangle of C, for A and B of k rows and m columns."""
    _product(m, m, k, alpha, a, ONE, lda, b, ldb, c, ldc, ONE)


@inline
def _substitute(n: int, r: Any, r_row: int, r_step: int, b: Any, ldb: int) -> None:
    """Solve 4 rows of B against the lower triangle ``T[i, l] = r[i * r_row + l * r_step]``."""
    diagonal = r_row + r_step
    d0, d1 = splat(1.0 / r[0]), splat(1.0 / r[diagonal])
    d2, d3 = splat(1.0 / r[2 * diagonal]), splat(1.0 / r[3 * diagonal])
    t10, t20, t30 = splat(r[r_row]), splat(r[2 * r_row]), splat(r[3 * r_row])
    t21, t31 = splat(r[2 * r_row + r_step]), splat(r[3 * r_row + r_step])
    t32 = splat(r[3 * r_row + 2 * r_step])
    for j in range(0, n, LANES):
        x0 = load(b, j) * d0
        x1 = fnma(t10, x0, load(b, ldb + j)) * d1
        x2 = fnma(t21, x1, fnma(t20, x0, load(b, 2 * ldb + j))) * d2
        x3 = fnma(t32, x2, fnma(t31, x1, fnma(t30, x0, load(b, 3 * ldb + j)))) * d3
        store(b, j, x0)
        store(b, ldb + j, x1)
        store(b, 2 * ldb + j, x2)
        store(b, 3 * ldb + j, x3)


@inline
def _block_rows(m: int, n: int) -> int:
    """Return how many rows of a triangular problem to finish at a time."""
    return max(m, PAD) if m * n <= 2 * _DEPTH * _BREADTH else _DEPTH // 2


@helper
def solve_transposed(m: int, n: int, r: Any, ldr: int, b: Any, ldb: int) -> None:
    """Overwrite B, m by n, with ``inv(R.T) @ B``."""
    block = _block_rows(m, n)
    for first in range(0, m, block):
        last = min(first + block, m)
        for j in range(0, n, 2 * _BREADTH):
            width, known = min(2 * _BREADTH, n - j), shift(b, first * ldb + j)
            for i in range(first, last, 4):
                rows, column = shift(b, i * ldb + j), shift(r, first * ldr + i)
                _strip(width, i - first, -1.0, column, ONE, ldr, known, ldb, rows, ldb)
                _substitute(width, shift(r, i * ldr + i), ONE, ldr, rows, ldb)
        multiply(
            m - last,
            n,
            last - first,
            -1.0,
            shift(r, first * ldr + last),
            ONE,
            ldr,
            shift(b, first * ldb),
            ldb,
            shift(b, last * ldb),
            ldb,
        )


@helper
def solve(m: int, n: int, r: Any, ldr: int, b: Any, ldb: int) -> None:
    """Overwrite B, m by n, with ``inv(R) @ B``."""
    block = _block_rows(m, n)
    for last in range(m, 0, -block):
        first = max(last - block, 0)
        for j in range(0, n, 2 * _BREADTH):
            width = min(2 * _BREADTH, n - j)
            for end in range(last, first, -4):
                known, rows = shift(b, end * ldb + j), shift(b, (end - 4) * ldb + j)
                row = shift(r, (end - 4) * ldr + end)
                _strip(width, last - end, -1.0, row, ldr, ONE, known, ldb, rows, ldb)
                corner = shift(r, (end - 1) * (ldr + 1))
                _substitute(width, corner, -ldr, -ONE, shift(known, -ldb), -ldb)
        multiply(
            first,
            n,
            last - first,
            -1.0,
            shift(r, first),
            ldr,
            ONE,
            shift(b, first * ldb),
            ldb,
            b,
            ldb,
        )


@inline
def _factor_corner(a: Any, lda: int) -> bool:
    """Overwrite a 4 by 4 block with its Cholesky factor."""
    for i in range(4):
        pivot = a[i * lda + i]
        if not 0.0 < pivot < np.inf:
            return False
        pivot = np.sqrt(pivot)
        a[i * lda + i] = pivot
        for j in range(i + 1, 4):
            a[i * lda + j] /= pivot
        for j in range(i + 1, 4):
            for l in range(j, 4):
                a[j * lda + l] -= a[i * lda + j] * a[i * lda + l]
    return True


@compiled
def _cholesky_block(m: int, a: Any, lda: int) -> bool:
    saved = np.empty(16)
    corner = address(saved)
    for i in range(0, m, 4):
        left = i - i % LANES
        rows, diagonal = shift(a, i * lda + left), shift(a, i * lda + i)
        _strip(m - left, i, -1.0, shift(a, i), ONE, lda, shift(a, left), lda, rows, lda)
        for p in range(4):
            for q in range(4):
                saved[4 * p + q] = diagonal[p * lda + q]
        if not _factor_corner(corner, 4):
            return False
        _substitute(m - left, corner, ONE, 4, rows, lda)
        for p in range(4):
            for q in range(left - i, 4):
                diagonal[p * lda + q] = saved[4 * p + q] if q >= p else 0.0
    return True


@helper
def cholesky(m: int, a: Any, lda: int) -> bool:
    """Overwrite A with R, where ``A = R.T @ R``; return False if A is not positive definite."""
    block = _block_rows(m, m // 2)
    for first in range(0, m, block):
        size = min(block, m - first)
        rest = m - first - size
        corner = shift(a, first * (lda + 1))
        if not _cholesky_block(size, corner, lda):
            return False
        panel = shift(corner, size)
        solve_transposed(size, rest, corner, lda, panel, lda)
        multiply_upper(rest, size, -1.0, panel, lda, panel, lda, shift(panel, size * lda), lda)
    return True
