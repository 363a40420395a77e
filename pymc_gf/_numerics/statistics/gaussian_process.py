"""Gaussian process regression of a smooth function of a few variables, from a few evaluations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..jit import Floats

# The kernel's variances among which the marginal likelihood chooses.
_VARIANCES = np.geomspace(1e-4, 1e7, 23)


def squared_exponential(first: Floats, second: Floats, lengthscale: float) -> Floats:
    """Return the correlation of the values at two sets of points, one a row."""
    return np.exp(-cdist(first, second, "sqeuclidean") / (2 * lengthscale**2))


def _covariance(first: Floats, second: Floats, lengthscale: float, width: int) -> Floats:
    """Return that of the first `width` of the value and the derivatives at each point."""
    correlation, dim = squared_exponential(first, second, lengthscale), first.shape[1]
    if width == 1:
        return correlation
    gap = (first[:, None] - second) / lengthscale**2
    blocks = np.empty((*correlation.shape, width, width))
    blocks[..., 0, 0], blocks[..., 0, 1:], blocks[..., 1:, 0] = 1.0, gap, -gap
    blocks[..., 1:, 1:] = np.eye(dim) / lengthscale**2 - gap[..., None] * gap[..., None, :]
    return (blocks * correlation[..., None, None]).swapaxes(1, 2).reshape(len(first) * width, -1)


@dataclass(frozen=True)
class GaussianProcess:
    """The posterior mean of a process with a squared exponential kernel and a mean of zero."""

    points: Floats
    lengthscale: float
    weights: Floats  #: A row for each point: that of its value, and then those of its gradient.
    #: For a fit to values alone, the error at each point had it been left out.
    leave_one_out: Floats

    @classmethod
    def fit(
        cls, points: Floats, data: Floats, noise: Floats, lengthscales: Sequence[float]
    ) -> "GaussianProcess":
        """Return the process of the highest marginal likelihood.

        Each row of `data` is a value, and perhaps its gradient, with errors of at least the sd
        `noise`. The `lengthscales` to try are in units of the root of the dimension.
        """
        width, best = data.shape[1], -np.inf
        sd = np.repeat(noise, width)
        for lengthscale in np.sqrt(points.shape[1]) * np.array(lengthscales):
            gram = _covariance(points, points, lengthscale, width) / np.outer(sd, sd)
            spectrum, axes = np.linalg.eigh(gram)
            spectrum, rotated = np.maximum(spectrum, 0.0), (data.ravel() / sd) @ axes
            variances = _VARIANCES[:, None] * spectrum + 1
            # Smoothness is only assumed, so the noise may prove larger than stated.
            misfit = np.mean(rotated**2 / variances, axis=1)
            inflation = np.maximum(misfit, 1.0)
            evidence = -np.log(inflation) - np.log(variances).mean(axis=1) - misfit / inflation
            if evidence.max() > best:
                best, inverse = evidence.max(), 1 / (spectrum + 1 / _VARIANCES[evidence.argmax()])
                weights = axes @ (rotated * inverse) / sd
                left_out = weights * sd**2 / (axes**2 @ inverse)
                found = cls(points, lengthscale, weights.reshape(data.shape), left_out[::width])
        return found

    def __call__(self, points: Floats, distances2: Floats | None = None) -> Floats:
        """Return the value at each of the `points`, whose squared distances may be at hand."""
        distances2 = cdist(points, self.points, "sqeuclidean") if distances2 is None else distances2
        correlation = np.exp(distances2 * (-0.5 / self.lengthscale**2))
        if self.weights.shape[1] == 1:
            return correlation @ self.weights[:, 0]
        slopes = self.weights[:, 1:] / self.lengthscale**2
        levels = self.weights[:, 0] - (self.points * slopes).sum(axis=1)
        return correlation @ levels + np.einsum("pd,pd->p", correlation @ slopes, points)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return both at one `point`, for a process that was fitted to both."""
        covariance = _covariance(point[None], self.points, self.lengthscale, len(point) + 1)
        found = covariance @ self.weights.ravel()
        return float(found[0]), found[1:]
