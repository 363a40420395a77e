"""A Matern spectrum on a mesh as a sum of Markov fields, which have sparse precisions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ..._numerics.jit import Floats
from ..tools.tensors import Tensor
from .base import Bars, HostOp, Input, Named, Output, Results

# A fraction is kept this far from 0 and 1, where all weights but one would vanish.
_MARGIN = 1e-6
# The eigenvalues at which the error is measured, as shares of the largest.
_SHARES = np.geomspace(1e-14, 1.0, 128)


class MarkovTerms(NamedTuple):
    """Field ``i`` has the spectrum ``1 / ((a[i] + b[i] * x) * (1 + c * x)**power)``."""

    a: Tensor
    b: Tensor
    c: Tensor
    power: Tensor


@dataclass(frozen=True)
class _GaussJacobi(HostOp):
    """Return the nodes and weights for ``(1 - u)**-f * (1 + u)**(f - 1)``, and their slopes."""

    order: int

    inputs = (Input("f"),)

    @property
    def outputs(self) -> Any:  # type: ignore[override]
        names = "nodes", "weights", "node_slopes", "weight_slopes"
        return tuple(Output(name, (self.order,)) for name in names)

    def compute(self, f: Floats) -> Results:
        order = self.order
        if not 0 < f < 1:
            return self.name_outputs(list(np.full((4, order), np.nan)))
        k = np.arange(order)
        diagonal, share = -2 / (4.0 * k**2 - 1), np.where(k == 1, 2, 1 / (2.0 * k - 1) ** 2)[1:]
        beside = np.sqrt(share * (k[1:] - f) * (k[1:] + f - 1))
        slope = share * (1 - 2 * f) / (2 * beside)
        nodes, vectors = np.linalg.eigh(np.diag(diagonal * (f - 0.5)) + np.diag(beside, -1))
        moved = vectors.T @ (np.diag(diagonal) + np.diag(slope, 1) + np.diag(slope, -1)) @ vectors
        gaps = nodes - nodes[:, None] + np.diag(np.full(order, np.inf))
        first = vectors[0]
        return {
            "nodes": nodes,
            "weights": first**2,
            "node_slopes": moved.diagonal().copy(),
            "weight_slopes": 2 * first * (first @ (moved / gaps)),
        }

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        return {
            "f": (bars.nodes * outputs.node_slopes + bars.weights * outputs.weight_slopes).sum()
        }


def _exact_point(stiffest: Tensor | float, alpha: Tensor | float) -> Tensor | float:
    """Small eigenvalues carry most of the variance, so the exact point lies nearer to them."""
    return (1 + stiffest) ** (1 / (1.5 + alpha))


def variance_error(stiffest: float, nu: float, dim: int, order: int) -> float:
    """Return the relative error of `markov_terms`, where `stiffest` is ``c * largest``.

    It is the mean error of the spectrum, weighted by each eigenvalue's share of the variance, or
    if that is larger the error at zero, which is all that a small mesh has.
    """
    alpha = nu + dim / 2
    fraction = _MARGIN + (1 - 2 * _MARGIN) * (alpha % 1)
    rule, exact = _GaussJacobi(order).compute(np.array(fraction)), _exact_point(stiffest, alpha)
    x, nodes = 1 + stiffest * _SHARES, rule["nodes"]
    found = (2 * rule["weights"] / (exact * (1 - nodes) + (1 + nodes) * x[:, None])).sum(axis=1)
    errors = np.abs(found * exact ** (1 - fraction) * x**fraction - 1)
    return float(max(errors[0], np.average(errors, weights=_SHARES ** (dim / 2) * x**-alpha)))


def markov_terms(
    level: Tensor, c: Tensor, alpha: Tensor, whole: bool, largest: float, order: int
) -> MarkovTerms:
    """Return the terms of the spectrum ``level * (1 + c * eigenvalue)**-alpha``.

    A fractional power of ``x = 1 + c * eigenvalue`` is a Stieltjes integral. Gauss-Jacobi
    quadrature turns it into `order` positive partial fractions, which are exact at a chosen ``x``.
    """
    if whole:
        return MarkovTerms((1 / level)[None], (c / level)[None], c, pt.round(alpha) - 1)
    power = pt.floor(alpha)
    fraction = _MARGIN + (1 - 2 * _MARGIN) * (alpha - power)
    rule = _GaussJacobi(order).apply(f=fraction)
    nodes, weights = rule.nodes, rule.weights
    exact = _exact_point(c * largest, alpha)
    scale = 2 * exact ** (1 - fraction) * weights * level
    return MarkovTerms((exact * (1 - nodes) + 1 + nodes) / scale, c * (1 + nodes) / scale, c, power)
