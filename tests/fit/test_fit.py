"""`gf.fit`, against posteriors that are known."""

import logging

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
from pymc_gf._fit.choice import Audit, Diagnostics, Thresholds, choose_sampler
from pymc_gf._fit.surrogate.transport import Evaluations, TransportMap


def fit(draws=500, **settings):
    settings = {"cores": 1, "progressbar": False, "random_seed": 0} | settings
    return gf.fit(
        draws, compile_kwargs={"mode": QUICK}, compute_convergence_checks=False, **settings
    )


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


def test_a_poor_surrogate_is_still_exact(poor_surrogate):
    poor_surrogate(error=0.5)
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
        assert fit(chains=1, tune=10, callback=interrupt).posterior.sizes["draw"] == 50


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


@pytest.mark.parametrize("seed", [5, 8, 12, 32, 229, 300])
def test_the_surrogate_follows_the_ridges_of_a_matern_field(seed):
    found = ridges.measure(seed, repeats=3)
    assert found.route != "nuts" and found.evaluations < 400
    assert found.mean < 0.1 and found.sd < 0.1 and found.quantile < 0.3


def test_a_fitted_transport_map_is_invertible_and_keeps_the_total():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(60, 7))
    bent = u[:, 1] - u[:, 0] ** 2 / 4
    values = -(bent**2 + np.delete(u, 1, axis=1) ** 2 @ np.ones(6)) / 2
    gradients = np.column_stack([u[:, 0] * (bent / 2 - 1), -bent, -u[:, 2:]])
    transport = TransportMap.identity(np.diag(np.arange(7.0, 0, -1)))
    transport = transport.fitted(Evaluations(u, values, gradients))
    assert np.corrcoef(np.abs(transport.forward(u)[0][:, 1]), np.abs(bent))[0, 1] > 0.99
    w = rng.normal(size=7) + 1e-6 * np.eye(8, 7, -1)
    u = transport.backward(w)
    back, log_jacobian = transport.forward(u)
    np.testing.assert_allclose(back, w, atol=1e-9)
    expected = transport.log_total - np.linalg.slogdet((u[1:] - u[0]) / 1e-6)[1]
    assert log_jacobian[0] == pytest.approx(expected, abs=1e-3)


def banana():
    with pm.Model() as model:
        pm.Normal("b", pm.Normal("a") ** 2, 0.4)
    return model


@pytest.mark.parametrize("noticed", ["by the audit", "by the pilot run"])
def test_a_chain_that_would_stick_goes_on_by_nuts(noticed, poor_surrogate, monkeypatch, caplog):
    poor_surrogate(error=5.0 if noticed == "by the audit" else 0.5)
    monkeypatch.setattr(Thresholds, "acceptance", 0.8)
    with caplog.at_level(logging.INFO, "pymc"):
        idata = fit(600, tune=100, chains=1, integrate=(), model=banana())
    assert idata.sample_stats.attrs["route"] == "nuts"
    assert ("were accepted" in caplog.text) == (noticed == "by the pilot run")
    a, b = (idata.posterior[name].values.ravel() for name in "ab")
    assert stats.kstest(a, "norm").statistic < 0.15
    assert stats.kstest((b - a**2) / 0.4, "norm").statistic < 0.12


def test_a_forced_short_cut_warns(poor_surrogate):
    poor_surrogate(error=0.5)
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
    monkeypatch.setattr(gf._fit.samplers.proposals, "MOST_DEPTH", 6)
    monkeypatch.setattr(gf._fit.surrogate.learning, "_MOST_ROUNDS", 3)
    with pm.Model(), pytest.warns(UserWarning, match="too far from Gaussian"):
        pm.Normal("x", 0, pm.LogNormal("s", 0, 1.5), shape=6)
        fit(100, tune=30, chains=1, integrate=())


def test_the_short_cut_reports_a_mode_that_was_not_found(monkeypatch):
    find = gf._fit.search.modes.find_mode
    monkeypatch.setattr(
        gf._fit.search.modes, "find_mode", lambda *a: find(*a)._replace(converged=False)
    )
    with pm.Model(), pytest.warns(UserWarning, match="no clear mode. The draws may be off"):
        pm.Gamma("a", 30, 2)
        fit(5, exact=False)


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
    monkeypatch.setattr(Thresholds, "hopeless_error", 0.0)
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


GOOD, FAIR, BAD = (Audit(20, error, 0.0, 0.0, 0.0) for error in (0.05, 0.15, 5.0))


@pytest.mark.parametrize(
    ("diagnostics", "exact", "route"),
    [
        (Diagnostics(0, None, np.inf), False, "exact"),
        (Diagnostics(61, None, np.inf), None, "nuts"),
        (Diagnostics(3, GOOD, 0.1), None, "short cut"),
        (Diagnostics(3, GOOD, 0.1), True, "exact"),
        (Diagnostics(3, GOOD, 0.1, is_at_mode=False), None, "exact"),
        (Diagnostics(3, GOOD._replace(mean_shift=0.7), 0.1), None, "short cut"),
        (Diagnostics(3, GOOD._replace(dependence=1.5), 0.1), None, "exact"),
        (Diagnostics(3, GOOD._replace(error=np.nan), 0.1), None, "exact"),
        (Diagnostics(3, FAIR, 0.1), None, "exact"),
        (Diagnostics(3, FAIR._replace(dependence=0.5), 0.1), None, "short cut"),
        (Diagnostics(3, BAD, 5.0), False, "short cut"),
        (Diagnostics(3, BAD, 5.0), None, "nuts"),
        (Diagnostics(3, BAD, 0.1), None, "exact"),
        (Diagnostics(3, FAIR, 0.1, acceptance=0.1), None, "nuts"),
        (Diagnostics(3, FAIR._replace(dependence=3.0), 0.1, acceptance=0.1), None, "exact"),
    ],
)
def test_the_table_of_routes(diagnostics, exact, route):
    assert choose_sampler(diagnostics, exact).route == route


def small_field():
    with pm.Model() as model:
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(1, ls=pm.LogNormal("ls")))
        gp.marginal_likelihood("y", np.arange(9.0)[:, None], np.sin(np.arange(9)), sigma=0.3)
    return model


def test_lp_is_the_models_own_or_absent():
    model = small_field()
    idata = fit(5, chains=1, exact=True, check=False, model=model)
    logp = model.compile_logp(mode=QUICK)
    expected = [logp({"ls_log__": np.log(ls)}) for ls in idata.posterior["ls"].values[0]]
    np.testing.assert_allclose(idata.sample_stats["lp"][0], expected, rtol=1e-9)
    assert "lp" not in fit(5, exact=False, check=False, model=model).sample_stats


def test_unknown_keywords_and_too_many_draws_are_refused_before_any_work(monkeypatch):
    monkeypatch.setenv("PYMC_GF_MAX_MEMORY_GB", "1")
    with pm.Model():
        # No search could start on this model.
        pm.Potential("nowhere", pm.Normal("a", shape=50).sum() - np.inf)
        with pytest.raises(TypeError, match="drawz"):
            fit(drawz=3)
        with pytest.raises(MemoryError, match=r"10,000,000 draws.*var_names"):
            fit(10**7)


@pytest.mark.parametrize("pair_by_pair", [False, True])
def test_a_density_is_compiled_only_if_its_kernel_works_pair_by_pair(pair_by_pair):
    with pm.Model() as model:
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls"))
        if pair_by_pair:
            cov = pm.gp.cov.ScaledCov(2, cov, lambda x, a: 1 + a * x[:, 0], pm.HalfNormal("a"))
        gf.Marginal(cov_func=cov).marginal_likelihood("y", points("square", 300), np.ones(300), 1)
    assert gf._fit.target.repays_compiling(model.logp()) == pair_by_pair


def test_the_short_cut_has_the_posterior_of_the_exact_sampler():
    found, _ = short_cut.compare(seed=3, draws=600)
    # Three and a half Monte Carlo errors, for these few draws.
    assert found.mean < 0.2 and found.sd < 0.25 and found.quantile < 0.8


@pytest.mark.slow
def test_a_field_with_a_free_smoothness_mixes():
    effective, r_hat, _, warned = answers.fit_free_smoothness(seed=0, size=200)
    assert effective > 200 and r_hat < 1.02 and not warned
