"""The multilevel covariance estimator in wavelet coordinates."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .._numerics import threads
from .._numerics.jit import Floats, Ints, compiled
from .._numerics.settings import check_number
from ..wavelets import PeriodicSplines, Samplets
from ._moments import Estimator, Moments, batches
from ._operator import Estimate, WaveletEstimate


class _SparseSpace:
    """The entries of a symmetric matrix at these `rows` and `columns`."""

    def __init__(self, rows: Ints, columns: Ints) -> None:
        self.rows, self.columns, self.size = rows, columns, len(rows)

    def add_outer(self, batch: Floats, entries: Floats) -> None:
        values = np.ascontiguousarray(batch.T)
        threads.over_ranges(
            lambda i, j: _add_products(self.rows[i:j], self.columns[i:j], values, entries[i:j]),
            self.size,
            2_000_000 // len(batch) + 1,
        )


@compiled
def _add_products(rows: Ints, columns: Ints, values: Floats, entries: Floats) -> None:
    for entry in range(len(rows)):
        a, b, total = values[rows[entry]], values[columns[entry]], 0.0
        for r in range(len(a)):
            total += a[r] * b[r]
        entries[entry] += total


class WaveletEstimator(Estimator):
    r"""The multilevel estimator of Harbrecht, Herrmann, Kirchner and Schwab.

    .. math:: \hat C_{\lambda\mu} = \frac{1}{\tilde M_j} \sum_k z_\lambda^{(k)} z_\mu^{(k)},
        \qquad j = \max(|\lambda|, |\mu|),

    on a sparse pattern of wavelet coefficients. The sum is over the :math:`\tilde M_j` samples
    that resolve level :math:`j`, so coarse entries use many and fine ones few.

    Parameters
    ----------
    basis : pymc_gf.wavelets.Samplets or pymc_gf.wavelets.PeriodicSplines
    nu : float, default 0.5
        For splines, the Matern smoothness that the pattern is for.
    reach : float, default 0.5
        For samplets, two clusters interact within this many of the larger one's diameters. A
        pattern that would not fit in memory is refused.
    remove_mean : bool, default True
        Subtract the sample mean and divide by :math:`M - 1`. Otherwise the mean is known to be 0.

    Attributes
    ----------
    points : array, shape (n, d)
        Where samples are given and the estimate lives: the samplets' points, or for splines the
        places ``t`` that cut the loop into ``2**level`` equal lengths.

    Examples
    --------
    >>> import numpy as np, pymc_gf as gf
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((500, 2))
    >>> estimator = gf.estimate.WaveletEstimator(gf.wavelets.Samplets(X, 3))
    >>> estimate = estimator.add(np.sin(X @ rng.normal(0, 3, (2, 40))).T).estimate()
    """

    def __init__(
        self,
        basis: Samplets | PeriodicSplines,
        *,
        nu: float = 0.5,
        reach: float = 0.5,
        remove_mean: bool = True,
    ) -> None:
        if not isinstance(basis, Samplets | PeriodicSplines):
            raise TypeError(
                "`basis` must be `gf.wavelets.Samplets` or `gf.wavelets.PeriodicSplines`."
            )
        check_number("reach", reach, 0)
        self.points, synthesis, moments, rows, columns = basis._for_estimates(
            nu if isinstance(basis, PeriodicSplines) else reach
        )
        self._synthesis, self._gram = sparse.csr_array(synthesis), sparse.csr_array(moments)
        self._orthonormal, self._centre = isinstance(basis, Samplets), bool(remove_mean)
        self._levels, counts = np.unique(basis.levels, return_counts=True)
        # Sorted by level, the coefficients that a sample resolves come first.
        self._by_level, self._stops = np.argsort(basis.levels, kind="stable"), np.cumsum(counts)
        place = np.argsort(self._by_level).astype(np.int32)
        rows, columns = np.sort([place[rows], place[columns]], axis=0)[::-1]
        level = np.searchsorted(self._stops, rows, side="right")
        self._patterns = [
            _SparseSpace(rows[level == j], columns[level == j]) for j in range(len(counts))
        ]
        self._moments = [Moments(pattern, self._centre) for pattern in self._patterns]
        super().__init__(
            self.points, self._synthesis.data, self._gram.data, [len(rows), remove_mean]
        )

    @property
    def counts(self) -> dict[int, int]:
        """For each level, the samples that resolve it."""
        return {int(j): m.count for j, m in zip(self._levels, self._moments, strict=True)}

    def _index(self, level: int | None) -> int:
        if level is None:
            return len(self._levels) - 1
        check_number("level", level, self._levels[0], whole=True, most=self._levels[-1])
        return int(np.searchsorted(self._levels, level, side="right")) - 1

    def add(self, samples: Any, level: int | None = None, *, client: Any = None) -> Self:
        """Add samples at `points`.

        Parameters
        ----------
        samples : array_like of shape (m, n), or an iterable of such batches
        level : int, optional
            The finest level that they resolve, if they were interpolated from a coarser run.
        client : dask.distributed.Client, optional
            Spreads the batches over its workers.

        Returns
        -------
        self
        """
        index, work = self._index(level), batches(samples, len(self.points))
        return self._run(((index, batch, True) for batch in work), client)

    def add_coefficients(
        self, coefficients: Any, level: int | None = None, *, client: Any = None
    ) -> Self:
        """Add the wavelets' products with each sample, at a cost linear in the level's size.

        Parameters
        ----------
        coefficients : array_like of shape (m, count), or an iterable of such batches
            A row lists those with ``basis.levels <= level``, in the basis's order.
        level, client : optional
            As in `add`.

        Returns
        -------
        self
        """
        index = self._index(level)
        order = np.argsort(np.argsort(self._by_level[: self._stops[index]]))
        work = batches(coefficients, len(order), "coefficients")
        return self._run(((index, batch[:, order], False) for batch in work), client)

    def _take(self, *work: Any) -> None:
        index, batch, at_points = work
        if at_points and self._orthonormal:
            batch = (batch @ self._synthesis)[:, self._by_level]
        elif at_points:
            splines = spsolve(self._synthesis.tocsc(), batch.T).reshape(batch.T.shape)
            batch = (self._gram @ splines).T[:, self._by_level]
        for moments, stop in zip(self._moments[: index + 1], self._stops, strict=False):
            moments.add(batch[:, :stop])

    def estimate(self) -> Estimate:
        """Return the covariance at `points`. Its ``coefficients`` is the sparse matrix itself.

        Returns
        -------
        Estimate, shape (n, n)
        """
        entries = [m.covariance(j) for j, m in zip(self._levels, self._moments, strict=True)]
        rows = self._by_level[np.concatenate([pattern.rows for pattern in self._patterns])]
        columns = self._by_level[np.concatenate([pattern.columns for pattern in self._patterns])]
        halved = np.concatenate(entries) / (1 + (rows == columns))
        lower = sparse.csr_array((halved, (rows, columns)), shape=self._gram.shape)
        mean = np.zeros(len(self.points))
        for moments in self._moments[::-1] if self._centre else ():
            mean[self._by_level[: len(moments.mean)]] = moments.mean
        mean = self._synthesis @ spsolve(self._gram.tocsc(), mean)
        return WaveletEstimate(self.points, mean, lower, self._synthesis, self._gram)
