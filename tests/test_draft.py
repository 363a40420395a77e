"""The search on a coarser copy of a model, which must not change the posterior."""

import numpy as np
import pymc as pm
import pytest
from reference import matern, points, simulate
from scipy import special, stats

import pymc_gf as gf
from pymc_gf._fit import draft, explore
from pymc_gf._fit.mending import MendedDraft

CENTRE, PRECISION = np.array([1.0, -2.0]), np.array([[400.0, 150.0], [150.0, 100.0]])


def gaussian(x):
    return -(x - CENTRE) @ PRECISION @ (x - CENTRE) / 2, -PRECISION @ (x - CENTRE)


def spoilt_by(error):
    def rough(x):
        (value, slope), (more, steeper) = gaussian(x), error(x)
        return value + more, slope + steeper

    return rough


@pytest.mark.parametrize("offset", [50, 1e6], ids=["few rows", "millions of rows"])
def test_a_smooth_error_is_mended_from_a_few_true_gradients(offset):
    calls = []
    rough = spoilt_by(lambda x: (offset + 9 * x[0] - 2 * x[1] ** 2, np.array([9, -4 * x[1]])))
    mended = MendedDraft(rough, lambda x: calls.append(x) or gaussian(x))
    peak = mended.find_peak(np.zeros(2), np.random.default_rng(0))
    assert len(calls) == 6 and mended.is_sure
    assert gaussian(peak.centre)[0] > -0.1
    for x in CENTRE + np.array([[0.1, -0.3], [-0.2, 0.2]]):
        np.testing.assert_allclose(mended(x)[0], gaussian(x)[0], atol=1e-3)


@pytest.mark.parametrize(
    "error",
    [
        lambda x: (np.sin(20 * x[1]), np.array([0, 20 * np.cos(20 * x[1])])),
        lambda x: (150 * x[0], np.array([150, 0])),
    ],
    ids=["rough", "large"],
)
def test_another_error_leaves_only_a_start(error):
    mended = MendedDraft(spoilt_by(error), gaussian)
    assert mended.find_peak(np.zeros(2), np.random.default_rng(0)).found
    assert not mended.is_close


def test_a_draft_whose_mode_is_far_off_costs_one_true_gradient():
    calls, rough = [], spoilt_by(lambda x: (900 * x[0], np.array([900, 0])))
    mended = MendedDraft(rough, lambda x: calls.append(x) or gaussian(x))
    assert mended.find_peak(np.zeros(2), np.random.default_rng(0)).found
    assert len(calls) == 1 and not mended.is_close


@pytest.mark.parametrize("level_sd", [0, 2])
@pytest.mark.parametrize("method", [gf.HMatrix(3, leaf_size=24), gf.SparseCholesky(45)], ids=str)
@pytest.mark.slow
def test_the_posterior_is_that_of_the_true_setting(method, level_sd, monkeypatch):
    monkeypatch.setattr(draft, "_LEAST_ROWS", 0)
    monkeypatch.setattr(draft, "_LEAST_ROWS_TO_READ", 0)
    # Two neighbours make a draft whose own posterior is far off.
    monkeypatch.setattr(gf.SparseCholesky, "_coarser", lambda _: gf.SparseCholesky(2))
    used, learn = [], explore._learn_from_draft
    monkeypatch.setattr(explore, "_learn_from_draft", lambda *a: used.append(learn(*a)) or used[-1])
    X = points("square", 300)

    def covariance(ls):
        return matern(X, X, 1.5, ls) + 0.09 * np.eye(300) + level_sd**2

    y = simulate(covariance(0.2))
    with pm.Model():
        mean = pm.gp.mean.Constant(pm.Normal("level", 0, level_sd) if level_sd else 0)
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1, 1, initval=0.5))
        gf.Marginal(mean_func=mean, cov_func=cov, method=method).marginal_likelihood("y", X, y, 0.3)
        idata = gf.fit(400, cores=1, check=False, progressbar=False, random_seed=0)
    assert used == [True]
    grid = np.linspace(-2.4, -0.8, 41)
    logs = [stats.multivariate_normal(cov=covariance(np.exp(g))).logpdf(y) for g in grid]
    shares = special.softmax(logs + stats.norm(-1, 1).logpdf(grid))
    mean, found = shares @ grid, np.log(idata.posterior["ls"].values)
    sd = np.sqrt(shares @ (grid - mean) ** 2)
    assert abs(found.mean() - mean) < 0.15 * sd
    assert abs(found.std() / sd - 1) < 0.1
