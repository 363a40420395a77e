"""From an estimate that may be indefinite to a kernel."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from .._graph.kernels.low_rank import LowRank
from .._numerics import memory, threads
from .._numerics.jit import Floats
from .._numerics.settings import check_number
from ._storage import Arrays, Stored

# The time of Lanczos's method grows with the square of the rank, so a larger one must be asked for.
_MOST_RANK = 2048


class Repaired(Stored, LowRank):
    r"""The kernel :math:`k(x, x') = \sum_k \lambda_k v_k(x)\, v_k(x')`, from `Estimate.repair`.

    Any place takes the values of the nearest of the estimate's points. It is a `pm.gp.cov` kernel,
    so it can be scaled and added to others. Alone or times a scalar, in the non-centred prior of
    `pymc_gf.Latent`, it needs no factorisation and only `rank` white variables.

    Attributes
    ----------
    rank : int
    points : array, shape (n, d)
    loadings : array, shape (n, rank)
        The eigenvectors times the roots of their eigenvalues.
    mean_func : pm.gp.mean.Mean
        The ensemble's mean, at the nearest point.
    change : float
        The Frobenius norm of what the repair removed, over that of the estimate. It is measured
        with 32 random vectors.
    most_negative : float
        The estimate's least eigenvalue over its largest, or 0 if none is negative.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> X = np.linspace(0, 1, 300)[:, None]
    >>> ensemble = np.random.default_rng(0).standard_normal((50, 2)) @ np.sin(X * [3, 7]).T
    >>> kernel = gf.estimate.H2Estimator(X).add(ensemble).estimate().repair()
    >>> with pm.Model():
    ...     f = gf.Latent(cov_func=pm.HalfNormal("eta") ** 2 * kernel).prior("f", X)
    """

    _kind: ClassVar[str] = "repaired"

    def __init__(
        self, points: Floats, loadings: Floats, mean: Floats, change: float, most_negative: float
    ) -> None:
        super().__init__(points, loadings, mean)
        self.change, self.most_negative = float(change), float(most_negative)

    def __repr__(self) -> str:
        return (
            f"<Repaired covariance on {len(self.points)} points: rank {self.rank}, changed by "
            f"{self.change:.2%} in Frobenius norm; the most negative eigenvalue was "
            f"{abs(self.most_negative):.2%} of the largest>"
        )

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(getattr(self, name)) for name in _FIELDS}

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        points, mean = arrays.points_and_mean()
        if not (loadings := arrays.floats("loadings", len(points), None)).size:
            raise ValueError("`loadings` is empty")
        change, most_negative = (float(arrays.floats(name)) for name in _FIELDS[3:])
        return cls(points, loadings, mean, change, most_negative)


_FIELDS = ("points", "loadings", "mean", "change", "most_negative")


def extreme_pairs(
    matrix: LinearOperator, count: int, which: str, tol: float
) -> tuple[Floats, Floats]:
    """Return at least `count` eigenpairs, among them those at the end that `which` names."""
    n = matrix.shape[0]
    # The Lanczos vectors, the eigenvectors, and a sorted copy of those.
    memory.require(n * (4 * count + 40), f"Finding {count} eigenpairs", "Ask for fewer")
    start = np.random.default_rng(0).standard_normal(n)
    if 2 * count + 1 >= n:
        # Lanczos vectors would fill as large an array.
        return np.linalg.eigh(matrix @ np.eye(n))
    shift = np.linalg.norm(matrix @ start) / np.linalg.norm(start)
    if not shift:
        return np.zeros(count), np.eye(n, count)
    # Eigenvalues crowd at zero, where a relative tolerance would never be met without a shift.
    shifted = LinearOperator((n, n), lambda x: matrix @ x / shift + x, dtype=np.float64)
    with threads.single_blas():
        values, vectors = eigsh(
            shifted, count, which=which, v0=start, tol=tol, ncv=min(n, 2 * count + 40)
        )
    return (values - 1) * shift, vectors


def repair(estimate: Any, rank: int | None, tol: float) -> Repaired:
    check_number("tol", tol, 0, most=0.5)
    n = estimate.shape[0]
    if rank is not None:
        check_number("rank", rank, 1, whole=True, most=n)
    values, vectors = estimate.eigenpairs(rank or min(32, n))
    if not values[0] > 0:
        raise ValueError("The estimate has no positive eigenvalue. Add samples that vary.")
    least = min(extreme_pairs(estimate, 1, "SA", 1e-4)[0].min(), 0.0)
    floor = max(tol * (rank is None), 1e-12) * values[0]
    while rank is None and values[-1] > floor and len(values) < min(_MOST_RANK, n):
        values, vectors = estimate.eigenpairs(min(4 * len(values), _MOST_RANK, n))
    if rank is None and values[-1] > floor and len(values) < n:
        raise ValueError(
            f"Over {_MOST_RANK} eigenvalues exceed `tol` times the largest, and leaving some out "
            "makes a prior overconfident. Give a `rank`, or "
            f"`tol={1.1 * values[-1] / values[0]:.2g}`, and add a kernel of short range."
        )
    kept = max(int((values > floor).sum()), 1)
    values, vectors = values[:kept], vectors[:, :kept]
    probes = np.random.default_rng(0).standard_normal((n, 32))
    removed = np.sum((estimate @ (probes - vectors @ (vectors.T @ probes))) ** 2) / 32
    change = np.sqrt(removed / (removed + values @ values))
    loadings = np.ascontiguousarray(vectors * np.sqrt(values))
    return Repaired(estimate.points, loadings, estimate.mean, change, least / values[0])
