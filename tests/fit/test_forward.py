"""Fields that the data see through a sum, a product or a solver, against importance sampling."""

import calibration
import forward
import forward_models
import numpy as np
import pymc as pm
import pytest
from forward_models import Function, aquifer, cells
from scipy import special, stats
from support import QUICK

import pymc_gf as gf
from pymc_gf._answers.validation import reweighting
from pymc_gf._engine import system
from pymc_gf._marginalize import marginalize_model

QUIET = {"progressbar": False, "random_seed": 0}
X, METHOD = cells(9), gf.HMatrix(rho=6, leaf_size=16)
KERNEL = pm.gp.cov.Matern32(2, ls=0.2)
# Four districts of unlike shapes.
DISTRICT = (X[:, 0] > 0.4) + 2 * (X[:, 1] > 0.3 + 0.4 * X[:, 0])
A = (np.arange(4)[:, None] == DISTRICT) * np.random.default_rng(0).gamma(2, 0.1, 81)
SHARES, COUNTS, HEADS = A / A.sum(axis=1, keepdims=True), [2, 14, 6, 3], [0.75, 0.3]
AQUIFER = aquifer(9, np.array([40, 20]))


def counts(f):
    pm.Poisson("y", A @ pm.math.exp(f), observed=COUNTS)
    return lambda F: stats.poisson.logpmf(COUNTS, np.exp(F) @ A.T)


def prevalence(f):
    pm.Binomial("y", 8, SHARES @ pm.math.sigmoid(f), observed=[1, 7, 4, 2])
    return lambda F: stats.binom.logpmf([1, 7, 4, 2], 8, special.expit(F) @ SHARES.T)


def potential(f):
    pm.Potential("y", pm.logp(pm.Poisson.dist(A @ pm.math.exp(f)), np.array(COUNTS)))
    return lambda F: stats.poisson.logpmf(COUNTS, np.exp(F) @ A.T)


def solver(f):
    pm.Normal("y", Function(AQUIFER.heads, adjoint=AQUIFER.adjoint)(f), 0.1, observed=HEADS)
    return lambda F: stats.norm.logpdf(HEADS, [*map(AQUIFER.heads, F)], 0.1)


def model_of(data):
    """Return the model, and the log densities of its data for a batch of fields."""
    with pm.Model() as model:
        eta = pm.LogNormal("eta", -0.2, 0.3)
        model.gp = gf.Latent(cov_func=eta**2 * KERNEL, method=METHOD)
        return model, data(model.gp.prior("f", X))


def prior_draws(count):
    """Return rows of `eta` and the field."""
    rng, root = np.random.default_rng(1), np.linalg.cholesky(KERNEL(X).eval(mode=QUICK))
    eta = rng.lognormal(-0.2, 0.3, (count, 1))
    return np.hstack([eta, eta * rng.standard_normal((count, 81)) @ root.T])


def require_posterior(idata, draws, logs):
    weights = special.softmax(logs)
    assert 1 / (weights @ weights) > 1500
    sd = np.sqrt(weights @ (draws - (mean := weights @ draws)) ** 2)
    eta = idata.posterior["eta"].values.ravel()
    found = np.column_stack([eta, idata.posterior["f"].values.reshape(len(eta), -1)])
    for error in (found.mean(axis=0) - mean) / sd, found.std(axis=0) / sd - 1:
        assert abs(error[0]) < 0.12 and np.sqrt(np.mean(error[1:] ** 2)) < 0.08


@pytest.mark.parametrize(
    ("data", "exact"),
    [
        (counts, None),
        (prevalence, True),
        pytest.param(potential, None, marks=pytest.mark.slow),
        pytest.param(solver, None, marks=pytest.mark.slow),
    ],
)
def test_the_posterior_is_the_true_one_and_not_a_linearised_one(data, exact):
    model, logp = model_of(data)
    idata = gf.fit(600, model=model, exact=exact, cores=1, **QUIET)
    assert idata.sample_stats.attrs["integrated"].startswith("Integrating out f")
    draws = prior_draws(15_000 if data is solver else 200_000)
    logs = logp(draws[:, 1:]).sum(axis=1)
    require_posterior(idata, draws, logs)
    evidence = special.logsumexp(logs) - np.log(len(logs))
    assert abs(idata.sample_stats.attrs["log_marginal_likelihood"] - evidence) < 0.2


@pytest.fixture(scope="module")
def districts():
    model, logp = model_of(counts)
    draws = prior_draws(200_000)
    return model, gf.fit(model=model, cores=1, **QUIET), draws, logp(draws[:, 1:])


@pytest.mark.parametrize("refits", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_each_district_is_predicted_from_the_others(districts, refits, monkeypatch):
    monkeypatch.setattr(reweighting, "_MOST_NONLINEAR", 0.0 if refits else np.inf)
    model, idata, _, logs = districts
    whole = logs.sum(axis=1, keepdims=True)
    true = special.logsumexp(whole) - special.logsumexp(whole - logs, axis=0)
    found = gf.cross_validate(idata, np.arange(4), model=model, **QUIET)
    # A refit averages over joint draws, so its error is that of Monte Carlo alone.
    allowed = 3 * found["folds"]["mcse"].values if refits else 0.2
    assert (abs(found["log_density"]["y"].values - true) < allowed).all()
    assert found["folds"]["refitted"].all() == refits


def test_a_total_over_new_places_is_that_of_the_true_posterior(districts):
    model, idata, draws, logs = districts
    with model.copy() as extended:
        pm.Deterministic("total", pm.math.exp(model.gp.conditional("new", X + 1e-6)).sum())
    found = gf.predict(idata, "total", model=extended, **QUIET)
    true = special.softmax(logs.sum(axis=1)) @ np.exp(draws[:, 1:]).sum(axis=1)
    assert abs(found["mean"] - true) < 0.15 * found["sd"]


def test_another_sampler_gets_the_true_marginal(districts):
    model, _, draws, logs = districts
    with gf.marginalize(model, progressbar=False):
        settings = {"chains": 2, "cores": 1, "compile_kwargs": {"mode": QUICK}, **QUIET}
        given = pm.sample(600, tune=200, nuts_sampler="pymc", **settings)
        require_posterior(gf.recover(given, **QUIET), draws, logs.sum(axis=1))


def test_both_factors_of_a_product_are_integrated_out():
    y = np.random.default_rng(0).normal(0.7 * np.sin(4 * X[:, 0]), 1.0)
    with pm.Model():
        f = gf.Latent(cov_func=(pm.LogNormal("eta", -0.2, 0.3)) ** 2 * KERNEL, method=METHOD)
        pm.Normal("y", pm.Normal("slope", 1, 0.5, shape=81) * f.prior("f", X), 2.0, observed=y)
        idata = gf.fit(600, cores=1, **QUIET)
    assert idata.sample_stats.attrs["integrated"].endswith("; sampling eta.")
    F = (draws := prior_draws(100_000))[:, 1:]
    require_posterior(idata, draws, stats.norm.logpdf(y, F, np.hypot(2.0, F / 2)).sum(axis=1))


def test_a_solver_without_a_gradient_is_refused():
    model, _ = model_of(lambda f: pm.Normal("y", Function(AQUIFER.heads)(f), observed=HEADS))
    with pytest.raises(ValueError, match="no gradient"):
        gf.fit(model=model, integrate=["f"], **QUIET)


def test_rays_stay_out_of_the_sparse_factor_and_keep_their_density(monkeypatch):
    model, G, y = forward_models.rays(24, 4, gf.HMatrix(rho=4, leaf_size=16))
    point = {"sigma_log__": -3.0, "ls_log__": -1.8, "eta_log__": -0.2}

    def density():
        latent = marginalize_model(model)
        outputs = [latent.laplace_logp, *pm.pytensorf.grad(latent.laplace_logp, latent.sampled)]
        function = pm.compile(latent.sampled, outputs, mode=QUICK)
        return latent.at(point).system.wide, function(**point)

    wide, found = density()
    monkeypatch.setattr(system, "_NARROW", 10**6)
    none, whole = density()
    assert len(wide.rows) == 16 and none is None
    np.testing.assert_allclose(found, whole, rtol=1e-6)
    sigma, ls, eta = np.exp(values := list(point.values()))
    K = eta**2 * pm.gp.cov.Matern32(2, ls=ls)(cells(24)).eval(mode=QUICK)
    true = stats.multivariate_normal.logpdf(y, cov=G @ K @ G.T + sigma**2 * np.eye(16))
    priors = stats.norm.logpdf(values, [np.log(0.02), -1.5, -0.3], 0.5).sum()
    assert abs(found[0] - true - priors) < 0.05


def test_the_solvers_of_the_benchmarks_have_their_gradients():
    for flow in AQUIFER, forward_models.membrane():
        rng = np.random.default_rng(0)
        f, step = rng.normal(size=(2, flow.B.shape[1]))
        seed = rng.normal(size=len(flow.heads(f)))
        slope = seed @ (flow.heads(f + 1e-6 * step) - flow.heads(f - 1e-6 * step)) / 2e-6
        np.testing.assert_allclose(flow.adjoint(f, seed) @ step, slope, rtol=1e-5)


@pytest.mark.slow
def test_the_benchmarks_at_a_small_size():
    model, G, y = forward_models.rays(16, 5)
    assert forward.ray_error(gf.fit(model=model, cores=1, **QUIET), G, y) < 0.08
    ranks = calibration.integrated_ranks("districts", range(2))["links"]
    assert 4 < np.mean(ranks) < 15


def test_rows_may_read_many_predictors():
    """Five kinds, each with a field on 16 sites, of which the data show one at seven sites."""
    sites, kinds = cells(4), np.arange(7) // 4
    with pm.Model():
        gp = gf.Latent(cov_func=pm.LogNormal("eta", 0, 0.3) ** 2 * KERNEL)
        pm.Categorical("y", logit_p=gp.prior("f", sites, n_outputs=5).T[:7], observed=kinds)
        idata = gf.fit(600, cores=1, **QUIET)
    rng, root = np.random.default_rng(1), np.linalg.cholesky(KERNEL(sites).eval(mode=QUICK))
    eta = rng.lognormal(0, 0.3, (200_000, 1, 1))
    F = eta * rng.standard_normal((len(eta), 5, 16)) @ root.T
    logs = special.log_softmax(F, axis=1)[:, kinds, np.arange(7)].sum(axis=1)
    require_posterior(idata, np.column_stack([eta[:, 0], F.reshape(-1, 80)]), logs)


def test_cases_in_a_district_without_people_are_refused():
    empty = A * [[0], [1], [1], [1]]
    model, _ = model_of(lambda f: pm.Poisson("y", empty @ pm.math.exp(f), observed=COUNTS))
    with pytest.raises(ValueError, match="not finite"):
        gf.fit(model=model, **QUIET)


def test_the_reference_for_nuts_only_changes_variables():
    rng, X, root = np.random.default_rng(0), cells(3), np.random.default_rng(1).normal(size=(9, 4))
    with pm.Model() as model:
        pm.Flat("level")
        forward._dense_field(root, rng.normal(size=4), KERNEL, X)
    outputs = model.replace_rvs_by_values([model["f"]])[0], model.logp()
    at = model.compile_fn(outputs, inputs=model.value_vars, mode=QUICK)
    f, logp = at({"level": 0.3, "z": (z := rng.normal(size=9))})
    jacobian = np.array([at({"level": 0.3, "z": z + step})[0] - f for step in np.eye(9)])
    density = stats.multivariate_normal(cov=KERNEL(X).eval() + 1e-8 * np.eye(9)).logpdf(f)
    expected = density + np.linalg.slogdet(jacobian)[1] + 4.5 * np.log(2 * np.pi)
    assert logp == pytest.approx(expected, abs=1e-8)
