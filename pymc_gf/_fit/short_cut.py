"""The short cut: draws that no true density corrects, for use once an audit has passed.

The parameters come from the corrected surrogate. The white noise comes from Hamiltonian Monte Carlo
at the central anchor, in batches, and so has the posterior's skewness. Each draw's unknowns are
that noise in the frame of its own parameters. Where it is accurate, they are interpolated between
the anchors' frames, which spares a factorisation for each draw.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from .._numerics import threads
from .._numerics.jit import Floats
from . import hamiltonian
from .audit import Audit
from .exact import Draw
from .guide import AnchoredGuide
from .proposals import UNCORRECTED
from .surrogate import Surrogate

_WALKERS, _MOST_BLOCK, _BLOCK_NUMBERS = 32, 512, 26_000_000
# The root mean square error, in posterior sds, that interpolation may add to any part or the rows.
_TOLERANCE = 0.05
_TESTS = 8
# Solves are cheap in batches, so shorter steps pay: fewer draws then repeat the last one's noise.
_CARE = 1.5


class Interpolation(NamedTuple):
    """The mean is interpolated between all anchors, and the rest between the first `used`."""

    means: Floats  #: At each anchor.
    used: int
    error: float  #: In posterior sds, as for `_TOLERANCE`.


def find_interpolation(
    guide: AnchoredGuide, audit: Audit, rng: np.random.Generator
) -> Interpolation | None:
    """Return the cheapest interpolation that reproduces frames at fresh parameters, if any does."""
    anchors, noise = guide.anchors, audit.walkers.z[:2]

    def at_anchor(u: Floats) -> Floats | None:
        frame = guide.frame(u)
        return np.vstack([frame.mean, frame.posterior.color(noise)]) if frame.ok else None

    found = threads.each(at_anchor, list(anchors.points))
    if any(one is None for one in found):
        return None
    table, (most, dim) = np.array(found), anchors.points.shape
    counts = sorted({min(count, most) for count in (dim + 1, 2 * dim + 1, most)})

    def squared_errors(u: Floats) -> Floats:
        frame, errors = guide.frame(u), []
        wrong_mean = anchors.weights(u[None])[0] @ table[:, 0] - frame.unknowns(noise)
        for count in counts:
            wrong = wrong_mean + np.tensordot(
                anchors.weights(u[None], count)[0], table[:count, 1:], 1
            )
            scaled = (wrong / audit.sd) ** 2
            errors.append([scaled[:, part].mean() for part in frame.priors.system.unknowns])
            errors[-1].append(
                np.sum((frame.to_rows(wrong) / audit.rows_sd) ** 2) / max(2 * frame.eta.size, 1)
            )
        return np.array(errors)

    shares = audit.readings.shares()
    tests, repeats = np.unique(rng.choice(len(shares), _TESTS, p=shares), return_counts=True)
    squares = np.average(
        threads.each(squared_errors, list(audit.readings.points[tests])), 0, repeats
    )
    for count, error in zip(counts, np.sqrt(squares.max(axis=1)), strict=True):
        if error < _TOLERANCE:
            return Interpolation(np.ascontiguousarray(table[:, 0]), count, float(error))
    return None


@dataclass(frozen=True)
class ShortCut:
    """The walkers start from rows of `noise`."""

    guide: AnchoredGuide
    surrogate: Surrogate
    noise: Floats
    pace: float
    height: float  #: The log density at which the surrogate is zero.
    interpolation: Interpolation | None
    #: Takes a block's parameters and unknowns, and returns some of the model's white noises.
    model_noise: Callable[[Floats, Floats], dict[str, Floats]] | None = None

    def _noise(
        self, starts: Floats, count: int, rng: np.random.Generator
    ) -> tuple[Floats, list[dict[str, int]]]:
        """Return `count` draws with their statistics, and leave the walkers' ends in `starts`."""
        if self.guide.gaussian:
            fresh = {"noise_accepted": True, "n_steps": 0}
            return rng.standard_normal((count, starts.shape[1])), [fresh] * count
        frame = self.guide.frame(self.guide.centre)
        walkers, rounds = frame.walkers(starts.copy()), -(-count // len(starts))
        # One walker's draws stay together, so that any autocorrelation shows in the result.
        noise, stats = np.empty((len(starts), rounds, starts.shape[1])), list[Any]()
        for turn in range(rounds):
            walkers, _, moved, steps = hamiltonian.move(frame, walkers, _CARE * self.pace, rng)
            noise[:, turn] = walkers.z
            stats.append([{"noise_accepted": one, "n_steps": steps} for one in moved])
        starts[:] = walkers.z
        by_walker = [one for walker in zip(*stats, strict=True) for one in walker]
        return noise.reshape(-1, starts.shape[1])[:count], by_walker[:count]

    def _interpolated(self, U: Floats, Z: Floats, interpolation: Interpolation) -> Floats:
        anchors = self.guide.anchors
        X = anchors.weights(U) @ interpolation.means
        for u, weights in zip(
            anchors.points, anchors.weights(U, interpolation.used).T, strict=False
        ):
            posterior = self.guide.frame(u).posterior
            for first in range(0, len(Z), 2 * _WALKERS):
                rows = slice(first, first + 2 * _WALKERS)
                X[rows] += weights[rows, None] * posterior.color(Z[rows])
            del posterior
        return X

    def _block(self, U: Floats, Z: Floats) -> Iterator[Draw | None]:
        if self.interpolation is not None:
            X = self._interpolated(U, Z, self.interpolation)
            noises = {} if self.model_noise is None else self.model_noise(U, X)
            for k, (u, x) in enumerate(zip(U, X, strict=True)):
                yield Draw(u, x, None, {}, {name: noise[k] for name, noise in noises.items()})
            return
        for u, z in zip(U, Z, strict=True):
            frame = self.guide.frame(u)
            yield Draw(u, frame.unknowns(z[None])[0], frame.priors, {}) if frame.ok else None

    def chain(self, rng: np.random.Generator, tune: int, total: int) -> Iterator[Draw]:
        """Yield `total` draws. Nothing adapts, so `tune` makes no difference."""
        surrogate, size = self.surrogate.without_tails(), self.noise.shape[1]
        starts = rng.permutation(self.noise)[: min(_WALKERS, total)]
        # The chains share their starts, and part in this move.
        self._noise(starts, len(starts), rng)
        largest = _WALKERS * int(np.clip(_BLOCK_NUMBERS // size, _WALKERS, _MOST_BLOCK) // _WALKERS)
        while total > 0:
            # Each block costs factorisations, so none is left small.
            Z, stats = self._noise(starts, ceil(total / ceil(total / largest)), rng)
            U = surrogate.chain(rng, len(Z))
            logs = self.height + surrogate.logp(U)
            for draw, own, lp in zip(self._block(U, Z), stats, logs, strict=True):
                # Parameters at which the factorisation fails have no density.
                if draw is not None:
                    total -= 1
                    yield draw._replace(stats=own | UNCORRECTED | {"lp": lp})
