"""The mode of a log density, and its curvature there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from .._numerics.jit import Floats

#: Returns a log density and its gradient.
Target = Callable[[Floats], tuple[float, Floats]]

# In nats: what a Newton step may still promise at the mode.
_CLOSE = 0.1
# With so few parameters the curvature costs less than crawling along a ridge without it. So a climb
# then ends at a step that gains less than this share of all before.
_FEW, _CRAWL = 8, 1e-3
# In sds.
_LONGEST_LEAP = 10.0
NOT_FINITE = (
    "The log density or its gradient is not finite at the starting point. Give `initvals` with "
    "plausible values; `model.debug()` shows which variable is at fault."
)


class Peak(NamedTuple):
    """Near the mode, ``centre + axes @ u`` has about the density of a standard normal ``u``."""

    centre: Floats
    axes: Floats
    height: float
    #: False if a search ended elsewhere than at a point with no slope and a downward curvature.
    found: bool


def climb(
    target: Target,
    centre: Floats,
    axes: Floats,
    arrived: Callable[[Floats], bool] | None = None,
    hasty: bool = False,
) -> tuple[Floats, float, Floats]:
    """Return the best point that L-BFGS finds, or one that has `arrived`, its value and slope."""
    best: list[Any] = [centre, -np.inf, None]
    heights: list[float] = []

    def objective(u: Floats) -> tuple[float, Floats]:
        value, slope = target(x := centre + axes @ u)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            # A steep, finite wall makes the line search step back; infinity would end it.
            return 10 * abs(best[1]) + 1e3, np.zeros_like(u)
        if not heights:
            heights.append(value)
        if value > best[1]:
            best[:] = x, value, slope
        return -value, -slope @ axes

    def stop_when_level(intermediate_result: Any) -> None:
        heights.append(-intermediate_result.fun)
        if len(heights) > 4 and heights[-1] - heights[-4] < _CLOSE:
            raise StopIteration
        least = max(_CLOSE / 5, _CRAWL * (heights[-1] - heights[0]))
        if hasty and len(heights) > 2 and heights[-1] - heights[-2] < least:
            raise StopIteration
        if arrived is not None and arrived(best[0]):
            raise StopIteration

    options = {"maxcor": 50, "maxfun": 60 + 10 * len(centre), "ftol": 0.0, "gtol": 1e-3}
    optimize.minimize(
        objective,
        0 * centre,
        jac=True,
        method="L-BFGS-B",
        options=options,
        callback=stop_when_level,
    )
    if best[2] is None:
        raise ValueError(NOT_FINITE)
    return best[0], best[1], best[2]


def remembering(target: Target) -> Target:
    """Return `target`, with no point evaluated twice. A point without a slope has no value."""
    known: dict[bytes, tuple[float, Floats]] = {}

    def remembered(x: Floats) -> tuple[float, Floats]:
        if (key := x.tobytes()) not in known:
            value, slope = target(x)
            known[key] = value if np.isfinite(slope).all() else -np.inf, slope
        return known[key]

    return remembered


def find_peak(target: Target, start: Floats, rounds: int = 9, axes: Floats | None = None) -> Peak:
    """Alternate climbing with measuring the curvature, which rescales the next climb.

    The `axes` of a like density's peak scale the first.
    """
    centre, step = start, 1e-4 if axes is None else 1e-3
    axes = np.eye(len(start)) if axes is None else axes
    target, leap = remembering(target), None
    for done in range(rounds):
        # L-BFGS starts with a step of one sd, however far Newton's method would go.
        if leap is not None and target(centre + leap)[0] > target(centre)[0]:
            centre = centre + leap
        hasty = len(start) <= _FEW and done < 2
        centre, height, slope = climb(target, centre, axes, hasty=hasty)
        hessian = np.array([(slope - target(centre + step * axis)[1]) @ axes for axis in axes.T])
        if not np.isfinite(hessian).all():
            break
        curvature, turn = np.linalg.eigh((hessian + hessian.T) / (2 * step))
        # A flat direction grows by a bounded factor each round.
        axes, step = axes @ turn / np.sqrt(np.maximum(np.abs(curvature), 1e-4)), 1e-3
        distance = np.linalg.norm(slope @ axes)
        if curvature[0] > 1e-4 and distance**2 / 2 < _CLOSE:
            return Peak(centre, axes, height, True)
        shortened = _LONGEST_LEAP / max(distance, _LONGEST_LEAP)
        leap = shortened * axes @ (slope @ axes) if curvature[0] > 1e-4 else None
    return Peak(centre, axes, height, False)
