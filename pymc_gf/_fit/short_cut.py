"""The short cut: draws that no true density corrects, for use once an audit has passed.

The parameters come from the corrected surrogate. The white noise comes from Hamiltonian Monte Carlo
at the central anchor, in batches, and so has the posterior's skewness. Each draw's unknowns are
that noise in the frame of its own parameters. Where it is accurate, they are interpolated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from .._numerics.jit import Floats
from . import hamiltonian
from .between_frames import Interpolation
from .exact import Draw
from .guide import Guide
from .proposals import UNCORRECTED
from .surrogate import Surrogate

_WALKERS, _MOST_BLOCK, _BLOCK_NUMBERS = 32, 512, 26_000_000
# Solves are cheap in batches, so shorter steps pay: fewer draws then repeat the last one's noise.
_CARE = 1.5


@dataclass(frozen=True)
class ShortCut:
    """The walkers start from rows of `noise`."""

    guide: Guide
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

    def _block(self, U: Floats, Z: Floats) -> Iterator[Draw | None]:
        if self.interpolation is not None:
            X = self.interpolation.unknowns(U, Z)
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
