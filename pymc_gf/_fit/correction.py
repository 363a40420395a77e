"""A smooth fit to a surrogate's errors, from values alone."""

from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from .._numerics.jit import Floats


class Correction:
    """A Gaussian process through `errors`, which have sds `noise`: a tilt plus a smooth rest."""

    def __init__(self, points: Floats, errors: Floats, noise: Floats) -> None:
        self._centre = points.mean(axis=0)
        self._points = points - self._centre
        self._level = float(np.average(errors, weights=noise**-2))
        errors, best = errors - self._level, -np.inf
        lengths = np.sqrt(points.shape[1]) * np.array([1.0, 2.0, 4.0])
        for settings in product(lengths, np.geomspace(1e-4, 1e3, 8), np.geomspace(1e-4, 10, 6)):
            gram = self._kernel(self._points, *settings)
            # Smoothness is only assumed, so the noise may prove larger than stated.
            for extra in (0.0, 0.1, 0.3, 1.0):
                matrix = gram + np.diag(noise**2 + extra**2)
                evidence = -np.linalg.slogdet(matrix)[1] - errors @ np.linalg.solve(matrix, errors)
                if evidence > best:
                    best, self._settings, chosen = evidence, settings, matrix
        inverse = np.linalg.inv(chosen)
        self._weights = inverse @ errors
        #: The error that is left at each point, had it been left out of the fit.
        self.residuals = self._weights / inverse.diagonal()

    def _kernel(self, centred: Floats, ls: float, variance: float, tilt: float) -> Floats:
        rest = np.exp(-cdist(centred, self._points, "sqeuclidean") / (2 * ls**2))
        return 1.0 + tilt * centred @ self._points.T + variance * rest

    def __call__(self, u: Floats) -> Floats:
        return self._level + self._kernel(u - self._centre, *self._settings) @ self._weights
