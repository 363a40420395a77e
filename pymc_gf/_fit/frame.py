"""The unknowns as white noise: ``x = m + C @ z``, the Gaussian given pseudo-observations.

*Pseudo-observations* are a quadratic that stands in for each row's log density. A *frame* is that
Gaussian at one value of the parameters, and its *remainder* ``r(z)`` is the true log density less
the quadratic. Whatever the pseudo-observations are, the parameters and ``z`` have the log density
``frame.level + r(z) - z @ z / 2``. Good ones make ``r`` nearly constant.
"""

from typing import NamedTuple

import numpy as np

from .._engine.mode import times
from .._engine.posterior import Posterior
from .._engine.system import Priors
from .._numerics.jit import Floats, Ints
from .._reading import Conditional


class PseudoObservations(NamedTuple):
    """For each row, ``pull @ eta - eta @ curvature @ eta / 2``."""

    pull: Floats  #: Shape (rows, p).
    curvature: Floats  #: Shape (rows, p, p), and never negative.


class Walkers(NamedTuple):
    """A batch of states of the unknowns, one a row."""

    z: Floats
    x: Floats
    remainder: Floats  #: Minus infinity where the model has no density.

    def take(self, rows: Ints | slice) -> "Walkers":
        return Walkers(*(array[rows] for array in self))


def priors_of(conditional: Conditional) -> Priors:
    """Factorise the prior of every part."""
    system = conditional.system
    return Priors(system, conditional.model.values, system.memory.empty(system.state_size))


class Frame:
    """It costs one factorisation. If `ok` is false, nothing else may be used."""

    def __init__(
        self, conditional: Conditional, pseudo: PseudoObservations, priors: Priors | None = None
    ) -> None:
        system, (_, coefficients, offset) = conditional.system, conditional.model
        self._density, self._curvature = conditional.density, pseudo.curvature
        self.priors = priors_of(conditional) if priors is None else priors
        panels = system.memory.empty(system.dissection.size)
        self.posterior = Posterior(self.priors, coefficients, pseudo.curvature, panels)
        self.ok = self.posterior.ok
        if self.ok:
            pulled = pseudo.pull - times(pseudo.curvature, offset)
            [self.mean] = self.posterior.solve(self.posterior.from_rows(pulled.reshape(1, -1)))
            [moved] = self.to_rows(self.mean[None])
            #: The predictors at the mean.
            self.eta = offset + moved
            self._slope = pulled - times(pseudo.curvature, moved)
            # The mean is stationary, so ``Q @ mean = A.T @ slope``.
            penalty = self.posterior.logdet() + np.vdot(self._slope, moved)
            self.level = float(conditional.log_prior - penalty / 2)
            self.ok = bool(np.isfinite(self.level))

    def to_rows(self, X: Floats) -> Floats:
        """Return what a batch of unknowns adds to the predictors, with shape ``(r, rows, p)``."""
        rows = np.ascontiguousarray(self.posterior.to_rows(X))
        return rows.reshape(len(X), *self._curvature.shape[:2])

    def unknowns(self, Z: Floats) -> Floats:
        """Return ``x`` for each row of `Z`."""
        return self.mean + self.posterior.color(Z)

    def walkers(self, Z: Floats) -> Walkers:
        """Return the states with this white noise."""
        deviations, remainder = self.posterior.color(Z), np.empty(len(Z))
        for i, away in enumerate(self.to_rows(deviations)):
            quadratic = np.vdot(away, self._slope - times(self._curvature, away) / 2)
            remainder[i] = self._density.value(self.eta + away).sum() - quadratic
        return Walkers(
            Z, self.mean + deviations, np.where(np.isfinite(remainder), remainder, -np.inf)
        )

    def force(self, Z: Floats) -> Floats:
        """Return the gradient of the remainder in each row of `Z`."""
        rows = self.to_rows(self.posterior.color(Z))
        for away in rows:
            slope = self._density.slope(self.eta + away)
            away[:] = slope - self._slope + times(self._curvature, away)
        return self.posterior.color_transposed(self.posterior.from_rows(rows.reshape(len(Z), -1)))
