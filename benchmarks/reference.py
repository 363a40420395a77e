"""Dense references written with SciPy alone, and the standard problems. The tests use them too."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import linalg, special
from scipy.spatial.distance import cdist

import pymc_gf as gf


class Case(NamedTuple):
    """A Matern field of unit variance with white noise."""

    nu: float
    ls: float
    noise_variance: float

    @property
    def sigma(self):
        return np.sqrt(self.noise_variance)

    def kernel(self, dim=2):
        kinds = {0.5: pm.gp.cov.Matern12, 1.5: pm.gp.cov.Matern32, 2.5: pm.gp.cov.Matern52}
        return kinds[self.nu](dim, ls=self.ls)

    def between(self, X, Y):
        return matern(X, Y, self.nu, self.ls)

    def covariance(self, X):
        return self.between(X, X) + self.noise_variance * np.eye(len(X))


CASES = {
    "A": Case(0.5, 0.1, 0.1),
    "B": Case(1.5, 0.1, 0.1),
    "C": Case(2.5, 0.3, 0.1),
    "D": Case(1.5, 0.1, 1e-4),
}


def matern_profile(r, nu):
    """Return the Matern correlation at `r` lengthscales."""
    x = np.sqrt(2 * nu) * np.asarray(r, dtype=float)
    if nu in (0.5, 1.5, 2.5):
        return np.exp(-x) * (1 + (nu > 1) * x + (nu > 2) * x**2 / 3)
    safe = np.where(x > 0, x, 1.0)
    bessel = special.k1(safe) if nu == 1 else special.kv(nu, safe)
    value = 2 ** (1 - nu) / special.gamma(nu) * safe**nu * bessel
    return np.where(x > 0, value, 1.0)


def matern(X, Y, nu, ls):
    """Return the Matern correlations between the rows of `X` and `Y`."""
    return matern_profile(cdist(X / ls, Y / ls), nu)


def points(geometry, n, seed=0):
    """Return about `n` points, with a diameter near one."""
    rng = np.random.default_rng(seed)
    if geometry == "clusters":
        centres = rng.random((20, 2))
        spread = 10 ** rng.uniform(-2.5, -1, (20, 1))
        member = rng.integers(20, size=n)
        return centres[member] + spread[member] * rng.standard_normal((n, 2))
    if geometry == "grid":
        axis = np.linspace(0, 1, round(np.sqrt(n)))
        return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    if geometry == "tracks":
        along, track = rng.random(n), rng.integers(8, size=n)
        return np.column_stack([along, track / 8 + 0.2 * np.sin(5 * along + track)])
    if geometry == "sphere":
        directions = rng.standard_normal((n, 3))
        # The radius gives the area of the unit square.
        return directions / np.linalg.norm(directions, axis=1, keepdims=True) / np.sqrt(4 * np.pi)
    return rng.random((n, {"line": 1, "square": 2, "cube": 3}[geometry]))


def divergence(exact, factor):
    """Return KL(exact || approximation) in nats, for a covariance matrix and a factorisation."""
    root = linalg.cholesky(exact, lower=True)
    trace = np.sum(root * factor.solve(root))
    return (trace - len(exact) + factor.logdet() - 2 * np.log(root.diagonal()).sum()) / 2


def case_divergence(case, X, method):
    """Return the KL divergence of `method` for a `Case` on these points."""
    factor = gf.factorize(case.kernel(X.shape[1]), X, method=method, sigma=case.sigma)
    return divergence(case.covariance(X), factor)


def krige(covariance, cross, prior, residual):
    """Return the conditional mean and covariance; `cross` has one row a new point."""
    weights = linalg.solve(covariance, cross.T, assume_a="pos")
    return residual @ weights, prior - cross @ weights


def simulate(covariance, seed=0):
    """Return one exact draw."""
    white = np.random.default_rng(seed).standard_normal(len(covariance))
    return linalg.cholesky(covariance, lower=True) @ white


def laplace(covariance, mean, log_likelihood, start=None):
    """Return the Laplace approximation of the log evidence, the mode, and the covariance there.

    `log_likelihood` maps a field to one value a point. Its derivatives are taken by differences.
    """
    precision, f, h = np.linalg.inv(covariance), mean if start is None else start, 2e-2

    def derivatives(f):
        values = np.array([log_likelihood(f + k * h) for k in range(-3, 4)])
        stencils = np.array([[-3, 27, -135, 0, 135, -27, 3], [2, -27, 270, -490, 270, -27, 2]])
        return stencils @ values / np.array([[180 * h], [-180 * h * h]])

    for _ in range(300):
        slope, curvature = derivatives(f)
        step = linalg.solve(
            precision + np.diag(np.maximum(curvature, 0)), slope - precision @ (f - mean)
        )
        f = f + step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-8:
            break
    curvature = derivatives(f)[1]
    logdet = np.linalg.slogdet(np.eye(len(f)) + covariance * curvature)[1]
    value = log_likelihood(f).sum() - ((f - mean) @ precision @ (f - mean) + logdet) / 2
    return value, f, np.linalg.inv(precision + np.diag(curvature))
