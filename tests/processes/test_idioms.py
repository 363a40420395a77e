"""PyMC's everyday idioms: submodels, copies, changed data and stored traces."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from reference import krige, matern, points
from support import QUICK, check_draws, posterior, value_of

import pymc_gf as gf
from pymc_gf._processes.base.records import records_in

pytestmark = pytest.mark.filterwarnings("error:Detected variables", "error:.*computed again")
rng = np.random.default_rng(0)
X, XNEW = points("square", 60), points("square", 4, seed=1)
Y, COUNTS = np.sin(6 * X[:, 0]), rng.poisson(2, 60).astype(float)
TREE = gf.HMatrix(rho=6, leaf_size=8)


def exact_mean(y, ls=0.3, noise=0.09):
    covariance = matern(X, X, 1.5, ls) + (noise + 1e-6) * np.eye(60)
    return krige(covariance, matern(XNEW, X, 1.5, ls), 1.0, y)[0]


def process(kind=gf.Marginal, **settings):
    return kind(cov_func=pm.gp.cov.Matern32(2, pm.LogNormal("ls")), method=TREE, **settings)


def mean_of(gp, **draw):
    idata = posterior(**{name: [value] for name, value in draw.items()})
    return gp.predict_posterior(idata, XNEW, progressbar=False)["mean"].values


def predictive(idata, *names):
    settings = {"progressbar": False, "random_seed": 0, "compile_kwargs": {"mode": QUICK}}
    found = pm.sample_posterior_predictive(idata, var_names=list(names), **settings)
    return found.posterior_predictive[names[0]].values[0]


def test_submodels_share_a_parameter_and_name_their_own_dims():
    with pm.Model(coords={"site": range(60)}):
        gp = process()
        for row, name in enumerate("ab"):
            with pm.Model(name), pytest.warns(UserWarning, match="missing"):
                gp.marginal_likelihood(
                    "y", X, np.where(np.arange(60) == row, np.nan, Y), 0.3, dims="site"
                )
    found = gp.log_likelihood(posterior(ls=[0.3]), progressbar=False).log_likelihood
    assert [found[f"{name}::y_site"].values[0] for name in "ab"] == [1, 0]
    with pytest.raises(ValueError, match="'a::y', 'b::y', which are independent fields"):
        mean_of(gp, ls=0.3)
    assert gp.check(posterior(ls=[0.3] * 25), progressbar=False).variables == ("a::y", "b::y")


def test_copies_answer_for_themselves():
    with pm.Model() as model:
        gp = process()
        gp.marginal_likelihood("y", pm.Data("X", X), pm.Data("data", Y), 0.3)
    changed = model.copy()
    pm.set_data({"data": 2 * Y}, model=changed)
    for copy, expected in [
        (pm.observe(model, {"y": -Y}), exact_mean(-Y)),
        (pm.do(model, {"ls": 0.1}), exact_mean(Y, 0.1)),
        (pm.observe(model, {"ls": 0.1}), exact_mean(Y, 0.1)),
        (freeze_dims_and_data(changed), exact_mean(2 * Y)),
        (cloudpickle.loads(cloudpickle.dumps(changed)), exact_mean(2 * Y)),
    ]:
        with copy:
            np.testing.assert_allclose(mean_of(gp, ls=0.3), expected, atol=5e-3)
        assert [record.variable for record in records_in(copy)] == [copy["y"]]
    with freeze_dims_and_data(changed):
        gp.conditional("f", XNEW, method="svd")
        draws = predictive(posterior(ls=[0.3] * 30), "f")
    np.testing.assert_allclose(draws.mean(axis=0), exact_mean(2 * Y), atol=0.25)
    with pm.Model(), pytest.raises(ValueError, match="ls, which this model lacks"):
        gp.conditional("f", XNEW)


@pytest.mark.filterwarnings("ignore:total_size")
def test_a_minibatch_and_assigned_data():
    with pm.Model():
        gp = process()
        gp.marginal_likelihood("y", *pm.Minibatch(X, Y, batch_size=20), 0.3)
    np.testing.assert_allclose(mean_of(gp, ls=0.3), exact_mean(Y), atol=5e-3)
    gp.y = -Y
    np.testing.assert_allclose(mean_of(gp, ls=0.3), exact_mean(-Y), atol=5e-3)
    with pytest.raises(TypeError, match="predict_posterior"):
        gp.predict(XNEW, posterior(ls=[0.3]))


def test_a_numpy_mean_works_and_one_by_row_is_refused():
    with pm.Model():
        gp = process(mean_func=lambda X: np.column_stack([np.ones(len(X)), X]) @ [1, 2, 0])
        gp.marginal_likelihood("y", X, Y + 1 + 2 * X[:, 0], 0.3)
    np.testing.assert_allclose(mean_of(gp, ls=0.3), exact_mean(Y) + 1 + 2 * XNEW[:, 0], atol=5e-3)
    with pm.Model():
        gp = process(gf.Laplace, mean_func=pm.gp.mean.Constant(Y))
        gp.marginal_likelihood("y", X, COUNTS, gf.likelihoods.Poisson())
    assert gp.predict(X, {"ls": 0.3}, diag=True)[0].shape == (60,)
    for Xnew in (XNEW[:1], X[::-1]):
        with pytest.raises(ValueError, match="one value an observation"):
            gp.predict(Xnew, {"ls": 0.3})


def test_the_fitted_jitter_is_used_and_a_large_one_warns():
    with pm.Model(), pytest.warns(UserWarning, match="not small"):
        gp = process()
        gp.marginal_likelihood("y", X, Y, 0.3, jitter=0.5)
    np.testing.assert_allclose(
        gp.predict(XNEW, {"ls": 0.3})[0], exact_mean(Y, 0.3, 0.59), atol=5e-3
    )
    with pm.Model(), pytest.warns(UserWarning, match="not small"):
        gf.Latent(cov_func=1e-8 * pm.gp.cov.Matern32(2, 0.3)).prior("f", X, jitter=1e-6)


def test_invalid_new_data_have_no_density():
    with pm.Model() as model:
        cov, likelihood = pm.gp.cov.Matern32(2, 0.3), gf.likelihoods.Poisson()
        gf.Marginal(cov_func=cov).marginal_likelihood("y", X, pm.Data("Y", Y), pm.Data("sd", 0.3))
        gf.Laplace(cov_func=cov).marginal_likelihood("k", X, pm.Data("K", COUNTS), likelihood)
    logp, valid = model.compile_logp(mode=QUICK), {"Y": Y, "sd": 0.3, "K": COUNTS}
    assert np.isfinite(logp({}))
    for bad in [{"Y": Y * np.nan}, {"sd": -0.3}, {"K": COUNTS + 0.5}]:
        pm.set_data(valid | bad, model=model)
        assert logp({}) == -np.inf


def test_a_small_move_keeps_the_field_of_the_same_noise():
    with pm.Model() as model:
        gp = gf.Latent(cov_func=pm.gp.cov.Matern32(2, 0.1), method=TREE)
        [f] = model.replace_rvs_by_values([gp.prior("f", pm.Data("X", X))])
        field, z = value_of(f, *model.value_vars), rng.standard_normal(60)
        before = field(z)
        pm.set_data({"X": X + rng.normal(0, 2e-3, X.shape)})
        assert np.corrcoef(before, field(z))[0, 1] > 0.99


def test_prediction_reads_the_stored_field_and_not_its_noise():
    noise = {"ls": [0.3] * 25, "f_rotated_": rng.standard_normal((25, 60))}
    idata, expected = posterior(f=[5 * Y] * 25, **noise), exact_mean(5 * Y, noise=0.0)
    with pm.Model():
        gp = process(gf.Latent)
        pm.Normal("y", gp.prior("f", X), 0.01, observed=Y)
        gp.conditional("g", XNEW)
        np.testing.assert_allclose(predictive(idata, "y")[0], 5 * Y, atol=0.05)
        np.testing.assert_allclose(predictive(idata, "g").mean(axis=0), expected, atol=0.25)
        found = gp.predict_posterior(idata, XNEW, progressbar=False)["mean"]
        np.testing.assert_allclose(found, expected, atol=0.02)
        assert gp.check(idata, progressbar=False).ok
        for name in "gy":
            with pytest.warns(UserWarning, match="computed again"):
                predictive(posterior(**noise), name)
        with pytest.warns(UserWarning, match="computed again"):
            mean_of(gp, ls=0.3, f_rotated_=Y)


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_data_in_the_kernel_do_not_redraw_the_noise():
    with pm.Model(), pytest.warns(UserWarning, match="computed again"):
        gf.Latent(cov_func=pm.Data("scale", 1.0) * pm.gp.cov.Matern32(2, 0.3)).prior("f", X)
        before = predictive(posterior(f_rotated_=[Y]), "f")
        pm.set_data({"scale": 4.0})
        np.testing.assert_allclose(
            predictive(posterior(f_rotated_=[Y]), "f"), 2 * before, atol=0.01
        )


@pytest.mark.parametrize("reparameterize", [True, False])
def test_size_counts_the_points(reparameterize):
    with pm.Model():
        f = process(gf.Latent).prior("f", X, reparameterize=reparameterize, size=60)
    assert pm.draw(f, mode=QUICK).shape == (60,)


def test_vectorised_draws_are_independent_and_have_the_covariance():
    with pm.Model() as model:
        y = process().marginal_likelihood("y", X, Y, 0.3)
    draws = posterior(ls=[0.3] * 300).posterior
    [batch] = pm.vectorize_over_posterior([y], draws, model.free_RVs)
    found = pm.draw(batch, mode=QUICK, random_seed=0)[0]
    check_draws(found, 0.0, matern(X, X, 1.5, 0.3) + 0.09 * np.eye(60))
