"""`gf.cross_validate`, against dense algebra and against fitting again."""

import arviz as az
import numpy as np
import predictions
import pymc as pm
import pytest
import xarray as xr
from reference import matern, points, simulate
from scipy import special, stats
from support import posterior

import pymc_gf as gf

QUIET = {"progressbar": False, "random_seed": 0}
X = points("square", 200)
BLOCK = (X[:, 0] * 2).astype(int) + 2 * (X[:, 1] * 2).astype(int)
K, METHOD = matern(X, X, 1.5, 0.2), gf.HMatrix(4, leaf_size=32)
FIELD = simulate(K + 1e-6 * np.eye(200))
Y = FIELD + np.random.default_rng(1).normal(0, 0.3, 200)
CUTS = np.array([-1.0, 0.0, 1.0, 2.0])
NOTHING = posterior(unused=[0.0])


def left_out(covariance, y, folds):
    """Return each row's predictive distribution without its fold, and the rest's log density."""
    (mean, sd, rest), precision = np.empty((3, len(y))), np.linalg.inv(covariance)
    whole = -(np.linalg.slogdet(2 * np.pi * covariance)[1] + y @ precision @ y) / 2
    for label in np.unique(folds):
        own = folds == label
        left = np.linalg.inv(precision[own][:, own])
        mean[own], sd[own] = y[own] - left @ precision[own] @ y, np.sqrt(left.diagonal())
        rest[own] = whole - stats.multivariate_normal.logpdf(y[own], mean[own], left)
    return stats.norm(mean, sd), rest


def marginal(y=Y, sigma=0.3, method=METHOD, ls=0.2, mean=0.0):
    gp = gf.Marginal(
        mean_func=pm.gp.mean.Constant(mean), cov_func=pm.gp.cov.Matern32(2, ls), method=method
    )
    gp.marginal_likelihood("y", X, y, sigma)
    return gp


@pytest.mark.parametrize("folds", [BLOCK, None], ids=["blocks", "single"])
@pytest.mark.parametrize("kind", ["marginal", "mean", "latent", "groups", "no noise"])
def test_gaussian_data_are_exact(kind, folds):
    covariance, y = K + 0.09 * np.eye(200), Y
    with pm.Model():
        if kind == "marginal":
            marginal()
        elif kind == "no noise":
            marginal(y := FIELD, 0.0, gf.Dense())
            covariance = K + 1e-6 * np.eye(200)
        elif kind == "mean":
            marginal(mean=pm.Normal("b", 0, 2))
            covariance += 4
        else:
            f = gf.Latent(cov_func=pm.gp.cov.Matern32(2, 0.2), method=METHOD).prior("f", X)
            if kind == "groups":
                f += pm.Normal("u", shape=4)[BLOCK]
                covariance += BLOCK[:, None] == BLOCK
            pm.Normal("y", f, 0.3, observed=y)
        found = gf.cross_validate(NOTHING, folds, **QUIET)
    exact = left_out(covariance, y, np.arange(200) if folds is None else folds)[0]
    np.testing.assert_allclose(found["log_density"]["y"], exact.logpdf(y), atol=0.03)
    np.testing.assert_allclose(found["pit"]["y"], exact.cdf(y), atol=0.1)
    assert found["folds"]["safe"].all()


@pytest.mark.parametrize("draws", ["auto", 30])
def test_each_fold_has_its_own_posterior_of_the_parameters(draws):
    grid = np.linspace(-2.6, -0.8, 37)
    covariances = [matern(X, X, 1.5, np.exp(g)) + 0.09 * np.eye(200) for g in grid]
    each = [left_out(covariance, Y, BLOCK) for covariance in covariances]
    prior = stats.norm(-1, 1).logpdf(grid)
    weights = special.softmax(prior[:, None] + [rest for _, rest in each], axis=0)
    exact = special.logsumexp([one.logpdf(Y) for one, _ in each], 0, weights)
    whole = special.softmax(
        prior + [stats.multivariate_normal.logpdf(Y, cov=c) for c in covariances]
    )
    sample = np.interp(np.random.default_rng(0).random(1000), whole.cumsum() - whole / 2, grid)
    with pm.Model():
        marginal(ls=pm.LogNormal("ls", -1, 1))
        idata = posterior(ls=np.exp(sample))
        found = gf.cross_validate(idata, np.array([*"abcd"])[BLOCK], draws=draws, **QUIET)
    folds = found["folds"]
    assert list(folds["fold"].values) == [*"abcd"] and folds["safe"].all()
    assert (abs(folds["score"] - np.bincount(BLOCK, exact)) < 3 * folds["mcse"] + 0.03).all()
    assert folds["mcse"].max() < (0.6 if draws == "auto" else 1.5)
    assert found.attrs["evaluations"] == (8 if draws == "auto" else 30)


def fit_with_a_noisy_block(noise):
    y = FIELD + np.random.default_rng(0).normal(0, np.where(BLOCK == 0, noise, 0.2))
    marginal(y, pm.HalfNormal("sigma", 3))
    return y, gf.fit(300, cores=1, check=False, **QUIET)


@pytest.mark.slow
def test_a_fold_whose_score_lies_beyond_the_draws_of_its_refit_is_not_called_safe():
    with pm.Model():
        _, idata = fit_with_a_noisy_block(3.0)
        with pytest.warns(UserWarning, match="too far for their scores to be trusted: 0\\."):
            folds = gf.cross_validate(idata, BLOCK, **QUIET)["folds"]
    assert folds["refitted"][0] and list(folds["safe"]) == [False, True, True, True]


@pytest.mark.slow
def test_a_fold_that_holds_a_parameter_is_fitted_again():
    with pm.Model():
        y, idata = fit_with_a_noisy_block(0.7)
        with pytest.warns(UserWarning, match="too far for their scores to be trusted: 0"):
            assert not gf.cross_validate(idata, BLOCK, refit=False, **QUIET)["folds"]["safe"][0]
        found = gf.cross_validate(idata, BLOCK, **QUIET)
    grid, folds = np.linspace(0.08, 0.7, 63), found["folds"]
    each = [left_out(K + sigma**2 * np.eye(200), y, BLOCK) for sigma in grid]
    weights = special.softmax(-(grid[:, None] ** 2) / 18 + [rest for _, rest in each], axis=0)
    exact = special.logsumexp([one.logpdf(y) for one, _ in each], 0, weights)
    assert folds["safe"].all() and folds["refitted"][0]
    assert (abs(folds["score"] - np.bincount(BLOCK, exact)) < 3 * folds["mcse"] + 0.03).all()
    assert found["log_density"]["y"][BLOCK == 0].sum() == pytest.approx(float(folds["score"][0]))
    pit = (weights * [one.cdf(y) for one, _ in each]).sum(axis=0)
    np.testing.assert_allclose(found["pit"]["y"][BLOCK == 0], pit[BLOCK == 0], atol=0.1)


@pytest.mark.parametrize("kind", ["plain", "laplace"])
@pytest.mark.slow
def test_a_refit_of_counts_scores_as_a_fit_without_the_fold_does(kind):
    own = BLOCK == 0
    y = np.random.default_rng(0).poisson(np.exp(1 + FIELD * np.where(own, 1.5, 0.2)))

    def model_of(y, rows=slice(None), laplace=False):
        with pm.Model() as model:
            cov = pm.LogNormal("eta") ** 2 * pm.gp.cov.Matern32(2, 0.2)
            if laplace:
                gp = gf.Laplace(cov_func=cov, method=METHOD)
                gp.marginal_likelihood("y", X, y, gf.likelihoods.Poisson(np.e))
            else:
                f = gf.Latent(cov_func=cov, method=METHOD).prior("f", X)
                pm.Poisson("y", pm.math.exp(1 + f[rows]), observed=y[rows])
        return model

    settings = {"chains": 1, "check": False, **QUIET}
    model = model_of(y, laplace=kind == "laplace")
    idata = gf.fit(400, model=model, var_names=["eta"], **settings)
    found = gf.cross_validate(idata, 1 - own, model=model, **QUIET)
    f = gf.fit(3000, model=model_of(y, ~own), var_names=["f"], **settings).posterior["f"].values[0]
    exact = special.logsumexp(stats.poisson.logpmf(y, np.exp(1 + f)), 0) - np.log(3000)
    assert found["folds"]["refitted"][0] and found["folds"]["safe"].all()
    # Few draws reach the data that lie far out.
    near = own & (exact > -5)
    assert np.sqrt(np.mean((found["log_density"]["y"].values - exact)[near] ** 2)) < 0.07


def latent(likelihood, y, rows=slice(None)):
    with pm.Model() as model:
        f = gf.Latent(cov_func=pm.gp.cov.Matern32(2, 0.2), method=METHOD).prior("f", X)
        likelihood("y", f[rows], observed=y)
    return model


LIKELIHOODS = {
    "counts": lambda *a, **k: pm.Poisson(a[0], pm.math.exp(1 + a[1]), **k),
    "binary": lambda *a, **k: pm.Bernoulli(a[0], logit_p=2 * a[1], **k),
    "zeros": lambda *a, **k: pm.ZeroInflatedPoisson(a[0], 0.8, pm.math.exp(1 + a[1]), **k),
    "ordinal": lambda *a, **k: pm.OrderedLogistic(a[0], 2 * a[1], CUTS, compute_p=False, **k),
    "tweedie": lambda *a, **k: gf.Tweedie(a[0], mu=pm.math.exp(a[1]), phi=1.0, p=1.5, **k),
}


def drawn(likelihood, field=FIELD):
    with pm.Model():
        return pm.draw(likelihood("y", pm.math.constant(field)), random_seed=1, mode="FAST_COMPILE")


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.slow
def test_a_fold_is_predicted_as_a_refit_predicts_it(name):
    likelihood, own = LIKELIHOODS[name], BLOCK == 0
    y = drawn(likelihood)
    found = gf.cross_validate(NOTHING, BLOCK, model=latent(likelihood, y), **QUIET)
    settings = {"chains": 1, "check": False, "var_names": ["f"]}
    refit = gf.fit(1500, model=latent(likelihood, y[~own], ~own), **settings, **QUIET)
    with pm.Model():
        new = likelihood("y", pm.math.constant(refit.posterior["f"].values[0][:, own]))
    exact = special.logsumexp(pm.logp(new, y[own]).eval(mode="FAST_COMPILE"), 0) - np.log(1500)
    assert np.std(found["log_density"]["y"].values[own] - exact) < 0.07
    assert abs(found["folds"]["score"][0] - exact.sum()) < 1.0


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_pit_is_uniform_if_the_model_is_right(name):
    y = drawn(likelihood := LIKELIHOODS[name])
    pit = gf.cross_validate(NOTHING, model=latent(likelihood, y), **QUIET)["pit"]["y"]
    assert stats.kstest(pit, "uniform").pvalue > 0.01


def test_the_pit_shows_a_wrong_likelihood_and_arviz_plots_it():
    y = np.random.default_rng(0).negative_binomial(0.5, 0.5 / (0.5 + np.exp(1 + FIELD)))
    found = gf.cross_validate(NOTHING, model=latent(LIKELIHOODS["counts"], y), **QUIET)
    assert stats.kstest(found["pit"]["y"], "uniform").pvalue < 1e-3
    if az.__version__.startswith("0."):
        assert az.plot_ecdf(found["pit"]["y"].values, cdf=stats.uniform.cdf).lines
    else:
        assert "plot" in az.plot_ecdf_pit(found, group="pit", sample_dims="y_dim_0").viz


def test_laplace_gives_what_the_plain_model_gives_and_rows_may_be_missing():
    y = drawn(LIKELIHOODS["counts"]).astype(float)
    y[:5] = np.nan
    with pytest.warns(UserWarning, match="missing"), pm.Model() as marginal_model:
        gp = gf.Laplace(cov_func=pm.gp.cov.Matern32(2, 0.2), method=METHOD)
        gp.marginal_likelihood("y", X, y, gf.likelihoods.Poisson(np.e))
    with pytest.warns(pm.exceptions.ImputationWarning):
        plain = latent(LIKELIHOODS["counts"], y)
    one, other = (
        gf.cross_validate(NOTHING, BLOCK, model=m, **QUIET) for m in (marginal_model, plain)
    )
    np.testing.assert_allclose(
        one["log_density"]["y"], other["log_density"]["y_observed"], atol=0.01
    )
    np.testing.assert_allclose(one["pit"]["y"], other["pit"]["y_observed"], atol=0.2)


def test_replicates_of_a_site_in_several_folds_and_two_variables():
    noise = np.random.default_rng(0).normal(0, 0.3, (3, 200))
    folds = {"y": np.array([BLOCK, BLOCK[::-1]]), "z": BLOCK}
    with pm.Model():
        f = gf.Latent(cov_func=pm.gp.cov.Matern32(2, 0.2), method=METHOD).prior("f", X)
        pm.Normal("y", f, 0.3, observed=(y := FIELD + noise)[:2])
        pm.Normal("z", f, 0.3, observed=y[2])
        found = gf.cross_validate(NOTHING, folds, **QUIET)["log_density"]
    covariance = np.tile(K, (3, 3)) + 0.09 * np.eye(600)
    exact = left_out(covariance, y.ravel(), np.append(folds["y"], BLOCK))[0].logpdf(y.ravel())
    np.testing.assert_allclose(np.append(found["y"], found["z"]), exact, atol=0.03)


def test_rows_with_two_predictors():
    group, rng = np.arange(200) % 2, np.random.default_rng(0)
    y = rng.normal(0, 1, 200)
    with pm.Model():
        mean, scale = pm.Normal("u", shape=201), pm.Normal("v", 0, 0.3, shape=201)
        pm.Normal("y", mean[1:], pm.math.exp(scale[1:]), observed=y)
        found = gf.cross_validate(NOTHING, group, **QUIET)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    exact = (
        stats.norm.pdf(y[:, None], 0, np.sqrt(1 + np.exp(0.6 * nodes))) @ weights / weights.sum()
    )
    np.testing.assert_allclose(found["log_density"]["y"], np.log(exact), atol=0.02)


def test_predictions_in_the_model_do_not_matter_but_changed_data_do():
    with pm.Model():
        gp = marginal(pm.Data("values", Y), ls=pm.LogNormal("ls", -1.6, 0.1))
        before = gf.cross_validate(
            idata := gf.fit(5, cores=1, check=False, **QUIET), BLOCK, **QUIET
        )
        pm.Poisson("new", pm.math.exp(gp.conditional("f", pm.Data("places", X[:3]))))
        xr.testing.assert_equal(gf.cross_validate(idata, BLOCK, **QUIET), before)
        pm.set_data({"values": -Y})
        with pytest.raises(ValueError, match="values has changed since the fit"):
            gf.cross_validate(idata, BLOCK)


def test_a_method_without_exact_noise_is_replaced_with_a_warning():
    with pm.Model(), pytest.warns(UserWarning, match=r"validated with gf.HMatrix\(\)"):
        marginal(method=gf.SparseCholesky())
        found = gf.cross_validate(NOTHING, BLOCK, **QUIET)
    exact = left_out(K + 0.09 * np.eye(200), Y, BLOCK)[0].logpdf(Y)
    np.testing.assert_allclose(found["log_density"]["y"], exact, atol=0.05)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"folds": BLOCK[1:], "var_names": "y"}, "label for each observation"),
        ({"folds": {"y": 0 * BLOCK}}, "one label"),
        ({"folds": {"y": np.where(BLOCK, BLOCK, np.nan)}}, "missing label"),
        ({"folds": {"scale": BLOCK}}, "observed variables are"),
        ({"folds": BLOCK}, "`z` reads no field"),
    ],
)
def test_bad_arguments(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        marginal()
        pm.Exponential("z", pm.HalfNormal("scale"), observed=np.ones(200))
        gf.cross_validate(posterior(scale=[1.0]), **arguments)


@pytest.mark.slow
def test_the_benchmark_at_a_small_size(monkeypatch):
    monkeypatch.setitem(predictions.QUIET, "cores", 1)
    monkeypatch.setitem(predictions.QUIET, "initvals", {"ls": 0.16})
    assert np.abs(predictions.folds(size=150, count=2, draws=100)).max() < 4
