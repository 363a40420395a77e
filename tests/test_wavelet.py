"""The accuracy of `Wavelet`, and the validity of its prior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from reference import CASES, case_divergence, divergence, matern, points, simulate
from support import check_gradients, value_of
from wavelets import entries_a_row, sphere_row

import pymc_gf as gf

pytestmark = pytest.mark.filterwarnings("error:The wavelet compression")


def test_divergence_and_entries_on_the_standard_case():
    X, method = points("square", 4000), gf.Wavelet()
    held = gf.ops.logdet(CASES["A"].kernel(), X, method=method)
    assert entries_a_row(X, wide=False)[0] < 500, held
    assert 0 < case_divergence(CASES["B"], X, method) < 0.5


@pytest.mark.parametrize("geometry", ["line", "clusters", "tracks", "sphere", "cube"])
def test_divergence_is_as_small_on_other_geometries(geometry):
    assert case_divergence(CASES["B"], points(geometry, 1200), gf.Wavelet()) < 0.5


def test_the_error_falls_with_the_threshold():
    X = points("square", 1200)
    found = [
        case_divergence(CASES["B"], X, gf.Wavelet(threshold)) for threshold in (3e-3, 3e-4, 3e-5)
    ]
    assert found[2] < found[1] / 10 < found[0] / 100


def test_noise_that_varies_is_exact():
    X, sigma = points("square", 1000), np.random.default_rng(0).uniform(0.1, 3, 1000)
    factor = gf.factorize(1e-12 * CASES["A"].kernel(), X, method=gf.Wavelet(), sigma=sigma)
    assert abs(divergence(np.diag(sigma**2), factor)) < 1e-8


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_prior_is_valid_and_close_at_every_lengthscale(nu):
    X, ls, method = points("square", 1000), pt.dscalar(), gf.Wavelet()
    kernel = gf.cov.Matern(2, ls=ls, nu=nu)
    root = value_of(gf.ops.color(kernel, X, np.eye(len(X)), method=method), ls)
    with pm.Model():
        f = gf.Latent(cov_func=kernel, method=method).prior("f", X, reparameterize=False, jitter=0)
    logp = pm.logp(f, np.sin(3 * X[:, 0]))
    density = value_of([logp, pt.grad(logp, ls)], ls)
    for scale in (0.02, 0.06, 0.2, 1.0):
        found, exact = root(scale), matern(X, X, nu, scale)
        assert np.linalg.norm(found @ found.T - exact) < 1e-3 * np.linalg.norm(exact)
        assert np.isfinite(density(scale)).all()


def test_a_prior_survives_a_kernel_that_does_not_compress_and_says_so():
    X, kernel = points("line", 600), pm.gp.cov.Cosine(1, ls=0.01)
    with pytest.warns(UserWarning, match="nugget"):
        field = value_of(gf.ops.color(kernel, X, X[:, 0], method=gf.Wavelet()))
    assert np.isfinite(field).all()


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.3], ids=["wide", "fading", "core"])
def test_gradients_in_each_regime_on_threads(sigma):
    X, method = points("square", 2000), gf.Wavelet(3e-3)

    def build(ls, eta, sigma):
        settings = dict(
            cov_func=eta**2 * pm.gp.cov.Matern12(2, ls=ls), X=X, method=method, sigma=sigma
        )
        return gf.ops.logdet(**settings) + 100 * gf.ops.solve(B=X[:, 0], **settings) @ X[:, 1]

    check_gradients(build, 0.1, 1.0, sigma, rtol=1e-7)


def test_the_centred_density_is_that_of_the_dense_method():
    X, found = points("square", 200), []
    field = simulate(matern(X, X, 1.5, 0.25))
    for method in (gf.Wavelet(), gf.Dense()):
        with pm.Model():
            gp = gf.Latent(cov_func=pm.gp.cov.Matern32(2, ls=0.25), method=method)
            found.append(value_of(pm.logp(gp.prior("f", X, reparameterize=False), field)))
    assert found[0] == pytest.approx(found[1], abs=1.0)


def test_the_sphere_is_factorised_sparsely():
    small, large = (np.array(sphere_row(p)[:2]) for p in (1000, 4000))
    assert np.all(large < [0.5, 0.8] * small)


@pytest.mark.parametrize("settings", [dict(threshold=0), dict(threshold=2), dict(moments=0)])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match="Give a"):
        gf.Wavelet(**settings)
