"""The Laplace approximation of a field under the log-likelihood ``sum(A * f - B * c(f))``.

``P`` is the prior covariance, ``W = B * c''(f)`` the curvature, and ``Sigma = P + inv(W)``. Every
step is a solve with ``Sigma``, so ``P`` is never inverted: ``a = inv(P) @ (f - mean)`` is carried
along instead.
"""

from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._methods.plan import Problem
from .._numerics.jit import Floats
from .layout import Layout, RowFactor

# A factorisation costs about a dozen solves, so one serves as the preconditioner for this many.
_STEPS_A_FACTOR, _MOST_FACTORS = 6, 40
# The squared error of the mode, in posterior sds, for each point.
_TOLERANCE = 1e-17
# Keeps the noise of a row without information finite.
_LEAST_CURVATURE = 1e-12
_LONGEST_PULL = 1e3


class Link(Enum):
    """The convex function ``c``."""

    EXP = 1
    EXP_OF_MINUS = -1
    SOFTPLUS = 0

    def derivative(self, f: Floats, order: int) -> Floats:
        if self is not Link.SOFTPLUS:
            return self.value**order * np.exp(self.value * f)
        if order < 2:
            return special.expit(f) if order else np.logaddexp(0.0, f)
        variance = special.expit(f) * special.expit(-f)
        return variance * (1 if order == 2 else -np.tanh(f / 2) if order == 3 else 1 - 6 * variance)


class Terms(NamedTuple):
    """The numbers of one model. All but `values` have one entry a row."""

    values: Floats
    white: Floats  #: The kernel's white variance.
    mean: Floats
    A: Floats
    B: Floats


class Mode:
    """The Gaussian at the mode. If `ok` is false, nothing else may be used."""

    def __init__(
        self,
        link: Link,
        jitter: float,
        layout: Layout,
        terms: Terms,
        found: tuple[Floats, Floats, Floats] | None = None,
    ) -> None:
        """Find the mode, or revive it from the ``(x, a, state)`` that were `found`."""
        self._link, self._jitter, self._layout, self._terms = link, jitter, layout, terms
        with np.errstate(all="ignore"):
            #: The mode less the prior mean, and that times ``inv(P)``.
            self.x, self.a, state = found or (*self._search(), None)
            self.noise = self._noise(self.x)
            self.factor = self._factor(self.noise, state, for_gradient=True)
        self.ok = self.factor.ok

    def _c(self, x: Floats, order: int) -> Floats:
        return self._link.derivative(self._terms.mean + x, order)

    def _noise(self, x: Floats) -> Floats:
        return 1 / (self._terms.B * self._c(x, 2) + _LEAST_CURVATURE)

    def _slope(self, x: Floats, a: Floats) -> Floats:
        return self._terms.A - self._terms.B * self._c(x, 1) - a

    def _factor(
        self, noise: Floats, state: Floats | None = None, for_gradient: bool = False
    ) -> RowFactor:
        problem = Problem(
            self._terms.values,
            self._terms.white + noise,
            for_gradient=for_gradient,
            nugget=self._jitter,
        )
        return RowFactor(self._layout, problem, state)

    def _search(self) -> tuple[Floats, Floats]:
        """Take Newton steps, each followed by conjugate ones on the same factor. NaN on failure."""
        x = a = np.zeros_like(self._terms.mean)
        for _ in range(_MOST_FACTORS):
            # Far from the mode, a nearly flat likelihood would cost the step all its digits.
            noise = np.minimum(self._noise(x), _LONGEST_PULL / np.abs(self._slope(x, a)))
            factor = self._factor(noise)
            if not factor.ok:
                break
            step, last_slope, last_gain = np.zeros((2, len(x))), 0.0 * x, np.inf
            for _ in range(_STEPS_A_FACTOR):
                slope = self._slope(x, a)
                [solved] = factor.solve((noise * slope)[None])
                newton = np.array([noise * (slope - solved), solved])
                gain = slope @ newton[0]
                if abs(gain) < _TOLERANCE * len(x) and np.abs(newton[0]).max() < 1e-5:
                    return x + newton[0], a + newton[1]
                step = newton + max((gain - last_slope @ newton[0]) / last_gain, 0.0) * step
                length = self._line_search(x, a, step[0], step[1], slope @ step[0])
                x, a, last_slope, last_gain = (
                    x + length * step[0],
                    a + length * step[1],
                    slope,
                    gain,
                )
            del factor
        return x * np.nan, a * np.nan

    def _line_search(self, x: Floats, a: Floats, dx: Floats, da: Floats, start: float) -> float:
        """Return where the concave objective peaks along a step, to about a per cent."""
        low, high, length = 0.0, np.inf, 1.0
        for _ in range(60):
            slope = self._slope(x + length * dx, a + length * da) @ dx
            if abs(slope) <= 0.01 * abs(start):
                break
            low, high = (length, high) if slope > 0 else (low, length)
            guess = length + slope / (dx @ (da + dx / self._noise(x + length * dx)))
            # Newton's method crawls back down an exponential, where halving does not.
            trusted = low < guess < min(high, 4 * length) and slope > -4 * start
            length = float(guess) if trusted else min((low + high) / 2, 4 * length)
        return length

    @property
    def residual(self) -> Floats:
        """The pseudo-observations less the prior mean. Their variances are `noise`."""
        return self.x + self.noise * self.a

    def log_density(self) -> float:
        _, _, mean, A, B = self._terms
        fit = A @ (mean + self.x) - B @ self._c(self.x, 0) - self.a @ self.x / 2
        return fit - (self.factor.logdet() - np.log(self.noise).sum()) / 2

    @cached_property
    def _variance(self) -> Floats:
        return self.noise * (1 - self.noise * self.factor.inverse_diagonal())

    def _times_covariance(self, b: Floats) -> tuple[Floats, Floats]:
        """Return the posterior covariance times `b`, and that times ``inv(P)``."""
        [solved] = self.factor.solve((self.noise * b)[None])
        return self.noise * (b - solved), solved

    def gradient(self) -> Terms:
        """Return the gradient of `log_density`, with the movement of the mode."""
        c = [self._c(self.x, order) for order in range(4)]
        # The mode is stationary for all but the log-determinant, which pulls on it by this much.
        pull = -self._variance * self._terms.B * c[3] / 2
        moved, solved = self._times_covariance(pull)
        left = -(self.residual / 2 + self.noise * pull)
        values_bar, white_bar, _, _ = self.factor.pullback(-0.5, left[None], self.residual[None])
        A_bar = self._terms.mean + self.x + moved
        B_bar = -c[0] - self._variance * c[2] / 2 - moved * c[1]
        return Terms(values_bar, white_bar, self.a + solved, A_bar, B_bar)

    def next_term(self, draws: int = 256) -> float:
        """Return the next term of the expansion, after Shun and McCullagh: the approximate error.

        The sum of cubed covariances is estimated from `draws` fields, with a fixed seed.
        """
        v, (third, fourth) = self._variance, (-self._terms.B * self._c(self.x, k) for k in (3, 4))
        total = fourth @ v**2 / 8 + (third * v) @ self._times_covariance(third * v)[0] / 8
        prior, rng = self._factor(0 * v), np.random.default_rng(0)
        for _ in range(draws // 32):
            z, spare, e = rng.standard_normal((3, 32, len(v)))
            e *= np.sqrt(self.noise)
            field = self.noise * self.factor.solve(prior.draw(z, spare) + e) - e
            total += np.sum(((field**2 - 3 * v) * field @ third) ** 2) / (72 * draws)
        return float(total)

    def leave_one_out(self) -> Floats:
        """Return each row's log-likelihood, averaged over the Gaussian given the other rows."""
        _, _, mean, A, B = self._terms
        nodes, weights = np.polynomial.hermite_e.hermegauss(24)
        share = self.noise * self.factor.inverse_diagonal()
        sd, spread = np.sqrt(self._variance), self._variance / share
        x = self.x + sd * nodes[:, None]
        centre = self.x - spread * self.a
        logs = A * (mean + x) - B * self._c(x, 0) - (x - centre) ** 2 / (2 * spread)
        logs += (nodes**2 / 2 + np.log(weights))[:, None] + np.log(share / (2 * np.pi)) / 2
        return special.logsumexp(logs, axis=0)
