"""A mesh field as a process: replicates, counts, sums and `check`."""

import numpy as np
import pymc as pm
import pytest
from meshes import dense_covariance, matern_spectrum
from reference import krige, laplace, points, simulate
from scipy import stats
from support import check_gradients, posterior, value_of

import pymc_gf as gf
from pymc_gf.spectra import Matern

pytestmark = pytest.mark.filterwarnings("error:The mesh", "error:.* is computed again")

MESH, COARSE = (gf.Mesh.rectangle([0, 0], [1, 1], side) for side in (20, 8))
POINTS = points("square", 310)
X, XNEW = POINTS[:300], POINTS[300:]
NOISE = 0.09 * np.eye(300)


def exact(ls=0.3, nu=1.0, mesh=MESH):
    at = mesh.interpolation(POINTS).toarray()
    return at @ dense_covariance(mesh, lambda x: matern_spectrum(x, ls, nu)) @ at.T


K = exact()
Y = simulate(K[:300, :300] + NOISE)
COUNTS = np.random.default_rng(0).poisson(3 * np.exp(Y))


def test_each_replicate_has_its_own_density():
    replicates = np.outer([0.1, 1.0, 3.0], Y)
    with pm.Model() as model:
        gf.MeshField(MESH, Matern(0.3)).marginal_likelihood("y", X, replicates, 0.3)
    expected = stats.multivariate_normal(cov=K[:300, :300] + NOISE).logpdf(replicates)
    np.testing.assert_allclose(value_of(model.logp(sum=False)[0]), expected)


def test_counts_have_the_dense_laplace_approximation():
    def build(ls, eta):
        with pm.Model() as model:
            field = gf.MeshField(MESH, Matern(ls, eta=eta))
            field.marginal_likelihood("y", X, COUNTS, likelihood=gf.likelihoods.Poisson(3.0))
        return field, model.logp()

    covariance = K[:300, :300] + 1e-7 * np.eye(300)
    value, mode, spread = laplace(
        covariance, np.zeros(300), lambda f: stats.poisson.logpmf(COUNTS, 3 * np.exp(f))
    )
    field, logp = build(0.3, 1.0)
    np.testing.assert_allclose(value_of(logp), value, atol=1e-3)
    np.testing.assert_allclose(field.predict(X), [mode, spread.diagonal()], atol=1e-4)
    check_gradients(lambda *values: build(*values)[1], 0.3, 1.0)


def test_it_takes_the_arguments_of_any_process():
    with pm.Model() as model:
        field = gf.MeshField(MESH, Matern(0.3))
        field.marginal_likelihood("y", X, Y, 0.3)
    with pm.Model():
        field.prior("f", X)
    white = {"f_rotated_": np.ones(441)}
    np.testing.assert_array_equal(field.predict(XNEW, white, False)[1], np.zeros((10, 10)))
    with pytest.raises(ValueError, match="no `given` or `jitter`"):
        field.predict(XNEW, white, jitter=0.1)
    expected = krige(K[:300, :300] + NOISE, K[300:, :300], K[300:, 300:], Y)
    for found, known in zip(field.predict(XNEW, None, False, model=model), expected, strict=True):
        np.testing.assert_allclose(found, known, atol=1e-6)


def test_fields_on_two_meshes_add_up_and_each_is_predicted():
    broad = exact(0.9, 0.7, COARSE)
    covariance = (K + broad)[:300, :300] + NOISE
    with pm.Model() as model:
        trend = gf.MeshField(COARSE, Matern(0.9, 0.7), mean_func=pm.gp.mean.Constant(2.0))
        both = gf.MeshField(MESH, Matern(0.3)) + trend
        both.marginal_likelihood("y", X, 2 + Y, 0.3, order=10)
    expected = stats.multivariate_normal(cov=covariance).logpdf(Y)
    np.testing.assert_allclose(value_of(model.logp()), expected, atol=1e-3)
    for found, part in (
        (both.predict(XNEW), K + broad),
        (
            trend.predict(XNEW, given={"gp": both}),
            broad,
        ),
    ):
        mean, spread = krige(covariance, part[300:, :300], part[300:, 300:], Y)
        np.testing.assert_allclose(found, [2 + mean, spread.diagonal()], atol=1e-3)
    with pytest.raises(ValueError, match="different meshes"):
        both.predict()
    with pytest.raises(ValueError, match="no summand"):
        gf.MeshField(MESH, Matern(0.3)).predict(XNEW, given={"gp": both})


def test_data_at_the_vertices_tell_the_two_sides_of_a_slit_apart():
    angles = np.append(np.linspace(0, 2 * np.pi, 41, endpoint=False), 0.0)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    mesh = gf.Mesh(ring / 4, np.arange(41)[:, None] + [0, 1])
    y = np.repeat([1.0, -1.0], 21)
    with pm.Model() as model:
        gf.MeshField(mesh, Matern(0.5, 1.5)).marginal_likelihood("y", None, y, 0.3)
    covariance = dense_covariance(mesh, lambda x: matern_spectrum(x, 0.5, 1.5, 1))
    expected = stats.multivariate_normal(cov=covariance + 0.09 * np.eye(42)).logpdf(y)
    np.testing.assert_allclose(value_of(model.logp()), expected)


def checked(add, ls, nu=1.0, **settings):
    with pm.Model():
        field = gf.MeshField(MESH, Matern(pm.LogNormal("ls", -1.2, 0.2), nu), **settings)
        add(field)
    draws = ls * np.linspace(0.8, 1.2, 25)
    return field.check(posterior(ls=draws), draws=25, progressbar=False)


def gaussian(field):
    field.marginal_likelihood("y", X, Y, 0.3)


@pytest.mark.parametrize("add", [gaussian, lambda field: field.prior("f", X)])
def test_check_holds_the_cells_against_the_fitted_lengthscale(add):
    assert checked(add, 0.3).ok
    report = checked(add, 0.05)
    assert not report.ok
    assert "Refine it" in " ".join(repr(report).split())


@pytest.mark.slow
def test_check_weighs_the_order_and_the_series_and_laplace():
    assert checked(gaussian, 0.3, 0.6).order.ok
    with pytest.warns(UserWarning, match="With `order=1`"):
        assert not checked(gaussian, 0.3, 0.6, order=1).ok
    assert checked(lambda field: field.prior("f"), 5.0, tol=1e-3).ok
    assert (
        "wider `bounds`"
        in checked(lambda field: field.prior("f"), 1e5, tol=1e-3).meshes[0]._words()
    )
    centred = checked(
        lambda field: field.prior("f", reparameterize=False), 0.3, probes=16, tol=1e-3
    )
    assert 0 < centred.effect.spread < np.inf
    poisson = gf.likelihoods.Poisson(3.0)
    report = checked(lambda field: field.marginal_likelihood("y", X, COUNTS, poisson), 0.3)
    assert 0 < report.laplace.spread < 0.3


@pytest.mark.filterwarnings("error:Detected variables likely created by GP")
def test_a_prior_is_predicted_for_a_copy_of_the_model():
    white = np.random.default_rng(1).standard_normal(441)
    with pm.Model() as model:
        field = gf.MeshField(MESH, Matern(pm.LogNormal("ls", -1.2, 0.2)))
        field.prior("f", X)
    expected = field.predict(XNEW, {"ls": 0.35, "f_rotated_": white})[0]
    with pm.do(model, {"ls": 0.35}):
        found = field.predict(XNEW, {"ls": 0.25, "f_rotated_": white})[0]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("how", ["prior", "marginal_likelihood"])
def test_a_mean_by_row_is_not_reused_at_new_points(how):
    with pm.Model():
        field = gf.MeshField(MESH, Matern(0.3), mean_func=pm.gp.mean.Constant(Y))
        getattr(field, how)("y", X, *(() if how == "prior" else (Y, 0.3)))
        with pytest.raises(ValueError, match="one value an observation"):
            field.conditional("new", X[::-1])


def test_it_needs_noise_or_a_likelihood():
    with pm.Model(), pytest.raises(TypeError, match="either `sigma`"):
        gf.MeshField(MESH, Matern(0.3)).marginal_likelihood("y", X, Y)
