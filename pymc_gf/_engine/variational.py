"""The pseudo-observations of the Gaussian variational approximation.

Those of a row have the gradient and curvature that its log density is expected to have over the
posterior of its predictors. Unlike Laplace's, this Gaussian is not centred at the mode, and so
allows for skewness.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._numerics.jit import Floats
from .approximation import Conditional, GaussianApproximation, PseudoObservations
from .mode import Derivatives, Mode, RowDensity, positive_part, times

# The root mean square change of the predictors' means and spreads, in sds, that ends the iteration.
_TOLERANCE, _MOST_ITERATIONS = 0.02, 20
# A mean moves by at most this many times its sd plus the distance over which a quadratic holds.
_LONGEST_STEP = 2.0


class Marginals(NamedTuple):
    """Each row's predictors are about ``mean + root @ noise``."""

    mean: Floats  #: Shape (rows, p).
    root: Floats  #: Shape (rows, p, p).


def marginals_of(mean: Floats, covariance: Floats) -> Marginals:
    """Return the marginals with these moments."""
    if mean.shape[1] == 1:
        return Marginals(mean, np.sqrt(np.maximum(covariance, 0.0)))
    # Unlike a Cholesky factor, the symmetric root exists for a row that lacks a predictor.
    spectrum, axes = np.linalg.eigh(covariance)
    return Marginals(mean, axes * np.sqrt(np.maximum(spectrum, 0.0))[:, None] @ axes.swapaxes(1, 2))


def _variances(marginals: Marginals) -> Floats:
    """Return that of each predictor, raised above rounding. Their shape is (rows, p)."""
    variances = (marginals.root**2).sum(axis=2)
    return variances + 1e-12 * variances.max(axis=0) + 1e-300


def _change(old: Marginals, new: Marginals) -> float:
    moved = (new.mean - old.mean) ** 2 + ((new.root - old.root) ** 2).sum(axis=2)
    return float(np.sqrt(np.mean((moved / _variances(new)).max(axis=1))))


@cache
def _quadrature(predictors: int) -> tuple[Floats, Floats]:
    """Return nodes and weights for a standard normal. With several predictors they form a star."""
    if predictors == 1:
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        return nodes[:, None], weights / weights.sum()
    arms = np.sqrt(3) * np.eye(predictors)
    weights = np.append(np.full(2 * predictors, 1 / 6), 1 - predictors / 3)
    return np.vstack([arms, -arms, np.zeros(predictors)]), weights


def _matching(eta: Floats, gradient: Floats, curvature: Floats) -> PseudoObservations:
    """Return the quadratic with this gradient at `eta`, and this curvature made positive."""
    curvature = positive_part(Derivatives(np.empty(0), gradient, curvature))
    return PseudoObservations(gradient + times(curvature, eta), np.ascontiguousarray(curvature))


def of_gaussian_rows(conditional: Conditional) -> PseudoObservations:
    """Return the pseudo-observations that are equal to rows whose log density is quadratic."""
    offset = conditional.model.offset
    _, gradient, curvature = conditional.density.derivatives(offset)
    return PseudoObservations(gradient + times(curvature, offset), np.array(curvature))


def expected(
    density: RowDensity, marginals: Marginals, fallback: PseudoObservations
) -> PseudoObservations:
    """Return the pseudo-observations, with the `fallback` where a node is outside the support."""
    return _averaged(_at_nodes(density, marginals), marginals, fallback)


def _at_nodes(density: RowDensity, marginals: Marginals) -> Iterator[tuple[float, Derivatives]]:
    """Yield the weight of each node of the quadrature, and the rows there."""
    for node, weight in zip(*_quadrature(marginals.mean.shape[1]), strict=True):
        away = np.einsum("rkl,l->rk", marginals.root, node)
        yield weight, density.derivatives(marginals.mean + away)


def _averaged(
    nodes: Iterable[tuple[float, Derivatives]], marginals: Marginals, fallback: PseudoObservations
) -> PseudoObservations:
    gradient, curvature = np.zeros(marginals.mean.shape), np.zeros(marginals.root.shape)
    for weight, rows in nodes:
        gradient += np.where(np.isfinite(rows.value)[:, None], weight * rows.gradient, np.nan)
        curvature += weight * rows.curvature
    failed = ~np.isfinite(gradient.sum(axis=1) + curvature.sum(axis=(1, 2)))
    gradient[failed], curvature[failed] = 0.0, 0.0
    pseudo = _matching(marginals.mean, gradient, curvature)
    pseudo.linear[failed], pseudo.curvature[failed] = (array[failed] for array in fallback)
    return pseudo


def _bending(nodes: Sequence[tuple[float, Derivatives]], marginals: Marginals) -> Floats:
    """Return how fast the logarithm of each predictor's curvature changes along that predictor.

    It is about one under a log link, and zero for a Gaussian row, so its inverse is the distance
    over which a quadratic holds. It is measured as if the curvature were log-normal.
    """
    first, second = np.zeros((2, *marginals.mean.shape))
    with np.errstate(all="ignore"):
        for weight, rows in nodes:
            curvature = np.abs(np.diagonal(rows.curvature, axis1=1, axis2=2))
            first, second = first + weight * curvature, second + weight * curvature**2
        log_variance = np.log(np.maximum(second / first**2, 1.0))
    # A row that has no curvature is flat. One with a node outside its support moves by sds.
    log_variance = np.where(first == 0, 0.0, np.nan_to_num(log_variance, nan=1.0, posinf=1.0))
    return np.sqrt(log_variance / _variances(marginals))


def fixed_point(
    conditional: Conditional, start: Marginals, fallback: PseudoObservations
) -> Marginals | None:
    """Return the marginals that their own pseudo-observations reproduce, or None on failure."""
    priors, marginals, rate, last_change = conditional.priors(), start, 1.0, np.inf
    for _ in range(_MOST_ITERATIONS):
        nodes = list(_at_nodes(conditional.density, marginals))
        pseudo, bending = _averaged(nodes, marginals, fallback), _bending(nodes, marginals)
        del nodes
        if not (gaussian := GaussianApproximation(conditional, pseudo, priors)).ok:
            return None
        found = marginals_of(gaussian.eta, gaussian.posterior.covariance.of_rows)
        del gaussian
        if not np.isfinite(change := _change(marginals, found)):
            return None
        # Wide marginals make the plain iteration swing, and a long step can climb an exponential.
        rate = max(rate / 2, 0.2) if change > 0.8 * last_change else rate
        distance = np.abs(found.mean - marginals.mean) * bending
        distance /= _LONGEST_STEP * (1 + np.sqrt(_variances(found)) * bending)
        share = rate / np.maximum(distance.max(axis=1), 1.0)
        marginals = Marginals(
            marginals.mean + share[:, None] * (found.mean - marginals.mean),
            marginals.root + share[:, None, None] * (found.root - marginals.root),
        )
        # The change that is left is about this one times the rate of convergence.
        convergence = min(change / last_change, 1.0) if np.isfinite(last_change) else 0.3
        if change * convergence < _TOLERANCE:
            return marginals
        last_change = change
    return marginals if last_change < 0.5 else None


def at_mode(conditional: Conditional) -> tuple[Marginals, PseudoObservations] | None:
    """Return the marginals and pseudo-observations of Laplace's method, or None on failure."""
    mode = Mode(conditional.system, conditional.model, conditional.density)
    if not mode.ok:
        return None
    marginals = marginals_of(mode.eta, mode.posterior.covariance.of_rows)
    return marginals, matching_at(mode)


def matching_at(mode: Mode) -> PseudoObservations:
    """Return the pseudo-observations of Laplace's method."""
    return _matching(mode.eta, mode.rows.gradient, mode.rows.curvature)
