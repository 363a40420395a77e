"""`AdaptiveHMatrix`: its error, speed beside george, growth, and Gorshechnikova's estimates."""

import itertools
import resource

import numpy as np
import pymc as pm
from reference import CASES, Case, points, simulate
from running import timed
from scipy import linalg, optimize
from speed import apart, run_parts
from tables import report, rounded
from threadpoolctl import threadpool_limits

import pymc_gf as gf
from pymc_gf._geometry.cluster_tree import cluster_tree

B = CASES["B"]


def errors(X, tol, case=B, **settings):
    """Return the relative errors of a product, a solve and the log-determinant."""
    exact, b = case.covariance(X), np.random.default_rng(0).standard_normal(len(X))
    root = linalg.cho_factor(exact)
    method = gf.AdaptiveHMatrix(tol, **settings)
    factor = gf.factorize(case.kernel(X.shape[1]), X, method=method, sigma=case.sigma)
    found = factor.matvec(b), factor.solve(b), factor.logdet()
    expected = exact @ b, linalg.cho_solve(root, b), 2 * np.log(root[0].diagonal()).sum()
    return [np.linalg.norm(f - e) / np.linalg.norm(e) for f, e in zip(found, expected, strict=True)]


def tolerance():
    for geometry in ("line", "square", "cube", "clusters"):
        X = points(geometry, 6000)
        for tol in (1e-4, 1e-6, 1e-8, 1e-10):
            worst = np.max([errors(X, tol, CASES[name]) for name in "AB"], axis=0)
            print(geometry, tol, "product {:.0e}, solve {:.0e}, logdet {:.0e}".format(*worst))


def log_likelihood(X, y, method, case=B):
    factor = gf.factorize(case.kernel(), X, method=method, sigma=case.sigma)
    return -(len(y) * np.log(2 * np.pi) + factor.logdet() + y @ factor.solve(y)) / 2


def dense_log_likelihood(X, y, case=B):
    covariance = np.empty((len(X), len(X)))
    for rows in np.array_split(np.arange(len(X)), 20):
        covariance[rows] = case.between(X[rows], X)
    covariance.flat[:: len(X) + 1] += case.noise_variance
    root = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    white = linalg.solve_triangular(root, y, lower=True, check_finite=False)
    return -(len(y) * np.log(2 * np.pi) + white @ white) / 2 - np.log(root.diagonal()).sum()


def against_george():
    import george

    # george splits the rows in the order given, so it gets them in that of a k-d tree.
    X = cluster_tree(points("square", 20_000)).points
    [y] = gf.factorize(B.kernel(), X, sigma=B.sigma).sample(1, random_seed=1)
    with threadpool_limits(1):  # OpenBLAS can crash on a matrix this large with more.
        exact = dense_log_likelihood(X, y)

    def peer(tol):
        kernel = george.kernels.Matern32Kernel(B.ls**2, ndim=2)
        gp = george.GP(kernel, solver=george.HODLRSolver, tol=tol)
        gp.compute(X, B.sigma)
        return gp.log_likelihood(y)

    log_likelihood(X[:5000], y[:5000], gf.AdaptiveHMatrix())
    rows, tolerances = [], (1e-1, 1e-2, 1e-4, 1e-6)
    ours = [(tol, *timed(log_likelihood, X, y, gf.AdaptiveHMatrix(tol))) for tol in tolerances]
    for tol in (1e-5, 1e-6, 1e-7, 1e-8):
        value, theirs = timed(peer, tol)
        error = abs(value - exact)
        own, value, seconds = next((one for one in ours if abs(one[1] - exact) <= error), ours[-1])
        rows.append(
            f"{tol:g} | {error:.2g}, {rounded(theirs)} s | {own:g} | "
            f"{abs(value - exact):.2g}, {seconds:.1f} s | {rounded(theirs / seconds)}"
        )
    header = "george's `tol` | its error and time | our `tol` | our error and time | times faster"
    report("adaptive-george", header, *rows)


def _at_size(n):
    def factorize(count):
        X = points("square", count)
        return gf.factorize(B.kernel(), X, method=gf.AdaptiveHMatrix(), sigma=B.sigma)

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024

    factorize(3000)
    before = peak()
    factor, seconds = timed(factorize, n)
    return np.array([seconds, factor.nbytes / 1e9, (peak() - before) / 1e9])


def growth():
    small, large = apart(_at_size, 10_000), apart(_at_size, 100_000)
    report(
        "adaptive-growth",
        "| time | the factor | peak memory",
        "100,000 points | {:.0f} s | {:.1f} GB | {:.1f} GB".format(*large),
        "over 10,000 points | {:.0f} | {:.1f} | {:.1f}".format(*large / small),
    )


def thesis_estimates(n=2000, seed=0):
    """Return the exact and the adaptive estimates of variance and range, as in section 5.2.1."""
    rng = np.random.default_rng(seed)
    axis = np.arange(0, 2 * np.sqrt(n / 2000), 0.03)
    grid = np.array(list(itertools.product(axis, axis)))
    X = rng.permutation(grid + rng.uniform(-0.01, 0.01, grid.shape))[:n]
    y = simulate(Case(0.5, 0.1, 0.1).covariance(X), seed)

    def exact(logs):
        variance, ls = np.exp(logs)
        scaled = dense_log_likelihood(X, y / variance**0.5, Case(0.5, ls, 0.1 / variance))
        return n * np.log(variance) / 2 - scaled

    best = optimize.minimize(exact, [0, -2], method="Nelder-Mead", options={"xatol": 1e-3})
    with pm.Model():
        logs = pm.Flat("logs", shape=2, initval=[0.0, -2.0])
        cov = pm.math.exp(logs[0]) * pm.gp.cov.Matern12(2, ls=pm.math.exp(logs[1]))
        gp = gf.Marginal(cov_func=cov, method=gf.AdaptiveHMatrix(1e-3, eta=2, ls=0.1))
        gp.marginal_likelihood("y", X, y, sigma=0.1**0.5)
        found = pm.find_MAP(progressbar=False)["logs"]
    return np.exp(best.x), np.exp(found)


def thesis():
    for seed in range(3):
        exact, found = thesis_estimates(seed=seed)
        print(
            f"exact {exact.round(4)}, adaptive {found.round(4)}, {abs(found / exact - 1).max():.3%}"
        )


if __name__ == "__main__":
    # A new process inherits the peak memory of its parent, so the growth is measured first.
    parts = {"growth": growth, "tolerance": tolerance, "george": against_george, "thesis": thesis}
    run_parts(parts, __doc__)
