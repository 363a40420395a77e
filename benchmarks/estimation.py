"""Table 3 of Harbrecht, Herrmann, Kirchner and Schwab, and the experiment of Dölz."""

import itertools
import resource
import time

import numpy as np
from reference import matern
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh
from speed import run_parts, seconds
from splines import dense_covariance, near_circle

import pymc_gf as gf

TABLE_3 = dict(
    enumerate([0.11, 0.054, 0.049, 0.029, 0.019, 0.013, 0.011, 0.0085, 0.0053, 0.0029], 3)
)


def norm(product, n):
    operator = LinearOperator((n, n), product, dtype=float)
    return abs(eigsh(operator, 1, tol=1e-3, v0=np.cos(np.arange(n)), return_eigenvectors=False)[0])


def wavelet_error(level, runs=10):
    """Return the mean error in the operator norm, and the norm of the covariance itself."""
    basis, rng = gf.wavelets.PeriodicSplines(level, near_circle), np.random.default_rng(level)
    exact = dense_covariance(basis, lambda X, Y: matern(X, Y, 0.5, 1.0))
    root, errors = linalg.cholesky(exact), []
    for _ in range(runs):
        estimator = gf.estimate.WaveletEstimator(basis, remove_mean=False)
        for j, count in enumerate(gf.estimate.wavelet_allocation(level - 1, 100), 2):
            estimator.add_coefficients(rng.standard_normal((count, 2**j)) @ root[: 2**j, : 2**j], j)
        found = estimator.estimate().coefficients
        errors.append(norm(lambda x, found=found: exact @ x - found @ x, 2**level))
    return np.mean(errors), norm(lambda x: exact @ x, 2**level)


def table_3():
    for level, paper in TABLE_3.items():
        error, size = wavelet_error(level)
        print(f"p = {2**level}: {error:.2e}, {error / paper:.2f} of published; norm {size:.2f}")


def surface(level):
    """Return the centres and areas of 60 * 4**level cells on a lobed surface of radius 1.5.

    The four children of cell ``i`` are the cells from ``4 * i`` on.
    """
    mesh = gf.Mesh.sphere(0)
    a, b, c = mesh.vertices[mesh.cells].swapaxes(0, 1)
    middle = (a + b + c) / 3
    corners = np.concatenate([[a, b, middle], [b, c, middle], [c, a, middle]], axis=1)
    for _ in range(level):
        a, b, c = corners
        ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
        children = np.array([[a, ab, ca], [ab, b, bc], [ca, bc, c], [ab, bc, ca]])
        corners = children.transpose(1, 2, 0, 3).reshape(3, -1, 3)
    x, y, z = np.moveaxis(corners / np.linalg.norm(corners, axis=-1, keepdims=True), -1, 0)
    radius = 1.25 + 0.25 * ((x + 1j * y) ** 5).real
    a, b, c = np.stack([radius * x, radius * y, 0.6 * z], axis=-1)
    return (a + b + c) / 3, np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2


def gevrey_loadings(X, tol):
    """Return a pivoted Cholesky factor, one row a term, of Dölz's warped Matern 9/2 kernel."""

    def bump(t):
        return np.exp(-(np.maximum(t, 1e-3) ** -2.0))

    t = 2 * X[:, 0] - 1
    X = np.column_stack([0.1 + bump(1 - t) / (bump(1 - t) + bump(t)) * X[:, 0], X[:, 1:]])
    rows, left = np.empty((1000, len(X))), np.ones(len(X))
    for k in itertools.count():
        if left.mean() < tol:
            return rows[:k]
        pivot = left.argmax()
        r = np.linalg.norm(X - X[pivot], axis=1)
        column = (1 + 3 * r + 27 * r**2 / 7 + 18 * r**3 / 7 + 27 * r**4 / 35) * np.exp(-3 * r)
        rows[k] = (column - rows[:k, pivot] @ rows[:k]) / np.sqrt(left[pivot])
        left -= rows[k] ** 2


class Experiment:
    """The reference field lives on the cells of level `top`."""

    def __init__(self, top, tol):
        X, self.area = surface(top)
        self.top, self.reference = top, gevrey_loadings(X, tol)
        self.areas = [self.area.reshape(60 * 4**j, -1).sum(axis=1) for j in range(top)]
        self.centres = [self.average(X.T, j).T for j in range(top)]
        self.loadings = [self.average(self.reference, j) for j in range(top)]

    def average(self, values, level):
        sums = (values * self.area).reshape(len(values), 60 * 4**level, -1).sum(axis=2)
        return sums / self.areas[level]

    def estimator(self, finest):
        parents = [np.arange(60 * 4**j) // 4 for j in range(1, finest + 1)]
        return gf.estimate.MultilevelH2Estimator(
            self.centres[: finest + 1], parents, weights=self.areas[finest], remove_mean=False
        )

    def samples(self, level, count, rng):
        return rng.uniform(-(3**0.5), 3**0.5, (count, len(self.reference))) @ self.loadings[level]

    def error(self, finest, rng):
        """Return the error of one estimate, as an operator on the square-integrable functions."""
        estimator = self.estimator(finest)
        for level, count in enumerate(gf.estimate.h2_allocation(finest)):
            estimator.add(self.samples(level, count, rng), level)
        estimate, root = estimator.estimate(), np.sqrt(self.area)

        def difference(x):
            coarse = estimate @ (root * x).reshape(estimate.shape[0], -1).sum(axis=1)
            exact = self.reference @ (root * x) @ self.reference
            return root * (exact - np.repeat(coarse, 4 ** (self.top - finest)))

        return norm(difference, len(root))


def dolz():
    experiment, rng = Experiment(6, 1e-3 / 2**5), np.random.default_rng(0)
    print(f"{len(experiment.reference)} terms in the reference field")
    for finest in range(6):
        start = time.perf_counter()
        errors = [experiment.error(finest, rng) for _ in range(5)]
        whole = (time.perf_counter() - start) / 5
        estimator, batch = experiment.estimator(finest), experiment.samples(finest, 32, rng)
        each = seconds(lambda e=estimator, b=batch, j=finest: e.add(b, j)) / batch.size
        print(
            f"L = {finest}: error {np.mean(errors):.3f} +- {np.std(errors) / 2:.3f}, {whole:.1f} s "
            f"with the error's measurement, {each * 1e6:.2f} microseconds a sample and cell"
        )
    print(f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.1f} GB")


if __name__ == "__main__":
    run_parts({"wavelet": table_3, "h2": dolz}, __doc__)
