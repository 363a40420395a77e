"""Readings of the true marginal density of the parameters, when other variables are integrated out.

Draws of the white noise at the central anchor are carried to the frame of other parameters. The
mean of their density ratios is the ratio of the two marginal densities, with no Laplace
approximation. That costs one factorisation and a batch of solves, and no search for a mode. The
*dependence* is the sd of those log ratios: zero if the noise is independent of the parameters.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._numerics.jit import Floats
from . import hamiltonian
from .guide import Guide
from .readings import Reading, Readings

# A smaller model gets more walkers, since they cost little and its rows are less Gaussian.
_FEWEST_WALKERS, _MOST_WALKERS, _WALKER_NUMBERS = 32, 96, 250_000


class Shift(NamedTuple):
    """How two densities of the parameters differ, in the parameter where they differ most."""

    mean: float  #: In posterior sds.
    sd: float  #: As a share.


def shift_by(sample: Floats, log_weights: Floats, log_ratio: Floats) -> Shift:
    """Return how the moments of a weighted `sample` move when its density is times a ratio."""
    moments = []
    for logs in (log_weights, log_weights + log_ratio):
        mean = (shares := special.softmax(logs)) @ sample
        moments.append((mean, np.sqrt(shares @ (sample - mean) ** 2)))
    (mean, sd), (other_mean, other_sd) = moments
    return Shift(
        float(np.abs((other_mean - mean) / sd).max()), float(np.abs(other_sd / sd - 1).max())
    )


class Audit:
    """Holds draws of the unknowns at the `guide`'s centre, and the readings so far."""

    def __init__(self, guide: Guide, rng: np.random.Generator) -> None:
        self.guide = guide
        frame = guide.frame(guide.centre)
        if not frame.ok:
            raise ValueError(
                "The integrated variables have no proper posterior at the centre of the "
                "parameters' own. Give `initvals` or firmer priors, or use `pm.sample`."
            )
        numbers = max(len(frame.mean), frame.eta.size)
        count = 2 * (int(np.clip(_WALKER_NUMBERS / numbers, _FEWEST_WALKERS, _MOST_WALKERS)) // 2)
        self.walkers, self.pace = hamiltonian.warm_up(frame, count, guide.gaussian, rng)
        self._used = self.walkers.take(slice(1 if guide.gaussian else None))
        self._logs = frame.level + self._used.remainder
        #: The posterior sd of each unknown, and of each predictor, roughly.
        self.sd = self.walkers.x.std(axis=0) + 1e-100
        self.rows_sd = frame.to_rows(self.walkers.x).std(axis=0) + 1e-9
        self.readings = Readings(self._read, len(guide.centre), shareable=True)

    def _read(self, u: Floats) -> Reading:
        frame = self.guide.frame(u)
        if not frame.ok:
            return Reading(-np.inf)
        ratios = frame.level + frame.walkers(self._used.z).remainder - self._logs
        ratios = ratios[np.isfinite(self._logs)]
        # SciPy's `logsumexp` may import JAX, which fails on two threads at once.
        marginal = np.logaddexp.reduce(ratios) - np.log(len(ratios))
        # One walker on a wall says little about the rest.
        spread = np.maximum(ratios, marginal - 8).std() if np.isfinite(marginal) else 0.0
        return Reading(float(marginal), float(spread))
