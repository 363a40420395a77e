"""A smooth division of a posterior among its modes.

Each mode gets the posterior times a function between zero and one, and those functions add up to
one. So the pieces have one mode each, and no mass is lost or counted twice, even where the valley
between two modes is shallow.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from ..._numerics.jit import Floats
from ..._numerics.statistics.optimization import PosteriorMode


@dataclass(frozen=True)
class Share:
    """The log of one mode's function, with its gradient.

    Mode ``j`` has the log odds ``slopes[j, k] @ theta + offsets[j, k]`` against mode ``k``.
    """

    slopes: Floats
    offsets: Floats
    mode: int

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        odds = self.slopes @ theta + self.offsets
        scores = special.log_expit(odds).sum(axis=1)
        gradients = np.einsum("jk,jkd->jd", special.expit(-odds), self.slopes)
        logs = scores - np.logaddexp.reduce(scores)
        return float(logs[self.mode]), gradients[self.mode] - np.exp(logs) @ gradients


def shares_of(modes: Sequence[PosteriorMode]) -> list[Share]:
    """Return each mode's function. Two modes part at the plane that is as many sds from both.

    A curved border could hand the far tail of one mode to another, whose draws never get there.
    """
    count, dim = len(modes), len(modes[0].location)
    slopes, offsets = np.zeros((count, count, dim)), np.zeros((count, count))
    for (j, one), (k, other) in combinations(enumerate(modes), 2):
        gap = one.location - other.location
        normal = np.linalg.solve(one.axes @ one.axes.T + other.axes @ other.axes.T, gap)
        sds = np.linalg.norm([normal @ one.axes, normal @ other.axes], axis=1)
        distance = normal @ gap / sds.sum()
        # For two like Gaussians these are the true log odds.
        slope = 2 * distance / sds.min() * normal
        offset = -slope @ (other.location + gap * sds[1] / sds.sum())
        slopes[j, k], offsets[j, k], slopes[k, j], offsets[k, j] = slope, offset, -slope, -offset
    return [Share(slopes, offsets, mode) for mode in range(count)]
