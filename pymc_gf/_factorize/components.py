"""Sparse principal components, from the leading columns of a multiscale Cholesky factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._graph.types import Kernel
from .._methods.method import Method, PlanInput
from .._methods.plan import Plan
from .._methods.sparse import zero_fill
from .._methods.sparse.incomplete import IncompletePlan
from .._numerics.settings import check_number
from .covariance import fixed_problem


@dataclass(frozen=True)
class _Leading(Method):
    rho: float
    rank: int

    def _plan(self, sites: PlanInput) -> Plan:
        if self.rank > (count := len(sites.points)):
            raise ValueError(
                f"`rank` is {self.rank}, but `X` has {count} distinct points. Ask for fewer."
            )
        return IncompletePlan(sites.points, sites.roles, self.rho, self.rank)

    def _finer(self) -> Method:
        return _Leading(self.rho + 1, self.rank, metric=self.metric)


def sparse_pca(
    cov_func: Kernel, X: Any, rank: int, *, rho: float = 4.0, metric: Any = None
) -> sparse.csc_array:
    r"""Return sparse approximate principal components :math:`L`, with :math:`K \approx L L^\top`.

    They are the leading columns of the factor of ``SparseCholesky(rho=rho)``, coarsest first, and
    are not orthogonal. The error falls with the rank at the rate of the best approximation.

    Parameters
    ----------
    cov_func : pm.gp.cov.Covariance
        The kernel, with numbers for its parameters. White noise in it has no components.
    X : array_like, shape (n, d)
    rank : int
        The number of components.
    rho, metric
        As in `SparseCholesky`.

    Returns
    -------
    scipy.sparse.csc_array, shape (n, rank)

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> X = np.random.default_rng(0).random((2000, 2))
    >>> gf.sparse_pca(pm.gp.cov.Matern32(2, ls=0.3), X, rank=50).shape
    (2000, 50)
    """
    check_number("rank", rank, 1, whole=True)
    check_number("rho", rho, 1)
    layout, problem = fixed_problem(
        cov_func, X, _Leading(float(rho), int(rank), metric=metric), 0.0
    )
    start, columns = layout.plan.pairs.start, layout.plan.pairs.partners
    entries = problem.values.copy()
    done = zero_fill.factor(start, columns, entries)
    if done < rank:
        raise np.linalg.LinAlgError(
            f"Component {done + 1} has no positive variance left. Raise `rho`, or lower `rank` to "
            f"{done}."
        )
    by_site = sparse.csr_array((entries, columns, start), shape=(len(start) - 1, rank))
    return by_site[layout.site_of_row].tocsc()
