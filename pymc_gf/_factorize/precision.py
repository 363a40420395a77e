"""The multiscale Cholesky factor of a sparse precision or stiffness matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from .._geometry.maximin import maximin
from .._geometry.metric import freeze_metric, measure
from .._geometry.neighbors import within
from .._graph import inputs
from .._methods.sparse import zero_fill
from .._methods.sparse.incomplete import LEVEL, by_rows
from .._numerics.jit import Floats, Ints
from .._numerics.settings import check_draws, check_number
from .covariance import apply_to_columns


class PrecisionFactorization:
    r"""A factor of a sparse matrix, :math:`A \approx L L^\top`, from `factorize_precision`.

    Attributes
    ----------
    order : array, shape (n,)
        The rows of the matrix from fine to coarse.
    lower : scipy.sparse.csr_array, shape (n, n)
        The factor: ``A[order][:, order]`` is about ``lower @ lower.T``.

    Examples
    --------
    >>> import numpy as np, pymc_gf as gf
    >>> gf.factorize_precision(4 * np.eye(3), np.arange(3.0)).solve(np.ones(3))
    array([0.25, 0.25, 0.25])
    """

    def __init__(self, order: Ints, start: Ints, columns: Ints, entries: Floats) -> None:
        self.order, self.lower = order, sparse.csr_array((entries, columns, start))
        self._arrays, self._place = (start, columns, entries), np.argsort(order)

    @property
    def nbytes(self) -> int:
        """The memory held by the factor, in bytes."""
        return sum(array.nbytes for array in self._arrays)

    def _substitute(self, batch: Floats, *transposed: bool) -> Floats:
        batch = batch.take(self.order, axis=1)
        for flag in transposed:
            zero_fill.solve(*self._arrays, flag, batch)
        return batch[:, self._place]

    def logdet(self) -> float:
        r"""Return :math:`\log\det A`.

        Returns
        -------
        float
        """
        return float(2 * np.log(self.lower.diagonal()).sum())

    def solve(self, B: Any) -> Floats:
        """Return :math:`A^{-1} B`.

        Parameters
        ----------
        B : array_like, shape (n,) or (n, k)

        Returns
        -------
        array, shape (n,) or (n, k)
        """
        return apply_to_columns(lambda b: self._substitute(b, False, True), B, len(self.order))

    def matvec(self, B: Any) -> Floats:
        """Return :math:`A B`, as the factor approximates it.

        Parameters
        ----------
        B : array_like, shape (n,) or (n, k)

        Returns
        -------
        array, shape (n,) or (n, k)
        """

        def product(batch: Floats) -> Floats:
            return (batch[:, self.order] @ self.lower @ self.lower.T)[:, self._place]

        return apply_to_columns(product, B, len(self.order))

    def sample(self, size: int = 1, random_seed: Any = None) -> Floats:
        """Return draws from :math:`N(0, A^{-1})`.

        Parameters
        ----------
        size : int, default 1
            The number of draws.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        array, shape (size, n)
        """
        shape = check_draws(size, 3 * len(self.order)), len(self.order)
        return self._substitute(np.random.default_rng(random_seed).standard_normal(shape), True)


def factorize_precision(
    A: Any, X: Any, *, rho: float = 4.0, metric: Any = None
) -> PrecisionFactorization:
    r"""Factorise a sparse precision or stiffness matrix from fine to coarse, with no fill-in.

    In the reverse maximin order, the column of a point at distance :math:`\ell` from all coarser
    ones keeps the entries within :math:`1.7 \rho \ell` of it, and all those of `A`. For an elliptic
    operator, rough coefficients included, the error falls exponentially with `rho`. A small `rho`
    gives a preconditioner.

    Parameters
    ----------
    A : sparse array or array_like, shape (n, n)
        Symmetric and positive definite.
    X : array_like, shape (n, d)
        The place of each unknown.
    rho, metric
        As in `SparseCholesky`.

    Returns
    -------
    PrecisionFactorization

    Examples
    --------
    >>> import numpy as np, scipy.sparse, pymc_gf as gf
    >>> A = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(99, 99))
    >>> factor = gf.factorize_precision(A, np.arange(99.0))
    >>> round(float(np.exp(factor.logdet())))
    100
    """
    check_number("rho", rho, 1)
    X = inputs.coordinates(X)[1]
    A = symmetric_matrix(A, len(X))
    points = measure(X, freeze_metric(metric), tuple(range(X.shape[1])))
    order, scale = maximin(points)
    near = within(points[order], LEVEL * rho * scale[order], earlier=True)[::-1, ::-1].T.tocoo()
    order = order[::-1].copy()
    given = sparse.tril(A[order][:, order], format="coo")
    # Duplicates are summed and explicit zeros kept, which lays the entries on the joint pattern.
    places = np.append(given.row, near.row), np.append(given.col, near.col)
    lower = sparse.csr_array((np.append(given.data, np.zeros(near.nnz)), places), shape=A.shape)
    lower.sum_duplicates()
    start, columns = by_rows(lower)
    done = zero_fill.factor(start, columns, lower.data)
    if done < len(X):
        raise np.linalg.LinAlgError(
            f"The pivot of row {order[done]} is not positive. Raise `rho`, and check that `A` is "
            "positive definite: a stiffness matrix needs boundary conditions or a mass term."
        )
    return PrecisionFactorization(order, start, columns, lower.data)


def symmetric_matrix(A: Any, n: int) -> sparse.csr_array:
    """Return `A` as a sparse matrix, if it is finite, symmetric and of size `n`."""
    A = sparse.csr_array(A, dtype=np.float64)
    if A.shape != (n, n):
        raise ValueError(f"`A` has shape {A.shape} but there are {n} unknowns. Give a square one.")
    if not np.isfinite(A.data).all():
        raise ValueError("`A` holds NaN or infinity. Give finite entries.")
    if abs(A - A.T).max() > 1e-10 * abs(A).max():
        raise ValueError("`A` is not symmetric. Give both of its triangles.")
    return A
