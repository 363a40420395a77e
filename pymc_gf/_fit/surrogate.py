"""A cheap stand-in for a log density, in the coordinates that its peak makes standard normal.

It is that normal, corrected by a Gaussian process through values and gradients, and mixed with a
little of a heavy-tailed density so that no region is out of reach.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from .._numerics.jit import Floats
from .mode import Target

_CANDIDATES, _FREEDOM, _HEAVY_SHARE = 500, 5.0, 0.02
# The surrogate is good enough when its log density errs by this sd at its own draws.
_GOOD = 0.25
_MOST_ROUNDS, _MOST_NUMBERS = 8, 2000


def _kernel(points: Floats, ls: float) -> Floats:
    """Return the covariance of the value and gradient at each point, for a squared exponential."""
    n, d = points.shape
    gap = (points[:, None] - points) / ls**2
    k = np.exp(-cdist(points, points, "sqeuclidean") / (2 * ls**2))
    blocks = np.empty((n, n, d + 1, d + 1))
    blocks[..., 0, 0], blocks[..., 0, 1:], blocks[..., 1:, 0] = 1.0, gap, -gap
    blocks[..., 1:, 1:] = np.eye(d) / ls**2 - gap[..., None] * gap[..., None, :]
    return (blocks * k[..., None, None]).swapaxes(1, 2).reshape(n * (d + 1), -1)


class Surrogate:
    """Log densities are relative to the peak's."""

    def __init__(self, dim: int) -> None:
        self.dim, self._ls, self._reach, self._top = dim, 1.0, np.inf, 0.0
        self._points, self._weights = np.zeros((1, dim)), np.zeros((1, dim + 1))
        # The heavy-tailed density, and the log of its factor in the mixture.
        self._centre, self._root = np.zeros(dim), np.eye(dim)
        self._heavy = np.log(_HEAVY_SHARE) + dim * np.log(2 * np.pi) / 2
        self._correction: Callable[[Floats], Floats] | None = None

    def _student(self, u: Floats) -> Floats:
        white = linalg.solve_triangular(self._root, (u - self._centre).T, lower=True)
        nu, d = _FREEDOM, self.dim
        constant = (
            special.gammaln((nu + d) / 2) - special.gammaln(nu / 2) - d * np.log(nu * np.pi) / 2
        )
        constant -= np.log(self._root.diagonal()).sum()
        return constant - (nu + d) / 2 * np.log1p((white**2).sum(axis=0) / nu)

    def uncorrected(self, u: Floats) -> Floats:
        """Return the log density that `learn` found, without the heavy tails."""
        distance2 = cdist(u, self._points, "sqeuclidean")
        value, slope = self._weights[:, 0], self._weights[:, 1:] / self._ls**2
        terms = value + u @ slope.T - (self._points * slope).sum(axis=1)
        correction = (np.exp(-distance2 / (2 * self._ls**2)) * terms).sum(axis=1)
        # Far from all points, a rise is extrapolation, and could hold any amount of mass.
        trust = np.exp(-(np.maximum(distance2.min(axis=1) / self._reach - 1, 0.0) ** 2))
        correction = np.minimum(correction, correction * trust)
        return np.minimum(correction - (u**2).sum(axis=1) / 2, self._top + 1)

    def _core(self, u: Floats) -> Floats:
        return self.uncorrected(u) + (0.0 if self._correction is None else self._correction(u))

    def correct(self, correction: Callable[[Floats], Floats], rng: np.random.Generator) -> None:
        """Add `correction` to the log density, in place of any earlier one."""
        self._correction = correction
        self._match_moments(rng)

    def without_tails(self) -> "Surrogate":
        """Return a copy without the heavy tails, for draws that no true density will weed out."""
        core = copy.copy(self)
        core._heavy = -np.inf
        return core

    def logp(self, u: Floats) -> Floats:
        return np.logaddexp(self._core(u), self._heavy + self._student(u))

    def _candidates(self, rng: np.random.Generator, count: int) -> Floats:
        scale = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self._centre + scale * rng.standard_normal((count, self.dim)) @ self._root.T

    def _shares(self, u: Floats, power: float = 1.0) -> Floats:
        return special.softmax(power * self.logp(u) - self._student(u))

    def move(self, u: Floats, rng: np.random.Generator) -> Floats:
        """Return a nearly independent draw, by a move that is reversible for the surrogate."""
        choices = np.vstack([u, self._candidates(rng, _CANDIDATES)])
        return rng.choice(choices, p=self._shares(choices))

    def local_step(self, rng: np.random.Generator) -> Floats:
        """Return a symmetric step of about one sd."""
        return self._root @ rng.standard_normal(self.dim) / np.sqrt(self.dim)

    def weighted_sample(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return many points, and the log weights that make them a sample of the surrogate."""
        u = self._candidates(rng, 20 * _CANDIDATES)
        return u, self.logp(u) - self._student(u)

    def draws(self, rng: np.random.Generator, count: int, power: float = 1.0) -> Floats:
        """Return distinct approximate draws from the surrogate to this `power`."""
        choices = self._candidates(rng, 20 * _CANDIDATES)
        shares = self._shares(choices, power) + 1e-300
        return rng.choice(choices, count, replace=False, p=shares / shares.sum())

    def _interpolate(self, points: Floats, values: Floats, slopes: Floats) -> None:
        d = self.dim
        data = np.column_stack([values + (points**2).sum(axis=1) / 2, slopes + points])
        # Points far down a cliff only say to keep away, and must not bend the fit elsewhere.
        drop = np.maximum(values.max() - values - d - 4, 0.0)
        noise = np.repeat(0.02 + 0.3 * drop, d + 1) ** 2
        best: Any = (-np.inf,)
        for ls in np.sqrt(d) * np.array([0.7, 1.2, 2.0, 3.5]):
            spectrum, turn = np.linalg.eigh(_kernel(points, ls) / np.sqrt(np.outer(noise, noise)))
            spectrum, turned = np.maximum(spectrum, 0), (data.ravel() / np.sqrt(noise)) @ turn
            for variance in np.geomspace(1e-3, 1e6, 19):
                # Smoothness is only assumed, so the noise may prove larger than stated.
                misfit = np.mean(turned**2 / (variance * spectrum + 1))
                scale = max(misfit, 1.0)
                evidence = -np.log(scale * (variance * spectrum + 1)).mean() - misfit / scale
                if evidence > best[0]:
                    weights = turn @ (turned / (spectrum + 1 / variance)) / np.sqrt(noise)
                    best = evidence, ls, weights.reshape(data.shape)
        _, self._ls, self._weights = best
        nearest = np.sort(cdist(points, points, "sqeuclidean"), axis=1)[:, 1]
        self._points, self._reach, self._top = points, 2 * np.quantile(nearest, 0.9), values.max()

    def _match_moments(self, rng: np.random.Generator) -> None:
        for _ in range(3):
            u = self._candidates(rng, 20 * _CANDIDATES)
            logs = self._core(u) - self._student(u)
            shares = special.softmax(logs)
            # The moments move as far as the effective number of draws supports.
            rate = 1 / (1 + 10 * self.dim * (shares @ shares))
            centred = u - (centre := shares @ u)
            spread = rate * (centred.T * shares) @ centred + (1 - rate) * self._root @ self._root.T
            self._centre, self._root = (
                self._centre + rate * (centre - self._centre),
                np.linalg.cholesky(spread),
            )
            self._heavy = np.log(_HEAVY_SHARE / len(u)) + special.logsumexp(logs)

    def learn(self, target: Target, rng: np.random.Generator) -> None:
        """Evaluate `target` at the surrogate's own draws, round by round, until they agree."""
        count = max(8, 2 * self.dim)
        points = np.zeros((1, self.dim))
        found = [target(points[0])]
        for _ in range(_MOST_ROUNDS):
            if (len(points) + count) * (self.dim + 1) > _MOST_NUMBERS:
                count = _MOST_NUMBERS // (self.dim + 1) - len(points)
            if count < 4:
                return
            # A flatter copy of the surrogate reaches the tails that the chain will visit.
            fresh = self.draws(rng, count, 0.6)
            found += [target(u) for u in fresh]
            points = np.vstack([points, fresh])
            values, slopes = (np.array(part) for part in zip(*found, strict=True))
            finite = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
            matters = np.maximum(values[-count:], self.logp(fresh)) > -self.dim - 3
            errors = np.nan_to_num(values[-count:] - self._core(fresh), nan=-9, neginf=-9)[matters]
            if finite.sum() > 2:
                self._interpolate(points[finite], values[finite], slopes[finite])
                self._match_moments(rng)
            if len(errors) > 2 and np.sqrt(np.mean(errors**2)) < _GOOD:
                return
