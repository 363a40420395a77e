"""An estimate as an operator, in each of its forms."""

from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import LinearOperator, SuperLU, splu

from .._algebra.h2 import H2Space, NestedBasis
from .._graph import inputs
from .._numerics import threads
from .._numerics.jit import Floats
from .._numerics.settings import check_number
from ._repair import Repaired, extreme_pairs, repair
from ._storage import Arrays, Stored


class Estimate(Stored, LinearOperator):
    r"""A symmetric matrix :math:`C` of shape ``(n, n)``, as a `scipy.sparse.linalg.LinearOperator`.

    Estimators return it. ``estimate @ B`` takes time linear in `n`, or nearly. It may be
    indefinite, so a model takes ``estimate.repair()``.

    Attributes
    ----------
    points : array, shape (n, d)
    mean : array, shape (n,)
        The mean that was removed, or zeros.

    Examples
    --------
    >>> import numpy as np, pymc_gf as gf
    >>> X = np.linspace(0, 1, 300)[:, None]
    >>> ensemble = np.random.default_rng(0).standard_normal((50, 2)) @ np.sin(X * [3, 7]).T
    >>> estimate = gf.estimate.H2Estimator(X).add(ensemble).estimate()
    >>> values, vectors = estimate.eigenpairs(2)
    """

    def __init__(self, points: Floats, mean: Floats) -> None:
        super().__init__(np.float64, (len(points), len(points)))
        self.points, self.mean = points, mean

    def _times(self, batch: Floats) -> Floats:
        raise NotImplementedError

    def _matmat(self, B: Any) -> Any:
        if np.iscomplexobj(B):
            return self._matmat(B.real) + 1j * self._matmat(B.imag)
        batch = np.asarray(B, np.float64).T
        with threads.single_blas():
            parts = [self._times(batch[first : first + 64]) for first in range(0, len(batch), 64)]
        return np.concatenate([batch[:0], *parts]).T

    def _adjoint(self) -> Self:
        return self

    def __rmul__(self, other: Any) -> Any:
        if isinstance(other, Variable):
            inputs.check_kernel(self)
        return super().__rmul__(other)

    @property
    def nbytes(self) -> int:
        """The memory held, in bytes."""
        return sum(array.nbytes for array in self._arrays().values())

    def eigenpairs(self, count: int) -> tuple[Floats, Floats]:
        """Return the largest eigenvalues, in falling order, and their vectors.

        Parameters
        ----------
        count : int
            At most `n`. The work holds about ``4 * count`` vectors, which must fit in memory.

        Returns
        -------
        values : array, shape (count,)
        vectors : array, shape (n, count)
        """
        check_number("count", count, 1, whole=True, most=self.shape[0])
        values, vectors = extreme_pairs(self, count, "LA", 1e-10)
        order = np.argsort(-values)[:count]
        return values[order], vectors[:, order]

    def repair(self, rank: int | None = None, *, tol: float = 1e-3) -> Repaired:
        r"""Return a valid kernel, :math:`\sum_{k \le r} \lambda_k v_k v_k^\top`, with a report.

        This is the nearest positive semidefinite matrix of its rank in the Frobenius norm.

        Parameters
        ----------
        rank : int, optional
            The most eigenpairs to keep. By default, those whose eigenvalues exceed `tol` times the
            largest. If over 2,048 do, it must be given. Too few make a prior overconfident.
        tol : float, default 1e-3

        Returns
        -------
        Repaired
        """
        return repair(self, rank, tol)


class H2Estimate(Estimate):
    """An H2-matrix of the values times `roots`, the roots of the cells' weights."""

    _kind: ClassVar[str] = "h2"

    def __init__(
        self, points: Floats, mean: Floats, roots: Floats, space: H2Space, entries: Floats
    ) -> None:
        super().__init__(points, mean)
        self._roots, self._space, self._entries = roots, space, entries

    def _times(self, batch: Floats) -> Floats:
        return self._space.times(self._entries, batch / self._roots) / self._roots

    def _arrays(self) -> dict[str, np.ndarray]:
        basis = self._space.basis
        return {
            "points": self.points,
            "mean": self.mean,
            "roots": self._roots,
            "slot": basis.slot,
            "entries": self._entries,
            **{f"transfer_{i}": array for i, array in enumerate(basis.transfers)},
            **{f"pairs_{i}": array for i, array in enumerate(self._space.pairs)},
        }

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        (points, mean), transfers = arrays.points_and_mean(), _transfers(arrays)
        depth, (leaves, _, width, _) = len(transfers) - 1, transfers[-1].shape
        roots = arrays.floats("roots", len(points))
        slot = arrays.indices("slot", len(points), below=leaves * width).astype(np.int64)
        if roots.min() <= 0 or len(np.unique(slot)) < len(slot):
            raise ValueError("a cell has no weight, or no slot of its own")
        pairs = [
            arrays.indices(f"pairs_{i}", 2, None, below=1 << min(i, depth)).astype(np.int64)
            for i in range(depth + 2)
        ]
        ranks = [*(transfer.shape[3] for transfer in transfers), width]
        size = sum(own.shape[1] * rank**2 for own, rank in zip(pairs, ranks, strict=True))
        entries = arrays.floats("entries", size)
        return cls(points, mean, roots, H2Space(NestedBasis(slot, transfers), pairs), entries)


def _transfers(arrays: Arrays) -> list[Floats]:
    """Return the transfer matrices of a binary tree, each of which fits those below it."""
    depth = max(sum(name.startswith("transfer_") for name in arrays.names) - 1, 0)
    transfers = [arrays.floats(f"transfer_{depth}", 1 << depth, 1, None, None)]
    for level in reversed(range(depth)):
        below = transfers[0].shape[3]
        transfers.insert(0, arrays.floats(f"transfer_{level}", 1 << level, 2, below, None))
    if not all(transfer.size for transfer in transfers):
        raise ValueError("a cluster has no basis")
    return transfers


class WaveletEstimate(Estimate):
    """``W @ (lower + lower.T) @ W.T``, where ``W = synthesis @ inv(moments)``. All are sparse."""

    _kind: ClassVar[str] = "wavelet"
    _parts = ("lower", "synthesis", "moments")

    def __init__(self, points: Floats, mean: Floats, *parts: sparse.csr_array) -> None:
        super().__init__(points, mean)
        self._lower, self._synthesis, self._moments = parts

    @property
    def coefficients(self) -> sparse.csr_array:
        """The covariance of the wavelet coefficients, as a sparse matrix."""
        return self._lower + self._lower.T

    @cached_property
    def _solver(self) -> SuperLU:
        return splu(self._moments.tocsc())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    def _times(self, batch: Floats) -> Floats:
        columns = self._solver.solve(self._synthesis.T @ batch.T, "T")
        columns = self._lower @ columns + self._lower.T @ columns
        return (self._synthesis @ self._solver.solve(columns)).T

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"points": self.points, "mean": self.mean} | {
            f"{name}_{piece}": getattr(getattr(self, f"_{name}"), piece)
            for name in self._parts
            for piece in ("data", "indices", "indptr")
        }

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        points, mean = arrays.points_and_mean()
        estimate = cls(points, mean, *(_sparse(arrays, name, len(points)) for name in cls._parts))
        if structural_rank(estimate._moments) < len(points):
            raise ValueError("`moments` is singular")
        # The factorisation refuses any other singular matrix, and the first product needs it.
        estimate._solver  # noqa: B018
        return estimate


def _sparse(arrays: Arrays, name: str, n: int) -> sparse.csr_array:
    data = arrays.floats(f"{name}_data", None)
    indices = arrays.indices(f"{name}_indices", len(data), below=n)
    starts = arrays.indices(f"{name}_indptr", n + 1, below=len(data) + 1)
    if starts[0] or starts[-1] != len(data) or (starts[1:] < starts[:-1]).any():
        raise ValueError(f"`{name}_indptr` does not divide the entries among the rows")
    return sparse.csr_array((data, indices, starts), shape=(n, n))
