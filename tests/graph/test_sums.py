"""Kernels that are sums of unlike parts are right by default."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.gp import cov
from reference import krige, matern, points, simulate
from scipy import stats
from sums import errors, problems
from support import value_of

import pymc_gf as gf

N = 700
PROBLEMS = problems(N)


@pytest.mark.parametrize("name", PROBLEMS)
def test_density_and_predictions_are_close_to_exact(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        divergence, mean, sd = errors(*PROBLEMS[name], N)
    assert -1e-6 < divergence < 0.1
    assert max(mean, sd) < 0.1


def test_new_data_of_another_length_are_planned_again():
    kernel, X = PROBLEMS["30 groups"]
    y = np.sin(9 * X[:, 0])
    with pm.Model() as model:
        gp = gf.Marginal(cov_func=kernel)
        gp.marginal_likelihood("y", pm.Data("X", X[:300]), pm.Data("data", y[:300]), 0.3)
        logp = value_of(model.logp(), pt.dscalar())
        pm.set_data({"X": X[300:], "data": y[300:]})
    covariance = value_of(kernel(X[300:])) + (0.09 + 1e-6) * np.eye(len(X) - 300)
    expected = stats.multivariate_normal(cov=covariance).logpdf(y[300:])
    np.testing.assert_allclose(logp(0.0), expected, atol=0.1)


def test_a_summand_takes_its_data_from_a_process_of_pymc():
    X, Xnew = np.split(points("square", 320), [300])
    covariance = matern(X, X, 2.5, 0.6) + matern(X, X, 1.5, 0.15) + 0.09 * np.eye(300)
    y = simulate(covariance)
    with pm.Model():
        trend = cov.Matern52(2, 0.6)
        whole = pm.gp.Marginal(cov_func=trend + cov.Matern32(2, 0.15))
        whole.marginal_likelihood("y", X, y, sigma=0.3)
        found = gf.Marginal(cov_func=trend).predict(Xnew, diag=True, given={"gp": whole})[0]
    expected = krige(covariance, matern(Xnew, X, 2.5, 0.6), matern(Xnew, Xnew, 2.5, 0.6), y)[0]
    np.testing.assert_allclose(found, expected, atol=0.03)
