"""Pseudo-observations as a fixed, smooth function of the parameters.

Those of a row have the slope and curvature that its log density is expected to have over the
posterior of its predictors. That is the Gaussian variational approximation, whose mean is not the
mode and so allows for skewness. The predictors' means and spreads are solved for at the anchors
and interpolated. The expectation is taken anew at each value of the parameters, so the
pseudo-observations follow a dispersion at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._engine.mode import Derivatives, Mode, RowDensity, positive_part, times
from .._numerics.jit import Floats
from .._reading import Conditional
from .anchors import Anchors
from .frame import Frame, PseudoObservations, priors_of

# The root mean square change of the predictors' means and spreads, in sds, that ends the iteration.
_SETTLED, _MOST_ITERATIONS = 0.02, 20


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


def _change(old: Marginals, new: Marginals) -> float:
    moved = ((new.mean - old.mean) ** 2).sum(axis=1) + ((new.root - old.root) ** 2).sum(axis=(1, 2))
    return float(np.sqrt(np.mean(moved / ((new.root**2).sum(axis=(1, 2)) + 1e-12))))


def _quadrature(predictors: int) -> tuple[Floats, Floats]:
    """Return nodes and weights for a standard normal. With several predictors they form a star."""
    if predictors == 1:
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        return nodes[:, None], weights / weights.sum()
    arms = np.sqrt(3) * np.eye(predictors)
    weights = np.append(np.full(2 * predictors, 1 / 6), 1 - predictors / 3)
    return np.vstack([arms, -arms, np.zeros(predictors)]), weights


def _matching(eta: Floats, slope: Floats, curvature: Floats) -> PseudoObservations:
    """Return the quadratic with this slope at `eta`, and this curvature made positive."""
    curvature = positive_part(Derivatives(np.empty(0), slope, curvature))
    return PseudoObservations(slope + times(curvature, eta), np.ascontiguousarray(curvature))


def expected(
    density: RowDensity, marginals: Marginals, fallback: PseudoObservations
) -> PseudoObservations:
    """Return the pseudo-observations, with the `fallback` where a node is outside the support."""
    slope, curvature = np.zeros(marginals.mean.shape), np.zeros(marginals.root.shape)
    for node, weight in zip(*_quadrature(slope.shape[1]), strict=True):
        rows = density.derivatives(marginals.mean + np.einsum("rkl,l->rk", marginals.root, node))
        slope += np.where(np.isfinite(rows.value)[:, None], weight * rows.slope, np.nan)
        curvature += weight * rows.curvature
    failed = ~np.isfinite(slope.sum(axis=1) + curvature.sum(axis=(1, 2)))
    slope[failed], curvature[failed] = 0.0, 0.0
    pseudo = _matching(marginals.mean, slope, curvature)
    pseudo.pull[failed], pseudo.curvature[failed] = (array[failed] for array in fallback)
    return pseudo


def settle(
    conditional: Conditional, start: Marginals, fallback: PseudoObservations
) -> Marginals | None:
    """Return the marginals that their own pseudo-observations reproduce, or None on failure."""
    priors, marginals, rate, last_change = priors_of(conditional), start, 1.0, np.inf
    for _ in range(_MOST_ITERATIONS):
        frame = Frame(conditional, expected(conditional.density, marginals, fallback), priors)
        if not frame.ok:
            return None
        found = marginals_of(frame.eta, frame.posterior.covariance.of_rows)
        del frame
        if not np.isfinite(change := _change(marginals, found)):
            return None
        # Wide marginals make the plain iteration swing, and a long step can climb an exponential.
        rate = max(rate / 2, 0.2) if change > 0.8 * last_change else rate
        leap = np.abs(found.mean - marginals.mean).max(axis=1) / 2
        share = rate / np.maximum(leap / (1 + np.abs(found.root).max(axis=(1, 2))), 1.0)
        marginals = Marginals(
            marginals.mean + share[:, None] * (found.mean - marginals.mean),
            marginals.root + share[:, None, None] * (found.root - marginals.root),
        )
        # The change that is left is about this one times the rate of convergence.
        if (
            change * (min(change / last_change, 1.0) if np.isfinite(last_change) else 0.3)
            < _SETTLED
        ):
            return marginals
        last_change = change
    return marginals if last_change < 0.5 else None


def at_mode(conditional: Conditional) -> tuple[Marginals, PseudoObservations] | None:
    """Return the marginals and pseudo-observations of Laplace's method, or None on failure."""
    mode = Mode(conditional.system, conditional.model, conditional.density)
    if not mode.ok:
        return None
    marginals = marginals_of(mode.eta, mode.posterior.covariance.of_rows)
    return marginals, _matching(mode.eta, mode.rows.slope, mode.rows.curvature)


def _at_central_mode(conditional: Conditional) -> tuple[Marginals, PseudoObservations]:
    if (found := at_mode(conditional)) is None:
        raise ValueError(
            "The integrated variables have no mode at the centre of the posterior. Give "
            "`initvals` or firmer priors, or use `pm.sample`."
        )
    return found


class Guide(ABC):
    """Gives the frame at any parameters. It never changes, so a chain that uses it is Markov.

    `conditional_at` takes the parameters. Rows that are `gaussian` stand for themselves.
    """

    def __init__(
        self, conditional_at: Callable[[Floats], Conditional], centre: Floats, gaussian: bool
    ) -> None:
        self._conditional_at, self.centre, self.gaussian = conditional_at, centre, gaussian

    @abstractmethod
    def _pseudo_observations(self, conditional: Conditional, u: Floats) -> PseudoObservations: ...

    def frame(self, u: Floats) -> Frame:
        """Return the frame at the parameters `u`."""
        conditional = self._conditional_at(u)
        if not self.gaussian:
            return Frame(conditional, self._pseudo_observations(conditional, u))
        offset = conditional.model.offset
        _, slope, curvature = conditional.density.derivatives(offset)
        pseudo = PseudoObservations(slope + times(curvature, offset), np.array(curvature))
        return Frame(conditional, pseudo)


class SolvingGuide(Guide):
    """Solves for the pseudo-observations anew at each value. It needs no anchors, but is slow."""

    @cached_property
    def _fallback(self) -> PseudoObservations:
        return _at_central_mode(self._conditional_at(self.centre))[1]

    def _pseudo_observations(self, conditional: Conditional, u: Floats) -> PseudoObservations:
        if (found := at_mode(conditional)) is None:
            return self._fallback
        settled = settle(conditional, *found)
        return found[1] if settled is None else expected(conditional.density, settled, found[1])


class AnchoredGuide(Guide):
    """Interpolates between its `anchors`."""

    def __init__(
        self, conditional_at: Callable[[Floats], Conditional], anchors: Anchors, gaussian: bool
    ) -> None:
        super().__init__(conditional_at, anchors.points[0], gaussian)
        self.anchors, self._count = anchors, 0
        self._table: Any = None
        if not gaussian:
            self._solve_at_anchors()

    def _solve_at_anchors(self) -> None:
        points = self.anchors.points
        guess, self._fallback = _at_central_mode(self._conditional_at(self.centre))
        self._table = Marginals(*(np.empty((len(points), *array.shape)) for array in guess))
        for index, u in enumerate(points):
            conditional = self._conditional_at(u)
            guess = self._interpolate(u) if index else guess
            settled = settle(conditional, guess, self._fallback)
            if settled is None and index and (found := at_mode(conditional)) is not None:
                guess = found[0]
                settled = settle(conditional, guess, self._fallback)
            self._table.mean[index], self._table.root[index] = settled or guess
            self._count += 1

    def _interpolate(self, u: Floats) -> Marginals:
        [weights] = self.anchors.weights(u[None], self._count)
        return Marginals(*(np.tensordot(weights, table[: self._count], 1) for table in self._table))

    def _pseudo_observations(self, conditional: Conditional, u: Floats) -> PseudoObservations:
        return expected(conditional.density, self._interpolate(u), self._fallback)
