"""Lower triangular band matrices, in LAPACK's storage: ``bands[k, j]`` is the entry ``(j + k, j)``.

Entries of `bands` that lie beyond the matrix must be zero. A matrix acts along the last axis but
one, as in ``matrix @ X``.
"""

import numpy as np
from scipy.linalg import lapack

from .._numerics.jit import Floats


def product(bands: Floats, X: Floats, transposed: bool = False) -> Floats:
    """Return the matrix, or its transpose, times `X`."""
    found, size = bands[0, :, None] * X, bands.shape[1]
    for k in range(1, len(bands)):
        early, late = np.s_[..., : size - k, :], np.s_[..., k:, :]
        source, target = (late, early) if transposed else (early, late)
        found[target] += bands[k, : size - k, None] * X[source]
    return found


def solve(bands: Floats, X: Floats, transposed: bool = False) -> Floats:
    """Return the inverse of the matrix, or of its transpose, times `X`. NaN if it is singular."""
    if not X.size:
        return X.copy()
    columns = np.swapaxes(X, -1, -2)
    rows = columns.reshape(-1, bands.shape[1])
    solved, failed = lapack.dtbtrs(bands, rows.T, "L", "T" if transposed else "N")
    return np.swapaxes((np.nan * solved if failed else solved).T.reshape(columns.shape), -1, -2)


def outer(left: Floats, right: Floats, width: int) -> Floats:
    """Return so many bands of ``left @ right.T``, summed over any leading axes."""
    size = left.shape[-2]
    left, right = (X.reshape(-1, *X.shape[-2:]) for X in (left, right))
    bands = np.zeros((width, size))
    for k in range(width):
        bands[k, : size - k] = np.einsum("rjc,rjc->j", left[:, k:], right[:, : size - k])
    return bands


def gram(bands: Floats) -> Floats:
    """Return the lower bands of ``matrix.T @ matrix``."""
    (width, size), found = bands.shape, np.zeros(bands.shape)
    for k in range(width):
        found[k, : size - k] = (bands[: width - k, k:] * bands[k:, : size - k]).sum(axis=0)
    return found


def gram_pullback(bands: Floats, gram_bar: Floats) -> Floats:
    """Return the gradient of ``sum(gram_bar * gram(bands))``."""
    (width, size), bar = bands.shape, np.zeros(bands.shape)
    for k in range(width):
        bar[: width - k, k:] += gram_bar[k, : size - k] * bands[k:, : size - k]
        bar[k:, : size - k] += gram_bar[k, : size - k] * bands[: width - k, k:]
    return bar


def squared_inverse_transposed(bands: Floats, X: Floats) -> Floats:
    """Return ``inv(matrix).T**2 @ X``, where the square is entry by entry."""
    if len(bands) > 2:
        return solve(bands, np.eye(bands.shape[1])).T ** 2 @ X
    # Each entry of a bidiagonal matrix's inverse is one product of the matrix's own.
    return solve(np.vstack([bands[:1] ** 2, -(bands[1:] ** 2)]), X, transposed=True)
