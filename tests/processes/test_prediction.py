"""Prediction over a posterior from a few factorisations, and predictors that serve again."""

import pickle

import answers
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from reference import matern, points
from support import posterior, public_data

import pymc_gf as gf
from pymc_gf._processes.kriging import prediction

X, XNEW = points("square", 300), 1.2 * points("square", 40, seed=1)
Y = np.sin(6 * X[:, 0]) + np.random.default_rng(0).normal(0, 0.3, 300)
# With the data these are enough points for `predict_posterior` to interpolate.
MANY = 1.2 * points("square", 700, seed=1)
METHOD = gf.HMatrix(4, leaf_size=32)


def around(centre, spread, seed):
    return np.random.default_rng(seed).lognormal(np.log(centre), spread, 100)


def gaps(found, means, variances):
    """Return the largest errors of the mean and the sd, in sds of the exact mixture."""
    mean, sd = np.mean(means, axis=0), np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0))
    return np.abs(np.array([found["mean"] - mean, found["sd"] - sd]) / sd).max()


def kriged(Xnew, ls, noise, residual):
    cross = matern(Xnew, X, 1.5, ls)
    weights = np.linalg.solve(matern(X, X, 1.5, ls) + noise * np.eye(len(X)), cross.T)
    return residual @ weights, 1 - (cross * weights.T).sum(axis=1)


@pytest.mark.parametrize(("spread", "most"), [(0.005, 3), (0.15, 15), (1.5, 100)])
def test_the_nodes_grow_with_the_posterior_and_match_dense_algebra(spread, most):
    with pm.Model():
        ls, sigma, slope = pm.LogNormal("ls"), pm.LogNormal("sigma"), pm.Normal("slope", shape=2)
        mean_func, cov_func = pm.gp.mean.Linear(slope), pm.gp.cov.Matern32(2, ls)
        gp = gf.Marginal(mean_func=mean_func, cov_func=cov_func, method=METHOD)
        gp.marginal_likelihood("y", X, Y, sigma)
    draws = {"ls": around(0.2, spread, 0), "sigma": around(0.3, spread / 2, 1)}
    draws["slope"] = np.random.default_rng(2).normal(size=(100, 2))
    found = gp.predict_posterior(posterior(**draws), MANY, pred_noise=True, progressbar=False)
    means, variances = [], []
    for ls, sigma, slope in zip(*draws.values(), strict=True):
        mean, variance = kriged(MANY, ls, sigma**2, Y - X @ slope)
        means.append(MANY @ slope + mean)
        variances.append(variance + sigma**2)
    assert gaps(found, means, variances) < 0.01
    assert most / 4 < found.attrs["evaluations"] <= most


def test_each_draw_of_a_field_is_its_own_datum(monkeypatch):
    monkeypatch.setattr(prediction, "_MOST_TILE", 350)
    with pm.Model():
        gp = gf.Latent(cov_func=pm.gp.cov.Matern32(2, pm.LogNormal("ls")), method=METHOD)
        gp.prior("f", X)
    root = np.linalg.cholesky(matern(X, X, 1.5, 0.2) + 1e-6 * np.eye(300))
    f, ls = np.random.default_rng(1).normal(size=(100, 300)) @ root.T, around(0.2, 0.15, 0)
    found = gp.predict_posterior(posterior(ls=ls, f=f), MANY, progressbar=False)
    exact = [kriged(MANY, one, 1e-6, field) for one, field in zip(ls, f, strict=True)]
    assert gaps(found, *zip(*exact, strict=True)) < 0.01
    assert found.attrs["evaluations"] <= 10


def test_counts_and_replicates_agree_with_plain_draws():
    with pm.Model():
        cov_func = pm.gp.cov.Matern32(2, pm.LogNormal("ls"))
        counts, twice = gf.Laplace(cov_func=cov_func), gf.Marginal(cov_func=cov_func)
        counts.marginal_likelihood("k", X, np.round(np.exp(Y)), gf.likelihoods.Poisson())
        twice.marginal_likelihood("y", X, np.array([Y, Y[::-1]]), 0.3)
    draws = posterior(ls=around(0.2, 0.15, 0)[:30])
    for gp in counts, twice:
        found, plain = (
            gp.predict_posterior(draws, MANY, draws=count, progressbar=False)
            for count in ("auto", 30)
        )
        assert found.attrs["evaluations"] <= 5 and plain.attrs["evaluations"] == 30
        assert all(gap.max() < 0.01 for gap in (abs(found - plain) / plain["sd"]).values())


@pytest.fixture
def built(monkeypatch):
    """Grows by one for each predictor that is made."""
    made, make = [], prediction.Predictor.__init__
    monkeypatch.setattr(prediction.Predictor, "__init__", lambda *a: made.append(1) or make(*a))
    return made


def test_a_predictor_serves_again_until_anything_changes(built):
    with pm.Model() as model:
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, pm.LogNormal("ls")), method=METHOD)
        gp.marginal_likelihood("y", X, pm.Data("data", Y), 0.3)
    Xnew = XNEW.copy()

    def check(count, ls, y, factor=1.0):
        mean, _ = gp.predict(Xnew, {"ls": ls}, diag=True)
        np.testing.assert_allclose(mean, kriged(Xnew, factor * ls, 0.09, y)[0], atol=0.01)
        assert len(built) == count

    check(1, 0.2, Y)
    check(1, 0.4, Y)
    pm.set_data({"data": -Y}, model=model)
    check(2, 0.4, -Y)
    Xnew[:] = XNEW[::-1]
    check(3, 0.4, -Y)
    gp.cov_func.ls = gp.cov_func.ls / 3
    check(4, 0.4, -Y, 1 / 3)
    gp = pickle.loads(cloudpickle.dumps(gp))
    check(5, 0.4, -Y, 1 / 3)


def test_another_geometry_or_a_function_of_the_users_gets_a_new_predictor(built):
    level = [0.0]
    with pm.Model():
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, pm.LogNormal("ls", shape=2)), method=METHOD)
        gp.marginal_likelihood("y", X, Y, 0.3)
    for ls, count in ([0.1, 1.0], 1), ([0.1, 1.0], 1), ([1.0, 0.1], 2):
        gp.predict(XNEW, {"ls": np.array(ls)}, diag=True)
        assert len(built) == count
    gp.mean_func = lambda X: np.full(len(X), level[0])
    for level[0] in (0.0, 5.0):
        mean, _ = gp.predict([[9.0, 0.5]], {"ls": np.full(2, 0.1)}, diag=True)
        assert mean == pytest.approx(level)


def test_house_prices_are_predicted_as_by_exact_algebra():
    assert answers.house(public_data("house.csv.gz").parent).max() < 0.05


def test_sparse_variances_at_many_points_are_the_diagonal_of_their_covariance():
    with pm.Model():
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern12(2, 0.3), method=gf.SparseCholesky(4))
        gp.marginal_likelihood("y", X[:50], Y[:50], 0.3)
        Xnew = points("square", 1300, seed=2)
        variances, covariance = (gp.predict(Xnew, diag=diag, jitter=0)[1] for diag in (True, False))
    np.testing.assert_allclose(variances, covariance.diagonal(), rtol=1e-3)
