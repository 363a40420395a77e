"""A Gaussian approximation of the latent variables' posterior, and importance weights for it.

*Pseudo-observations* are a quadratic that stands in for each row's log density. Given them, the
latent variables are ``x = mean + C @ z`` with standard normal ``z``. The *log importance weight*
``r(z)`` is the true log density of the rows less that quadratic. Whatever the pseudo-observations
are, the parameters and ``z`` have the joint log density ``log_normalizer + r(z) - z @ z / 2``.
Good ones make ``r`` nearly constant.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._numerics.jit import Floats, Ints
from .mode import RowDensity, SystemValues, times
from .posterior import Posterior
from .system import Priors, System


class Nonlinearity(Protocol):
    """The true predictors, where those of a system only stand in for them."""

    def predictors(self, x: Floats, eta: Floats) -> Floats:
        """Return them at the latent variables `x`, which give the system's predictors `eta`."""

    def pullback(
        self, x: Floats, eta: Floats, gradient: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """Return the gradients in `eta` and `x` of a function whose `gradient` in them is given."""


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
    #: If given, the data read its predictors in place of ``offset + A @ x``.
    nonlinearity: Nonlinearity | None = None

    def predictors(self, x: Floats) -> Floats:
        """Return those that the data read."""
        _, coefficients, offset = self.model
        eta = offset + (self.system.matrix(coefficients) @ x).reshape(offset.shape)
        return eta if self.nonlinearity is None else self.nonlinearity.predictors(x, eta)

    def shifted(self, change: Floats) -> "Conditional":
        """Return the same model with other stand-ins, whose offset has this `change`."""
        return self._replace(model=self.model._replace(offset=self.model.offset + change))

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
        self.nonlinearity = conditional.nonlinearity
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
        posterior, away = self.posterior, X - self.mean
        rows = np.array([times(self._curvature, eta).ravel() for eta in self.to_rows(away)])
        return posterior.color_transposed(
            self.priors.times_precision(away) + posterior.from_rows(rows)
        )

    def _true(self, x: Floats, eta: Floats) -> Floats:
        if self.nonlinearity is None or not np.isfinite(x).all():
            return eta
        return self.nonlinearity.predictors(x, eta)

    def states(self, Z: Floats) -> LatentStates:
        """Return the states with this white noise."""
        rows, logs = self.to_rows(deviations := self.color(Z)), np.empty(len(Z))
        X = self.mean + deviations
        for i, away in enumerate(rows):
            quadratic = np.vdot(away, self._gradient - times(self._curvature, away) / 2)
            logs[i] = self._density.value(self._true(X[i], self.eta + away)).sum() - quadratic
        return LatentStates(Z, X, np.where(np.isfinite(logs), logs, -np.inf))

    def residuals(self, Z: Floats) -> Floats:
        """Return the true predictors less their stand-ins, with shape ``(r, rows, p)``."""
        linear = self.eta + self.to_rows(deviations := self.color(Z))
        return np.array([*map(self._true, self.mean + deviations, linear)]) - linear

    def log_weight_gradient(self, Z: Floats) -> Floats:
        """Return the gradient of ``r`` at each row of `Z`."""
        rows, of_rows = self.to_rows(X := self.color(Z)), self._density.gradient
        for x, away in zip(X, rows, strict=True):
            if self.nonlinearity is None:
                gradient = of_rows(self.eta + away)
            elif np.isfinite(x).all():
                gradient, x[:] = self.nonlinearity.pullback(self.mean + x, self.eta + away, of_rows)
            else:
                continue  # The trajectory has diverged, and a user's solver might not bear that.
            away[:] = gradient - self._gradient + times(self._curvature, away)
        pull = self.posterior.from_rows(rows.reshape(len(Z), -1))
        return self.posterior.color_transposed(pull if self.nonlinearity is None else pull + X)


class EmptyApproximation(GaussianApproximation):
    """That of a model with no latent variables, whose `log_normalizer` is its whole density."""

    def __init__(self, log_density: float) -> None:
        self.log_normalizer, self.ok = log_density, bool(np.isfinite(log_density))
        self.mean = self.eta = np.empty(0)
        self.nonlinearity = None
        self.priors = None  # type: ignore[assignment]

    def color(self, Z: Floats) -> Floats:
        return Z

    def states(self, Z: Floats) -> LatentStates:
        return LatentStates(Z, Z, np.zeros(len(Z)))
