"""The profile of the log density along a lengthscale, whose peaks show where other modes lie.

A search ends at the mode that its start leads to, and the start follows the priors and the units.
The scan instead steps through every length that the points can show. At each, it roughly maximises
over the other parameters, such as the amplitude and the noise.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.jit import Floats
from ..._numerics.statistics.optimization import LogDensity, PosteriorMode
from .lengthscales import Lengthscale

# The log of the ratio between lengths. Two scales of a signal that are closer make one mode.
_STEP = np.log(4.0)
# In the parameters' own units, which are mostly logs: the longest step that a quadratic may advise.
_MOST_MOVE = 3.0
# A length is left when the gain in sight is below so many nats, plus this share of its distance
# from the best mode: a length that is far worse, or far better, needs no precision.
_GAIN, _SHARE = 0.3, 0.05
_MOST_ITERATIONS = 8


class _ProfilePoint(NamedTuple):
    length: float  #: The mean log lengthscale.
    value: float
    slope: float  #: Of the profile.
    theta: Floats


def _jacobian(lengthscale: Lengthscale, theta: Floats) -> Floats:
    here, steps = lengthscale.at(theta), 1e-4 * np.eye(len(theta))
    return np.transpose([lengthscale.at(theta + step) - here for step in steps]) / 1e-4


def _moved(lengthscale: Lengthscale, theta: Floats, wanted: Floats, covariance: Floats) -> Floats:
    """Return parameters near the `wanted` logs. The others follow by their `covariance`."""
    for _ in range(_MOST_ITERATIONS):
        gap = wanted - lengthscale.at(theta)
        if not np.abs(gap).max() > _STEP / 20:
            break
        if not np.isfinite(jacobian := _jacobian(lengthscale, theta)).all():
            break
        step = covariance @ jacobian.T @ np.linalg.pinv(jacobian @ covariance @ jacobian.T) @ gap
        theta = theta + np.clip(step, -_MOST_MOVE, _MOST_MOVE)
    return theta


def _maximized(density: LogDensity, theta: Floats, inverse: Floats, best: float) -> Floats:
    """Take a few steps of BFGS, within the range of the `inverse` curvature that it starts with."""
    value, gradient = density(theta)
    for _ in range(_MOST_ITERATIONS):
        step = inverse @ gradient
        if not gradient @ step / 2 > _GAIN + _SHARE * abs(best - value):
            break
        step /= max(1.0, 2 * np.abs(step).max() / _MOST_MOVE)
        for share in (1, 1 / 4, 1 / 16):
            if density(theta + share * step)[0] > value:
                break
        else:
            break
        step = share * step
        theta, old = theta + step, gradient
        value, gradient = density(theta)
        if (bend := step @ (old - gradient)) > 0:
            turn = np.eye(len(theta)) - np.outer(step, old - gradient) / bend
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
    return theta


def _profile(
    density: LogDensity, mode: PosteriorMode, lengthscale: Lengthscale, best: float
) -> list[_ProfilePoint]:
    """Return points from the shortest length to the longest. The `mode`'s has no slope."""
    directions, sds, _ = np.linalg.svd(mode.axes)
    # On a plateau the curvature says nothing, so no sd counts as more than one.
    covariance = directions * np.minimum(sds, 1.0) ** 2 @ directions.T
    at, low, high = lengthscale
    points = [_ProfilePoint(at(mode.location).mean(), mode.log_density, 0.0, mode.location)]

    def visit(start: Floats, wanted: Floats, follow: Floats) -> Floats | None:
        theta = _moved(lengthscale, start, np.clip(wanted, low, high), follow)
        if not np.abs(at(theta) - at(start)).max() > _STEP / 2:
            return None
        normal = _jacobian(lengthscale, theta).mean(axis=0)
        ridge = np.nan_to_num(covariance @ normal / (normal @ covariance @ normal))
        theta = _maximized(density, theta, covariance - np.outer(ridge, covariance @ normal), best)
        value, gradient = density(theta)
        points.append(_ProfilePoint(at(theta).mean(), value, gradient @ ridge, theta))
        return theta

    inside = visit(mode.location, at(mode.location), np.eye(len(sds)))
    for step in (-_STEP, _STEP):
        theta: Floats | None = mode.location if inside is None else inside
        for _ in range(int(2 * (high - low).max() / _STEP) + 1):
            if theta is not None:
                theta = visit(theta, at(theta) + step, covariance)
    return sorted(points, key=lambda point: point.length)


def peaks(
    density: LogDensity, mode: PosteriorMode, lengthscale: Lengthscale, best: float, depth: float
) -> list[Floats]:
    """Return starts for other modes than `mode` that may come within `depth` nats of the `best`.

    The `density` must be `cached`.
    """
    points, found = _profile(density, mode, lengthscale, best), []
    values = [-np.inf, *(point.value for point in points), -np.inf]
    for below, point, above in zip(values, points, values[2:], strict=False):
        turns = point.value > (above if point.slope > 0 else below)
        is_high = point.value + abs(point.slope) * _STEP > best - depth
        if turns and is_high and point.theta is not mode.location:
            found.append(point)
    return [point.theta for point in sorted(found, key=lambda point: -point.value)]
