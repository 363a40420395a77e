"""Learning a surrogate: evaluations at its own draws and in its tails, round by round."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from ..._numerics.jit import Floats
from ..._numerics.statistics.gaussian_process import GaussianProcess
from ..._numerics.statistics.optimization import LogDensity, PosteriorMode
from .density import Surrogate
from .transport import Evaluations, TransportMap

# In nats: the error at fresh points that ends the learning. The audit corrects the rest.
_TOLERANCE = 0.25
# The regression's time is cubic in the number of values and derivatives, and a second at this one.
_MOST_ROUNDS, _MOST_DATA = 12, 2000


def regression_noise(log_densities: Floats, dim: int) -> Floats:
    """Return how loosely to fit each point: those far below the top must not bend the fit."""
    return 0.02 + 0.3 * np.maximum(log_densities.max() - log_densities - dim - 4, 0.0)


@dataclass(frozen=True)
class _Residual:
    """The log density in ``w`` less a standard normal's, with guards against extrapolation."""

    process: GaussianProcess
    spacing2: float  #: Beyond this squared distance from all points, a rise fades out.
    most: float
    top: float
    transport: TransportMap
    axes: Floats
    box: tuple[Floats, Floats] | None  #: The range of ``axes @ u`` at the likely points.

    def __call__(self, w: Floats) -> Floats:
        rise = self.process(w)
        # Far from all points a rise is extrapolation, and could hold any amount of mass.
        excess = cdist(w, self.process.points, "sqeuclidean").min(axis=1) / self.spacing2 - 1
        rise = np.minimum(rise, rise * np.exp(-(np.maximum(excess, 0.0) ** 2)))
        rise = np.minimum(rise, self.most)
        rise = np.minimum(rise, self.top + 1 + (w**2).sum(axis=1) / 2)
        if self.box is None:
            return rise
        # A transport map's tails can reach absurd values, so they end soon after the likely points.
        (low, high), offsets = self.box, self.transport.backward(w) @ self.axes.T
        beyond = np.maximum(np.maximum(low - offsets, offsets - high) / (high - low) - 0.2, 0.0)
        return rise - np.minimum((10 * beyond) ** 2, 1e6).sum(axis=1)


def _refitted(old: Surrogate, known: Evaluations, rng: np.random.Generator) -> Surrogate:
    """Return the surrogate through the `known` evaluations, which are in ``u``."""
    transport, axes, dim, box = old.transport, old.mode.axes, old.dim, None
    if old.error > _TOLERANCE or not transport.is_identity:
        transport = transport.fitted(known).fitted(known)
    w, values, gradients = transport.push_forward(known)
    if not transport.is_identity:
        offsets = known.points[values > values.max() - dim - 10] @ axes.T
        least = 3 * np.linalg.norm(axes, axis=1)
        box = np.minimum(offsets.min(axis=0), -least), np.maximum(offsets.max(axis=0), least)
    data = np.column_stack([values + (w**2).sum(axis=1) / 2, gradients + w])
    process = GaussianProcess.fit(w, data, regression_noise(values, dim), (0.7, 1.2, 2.0, 3.5))
    spacing2 = 2 * np.quantile(np.sort(cdist(w, w, "sqeuclidean"), axis=1)[:, 1], 0.9)
    most = max(data[values.max() - values < 2 * dim + 8, 0].max(), 0.0) + 1
    residual = _Residual(process, spacing2, most, values.max(), transport, axes, box)
    return old.changed(rng, transport=transport, residual=residual)


def _error(surrogate: Surrogate, theta: Floats, true: Floats) -> float:
    """Return the root mean square error of the log density, where either density has mass."""
    claimed, log_jacobian = surrogate.without_tails().logp(theta), surrogate.forward(theta)[1]
    matters = np.fmax(true, claimed) - log_jacobian > -surrogate.dim - 5
    errors = np.nan_to_num(true - claimed, nan=-9, neginf=-9)[matters]
    return float(np.sqrt(np.mean(errors**2))) if len(errors) > 2 else np.inf


def learn_surrogate(
    density: LogDensity, mode: PosteriorMode, rng: np.random.Generator
) -> Surrogate:
    """Return a surrogate of the `density` around its `mode`."""
    surrogate, dim = Surrogate.gaussian(mode), len(mode.location)
    points = np.zeros((1, dim))
    found = [mode.standardized(density, points[0])]
    for _ in range(_MOST_ROUNDS):
        if (count := min(max(6, 2 * dim - 4), _MOST_DATA // (dim + 1) - len(points))) < 4:
            break
        source = surrogate.for_probing()
        theta = np.vstack([source.draws(rng, count, source.flattening), source.tail_points(rng)])
        points = np.vstack([points, mode.standardize(theta)])
        found += [mode.standardized(density, u) for u in points[len(found) :]]
        values, gradients = map(np.array, zip(*found, strict=True))
        error = _error(surrogate, theta, values[-len(theta) :] + mode.log_density)
        surrogate = replace(surrogate, error=error)
        if (finite := np.isfinite(values + gradients.sum(axis=1))).sum() > 2:
            known = Evaluations(points[finite], values[finite], gradients[finite])
            surrogate = _refitted(surrogate, known, rng)
        if error < _TOLERANCE:
            break
    return surrogate
