"""Fields on meshes against dense eigenvectors, series and kernels."""

import pickle

import cloudpickle
import meshes
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from meshes import dense_covariance, matern_spectrum
from numpy.polynomial import legendre
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.replace import graph_replace
from reference import krige, matern, points
from scipy import linalg, sparse, stats
from support import QUICK, check_draws, check_gradients, value_of

import pymc_gf as gf
from pymc_gf.spectra import Matern

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")

BALL = gf.Mesh.sphere(2)
X, XNEW = np.split(points("sphere", 70) * np.sqrt(4 * np.pi), [60])
AT, AT_NEW = (BALL.interpolation(places).toarray() for places in (X, XNEW))
Y, Z = np.sin(3 * X[:, 0]), np.random.default_rng(0).standard_normal(162)


def exact(nu, ls=0.7):
    return dense_covariance(BALL, lambda eigenvalues: matern_spectrum(eigenvalues, ls, nu))


def test_products_and_draws_have_the_covariance():
    field = gf.MeshField(BALL, Matern(0.7, 0.75), mean_func=pm.gp.mean.Constant(2.0), tol=1e-9)
    np.testing.assert_allclose(field.matvec(np.eye(162)), exact(0.75), atol=1e-8)
    np.testing.assert_allclose(field.matvec(Z), exact(0.75) @ Z, atol=1e-7)
    check_draws(field.simulate(4000, random_seed=1), 2.0, exact(0.75))
    np.testing.assert_allclose(field.simulate(3, X, 1), field.simulate(3, None, 1) @ AT.T)


def test_a_graph_takes_any_spectrum():
    links = sparse.random_array((150, 150), density=0.015, random_state=0)
    laplacian = sparse.csgraph.laplacian(links + links.T)
    field = gf.MeshField(laplacian, lambda x: pt.exp(-2 * x), tol=1e-8)
    np.testing.assert_allclose(
        field.matvec(np.eye(150)), linalg.expm(-2 * laplacian.toarray()), atol=1e-7
    )
    with pm.Model() as model:
        gf.MeshField(laplacian, Matern(2.0)).marginal_likelihood("y", np.arange(60), Y, 0.3)
    inverse = np.linalg.inv(np.eye(150) + 2 * laplacian.toarray())
    covariance = 8 * np.pi * (inverse @ inverse)[:60, :60] + 0.09 * np.eye(60)
    assert value_of(model.logp()) == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(Y)
    )


@pytest.mark.parametrize("nu", [0.75, 1.0])
def test_the_sphere_converges_to_the_legendre_series(nu):
    coarse, fine = (meshes.sphere_error(level, nu) for level in (4, 5))
    assert fine[0] < 0.02
    assert np.all(fine < coarse / 2.3)


def test_the_hyperboloid_converges():
    assert meshes.rate(*meshes.hyperboloid_errors([50, 100], 200)) > 0.7


def test_a_plane_and_a_line_have_the_kernel():
    assert meshes.plane_error(1.0, 0.02) < 0.03
    line = gf.Mesh.interval(-2, 2, 400)
    found = meshes.covariance_with(line, Matern(0.2, 0.8, eta=2.0), [200])
    np.testing.assert_allclose(
        found, 4 * matern(line.vertices, np.zeros((1, 1)), 0.8, 0.2), atol=0.03
    )


def test_anisotropy_is_a_change_of_coordinates():
    mesh, axes = gf.Mesh.rectangle([0, 0], [1, 1], 8), np.array([[2.0, -0.3], [1.0, 0.6]])
    found = gf.MeshField(mesh, Matern(0.5), anisotropy=lambda c: np.tile(axes, (len(c), 1, 1)))
    warped = gf.Mesh(np.linalg.solve(axes, mesh.vertices.T).T, mesh.cells)
    expected = dense_covariance(warped, lambda x: matern_spectrum(x, 0.5, 1.0))
    np.testing.assert_allclose(found.matvec(np.eye(81)), expected, atol=5e-3)


def test_threads_change_nothing(monkeypatch):
    field, results = gf.MeshField(gf.Mesh.sphere(6), Matern(0.1), tol=1e-3), []
    for count in "13":
        monkeypatch.setenv("PYMC_GF_NUM_THREADS", count)
        results.append(field.simulate(1, random_seed=0))
    np.testing.assert_allclose(results[1], results[0])
    np.testing.assert_allclose(field.simulate(2, random_seed=0)[:1], results[0], atol=1e-10)


def test_the_logdet_is_inside_its_estimate():
    errors, estimates = meshes.logdet_errors(3, probes=128)
    assert np.all((np.abs(errors) < estimates) & (estimates < 3))
    assert abs(errors[1] - errors[0]) < 0.5


@pytest.mark.parametrize("centred", [False, True])
def test_gradients_of_the_prior(centred):
    def build(ls, nu, eta, z):
        bounds = {ls: (0.6, 0.8), nu: (0.7, 0.8), eta: (1.0, 2.0)}
        with pm.Model() as model:
            f = gf.MeshField(BALL, Matern(ls, nu, eta), bounds=bounds).prior("f", X, 2, not centred)
        [free] = model.free_RVs
        return pm.logp(free, z) if centred else graph_replace(f, {free: z})

    check_gradients(build, 0.7, 0.75, 1.3, np.array([Z, Z[::-1]]))


@pytest.mark.parametrize("centred", [False, True])
def test_the_prior_draws_and_the_centred_density(centred):
    with pm.Model() as model:
        f = gf.MeshField(BALL, Matern(0.7, 0.75), tol=1e-7).prior("f", None, 3000, not centred)
    draws = pm.draw(f, random_seed=1, mode=QUICK)
    check_draws(draws, 0.0, exact(0.75))
    if centred:
        expected = stats.multivariate_normal(cov=exact(0.75)).logpdf(draws[:2])
        np.testing.assert_allclose(
            value_of(pm.logp(model["f_vertices_"], draws))[:2], expected, atol=1e-3
        )


@pytest.mark.parametrize(
    "nu, order, tolerance", [(1, 4, 1e-8), (2, 4, 1e-7), (0.6, 4, 0.05), (1.3, 8, 1e-4)]
)
def test_gaussian_data_has_the_dense_density_and_kriging(nu, order, tolerance):
    covariance = AT @ exact(nu) @ AT.T + 0.09 * np.eye(60)
    with pm.Model() as model:
        field = gf.MeshField(BALL, Matern(0.7, nu), mean_func=pm.gp.mean.Constant(0.5))
        field.marginal_likelihood("y", X, np.array([Y, -Y]), 0.3, order=order)
    expected = stats.multivariate_normal(np.full(60, 0.5), covariance).logpdf([Y, -Y]).sum()
    assert value_of(pickle.loads(cloudpickle.dumps(model)).logp()) == pytest.approx(
        expected, abs=tolerance
    )
    mean, spread = krige(
        covariance, AT_NEW @ exact(nu) @ AT.T, AT_NEW @ exact(nu) @ AT_NEW.T, Y - 0.5
    )
    found, variance = field.predict(XNEW, pred_noise=True)
    np.testing.assert_allclose(found[0], mean + 0.5, atol=tolerance)
    np.testing.assert_allclose(variance, spread.diagonal() + 0.09, atol=tolerance)


def test_gaussian_data_draws_before_and_after_conditioning():
    covariance = AT @ exact(0.6) @ AT.T + 0.09 * np.eye(60)
    with pm.Model():
        field = gf.MeshField(BALL, Matern(0.7, 0.6))
        y = field.marginal_likelihood("y", X, Y, 0.3)
        new = field.conditional("new", XNEW, shape=(3000, 10))
    check_draws(pm.draw(change_dist_size(y, 3000), random_seed=1, mode=QUICK), 0.0, covariance)
    moments = krige(covariance, AT_NEW @ exact(0.6) @ AT.T, AT_NEW @ exact(0.6) @ AT_NEW.T, Y)
    check_draws(pm.draw(new, random_seed=1, mode=QUICK), *moments)


@pytest.mark.parametrize("nu", [0.4, 1.3])
def test_gradients_of_gaussian_data(nu):
    def build(ls, nu, eta, sigma, y):
        with pm.Model():
            return pm.logp(
                gf.MeshField(BALL, Matern(ls, nu, eta)).marginal_likelihood("y", X, Y, sigma), y
            )

    check_gradients(build, 0.7, nu, 1.3, np.linspace(0.2, 0.5, 60), Y)


def test_prediction_from_a_prior_follows_new_points():
    with pm.Model() as model:
        field = gf.MeshField(BALL, Matern(0.7), tol=1e-3)
        at_vertices, new = field.prior("f"), field.conditional("new", pm.Data("Xnew", X))
        pm.set_data({"Xnew": XNEW})
    z = model["f_rotated_"]
    values, found = value_of([at_vertices, new], z)(Z)
    np.testing.assert_allclose(found, AT_NEW @ values)
    posterior = xr.Dataset({"f_rotated_": (("chain", "draw", "site"), [[Z, 3 * Z]])})
    summary = field.predict_posterior(posterior, XNEW, progressbar=False)
    np.testing.assert_allclose([summary["mean"], summary["sd"]], [2 * found, np.abs(found)])


@pytest.mark.slow
def test_nuts_recovers_the_parameters():
    summary, divergences = meshes.recover(meshes.torus(8), 100, ls=0.8)
    assert np.all(
        np.abs(summary["mean"][["ls", "eta"]] - [0.8, 1.5]) < 3 * summary["sd"][["ls", "eta"]]
    )
    assert divergences == 0


def test_harmonics_give_the_legendre_series():
    field, l = gf.SphereField(Matern(1.4, 2.0), degree=12, radius=2.0), np.arange(13)
    series = (2 * l + 1) / (16 * np.pi) * matern_spectrum(l * (l + 1) / 4, 1.4, 2.0)
    at = np.vstack([X[:20], [[0, 0, 1]]])
    expected = legendre.legval(at @ at.T, series)
    with pm.Model() as model:
        f = field.prior("f", 2 * at)
    root = np.array(list(map(value_of(f, model["f_rotated_"]), np.eye(169))))
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-12)
    assert value_of(field.covariance([0.0]))[0] == pytest.approx(expected[0, 0])
    check_draws(field.simulate(2000, 2 * at, random_seed=1), 0.0, expected)


def test_a_coarse_or_thin_mesh_is_pointed_out(caplog):
    with pytest.warns(UserWarning, match="too coarse"):
        gf.MeshField(BALL, Matern(0.2)).simulate()
    uneven = gf.Mesh([0, 1e-3, 1, 2, 3, 4], np.arange(5)[:, None] + [0, 1])
    with caplog.at_level("INFO", "pymc"):
        gf.MeshField(uneven, Matern(9.0)).simulate()
    assert "Thin or tiny cells, worst at vertex 0" in caplog.text


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: gf.MeshField(BALL, pm.gp.cov.Matern32(3, 1.0)), "gf.spectra.Matern"),
        (lambda: gf.MeshField(BALL, Matern(pm.HalfFlat("ls"), 0.7)).prior("f"), "Give `bounds"),
        (
            lambda: gf.MeshField(BALL, Matern(1.0), bounds={"ls": (1, 2)}).prior("f"),
            "not their names",
        ),
        (lambda: gf.MeshField(BALL, lambda x: 1 - x).simulate(), "negative"),
        (lambda: gf.MeshField(BALL, Matern(1.0)).prior("f", 2 * X), "Row 0"),
        (lambda: gf.MeshField(BALL, Matern(pm.LogNormal("ls"))).simulate(), "fixed numbers"),
        (lambda: gf.MeshField(BALL, pt.exp).marginal_likelihood("y", X, Y, 1), "sparse precision"),
        (lambda: gf.MeshField(BALL, Matern(1.0)).marginal_likelihood("y", X, Y, 0), "above zero"),
        (lambda: gf.MeshField(1 - np.eye(3), Matern(1.0)), "adjacency"),
        (lambda: gf.SphereField(Matern(1.0), 5).simulate(1, 2 * X), "radius 2"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        call()
