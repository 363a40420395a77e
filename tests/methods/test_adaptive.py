"""`AdaptiveHMatrix`, beyond the contract."""

import adaptive
import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from reference import CASES, Case, krige, matern, points
from scipy.spatial.distance import cdist
from support import check_gradients, value_of

import pymc_gf as gf
from pymc_gf._methods.adaptive import cholesky, factor

X = points("square", 600)
Y = np.sin(9 * X[:, 0]) + np.random.default_rng(0).normal(0, 0.3, len(X))
METHOD = gf.AdaptiveHMatrix(1e-10, leaf_size=40)


@pytest.fixture(autouse=True)
def cross_small_blocks(monkeypatch):
    """Let problems of a test's size take the paths of large ones."""
    monkeypatch.setattr(cholesky, "_SMALL", 50 * 50)


@pytest.mark.parametrize("geometry", ["line", "square", "cube", "clusters"])
@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-10])
def test_errors_follow_the_tolerance(geometry, tol):
    found = adaptive.errors(points(geometry, 1000), tol, leaf_size=64)
    assert max(found) < tol
    assert geometry == "line" or max(found) > 1e-4 * tol


def spectral_error(cov, X, exact, method):
    implied = gf.factorize(cov, X, method=method, sigma=0.1).matvec(np.eye(len(X)))
    return np.linalg.norm(implied - exact - 0.01 * np.eye(len(X)), 2)


@pytest.mark.parametrize("ls", [0.002, 0.02, 1.0])
def test_cross_approximation_sees_separated_clumps_and_short_ranges(ls):
    # Two columns of clumps: each clump sees only the one across from it.
    rng = np.random.default_rng(0)
    centres = np.array([(x, y) for x in (0.0, 0.03) for y in np.arange(12) / 500 * np.arange(12)])
    X = centres[rng.integers(24, size=800)] + rng.normal(0, 0.001, (800, 2))
    method = gf.AdaptiveHMatrix(1e-8, eta=50, leaf_size=50, metric=[0.1, 1.0])
    assert spectral_error(pm.gp.cov.Matern32(2, ls=ls), X, matern(X, X, 1.5, ls), method) < 1e-8


@pytest.mark.parametrize("settings", [{"condition": "time"}, {"condition": "product"}, {"ls": 0.1}])
def test_conditions_for_range_and_time(settings):
    X = points("cube", 700)
    psi = 1 + cdist(X[:, 2:], X[:, 2:]) / 0.5
    exact = np.exp(-cdist(X[:, :2], X[:, :2]) / 0.3 / psi**0.25) / psi
    method = gf.AdaptiveHMatrix(1e-6, leaf_size=50, **settings)
    assert spectral_error(gf.cov.Gneiting(3, 0.3, 0.5), X, exact, method) < 1e-6


def test_a_singular_kernel_is_stabilised_within_the_tolerance():
    exact = np.exp(-cdist(X, X, "sqeuclidean") / 2)
    method = gf.AdaptiveHMatrix(1e-5, leaf_size=40)
    implied = gf.factorize(pm.gp.cov.ExpQuad(2, ls=1.0), X, method=method).matvec(np.eye(len(X)))
    spectrum = np.linalg.eigvalsh(implied - exact)
    assert 0 < spectrum[0] <= spectrum[-1] < 2e-5


def marginal(eta, sigma, level, ls=0.1):
    with pm.Model():
        cov = eta**2 * pm.gp.cov.Matern32(2, ls=ls)
        gp = gf.Marginal(mean_func=pm.gp.mean.Constant(level), cov_func=cov, method=METHOD)
        return pm.logp(gp.marginal_likelihood("y", X, Y, sigma=sigma), Y)


def test_gradients_in_amplitude_noise_and_mean():
    check_gradients(marginal, 1.3, np.linspace(0.2, 0.5, len(X)), 0.4, step=1e-4)


def test_a_prior_has_gradients_and_is_factorised_once(monkeypatch):
    def prior(eta, z):
        with pm.Model() as model:
            cov = eta**2 * pm.gp.cov.Matern32(2, ls=0.1)
            f = gf.Latent(cov_func=cov, method=METHOD).prior("f", X)
        return graph_replace(f, {model["f_rotated_"]: z})

    sweeps = []
    monkeypatch.setattr(factor, "Sweep", lambda *a: sweeps.append(a) or cholesky.Sweep(*a))
    check_gradients(prior, 0.7, Y)
    assert len(sweeps) == 1


def test_the_shape_has_no_gradient_and_gets_another_step():
    ls = pt.dscalar()
    with pytest.raises(NullTypeGradError, match=r"gf\.HMatrix"):
        pt.grad(marginal(1.0, 0.3, 0.0, ls), ls)
    with pm.Model() as model:
        marginal_of = gf.Marginal(
            cov_func=pm.HalfNormal("eta") * pm.gp.cov.Matern32(2, ls=pm.HalfNormal("ls")),
            method=METHOD,
        )
        marginal_of.marginal_likelihood("y", X[:50], Y[:50], sigma=0.3)
    _, chosen = pm.sampling.mcmc.assign_step_methods(model)
    assert [variable.name for variable in chosen[pm.NUTS]] == ["eta_log__"]


def test_a_graph_survives_pickling():
    logp = marginal(1.3, 0.3, 0.0, [0.1, 0.2])
    assert value_of(cloudpickle.loads(cloudpickle.dumps(logp))) == value_of(logp)


def test_kriging_follows_the_tolerance():
    case, Xnew = CASES["B"], points("square", 150, seed=3)
    with pm.Model():
        gp = gf.Marginal(cov_func=case.kernel(), method=METHOD)
        gp.marginal_likelihood("y", X, Y, sigma=case.sigma, jitter=0)
    mean, spread = krige(case.covariance(X), case.between(Xnew, X), case.between(Xnew, Xnew), Y)
    found = gp.predict(Xnew, diag=True, jitter=0)
    np.testing.assert_allclose(found, [mean, spread.diagonal()], atol=1e-9)


def test_far_blocks_save_memory():
    case, X = Case(0.5, 0.1, 0.1), points("square", 3000)
    method = gf.AdaptiveHMatrix(1e-3, leaf_size=50)
    assert gf.factorize(case.kernel(), X, method=method, sigma=case.sigma).nbytes < 3000**2 * 4 / 3


def test_estimates_equal_exact_maximum_likelihood():
    exact, found = adaptive.thesis_estimates(300)
    np.testing.assert_allclose(found, exact, rtol=0.01)


@pytest.mark.parametrize("settings", [{"tol": 0.5}, {"tol": 0}, {"condition": "weak"}, {"eta": -1}])
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        gf.AdaptiveHMatrix(**settings)
