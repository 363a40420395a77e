"""The data people really have: each form gives the clean result, or an error with a remedy."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from reference import krige, matern, points, simulate
from scipy import stats
from scipy.spatial.distance import cdist
from support import posterior, value_of

import pymc_gf as gf

rng = np.random.default_rng(0)
X, Y = rng.integers(1000, size=(40, 2)).astype(float), rng.poisson(3, 40).astype(float)
XNEW, MESH = X[:5] + 1, gf.Mesh.rectangle([-10, -10], [1010, 1010], 8)


def fitted(kind, X, y, method=None, sigma=0.5, ls=300.0, dim=2, **keywords):
    """Return a model of this `kind` at fixed parameters, and its process."""
    settings = {"mean_func": pm.gp.mean.Constant(1.0), "cov_func": pm.gp.cov.Matern32(dim, ls=ls)}
    with pm.Model(coords={"site": np.arange(40) * 10}) as model, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*coarse")
        if kind == "mesh":
            gp = gf.MeshField(MESH, gf.spectra.Matern(ls=ls, nu=1.0))
            gp.marginal_likelihood("y", X, y, sigma, **keywords)
        elif kind == "laplace":
            gp = gf.Laplace(**settings)
            gp.marginal_likelihood("y", X, y, gf.likelihoods.Poisson(sigma), **keywords)
        elif kind == "latent":
            gp = gf.Latent(**settings)
            gp.prior("y", X, reparameterize=False, observed=np.asarray(y, float).ravel())
        else:
            gp = gf.Marginal(method=method, **settings)
            gp.marginal_likelihood("y", X, y, sigma, **keywords)
    return model, gp


def results(kind, X, y, Xnew=XNEW, **settings):
    model, gp = fitted(kind, X, y, **settings)
    moments = gp.predict(Xnew, {"y": Y}, **({} if kind == "mesh" else {"diag": True}))
    return np.concatenate([[value_of(model.logp())], *moments])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "lists": np.ndarray.tolist,
    "pandas": lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a, index=-np.arange(len(a))),
    "nullable": lambda a: pd.DataFrame(a).astype("Int64"),
    "xarray": xr.DataArray,
    "integers": lambda a: a.astype(np.uint16),
    "float32": lambda a: a.astype(np.float32),
    "strided": lambda a: np.asfortranarray(np.repeat(a, 2, axis=0))[::2],
    "read-only": read_only,
    "columns": lambda a: a.reshape(len(a), -1),
}
OBSERVED = ["marginal", "laplace", "mesh"]
each_kind = pytest.mark.parametrize("kind", [*OBSERVED, "latent"])


@each_kind
@pytest.mark.slow
def test_containers_and_types_change_nothing(kind):
    expected = results(kind, X, Y)
    for name, form in FORMS.items():
        found = results(kind, form(X), form(Y), form(XNEW))
        np.testing.assert_allclose(found, expected, rtol=1e-12, err_msg=name)


@each_kind
def test_float32_is_close(kind):
    expected = results(kind, X, Y)
    with pytensor.config.change_flags(floatX="float32"):
        np.testing.assert_allclose(results(kind, X, Y), expected, rtol=1e-4)


@pytest.mark.parametrize("kind", ["marginal", "laplace", "latent"])
def test_one_column_and_a_transposed_X(kind):
    flat, column = (results(kind, x, Y, x[:3], dim=1) for x in (X[:, 0], X[:, :1]))
    np.testing.assert_array_equal(flat, column)
    with pytest.raises(ValueError, match="one row a point"):
        fitted(kind, X.T, Y)


@each_kind
@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.where(X[7, 1] == X, np.inf, X), "point 7"),
        (pd.DataFrame({"x": X[:, 0], "t": pd.date_range("2020", periods=40)}), "dates"),
        (pd.Series(pd.date_range("2020", periods=40, tz="UTC")), "dates"),
        ([[1.0, 2.0], [3.0]], "equal length"),
        (X[:0], "at least one point"),
    ],
)
def test_bad_coordinates(kind, X, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(kind, X, Y)


@pytest.mark.parametrize("kind", OBSERVED)
def test_missing_data_are_left_out_and_can_be_predicted(kind):
    missing = np.arange(40) % 7 == 2
    sigma = np.where(missing, np.nan, np.linspace(0.3, 1, 40))
    expected = results(kind, X[~missing], Y[~missing], X[missing], sigma=sigma[~missing])
    nan = np.where(missing, np.nan, Y)
    for y in (nan, np.ma.array(Y, mask=missing), pd.Series(nan).astype("Int64")):
        with pytest.warns(UserWarning, match="missing at 6 of 40"):
            np.testing.assert_allclose(results(kind, X, y, X[missing], sigma=sigma), expected)
    with pytest.warns(UserWarning, match="missing"):
        _, gp = fitted(kind, X, nan, dims="site")
    pointwise = gp.log_likelihood(posterior(unused=[0.0]), progressbar=False).log_likelihood["y"]
    np.testing.assert_array_equal(pointwise["y_site"], 10 * np.flatnonzero(~missing))
    for y, message in [
        (nan * np.nan, "everywhere"),
        (Y[1:], "40 rows"),
        (Y / ~missing, "infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted(kind, X, y)


SQUARE = points("square", 150)
GEOMETRIES = {
    "equal": np.full((150, 2), 0.3),
    "line": SQUARE[:, :1] * [0.6, 0.8],
    "axis": SQUARE * [1, 0],
    "huddle": np.vstack([SQUARE[:140], 0.5 + 1e-8 * SQUARE[140:]]),
    "5 m to 3,000 km": np.vstack([SQUARE[:50] * scale for scale in (1e-3, 0.3, 100.0)]),
    "shifted": SQUARE + 5e6,
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_awkward_geometry_is_close_to_exact(method, name):
    X = GEOMETRIES[name]
    covariance = matern(X - X[0], X - X[0], 1.5, 0.2) + 0.25 * np.eye(150)
    y, Xnew = 1 + simulate(covariance), X[[3, 3, 145]]
    mean, spread = krige(covariance, matern(Xnew - X[0], X - X[0], 1.5, 0.2), 1.0, y - 1)
    found = results("marginal", X, y, Xnew, method=method, ls=0.2)
    assert found[0] == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(y - 1), abs=1)
    np.testing.assert_allclose(found[1:], [*(1 + mean), *spread.diagonal()], atol=0.05)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_awkward_geometry_under_counts(name):
    X, y, logps = GEOMETRIES[name], np.tile(Y, 4)[:150], []
    for method in (gf.HMatrix(3, leaf_size=16), gf.Dense()):
        with pm.Model() as model:
            gp = gf.Laplace(cov_func=pm.gp.cov.Matern32(2, ls=0.2), method=method)
            gp.marginal_likelihood("y", X, y, gf.likelihoods.Poisson())
        logps.append(value_of(model.logp()))
    assert logps[0] == pytest.approx(logps[1], abs=0.1)


def test_any_lengthscale_and_plain_data(method):
    ls, y = pt.dscalar(), pt.dvector()
    logp = value_of(
        pm.logp(fitted("marginal", SQUARE, np.ones(150), method, ls=ls)[0]["y"], y), ls, y
    )
    for value in (1e-8, 1e-3, 1e3, 1e8):
        exact = stats.multivariate_normal(
            np.ones(150), matern(SQUARE, SQUARE, 1.5, value) + 0.25 * np.eye(150)
        )
        for data in (np.full(150, 2.0), 1 + 0.5 * rng.standard_normal(150)):
            found = logp(value, data)
            # A pattern made for short ranges cannot hold a factor of a nearly constant kernel.
            if found > -np.inf or getattr(method, "n_neighbors", None) is None or not method.rho:
                assert found == pytest.approx(exact.logpdf(data), abs=3 if value > 1 else 0.01)


def test_a_smooth_kernel_without_noise_draws_or_says_why(method):
    with pm.Model():
        cov = pm.gp.cov.ExpQuad(2, ls=3.0)
        try:
            root = value_of(gf.ops.color(cov, SQUARE, np.eye(150), method=method, sigma=1e-3))
            gf.factorize(cov, SQUARE, method=method, sigma=1e-3)
        except np.linalg.LinAlgError as error:
            assert "larger `sigma`" in str(error)
            assert not isinstance(method, gf.HMatrix | gf.Dense | gf.AdaptiveHMatrix)
        else:
            np.testing.assert_allclose(
                root @ root.T, np.exp(-(cdist(SQUARE, SQUARE) ** 2) / 18), atol=0.01
            )


@pytest.mark.filterwarnings("error:`Xnew`")
def test_prediction_at_one_point_and_far_outside(method):
    _, gp = fitted("marginal", X, Y, method, ls=100.0)
    np.testing.assert_allclose(gp.predict([[8000, 0]], diag=True), [[1], [1]], atol=1e-3)
    with pytest.warns(UserWarning, match="other units"):
        np.testing.assert_allclose(gp.predict(1000 * X, diag=True), 1, atol=0.01)


def test_other_units_and_swapped_columns_warn():
    _, gp = fitted("marginal", X, Y)
    with pytest.warns(UserWarning, match="other units"):
        gp.predict(X / 1000, diag=True)
    degrees = X / 100 + [5, 45]
    with pytest.warns(UserWarning, match="swapped"):
        fitted("marginal", degrees, Y)[1].predict(degrees[:, ::-1], diag=True)
    table = pd.DataFrame(degrees, columns=["lon", "lat"])
    for swapped in [(table.lat, table.lon), (degrees[:, 1], degrees[:, 0] + 100)]:
        with pytest.raises(ValueError, match="longitude first"):
            gf.sphere_points(*swapped)


@pytest.mark.filterwarnings("error:The points fill")
def test_ten_dimensions_warn_before_planning(method):
    cov, X = pm.gp.cov.ExpQuad(10, ls=1.0), rng.random((600, 10))
    if isinstance(method, gf.Dense):
        assert np.isfinite(gf.factorize(cov, X, method=method, sigma=0.1).logdet())
    else:
        with pytest.raises(UserWarning, match="10 dimensions"):
            gf.factorize(cov, X, method=method)


def test_a_problem_beyond_the_memory_limit_is_refused(method, monkeypatch):
    X, cov = points("square", 1000), pm.gp.cov.Matern12(2, ls=0.1)
    held = gf.factorize(cov, X, method=method, sigma=0.3).nbytes / 1e9
    monkeypatch.setenv("PYMC_GF_MAX_MEMORY_GB", str(held / 3))
    with pytest.raises(MemoryError, match=f"limit is {held / 3:.3g} GB.*PYMC_GF_MAX_MEMORY_GB"):
        gf.factorize(cov, X + 1, method=method, sigma=0.3)
    monkeypatch.setenv("PYMC_GF_MAX_MEMORY_GB", str(held * 10))
    assert gf.factorize(cov, X + 1, method=method, sigma=0.3).nbytes > 0


def test_the_machine_is_the_default_limit():
    with pytest.raises(MemoryError, match="SparseCholesky"):
        gf.ops.logdet(pm.gp.cov.Matern12(1, ls=1.0), np.arange(1e6), method=gf.Dense())
