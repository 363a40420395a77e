"""`gf.marginalize` and `gf.recover` around other samplers, against quadrature."""

import warnings

import arviz as az
import cloudpickle
import evidence
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats
from support import QUICK

import pymc_gf as gf

QUIET = {"progressbar": False, "random_seed": 0}
RNG = np.random.default_rng(0)
Y = RNG.poisson(np.exp(RNG.normal(0.5, 0.8, 90))[:, None], (90, 2))


def log_joint(tau, u):
    """Return the log density of each group's effect `u` and data, along a last axis."""
    return stats.norm.logpdf(u, 0.5, tau) + stats.poisson.logpmf(Y.T[:, None], np.exp(u)).sum(0)


U, LOG_TAU = np.linspace(-7, 6, 400)[:, None], np.linspace(-1.2, 0.6, 181)
LOGS = [special.logsumexp(log_joint(np.exp(t), U), axis=0).sum() for t in LOG_TAU]
WEIGHTS = special.softmax(LOGS + stats.norm.logpdf(LOG_TAU))
MEAN = WEIGHTS @ LOG_TAU
SD = np.sqrt(WEIGHTS @ (LOG_TAU - MEAN) ** 2)


@pytest.fixture(scope="module")
def models():
    with pm.Model(coords={"group": range(90)}) as model:
        u = pm.Normal("u", pm.Data("level", 0.5), pm.LogNormal("tau"), dims="group")
        pm.Poisson("y", pm.math.exp(u[np.arange(180) // 2]), observed=Y.ravel())
        pm.Deterministic("total", pm.math.exp(u).sum())
    return model, gf.marginalize(model, progressbar=False)


def draws_of(log_tau):
    return xr.Dataset({"tau": (("chain", "draw"), np.exp(log_tau))})


def require_exact(idata):
    found = np.log(idata.posterior["tau"].values)
    assert abs(found.mean() - MEAN) < 0.15 * SD and abs(found.std() / SD - 1) < 0.12
    each = [special.softmax(log_joint(np.exp(t), U), axis=0).T @ np.exp(U) for t in LOG_TAU]
    total = idata.posterior["total"]
    assert abs(total.mean() - WEIGHTS @ np.sum(each, axis=(1, 2))) < 0.15 * total.std()


def test_the_model_has_the_marginal_density_and_leaves_the_whole_as_it_was(models):
    model, small = models
    assert [rv.name for rv in small.free_RVs] == ["tau"] and len(model.free_RVs) == 2
    logp, slope = small.compile_logp(mode=QUICK), small.compile_dlogp(mode=QUICK)
    true = np.add(LOGS, stats.norm.logpdf(LOG_TAU)) + 90 * np.log(U[1, 0] - U[0, 0])
    for k in np.flatnonzero(np.abs(LOG_TAU - MEAN) < 2 * SD)[::8]:
        assert logp({"tau_log__": LOG_TAU[k]}) == pytest.approx(true[k], abs=0.25)
        expected = np.gradient(true, LOG_TAU)[k]
        assert slope({"tau_log__": LOG_TAU[k]}) == pytest.approx(expected, abs=0.15 / SD)
    copy = cloudpickle.loads(cloudpickle.dumps(small))
    assert copy.compile_logp(mode=QUICK)({"tau_log__": MEAN}) == logp({"tau_log__": MEAN})


@pytest.mark.parametrize(
    ("shift", "scale", "outcome"),
    [(0, 1, "kept"), (0.3, 1.25, "reweighted"), (7, 0.3, "moved"), (np.inf, 1, "moved")],
)
def test_draws_are_kept_reweighted_or_moved(shift, scale, outcome, models):
    given = MEAN + SD * (shift + scale * np.random.default_rng(1).normal(size=(2, 600)))
    idata = gf.recover(draws_of(given), models[1], **QUIET)
    attrs = idata.sample_stats.attrs
    assert attrs["given"] == outcome and idata.posterior["u"].dims == ("chain", "draw", "group")
    assert attrs["given_mean_shift"] == pytest.approx(shift, abs=0.12)
    assert np.allclose(idata.posterior["tau"], np.exp(given)) == (outcome == "kept")
    assert idata.posterior["u"].shape == (2, 600, 90) and "y" in idata.observed_data
    require_exact(idata)


@pytest.mark.parametrize("way", ["nuts", "advi"])
@pytest.mark.slow
def test_pymcs_own_methods_run_on_it(way, models):
    with models[1]:
        if way == "nuts":
            idata = pm.sample(600, tune=300, chains=2, cores=2, nuts_sampler="pymc", **QUIET)
        else:
            idata = pm.fit(1000, compile_kwargs={"mode": QUICK}, **QUIET).sample(1000)
        require_exact(gf.recover(idata, **QUIET))


def test_a_point_gives_the_conditional_posterior_with_its_skewness(models):
    with models[1], warnings.catch_warnings(action="ignore", category=FutureWarning):
        point = pm.find_MAP(progressbar=False, compile_kwargs={"mode": QUICK})
        idata = gf.recover(point, var_names=["tau", "u"], **QUIET)
    tau, u = idata.posterior["tau"].values, idata.posterior["u"].values.reshape(-1, 90)
    assert np.ptp(tau) == 0 and abs(np.log(tau[0, 0]) - MEAN) < 0.5 * SD
    weights = special.softmax(log_joint(tau[0, 0], U), axis=0)
    mean = (weights * U).sum(axis=0)
    sd = np.sqrt((weights * (U - mean) ** 2).sum(axis=0))
    assert np.sqrt(np.mean(((u.mean(axis=0) - mean) / sd) ** 2)) < 0.06
    skewness = (weights * ((U - mean) / sd) ** 3).sum(axis=0).mean()
    assert stats.skew(u).mean() == pytest.approx(skewness, abs=0.04) and skewness < -0.2
    assert idata.sample_stats.attrs["given"] == "point"


def test_draws_from_two_modes_keep_their_shares():
    with pm.Model() as model:
        a = pm.Mixture("a", [0.7, 0.3], pm.Normal.dist([-2.5, 0.5], 0.15))
        pm.Normal("y", pm.Normal("u", 0 * a, shape=70), observed=np.zeros(70))
    small, rng = gf.marginalize(model, progressbar=False), np.random.default_rng(0)
    for share, outcome in ((0.3, "kept"), (0.0, "moved")):
        given = rng.normal(np.where(rng.random((2, 800)) < share, 0.5, -2.5), 0.15)
        idata = gf.recover(xr.Dataset({"a": (("chain", "draw"), given)}), small, **QUIET)
        assert idata.sample_stats.attrs["given"] == outcome
        assert (idata.posterior["a"] > -1).mean() == pytest.approx(0.3, abs=0.04)


def test_a_prior_may_read_an_integrated_variable_and_keeps_its_transform():
    with pm.Model(coords={"kind": ["a", "b"]}) as model:
        sd = pm.LogNormal("sd", pm.Normal("centre"), 0.5, dims="kind")
        share = pm.Uniform("share", 0, sd.sum())
        pm.Normal("z", share, observed=2.0)
        pm.Normal("y", 0, sd, observed=np.random.default_rng(0).normal(0, [1, 2], (40, 2)))
    small = gf.marginalize(model, progressbar=False)
    assert small.named_vars_to_dims["sd"] == ("kind",) and "centre" not in small.named_vars
    point = {"sd": np.array([1.0, 2.0]), "share": 2.9}
    found = gf.recover(point, small, **QUIET).posterior
    assert np.allclose(found[share.name], 2.9)
    assert found["centre"].mean() == pytest.approx(np.log(2) * 4 / 9, abs=0.04)


def test_mistakes_are_named(models):
    model, small = models
    for idata, where, error, match in (
        ({"tau": 1.0}, model, ValueError, "not what `gf.marginalize` returned"),
        ({"sd": 1.0}, small, ValueError, "lacks tau"),
        ({"tau": np.ones(2)}, small, ValueError, r"shape \(2,\)"),
        ({"tau": -1.0}, small, ValueError, "bound of the priors"),
        (3.0, small, TypeError, "approximation.sample"),
    ):
        with pytest.raises(error, match=match):
            gf.recover(idata, where, **QUIET)
    pm.set_data({"level": 2.0}, model)
    try:
        with pytest.raises(ValueError, match="'level' has changed"):
            gf.recover({"tau": 1.0}, small)
    finally:
        pm.set_data({"level": 0.5}, model)
    with pm.Model(), pytest.raises(ValueError, match="no parameter is left"):
        pm.Poisson("y", pm.math.exp(pm.Normal("u", shape=90)), observed=Y[:, 0])
        gf.marginalize(progressbar=False)


@pytest.mark.parametrize("name", evidence.MODELS)
def test_the_marginal_likelihood(name):
    _, gap, error = evidence.measure(name)
    assert abs(gap) < 0.2 and error < 0.2


def test_the_marginal_likelihood_without_parameters_and_with_two_modes():
    y = np.array([0.3, -1.0, 2.0])
    with pm.Model():
        pm.Normal("y", pm.Normal("u", 0, 2), 1, observed=y)
        found = gf.fit(5, cores=1, **QUIET).sample_stats.attrs["log_marginal_likelihood"]
    assert found == pytest.approx(stats.multivariate_normal(cov=4 + np.eye(3)).logpdf(y))
    with pm.Model():
        pm.Mixture("a", [0.7, 0.3], pm.Normal.dist([-2.5, 0.5], 0.15))
        attrs = gf.fit(5, cores=1, compile_kwargs={"mode": QUICK}, **QUIET).sample_stats.attrs
    assert attrs["log_marginal_likelihood"] == pytest.approx(0, abs=0.1)


def test_arviz_finds_what_it_needs(models):
    idata = gf.fit(200, model=models[0], cores=1, **QUIET)
    found = az.bfmi(idata)
    assert np.min(found["energy"] if hasattr(found, "data_vars") else found) > 0.8
    assert az.plot_energy(idata) is not None


def test_only_the_variables_of_pm_gp_draw_pymcs_warning():
    for module in (gf, pm.gp):
        with pm.Model() as model, pm.Model("inner"):
            cov = pm.gp.cov.Matern32(1, ls=pm.LogNormal("ls"))
            module.Latent(cov_func=cov).prior("f", np.arange(5.0)[:, None])
        with warnings.catch_warnings(record=True, action="always") as caught:
            pm.do(model.copy(), {"inner::ls": 1.0})
        assert any("GP objects" in str(one.message) for one in caught) == (module is pm.gp)


@pytest.mark.slow
def test_a_model_from_bambi_and_its_centred_intercept():
    bambi = pytest.importorskip("bambi")
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(10, 1, 900), "g": rng.integers(80, size=900)})
    table["y"] = rng.poisson(np.exp(-2 + 0.3 * table.x + rng.normal(0, 0.4, 80)[table.g]))
    model = bambi.Model("y ~ x + (1 | g)", table, family="poisson")
    model.build()
    idata = gf.fit(model=model.backend.model, cores=1, **QUIET)
    found = idata.posterior
    assert "1|g_offset (80)" in idata.sample_stats.attrs["integrated"]
    centred, intercept = found["Intercept"], found["Intercept"] - found["x"] * table.x.mean()
    assert abs(centred.mean() - 1) < 3 * centred.std()
    assert abs(intercept.mean() + 2) < 3 * intercept.std() < 1
    plain = bambi.Model("y ~ x + (1 | g)", table, family="poisson", center_predictors=False)
    plain.build()
    idata = gf.fit(model=plain.backend.model, cores=1, **QUIET)
    assert abs(idata.posterior["Intercept"].mean() - intercept.mean()) < 0.3 * intercept.std()
    mean = plain.predict(idata, data=table[:20], inplace=False).posterior["mu"]
    np.testing.assert_allclose(mean, idata.posterior["mu"][..., :20], rtol=1e-6)
