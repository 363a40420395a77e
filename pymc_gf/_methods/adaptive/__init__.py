"""A hierarchical matrix whose ranks adapt to a tolerance, and its Cholesky factor."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ..._geometry.block_tree import length
from ..._numerics.jit import Bools, Floats
from ..._numerics.settings import check_number
from ..method import Method, PlanInput
from ..plan import Plan
from .factor import AdaptivePlan

_CONDITIONS = ("space", "time", "product")


@dataclass(frozen=True)
class AdaptiveHMatrix(Method):
    r"""A Cholesky factor to a stated tolerance, in blocks whose ranks adapt.

    .. math:: \|L L^\top - (K + \sigma^2 I)\|_2 \lesssim \text{tol} \cdot v,

    where :math:`v` is the variance of a point. Blocks of well separated clusters are found by
    cross approximation. Time grows as :math:`n \log^2 n`, and memory as :math:`n \log n`.

    The result is not smooth in the kernel's shape. A model has gradients in the field, the mean,
    the noise of a likelihood, and the factor that multiplies the whole kernel. `pm.sample` and
    `pm.find_MAP` treat other parameters without gradients; `HMatrix` has them all.

    Parameters
    ----------
    tol : float, default 1e-6
        The accuracy knob, from 1e-12 to 0.1. Noise below :math:`\text{tol} \cdot v` is raised to
        what the truncations may remove, so that the factorisation cannot break down.
    eta : float, default 8
        Two clusters are far if the smaller diameter is at most `eta` times their distance.
    ls : float, default 1
        A rough range of the kernel in the plan's units: those of `metric`, or else of the column
        with the shortest lengthscale. It divides `eta`, as in Gorshechnikova's range-adjusted
        condition. Like `eta` and `condition`, it changes the time and not the error.
    condition : {"space", "time", "product"}, default "space"
        With time in the last column, ``"time"`` compares diameter and distance in time alone, for
        Gneiting's kernels; ``"product"`` multiplies those in space by those in time, for Ma's.
    leaf_size : int, default 160
        The most points in a cluster that is not split.
    metric : array_like or callable, optional
        Which points count as near, as in `HMatrix`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> X = np.random.default_rng(0).random((2000, 2))
    >>> method = gf.AdaptiveHMatrix(tol=1e-8)
    >>> factor = gf.factorize(pm.gp.cov.Matern32(2, ls=0.1), X, method=method, sigma=0.3)
    """

    tol: float = 1e-6
    eta: float = field(default=8.0, kw_only=True)
    ls: float = field(default=1.0, kw_only=True)
    condition: str = field(default="space", kw_only=True)
    leaf_size: int = field(default=160, kw_only=True)

    _adapts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("tol", self.tol, 1e-12, most=0.1)
        check_number("eta", self.eta, 1e-3)
        check_number("ls", self.ls, 1e-300)
        check_number("leaf_size", self.leaf_size, 2, whole=True)
        if self.condition not in _CONDITIONS:
            raise ValueError(f"`condition` is {self.condition!r}. Give one of {_CONDITIONS}.")

    def _admissible(self, first: Floats, second: Floats, gap: Floats) -> Bools:
        def size(sides: Floats) -> Floats:
            if self.condition == "space":
                return length(sides)
            return sides[:, -1] * (length(sides[:, :-1]) if self.condition == "product" else 1)

        smaller, distance = np.minimum(size(first), size(second)), size(gap)
        return (smaller <= self.eta / self.ls * distance) & (distance > 0)

    def _plan(self, sites: PlanInput) -> Plan:
        if self.condition != "space" and sites.points.shape[1] < 2:
            raise ValueError(
                f"`condition` is {self.condition!r}, but the kernel reads one column. Give columns "
                "of space and then one of time, or leave `condition` out."
            )
        return AdaptivePlan(sites, self.tol, self.leaf_size, self._admissible)

    def _finer(self) -> Method:
        return replace(self, tol=max(self.tol / 100, 1e-12))
