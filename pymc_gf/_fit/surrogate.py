"""A cheap stand-in for a log density, in the coordinates that its peak makes standard normal.

It is a standard normal in the coordinates ``w`` of a warp, corrected by a Gaussian process through
values and gradients, and mixed with a little of a heavy-tailed density so that no region is out of
reach. Its public methods take and return ``u``, and its private ones ``w``.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from .._numerics.jit import Floats
from .mode import Target
from .warp import Evaluations, Warp

#: A surrogate is learnt for up to so many parameters.
MOST_FOR_SURROGATE = 60
_CANDIDATES, _FREEDOM, _HEAVY_SHARE = 500, 5.0, 0.02
# The surrogate is good enough when its log density errs by this sd at its own draws.
_GOOD = 0.25
# An edge is found so many nats below the top, and moved out by this factor, since a surrogate that
# lacks a tail ends abruptly. Only so many parameters have edges.
_EDGE, _BEYOND, _MOST_EDGES = 4.0, 1.4, 5
_MOST_ROUNDS, _MOST_NUMBERS = 12, 2000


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
    """Log densities are relative to the peak's. `axes` are the peak's too."""

    def __init__(self, axes: Floats) -> None:
        self.dim = dim = len(axes)
        self._axes, self.warp = axes, Warp.identity(axes)
        #: The root mean square error of the log density, at the last draws that it learnt from.
        self.error = np.inf
        self._ls, self._reach, self._top, self._most_rise = 1.0, np.inf, 0.0, 0.0
        self._points, self._weights = np.zeros((1, dim)), np.zeros((1, dim + 1))
        self._taught = self._points
        # The heavy-tailed density, and the log of its factor in the mixture.
        self._centre, self._root = np.zeros(dim), np.eye(dim)
        self._heavy = np.log(_HEAVY_SHARE) + dim * np.log(2 * np.pi) / 2
        self._fence: tuple[Floats, Floats] | None = None
        self._correction: Callable[[Floats], Floats] | None = None

    @property
    def flattening(self) -> float:
        """A power for `draws` that reaches the tails, and still leaves draws in the bulk."""
        return max(0.6, 1 - 1 / np.sqrt(self.dim))

    def _student(self, w: Floats) -> Floats:
        white = linalg.solve_triangular(self._root, (w - self._centre).T, lower=True)
        nu, d = _FREEDOM, self.dim
        constant = (
            special.gammaln((nu + d) / 2) - special.gammaln(nu / 2) - d * np.log(nu * np.pi) / 2
        )
        constant -= np.log(self._root.diagonal()).sum()
        return constant - (nu + d) / 2 * np.log1p((white**2).sum(axis=0) / nu)

    def _learnt(self, w: Floats) -> Floats:
        distance2 = cdist(w, self._points, "sqeuclidean")
        value, slope = self._weights[:, 0], self._weights[:, 1:] / self._ls**2
        terms = value + w @ slope.T - (self._points * slope).sum(axis=1)
        rise = (np.exp(-distance2 / (2 * self._ls**2)) * terms).sum(axis=1)
        # Far from all points, a rise is extrapolation, and could hold any amount of mass.
        trust = np.exp(-(np.maximum(distance2.min(axis=1) / self._reach - 1, 0.0) ** 2))
        rise = np.minimum(np.minimum(rise, rise * trust), self._most_rise)
        return np.minimum(rise - (w**2).sum(axis=1) / 2, self._top + 1) - self._trespass(w)

    def _trespass(self, w: Floats) -> Any:
        """A warp's tails can reach absurd values, so they end soon after the last likely point."""
        if self._fence is None:
            return 0.0
        (low, high), x = self._fence, self.warp.backward(w) @ self._axes.T
        beyond = np.maximum(np.maximum(low - x, x - high) / (high - low) - 0.2, 0.0)
        return np.minimum((10 * beyond) ** 2, 1e6).sum(axis=1)

    def _core(self, w: Floats) -> Floats:
        return self._learnt(w) + (0.0 if self._correction is None else self._correction(w))

    def _mixture(self, w: Floats) -> Floats:
        return np.logaddexp(self._core(w), self._heavy + self._student(w))

    def uncorrected(self, u: Floats) -> Floats:
        """Return the log density that `learn` found, without the heavy tails."""
        w, log_factor = self.warp.forward(u)
        return self._learnt(w) + log_factor

    def correct(self, correction: Callable[[Floats], Floats], rng: np.random.Generator) -> None:
        """Add a function of the warp's ``w`` to the log density, in place of any earlier one."""
        self._correction = correction
        self._match_moments(rng)

    def without_tails(self) -> "Surrogate":
        """Return a copy without the heavy tails, for draws that no true density will weed out."""
        core = copy.copy(self)
        core._heavy = -np.inf
        return core

    def for_probing(self) -> "Surrogate":
        """Return what to flatten. In many dimensions, flattened heavy tails would have no end."""
        return self if self.dim <= _FREEDOM else self.without_tails()

    def logp(self, u: Floats, power: float = 1.0) -> Floats:
        """Return the log density of `draws` with this `power`, which flattens it if below one."""
        w, log_factor = self.warp.forward(u)
        return power * self._mixture(w) + log_factor

    def _candidates(self, rng: np.random.Generator, count: int) -> Floats:
        scale = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self._centre + scale * rng.standard_normal((count, self.dim)) @ self._root.T

    def _shares(self, w: Floats, power: float = 1.0) -> Floats:
        return special.softmax(power * self._mixture(w) - self._student(w))

    def move(self, u: Floats, rng: np.random.Generator) -> Floats:
        """Return a nearly independent draw, by a move that is reversible for the surrogate."""
        choices = np.vstack([self.warp.forward(u[None])[0], self._candidates(rng, _CANDIDATES)])
        chosen = rng.choice(len(choices), p=self._shares(choices))
        return self.warp.backward(choices[[chosen]])[0] if chosen else u

    def chain(self, rng: np.random.Generator, count: int) -> Floats:
        """Return `count` nearly independent draws, by such moves with fewer candidates."""
        pool = self._candidates(rng, 4 * _CANDIDATES)
        shares = self._shares(pool)
        # With so many candidates, about one move in fifty stays where it is.
        each = min(int(50 * len(pool) * (shares @ shares)), _CANDIDATES)
        draws = [rng.choice(pool, p=shares)]
        while len(draws) <= count:
            w = np.vstack([draws[-1], self._candidates(rng, 20 * _CANDIDATES // each * each)])
            logs, here = self._mixture(w) - self._student(w), 0
            for first in range(1, len(w), each):
                choices = np.append(here, first + np.arange(each))
                here = choices[(logs[choices] + rng.gumbel(size=each + 1)).argmax()]
                draws.append(w[here])
        return self.warp.backward(np.array(draws[1 : count + 1]))

    def walk(self, u: Floats, stride: float, rng: np.random.Generator) -> tuple[Floats, float]:
        """Return a point about `stride` sds away, and the log odds of the step to its reverse."""
        w, here = self.warp.forward(u[None])
        moved = self.warp.backward(
            w + stride * self._root @ rng.standard_normal(self.dim) / np.sqrt(self.dim)
        )
        return moved[0], float((self.warp.forward(moved)[1] - here)[0])

    def weighted_sample(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return many points, and the log weights that make them a sample of the surrogate."""
        w = self._candidates(rng, 20 * _CANDIDATES)
        return self.warp.backward(w), self._mixture(w) - self._student(w)

    def draws(self, rng: np.random.Generator, count: int, power: float = 1.0) -> Floats:
        """Return distinct approximate draws."""
        choices = self._candidates(rng, 20 * _CANDIDATES)
        shares = self._shares(choices, power) + 1e-300
        return self.warp.backward(
            rng.choice(choices, count, replace=False, p=shares / shares.sum())
        )

    def _edges(self, rng: np.random.Generator) -> Floats:
        """Return where each of the widest parameters is least and greatest, far down its tails."""
        axes = self._axes[np.argsort(-np.linalg.norm(self._axes, axis=1))[:_MOST_EDGES]]
        top = self._core(np.vstack([self._centre, self._candidates(rng, _CANDIDATES)])).max()
        centres, width = np.tile(self._centre, (2 * len(axes), 1)), 1.0
        # A random search, which narrows around the best point so far.
        for _ in range(6):
            for k, axis in enumerate(np.vstack([axes, -axes])):
                steps = rng.standard_normal((100, self.dim)) @ self._root.T
                w = centres[k] + np.vstack([0 * steps[0], width * steps])
                reach = np.where(self._core(w) > top - _EDGE, self.warp.backward(w) @ axis, -np.inf)
                centres[k] = w[reach.argmax()]
            width *= 0.7
        return self.warp.backward(self._centre + _BEYOND * (centres - self._centre))

    def probes(self, rng: np.random.Generator, count: int) -> Floats:
        """Return points at which to test it: draws from a flatter copy, and then its edges.

        A tail that follows a thin ridge is missed by random draws, but shows at an edge.
        """
        return np.vstack([self.draws(rng, count, self.flattening), self._edges(rng)])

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
        self._most_rise = max(data[drop < d + 4, 0].max(), 0.0) + 1

    def _match_moments(self, rng: np.random.Generator) -> None:
        for _ in range(3):
            w = self._candidates(rng, 20 * _CANDIDATES)
            logs = self._core(w) - self._student(w)
            shares = special.softmax(logs)
            # The moments move as far as the effective number of draws supports.
            rate = 1 / (1 + 10 * self.dim * (shares @ shares))
            centred = w - (centre := shares @ w)
            spread = rate * (centred.T * shares) @ centred + (1 - rate) * self._root @ self._root.T
            self._centre, self._root = (
                self._centre + rate * (centre - self._centre),
                np.linalg.cholesky(spread),
            )
            self._heavy = np.log(_HEAVY_SHARE / len(w)) + np.logaddexp.reduce(logs)

    def learn(self, target: Target, rng: np.random.Generator, cheap: bool = False) -> None:
        """Evaluate `target` at the surrogate's own draws, round by round, until they agree.

        A `cheap` target gets one round more, which can spare a second audit.
        """
        count, spare = max(6, 2 * self.dim - 4), cheap
        points = np.zeros((1, self.dim))
        found = [target(points[0])]
        for _ in range(_MOST_ROUNDS):
            if (len(points) + count) * (self.dim + 1) > _MOST_NUMBERS:
                count = _MOST_NUMBERS // (self.dim + 1) - len(points)
            if count < 4:
                return
            fresh = self.for_probing().probes(rng, count)
            found += [target(u) for u in fresh]
            self._taught = points = np.vstack([points, fresh])
            values, slopes = (np.array(part) for part in zip(*found, strict=True))
            w, log_factor = self.warp.forward(fresh)
            true, claimed = values[-len(fresh) :] - log_factor, self._core(w)
            matters = np.fmax(true, claimed) > -self.dim - 5
            errors = np.nan_to_num(true - claimed, nan=-9, neginf=-9)[matters]
            self.error = np.sqrt(np.mean(errors**2)) if len(errors) > 2 else np.inf
            self._refit(Evaluations(points, values, slopes), rng)
            if self.error < _GOOD:
                if not spare:
                    return
                spare = False

    def learn_again(self, target: Target, more: Floats, rng: np.random.Generator) -> None:
        """Fit a `target` that has changed a little, at the same points and some `more`."""
        most = _MOST_NUMBERS // (self.dim + 1)
        self._taught = np.vstack([self._taught, more])[-most:]
        found = zip(*map(target, self._taught), strict=True)
        self._refit(Evaluations(self._taught, *map(np.array, found)), rng)

    def _refit(self, every: Evaluations, rng: np.random.Generator) -> None:
        finite = np.isfinite(every.values) & np.isfinite(every.slopes).all(axis=1)
        if finite.sum() <= 2:
            return
        known = Evaluations(*(array[finite] for array in every))
        if self.error > _GOOD or self.warp.coefficients is not None:
            self.warp = self.warp.fitted(known).fitted(known)
            self._centre, self._root = np.zeros(self.dim), np.eye(self.dim)
        straight = self.warp.carry(known)
        if self.warp.coefficients is not None:
            likely = known.points[straight.values > straight.values.max() - self.dim - 10]
            # The fence is no nearer than three sds at the mode.
            x, least = likely @ self._axes.T, 3 * np.linalg.norm(self._axes, axis=1)
            self._fence = np.minimum(x.min(axis=0), -least), np.maximum(x.max(axis=0), least)
        self._interpolate(*straight)
        self._match_moments(rng)
