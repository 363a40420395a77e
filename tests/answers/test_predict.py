"""Joint draws by extension, and their summaries by `gf.predict`."""

import numpy as np
import predictions
import pymc as pm
import pytensor
import pytest
from reference import matern, points, simulate
from scipy import stats
from support import QUICK, check_draws, posterior

import pymc_gf as gf
from pymc_gf._answers.predict import sharing
from pymc_gf._engine import extended
from pymc_gf._processes.kriging import conditional

QUIET = {"progressbar": False, "random_seed": 0}
X, XNEW = points("square", 400), points("square", 150, seed=1)
K, CROSS, PRIOR = (matern(a, b, 1.5, 0.2) for a, b in [(X, X), (XNEW, X), (XNEW, XNEW)])
Y = simulate(K + 0.09 * np.eye(400))
KERNEL, METHOD = pm.gp.cov.Matern32(2, 0.2), gf.HMatrix(3, leaf_size=32)
NOTHING = posterior(unused=[0.0])


@pytest.fixture
def extending(monkeypatch):
    """Extend even to a few points, most of which are then no scouts."""
    monkeypatch.setattr(conditional, "_MOST_PLANNED", 0)
    monkeypatch.setattr(extended, "_CONDITIONING", 30)


def moments(covariance, cross, prior, residual):
    weights = np.linalg.solve(covariance, cross.T).T
    return weights @ residual, prior - weights @ cross.T


def draws_of(variable, count=1500):
    many = pm.distributions.shape_utils.change_dist_size(variable, count)
    return pm.draw(many, random_seed=0, mode=QUICK)


@pytest.mark.parametrize("method", [METHOD, gf.SparseCholesky(60), gf.Wavelet()], ids=str)
@pytest.mark.parametrize("pred_noise", [False, True])
def test_extended_draws_have_the_dense_moments(method, pred_noise, extending):
    with pm.Model():
        gp = gf.Marginal(cov_func=KERNEL, method=method)
        gp.marginal_likelihood("y", X, Y, 0.3)
        f = gp.conditional("f", XNEW, pred_noise=pred_noise)
    assert type(f.owner.op).__name__ == "SequentialRV"
    mean, covariance = moments(K + 0.09 * np.eye(400), CROSS, PRIOR, Y)
    covariance += (0.09 if pred_noise else 1e-6) * np.eye(150)
    check_draws(draws_of(f), mean, covariance)
    value = np.random.default_rng(0).multivariate_normal(mean, covariance)
    exact = stats.multivariate_normal(mean, covariance).logpdf(value)
    assert abs(pm.logp(f, value).eval(mode=QUICK) - exact) < 1.5


def test_extended_draws_of_one_summand_and_at_repeated_points(extending):
    new = np.vstack([XNEW, XNEW[:3], X[:3]])
    with pm.Model():
        own = gf.Marginal(cov_func=KERNEL, method=METHOD)
        total = own + gf.Marginal(cov_func=pm.gp.cov.Linear(2, 0.0))
        total.marginal_likelihood("y", X, Y, 0.3)
        f = own.conditional("f", new, given={"gp": total})
        whole = total.conditional("whole", new)
    covariance = K + X @ X.T + 0.09 * np.eye(400)
    cross, prior = matern(new, X, 1.5, 0.2), matern(new, new, 1.5, 0.2) + 1e-6 * np.eye(156)
    check_draws(draws_of(f), *moments(covariance, cross, prior, Y))
    check_draws(draws_of(whole), *moments(covariance, cross + new @ X.T, prior + new @ new.T, Y))


def test_extended_draws_of_a_latent_field_and_under_counts(extending):
    counts = np.random.default_rng(0).poisson(np.exp(f := simulate(K + 1e-6 * np.eye(400))))
    with pm.Model():
        given = gf.Latent(cov_func=KERNEL, method=METHOD).conditional("a", XNEW, {"X": X, "f": f})
        gp = gf.Laplace(cov_func=KERNEL, method=METHOD)
        gp.marginal_likelihood("y", X, counts, gf.likelihoods.Poisson())
        new = gp.conditional("b", XNEW)
        values, sd = gp.pseudo_observations()
    prior = PRIOR + 1e-6 * np.eye(150)
    draws, (mean, covariance) = draws_of(given), moments(K + 1e-6 * np.eye(400), CROSS, prior, f)
    # Without noise so little is unknown that the approximation shows in the mean.
    assert np.std((draws.mean(axis=0) - mean) / np.sqrt(covariance.diagonal())) < 0.07
    check_draws(draws, draws.mean(axis=0), covariance)
    check_draws(draws_of(new), *moments(K + np.diag(sd**2), CROSS, prior, values))


def test_new_points_in_data_may_grow():
    with pm.Model():
        gp = gf.Marginal(cov_func=KERNEL, method=METHOD)
        gp.marginal_likelihood("y", X, Y, 0.3)
        gp.conditional("f", pm.Data("new", XNEW[:2]))
        pm.set_data({"new": (new := points("square", 900, seed=2))})
        found = gf.predict(NOTHING, "f", draws=200, **QUIET)
    mean, variance = gp.predict(new, diag=True)
    assert np.std((found["mean"] - mean) / np.sqrt(variance / 200)) < 1.3
    assert abs(np.mean(found["sd"] / np.sqrt(variance)) - 1) < 0.03


def regression(ls, count=300):
    with pm.Model(coords={"cell": [f"c{i}" for i in range(150)]}) as model:
        cov, b = pm.gp.cov.Matern32(2, pm.LogNormal("ls")), pm.Normal("b")
        gp = gf.Marginal(mean_func=pm.gp.mean.Constant(b), cov_func=cov, method=METHOD)
        gp.marginal_likelihood("y", X, Y, 0.3)
        f = gp.conditional("f", XNEW, dims="cell")
        pm.Deterministic("total", pm.math.exp(f).sum())
    return model, posterior(ls=np.resize(ls, count), b=np.linspace(-1, 1, count))


def test_summaries_are_those_of_the_dense_mixture(extending):
    model, idata = regression([0.1, 0.3])
    found = gf.predict(idata, "f", draws=600, quantiles=[0.1, 0.9], above=0.5, model=model, **QUIET)
    total = gf.predict(idata, "total", draws=600, model=model, **QUIET)
    rng, draws = np.random.default_rng(0), []
    for ls in (0.1, 0.3):
        blocks = [matern(a, b, 1.5, ls) for a, b in [(X, X), (XNEW, X), (XNEW, XNEW)]]
        blocks[0] += 0.09 * np.eye(400)
        b = np.linspace(-1, 1, 5000)
        mean, covariance = moments(*blocks, Y[:, None] - b)
        draws.append((mean + b).T + rng.multivariate_normal(np.zeros(150), covariance, 5000))
    draws = np.vstack(draws)
    sd, totals = draws.std(axis=0), np.exp(draws).sum(axis=1)
    assert np.abs((found["mean"] - draws.mean(axis=0)) / sd).max() < 0.17
    np.testing.assert_allclose(found["sd"], sd, rtol=0.14)
    assert np.abs((found["quantiles"] - np.quantile(draws, [0.1, 0.9], axis=0)) / sd).max() < 0.35
    np.testing.assert_allclose(found["above"], (draws > 0.5).mean(axis=0), atol=0.08)
    assert abs(total["mean"] - totals.mean()) < 0.14 * totals.std()
    np.testing.assert_allclose(total["sd"], totals.std(), rtol=0.1)
    assert found["quantiles"].dims == ("quantile", "cell") and found["cell"][3] == "c3"
    assert found.attrs["draws"] == 600 and not total["mean"].dims


@pytest.mark.parametrize("spread, most", [(0.003, 1), (0.6, 60)])
def test_factorisations_are_shared_only_if_that_moves_little(spread, most, monkeypatch):
    monkeypatch.setattr(sharing, "_LEAST_SIZE", 0)
    model, idata = regression(0.2 * np.exp(spread * np.random.default_rng(0).normal(size=60)), 60)
    shared = gf.predict(idata, "f", draws=60, model=model, **QUIET)
    monkeypatch.setattr(sharing, "_LEAST_SIZE", np.inf)
    alone = gf.predict(idata, "f", draws=60, model=model, **QUIET)
    assert most / 8 < shared.attrs["factorizations"] <= most <= alone.attrs["factorizations"] == 60
    assert float(abs((shared - alone) / alone["sd"]).to_dataarray().max()) < 0.06


@pytest.mark.slow
def test_workers_give_the_same_numbers(extending):
    distributed = pytest.importorskip("distributed")
    model, idata = regression([0.1, 0.2, 0.3], 6)
    settings = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", processes=True, **settings) as client:
        spread = gf.predict(idata, "total", draws=6, client=client, model=model, **QUIET)
    # A worker does not see the patched number of scouts, so it is taken away here too.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(extended, "_CONDITIONING", 600)
        local = gf.predict(idata, "total", draws=6, model=model, **QUIET)
    np.testing.assert_allclose(spread.to_dataarray(), local.to_dataarray(), rtol=1e-9)


def counts_model():
    with pm.Model() as model:
        gp = gf.Latent(cov_func=KERNEL, method=METHOD)
        b, f = pm.Normal("b"), gp.prior("f", pm.Data("X", X))
        rate = pm.Deterministic("rate", pm.Data("effort", 1.0) * pm.math.exp(b + f))
        pm.Poisson("y", rate, observed=np.ones(400, int))
        idata = gf.fit(20, chains=1, check=False, **QUIET)
    return model, idata


def test_stored_variables_are_read_until_their_data_change():
    model, idata = counts_model()
    rates = idata.posterior["rate"].values[0]
    with model:
        np.testing.assert_allclose(gf.predict(idata, "rate", **QUIET)["sd"], rates.std(axis=0))
        pm.set_data({"effort": 300.0})
        found = gf.predict(idata, "rate", **QUIET)
        np.testing.assert_allclose(found["mean"], 300 * rates.mean(axis=0))
        assert found.attrs["draws"] == 20
        new = gf.predict(idata, "y", draws=100, **QUIET)
        variance = found["mean"] + found["sd"] ** 2
        assert abs(np.mean(new["sd"].values ** 2 / variance) - 1) < 0.03
        with pytest.raises(ValueError, match="needs b, which the posterior lacks"):
            gf.predict(posterior(f=idata.posterior["f"].values[0]), "rate")
        pm.set_data({"X": X + 0.01})
        with pytest.raises(ValueError, match="`X` has changed since 'f' was sampled"):
            gf.predict(idata, "rate")


def test_a_stack_with_a_forecast(extending):
    fields = np.array([simulate(K + 1e-6 * np.eye(400), seed) for seed in (1, 2)])
    with pm.Model():
        gp = gf.Latent(cov_func=KERNEL, method=METHOD)
        gp.prior("f", X, 2, across=gf.AR1(0.8))
        gp.conditional("new", np.tile(XNEW, (2, 1)), index=np.repeat([1, 2], 150))
        found = gf.predict(posterior(f=fields[None]), "new", draws=300, **QUIET)
    mean, covariance = moments(K + 1e-6 * np.eye(400), CROSS, PRIOR, fields[1])
    sd = np.sqrt(np.append(covariance.diagonal(), 0.64 * covariance.diagonal() + 0.36))
    assert np.abs((found["mean"] - np.append(mean, 0.8 * mean)) / sd).max() < 0.3
    np.testing.assert_allclose(found["sd"], sd, rtol=0.17)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"var_name": "g"}, "but the model has"),
        ({"var_name": ["f"]}, "name of one variable"),
        ({"quantiles": [5, 95]}, "share from 0 to 1"),
        ({"above": np.nan}, "`above` is nan"),
        ({"draws": 0}, "`draws` is 0"),
    ],
)
def test_bad_arguments(arguments, message):
    model, idata = regression([0.2], 2)
    with pytest.raises((ValueError, TypeError), match=message):
        gf.predict(idata, **{"var_name": "f"} | arguments, model=model)


@pytest.mark.slow
def test_the_benchmarks_at_a_small_size(extending):
    total_mean, total_sd, chances = predictions.dense_errors(1.5, 0.3, False, 300, 20, 150)
    assert max(abs(total_mean), abs(total_sd)) < 3 and chances < 1.5
    assert predictions.covers(0, 60, 10)
    with pytensor.config.change_flags(mode=QUICK):
        assert "; the field's sd is 0.9" in predictions._space_time(2, step=15.0)
    assert " 1 factorisations" not in predictions._million(300, 20, 5)
