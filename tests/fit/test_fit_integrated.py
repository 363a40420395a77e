"""`gf.fit` with variables that it integrates out, against quadrature and dense algebra."""

import logging
from dataclasses import replace

import arviz as az
import cloudpickle
import latent_speed
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from reference import matern, points, simulate
from scipy import linalg, special, stats
from support import QUICK

import pymc_gf as gf
from pymc_gf._engine.layout import RowFactor
from pymc_gf._fit import stages
from pymc_gf._fit.approximations import Approximations
from pymc_gf._fit.chains import running, white_noise
from pymc_gf._fit.choice import Thresholds
from pymc_gf._fit.samplers import interpolation
from pymc_gf._fit.samplers.exact import ExactSampler
from pymc_gf._fit.surrogate.density import Surrogate
from pymc_gf._fit.target import target_of
from pymc_gf._numerics.statistics.design import DesignPoints

NODES = np.linspace(-6, 6, 61)
NORMAL = special.softmax(-(NODES**2) / 2)


def fit(draws=300, **settings):
    quiet = {"progressbar": False, "check": False, "compute_convergence_checks": False}
    return gf.fit(draws, **{"chains": 1, "cores": 1, "random_seed": 0} | quiet | settings)


def check_moments(draws, values, weights, slack=0.0):
    """Check that a chain has the mean and sd of weighted `values`, within Monte Carlo error."""
    draws, values = np.asarray(draws), np.broadcast_to(values, weights.shape)
    mean = np.average(values, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    effective = float(az.ess(xr.Dataset({"v": (("chain", "draw"), draws)}))["v"])
    assert effective > draws.size / 12
    assert abs(draws.mean() - mean) < (3.5 / np.sqrt(effective) + slack) * sd
    assert abs(draws.std() / sd - 1) < 3.5 / np.sqrt(effective) + slack


def binary_pairs():
    """Return a model with two binary data a group, and the exact joint weights of its first."""
    rng = np.random.default_rng(0)
    y = rng.random((2, 150)) < special.expit(rng.normal(0, 2.5, 150))
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.LogNormal("tau", 0.7, 0.5), shape=150)
        pm.Bernoulli("y", logit_p=u[np.tile(np.arange(150), 2)], observed=y.ravel())
    tau = np.geomspace(0.5, 12, 80)[:, None]
    each = stats.binom.pmf(y.sum(axis=0)[:, None, None], 2, special.expit(tau * NODES)) * NORMAL
    logs = np.log(each[1:].sum(axis=2, keepdims=True)).sum(axis=0) + np.log(each[0] + 1e-300)
    return model, tau, special.softmax(logs + stats.norm.logpdf(np.log(tau), 0.7, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("exact", [None, True])
def test_binary_data_are_right_although_laplace_is_far_off(exact, caplog):
    model, tau, weights = binary_pairs()
    with caplog.at_level(logging.INFO, "pymc"):
        idata = fit(600, exact=exact, model=model)
    attrs = idata.sample_stats.attrs
    assert attrs["audit_mean_shift"] > 0.5
    assert attrs["integrated"] in caplog.text
    check_moments(np.log(idata.posterior["tau"]), np.log(tau), weights)
    check_moments(idata.posterior["u"][..., 0], tau * NODES, weights)


@pytest.mark.slow
def test_the_chain_is_exact_with_a_poor_approximation_and_surrogate(poor_surrogate, monkeypatch):
    poor_surrogate(error=0.5)
    monkeypatch.setattr(gf._engine.variational, "fixed_point", lambda *_: None)
    y = np.array([0, 0, 1, 0, 7])
    with pm.Model():
        pm.Poisson(
            "y", pm.math.exp(pm.Normal("u", 0, pm.LogNormal("tau", 0.5, 0.4), shape=5)), observed=y
        )
        idata = fit(1800, exact=True)
    tau = np.geomspace(0.3, 9, 60)[:, None]
    each = stats.poisson.pmf(y[:, None, None], np.exp(tau * NODES)) * NORMAL
    weights = each[1:].sum(axis=2, keepdims=True).prod(axis=0) * each[0]
    weights *= stats.norm.pdf(np.log(tau), 0.5, 0.4)
    check_moments(np.log(idata.posterior["tau"]), np.log(tau), weights)
    # The sd of the effect itself rests on rare visits to its long tail, which the ESS does not see.
    check_moments(special.expit(idata.posterior["u"][..., 0]), special.expit(tau * NODES), weights)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*0% of a chain's steps")
def test_the_moves_of_a_longer_run_keep_the_chain_exact(monkeypatch):
    monkeypatch.setattr(
        ExactSampler, "piloted", lambda self, _: (replace(self, has_every_move=True), 1.0)
    )
    # Only the move that scales the effects is left to change `tau`.
    monkeypatch.setattr(ExactSampler, "_metropolis", lambda _, state, *__: (state, 0.0))
    y = np.array([0, 1, 6])
    with pm.Model():
        u = pm.ZeroSumNormal("u", pm.LogNormal("tau", 0.3, 0.5), shape=3)
        pm.Poisson("y", pm.math.exp(u), observed=y)
        # That move alone takes about 14 steps for an effective draw.
        idata = fit(5000, exact=True).isel(draw=slice(None, None, 2))
    tau = np.geomspace(0.2, 9, 50)[:, None, None]
    plane = linalg.null_space(np.ones((1, 3)))
    effects = tau[..., None] * (np.stack(np.meshgrid(NODES, NODES), axis=-1) @ plane.T)
    weights = stats.poisson.pmf(y, np.exp(effects)).prod(axis=-1) * np.outer(NORMAL, NORMAL)
    weights *= stats.norm.pdf(np.log(tau), 0.3, 0.5)
    check_moments(np.log(idata.posterior["tau"]), np.log(tau), weights)
    check_moments(idata.posterior["u"][..., 0], effects[..., 0], weights)


def test_whitening_undoes_colouring_for_every_kind_of_part():
    X, year = points("square", 300), np.arange(300) % 3
    with pm.Model() as model:
        gp = gf.Latent(cov_func=pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1, 1)))
        fields = gp.prior("f", X, 3, index=year, across=gf.AR1(0.5))
        areas = pm.ICAR("areas", np.eye(10, k=1, dtype=int) + np.eye(10, k=-1, dtype=int))
        effects = pm.ZeroSumNormal("u", 2.0, shape=3)[year] + areas[np.arange(300) % 10]
        pm.Poisson("y", pm.math.exp(fields + effects), observed=np.arange(300) % 4)
    target = target_of(model, None, model.initial_point(), {})[0]
    gaussian = Approximations(target, target.start, None).at(target.start)
    z = np.random.default_rng(0).standard_normal((2, len(gaussian.mean)))
    np.testing.assert_allclose(gaussian.whiten(gaussian.states(z).x), z, atol=1e-5)


@pytest.mark.slow
def test_proposals_by_nuts_keep_the_chain_exact(monkeypatch):
    monkeypatch.setattr(Thresholds, "hopeless_error", 0.0)
    y = np.random.default_rng(0).poisson(np.exp(np.linspace(-1.5, 2.5, 8)))
    with pm.Model():
        u = pm.Normal("u", 0, pm.LogNormal("tau", 0.5, 0.4), shape=8)
        pm.Poisson("y", pm.math.exp(u), observed=y)
        idata = fit(200, tune=30, exact=True)
    assert idata.sample_stats.attrs["route"] == "nuts"
    assert idata.sample_stats["gradients"].min() > 0
    tau = np.geomspace(0.3, 9, 60)[:, None]
    nodes = np.linspace(-6, 6, 601)
    each = stats.poisson.pmf(y[:, None, None], np.exp(tau * nodes)) @ stats.norm.pdf(nodes)
    weights = each.prod(axis=0)[:, None] * stats.norm.pdf(np.log(tau), 0.5, 0.4)
    check_moments(np.log(idata.posterior["tau"]), np.log(tau), weights)


@pytest.mark.slow
def test_many_parameters_beside_integrated_ones(monkeypatch):
    monkeypatch.setattr(Thresholds, "surrogate_parameters", 7)
    y = np.random.default_rng(0).poisson(2, 8)
    with pm.Model():
        own = pm.Gamma("own", 4, 4, shape=8)
        pm.Poisson("y", own * pm.math.exp(pm.Normal("u", 0.5, 0.5, shape=8)), observed=y)
        idata = fit(120, tune=15)
    assert idata.sample_stats.attrs["route"] == "nuts"
    # Given `u`, a count is negative binomial.
    u = 0.5 + 0.5 * NODES
    weights = stats.nbinom.pmf(y[:, None], 4, 4 / (4 + np.exp(u))) * NORMAL
    weights /= weights.sum(axis=1, keepdims=True)
    mean, found = weights @ u, idata.posterior["u"].values[0]
    scores = (found - mean) / np.sqrt(weights @ u**2 - mean**2)
    assert abs(scores.mean()) < 0.1 and abs(scores.std() - 1) < 0.1


def test_the_audit_is_not_fooled_by_a_surrogate_that_is_far_off(monkeypatch):
    def astray(density, mode, rng):
        return Surrogate.gaussian(mode._replace(location=mode.parameters([40]), axes=5 * mode.axes))

    monkeypatch.setattr(stages, "learn_surrogate", astray)
    y = np.random.default_rng(0).normal(0, np.hypot(1, 0.5), 400)
    with pm.Model():
        pm.Normal("y", pm.Normal("u", 0, pm.LogNormal("tau"), shape=400), 0.5, observed=y)
        idata = fit(40, tune=20)
    assert not idata.sample_stats.attrs["audit_ok"]
    assert abs(idata.posterior["tau"].mean() - np.sqrt(y.var() - 0.25)) < 0.05


@pytest.mark.parametrize("way", ["exact", "kept", "remade", "factorised"])
@pytest.mark.slow
def test_a_dispersion_a_scale_and_skewed_effects(way, monkeypatch):
    interpolated = way in ("kept", "remade")
    monkeypatch.setattr(interpolation, "_TOLERANCE", 0.05 * interpolated)
    monkeypatch.setattr(interpolation, "_FEW", 40 * (way == "kept"))
    made, make = [], Approximations.at
    monkeypatch.setattr(Approximations, "at", lambda *given: made.append(1) or make(*given))
    rng = np.random.default_rng(1)
    y = rng.poisson(rng.gamma(2, np.exp(rng.normal(0, 0.8, 40)) / 2, (5, 40)))
    with pm.Model():
        u = pm.Normal("u", 0, pm.LogNormal("tau", 0, 0.5), shape=40)
        mu, alpha = pm.math.exp(u[np.tile(np.arange(40), 5)]), pm.LogNormal("alpha", 0.7, 0.5)
        pm.NegativeBinomial("y", mu=mu, alpha=alpha, observed=y.ravel())
        idata = fit(350, exact=way == "exact")
    attrs = idata.sample_stats.attrs
    assert (attrs["route"], attrs["audit_ok"]) == ("exact" if way == "exact" else "short cut", 1)
    assert ("interpolation_error" in attrs) == interpolated == (len(made) < 100)
    tau, alpha = np.geomspace(0.3, 2, 25)[:, None, None], np.geomspace(0.5, 12, 25)[:, None]
    p = alpha / (alpha + np.exp(tau * NODES))
    each = stats.nbinom.pmf(y[..., None, None, None], alpha, p).prod(axis=0) * NORMAL
    given = each / (marginal := each.sum(axis=-1, keepdims=True))
    priors = stats.norm.logpdf(np.log(tau), 0, 0.5) + stats.norm.logpdf(np.log(alpha), 0.7, 0.5)
    weights, found = special.softmax(np.log(marginal).sum(axis=0) + priors), idata.posterior
    check_moments(np.log(found["tau"]), np.log(tau), weights)
    check_moments(np.log(found["alpha"]), np.log(alpha), weights)

    def moments_of_total(values):
        means = (given * values).sum(axis=-1, keepdims=True)
        variance = (given * (values - means) ** 2).sum(axis=(0, -1))[..., None]
        return means.sum(axis=0) + np.sqrt(variance) * [-1, 1], weights * [0.5, 0.5]

    # The Gaussian at the mode overstates this total by two thirds of its sd.
    check_moments(np.exp(found["u"].values).sum(axis=-1), *moments_of_total(np.exp(tau * NODES)))
    # This is off if the effects do not belong to the scale that is stored with them.
    scaled = (found["u"].values ** 2).sum(axis=-1) / found["tau"].values ** 2
    check_moments(scaled, *moments_of_total(NODES**2))


@pytest.mark.parametrize("dim", [2, 3, 6])
def test_interpolation_follows_a_smooth_function_and_does_not_magnify_noise(dim):
    sample, fresh = np.random.default_rng(0).standard_normal((2, 400, dim))
    design = DesignPoints(sample)
    weights = design.weights(fresh)
    assert np.sqrt((weights**2).sum(axis=1).mean()) < 2.5
    known, wanted = (np.exp(u.sum(axis=1) / np.sqrt(dim) / 10) for u in (design.points, fresh))
    assert (weights @ known - wanted).std() < 0.1 * wanted.std()


def test_a_map_with_an_effect_for_each_area_mixes_well():
    rng, cells = np.random.default_rng(0), np.arange(900).reshape(30, 30)
    edges = np.vstack([np.stack([c[:-1], c[1:]], -1).reshape(-1, 2) for c in (cells, cells.T)])
    risk = np.sin(cells // 30 / 3) * np.cos(cells % 30 / 4) + rng.normal(0, 0.8, cells.shape)
    areas = pd.DataFrame({"population": 10, "events": rng.poisson(2 * np.exp(risk.ravel()))})
    idata = fit(100, tune=10, exact=True, model=latent_speed.bym2_model(areas, edges))
    assert idata.sample_stats.attrs["audit_dependence"] < 0.7
    assert idata.sample_stats["accepted"].mean() > 0.65
    own = idata.posterior["sigma"] * np.sqrt(1 - idata.posterior["rho"])
    assert abs(own.mean() - 0.8) < 3 * own.std() < 0.2


def test_two_predictors_and_no_parameters():
    y = np.array([[0.3, 2.5, -1.0], [1.1, 0.9, 1.2]])
    with pm.Model():
        m, s, group = pm.Normal("m", shape=2), pm.Normal("s", 0, 0.5, shape=2), [0, 0, 0, 1, 1, 1]
        pm.Normal("y", m[group], pm.math.exp(s[group]), observed=y.ravel())
        idata = fit(500)
    assert idata.sample_stats.attrs["route"] == "exact"
    m, s = NODES[:, None] / 2, NODES / 2
    for k, own in enumerate(y):
        weights = stats.norm.pdf(own[:, None, None], m, np.exp(s)).prod(axis=0)
        weights *= stats.norm.pdf(m) * NORMAL
        check_moments(idata.posterior["m"][..., k], m, weights)
        check_moments(idata.posterior["s"][..., k], s, weights)


@pytest.mark.parametrize("exact", [None, True])
def test_a_field_under_gaussian_data_matches_dense_algebra(exact):
    X = points("square", 90)
    y = simulate(matern(X, X, 1.5, 0.2) + 0.25 * np.eye(90))
    with pm.Model():
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1, 0.7))
        f = gf.Latent(cov_func=cov, method=gf.HMatrix(4, leaf_size=16)).prior("f", X)
        pm.Normal("y", f, 0.5, observed=y)
        found = fit(200, exact=exact).posterior
    grid, logs, values = np.linspace(-3.5, 0.5, 60)[:, None], [], []
    for [log_ls] in grid:
        K = matern(X, X, 1.5, np.exp(log_ls))
        logs.append(stats.multivariate_normal(cov=K + 0.25 * np.eye(90)).logpdf(y))
        solved = np.linalg.solve(K + 0.25 * np.eye(90), K[0])
        values.append(solved @ y + np.sqrt(1 - solved @ K[0]) * np.array([-1, 1]))
    weights = special.softmax(np.array(logs)[:, None] + stats.norm.logpdf(grid, -1, 0.7)) * [1, 1]
    check_moments(np.log(found["ls"]), grid, weights)
    check_moments(found["f"][..., 0], np.array(values), weights)


@pytest.fixture(scope="module")
def survey():
    X, rng = points("square", 70), np.random.default_rng(0)
    crew, y = rng.integers(3, size=70), rng.poisson(np.exp(1 + np.sin(5 * X[:, 0])))
    with pm.Model(coords={"site": np.arange(70) + 100, "crew": list("abc")}) as model:
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1, 0.5))
        gp = gf.Latent(cov_func=cov, method=gf.HMatrix(4, leaf_size=16))
        f = gp.prior("f", X, dims="site")
        u = pm.ZeroSumNormal("u", 0.3, dims="crew")
        mu = pm.Deterministic("mu", pm.math.exp(f + u[pm.Data("who", crew)]), dims="site")
        pm.Deterministic("many", (mu > 3).sum())
        pm.Poisson("y", mu, observed=y, dims="site")
    return model, gp, X, crew, y


@pytest.fixture(scope="module")
def fitted(survey):
    return fit(12, model=survey[0], chains=2, idata_kwargs={"include_transformed": True})


def test_the_result_serves_as_that_of_pm_sample(survey, fitted):
    (model, gp, X, crew, y), idata = survey, fitted.copy()
    with model, pytensor.config.change_flags(mode=QUICK):
        pm.compute_log_likelihood(idata, progressbar=False)
        predictive = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=0)
    found = idata.posterior
    assert set(found.data_vars) == {v.name for v in [*model.unobserved_RVs, *model.value_vars]}
    assert found["mu"].dims == ("chain", "draw", "site")
    assert list(found["u"].crew) == list("abc")
    assert found["many"].dtype.kind == "i"
    np.testing.assert_array_equal(idata.observed_data["y"], y)
    np.testing.assert_array_equal(idata.constant_data["who"], crew)
    np.testing.assert_allclose(found["u"].sum("crew"), 0, atol=1e-9)
    np.testing.assert_allclose(np.log(found["mu"]), found["f"] + found["u"].values[..., crew])
    # PyMC computes this from the white noise, which must therefore give the stored field.
    expected = stats.poisson.logpmf(y, found["mu"])
    np.testing.assert_allclose(idata.log_likelihood["y"], expected, rtol=1e-5)
    assert np.corrcoef(predictive.posterior_predictive["y"].mean(("chain", "draw")), y)[0, 1] > 0.6
    again = gp.predict_posterior(idata, X[:5], progressbar=False)
    np.testing.assert_allclose(again["mean"], found["f"].mean(("chain", "draw"))[:5], atol=0.01)


def test_seeds_reproduce_in_other_processes_and_with_fewer_names(survey, fitted):
    again = fit(12, model=survey[0], chains=2, cores=2, var_names=["mu"], check=True)
    assert list(again.posterior.data_vars) == ["mu"]
    assert again.sample_stats.attrs["check_ok"] == 1
    np.testing.assert_allclose(fitted.posterior["mu"], again.posterior["mu"], rtol=1e-6)
    assert not np.allclose(*again.posterior["mu"])


@pytest.mark.parametrize(
    ("method", "spread", "interpolated"),
    [
        (gf.HMatrix(leaf_size=16), 0.1, True),
        (gf.SparseCholesky(10), 0.1, True),
        (gf.HMatrix(leaf_size=16), 1.0, False),
        (gf.HMatrix(leaf_size=16), 0.0, True),
    ],
)
@pytest.mark.slow
def test_the_white_noise_of_a_block_gives_its_fields(method, spread, interpolated, monkeypatch):
    monkeypatch.setattr(white_noise, "_LEAST_SIZE", 1)
    factorised, whiten = [], RowFactor.whiten
    monkeypatch.setattr(RowFactor, "whiten", lambda *a: factorised.append(1) or whiten(*a))
    X = points("square", 90)
    y = np.sin(5 * X[:, 0]) + np.random.default_rng(0).normal(size=90)
    with pm.Model():
        ls = pm.LogNormal("ls", -1.5, spread) if spread else 0.2
        eta = pm.LogNormal("eta", 0, spread) if spread else 1.0
        f = gf.Latent(cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls), method=method).prior("f", X)
        pm.Normal("y", f, pm.LogNormal("sigma", 0, 0.2), observed=y)
        found = fit(80, exact=False).posterior
        again = pm.compute_deterministics(
            xr.Dataset({name: found[name] for name in found.data_vars if name != "f"}),
            progressbar=False,
            compile_kwargs={"mode": QUICK},
        )
    assert (len(factorised) < 25) == interpolated
    np.testing.assert_allclose(again["f"], found["f"], atol=1e-3 if interpolated else 1e-7)


def prevalence_in_five_villages():
    rng = np.random.default_rng(0)
    X = np.c_[np.repeat([0, 35, 140, 230, 260], 20), np.zeros(100)] + rng.normal(0, 6, (100, 2))
    y = rng.binomial(20, special.expit(simulate(0.6 * matern(X, X, 2.5, 25) + 0.3 * np.eye(100))))
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", np.log(20), 0.8), pm.LogNormal("eta", -0.3, 0.3)
        f = gf.Latent(cov_func=eta**2 * pm.gp.cov.Matern52(2, ls=ls)).prior("f", X)
        pm.Binomial("y", 20, logit_p=pm.Normal("u", 0, 0.55, shape=100) + f, observed=y)
    return model


@pytest.mark.parametrize(("seed", "tolerance"), [(0, np.inf), (3, interpolation._TOLERANCE)])
def test_no_draw_of_the_short_cut_is_too_rough_for_its_lengthscale(seed, tolerance, monkeypatch):
    # However well it passes entry by entry.
    monkeypatch.setattr(interpolation, "_TOLERANCE", tolerance)
    tested, bounds = [], interpolation._bounds
    monkeypatch.setattr(interpolation, "_bounds", lambda *a: tested.append(1) or bounds(*a))
    idata = fit(600, exact=False, model=prevalence_in_five_villages(), random_seed=seed)
    assert tested
    # The data fix few directions, so the noise is nearly standard normal: this is 7 sds out.
    assert (idata.posterior["f_rotated_"].values ** 2).mean(axis=-1).max() < 2


@pytest.mark.slow
def test_the_log_prior_of_the_short_cut_is_that_of_the_exact_sampler():
    model, logs, sensitivities = prevalence_in_five_villages(), [], []
    for exact in (False, True):
        idata = fit(1500, exact=exact, model=model)
        pm.stats.compute_log_prior(
            idata, model=model, progressbar=False, compile_kwargs={"mode": QUICK}
        )
        prior = idata.log_prior
        logs.append(sum(prior[n].values.reshape(1500, -1).sum(axis=1) for n in prior.data_vars))
        # On their own scale, the one largest draw decides the sensitivity.
        for name in ("ls", "eta"):
            idata.posterior[name] = np.log(idata.posterior[name])
        found = az.psense(idata, var_names=["ls", "eta"], group="prior")
        sensitivities.append([float(found[name]) for name in ("ls", "eta")])
    check_moments(logs[0][None], logs[1], np.ones(1500), slack=0.1)
    # Between runs of the exact sampler alone, the difference has an sd of about 0.07.
    np.testing.assert_allclose(*sensitivities, atol=0.2)


def test_a_draw_of_slopes_under_a_marginal_field_takes_no_factorisation(monkeypatch):
    made, make = [], RowFactor.__init__
    monkeypatch.setattr(RowFactor, "__init__", lambda *a: made.append(1) or make(*a))
    X, rng = points("square", 120), np.random.default_rng(0)
    y = simulate(matern(X, X, 1.5, 0.2) + 0.09 * np.eye(120)) + 2 * X[:, 0]
    with pm.Model():
        mean = pm.gp.mean.Linear(pm.Normal("slopes", 0, 3, shape=2))
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1.6, 0.3))
        gp = gf.Marginal(mean_func=mean, cov_func=cov, method=gf.HMatrix(3, leaf_size=16))
        gp.marginal_likelihood("y", X, y, sigma=0.3)
        found = fit(1000).posterior
    assert len(made) < 1000
    standardised = []
    for k in rng.choice(1000, 400, replace=False):
        weighted = np.linalg.solve(matern(X, X, 1.5, found.ls.values[0, k]) + 0.09 * np.eye(120), X)
        precision = X.T @ weighted + np.eye(2) / 9
        gap = found.slopes.values[0, k] - np.linalg.solve(precision, y @ weighted)
        standardised.append(gap @ np.linalg.cholesky(precision))
    np.testing.assert_allclose(np.mean(standardised, axis=0), 0, atol=0.2)
    np.testing.assert_allclose(np.cov(np.transpose(standardised)), np.eye(2), atol=0.25)


@pytest.mark.parametrize("radius", [None, 0.5])
def test_a_few_effects_that_sum_to_zero_are_interpolated(radius, monkeypatch):
    if radius:
        # Most draws then lie beyond the design points, and must be factorised.
        monkeypatch.setattr(
            DesignPoints, "_radius", property(lambda _: radius, lambda *_: None), False
        )
    y = np.random.default_rng(0).normal(np.linspace(-1, 1, 12), 0.5, (4, 12))
    with pm.Model():
        u = pm.ZeroSumNormal("u", pm.LogNormal("tau", 0, 0.5), shape=12)
        pm.Normal("y", u, 0.5, observed=y)
        idata = fit(4000, exact=False)
    assert idata.sample_stats.attrs["interpolation_error"] < 0.05
    u, tau = (idata.posterior[name].values[0] for name in ("u", "tau"))
    variance = 1 / (16 + tau[:, None] ** -2)
    white = (u - 16 * variance * (y.mean(axis=0) - y.mean())) / np.sqrt(variance)
    np.testing.assert_allclose(np.cov(white.T), np.eye(12) - 1 / 12, atol=0.08)
    np.testing.assert_allclose(u.sum(axis=1), 0, atol=1e-8)


def test_data_that_pymc_5_has_listed_twice_count_once():
    with pm.Model() as model:
        model.observed_RVs.append(pm.Normal("y", pm.Normal("m"), observed=3.0))
        check_moments(fit().posterior["m"], 1.5 + NODES / np.sqrt(2), NORMAL)
    assert len(model.observed_RVs) == 2


def test_a_chain_can_be_sent_to_a_worker(survey, monkeypatch):
    def here(client, task, shared, work):
        return (task(shared, *cloudpickle.loads(cloudpickle.dumps(item))) for item in work)

    monkeypatch.setattr(running.workers, "in_order", here)
    idata = fit(5, model=survey[0], chains=2, tune=3, exact=True, client=object())
    assert idata.posterior["f"].shape == (2, 5, 70)
    assert list(idata.posterior["site"][:2]) == [100, 101]
    assert not np.allclose(*idata.posterior["f"])


def test_a_trace_of_the_users_and_an_interruption(survey, fitted):
    def interrupt(trace, draw):
        if draw.draw_idx == 6:
            raise KeyboardInterrupt

    with survey[0], pytensor.config.change_flags(mode=QUICK):
        own = fit(12, trace=pm.backends.NDArray(), callback=interrupt).posterior
    np.testing.assert_allclose(own["mu"], fitted.posterior["mu"][:1, :7], rtol=1e-5)


@pytest.mark.parametrize(("sigma", "ok"), [(3.0, True), (0.002, False)])
def test_the_check_of_a_field_looks_as_closely_as_the_data_do(sigma, ok, recwarn):
    X = points("square", 300)
    y = simulate(matern(X, X, 1.5, 0.3) + sigma**2 * np.eye(300))
    with pm.Model():
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1, 0.5))
        gp = gf.Latent(cov_func=cov, method=gf.HMatrix(0.5, leaf_size=8))
        pm.Normal("y", gp.prior("f", X), sigma, observed=y)
        attrs = fit(10, check=True).sample_stats.attrs
    assert attrs["check_ok"] == ok, attrs["check"]
    assert any("quick check" in str(w.message) for w in recwarn) != ok


def test_a_field_that_does_not_qualify_is_explained():
    X = points("square", 70)
    with pm.Model(), pytest.raises(ValueError, match=r"(?s)has 70.*corners.*pm\.sample"):
        f, g = (gf.Latent(cov_func=pm.gp.cov.Matern32(2, ls=0.3)).prior(n, X) for n in "fg")
        pm.Poisson("y", pm.math.exp(f), observed=np.ones(70))
        pm.Laplace("z", g, 1.0, observed=np.ones(70))
        fit()


@pytest.mark.parametrize(
    ("settings", "error"),
    [({"exact": "yes"}, TypeError), ({"var_names": ["z"]}, ValueError), ({"tune": -1}, ValueError)],
)
def test_bad_settings_are_named(survey, settings, error):
    with pytest.raises(error, match=next(iter(settings))):
        fit(model=survey[0], **settings)
