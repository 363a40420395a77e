"""The exact posterior of a lengthscale, an amplitude and a noise, by dense algebra on a grid.

For each lengthscale the correlation matrix is made tridiagonal once. Every ratio of noise to
amplitude then costs one pass along the diagonal, and every common scale of both costs nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, special
from scipy.spatial.distance import cdist

PROFILES = {
    "Matern12": lambda r: np.exp(-r),
    "Matern32": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
    "Matern52": lambda r: (1 + np.sqrt(5) * r + 5 / 3 * r**2) * np.exp(-np.sqrt(5) * r),
    "ExpQuad": lambda r: np.exp(-(r**2) / 2),
}
# The default jitter of a marginal likelihood, as a share of the kernel's variance.
JITTER = 1e-8


class Posterior(NamedTuple):
    """Of the logs of ``ls``, ``eta`` and ``sigma``."""

    mean: np.ndarray
    sd: np.ndarray
    lengths: np.ndarray  #: A fine grid of the first.
    weights: np.ndarray

    def shares(self, draws):
        """Return each mode's share of the mass and of these draws of the log lengthscale."""
        w = self.weights
        valleys = self.lengths[1:-1][(w[1:-1] <= w[:-2]) & (w[1:-1] < w[2:])]
        modes = [np.searchsorted(valleys, x) for x in (self.lengths, draws)]
        return np.bincount(modes[0], w), np.bincount(modes[1], None, len(valleys) + 1) / len(draws)


def tridiagonal(correlation, y):
    """Return the diagonals of the matrix in a basis that starts with `y`."""
    bordered = np.zeros((len(y) + 1,) * 2, order="F")
    bordered[1:, 1:], bordered[1:, 0] = correlation, y
    work = int(linalg.lapack.dsytrd_lwork(len(bordered), lower=1)[0])
    _, diagonal, beside, *_ = linalg.lapack.dsytrd(bordered, 1, work, 1)
    return diagonal[1:], beside[1:]


def at_length(distances, y, kernel, log_prior, length):
    """Return the log marginal density of one log `length`, and two moments of the other logs."""
    diagonal, beside = tridiagonal(PROFILES[kernel](distances / np.exp(length)), y)
    ratios, n = np.linspace(-16, 16, 3201), len(y)
    noise = np.exp(2 * ratios) + JITTER
    pivot = diagonal[-1] + noise
    logdet = np.log(pivot)
    for own, link in zip(diagonal[-2::-1], beside[::-1], strict=True):
        pivot = own + noise - link**2 / pivot
        logdet += np.log(pivot)
    quadratic = (y @ y / pivot)[:, None]
    eta = np.log(quadratic / n) / 2 + np.linspace(-12, 12, 61) / np.sqrt(2 * n)
    sigma = eta + ratios[:, None]
    logs = (
        log_prior(length, eta, sigma)
        - n * eta
        - (logdet[:, None] + quadratic / np.exp(2 * eta)) / 2
    )
    weights = special.softmax(logs)
    means = [np.vdot(weights, x) for x in (eta, sigma)]
    variances = [np.vdot(weights, (x - m) ** 2) for x, m in zip((eta, sigma), means, strict=True)]
    return special.logsumexp(logs), *means, *variances


def posterior(X, y, kernel, log_prior, lengths):
    """Integrate from a first grid of log `lengths`, which grows and is halved where there is mass.

    `log_prior` is the density of the three logs.
    """
    distances, known, lengths = cdist(X, X), {}, list(lengths)
    step = lengths[1] - lengths[0]
    while lengths:
        known |= {length: at_length(distances, y, kernel, log_prior, length) for length in lengths}
        grid = np.array(sorted(known))
        rows = np.array([known[length] for length in grid])
        logs = rows[:, 0] - rows[:, 0].max()
        padded = np.pad(logs, 1, constant_values=-np.inf)
        # A narrow peak may lie beside any local maximum, as high as the falls on its sides allow.
        falls = np.abs(np.diff(np.pad(logs, 1, "edge")))
        peak = (logs >= padded[:-2]) & (logs >= padded[2:])
        matters = logs + peak * np.maximum(falls[:-1], falls[1:]) > -8
        bends = np.pad(np.abs(np.diff(np.diff(logs) / np.diff(grid))), 1, "edge")
        rough = np.maximum(bends[:-1], bends[1:]) * np.diff(grid) > 3
        lengths = list((grid[:-1] + np.diff(grid) / 2)[(matters[:-1] | matters[1:]) & rough])
        lengths += [grid[0] - step] * int(logs[0] > -8) + [grid[-1] + step] * int(logs[-1] > -8)
    fine = np.linspace(grid[0], grid[-1], 20_001)
    logs, *moments = interpolate.Akima1DInterpolator(grid, rows, method="makima")(fine).T
    weights, means = special.softmax(logs), np.array([fine, *moments[:2]])
    mean = means @ weights
    variance = ((means - mean[:, None]) ** 2 + [0 * fine, *moments[2:]]) @ weights
    return Posterior(mean, np.sqrt(variance), fine, weights)
