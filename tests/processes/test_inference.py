"""Samplers and optimisers, against a posterior found by quadrature or by `pm.gp`."""

import functools

import arviz as az
import numpy as np
import pymc as pm
import pytest
from posterior import discrepancies
from reference import CASES, matern, points, simulate
from scipy import stats

import pymc_gf as gf

X = points("square", 100)
Y = simulate(CASES["B"].covariance(X))


def model():
    with pm.Model() as model:
        cov = pm.gp.cov.Matern32(2, ls=pm.math.exp(pm.Normal("log_ls", -2, 0.5)))
        gp = gf.Marginal(cov_func=cov, method=gf.HMatrix(rho=3, leaf_size=16))
        gp.marginal_likelihood("y", X, Y, sigma=CASES["B"].sigma)
    return model


@functools.cache
def exact():
    """Return the posterior's mode, mean and sd."""
    grid = np.linspace(-3.4, -1.4, 201)
    logp = stats.norm(-2, 0.5).logpdf(grid) + [
        stats.multivariate_normal(cov=matern(X, X, 1.5, ls) + 0.1 * np.eye(100)).logpdf(Y)
        for ls in np.exp(grid)
    ]
    weights = np.exp(logp - logp.max())
    mean = np.average(grid, weights=weights)
    return grid[logp.argmax()], mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


@pytest.mark.parametrize(
    "settings",
    [
        {"nuts_sampler": "pymc", "mp_ctx": "fork"},
        {"nuts_sampler": "pymc", "mp_ctx": "spawn"},
        {"nuts_sampler": "nutpie"},
    ],
    ids=["fork", "spawn", "nutpie"],
)
@pytest.mark.slow
def test_nuts(settings):
    with model():
        idata = pm.sample(
            400, tune=200, chains=2, cores=2, random_seed=1, progressbar=False, **settings
        )
    summary, (_, mean, sd) = az.summary(idata, round_to=8).loc["log_ls"], exact()
    assert abs(summary["mean"] - mean) < 4 * summary["mcse_mean"]
    assert summary["sd"] == pytest.approx(sd, rel=0.2)


def test_find_map():
    found = pm.find_MAP(model=model(), progressbar=False)["log_ls"]
    assert found == pytest.approx(exact()[0], abs=0.01)


@pytest.mark.slow
def test_advi():
    optimiser = pm.adagrad_window(learning_rate=0.01)
    with model():
        fit = pm.fit(2500, obj_optimizer=optimiser, random_seed=1, progressbar=False)
        draws = fit.sample(1000, random_seed=1).posterior["log_ls"]
    _, mean, sd = exact()
    assert draws.mean() == pytest.approx(mean, abs=0.5 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.3)


@pytest.mark.slow
def test_the_posterior_for_counts_is_that_of_pymc():
    for scores in discrepancies("poisson", 25, gf.HMatrix(leaf_size=8), draws=150).values():
        assert scores.abs().max() < 4
