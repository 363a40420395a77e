"""A Gaussian approximation of the latent variables' posterior, and importance weights for it.

*Pseudo-observations* are a quadratic that stands in for each row's log density. Given them, the
latent variables are ``x = mean + C @ z`` with standard normal ``z``. The *log importance weight*
``r(z)`` is the true log density of the rows less that quadratic. Whatever the pseudo-observations
are, the parameters and ``z`` have the joint log density ``log_normalizer + r(z) - z @ z / 2``.
Good ones make ``r`` nearly constant.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.jit import Floats, Ints
from .mode import RowDensity, SystemValues, times
from .posterior import Posterior
from .system import Priors, System


class Conditional(NamedTuple):
    """A model at one value of its parameters.

    The joint log density of those, the latent variables ``x`` and the data is ``log_prior +
    priors.logdet / 2 - x @ Q @ x / 2 + density.value(offset + A @ x).sum()``, less
    ``size / 2 * log(2 * pi)``. Q may be singular and includes the system's `constraints`, so only a
    `Posterior` can be drawn from.
    """

    system: System
    model: SystemValues
    density: RowDensity
    log_prior: float

    def priors(self) -> Priors:
        """Factorise the prior of every part."""
        return Priors(self.system, self.model.values)


class PseudoObservations(NamedTuple):
    """For each row, ``linear @ eta - eta @ curvature @ eta / 2``."""

    linear: Floats  #: Shape (rows, p).
    curvature: Floats  #: Shape (rows, p, p), and never negative.


class LatentStates(NamedTuple):
    """A batch of states of the latent variables, one a row."""

    z: Floats
    x: Floats
    log_weight: Floats  #: Minus infinity where the model has no density.

    def take(self, rows: Ints | slice) -> "LatentStates":
        return LatentStates(*(array[rows] for array in self))


class GaussianApproximation:
    """It costs one factorisation. If `ok` is false, nothing else may be used."""

    def __init__(
        self, conditional: Conditional, pseudo: PseudoObservations, priors: Priors | None = None
    ) -> None:
        _, coefficients, offset = conditional.model
        self._density, self._curvature = conditional.density, pseudo.curvature
        self.priors = conditional.priors() if priors is None else priors
        self.posterior = Posterior(self.priors, coefficients, pseudo.curvature)
        self.ok = self.posterior.ok
        if self.ok:
            linear = pseudo.linear - times(pseudo.curvature, offset)
            [self.mean] = self.posterior.solve(self.posterior.from_rows(linear.reshape(1, -1)))
            [moved] = self.to_rows(self.mean[None])
            #: The predictors at the mean.
            self.eta = offset + moved
            self._gradient = linear - times(pseudo.curvature, moved)
            # The mean is stationary, so ``Q @ mean = A.T @ gradient``.
            penalty = self.posterior.logdet() + np.vdot(self._gradient, moved)
            self.log_normalizer = float(conditional.log_prior - penalty / 2)
            self.ok = bool(np.isfinite(self.log_normalizer))

    def to_rows(self, X: Floats) -> Floats:
        """Return what a batch of ``x`` adds to the predictors, with shape ``(r, rows, p)``."""
        rows = np.ascontiguousarray(self.posterior.to_rows(X))
        return rows.reshape(len(X), *self._curvature.shape[:2])

    def color(self, Z: Floats) -> Floats:
        """Return ``x - mean`` for each row of `Z`."""
        return self.posterior.color(Z)

    def whiten(self, X: Floats) -> Floats:
        """Return the white noise of each row of `X`. As ``C @ C.T = inv(H)``, it is ``C.T @ H``."""
        system, posterior, away = self.priors.system, self.posterior, X - self.mean
        each = zip(system.parts, self.priors.each, system.latents, strict=True)
        pull = np.hstack([part.times_precision(prior, away[:, own]) for part, prior, own in each])
        rows = np.array([times(self._curvature, eta).ravel() for eta in self.to_rows(away)])
        pull += posterior.from_rows(rows) + away @ system.constraints.T @ system.constraints
        return posterior.color_transposed(pull)

    def states(self, Z: Floats) -> LatentStates:
        """Return the states with this white noise."""
        deviations, logs = self.color(Z), np.empty(len(Z))
        for i, away in enumerate(self.to_rows(deviations)):
            quadratic = np.vdot(away, self._gradient - times(self._curvature, away) / 2)
            logs[i] = self._density.value(self.eta + away).sum() - quadratic
        return LatentStates(Z, self.mean + deviations, np.where(np.isfinite(logs), logs, -np.inf))

    def log_weight_gradient(self, Z: Floats) -> Floats:
        """Return the gradient of ``r`` at each row of `Z`."""
        rows = self.to_rows(self.color(Z))
        for away in rows:
            gradient = self._density.gradient(self.eta + away)
            away[:] = gradient - self._gradient + times(self._curvature, away)
        return self.posterior.color_transposed(self.posterior.from_rows(rows.reshape(len(Z), -1)))


class EmptyApproximation(GaussianApproximation):
    """That of a model with no latent variables, whose `log_normalizer` is its whole density."""

    def __init__(self, log_density: float) -> None:
        self.log_normalizer, self.ok = log_density, bool(np.isfinite(log_density))
        self.mean = self.eta = np.empty(0)
        self.priors = None  # type: ignore[assignment]

    def color(self, Z: Floats) -> Floats:
        return Z

    def states(self, Z: Floats) -> LatentStates:
        return LatentStates(Z, Z, np.zeros(len(Z)))
