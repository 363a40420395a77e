"""The true density of the parameters at fresh draws, against which a surrogate is judged."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from rich.status import Status
from scipy import special

from .._numerics import threads
from .._numerics.jit import Floats
from .correction import Correction
from .surrogate import Surrogate
from .warp import Warp

# In nats. A larger error counts as this much, so that one point on a cliff cannot bend the fit.
_MOST_ERROR = 8.0


class Reading(NamedTuple):
    """What was found at one value of the parameters."""

    log_marginal: float  #: Up to a constant. Minus infinity on failure.
    dependence: float = 0.0  #: How much the integrated variables' shape has changed, in nats.


class Readings:
    """All that `read` has found so far, with an entry or a row for each point.

    If it is `shareable`, threads read side by side.
    """

    def __init__(self, read: Callable[[Floats], Reading], dim: int, shareable: bool) -> None:
        self._read, self._shareable, self.points = read, shareable, np.empty((0, dim))
        self._log_proposal, self._true, self._dependence = np.empty((3, 0))

    def __len__(self) -> int:
        return len(self.points)

    def add(
        self, surrogate: Surrogate, edges: bool, rng: np.random.Generator, status: Status
    ) -> slice:
        """Read at draws from a flatter copy of the surrogate. Return their place among all.

        With `edges`, its edges are read too, and weighed as if they had been drawn.
        """
        first, power, count = len(self), surrogate.flattening, max(20, 4 * surrogate.dim + 8)
        points = surrogate.probes(rng, count - 4) if edges else surrogate.draws(rng, count, power)

        def read(index: int) -> Reading:
            status.update(f"Auditing the approximation: draw {first + index + 1}")
            with np.errstate(all="ignore"):
                return self._read(points[index])

        indices, logs = range(len(points)), surrogate.logp(points, power)
        found = threads.each(read, indices) if self._shareable else list(map(read, indices))
        self.points = np.vstack([self.points, points])
        # Every round then has about the same total weight.
        straight = logs - surrogate.warp.forward(points)[1]
        self._log_proposal = np.append(self._log_proposal, logs - straight.mean())
        self._true = np.append(self._true, [one.log_marginal for one in found])
        self._dependence = np.append(self._dependence, [one.dependence for one in found])
        return slice(first, None)

    def shares(self, log_density: Floats | None = None, among: slice = slice(None)) -> Floats:
        """Return the importance weights for the true density, or for another."""
        logs = self._true[among] if log_density is None else log_density
        return special.softmax(np.nan_to_num(logs, neginf=-1e9) - self._log_proposal[among])

    def dependence(self) -> float:
        """Return the root mean square of the dependence over the posterior."""
        return float(np.sqrt(self.shares() @ self._dependence**2))

    def _spread(self, true: Floats, claimed: Floats, among: slice = slice(None)) -> float:
        """Return the root mean square error, wherever either density has its mass."""
        errors = np.clip(np.nan_to_num(true - claimed), -_MOST_ERROR, _MOST_ERROR)
        return float(np.sqrt(self.shares(np.fmax(true, claimed), among) @ errors**2))

    def error(self, log_density: Callable[[Floats], Floats], among: slice) -> float:
        """Return the sd of the log weights of a density that has not seen these readings."""
        true, claimed = self._true[among], log_density(self.points[among])
        if (known := np.isfinite(true - claimed)).sum() < 3:
            return np.inf
        level = np.average((true - claimed)[known], weights=self.shares(among=among)[known])
        return self._spread(true - level, claimed, among)

    def correction(
        self, log_density: Callable[[Floats], Floats], warp: Warp
    ) -> tuple[Correction, float]:
        """Return what corrects `log_density`, and the sd of the error that would be left.

        The correction is a function of the `warp`'s ``w``.
        """
        true, claimed, dependence = self._true, log_density(self.points), self._dependence
        w, log_factor = warp.forward(self.points)
        if (known := np.isfinite(true - claimed)).sum() < 3:
            return Correction(w, 0 * dependence, 1 + dependence), np.inf
        true = true - np.median((true - claimed)[known])
        # Points far down a cliff only say to keep away, and must not bend the fit elsewhere.
        errors = np.clip(np.nan_to_num(true - claimed), -_MOST_ERROR, _MOST_ERROR)
        height = np.maximum(true, claimed) - log_factor
        drop = np.nan_to_num(height[known].max() - height - w.shape[1] - 4, posinf=99)
        noise = 0.01 + 0.3 * np.maximum(drop, 0) + 0.1 * np.abs(errors) * (np.abs(errors) > 3)
        correction = Correction(w, errors, noise + dependence**2 / 20)
        return correction, self._spread(true, claimed + errors - correction.residuals)
