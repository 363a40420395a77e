"""One mode of a log density, and the curvature there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..jit import Floats

#: Returns a log density and its gradient.
LogDensity = Callable[[Floats], tuple[float, Floats]]

# In nats: what a Newton step may still promise at a mode. That is under half a posterior sd.
_TOLERANCE = 0.1


class NotFiniteError(ValueError):
    """A search cannot start."""

    def __init__(self) -> None:
        super().__init__(
            "The log density or its gradient is not finite at the starting point. Give `initvals` "
            "with plausible values; `model.debug()` shows which variable is at fault."
        )


class PosteriorMode(NamedTuple):
    """Near the mode, ``location + axes @ u`` has about the density of a standard normal ``u``."""

    location: Floats
    axes: Floats
    log_density: float
    #: Whether the search ended at a point with no gradient and a downward curvature.
    converged: bool

    @property
    def log_mass(self) -> float:
        """The log of the mode's mass, up to a constant, if it were Gaussian."""
        return self.log_density + np.linalg.slogdet(self.axes)[1]

    def standardize(self, theta: Floats) -> Floats:
        """Return ``u`` for one vector of parameters, or for each row."""
        return np.linalg.solve(self.axes, (theta - self.location).T).T

    def parameters(self, u: Floats) -> Floats:
        """Return the parameters for one ``u``, or for each row."""
        return self.location + u @ self.axes.T

    def standardized(self, density: LogDensity, u: Floats) -> tuple[float, Floats]:
        """Return the log `density` at ``u`` less that at the mode, and its gradient in ``u``."""
        value, gradient = density(self.parameters(u))
        return value - self.log_density, gradient @ self.axes


def cached(density: LogDensity) -> LogDensity:
    """Return `density` with no point evaluated twice. A point without a gradient has no value."""
    known: dict[bytes, tuple[float, Floats]] = {}

    def evaluate(theta: Floats) -> tuple[float, Floats]:
        if (key := theta.tobytes()) not in known:
            value, gradient = density(theta)
            is_finite = np.isfinite(value) and np.isfinite(gradient).all()
            known[key] = value if is_finite else -np.inf, gradient
        return known[key]

    return evaluate


def maximize(
    density: LogDensity,
    start: Floats,
    axes: Floats,
    stop: Callable[[Floats], bool] | None = None,
) -> Floats:
    """Return the best point that L-BFGS finds in the coordinates of `axes`.

    The `density` must be `cached`. The search also ends at a point for which `stop` holds.
    """
    best, history = start, [density(start)[0]]
    if history[0] == -np.inf:
        raise NotFiniteError

    def objective(u: Floats) -> tuple[float, Floats]:
        nonlocal best
        value, gradient = density(theta := start + axes @ u)
        if value == -np.inf:
            # A steep, finite wall makes the line search step back; infinity would end it.
            return 10 * abs(density(best)[0]) + 1e3, np.zeros_like(u)
        best = theta if value > density(best)[0] else best
        return -value, -gradient @ axes

    def stop_early(intermediate_result: optimize.OptimizeResult) -> None:
        history.append(-intermediate_result.fun)
        stalled = len(history) > 4 and history[-1] - history[-4] < _TOLERANCE
        if stalled or (stop is not None and stop(best)):
            raise StopIteration

    options = {"maxcor": 50, "maxfun": 60 + 10 * len(start), "ftol": 0.0, "gtol": 1e-3}
    optimize.minimize(
        objective, 0 * start, jac=True, method="L-BFGS-B", options=options, callback=stop_early
    )
    return best


def find_mode(
    density: LogDensity, start: Floats, axes: Floats | None = None, rounds: int = 9
) -> PosteriorMode:
    """Alternate maximising with measuring the curvature, which rescales the next round.

    The `axes` of a similar density's mode scale the first.
    """
    theta, difference = start, 1e-4 if axes is None else 1e-3
    axes = np.eye(len(start)) if axes is None else axes
    density = cached(density)
    for _ in range(rounds):
        theta = maximize(density, theta, axes)
        value, gradient = density(theta)
        changes = [(gradient - density(theta + difference * axis)[1]) @ axes for axis in axes.T]
        if not np.isfinite(hessian := np.array(changes) / difference).all():
            break
        curvature, rotation = np.linalg.eigh((hessian + hessian.T) / 2)
        # A flat direction grows by a bounded factor each round.
        axes, difference = axes @ rotation / np.sqrt(np.maximum(np.abs(curvature), 1e-4)), 1e-3
        if curvature[0] > 1e-4 and np.sum((gradient @ axes) ** 2) / 2 < _TOLERANCE:
            return PosteriorMode(theta, axes, value, True)
    return PosteriorMode(theta, axes, value, False)
