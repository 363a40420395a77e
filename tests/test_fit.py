"""`gf.fit`, against posteriors that are known."""

import logging
from dataclasses import replace

import answers
import arviz as az
import numpy as np
import pymc as pm
import pytest
import ridges
import short_cut
from reference import matern, points, simulate
from scipy import special, stats
from support import QUICK

import pymc_gf as gf
from pymc_gf._fit.warp import Warp, _prior_sds


def fit(draws=500, **settings):
    settings = {"cores": 1, "progressbar": False, "random_seed": 0} | settings
    return gf.fit(
        draws, compile_kwargs={"mode": QUICK}, compute_convergence_checks=False, **settings
    )


@pytest.fixture
def poor_surrogate(monkeypatch):
    monkeypatch.setattr(gf._fit.surrogate.Surrogate, "learn", lambda *_: None)
    monkeypatch.setattr(gf._fit.surrogate.Surrogate, "correct", lambda *_: None)


@pytest.mark.filterwarnings("error:The posterior is too far")
@pytest.mark.slow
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


def test_a_poor_surrogate_is_still_exact(poor_surrogate, monkeypatch):
    monkeypatch.setattr(gf._fit.plain, "HOPELESS", np.inf)
    with pm.Model():
        pm.Gamma("a", 3, 2)
        # The chain sticks in the left tail, which a short one would over- or understate.
        idata = fit(10_000, chains=1)
    assert idata.sample_stats["accepted"].mean() < 0.93
    assert stats.kstest(idata.posterior["a"][0], stats.gamma(3, scale=0.5).cdf).statistic < 0.04


@pytest.mark.parametrize(
    "method, exact", [(gf.HMatrix(leaf_size=16), True), (gf.AdaptiveHMatrix(), None)], ids=str
)
def test_a_lengthscale_matches_quadrature(method, exact):
    X = points("square", 60)
    y = simulate(matern(X, X, 1.5, 0.2) + 0.09 * np.eye(60))
    with pm.Model():
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1, 1))
        gf.Marginal(cov_func=cov, method=method).marginal_likelihood("y", X, y, sigma=0.3)
        idata = fit(200, exact=exact)
    found, attrs = np.log(idata.posterior["ls"].values.ravel()), idata.sample_stats.attrs
    assert attrs["route"] == ("exact" if exact else "short cut")
    assert (attrs["evaluations"] < 200) != bool(exact)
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


@pytest.mark.parametrize("seed", [8, 12, 32])
def test_the_surrogate_follows_the_ridges_of_a_matern_field(seed):
    found = ridges.measure(seed, repeats=3)
    assert found.route != "nuts" and found.evaluations < 400
    assert found.mean < 0.1 and found.sd < 0.1 and found.quantile < 0.3


def test_a_surrogate_that_misses_a_tail_is_not_trusted():
    found = ridges.measure(5, repeats=3)
    assert found.route == "exact" or (found.mean < 0.1 and found.sd < 0.1 and found.quantile < 0.3)


def test_a_warp_is_invertible_and_keeps_the_total():
    rng = np.random.default_rng(0)
    warp = Warp.identity(rng.normal(size=(7, 7)))
    sds = _prior_sds(7)
    warp = replace(warp, coefficients=type(sds)(*(rng.normal(0, sd / 3) for sd in sds)))
    w = rng.normal(size=7) + 1e-6 * np.eye(8, 7, -1)
    u = warp.backward(w)
    back, log_factor = warp.forward(u)
    np.testing.assert_allclose(back, w, atol=1e-9)
    assert log_factor[0] == pytest.approx(-np.linalg.slogdet((u[1:] - u[0]) / 1e-6)[1], abs=1e-3)


def banana():
    with pm.Model() as model:
        pm.Normal("b", pm.Normal("a") ** 2, 0.4)
    return model


@pytest.mark.parametrize("noticed", ["by the audit", "by the chain"])
def test_a_chain_that_would_stick_goes_on_by_nuts(noticed, poor_surrogate, monkeypatch, caplog):
    if noticed == "by the chain":
        monkeypatch.setattr(gf._fit.plain, "HOPELESS", np.inf)
        monkeypatch.setattr(gf._fit.verdict, "_LEAST_ACCEPTED", 0.6)
    with caplog.at_level(logging.INFO, "pymc"):
        idata = fit(600, tune=100, chains=1, integrate=(), model=banana())
    assert idata.sample_stats.attrs["route"] == "nuts"
    assert ("Correcting every draw" in caplog.text) == (noticed == "by the chain")
    a, b = (idata.posterior[name].values.ravel() for name in "ab")
    assert stats.kstest(a, "norm").statistic < 0.15
    assert stats.kstest((b - a**2) / 0.4, "norm").statistic < 0.12


def test_a_forced_short_cut_warns(poor_surrogate):
    with pytest.warns(UserWarning, match="audit of the short cut failed"):
        attrs = fit(5, exact=False, integrate=(), model=banana()).sample_stats.attrs
    assert (attrs["route"], attrs["audit_ok"]) == ("short cut", 0)


@pytest.mark.filterwarnings("error:The posterior is too far")
def test_a_funnel_is_straightened():
    with pm.Model():
        pm.Normal("x", 0, pm.LogNormal("s", 0, 0.7), shape=3)
        idata = fit(300, integrate=())
    assert idata.sample_stats.attrs["route"] == "exact"
    assert stats.kstest(np.log(idata.posterior["s"]).values.ravel() / 0.7, "norm").statistic < 0.08


@pytest.mark.slow
def test_a_funnel_is_reported(monkeypatch):
    # Trajectories reach the usual limit too, but take sixteen times as long to do so.
    monkeypatch.setattr(gf._fit.proposals, "MOST_DEPTH", 6)
    monkeypatch.setattr(gf._fit.surrogate, "_MOST_ROUNDS", 3)
    with pm.Model(), pytest.warns(UserWarning, match="too far from Gaussian"):
        pm.Normal("x", 0, pm.LogNormal("s", 0, 1.5), shape=6)
        fit(100, tune=30, chains=1, integrate=())


def test_the_short_cut_reports_a_mode_that_was_not_found(monkeypatch):
    find = gf._fit.explore.find_peak
    for module in gf._fit.explore, gf._fit.starts:
        monkeypatch.setattr(module, "find_peak", lambda *a: find(*a)._replace(found=False))
    with pm.Model(), pytest.warns(UserWarning, match="no clear mode. The draws may be off"):
        pm.Gamma("a", 30, 2)
        fit(5, exact=False)


def two_modes(weight):
    with pm.Model() as model:
        parts = pm.Normal.dist([-2.5, 0.5], 0.15)
        pm.Mixture("a", [weight, 1 - weight], parts, initval=0.4)
        pm.Gamma("b", 30, 10)
    return model


@pytest.mark.slow
def test_the_heavier_of_two_modes_is_sampled_and_the_other_is_named():
    with pytest.warns(UserWarning, match=r"another mode, near a=0\.5.*roughly 20%"):
        idata = fit(50, chains=1, model=two_modes(0.8))
    assert float(idata.posterior["a"].median()) == pytest.approx(-2.5, abs=0.1)


@pytest.mark.filterwarnings("error:The posterior has another")
@pytest.mark.parametrize(("weight", "initvals"), [(0.8, {"a": 0.6}), (0.001, None)])
def test_a_chosen_or_dominant_mode_draws_no_warning(weight, initvals):
    idata = fit(50, chains=1, initvals=initvals, model=two_modes(weight))
    assert float(idata.posterior["a"].median()) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("funnel", [False, True])
@pytest.mark.slow
def test_many_parameters_go_on_by_nuts(funnel):
    rates = np.geomspace(1, 1e4, 70)
    with pm.Model():
        if not funnel:
            pm.Gamma("x", 20, rates)
        else:
            # The density piles up at a scale of zero, where next to no mass lies.
            effects = pm.StudentT("x", nu=30, sigma=pm.LogNormal("scale", 0, 1), shape=70)
            pm.Normal("y", effects, 1, observed=2 * stats.norm.ppf(np.linspace(0.01, 0.99, 70)))
        with pytest.raises(ValueError, match="no short cut"):
            fit(exact=False)
        idata = fit(100, tune=100, chains=1)
    assert idata.sample_stats.attrs["route"] == "nuts"
    if funnel:
        assert float(idata.posterior["scale"].mean()) == pytest.approx(1.6, abs=0.15)
    else:
        scaled = (idata.posterior["x"].values * rates).ravel()
        assert stats.kstest(scaled, stats.gamma(20).cdf).statistic < 0.03
        assert idata.sample_stats["gradients"].mean() < 20


def test_divergences_are_reported(monkeypatch):
    monkeypatch.setattr(gf._fit.plain, "HOPELESS", 0.0)
    with pm.Model(), pytest.warns(UserWarning, match="trajectories of NUTS diverged"):
        pm.Potential("wall", pm.math.switch(abs(pm.Normal("a")) < 0.5, 0.0, -np.inf))
        fit(30, tune=10, chains=1, integrate=())


@pytest.mark.parametrize(
    "add", [lambda: pm.Poisson("k", 3), lambda: pm.Gamma("f", 2, 1, shape=3000), lambda: None]
)
def test_other_models_are_refused(add):
    with pm.Model(), pytest.raises(ValueError, match=r"pm\.sample"):
        add()
        fit()


@pytest.mark.parametrize(
    ("errors", "route"),
    [
        ([0.03], "short cut"),
        ([0.09, 0.08], "short cut"),
        ([0.09, 0.3, 0.03], "short cut"),
        ([0.09, 0.3, 0.3, 0.09], "exact"),
    ],
)
def test_an_audit_that_passes_narrowly_must_pass_again(errors, route, monkeypatch):
    left = list(errors)
    monkeypatch.setattr(gf._fit.readings.Readings, "error", lambda *_: left.pop(0))
    with pm.Model():
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(1, ls=pm.LogNormal("ls")))
        gp.marginal_likelihood("y", np.arange(9.0)[:, None], np.sin(np.arange(9)), sigma=0.3)
        idata = gf.fit(5, chains=1, check=False, progressbar=False, random_seed=0)
    assert (idata.sample_stats.attrs["route"], left) == (route, [])


@pytest.mark.parametrize("pair_by_pair", [False, True])
def test_a_density_is_compiled_only_if_its_kernel_works_pair_by_pair(pair_by_pair):
    with pm.Model() as model:
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls"))
        if pair_by_pair:
            cov = pm.gp.cov.ScaledCov(2, cov, lambda x, a: 1 + a * x[:, 0], pm.HalfNormal("a"))
        gf.Marginal(cov_func=cov).marginal_likelihood("y", points("square", 300), np.ones(300), 1)
    assert gf._fit.sampler._repays_compiling(model.logp()) == pair_by_pair


def test_the_short_cut_has_the_posterior_of_the_exact_sampler():
    found, _ = short_cut.compare(seed=3, draws=600)
    # Three and a half Monte Carlo errors, for these few draws.
    assert found.mean < 0.2 and found.sd < 0.25 and found.quantile < 0.8


@pytest.mark.slow
def test_a_field_with_a_free_smoothness_mixes():
    effective, r_hat, _, warned = answers.fit_free_smoothness(seed=1, size=100)
    assert effective > 200 and r_hat < 1.02 and not warned
