"""Design points: a few values of the parameters, between which quantities are interpolated."""

import numpy as np
from scipy import linalg

from ..jit import Bools, Floats
from .gaussian_process import squared_exponential

# Values at the points come from iterations that stop early. A design that ignored this noise would
# huddle, to learn slopes, and interpolation would magnify the noise tenfold or more.
_NOISE = 1e-3


def usual_count(dim: int) -> int:
    """Return enough points for a full quadratic in a few parameters, and for a plane in many."""
    return min((dim + 1) * (dim + 2) // 2 + 2, 3 * dim + 4, dim + 24)


class DesignPoints:
    """Chosen one by one from a `sample` of the posterior, each to remove most error over it.

    The first is central, and any first few are a good design by themselves.
    """

    def __init__(self, sample: Floats, count: int | None = None) -> None:
        self.sample, dim = sample, sample.shape[1]
        self._centre = sample.mean(axis=0)
        centred = sample - self._centre
        self._root = np.linalg.cholesky(centred.T @ centred / len(sample))
        # So wide a kernel interpolates much as a polynomial of low degree does.
        self._ls, self._radius = 1 + 3 * np.sqrt(dim), np.sqrt(dim) + 2.5
        white = self._whiten(np.vstack([self._centre, sample]))
        left, chosen = squared_exponential(white, white, self._ls), [0]
        for _ in range((count or usual_count(dim)) - 1):
            column = left[chosen[-1]]
            left = left - np.outer(column, column) / (column[chosen[-1]] + _NOISE)
            gains = (left**2).sum(axis=0) / (left.diagonal() + _NOISE)
            gains[chosen] = -1.0
            chosen.append(int(gains.argmax()))
        self._white = white[chosen]
        self.points = self._centre + self._white @ self._root.T
        gram = squared_exponential(self._white, self._white, self._ls) + 1e-7 * np.eye(len(chosen))
        self._gram_root = np.linalg.cholesky(gram)

    def extended(self, count: int) -> "DesignPoints":
        """Return these points and the next, `count` in all."""
        return DesignPoints(self.sample, count)

    def reach(self, points: Floats) -> Bools:
        """Say for each of `points` whether it lies near enough to be interpolated where it is."""
        return np.linalg.norm(self._whiten(points), axis=1) < 0.999 * self._radius

    def _whiten(self, points: Floats) -> Floats:
        """Points far out are drawn in, since extrapolation would run wild there."""
        white = np.linalg.solve(self._root, (points - self._centre).T).T
        return white / np.maximum(np.linalg.norm(white, axis=1, keepdims=True) / self._radius, 1)

    def weights(self, points: Floats, count: int | None = None) -> Floats:
        """Return, for each of `points`, weights on the first `count` that add up to one."""
        root = self._gram_root[:count, :count], True
        correlation = squared_exponential(self._white[:count], self._whiten(points), self._ls)
        weights = linalg.cho_solve(root, correlation).T
        constant = linalg.cho_solve(root, np.ones(weights.shape[1]))
        return weights + (1 - weights.sum(axis=1, keepdims=True)) * constant / constant.sum()
