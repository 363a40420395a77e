"""Sparse Cholesky factors in the maximin order: of the precision, or of the covariance itself."""

import math
import warnings
from dataclasses import dataclass, field, replace

from ..._numerics.settings import MOST_RHO, check_number
from ..hmatrix import HMatrix
from ..method import Method, PlanInput
from ..plan import Plan, Role
from .incomplete import IncompletePlan
from .streamed import StreamedPlan
from .vecchia import VecchiaPlan, find_neighbors

# Below this many points the kernel's values take under half a gigabyte, and keeping them is faster.
_LEAST_TO_STREAM = 400_000


@dataclass(frozen=True)
class SparseCholesky(Method):
    r"""A sparse Cholesky factor in the maximin order: the fastest method.

    By default each point is conditioned on its nearest earlier points :math:`N(i)`,

    .. math:: p(y) \approx \prod_i p(y_i \mid y_{N(i)}).

    This is Vecchia's approximation, and of all inverse factors with this pattern the closest in KL
    divergence. Time and memory are linear in the number of points. Noise is compressed with the
    kernel, so `HMatrix` is more accurate for a smooth field under much noise.

    Parameters
    ----------
    n_neighbors : int, default 30
        The accuracy knob. Memory grows as its square, and time between its square and its cube.
        Prediction uses twice as many.
    rho : float, optional
        Use instead the incomplete Cholesky factor :math:`K + \sigma^2 I \approx L L^\top` with no
        fill-in. The column of a point at distance :math:`\ell` from all earlier ones has entries
        within :math:`1.7 \rho \ell` of it. The error in the covariance falls exponentially with
        `rho`; if `rho` is too small for the kernel, the factorisation fails.
    metric : array_like or callable, optional
        Which points count as near, as in `HMatrix`.

    References
    ----------
    Schäfer, Sullivan and Owhadi, "Compression, inversion, and approximate PCA of dense kernel
    matrices at near-linear computational complexity".

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=0.1), method=gf.SparseCholesky())
    """

    n_neighbors: int = 30
    rho: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("n_neighbors", self.n_neighbors, 1, whole=True)
        if self.rho is not None:
            check_number("rho", self.rho, 1, most=MOST_RHO)
            if self.n_neighbors != type(self).n_neighbors:
                raise ValueError(
                    "`n_neighbors` and `rho` belong to different factorisations. Give one of them."
                )

    def _plan(self, sites: PlanInput) -> Plan:
        points, roles, as_part, program = sites
        if self.rho is not None:
            return IncompletePlan(points, roles, float(self.rho))
        # A map shows the error at its worst point, where a density averages it out.
        count = int(self.n_neighbors * (2 if (roles == Role.NEW).any() else 1))
        found = find_neighbors(points, roles, count, whole=as_part)
        if program is None:
            return VecchiaPlan(points, roles, *found)
        return StreamedPlan(roles, *found, program)

    def _streams(self, count: int) -> bool:
        return self.rho is None and count >= _LEAST_TO_STREAM

    def _finer(self) -> Method:
        if self.rho is not None:
            return replace(self, rho=self.rho + 2)
        # Under noise more neighbours gain little, and they soon cost more than exact noise does.
        if self.n_neighbors >= 60:
            return HMatrix(3.0, metric=self.metric)
        return replace(self, n_neighbors=max(2 * self.n_neighbors, 30))

    def _coarser(self) -> Method | None:
        gains = self.rho is None and self.n_neighbors >= 24
        return replace(self, n_neighbors=self.n_neighbors // 3) if gains else None

    @property
    def _can_be_part(self) -> bool:  # type: ignore[override]
        return self.rho is None

    def _for_summands(self) -> Method:
        if self.rho is None:
            return self
        warnings.warn(
            "Near points screen a sum of fields but not its summands, so `gf.HMatrix` predicts "
            "this one in place of the incomplete factor. To choose yourself, pass `method` to "
            "`predict_posterior`.",
            stacklevel=2,
        )
        return HMatrix(metric=self.metric)

    def _detail(self) -> float:
        return max(math.log2(self.n_neighbors / 30), 0.0)
