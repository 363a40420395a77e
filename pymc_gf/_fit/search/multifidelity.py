"""A coarse model's log density, corrected by a few gradients of the true one.

What a coarse model lacks is far smoother in the parameters than the density is. So a Gaussian
process through a few differences makes it good enough to find the mode and learn the surrogate on.
The audit and the exact sampler use the true density alone.
"""

from functools import partial

import numpy as np
from scipy import linalg

from ..._numerics.jit import Floats
from ..._numerics.statistics.gaussian_process import GaussianProcess
from ..._numerics.statistics.optimization import LogDensity, PosteriorMode, cached, find_mode
from ..surrogate.learning import regression_noise

#: With more parameters, the correction takes about as many gradients as a surrogate does.
MOST_PARAMETERS = 10
# In nats. The audit's correction removes an error of this size in one round.
_TOLERANCE = 0.5
# In sds: how far from the mode the true density is evaluated, round by round. The first points
# move the mode, and the later ones test the tails. More would cost as much as the true density.
_RADII = 1.5, 3.0, 3.0, 3.0


def _simplex(mode: PosteriorMode, radius: float, rng: np.random.Generator) -> Floats:
    """Return the corners of a regular simplex around the `mode`, rotated at random."""
    dim = len(mode.location)
    rotation = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    return mode.parameters(radius * linalg.helmert(dim + 1).T * np.sqrt(1 + 1 / dim) @ rotation)


def _corrected(
    coarse: LogDensity, true: LogDensity, points: Floats, mode: PosteriorMode
) -> LogDensity:
    """Return the `coarse` density plus a process through its errors at these `points`."""
    values = np.array([true(theta)[0] for theta in points])
    errors = np.array([np.append(*true(theta)) - np.append(*coarse(theta)) for theta in points])
    # The errors share a constant that grows with the data, and would swamp their variation.
    constant = errors[values.argmax(), 0]
    data = np.column_stack([errors[:, 0] - constant, errors[:, 1:] @ mode.axes])
    noise = regression_noise(values, len(mode.location)) / 10
    process = GaussianProcess.fit(mode.standardize(points), data, noise, (4, 12, 40))
    to_standard = np.linalg.inv(mode.axes)

    def density(theta: Floats) -> tuple[float, Floats]:
        value, gradient = coarse(theta)
        error, error_gradient = process.value_and_gradient(mode.standardize(theta))
        return value + constant + error, gradient + error_gradient @ to_standard

    return density


def coarse_to_fine(
    coarse: LogDensity, true: LogDensity, mode: PosteriorMode, rng: np.random.Generator
) -> tuple[LogDensity, PosteriorMode]:
    """Return a density that agrees with the `true` one around its mode, and that mode.

    `mode` is that of the `coarse` density. If no correction passes, the result is the true density.
    """
    coarse, true, points = cached(coarse), cached(true), np.empty((0, len(mode.location)))
    density, refine = coarse, partial(find_mode, rounds=2)
    for radius in _RADII:
        fresh = _simplex(mode, radius, rng)
        errors = np.array([true(theta)[0] - density(theta)[0] for theta in fresh])
        if not np.isfinite(errors).all():
            break
        passed = density is not coarse and np.abs(errors).max() < _TOLERANCE
        density = _corrected(coarse, true, points := np.vstack([points, fresh]), mode)
        if passed:
            return density, mode._replace(log_density=density(mode.location)[0])
        if not (moved := refine(density, mode.location, mode.axes)).converged:
            break
        mode = moved
    return true, find_mode(true, mode.location, mode.axes)
