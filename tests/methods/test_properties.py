"""Seeded random geometries and kernels, for every method. `make test-bounds` checks indices too."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from reference import krige, matern, points
from support import value_of

import pymc_gf as gf

each_seed = pytest.mark.parametrize("seed", range(6))


def problem(seed):
    """Return points with repeats, noise, a kernel given its amplitude, and its exact values."""
    rng = np.random.default_rng(seed)
    geometry = rng.permutation(["line", "square", "cube", "grid", "clusters", "tracks", "sphere"])[
        0
    ]
    X = points(geometry, int(10 ** rng.uniform(0.3, 2.6)), seed)
    unit = 10 ** rng.uniform(-6, 6)
    X = unit * (X[rng.integers(len(X), size=len(X) + 2)] + rng.normal())
    terms = [
        (rng.uniform(0.3, 2), rng.choice([0.5, 0.8, 1.5]), unit * rng.uniform(0.05, 0.15, size))
        for size in rng.choice([1, X.shape[1]], rng.integers(1, 3))
    ]

    def kernel(amplitude=1.0):
        return amplitude * pm.gp.cov.Add(
            [v * gf.cov.Matern(X.shape[1], ls, nu) for v, nu, ls in terms]
        )

    def exact(A, B):
        return sum(v * matern(A, B, nu, ls) for v, nu, ls in terms)

    return X, rng.uniform(0.3, 1, len(X)), kernel, exact


@each_seed
def test_a_factor_is_consistent_close_and_differentiable(method, seed):
    X, sigma, kernel, exact = problem(seed)
    factor, y = gf.factorize(kernel(), X, method=method, sigma=sigma), np.cos(np.arange(len(X)))
    implied, target = factor.matvec(np.eye(len(X))), exact(X, X) + np.diag(sigma**2)
    np.testing.assert_allclose(factor.solve(implied), np.eye(len(X)), atol=1e-7)
    np.testing.assert_allclose(factor.logdet(), np.linalg.slogdet(implied)[1], atol=1e-7)
    assert np.linalg.norm(implied - target) < 0.03 * np.linalg.norm(target)
    np.testing.assert_array_equal(*(factor.sample(2, seed) for _ in range(2)))

    # Scaling the whole covariance has known derivatives, whatever the approximation.
    scale = pt.dscalar()
    arguments, settings = (kernel(scale), X), {"method": method, "sigma": sigma * pt.sqrt(scale)}
    outputs = [gf.ops.logdet(*arguments, **settings), gf.ops.solve(*arguments, y, **settings) @ y]
    slopes = value_of([pt.grad(output, scale) for output in outputs], scale)(1.0)
    np.testing.assert_allclose(slopes, [len(X), -y @ factor.solve(y)], rtol=1e-6)


@each_seed
def test_prediction_is_close_to_kriging(method, seed):
    X, sigma, kernel, exact = problem(seed)
    X, Xnew, sigma = X[::2], X[1::2], sigma[::2]
    covariance = exact(X, X) + np.diag(sigma**2)
    y = np.linalg.cholesky(covariance) @ np.cos(np.arange(len(X)) ** 2)
    with pm.Model():
        gp = gf.Marginal(cov_func=kernel(), method=method)
        gp.marginal_likelihood("y", X, y, sigma)
    mean, spread = krige(covariance, exact(Xnew, X), exact(Xnew, Xnew), y)
    np.testing.assert_allclose(gp.predict(Xnew, diag=True), [mean, spread.diagonal()], atol=0.06)


@each_seed
def test_an_h2_estimate_is_symmetric_and_keeps_the_variances(seed):
    X = problem(seed)[0]
    samples = np.random.default_rng(seed).standard_normal((5, len(X)))
    found = gf.estimate.H2Estimator(X, leaf_size=6).add(samples).estimate() @ np.eye(len(X))
    np.testing.assert_allclose(found, found.T, atol=1e-12)
    np.testing.assert_allclose(found.diagonal(), samples.var(axis=0, ddof=1))
