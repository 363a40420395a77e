"""Small linear algebra that rounds alike on every processor, as BLAS and LAPACK do not.

On a grid, the last bit of a coordinate breaks ties between neighbours, and that of a moment
chooses among the wavelets. Both fix what stored white noise means.
"""

import numpy as np

from .jit import Floats, compiled_exactly

# The least sum of squares that is safely above underflow.
_TINY = 1e-280


def solve(matrix: Floats, B: Floats) -> Floats:
    """Return ``inv(matrix) @ B`` for a few unknowns, by elimination with partial pivoting."""
    size, rows = len(matrix), np.hstack([matrix, B])
    for k in range(size):
        pivot = k + int(np.abs(rows[k:, k]).argmax())
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] /= rows[k, k]
        for other in set(range(size)) - {k}:
            rows[other] -= rows[other, k] * rows[k]
    return rows[:, size:]


def matmul(left: Floats, right: Floats) -> Floats:
    """Return ``left @ right``, for two stacks of matrices with the same leading shape."""
    out = np.zeros((*left.shape[:-1], right.shape[-1]))
    _add_products(*(np.ascontiguousarray(x).reshape(-1, *x.shape[-2:]) for x in (left, right, out)))
    return out


@compiled_exactly
def _add_products(left: Floats, right: Floats, out: Floats) -> None:
    for stack in range(len(out)):
        for i in range(out.shape[1]):
            target = out[stack, i]
            for k in range(right.shape[1]):
                scale, source = left[stack, i, k], right[stack, k]
                for j in range(len(target)):
                    target[j] += scale * source[j]


def complete_q(matrices: Floats) -> Floats:
    """Return the square Q of each tall matrix's QR factorisation, with LAPACK's signs."""
    count, rows, columns = matrices.shape
    work = np.concatenate([matrices, np.broadcast_to(np.eye(rows), (count, rows, rows))], axis=2)
    _reflect(work := np.ascontiguousarray(work), columns, np.empty(rows + columns))
    return work[:, :, columns:].swapaxes(1, 2)


@compiled_exactly
def _reflect(work: Floats, columns: int, sums: Floats) -> None:
    """Make the first `columns` triangular by Householder's reflections, and reflect the rest."""
    for stack in range(len(work)):
        a = work[stack]
        for k in range(columns):
            tail = 0.0
            for i in range(k + 1, len(a)):
                tail += a[i, k] * a[i, k]
            if tail < _TINY:
                continue
            norm = np.copysign(np.sqrt(tail + a[k, k] * a[k, k]), a[k, k])
            # Column `k` becomes the normal of the mirror.
            a[k, k] += norm
            scale = 1 / (norm * a[k, k])
            for j in range(len(sums)):
                sums[j] = 0.0
            for i in range(k, len(a)):
                row, weight = a[i], a[i, k]
                for j in range(len(sums)):
                    sums[j] += weight * row[j]
            for i in range(k, len(a)):
                row, weight = a[i], a[i, k] * scale
                for j in range(len(sums)):
                    row[j] -= weight * sums[j]
