"""`gf.fit`, against posteriors that are known."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from reference import matern, points, simulate
from scipy import special, stats
from support import QUICK

import pymc_gf as gf


def fit(draws=500, **settings):
    settings = {"cores": 1, "progressbar": False, "random_seed": 0} | settings
    return gf.fit(
        draws, compile_kwargs={"mode": QUICK}, compute_convergence_checks=False, **settings
    )


@pytest.mark.filterwarnings("error:The posterior is too far")
def test_skewed_and_badly_scaled_parameters_at_about_two_evaluations_a_draw():
    with pm.Model():
        a = pm.Gamma("a", 3, 2)
        pm.Normal("b", 5000 + 300 * pm.math.log(a), 100)
        pm.Beta("c", 2, 9, shape=2)
        idata = fit(700)
    found = {
        name: values.values.reshape(1400, -1)[:, 0] for name, values in idata.posterior.items()
    }
    assert stats.kstest(found["a"], stats.gamma(3, scale=0.5).cdf).statistic < 0.05
    assert (
        stats.kstest(found["b"] - 300 * np.log(found["a"]), stats.norm(5000, 100).cdf).statistic
        < 0.05
    )
    assert stats.kstest(found["c"], stats.beta(2, 9).cdf).statistic < 0.05
    # NUTS takes 22 or more.
    assert idata.sample_stats.attrs["evaluations"] < 2.2 * az.summary(idata)["ess_bulk"].min()


def test_a_poor_surrogate_is_still_exact(monkeypatch):
    monkeypatch.setattr(gf._fit.surrogate.Surrogate, "learn", lambda *_: None)
    with pm.Model():
        pm.Gamma("a", 3, 2)
        idata = fit(2000, chains=1)
    assert idata.sample_stats["accepted"].mean() < 0.93
    assert stats.kstest(idata.posterior["a"][0], stats.gamma(3, scale=0.5).cdf).statistic < 0.04


@pytest.mark.parametrize("method", [gf.HMatrix(leaf_size=16), gf.AdaptiveHMatrix()], ids=str)
def test_a_lengthscale_matches_quadrature(method):
    X = points("square", 60)
    y = simulate(matern(X, X, 1.5, 0.2) + 0.09 * np.eye(60))
    with pm.Model():
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1, 1))
        gf.Marginal(cov_func=cov, method=method).marginal_likelihood("y", X, y, sigma=0.3)
        found = np.log(fit(200).posterior["ls"].values.ravel())
    grid = np.linspace(-4, 1, 200)
    logs = [
        stats.multivariate_normal(cov=matern(X, X, 1.5, np.exp(g)) + 0.09 * np.eye(60)).logpdf(y)
        for g in grid
    ]
    total = np.cumsum(special.softmax(logs - (grid + 1) ** 2 / 2))
    assert stats.kstest(found, lambda x: np.interp(x - 0.0125, grid, total)).statistic < 0.09


def test_the_same_seed_gives_the_same_draws_in_parallel_too():
    with pm.Model():
        pm.Gamma("a", 3, 2)
        first, second = (fit(30, cores=cores).posterior["a"].values for cores in (1, 2))
    np.testing.assert_array_equal(first, second)
    assert not np.array_equal(*first)


def test_an_interruption_keeps_the_draws():
    def interrupt(trace, draw):
        if draw.draw_idx == 59:
            raise KeyboardInterrupt

    with pm.Model():
        pm.Gamma("a", 3, 2)
        assert fit(chains=1, callback=interrupt).posterior.sizes["draw"] == 50


def test_a_transform_with_an_underscore_in_its_name():
    with pm.Model():
        pm.Gamma("a", 3, 2, default_transform=pm.distributions.transforms.log_exp_m1)
        assert float(fit(300).posterior["a"].mean()) == pytest.approx(1.5, abs=0.15)


@pytest.mark.parametrize(
    "method, ok", [(gf.SparseCholesky(2), False), (gf.HMatrix(4, leaf_size=16), True)]
)
def test_the_verdict_of_the_quick_check_is_kept(method, ok, recwarn):
    X = points("square", 60)
    y = simulate(matern(X, X, 2.5, 0.5) + 0.01 * np.eye(60))
    with pm.Model() as model:
        cov = pm.gp.cov.Matern52(2, ls=pm.LogNormal("ls", -1, 0.5))
        gp = gf.Marginal(cov_func=cov, method=method)
        gp.marginal_likelihood("y", X, y, sigma=0.1)
    attrs = fit(20, model=model.copy()).sample_stats.attrs
    assert attrs["check_ok"] == ok and "'y'" in attrs["check"]
    assert any("quick check" in str(w.message) for w in recwarn) != ok


def test_a_funnel_is_reported():
    with pm.Model(), pytest.warns(UserWarning, match="too far from Gaussian"):
        pm.Normal("x", 0, pm.LogNormal("s", 0, 1.5), shape=6)
        fit(300, integrate=())


@pytest.mark.parametrize(
    "add", [lambda: pm.Poisson("k", 3), lambda: pm.Gamma("f", 2, 1, shape=100), lambda: None]
)
def test_other_models_are_refused(add):
    with pm.Model(), pytest.raises(ValueError, match=r"pm\.sample"):
        add()
        fit()
