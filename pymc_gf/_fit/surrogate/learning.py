"""Learning a surrogate: evaluations at its own draws and in its tails, round by round."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from ..._numerics.jit import Floats
from ..._numerics.statistics.gaussian_process import GaussianProcess
from ..._numerics.statistics.optimization import LogDensity, PosteriorMode, cached
from ..progress import announce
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
    transport: TransportMap
    axes: Floats
    box: tuple[Floats, Floats] | None  #: The range of ``axes @ u`` at the likely points.

    def __call__(self, w: Floats) -> Floats:
        distances2 = cdist(w, self.process.points, "sqeuclidean")
        rise = self.process(w, distances2)
        # Far from all points a rise is extrapolation, and could hold any amount of mass.
        excess = distances2.min(axis=1) / self.spacing2 - 1
        rise = np.minimum(rise, rise * np.exp(-(np.maximum(excess, 0.0) ** 2)))
        rise = np.minimum(rise, self.most)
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
    residual = _Residual(process, spacing2, most, transport, axes, box)
    return old.changed(rng, transport=transport, residual=residual)


def _error(surrogate: Surrogate, theta: Floats, true: Floats) -> float:
    """Return the root mean square error of the log density, where either density has mass."""
    claimed, log_jacobian = surrogate.without_tails().logp(theta), surrogate.forward(theta)[1]
    matters = np.fmax(true, claimed) - log_jacobian > -surrogate.dim - 5
    errors = np.nan_to_num(true - claimed, nan=-9, neginf=-9)[matters]
    return float(np.sqrt(np.mean(errors**2))) if len(errors) > 2 else np.inf


def _on_ridges(density: LogDensity, surrogate: Surrogate, tails: Floats) -> Iterator[Floats]:
    """Yield a higher point beside each of the `tails` points that lies on the flank of a ridge.

    There the density is low, and would pass for the end of a tail that in truth goes on.
    """
    mode = surrogate.mode
    for u, axis in zip(mode.standardize(tails), mode.axes[surrogate.tail_columns], strict=True):
        value, gradient = mode.standardized(density, u)
        # This is Newton's step in the other parameters. It must gain 1.5 nats, and not from afar.
        step = gradient - axis * (axis @ gradient) / (axis @ axis)
        if value > -surrogate.dim - 12 and step @ step / 2 > 1.5:
            secant = step @ step / (step @ (step - mode.standardized(density, u + step)[1]))
            if 0 < secant < 3:
                yield mode.parameters(u + secant * step)


def learn_surrogate(
    density: LogDensity, mode: PosteriorMode, rng: np.random.Generator
) -> Surrogate:
    """Return a surrogate of the `density` around its `mode`."""
    density, surrogate, dim = cached(density), Surrogate.gaussian(mode), len(mode.location)
    points = np.zeros((1, dim))
    found = [mode.standardized(density, points[0])]
    for done in range(_MOST_ROUNDS):
        detail = f"error {surrogate.error:.2f}, to be under {_TOLERANCE}" if done else ""
        announce("Learning the surrogate", detail, done, _MOST_ROUNDS)
        if (count := min(max(6, 2 * dim - 4), _MOST_DATA // (dim + 1) - len(points))) < 4:
            break
        source = surrogate.without_tails()
        draws, tails = source.draws(rng, count, source.flattening), source.tail_points(rng)
        theta = np.vstack([draws, tails, *_on_ridges(density, source, tails)])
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
