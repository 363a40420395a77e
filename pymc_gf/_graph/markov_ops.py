"""Ops for Gaussian data on a Matern field that is written as a sum of Markov fields."""

import threading
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from .._engine.markov import MarkovPlan, Points, Posterior, Prior
from .._numerics.jit import Floats
from .host import Tensor
from .op import HostOp, Input, Named, Output, adjoints_of

# A fraction is kept this far from 0 and 1, where all weights but one would vanish.
_MARGIN = 1e-6
_plans: OrderedDict[Any, MarkovPlan] = OrderedDict()
_planning = threading.Lock()


def prior_of(digest: bytes, *arrays: Floats) -> Prior:
    """Return the prior, from the five arrays that `digest` names, then a, b, c and the power."""
    start, columns, entries, root, places, a, b, c, power = arrays
    if not 0 <= power <= 8:
        raise np.linalg.LinAlgError("The smoothness is too high for a sparse precision.")
    key = digest, int(power), len(a)
    with _planning:
        if key not in _plans:
            S = sparse.csr_array((entries, columns.astype(np.int32), start.astype(np.int32)))
            _plans[key] = MarkovPlan(S, root, places, *key[1:])
            if len(_plans) > 4:
                _plans.popitem(last=False)
        _plans.move_to_end(key)
        return Prior(_plans[key], a, b, float(c))


def posterior_of(digest: bytes, *arrays: Floats) -> Posterior:
    """Return the posterior, from the arrays of `prior_of`, the points, the noise and the data."""
    *prior, corners, weights, noise, Y = arrays
    if not len(corners) == len(noise) == Y.shape[-1]:
        raise ValueError("After `pm.set_data`, `X`, `y` and `sigma` must still agree in length.")
    points = Points.from_floats(corners, weights)
    return Posterior(prior_of(digest, *prior), points, noise, np.atleast_2d(Y))


_DIFFERENTIABLE = "a", "b", "c", "noise", "Y"


@dataclass(frozen=True)
class MarkovDensity(HostOp):
    """Return the log density, and along with it its gradient in each parameter."""

    digest: bytes

    inputs = (
        *(Input(name, smooth=False) for name in ("start", "columns", "entries", "root", "places")),
        *map(Input, "abc"),
        Input("power", smooth=False),
        Input("corners", smooth=False),
        *map(Input, ["weights", "noise", "Y"]),
    )
    outputs = Output("logp", ()), *adjoints_of(*_DIFFERENTIABLE)

    def compute(self, **arrays: Floats) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self.name_outputs(posterior_of(self.digest, *arrays.values()).density())
        except np.linalg.LinAlgError:
            return {"logp": -np.inf} | {x: np.zeros_like(arrays[x]) for x in _DIFFERENTIABLE}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        return {name: bars.logp * getattr(outputs, name) for name in _DIFFERENTIABLE}


@dataclass(frozen=True)
class _GaussJacobi(HostOp):
    """Return the nodes and weights for ``(1 - u)**-f * (1 + u)**(f - 1)``, and their slopes."""

    order: int

    inputs = (Input("f"),)

    @property
    def outputs(self) -> Any:  # type: ignore[override]
        names = "nodes", "weights", "node_slopes", "weight_slopes"
        return tuple(Output(name, (self.order,)) for name in names)

    def compute(self, f: Floats) -> Any:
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

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        return {
            "f": (bars.nodes * outputs.node_slopes + bars.weights * outputs.weight_slopes).sum()
        }


def markov_terms(
    level: Tensor, c: Tensor, alpha: Tensor, whole: bool, largest: float, order: int
) -> list[Tensor]:
    """Return a, b, c and the power for the spectrum ``level * (1 + c * eigenvalue)**-alpha``.

    A fractional power of ``x = 1 + c * eigenvalue`` is a Stieltjes integral. Gauss-Jacobi
    quadrature turns it into `order` positive partial fractions, which are exact at a chosen ``x``.
    """
    if whole:
        return [(1 / level)[None], (c / level)[None], c, pt.round(alpha) - 1]
    power = pt.floor(alpha)
    fraction = _MARGIN + (1 - 2 * _MARGIN) * (alpha - power)
    rule = _GaussJacobi(order).apply(f=fraction)
    nodes, weights = rule.nodes, rule.weights
    # Small eigenvalues carry most of the variance, so the exact point lies nearer to them.
    exact = (1 + c * largest) ** (1 / (1.5 + alpha))
    scale = 2 * exact ** (1 - fraction) * weights * level
    return [(exact * (1 - nodes) + 1 + nodes) / scale, c * (1 + nodes) / scale, c, power]
