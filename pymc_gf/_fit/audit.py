"""The true marginal density of the parameters at fresh draws, against which a surrogate is judged.

Draws of the white noise at the central anchor are carried to the frame of other parameters. The
mean of their density ratios is the ratio of the two marginal densities, with no Laplace
approximation. That costs one factorisation and a batch of solves, and no search for a mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from rich.status import Status
from scipy import special

from .._numerics import threads
from .._numerics.jit import Floats
from . import hamiltonian
from .correction import Correction
from .guide import Guide
from .surrogate import Surrogate

# A smaller model gets more walkers, since they cost little and its rows are less Gaussian.
_FEWEST_WALKERS, _MOST_WALKERS, _WALKER_NUMBERS = 32, 96, 250_000


class Reading(NamedTuple):
    """What was found at one value of the parameters."""

    u: Floats
    log_proposal: float  #: The density with which it was drawn, up to a constant.
    log_marginal: float  #: Relative to the central anchor's. Minus infinity on failure.
    dependence: float  #: The sd of the walkers' log ratios. Zero if noise and parameters are apart.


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
    """Holds draws of the unknowns at the `guide`'s central anchor, and the readings so far."""

    def __init__(self, guide: Guide, rng: np.random.Generator) -> None:
        self.guide, self.readings = guide, list[Reading]()
        frame = guide.frame(guide.anchors.points[0])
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

    def _read(self, u: Floats, log_proposal: float) -> Reading:
        with np.errstate(all="ignore"):
            frame = self.guide.frame(u)
            if not frame.ok:
                return Reading(u, log_proposal, -np.inf, 0.0)
            ratios = frame.level + frame.walkers(self._used.z).remainder - self._logs
            ratios = ratios[np.isfinite(self._logs)]
            marginal = special.logsumexp(ratios) - np.log(len(ratios))
            # One walker on a wall says little about the rest.
            spread = np.maximum(ratios, marginal - 8).std() if np.isfinite(marginal) else 0.0
        return Reading(u, log_proposal, float(marginal), float(spread))

    def read_fresh(self, surrogate: Surrogate, rng: np.random.Generator, status: Status) -> None:
        """Add readings at draws from a flatter copy of the surrogate, which reaches its tails."""
        core, dim = surrogate.without_tails(), surrogate.dim
        power = max(0.5, 1 - 1 / np.sqrt(dim))
        points = core.draws(rng, max(20, 4 * dim + 8), power)
        logs = power * core.logp(points)
        # Every round then has about the same total weight.
        logs -= logs.mean()

        def read(index: int) -> Reading:
            status.update(f"Auditing the approximation: draw {len(self.readings) + index + 1}")
            return self._read(points[index], logs[index])

        self.readings += threads.each(read, range(len(points)))

    def _column(self, name: str) -> Floats:
        return np.array([getattr(reading, name) for reading in self.readings])

    @property
    def points(self) -> Floats:
        """The parameters of the readings, one a row."""
        return self._column("u")

    def shares(self, log_density: Floats | None = None) -> Floats:
        """Return the readings' importance weights for the true density, or for another."""
        logs = self._column("log_marginal") if log_density is None else log_density
        return special.softmax(np.nan_to_num(logs, neginf=-1e9) - self._column("log_proposal"))

    def dependence(self) -> float:
        """Return the root mean square of the readings' dependence over the posterior."""
        return float(np.sqrt(self.shares() @ self._column("dependence") ** 2))

    def errors_of(self, log_density: Callable[[Floats], Floats]) -> tuple[Correction, float]:
        """Return what corrects `log_density`, and the sd of the error that would be left."""
        points, true, dependence = map(self._column, ("u", "log_marginal", "dependence"))
        claimed = log_density(points)
        known = np.isfinite(true) & np.isfinite(claimed)
        if known.sum() < 3:
            return Correction(points, 0 * dependence, 1 + dependence), np.inf
        true = true - np.median((true - claimed)[known])
        # Points far down a cliff only say to keep away, and must not bend the fit elsewhere.
        errors = np.clip(np.nan_to_num(true - claimed), -8, 8)
        height = np.maximum(true, claimed)
        drop = np.nan_to_num(height[known].max() - height - points.shape[1] - 4, posinf=99)
        noise = 0.01 + 0.3 * np.maximum(drop, 0) + 0.1 * np.abs(errors) * (np.abs(errors) > 3)
        correction = Correction(points, errors, noise + dependence**2 / 20)
        shares = self.shares(np.maximum(true, claimed + errors - correction.residuals))
        return correction, float(np.sqrt(shares @ correction.residuals**2))
