"""The square root of a sparse matrix as a contour integral."""

from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.linalg import eigvalsh_tridiagonal

from .._factorize.covariance import apply_to_columns
from .._factorize.precision import symmetric_matrix
from .._numerics import memory
from .._numerics.jit import Floats
from .._numerics.settings import check_number

_TOLERANCE = 1e-15


def contour_sqrt(
    A: Any, B: Any, *, nodes: int = 40, bounds: tuple[float, float] | None = None
) -> Floats:
    r"""Return :math:`A^{1/2} B` for a sparse, positive definite matrix, without factorising it.

    With the spectrum in :math:`[c_-, c_+]`, the parameter :math:`m = 1 - c_- / c_+`, the complete
    elliptic integral :math:`K(m)` of the first kind, and :math:`t_k = (k - \frac12) K(m) / N`,

    .. math:: A^{1/2} \approx \frac{2 K(m) \sqrt{c_-}}{\pi N} A \sum_{k=1}^N
        \frac{\mathrm{dn}(t_k)}{\mathrm{cn}^2(t_k)}
        \Bigl(A + c_- \frac{\mathrm{sn}^2(t_k)}{\mathrm{cn}^2(t_k)} I\Bigr)^{-1}.

    The error falls exponentially with :math:`N`. One run of conjugate gradients serves all the
    shifts, in about :math:`20 \sqrt{c_+ / c_-}` steps, so scale the diagonal of `A` to one first.

    Parameters
    ----------
    A : sparse array or array_like, shape (n, n)
    B : array_like, shape (n,) or (n, k)
    nodes : int, default 40
        The number :math:`N` of quadrature nodes.
    bounds : pair of float, optional
        Bounds on the eigenvalues. By default they are estimated. Too wide a pair costs little.

    Returns
    -------
    array, shape (n,) or (n, k)

    Examples
    --------
    >>> import numpy as np, pymc_gf as gf
    >>> gf.wavelets.contour_sqrt(np.diag([4.0, 9.0]), np.ones(2)).round(12)
    array([2., 3.])
    """
    check_number("nodes", nodes, 1, whole=True)
    A = symmetric_matrix(A, np.shape(A)[0])
    memory.require(
        int(nodes) * (2 * A.shape[0] + 10), f"A root of {nodes} nodes", "Use fewer `nodes`"
    )
    low, high = _spectrum(A) if bounds is None else bounds
    if not 0 < low <= high < np.inf:
        raise np.linalg.LinAlgError(
            f"The eigenvalues are taken to run from {low:.3g} to {high:.3g}, but must be positive. "
            "A compressed covariance needs a lower `threshold` or some noise."
        )
    quarter = special.ellipkm1(low / high)
    t = (np.arange(nodes) + 0.5) * quarter / nodes
    # Near the quarter period cn is small and loses digits, so there it comes from its reflection.
    sn, cn, dn, _ = special.ellipj(np.minimum(t, quarter - t), 1 - low / high)
    late = t > quarter / 2
    shifts = np.where(late, high * (cn / sn) ** 2, low * (sn / cn) ** 2)
    weights = np.where(late, np.sqrt(high) * dn / sn**2, np.sqrt(low) * dn / cn**2)
    weights *= 2 * quarter / (np.pi * nodes)
    steps = int(100 + 40 * np.sqrt(high / low))

    def root(batch: Floats) -> Floats:
        roots = [A @ _shifted_sum(A, b, shifts, weights, steps) for b in batch]
        return np.reshape(roots, batch.shape)

    return apply_to_columns(root, B, A.shape[0])


def _spectrum(A: sparse.csr_array) -> tuple[float, float]:
    """Return bounds from the Lanczos iteration, with room for what it has not yet found."""
    n = A.shape[0]
    high = abs(A).sum(axis=1).max()
    vector, before, beta = np.random.default_rng(0).standard_normal(n), np.zeros(n), 0.0
    vector /= np.linalg.norm(vector)
    beside: list[float] = []
    diagonal, low = [], np.inf
    for step in range(1, 20 * n + 1):
        product = A @ vector - beta * before
        diagonal.append(vector @ product)
        product -= diagonal[-1] * vector
        beta = float(np.linalg.norm(product))
        if (exhausted := beta < 1e-12 * high) or step & (step - 1) == 0:
            last, low = low, eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))[0]
            if exhausted or low <= 0 or (step >= 64 and low > 0.8 * last):
                break
        beside.append(beta)
        vector, before = product / beta, vector
    return low / 2, high


def _shifted_sum(
    A: sparse.csr_array, b: Floats, shifts: Floats, weights: Floats, steps: int
) -> Floats:
    """Return the weighted sum of ``inv(A + shift) @ b``; their residuals are all parallel."""
    total, residual, direction = np.zeros_like(b), b.copy(), b.copy()
    directions, size = np.tile(b, (len(shifts), 1)), float(b @ b)
    scale, ratio, alpha, beta = np.ones_like(shifts), np.ones_like(shifts), 1.0, 0.0
    for _ in range(steps):
        if size <= _TOLERANCE**2 * (b @ b):
            return total
        product = A @ direction
        last_alpha, alpha = alpha, size / float(direction @ product)
        if not alpha > 0:
            break
        ratio = 1 / (1 + alpha * shifts + alpha * beta / last_alpha * (1 - ratio))
        total += (weights * alpha * ratio) @ directions
        residual -= alpha * product
        last_size, size = size, float(residual @ residual)
        beta, scale = size / last_size, scale * ratio
        direction = residual + beta * direction
        directions *= (beta * ratio**2)[:, None]
        directions += scale[:, None] * residual
    raise np.linalg.LinAlgError(
        "Conjugate gradients did not converge. Check that the matrix is positive definite, and "
        "that `bounds` enclose its eigenvalues."
    )
