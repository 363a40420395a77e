"""`Marginal` and `Latent` as parts of a PyMC model."""

import gc
import weakref

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from reference import CASES, krige, matern, points, simulate
from scipy import stats
from support import QUICK, check_draws, check_gradients, value_of

import pymc_gf as gf

CASE = CASES["B"]
X, XNEW = points("square", 80), points("square", 12, seed=1)
K = matern(X, X, 1.5, 0.1)
Y = simulate(CASE.covariance(X))
TREE = gf.HMatrix(rho=5, leaf_size=8)
both_forms = pytest.mark.parametrize("reparameterize", [True, False])


def marginal_model(X=X, y=Y, method=TREE, **kwargs):
    with pm.Model(coords={"site": range(len(y))}) as model:
        ls, sigma = pm.LogNormal("ls", -2, 0.3), pm.LogNormal("sigma", -1, 0.3)
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=ls), method=method)
        gp.marginal_likelihood("y", pm.Data("X", X), pm.Data("data", y), sigma=sigma, **kwargs)
    return model, gp


def dense_logp(X, y, ls=0.1):
    covariance = matern(X, X, 1.5, ls) + (0.1 + 1e-6) * np.eye(len(X))
    return stats.multivariate_normal(cov=covariance).logpdf(y)


POINT = {"ls_log__": np.log(0.1), "sigma_log__": np.log(CASE.sigma)}


@pytest.mark.slow
def test_new_data_and_new_coordinates_reach_a_compiled_density():
    model, _ = marginal_model()
    logp = model.compile_logp(model["y"])
    assert logp(POINT) == pytest.approx(dense_logp(X, Y), abs=0.01)
    pm.set_data({"data": -2 * Y}, model=model)
    assert logp(POINT) == pytest.approx(dense_logp(X, -2 * Y), abs=0.01)
    pm.set_data({"X": XNEW, "data": Y[:12]}, model=model)
    assert logp(POINT) == pytest.approx(dense_logp(XNEW, Y[:12]), abs=0.01)


def test_one_factorisation_serves_value_and_gradient():
    model, _ = marginal_model()
    logp = model.logp()
    function = pytensor.function(model.value_vars, [logp, *pt.grad(logp, model.value_vars)])
    names = [str(node.op) for node in function.maker.fgraph.apply_nodes]
    assert (names.count("Factorize"), names.count("_Pullback")) == (1, 1)


def test_a_model_survives_pickling():
    model, _ = marginal_model()
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    found = copy.compile_logp(copy["y"], mode=QUICK)(POINT)
    assert found == pytest.approx(dense_logp(X, Y), abs=0.01)


def test_a_dropped_model_frees_its_plan():
    model, gp = marginal_model(X + 7.0)
    model.compile_logp()(POINT)
    planner = weakref.ref(model["y"].owner.op.setting.planner.plan_cache())
    del model, gp
    for _ in range(3):
        gc.collect()
    assert planner() is None


def test_prior_predictive_draws_have_dims_mean_and_covariance():
    with pm.Model(coords={"site": range(80)}):
        mean_func = pm.gp.mean.Linear(np.array([2.0, -1.0]), 0.5)
        gp = gf.Marginal(mean_func=mean_func, cov_func=CASE.kernel(), method=TREE)
        gp.marginal_likelihood("y", X, Y, sigma=CASE.sigma, dims="site")
        draws = pm.sample_prior_predictive(2000, random_seed=1).prior_predictive["y"]
    assert draws.dims == ("chain", "draw", "site")
    check_draws(draws.values[0], X @ [2.0, -1.0] + 0.5, CASE.covariance(X))


def posterior(**draws):
    return xr.Dataset({name: (("chain", "draw"), [values]) for name, values in draws.items()})


def exact_moments(Xnew, ls=0.1):
    covariance = matern(X, X, 1.5, ls) + 0.1 * np.eye(len(X))
    return krige(covariance, matern(Xnew, X, 1.5, ls), matern(Xnew, Xnew, 1.5, ls), Y)


@pytest.mark.slow
def test_posterior_predictive_draws_follow_new_points_of_any_length():
    model, gp = marginal_model()
    draws = posterior(ls=np.full(800, 0.1), sigma=np.full(800, CASE.sigma))
    with model:
        gp.conditional("f", pm.Data("Xnew", XNEW[:5]), pred_noise=True)
        pm.set_data({"Xnew": XNEW})
        found = pm.sample_posterior_predictive(
            draws, var_names=["f", "y"], random_seed=1, progressbar=False
        ).posterior_predictive
    mean, covariance = exact_moments(XNEW)
    check_draws(found["f"].values[0], mean, covariance + 0.1 * np.eye(12))
    check_draws(found["y"].values[0], 0.0, CASE.covariance(X))


@pytest.mark.parametrize("pred_noise", [False, True])
@pytest.mark.parametrize("count", [12, 200])
def test_predict_posterior_is_the_mixture_over_draws(pred_noise, count, monkeypatch):
    monkeypatch.setattr("pymc_gf._processes.kriging.prediction._MOST_TILE", 50)
    _, gp = marginal_model()
    Xnew, lengths = points("square", count, seed=2), [0.05, 0.1, 0.3]
    draws = posterior(ls=lengths, sigma=[CASE.sigma] * 3)
    field = gp.predict_posterior(draws, Xnew, pred_noise=pred_noise, progressbar=False)
    means, covariances = zip(*(exact_moments(Xnew, ls) for ls in lengths), strict=True)
    variance = np.mean(covariances, axis=0).diagonal() + np.var(means, axis=0) + 0.1 * pred_noise
    np.testing.assert_allclose(field["mean"], np.mean(means, axis=0), atol=5e-3)
    np.testing.assert_allclose(field["sd"], np.sqrt(variance), atol=2e-3)


@pytest.mark.parametrize("pred_noise", [False, True])
def test_a_kernel_as_noise_agrees_with_pymc(pred_noise):
    results = []
    for kind in (gf.Marginal, pm.gp.Marginal):
        with pm.Model() as model:
            gp = kind(cov_func=pm.gp.cov.Matern52(2, ls=0.4))
            noise = 0.3 * pm.gp.cov.Matern32(2, ls=0.05) + pm.gp.cov.WhiteNoise(0.2)
            gp.marginal_likelihood("y", X, Y, sigma=noise, jitter=1e-6)
            results.append((value_of(model.logp()), *gp.predict(XNEW, pred_noise=pred_noise)))
    for found, expected in zip(*results, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


@both_forms
def test_latent_draws_have_the_prior(reparameterize):
    with pm.Model(coords={"field": range(3000), "site": range(80)}):
        gp = gf.Latent(mean_func=pm.gp.mean.Constant(2.5), cov_func=CASE.kernel(), method=TREE)
        f = gp.prior("f", X, 3000, reparameterize, dims=("field", "site"))
    check_draws(pm.draw(f, random_seed=1, mode=QUICK), 2.5, K)


@pytest.mark.slow
def test_the_centred_density_and_its_compiled_gradient():
    def build(ls, level, f):
        with pm.Model():
            gp = gf.Latent(
                mean_func=pm.gp.mean.Constant(level),
                cov_func=pm.gp.cov.Matern32(2, ls=ls),
                method=TREE,
            )
            return pm.logp(gp.prior("f", X, reparameterize=False), f)

    f = 2.5 + simulate(K)
    expected = stats.multivariate_normal(np.full(80, 2.5), K + 1e-6 * np.eye(80)).logpdf(f)
    assert value_of(build(0.1, 2.5, f)) == pytest.approx(expected, abs=0.02)
    check_gradients(build, 0.1, 2.5, f, mode=None)


@both_forms
def test_a_latent_failure_is_minus_infinity(reparameterize):
    with pm.Model() as model:
        gp = gf.Latent(cov_func=pm.gp.cov.Matern32(2, ls=pm.Normal("ls")))
        pm.Poisson("y", pt.exp(gp.prior("f", X, reparameterize=reparameterize)), observed=[1] * 80)
    logp, field = model.compile_logp(mode=QUICK), {model.value_vars[1].name: np.full(80, 0.1)}
    with np.errstate(all="ignore"):
        assert logp({"ls": -0.1, **field}) == -np.inf
    assert np.isfinite(logp({"ls": 0.1, **field}))


@both_forms
def test_latent_prediction_interpolates_the_field(reparameterize):
    with pm.Model():
        gp = gf.Latent(cov_func=CASE.kernel(), method=TREE)
        gp.prior("f", X, 2, reparameterize)
    f = np.stack([simulate(K, seed) for seed in (1, 2)])
    draws = xr.Dataset({"f": (("chain", "draw", "field", "site"), f[None, None])})
    field = gp.predict_posterior(draws, XNEW, progressbar=False)
    mean, covariance = krige(K, matern(XNEW, X, 1.5, 0.1), matern(XNEW, XNEW, 1.5, 0.1), f)
    np.testing.assert_allclose(field["mean"], mean, atol=5e-3)
    np.testing.assert_allclose(field["sd"][1], np.sqrt(covariance.diagonal()), atol=2e-3)


def with_nan(array):
    array = array.copy()
    array[7] = np.nan
    return array


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"X": with_nan(X)}, "first: point 7"),
        ({"X": X.T}, r"`y` has shape \(80,\) but `X` has 2 rows"),
        ({"X": X[:, :1]}, "reads column 1"),
        ({"X": X[:0]}, "at least one point"),
        ({"X": np.zeros((80, 2), "datetime64[D]")}, "Convert them to numbers"),
        ({"y": Y[:-1]}, "80 rows"),
        ({"y": np.ones((80, 2))}, r"Give shape \(80,\)"),
        ({"sigma": -1.0}, "negative"),
        ({"sigma": np.ones(3)}, "one for each row"),
        ({"jitter": -1.0}, "small variance"),
        ({"shape": 79}, "last dimension"),
    ],
)
def test_bad_input_is_refused_when_the_model_is_built(changes, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        gp = gf.Marginal(cov_func=CASE.kernel())
        gp.marginal_likelihood("y", **{"X": X, "y": Y, "sigma": 0.3, **changes})


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: gf.Marginal(cov_func=K), "not its matrix"),
        (lambda: gf.Marginal(method=gf.HMatrix), "Give an instance"),
        (lambda: gf.HMatrix(rho=0), "at least 0.5"),
        (lambda: gf.HMatrix(metric=[1.0, -1.0]), "does not define a distance"),
        (lambda: gf.Latent() + gf.Marginal(), "Cannot add"),
        (lambda: gf.Latent(method=TREE) + gf.Latent(method=gf.Dense()), "different methods"),
        (lambda: gf.Marginal().predict(XNEW), "nothing to condition on"),
        (lambda: marginal_model()[1].predict(XNEW, {"ls": 0.1}), "needs values for sigma"),
        (lambda: marginal_model()[1].predict(XNEW[:, :1]), "1 column"),
        (lambda: gf.factorize(CASE.kernel(), X, sigma=pt.dscalar("s")), "depends on s"),
        (lambda: gf.ops.logdet(CASE.kernel(), pt.dmatrix()), "planned once"),
    ],
)
def test_misuse_names_the_remedy(make, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        make()
