"""The search on a coarser copy of a model, which must not change the posterior."""

import numpy as np
import pymc as pm
import pytest
from reference import matern, points, simulate
from scipy import special, stats

import pymc_gf as gf
from pymc_gf._fit import target
from pymc_gf._fit.search import modes
from pymc_gf._fit.search.multifidelity import coarse_to_fine
from pymc_gf._numerics.statistics.optimization import find_mode

CENTRE, PRECISION = np.array([1.0, -2.0]), np.array([[400.0, 150.0], [150.0, 100.0]])


def gaussian(x):
    return -(x - CENTRE) @ PRECISION @ (x - CENTRE) / 2, -PRECISION @ (x - CENTRE)


def spoilt_by(error):
    def rough(x):
        (value, slope), (more, steeper) = gaussian(x), error(x)
        return value + more, slope + steeper

    return rough


def corrected(error):
    """Return the density and mode that come of a coarse model with this error, and their cost."""
    calls, coarse, rng = [], spoilt_by(error), np.random.default_rng(0)
    found = coarse_to_fine(
        coarse, lambda x: calls.append(x) or gaussian(x), find_mode(coarse, np.zeros(2)), rng
    )
    return *found, len(calls)


@pytest.mark.parametrize("offset", [50, 1e6], ids=["few rows", "millions of rows"])
def test_a_smooth_error_is_corrected_from_a_few_true_gradients(offset):
    density, mode, calls = corrected(
        lambda x: (offset + 9 * x[0] - 2 * x[1] ** 2, np.array([9, -4 * x[1]]))
    )
    assert calls == 6 and gaussian(mode.location)[0] > -0.1
    for x in CENTRE + np.array([[0.1, -0.3], [-0.2, 0.2]]):
        np.testing.assert_allclose(density(x)[0], gaussian(x)[0], atol=1e-3)


@pytest.mark.parametrize(
    "error",
    [
        lambda x: (np.sin(20 * x[1]), np.array([0, 20 * np.cos(20 * x[1])])),
        lambda x: (150 * x[0], np.array([150, 0])),
        lambda x: (900 * x[0], np.array([900, 0])),
    ],
    ids=["rough", "large", "huge"],
)
def test_another_error_still_gives_the_true_mode_and_density(error):
    density, mode, calls = corrected(error)
    assert mode.converged and gaussian(mode.location)[0] > -0.1 and calls < 25
    for x in CENTRE + np.array([[0.1, -0.3], [-0.2, 0.2]]):
        np.testing.assert_allclose(density(x)[0], gaussian(x)[0], atol=0.05)


@pytest.mark.parametrize("level_sd", [0, 2])
@pytest.mark.parametrize("method", [gf.HMatrix(3, leaf_size=24), gf.SparseCholesky(45)], ids=str)
@pytest.mark.slow
def test_the_posterior_is_that_of_the_true_setting(method, level_sd, monkeypatch):
    monkeypatch.setattr(target, "_LEAST_ROWS_TO_COARSEN", {False: 0, True: 0})
    # Two neighbours make a coarse model whose own posterior is far off.
    monkeypatch.setattr(gf.SparseCholesky, "_coarser", lambda _: gf.SparseCholesky(2))
    used = []
    monkeypatch.setattr(modes, "coarse_to_fine", lambda *a: used.append(1) or coarse_to_fine(*a))
    X = points("square", 300)

    def covariance(ls):
        return matern(X, X, 1.5, ls) + 0.09 * np.eye(300) + level_sd**2

    y = simulate(covariance(0.2))
    with pm.Model():
        mean = pm.gp.mean.Constant(pm.Normal("level", 0, level_sd) if level_sd else 0)
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1, 1, initval=0.5))
        gf.Marginal(mean_func=mean, cov_func=cov, method=method).marginal_likelihood("y", X, y, 0.3)
        idata = gf.fit(400, cores=1, check=False, progressbar=False, random_seed=0)
    assert used == [1]
    grid = np.linspace(-2.4, -0.8, 41)
    logs = [stats.multivariate_normal(cov=covariance(np.exp(g))).logpdf(y) for g in grid]
    shares = special.softmax(logs + stats.norm(-1, 1).logpdf(grid))
    mean, found = shares @ grid, np.log(idata.posterior["ls"].values)
    sd = np.sqrt(shares @ (grid - mean) ** 2)
    assert abs(found.mean() - mean) < 0.15 * sd
    assert abs(found.std() / sd - 1) < 0.1
