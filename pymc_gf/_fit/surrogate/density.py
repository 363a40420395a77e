"""A cheap stand-in for the log density of the parameters, and draws from it.

The mode's curvature standardises the parameters ``theta`` to ``u``, and a transport map takes that
to ``w``. In ``w`` the surrogate's log density is

    -w @ w / 2 + residual(w) + correction(w),

where both functions are Gaussian processes: one through the Laplace approximation's values and
gradients, and one through the audit's errors. A little of a Student's t is mixed in, so that no
region is out of a chain's reach.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..._numerics.jit import Floats, Ints
from ..._numerics.statistics.optimization import PosteriorMode
from .transport import TransportMap

# A draw is resampled from so many candidates, which makes it nearly independent of the last.
_CANDIDATES = 500
# The Student's t has tails that cover those of a weakly identified scale, and costs this share of
# the proposals.
_DEGREES_OF_FREEDOM, _HEAVY_TAIL_SHARE = 5.0, 0.02
# In nats below the top: where a tail is tested. That is near the 99.8% quantile of a normal.
_TAIL_DROP = 4.0


class _StudentT(NamedTuple):
    """The source of candidates, and the heavy tails."""

    centre: Floats
    root: Floats

    def logp(self, w: Floats) -> Floats:
        white = linalg.solve_triangular(self.root, (w - self.centre).T, lower=True)
        nu, d = _DEGREES_OF_FREEDOM, len(self.centre)
        constant = special.gammaln((nu + d) / 2) - special.gammaln(nu / 2)
        constant -= d * np.log(nu * np.pi) / 2 + np.log(self.root.diagonal()).sum()
        return constant - (nu + d) / 2 * np.log1p((white**2).sum(axis=0) / nu)

    def draws(self, rng: np.random.Generator, count: int = 20 * _CANDIDATES) -> Floats:
        scale = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        return self.centre + scale * rng.standard_normal((count, len(self.centre))) @ self.root.T


@dataclass(frozen=True)
class Surrogate:
    """Its public methods take and return ``theta``, one a row, and its private ones ``w``."""

    mode: PosteriorMode
    transport: TransportMap
    student: _StudentT
    log_tail_weight: float  #: The log of the Student's t's factor in the mixture.
    residual: Callable[[Floats], Floats] | None = None
    correction: Callable[[Floats], Floats] | None = None
    #: The root mean square error of the log density, at the last points that it learnt from.
    error: float = np.inf

    @classmethod
    def gaussian(cls, mode: PosteriorMode) -> "Surrogate":
        """Return the Gaussian with the `mode`'s curvature."""
        dim = len(mode.location)
        log_weight = np.log(_HEAVY_TAIL_SHARE) + dim * np.log(2 * np.pi) / 2
        student = _StudentT(np.zeros(dim), np.eye(dim))
        return cls(mode, TransportMap.identity(mode.axes), student, log_weight)

    @property
    def dim(self) -> int:
        return len(self.mode.location)

    @property
    def flattening(self) -> float:
        """A power of the density that reaches its tails, and still leaves draws in the bulk."""
        return max(0.6, 1 - 1 / np.sqrt(self.dim))

    @property
    def tail_columns(self) -> Ints:
        """The parameter of each of the `tail_points`: the five widest, twice."""
        return np.tile(np.argsort(-np.linalg.norm(self.mode.axes, axis=1))[:5], 2)

    def forward(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return ``w``, and what turns a log density of ``w`` into the model's of ``theta``."""
        w, log_jacobian = self.transport.forward(self.mode.standardize(theta))
        return w, log_jacobian + self.mode.log_density

    def _parameters(self, w: Floats) -> Floats:
        return self.mode.parameters(self.transport.backward(w))

    def _bulk(self, w: Floats) -> Floats:
        terms = [term(w) for term in (self.residual, self.correction) if term is not None]
        return sum(terms, start=-(w**2).sum(axis=1) / 2)

    def _mixture(self, w: Floats) -> Floats:
        if self.log_tail_weight == -np.inf:
            return self._bulk(w)
        return np.logaddexp(self._bulk(w), self.log_tail_weight + self.student.logp(w))

    def _log_weights(self, w: Floats, power: float = 1.0) -> Floats:
        return power * self._mixture(w) - self.student.logp(w)

    def changed(self, rng: np.random.Generator, **changes: object) -> "Surrogate":
        """Return a copy with these `changes`, whose Student's t has the moments of the rest."""
        new = replace(self, **changes)  # type: ignore[arg-type]
        if new.transport is not self.transport:
            new = replace(new, student=_StudentT(np.zeros(self.dim), np.eye(self.dim)))
        for _ in range(3):
            (centre, root), w = new.student, new.student.draws(rng)
            logs = new._bulk(w) - new.student.logp(w)
            weights = special.softmax(logs)
            # The moments move as far as the effective number of draws supports.
            rate = 1 / (1 + 10 * self.dim * (weights @ weights))
            centred = w - (mean := weights @ w)
            covariance = rate * (centred.T * weights) @ centred + (1 - rate) * root @ root.T
            student = _StudentT(centre + rate * (mean - centre), np.linalg.cholesky(covariance))
            log_weight = np.log(_HEAVY_TAIL_SHARE / len(w)) + np.logaddexp.reduce(logs)
            new = replace(new, student=student, log_tail_weight=log_weight)
        return new

    def without_tails(self) -> "Surrogate":
        """Return a copy without the heavy tails, for draws that no true density will weed out."""
        return replace(self, log_tail_weight=-np.inf)

    def logp(self, theta: Floats, power: float = 1.0) -> Floats:
        """Return the log density of `draws` with this `power`."""
        w, log_jacobian = self.forward(theta)
        return power * self._mixture(w) + log_jacobian

    def log_total(self, rng: np.random.Generator) -> float:
        """Estimate the log of the integral of the density that `logp` gives."""
        logs = self._log_weights(self.student.draws(rng))
        scale = self.transport.log_total + self.mode.log_mass
        return float(np.logaddexp.reduce(logs) - np.log(len(logs)) + scale)

    def weighted_sample(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return many points, and the log weights that make them a sample of the surrogate."""
        w = self.student.draws(rng)
        return self._parameters(w), self._log_weights(w)

    def draws(self, rng: np.random.Generator, count: int, power: float = 1.0) -> Floats:
        """Return distinct approximate draws. A `power` below one flattens the density."""
        w = self.student.draws(rng)
        weights = special.softmax(self._log_weights(w, power)) + 1e-300
        return self._parameters(rng.choice(w, count, replace=False, p=weights / weights.sum()))

    def resample(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Return a nearly independent draw, by a move from `theta` that is reversible."""
        w = np.vstack([self.forward(theta[None])[0], self.student.draws(rng, _CANDIDATES)])
        chosen = rng.choice(len(w), p=special.softmax(self._log_weights(w)))
        return self._parameters(w[[chosen]])[0] if chosen else theta

    def chain(self, rng: np.random.Generator, count: int) -> Floats:
        """Return `count` nearly independent draws, by such moves with fewer candidates."""
        pool = self.student.draws(rng, 4 * _CANDIDATES)
        weights = special.softmax(self._log_weights(pool))
        # With so many candidates, about one move in fifty stays where it is.
        each = min(int(50 * len(pool) * (weights @ weights)), _CANDIDATES)
        draws = [rng.choice(pool, p=weights)]
        while len(draws) <= count:
            w = np.vstack([draws[-1], self.student.draws(rng, 20 * _CANDIDATES // each * each)])
            logs, here = self._log_weights(w), 0
            for first in range(1, len(w), each):
                choices = np.append(here, first + np.arange(each))
                here = choices[(logs[choices] + rng.gumbel(size=each + 1)).argmax()]
                draws.append(w[here])
        return self._parameters(np.array(draws[1 : count + 1]))

    def walk(self, theta: Floats, stride: float, rng: np.random.Generator) -> tuple[Floats, float]:
        """Return a point about `stride` sds away, and the log odds of the step to its reverse."""
        w, here = self.forward(theta[None])
        step = self.student.root @ rng.standard_normal(self.dim) / np.sqrt(self.dim)
        moved = self._parameters(w + stride * step)
        return moved[0], float((self.forward(moved)[1] - here)[0])

    def tail_points(self, rng: np.random.Generator) -> Floats:
        """Return where each of the widest parameters is greatest and least, far down a tail.

        A tail that follows a thin ridge is missed by random draws, but shows at these points.
        """
        columns = self.tail_columns
        signs = np.repeat([1, -1], len(columns) // 2)[:, None]
        (centre, root), each = self.student, np.arange(len(columns))
        top = self._bulk(np.vstack([centre, self.student.draws(rng, _CANDIDATES)])).max()
        best = np.tile(centre, (len(columns), 1))
        # A random search, which narrows around the best point so far.
        for width in 0.7 ** np.arange(6):
            w = best[:, None] + width * rng.normal(size=(len(best), 100, self.dim)) @ root.T
            w[:, 0], flat = best, w.reshape(-1, self.dim)
            reach = signs * self._parameters(flat).reshape(w.shape)[each, :, columns]
            likely = self._bulk(flat).reshape(reach.shape) > top - _TAIL_DROP
            best = w[each, np.where(likely, reach, -np.inf).argmax(axis=1)]
        # A surrogate that lacks a tail ends abruptly, so the test lies beyond where it ends.
        return self._parameters(centre + 1.4 * (best - centre))
