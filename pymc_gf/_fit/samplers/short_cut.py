"""The short cut: draws that no true density corrects, for use once an audit has passed.

The parameters come from the corrected surrogate. The white noise comes from Hamiltonian Monte Carlo
at central parameters, in batches, and so has the posterior's skewness. Each draw's latent variables
are that noise under the Gaussian approximation at its own parameters. Where it is accurate, they
are interpolated.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np

from ..._engine import hamiltonian
from ..._numerics.jit import Floats
from ..approximations import Approximations
from ..surrogate.density import Surrogate
from .draw import BATCH, BLOCK_NUMBERS, Draw, Statistics
from .interpolation import Interpolation

# Draws are made in blocks of up to so many batches.
_MOST_BATCHES = 16


@dataclass(frozen=True)
class ShortCut:
    """The white noise starts from rows of `noise`."""

    approximations: Approximations
    noise: Floats
    steps: float  #: Leapfrog steps. Zero if the Gaussian approximation is exact.
    surrogate: Surrogate
    interpolation: Interpolation | None
    given: Floats | None = None  #: The parameters of the first draws, one a row.

    def _noise(self, starts: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return `count` draws with their acceptances and steps. Leave the ends in `starts`."""
        if not self.steps:
            return rng.standard_normal((count, starts.shape[1])), np.tile([1.0, 0.0], (count, 1))
        central = self.approximations.at(self.approximations.centre)
        states, rounds = central.states(starts.copy()), ceil(count / len(starts))
        # One state's draws stay together, so that any autocorrelation shows in the result.
        noise, moves = (np.empty((len(starts), rounds, size)) for size in (starts.shape[1], 2))
        for turn in range(rounds):
            # Solves are cheap in batches, so more steps pay: fewer draws repeat the last noise.
            states, _, accepted, steps = hamiltonian.transition(
                central, states, 1.5 * self.steps, rng
            )
            noise[:, turn], moves[:, turn, 0], moves[:, turn, 1] = states.z, accepted, steps
        starts[:] = states.z
        return noise.reshape(-1, starts.shape[1])[:count], moves.reshape(-1, 2)[:count]

    def _block(self, thetas: Floats, Z: Floats) -> Iterator[Draw | None]:
        """Yield a draw for each row, or None where the factorisation fails."""
        X, interpolated = Z, np.full(len(Z), not Z.size)
        if self.interpolation is not None:
            X, interpolated = self.interpolation(thetas, Z), self.interpolation.covers(thetas)
        for k, theta in enumerate(thetas):
            if interpolated[k]:
                yield Draw(theta, X[k])
            elif (gaussian := self.approximations.at(theta)).ok:
                x = gaussian.mean + gaussian.color(Z[k, None])[0]
                yield Draw(theta, x, priors=gaussian.priors)
            else:
                yield None

    def chain(self, rng: np.random.Generator, tune: int, total: int) -> Iterator[Draw]:
        """Yield `total` draws. Nothing adapts, so `tune` makes no difference."""
        surrogate, size = self.surrogate.without_tails(), max(self.noise.shape[1], 1)
        starts = rng.permutation(self.noise)[: min(BATCH, total)]
        # All chains have the same starts. One transition that is not kept makes them differ.
        self._noise(starts, len(starts), rng)
        largest = BATCH * int(np.clip(BLOCK_NUMBERS // size // BATCH, 1, _MOST_BATCHES))
        given = np.empty((0, surrogate.dim)) if self.given is None else self.given
        while total > 0:
            # Each block costs factorisations, so none is left small.
            Z, moves = self._noise(starts, ceil(total / ceil(total / largest)), rng)
            thetas, given = given[: len(Z)], given[len(Z) :]
            if len(thetas) < len(Z):
                thetas = np.vstack([thetas, surrogate.chain(rng, len(Z) - len(thetas))])
            block = zip(self._block(thetas, Z), surrogate.logp(thetas), Z, moves, strict=True)
            for draw, logp, z, (accepted, steps) in block:
                if draw is not None:
                    total -= 1
                    energy, moved = z @ z / 2 - logp, bool(accepted)
                    statistics = Statistics(
                        logp, noise_accepted=moved, n_steps=int(steps), energy=energy
                    )
                    yield draw._replace(statistics=statistics)
