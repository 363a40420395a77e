"""Mesh fields are right by default: beyond the likely parameters, at any smoothness and units."""

import re
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from meshes import dense_covariance, matern_spectrum
from pytensor.graph.replace import graph_replace
from scipy import stats
from support import check_gradients, posterior, value_of

import pymc_gf as gf
from pymc_gf._marginalize import marginalize_model
from pymc_gf._processes.spde.kernel import MeshKernel
from pymc_gf.spectra import Matern

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MESH = gf.Mesh.rectangle([0, 0], [1, 1], 8)
RNG = np.random.default_rng(0)
X, Z, Y = RNG.random((60, 2)), RNG.standard_normal(81), RNG.standard_normal(60)


def exact(ls, nu=1.0, mesh=MESH):
    return dense_covariance(mesh, lambda x: matern_spectrum(x, ls, nu))


def test_a_draw_beyond_the_degree_has_the_covariance():
    with pm.Model() as model:
        ls = pm.LogNormal("ls", np.log(0.4), 0.05)
        f = gf.MeshField(MESH, Matern(ls), tol=1e-3).prior("f", n_outputs=81)
    at = value_of([f, model["f_series_error"]], ls, model["f_rotated_"])
    for length in np.geomspace(0.4, 40, 25):
        C, error = at(length, np.eye(81))
        np.testing.assert_allclose(C.T @ C, exact(length), atol=2e-3 * exact(length).max())
        assert error <= 1e-3
    with pytest.raises(ValueError, match="wider `bounds`"):
        at(1e6, np.eye(81))


def test_a_spectrum_that_a_solve_serves_gets_no_series():
    with pm.Model() as model:
        field = gf.MeshField(MESH, Matern(ls := pm.HalfFlat("ls")))
        f = field.prior("f", n_outputs=81)
    assert field.degree == 0 and "f_series_error" not in model.named_vars
    C = value_of(f, ls, model["f_rotated_"])(40.0, np.eye(81))
    np.testing.assert_allclose(C.T @ C, exact(40.0), rtol=1e-8)


def test_a_peak_that_every_node_misses_is_found():
    with pm.Model() as model:
        t = pm.LogNormal("t", np.log(0.05), 0.05)
        f = gf.MeshField(MESH, lambda x: pt.exp(-t * x)).prior("f", n_outputs=81)
    C = value_of(f, t, model["f_rotated_"])(1e4, np.eye(81))
    np.testing.assert_allclose(C.T @ C, np.ones((81, 81)), rtol=1e-3)


def test_a_centred_density_beyond_the_degree():
    with pm.Model() as model:
        ls = pm.LogNormal("ls", np.log(0.4), 0.05)
        gf.MeshField(MESH, Matern(ls), tol=1e-3).prior("f", reparameterize=False)
    x = np.linalg.cholesky(exact(4.0)) @ Z
    logp = value_of(pm.logp(model["f_vertices_"], x), ls)
    assert logp(4.0) == pytest.approx(stats.multivariate_normal(cov=exact(4.0)).logpdf(x), abs=1e-3)
    assert logp(1e6) == -np.inf


@pytest.mark.parametrize("centred", [False, True])
def test_gradients_while_and_after_a_longer_series_takes_over(centred):
    def field(ls):
        return gf.MeshField(MESH, Matern(ls), tol=1e-3, bounds={ls: (0.4, 0.5)})

    def build(ls):
        with pm.Model() as model:
            f = field(ls).prior("f", reparameterize=not centred)
        [free] = model.free_RVs
        return pm.logp(free, Z) if centred else graph_replace(f, {free: pt.as_tensor(Z)})

    share = value_of(field(ls := pt.dscalar())._root(centred).expansion._share, ls)
    halfway = next(length for length in np.arange(0.5, 1, 0.005) if share(length) > 0.3)
    assert share(halfway) < 1
    for length in (halfway, 3.0):
        check_gradients(build, length)


@pytest.mark.parametrize("nu", [0.15, 0.5, 1.3])
def test_a_fractional_field_has_its_variance(nu):
    mesh = gf.Mesh.interval(0, 1, 200)
    covariance = dense_covariance(mesh, lambda x: matern_spectrum(x, 0.5, nu + 0.1, 1))
    with pm.Model():
        field = gf.MeshField(mesh, Matern(0.5, nu + 0.1))
        field.marginal_likelihood("y", [[0.5]], [0.0], 1e4)
    np.testing.assert_allclose(field.predict()[1], covariance.diagonal(), rtol=0.01)


def test_a_low_order_that_was_chosen_names_one_that_passes():
    def build(order):
        with pm.Model():
            gf.MeshField(MESH, Matern(3.0, 0.3), order=order).marginal_likelihood("y", X, Y, 0.3)

    with pytest.warns(UserWarning, match="With `order=2`") as seen:
        build(2)
    build(int(re.search(r"Give `order=(\d+)`", str(seen[0].message))[1]))


@pytest.mark.parametrize(
    "mesh, spectrum, message",
    [
        (gf.Mesh.interval(0, 1, 400), Matern(0.5, 4.5), "Rounding would spoil"),
        (
            gf.Mesh([0, 1e-9, 0.5, 0.5 + 1e-12, 1], [[0, 1], [1, 2], [2, 3], [3, 4]]),
            Matern(2.0, 1.5),
            "thin",
        ),
        (gf.Mesh.interval(0, 1, 2000), Matern(50.0, 0.05), "`order` above 32"),
    ],
)
def test_a_sparse_precision_that_would_be_wrong_is_refused(mesh, spectrum, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        gf.MeshField(mesh, spectrum).marginal_likelihood("y", [[0.3]], [0.0], 1.0)


def observed(eta, nu=1.0):
    with pm.Model() as model:
        ls = pm.LogNormal("ls", np.log(0.5), 0.1)
        f = gf.MeshField(MESH, Matern(ls, nu, eta)).prior("f", X)
        pm.Normal("y", f, 0.3 * eta, observed=eta * Y)
    return model


@pytest.mark.parametrize("eta", [1e-6, 1e6])
def test_a_field_that_is_read_two_percent_off_is_refused(eta, monkeypatch):
    assert marginalize_model(observed(eta)).integrated == ["f_rotated_"]
    values = MeshKernel.values
    monkeypatch.setattr(MeshKernel, "values", lambda self, size: values(self, 1.02 * size))
    with pytest.raises(RuntimeError, match="marginalised this model wrongly"):
        marginalize_model(observed(eta))


@pytest.mark.parametrize(
    "dim, settings",
    [(1, {}), (2, {}), (3, {}), (2, {"tol": 0}), (2, {"anisotropy": np.eye(2) / 3})],
)
def test_the_spacing_that_is_named_passes(dim, settings):
    places = 70 * np.random.default_rng(1).random((50, dim))

    def advice(spacing):
        mesh = gf.Mesh.from_points(places, spacing, buffer=0)
        with pm.Model(), warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            field = gf.MeshField(mesh, Matern(pm.LogNormal("ls", 3.4, 0.1)), **settings)
            field.prior("f", places)
        report = field.check(posterior(ls=np.linspace(27, 33, 25)), draws=25, progressbar=False)
        texts = [*(str(one.message) for one in seen), repr(report)]
        return [float(found) for found in re.findall(r"spacing=([\d.]+)", " ".join(texts))], report

    (warned, checked), report = advice(25.0)
    assert report.meshes[0].spacing == checked
    assert warned == pytest.approx(checked, rel=0.1)
    named, report = advice(max(warned, checked))
    assert report.ok and not named
    assert not advice(2.5 * checked)[1].ok


@pytest.mark.parametrize("nu, tol", [pytest.param(1.0, 0, marks=pytest.mark.slow), (0.6, 1e-3)])
def test_units_change_nothing(nu, tol):
    islet = gf.Mesh.rectangle([2, 2], [2.1, 2.1], 1)
    vertices = np.vstack([MESH.vertices, islet.vertices])
    cells = np.vstack([MESH.cells, 81 + islet.cells])

    def results(unit, length):
        mesh, places = gf.Mesh((vertices + 1e3) * length, cells), (X + 1e3) * length
        field = gf.MeshField(mesh, Matern(0.5 * length, nu, unit), tol=tol)
        covariance = field.matvec(np.eye(85)) / unit**2
        with pm.Model() as model:
            field.marginal_likelihood("y", places, unit * Y, 0.3 * unit)
        mean, variance = field.predict()
        logp = value_of(model.logp()) + 60 * np.log(unit)
        return np.concatenate([covariance.ravel(), mean / unit, variance / unit**2, [logp]])

    expected = results(1.0, 1.0)
    for unit, length in [(1e-6, 1e6), (1e6, 1e-6)]:
        np.testing.assert_allclose(results(unit, length), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "call, error",
    [
        (lambda: gf.MeshField(MESH, Matern(1.0, 0.5), order=33), ValueError),
        (lambda: gf.MeshField(MESH, Matern(1.0), probes=10**9), ValueError),
        (lambda: gf.MeshField(MESH, Matern(1.0)).simulate(10**13), MemoryError),
        (lambda: gf.MeshField(MESH, Matern(1.0)).prior("f", n_outputs=10**13), MemoryError),
        (lambda: gf.SphereField(Matern(1.0), 10**6), ValueError),
        (lambda: gf.SphereField(Matern(1.0), 1800).prior("f", np.eye(3)[[0] * 10**6]), MemoryError),
    ],
)
def test_sizes_have_limits(call, error):
    with pm.Model(), pytest.raises(error, match=r"at most|the limit"):
        call()
