"""How well a sum of Markov fields stands for a Matern field, over the range of its parameters."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from ... import spectra
from ..._graph.ops.markov_terms import variance_error
from ..._numerics.jit import Floats
from .domain import Domain
from .expansion import Bounds, UnknownRange, bounds_within, values_in_range

#: The relative error in the variance that a sparse precision may have.
TOLERANCE = 0.01
#: The limit on a rational approximation's order, whose cube is the cost.
MOST_ORDER = 32
# A lower order would save little, and be poor at the fine scales that precise data see.
_LEAST_ORDER = 4
# The share of the parameters' prior draws at which the order meets the tolerance.
_COVERED = 0.95
# The order for parameters of unknown range. It covers nu >= 0.5 up to a lengthscale of 70 edges.
_ORDER_WITHOUT_RANGE = 8


class PrecisionLimits:
    """The order that the rational approximation needs, and the error from rounding."""

    def __init__(self, domain: Domain, spectrum: spectra.Matern, bounds: Bounds) -> None:
        self._domain, self._spectrum, self._bounds = domain, spectrum, bounds

    @cached_property
    def _draws(self) -> Floats:
        """Rows of the lengthscale and the smoothness. There are none if their range is unknown."""
        pair = pt.stack([self._spectrum.ls.mean(), self._spectrum.nu])
        try:
            draws = values_in_range(pair, bounds_within(pair, self._bounds))
        except UnknownRange:
            return np.empty((0, 2))
        return draws[(np.isfinite(draws) & (draws > 0)).all(axis=1)]

    def _error(self, ls: float, nu: float, order: int) -> float:
        domain = self._domain
        return variance_error(ls**2 / (2 * nu) * domain.largest, nu, domain.dim, order)

    def error(self, order: int) -> float:
        """Return the largest error in the variance at any draw, or infinity if none is known."""
        return max((self._error(ls, nu, order) for ls, nu in self._draws), default=np.inf)

    @cached_property
    def order(self) -> int | None:
        """The order that is chosen, or None if none within the limit is accurate enough."""
        return self.needed_order(_LEAST_ORDER) if len(self._draws) else _ORDER_WITHOUT_RANGE

    def needed_order(self, least: int) -> int | None:
        """Return the first order from `least` on that meets the tolerance, if one does."""
        if not len(self._draws):
            return least
        ls, nu = self._draws.T
        # Data cannot tell lengths beyond the mesh apart, so a prior's tail there sets no order.
        ls = np.minimum(ls, max(self._domain.extent, np.median(ls)))
        left = list(zip(ls, nu, strict=True))
        for order in range(least, MOST_ORDER + 1):
            left = [draw for draw in left if self._error(*draw, order) > TOLERANCE]
            if len(left) <= (1 - _COVERED) * len(ls):
                return order
        return None

    @cached_property
    def rounding(self) -> float:
        """About the relative error that rounding leaves in the variance, at the median draw.

        The precision's diagonal is ``(1 + c * eigenvalue)**alpha`` times what holds a smooth field.
        Its rounding errors act as a change of the mass, averaged over the range of correlation.
        """
        if not len(self._draws):
            return 0.0
        domain, (ls, nu) = self._domain, np.median(self._draws, axis=0)
        mass, c = domain.root**2, ls**2 / (2 * nu)
        with np.errstate(over="ignore"):
            changes = mass * (1 + c * domain.S.diagonal()) ** (nu + domain.dim / 2)
        reach = np.clip((4 * np.pi * c) ** (domain.dim / 2), mass.max(), mass.sum())
        return float(np.finfo(float).eps * max(changes.sum() / mass.sum(), changes.max() / reach))
