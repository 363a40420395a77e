"""A Gaussian whose precision is sparse in a wavelet basis."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

from ..._numerics.settings import check_number
from ..method import Method, PlanInput
from ..plan import Plan
from .factor import WaveletPlan


@dataclass(frozen=True)
class Wavelet(Method):
    r"""A sparse inverse factor in samplets, which are orthonormal wavelets on scattered points.

    Each node :math:`t` of a cluster tree has wavelet coefficients :math:`w_t`, and scaling
    coefficients :math:`s_t` that the coarser wavelets determine. With :math:`N(t)` the nearest
    nodes on its level,

    .. math:: p(y) \approx p(s_\text{root}) \prod_t
        p\bigl(w_t \mid s_u, u \in N(t);\; w_u, u \in N(t), u < t\bigr).

    This is a Gaussian at any parameters, and is smooth in them. Time and memory are linear in the
    number of points. Noise is compressed with the kernel, at little cost in accuracy.

    Parameters
    ----------
    threshold : float, default 5e-4
        The accuracy knob: about the size of the diagonally scaled entries that are dropped. It
        sets the neighbourhoods, and the error falls about tenfold with it.
    moments : int, default 4
        The wavelets are orthogonal to polynomials of lower degree than this.
    metric : array_like or callable, optional
        Which points count as near, as in `HMatrix`.

    Notes
    -----
    The kernel must be smooth away from distance zero. Predictions, sums and other likelihoods
    factorise the posterior precision, whose time grows as :math:`n^{1.5}`. For a large map pass
    ``method=gf.HMatrix()`` to `predict_posterior`.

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

    def _plan(self, sites: PlanInput) -> Plan:
        return WaveletPlan(sites.points, sites.roles, float(self.threshold), int(self.moments))

    def _finer(self) -> Method:
        return replace(self, threshold=max(self.threshold / 10, 1e-12))

    def _coarser(self) -> Method | None:
        return replace(self, threshold=self.threshold * 40) if self.threshold <= 1e-3 else None

    def _detail(self) -> float:
        return max(math.log10(type(self).threshold / self.threshold), 0.0)
