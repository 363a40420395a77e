"""Meshes that are not connected: each lone piece has about the field's own variance."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from meshes import dense_covariance, matern_spectrum
from pytensor.graph.replace import graph_replace
from scipy import stats
from support import check_gradients, value_of

import pymc_gf as gf
from pymc_gf._marginalize import marginalize_model
from pymc_gf.spectra import Matern

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


def joined(*pieces):
    """Return the mesh of these pieces, and the vertices of each."""
    ends = np.cumsum([0, *(len(piece.vertices) for piece in pieces)])
    cells = np.vstack([piece.cells + first for piece, first in zip(pieces, ends, strict=False)])
    mesh = gf.Mesh(np.vstack([piece.vertices for piece in pieces]), cells)
    return mesh, np.split(np.arange(ends[-1]), ends[1:-1])


def box(left, size, cells, dim=2):
    return gf.Mesh.rectangle(np.full(dim, left), left + np.broadcast_to(size, dim), cells)


def covariance_of(mesh, spectrum, **settings):
    return gf.MeshField(mesh, spectrum, **settings).matvec(np.eye(len(mesh.vertices)))


LAND = box(0.0, 1.0, 8)
# An islet, a speck, and a sand bar that is longer than the lengthscale.
MESH, (MAIN, *LONE) = joined(
    LAND, box(2.0, 0.1, 2), box(3.0, 1e-6, 1), box(4.0, [3, 0.02], [20, 1])
)
N = len(MESH.vertices)
Y = np.random.default_rng(0).standard_normal(N)


@pytest.mark.parametrize(
    "spectrum, settings",
    [
        (Matern(0.4, 0.6, 2.0), {"tol": 1e-7}),
        (Matern(0.4, 1.0, 2.0), {"tol": 0}),
        (Matern(0.4, 1.0, 2.0), {"tol": 1e-7, "anisotropy": np.diag([2.0, 0.7])}),
        # The heat kernel's variance in a plane is 1 / (4 pi t).
        (lambda x: 4 * 4 * np.pi * 0.08 * pt.exp(-0.08 * x), {"tol": 1e-7}),
    ],
)
def test_lone_pieces_have_the_sd_and_the_main_one_its_model(spectrum, settings):
    found = covariance_of(MESH, spectrum, **settings)
    alone = covariance_of(LAND, spectrum, **settings)
    np.testing.assert_allclose(found[np.ix_(MAIN, MAIN)], alone, atol=1e-4)
    for piece, most in zip(LONE, (0.03, 1e-3, 0.1), strict=True):
        assert np.sqrt(found.diagonal()[piece].mean()) == pytest.approx(2.0, rel=most)
        assert not found[np.ix_(piece, MAIN)].any()


@pytest.mark.parametrize("dim, cells", [(1, 30), (2, 6), (3, 3)])
def test_pieces_of_any_size_in_any_dimension(dim, cells):
    sizes = np.geomspace(1e-3, 1, 6)
    mesh, pieces = joined(*(box(2.0 * k, size, cells, dim) for k, size in enumerate([*sizes, 1])))
    for ls in (0.5, 5.0):
        variance = covariance_of(mesh, Matern(ls, 2 - dim / 2), tol=0).diagonal()
        means = [np.average(variance[k], weights=mesh.mass().diagonal()[k]) for k in pieces]
        assert 0.99 < min(means) < max(means) < 1.7


def test_a_closed_surface_and_a_piece_with_many_vertices():
    ball, moon = gf.Mesh.sphere(2), gf.Mesh.sphere(3, 0.3)
    mesh, (_, small) = joined(ball, gf.Mesh(moon.vertices + 5, moon.cells))
    draws = gf.MeshField(mesh, Matern(1.0, 0.3)).simulate(1000, random_seed=0)
    assert draws[:, small].std() == pytest.approx(1.0, rel=0.1)


def test_a_large_second_piece_is_all_but_unchanged():
    island = box(2.0, 0.9, 14)
    mesh, (_, second) = joined(LAND, island)
    expected = dense_covariance(island, lambda x: matern_spectrum(x, 0.07, 1.0))
    found = covariance_of(mesh, Matern(0.07), tol=0)[np.ix_(second, second)]
    np.testing.assert_allclose(found, expected, atol=0.02 * expected.max())


def test_a_barrier_and_a_varying_range_and_amplitude():
    x = MESH.vertices[:, 0]
    spectrum = Matern(0.4 + x / 4, eta=1 + np.floor(x).clip(max=4))
    variance = covariance_of(MESH, spectrum, barrier=MESH.centres[:, 0] > 6).diagonal()
    np.testing.assert_allclose([variance[k].mean() for k in LONE[:2]], [9, 16], rtol=0.02)
    assert variance[LONE[2]].mean() == pytest.approx(25, rel=0.5)


@pytest.mark.parametrize("nu, tol, close", [(1.0, 0, 1e-6), (1.0, 1e-8, 1e-6), (0.6, 1e-8, 0.05)])
def test_every_form_of_the_field_has_one_density(nu, tol, close):
    covariance = covariance_of(MESH, Matern(0.4, nu), tol=tol)
    with pm.Model() as model:
        field = gf.MeshField(MESH, Matern(0.4, nu), tol=tol)
        field.marginal_likelihood("y", None, Y, 0.7)
    expected = stats.multivariate_normal(cov=covariance + 0.49 * np.eye(N)).logpdf(Y)
    assert value_of(model.logp()) == pytest.approx(expected, abs=close)
    with pm.Model() as model:
        field.prior("f", reparameterize=False)
    x = np.linalg.cholesky(covariance) @ Y
    expected = -(N * np.log(2 * np.pi) + np.linalg.slogdet(covariance)[1] + Y @ Y) / 2
    assert value_of(pm.logp(model["f_vertices_"], x)) == pytest.approx(expected, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("nu, tol", [(0.6, 1e-3), (1.0, 0)])
def test_gradients_in_the_lengthscale(nu, tol):
    def build(ls, eta):
        bounds = {ls: (0.3, 0.5), eta: (1.0, 2.0)}
        with pm.Model() as model:
            field = gf.MeshField(MESH, Matern(ls, nu, eta), tol=tol, bounds=bounds)
            f = graph_replace(field.prior("f"), {model["f_rotated_"]: pt.as_tensor(Y)})
            y = field.marginal_likelihood("y", None, Y, 0.7)
        return pt.concatenate([f, pm.logp(y, Y)[None]])

    check_gradients(build, 0.4, 1.3, rtol=1e-4, step=1e-4)


def test_noise_at_the_fixed_degree_has_no_factor():
    mesh, _ = joined(LAND, box(2.0, 0.02, 2))
    root = gf.MeshField(mesh, Matern(0.4), tol=1e-8)._root()
    C = value_of(root.color_at_fixed_degree(pt.eye(90, dtype="float64")))[:, root.domain.position]
    expected = dense_covariance(mesh, lambda x: matern_spectrum(x, 0.4, 1.0))
    np.testing.assert_allclose(C.T @ C, expected, atol=1e-5)


@pytest.mark.parametrize(
    "nu, settings", [(0.6, {}), (1.0, {"n_outputs": 2, "across": gf.AR1(0.5)})]
)
def test_the_reader_takes_the_field_as_the_model_has_it(nu, settings):
    with pm.Model() as model:
        f = gf.MeshField(MESH, Matern(pm.LogNormal("ls", -1, 0.2), nu)).prior("f", **settings)
        pm.Normal("y", f, 0.7, observed=[Y, -Y])
    # It raises an error unless its own prior agrees with the model's.
    assert marginalize_model(model).integrated == ["f_rotated_"]
