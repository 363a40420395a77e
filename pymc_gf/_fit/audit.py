"""Estimates of the true marginal density of the parameters, and a surrogate's errors at those.

Draws of the white noise ``z`` at central parameters are carried to the Gaussian approximation at
other parameters. The mean of their density ratios is the ratio of the two marginal densities, with
no Laplace approximation. That costs one factorisation and a batch of solves, and no search for a
mode. The *dependence* is the sd of those log ratios. It is zero if ``z`` is independent of the
parameters.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .._engine import hamiltonian
from .._numerics import threads
from .._numerics.jit import Floats
from .._numerics.statistics.gaussian_process import GaussianProcess
from .approximations import Approximations, failure_at_centre
from .surrogate.density import Surrogate
from .surrogate.learning import regression_noise

# In nats. A larger error counts as this much, so that one point beyond a wall cannot decide alone.
_LARGEST_ERROR = 8.0
# An estimate averages over 32 to 96 draws, with about this many numbers in all. A small model gets
# more draws, since they cost little and its rows are less Gaussian.
_NUMBERS_TO_AVERAGE = 250_000
# In nats. A bridge takes more rounds of draws until its error is below this, up to so many, or up
# to so many predictors in all.
_BRIDGE_ERROR, _MOST_ROUNDS, _NUMBERS_TO_BRIDGE = 0.05, 12, 30_000


class MarginalEstimator:
    """Holds draws of the latent variables at the centre of the `approximations`."""

    def __init__(self, approximations: Approximations, rng: np.random.Generator) -> None:
        self.approximations, is_exact = approximations, approximations.target.is_exact
        if not (central := approximations.at(approximations.centre)).ok:
            raise failure_at_centre("proper posterior")
        size = max(len(central.mean), central.eta.size, 1)
        count = 2 * int(np.clip(_NUMBERS_TO_AVERAGE / size / 2, 16, 48))
        #: The draws, and the leapfrog steps that suit them.
        self.states, self.steps = hamiltonian.warm_up(central, count, is_exact, rng)
        # Under Gaussian rows all draws have the same weight.
        valid = np.flatnonzero(np.isfinite(self.states.log_weight))
        if not len(valid):
            raise failure_at_centre("draw with a finite density")
        self._used = self.states.take(valid[: 1 if is_exact else None])

    def __call__(self, theta: Floats) -> tuple[float, float]:
        """Return the log marginal density, up to a constant, and the dependence."""
        with np.errstate(all="ignore"):
            if not (gaussian := self.approximations.at(theta)).ok:
                return -np.inf, 0.0
            ratios = gaussian.states(self._used.z).log_weight - self._used.log_weight
            # SciPy's `logsumexp` may import JAX, which fails on two threads at once.
            mean = np.logaddexp.reduce(ratios) - np.log(len(ratios))
        spread = np.maximum(ratios, mean - _LARGEST_ERROR).std() if np.isfinite(mean) else 0.0
        return gaussian.log_normalizer + self._used.log_weight.mean() + mean, float(spread)

    def each(self, thetas: Floats) -> Floats:
        """Return the densities and the dependences at these rows of parameters, as two rows."""
        # Without latent variables, the model's own function is used, which threads cannot share.
        threaded = self.approximations.target.latent is not None
        return np.transpose(threads.each(self, list(thetas)) if threaded else [*map(self, thetas)])

    def missing_constant(self, rng: np.random.Generator) -> tuple[float, float]:
        """Return what its log densities lack, and its error, by Bennett's bridge sampling."""
        if not self.steps:
            return 0.0, 0.0
        central, states = self.approximations.at(self.approximations.centre), self._used
        true, gaussian = np.empty((2, 0))
        for done in range(int(np.clip(_NUMBERS_TO_BRIDGE / central.eta.size, 1, _MOST_ROUNDS))):
            if done:
                states = hamiltonian.transition(central, states, self.steps, rng).states
            true = np.append(true, states.log_weight)
            fresh = central.states(rng.standard_normal(states.z.shape))
            gaussian = np.append(gaussian, fresh.log_weight)
            constant, error = _bridge(gaussian, true)
            if error < _BRIDGE_ERROR:
                break
        return constant - self._used.log_weight.mean(), error


def _bridge(first: Floats, second: Floats) -> tuple[float, float]:
    """Return the log ratio of two totals and its error, from log ratios at draws of each."""

    def terms(constant: float) -> Floats:
        return special.expit([first - constant, constant - second])

    logs = np.append(first[np.isfinite(first)], second)
    constant = optimize.brentq(
        lambda c: np.diff(terms(c).sum(1))[0], min(logs) - 30, max(logs) + 30
    )
    found = terms(constant)
    error = np.sqrt(np.sum(found.var(axis=1) / found.mean(axis=1) ** 2) / len(first))
    # Draws that hardly overlap leave the ratio anywhere between them.
    return constant, float(max(error, (second.min() - first.max()) / 2))


@dataclass(frozen=True)
class _Correction:
    process: GaussianProcess
    constant: float

    def __call__(self, w: Floats) -> Floats:
        return self.constant + np.clip(self.process(w), -_LARGEST_ERROR, _LARGEST_ERROR)


class Estimates(NamedTuple):
    """The true density at some points, with an entry or a row for each."""

    theta: Floats
    log_proposal: Floats  #: The log density from which each point came.
    log_marginal: Floats  #: Minus infinity on failure.
    dependence: Floats

    @classmethod
    def at_fresh_points(
        cls, estimator: MarginalEstimator, surrogate: Surrogate, rng: np.random.Generator
    ) -> "Estimates":
        """Estimate at draws from a flatter copy of the `surrogate`, and perhaps in its tails."""
        target, source = estimator.approximations.target, surrogate.without_tails()
        power, count = source.flattening, max(20, 4 * source.dim + 8)
        # So far from the centre, only Gaussian rows give a precise estimate.
        if target.is_exact:
            theta = np.vstack([source.draws(rng, count - 4, power), source.tail_points(rng)])
        else:
            theta = source.draws(rng, count, power)
        logs = source.logp(theta, power)
        # Every round then has about the same total weight.
        logs -= (logs - source.forward(theta)[1]).mean()
        return cls(theta, logs, *estimator.each(theta))

    def joined(self, other: "Estimates") -> "Estimates":
        return Estimates(*map(np.concatenate, zip(self, other, strict=True)))

    def weights(self, log_density: Floats | None = None) -> Floats:
        """Return the points' importance weights for the true density, or for another."""
        logs = self.log_marginal if log_density is None else log_density
        return special.softmax(np.nan_to_num(logs, neginf=-1e300) - self.log_proposal)

    def corrected(self, surrogate: Surrogate, rng: np.random.Generator) -> tuple[Surrogate, float]:
        """Return the `surrogate` with a correction, and the sd of the error that is left.

        That is found by leaving out each point in turn, wherever either density has its mass.
        """
        true, claimed = self.log_marginal, surrogate.without_tails().logp(self.theta)
        if (known := np.isfinite(true - claimed)).sum() < 3:
            return surrogate, np.inf
        offset = np.median((true - claimed)[known])
        true, (w, log_jacobian) = true - offset, surrogate.forward(self.theta)
        errors = np.clip(np.nan_to_num(true - claimed), -_LARGEST_ERROR, _LARGEST_ERROR)
        heights = np.nan_to_num(np.fmax(true, claimed) - log_jacobian, neginf=-1e3)
        noise = regression_noise(heights, surrogate.dim) + self.dependence**2 / 20
        noise += 0.1 * np.abs(errors) * (np.abs(errors) > 3)
        process = GaussianProcess.fit(w, errors[:, None], noise, (1, 2, 4, 12))
        corrected = claimed + errors - process.leave_one_out
        left = np.clip(np.nan_to_num(true - corrected), -_LARGEST_ERROR, _LARGEST_ERROR)
        error = np.sqrt(self.weights(np.fmax(true, corrected)) @ left**2)
        return surrogate.changed(rng, correction=_Correction(process, offset)), float(error)
