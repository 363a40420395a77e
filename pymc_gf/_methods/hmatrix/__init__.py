"""A hierarchically semiseparable covariance on nested skeletons, with noise added exactly."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

from ..._numerics.settings import MOST_RHO, check_number
from ..method import Method, PlanInput
from ..plan import Plan, Role
from .factor import plan_for


@dataclass(frozen=True)
class HMatrix(Method):
    r"""A hierarchical matrix that is positive definite by construction.

    The points are bisected into a tree. Each node *owns* the points near its cut, and is
    conditioned on a *skeleton* of its ancestors' points, dense nearby and sparse far away:

    .. math:: p(f) \approx \prod_{\text{nodes}} p(f_\text{owned} \mid f_\text{skeleton}).

    A point at distance :math:`\ell` from all coarser points stays in the skeletons within
    :math:`\rho \ell` of it, or less for nodes much smaller than :math:`\ell`. Observation noise
    is added exactly, after this compression. For ``n`` points in a plane, time grows as
    :math:`n^{1.5}` and memory as :math:`n \log n`.

    Parameters
    ----------
    rho : float, default 2
        The accuracy knob. The error falls about tenfold with each unit, and the time about triples.
        Prediction uses one unit more.
    leaf_size : int, optional
        The most points that a leaf may own. By default 64, and a problem of up to 256 points is
        one leaf, which is exact.
    metric : array_like or callable, optional
        Which points count as near; by default this is taken from the kernel, at the prior medians
        of its parameters. For the ``d`` columns that the kernel reads, or for all columns of ``X``,
        give typical lengthscales of shape ``(d,)``; or a matrix of shape ``(d, d)`` whose columns
        are the principal axes scaled by their lengthscales; or a function from ``X`` to coordinates
        in which the field is about isotropic. It affects accuracy, not the model.

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> cov = pm.gp.cov.Matern32(2, ls=[50.0, 2.0])
    >>> gp = gf.Marginal(cov_func=cov, method=gf.HMatrix(rho=3))
    """

    rho: float = 2.0
    leaf_size: int | None = field(default=None, kw_only=True)

    _can_be_part: ClassVar[bool] = True
    _exact_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("rho", self.rho, 0.5, most=MOST_RHO)
        if self.leaf_size is not None:
            check_number("leaf_size", self.leaf_size, 1, whole=True)

    def _plan(self, sites: PlanInput) -> Plan:
        # A map shows the error at its worst point, where a density averages it out.
        rho = self.rho + bool((sites.roles == Role.NEW).any())
        return plan_for(sites.points, sites.roles, float(rho), self._leaf_size(len(sites.points)))

    def _leaf_size(self, count: int) -> int:
        return int(count if self._is_one_leaf(count) else self.leaf_size or 64)

    def _is_one_leaf(self, count: int) -> bool:
        return count <= (self.leaf_size or 256)

    def _detail(self) -> float:
        return max(self.rho - 2, 0.0)

    def _finer(self) -> Method:
        return replace(self, rho=self.rho + 1)

    def _coarser(self) -> Method | None:
        return replace(self, rho=self.rho / 4, leaf_size=32) if self.rho >= 2 else None
