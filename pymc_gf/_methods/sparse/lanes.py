"""Small Cholesky factorisations side by side, one in each lane of a vector.

A matrix is a packed lower triangle of vectors and has an even number of rows. Its factor holds the
reciprocals of the diagonal. A failed pivot turns its lane to NaN or infinity.
"""

from typing import Any

from ..._numerics.jit import helper, inline
from ..._numerics.simd import LANES, fnma, load, root, shift, splat, store


@inline
def row_of(matrix: Any, i: int) -> Any:
    """Return a pointer to row `i`."""
    return shift(matrix, i * (i + 1) // 2 * LANES)


@inline
def _finish(row: Any, at: int, x: Any, y: Any, corner: Any) -> None:
    """Solve two entries of a row against the 2 by 2 `corner`."""
    x = x * corner[0]
    store(row, at, x)
    store(row, at + LANES, fnma(x, corner[1], y) * corner[2])


@helper
def cholesky(m: int, matrix: Any) -> None:
    """Overwrite `matrix` with its factor, two columns and four rows at a time."""
    for j in range(0, m, 2):
        p, q, at = row_of(matrix, j), row_of(matrix, j + 1), j * LANES
        pp, qp, qq = load(p, at), load(q, at), load(q, at + LANES)
        for k in range(0, at, LANES):
            u, v = load(p, k), load(q, k)
            pp, qp, qq = fnma(u, u, pp), fnma(u, v, qp), fnma(v, v, qq)
        pp = splat(1.0) / root(pp)
        qp = qp * pp
        qq = splat(1.0) / root(fnma(qp, qp, qq))
        store(p, at, pp)
        store(q, at, qp)
        store(q, at + LANES, qq)
        corner = (pp, qp, qq)
        for i in range(j + 2, m, 4):
            # At the end the last two rows are done twice over, which is harmless.
            later = min(i + 2, m - 2)
            a, b = row_of(matrix, i), row_of(matrix, i + 1)
            c, d = row_of(matrix, later), row_of(matrix, later + 1)
            a0, b0, c0, d0 = load(a, at), load(b, at), load(c, at), load(d, at)
            to = at + LANES
            a1, b1, c1, d1 = load(a, to), load(b, to), load(c, to), load(d, to)
            for k in range(0, at, LANES):
                u, v = load(p, k), load(q, k)
                w, x, y, z = load(a, k), load(b, k), load(c, k), load(d, k)
                a0, b0, c0, d0 = fnma(w, u, a0), fnma(x, u, b0), fnma(y, u, c0), fnma(z, u, d0)
                a1, b1, c1, d1 = fnma(w, v, a1), fnma(x, v, b1), fnma(y, v, c1), fnma(z, v, d1)
            _finish(a, at, a0, a1, corner)
            _finish(b, at, b0, b1, corner)
            _finish(c, at, c0, c1, corner)
            _finish(d, at, d0, d1, corner)


@helper
def solve(m: int, factor: Any, x: Any) -> None:
    """Overwrite `x` with ``inv(L) @ x``."""
    for j in range(0, m, 2):
        p, q, at = row_of(factor, j), row_of(factor, j + 1), j * LANES
        s0, s1, t0, t1 = load(x, at), load(x, at + LANES), splat(0.0), splat(0.0)
        for k in range(0, at, 2 * LANES):
            u, v = load(x, k), load(x, k + LANES)
            s0, s1 = fnma(load(p, k), u, s0), fnma(load(q, k), u, s1)
            t0, t1 = fnma(load(p, k + LANES), v, t0), fnma(load(q, k + LANES), v, t1)
        _finish(x, at, s0 + t0, s1 + t1, (load(p, at), load(q, at), load(q, at + LANES)))


@helper
def solve_transposed(m: int, factor: Any, x: Any) -> None:
    """Overwrite `x` with ``inv(L.T) @ x``."""
    for j in range(m - 2, -1, -2):
        p, q, at = row_of(factor, j), row_of(factor, j + 1), j * LANES
        v = load(x, at + LANES) * load(q, at + LANES)
        u = fnma(v, load(q, at), load(x, at)) * load(p, at)
        store(x, at, u)
        store(x, at + LANES, v)
        for k in range(at - LANES, -1, -LANES):
            store(x, k, fnma(u, load(p, k), fnma(v, load(q, k), load(x, k))))
