"""A covariance that is sparse in a wavelet basis, with an exact Cholesky factor there."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

from ..._numerics.jit import Floats, Ints
from ..._numerics.settings import check_number
from ..method import Method
from ..plan import Plan
from .factor import WaveletPlan


@dataclass(frozen=True)
class Wavelet(Method):
    r"""A covariance compressed in samplets, which are orthonormal wavelets on scattered points.

    .. math:: K + \sigma^2 I \approx T^\top C_\varepsilon T, \qquad C_\varepsilon = L L^\top

    The sparse matrix :math:`C_\varepsilon` is assembled in near-linear time and factorised exactly,
    under nested dissection. Its pattern is fixed, and covers Matern kernels of every range from
    the spacing of the points up. With little noise a wider pattern is used, and a small diagonal
    makes up for what it leaves out. A prior is a valid Gaussian at any parameters.

    Parameters
    ----------
    threshold : float, default 5e-4
        The accuracy knob: the size below which diagonally scaled entries are dropped.
    moments : int, default 4
        The wavelets are orthogonal to polynomials of lower degree than this.
    metric : array_like or callable, optional
        Which points count as near, as in `HMatrix`.

    Notes
    -----
    The kernel must be smooth away from distance zero. Each predictive variance costs one solve,
    so for a large map pass ``method=gf.HMatrix()`` to `predict_posterior`.

    References
    ----------
    Harbrecht, Herrmann, Kirchner and Schwab, "Multilevel approximation of Gaussian random fields:
    covariance compression, estimation, and spatial prediction".

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> gp = gf.Latent(cov_func=pm.gp.cov.Matern32(2, ls=0.1), method=gf.Wavelet())
    """

    threshold: float = 5e-4
    moments: int = field(default=4, kw_only=True)

    _can_be_part: ClassVar[bool] = True
    _predicts_as_part: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("threshold", self.threshold, 1e-12)
        check_number("moments", self.moments, 1, whole=True)
        if self.threshold >= 1 or self.moments > 10:
            raise ValueError(
                f"`threshold` is {self.threshold} and `moments` is {self.moments}. Give a "
                "threshold below 1 and at most 10 moments."
            )

    def _plan(self, points: Floats, roles: Ints) -> Plan:
        return WaveletPlan(points, roles, float(self.threshold), int(self.moments))

    def _finer(self) -> Method:
        return replace(self, threshold=max(self.threshold / 10, 1e-12))
