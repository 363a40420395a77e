"""Sample covariances as H2-matrices, from one resolution or several."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._algebra import h2
from .._factorize.covariance import fixed_kernel
from .._geometry.block_tree import block_tree, length
from .._geometry.cluster_tree import depth_for
from .._geometry.metric import freeze_metric, measure
from .._graph import inputs
from .._graph.inputs.labelled import in_any_units
from .._graph.types import Kernel
from .._numerics import memory, threads
from .._numerics.jit import Floats, Ints
from .._numerics.settings import check_number
from ._moments import Estimator, Moments, batches
from ._operator import Estimate, H2Estimate


def _require_room(n: int, dim: int, degree: int, growth: float, eta: float, leaf_size: int) -> None:
    """Refuse settings that cannot fit in memory, before the blocks are listed."""
    # A leaf is near to all within about 1 / eta of its widths, and half of those blocks are kept.
    near = min(n, leaf_size * max(1.0, 1 / eta) ** min(dim, 2))
    memory.require(n * near / 2, "The H2-matrix", "Raise `eta`, or lower `leaf_size`")
    gained = growth * depth_for(n, leaf_size) / min(dim, 2)
    top = math.ceil(min(degree + gained, max(degree, 8)))
    memory.require(n * math.comb(top + dim, dim), "The basis", "Lower `degree` or `growth`")


def _spaces(
    levels: list[Floats],
    parents: list[Ints],
    roots: list[Floats],
    degree: int,
    growth: float,
    eta: float,
    leaf_size: int,
    metric: Any,
) -> list[h2.H2Space]:
    check_number("degree", degree, 0, whole=True, most=12)
    check_number("growth", growth, 0)
    check_number("eta", eta, 1e-3)
    check_number("leaf_size", leaf_size, 1, whole=True)
    joined = measure(np.vstack(levels), freeze_metric(metric), tuple(range(levels[0].shape[1])))
    _require_room(len(levels[-1]), joined.shape[1], degree, growth, eta, leaf_size)
    points = np.split(joined, np.cumsum([len(level) for level in levels[:-1]]))
    trees = h2.nested_trees(points, parents, leaf_size)
    far, near = block_tree(
        trees[-1],
        lambda a, b, gap: (np.maximum(a, b).max(axis=1) <= 2 * eta * length(gap)) & gap.any(axis=1),
    )
    with threads.single_blas():
        bases = [
            h2.polynomial_basis(*pair, degree, growth) for pair in zip(trees, roots, strict=True)
        ]
    return [h2.H2Space(basis, [*far[: basis.depth + 1], near[basis.depth]]) for basis in bases]


def _check_parents(parents: Any, levels: list[Floats]) -> list[Ints]:
    if parents is None:
        parents = [KDTree(coarse).query(fine)[1] for coarse, fine in itertools.pairwise(levels)]
    if len(parents) != len(levels) - 1:
        raise ValueError(f"Give {len(levels) - 1} lists of `parents`: none for the coarsest level.")
    parents = [np.asarray(parent) for parent in parents]
    for level, parent in enumerate(parents):
        cells, children = np.arange(len(levels[level])), len(levels[level + 1])
        if parent.shape != (children,) or not np.array_equal(np.unique(parent), cells):
            raise ValueError(
                f"Each cell of level {level + 1} needs one parent on level {level}, and each cell "
                "there a child. List the levels from coarse to fine, and give `parents`."
            )
    return [parent.astype(np.int64) for parent in parents]


class MultilevelH2Estimator(Estimator):
    r"""Dölz's multilevel sample covariance, from many coarse samples and a few fine ones.

    .. math:: \hat C = \Pi_L \sum_{\ell=0}^{L} \frac{1}{M_\ell} \sum_{k=1}^{M_\ell}
        \bigl(\Pi_\ell\, z_\ell^{(k)} z_\ell^{(k)\top}
        - \Pi_{\ell-1}\, z_{\ell-1}^{(k)} z_{\ell-1}^{(k)\top}\bigr),

    where :math:`\Pi_\ell` projects on the H2-matrices of level :math:`\ell`. A sample is constant
    on each cell, and costs time linear in the cells of its level.

    Parameters
    ----------
    levels : sequence of array_like, shapes (n_0, d), ..., (n_L, d)
        The centres of nested cells, from coarse to fine.
    parents : sequence of array_like, shapes (n_1,), ..., (n_L,), optional
        Each cell's index on the level before. By default, the nearest centre there.
    weights : array_like, shape (n_L,), optional
        The areas of the finest cells, for averages and projections. By default they are equal.
    remove_mean : bool, default True
        Subtract the sample mean and divide by :math:`M - 1`. Otherwise the mean is known to be 0.
    degree : int, default 2
        The accuracy knob: the degree of the polynomials on the smallest clusters, up to 12.
    growth : float, default 1
        What the degree gains, up to 8, each time the clusters double in diameter.
    eta : float, default 0.8
        Two clusters are far if their longest side is at most ``2 * eta`` times their distance. At
        least 0.001.
    leaf_size : int, default 32
        The most points in a smallest cluster. Settings that would not fit in memory are refused.
    metric : optional
        As in `pymc_gf.HMatrix`.

    Examples
    --------
    >>> import numpy as np, pymc_gf as gf
    >>> levels = [(np.arange(n) + 0.5) / n for n in (50, 100, 200)]
    >>> estimator = gf.estimate.MultilevelH2Estimator(levels)
    >>> rng = np.random.default_rng(0)
    >>> for level, count in enumerate([400, 100, 25]):
    ...     _ = estimator.add(np.sin(5 * levels[level] + rng.uniform(0, 7, (count, 1))), level)
    >>> estimator.estimate().shape
    (200, 200)
    """

    def __init__(
        self,
        levels: Sequence[Any],
        parents: Sequence[Any] | None = None,
        *,
        weights: Any = None,
        remove_mean: bool = True,
        degree: int = 2,
        growth: float = 1.0,
        eta: float = 0.8,
        leaf_size: int = 32,
        metric: Any = None,
    ) -> None:
        if not isinstance(levels, Sequence) or not levels:
            raise TypeError("`levels` must be a list of arrays of points, from coarse to fine.")
        levels = [in_any_units(X, "levels") for X in levels]
        self._points = inputs.coordinates(levels[-1], "levels")[1]
        points = [inputs.coordinates(X, "levels", self._points.shape[1])[1] for X in levels]
        self._parents, self._centre = _check_parents(parents, points), bool(remove_mean)
        n = len(self._points)
        areas = [np.ones(n) if weights is None else inputs.numbers(weights, "weights")]
        if areas[0].shape != (n,) or not np.all((areas[0] > 0) & (areas[0] < np.inf)):
            raise ValueError(f"`weights` must be {n} positive, finite numbers.")
        for parent in self._parents[::-1]:
            areas.insert(0, np.bincount(parent, areas[0]))
        self._roots = [np.sqrt(area) for area in areas]
        self._shares = [
            self._roots[level + 1] / self._roots[level][parent]
            for level, parent in enumerate(self._parents)
        ]
        self._spaces = _spaces(
            points, self._parents, self._roots, degree, growth, eta, leaf_size, metric
        )
        # For each level its own samples, and then those of the next level made coarse.
        self._moments = [Moments(space, self._centre) for space in self._spaces for _ in "+-"][:-1]
        slots = [space.basis.slot for space in self._spaces]
        super().__init__(
            *points, *self._parents, *slots, areas[-1], [remove_mean, degree, growth, eta]
        )

    @property
    def counts(self) -> Ints:
        """The samples added on each level."""
        return np.array([moments.count for moments in self._moments[::2]])

    def add(self, samples: Any, level: int, coarse: Any = None, *, client: Any = None) -> Self:
        """Add independent samples of one level.

        Parameters
        ----------
        samples : array_like of shape (m, n_level), or an iterable of such batches
        level : int
        coarse : as `samples`, for the level before, optional
            The same runs simulated one level coarser, in the same order and batches. By default
            `samples` are averaged over the coarser cells. Give them if a coarse simulation is not
            the average of a fine one, or the estimate is biased.
        client : dask.distributed.Client, optional
            Spreads the batches over its workers.

        Returns
        -------
        self
        """
        check_number("level", level, 0, whole=True, most=len(self._spaces) - 1)
        width = len(self._roots[level])
        if coarse is None:
            return self._run(((level, batch, None) for batch in batches(samples, width)), client)
        if level == 0:
            raise ValueError("Level 0 has no coarser level. Leave `coarse` out.")
        pairs = itertools.zip_longest(
            batches(samples, width), batches(coarse, len(self._roots[level - 1]), "coarse", width)
        )
        return self._run(((level, *_matched(*pair)) for pair in pairs), client)

    def _take(self, *work: Any) -> None:
        level, fine, coarse = work
        fine = fine * self._roots[level]
        self._moments[2 * level].add(fine)
        if level:
            if coarse is None:
                parent = self._parents[level - 1]
                rows = np.arange(len(parent))
                coarse = fine @ sparse.csr_array((self._shares[level - 1], (rows, parent)))
            else:
                coarse = coarse * self._roots[level - 1]
            self._moments[2 * level - 1].add(coarse)

    def estimate(self) -> Estimate:
        """Return the covariance on the finest cells, from the samples so far.

        Returns
        -------
        Estimate, shape (n_L, n_L)
        """
        matrices = [own.covariance(level) for level, own in enumerate(self._moments[::2])]
        mean = self._moments[0].mean
        for level, coarse in enumerate(self._moments[1::2]):
            matrices[level] -= coarse.covariance(level + 1)
            mean = (mean - coarse.mean)[self._parents[level]] * self._shares[level]
            mean += self._moments[2 * level + 2].mean
        with threads.single_blas():
            entries = h2.reduce_levels(self._spaces, matrices, self._parents, self._shares)
        roots = self._roots[-1]
        return H2Estimate(
            self._points, self._centre * mean / roots, roots, self._spaces[-1], entries
        )


def _matched(fine: Floats | None, coarse: Floats | None) -> tuple[Floats, Floats]:
    if fine is None or coarse is None or len(fine) != len(coarse):
        raise ValueError(
            "`samples` and `coarse` must hold the same runs, in batches of equal length."
        )
    return fine, coarse


class H2Estimator(MultilevelH2Estimator):
    r"""The sample covariance, projected on H2-matrices one batch at a time.

    .. math:: \hat C = \frac{1}{M - 1} \sum_k \Pi\, (z_k - \bar z)(z_k - \bar z)^\top

    Near points keep their sample covariance. Far clusters keep its polynomial part, which also
    smooths away much of the sampling noise. Time and memory are linear in the points.

    Parameters
    ----------
    X : array_like, shape (n, d)
    **settings
        The keywords of `MultilevelH2Estimator`.

    Examples
    --------
    >>> import numpy as np, pymc_gf as gf
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((2000, 2))
    >>> runs = (np.sin(X @ rng.normal(0, 3, (2, 20))).T for _ in range(5))
    >>> estimate = gf.estimate.H2Estimator(X).add(runs).estimate()
    """

    def __init__(self, X: Any, **settings: Any) -> None:
        super().__init__([inputs.coordinates(in_any_units(X))[1]], **settings)

    def add(self, samples: Any, *, client: Any = None) -> Self:  # type: ignore[override]
        """Add independent samples.

        Parameters
        ----------
        samples : array_like of shape (m, n), or an iterable of such batches
        client : dask.distributed.Client, optional
            Spreads the batches over its workers.

        Returns
        -------
        self
        """
        return super().add(samples, 0, client=client)


def h2_matrix(
    cov_func: Kernel,
    X: Any,
    *,
    degree: int = 4,
    growth: float = 1.0,
    eta: float = 0.8,
    leaf_size: int = 64,
    metric: Any = None,
) -> Estimate:
    r"""Return a kernel's matrix in the H2 form of an estimate, with products in linear time.

    A far block is :math:`Q_t S_{ts} Q_s^\top`, with nested bases :math:`Q` of polynomials.

    Parameters
    ----------
    cov_func : pm.gp.cov.Covariance
        The kernel, with numbers for its parameters and no white noise.
    X : array_like, shape (n, d)
    degree, growth, eta, leaf_size, metric
        As in `MultilevelH2Estimator`.

    Returns
    -------
    Estimate, shape (n, n)

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> X = np.random.default_rng(0).random((2000, 2))
    >>> (gf.estimate.h2_matrix(pm.gp.cov.Matern32(2, ls=0.3), X) @ np.ones(2000)).shape
    (2000,)
    """
    between, X = fixed_kernel(cov_func, X)
    ones = np.ones(len(X))
    [space] = _spaces([X], [], [ones], degree, growth, eta, leaf_size, metric)
    with threads.single_blas():
        return H2Estimate(X, 0 * ones, ones, space, h2.interpolate_kernel(space, between))
