"""A stored trace gives the fitted field in a model that is built anew, or a clear error."""

import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from formats import traces as fixture
from support import QUICK

import pymc_gf as gf
from pymc_gf._geometry.matching import match_rows

pytestmark = pytest.mark.filterwarnings("ignore:The mesh")

rng = np.random.default_rng(0)
N = 30
# The last six rows repeat a place.
X, XNEW = rng.random((24, 2))[np.arange(N) % 24], rng.uniform(0.1, 0.9, (4, 2))
Z, Y, YEAR = rng.normal(size=N), rng.normal(size=N), np.arange(N) % 5 % 4
FITTED, SORTED = np.arange(N), np.argsort(X[:, 1] - 1e-9 * np.arange(N))
QUIET = {"progressbar": False, "random_seed": 0}
MESH = fixture.square()


def matern(A, B):
    r = np.sqrt(3 * ((A[:, None] - B) ** 2).sum(axis=-1)) / 0.5
    return (1 + r) * np.exp(-r)


def build(rows, form="plain", mesh=MESH, X=X, method=None):
    """Return a model of these rows, and its process."""
    with pm.Model() as model, pm.Model("part" if form == "submodel" else ""):
        cov = pm.gp.cov.Matern32(2, ls=0.5)
        cov = cov + pm.gp.cov.Linear(2, 0.0) if form == "sum" else cov
        gp = gf.Latent(cov_func=cov, method=method or gf.Dense())
        gp = gf.MeshField(mesh, gf.spectra.Matern(ls=0.5), tol=0) if "mesh" in form else gp
        wrap = pm.Data if form == "data" else lambda _, value: value
        stack = (
            {"n_outputs": 4, "across": gf.AR1(0.6), "index": YEAR[rows]} if "stack" in form else {}
        )
        f = gp.prior("f", wrap("X", X[rows]), reparameterize=form != "centred", **stack)
        mu = pm.Deterministic("mu", f + pm.Normal("b") * wrap("Z", Z[rows]))
        pm.Normal("y", mu, 1e-6, observed=Y[rows])
        gp.conditional("g", XNEW, **({"index": np.arange(4)} if stack else {}))
    return model, gp


def draws_from(model, names=None, chosen=slice(None)):
    """Return a trace of `model` as a sampler writes it, with draws of the prior."""
    with model:
        prior = pm.sample_prior_predictive(6, random_seed=1, compile_kwargs={"mode": QUICK})
    kept = names or [name for name in prior.prior if name.split("::")[-1][0] != "g"]
    groups = {name: getattr(prior, name) for name in ("prior", "constant_data", "observed_data")}
    groups = {
        name: one.to_dataset() if isinstance(one, xr.DataTree) else one
        for name, one in groups.items()
    }
    groups["posterior"] = groups.pop("prior")[kept].isel(draw=chosen)
    return (
        xr.DataTree.from_dict(groups) if isinstance(prior, xr.DataTree) else type(prior)(**groups)
    )


def predictive(idata, model, *names, **settings):
    return pm.sample_posterior_predictive(
        idata, model, var_names=list(names), compile_kwargs={"mode": QUICK}, **QUIET | settings
    ).posterior_predictive


def mean_at_new(gp, idata, **settings):
    return gp.predict_posterior(idata, XNEW, **QUIET | settings)["mean"].values


def test_rows_are_matched_to_within_rounding():
    far = 1e6 + 1e3 * X
    np.testing.assert_array_equal(X[match_rows(far, far[SORTED] + 1e-7)], X[SORTED])
    assert match_rows(far, far + 0.1) is None
    # The same places, but another of them is repeated.
    assert match_rows(X[:25], X[[*range(24), 1]]) is None


@pytest.mark.parametrize("form", ["plain", "centred", "data", "submodel"])
def test_every_road_reads_the_fitted_field_in_any_order(form, tmp_path):
    draws_from(build(FITTED, form)[0]).to_netcdf(tmp_path / "fit.nc")
    idata, (model, gp) = az.from_netcdf(tmp_path / "fit.nc"), build(SORTED, form)
    part = "part::" * (form == "submodel")
    f, mu = (idata.posterior[part + name].values for name in ("f", "mu"))
    weights = np.linalg.solve(matern(X, X) + 1e-6 * np.eye(N), matern(X, XNEW))
    np.testing.assert_allclose(mean_at_new(gp, idata), f[0].mean(axis=0) @ weights, atol=1e-6)
    found = predictive(idata, model, part + "y", part + "g", part + "f")
    np.testing.assert_allclose(found[part + "y"], mu[..., SORTED], atol=1e-4)
    np.testing.assert_array_equal(found[part + "f"], f[..., SORTED])
    sd = np.sqrt(1 - (weights * matern(X, XNEW)).sum(axis=0))
    assert np.all(np.abs(found[part + "g"] - f @ weights) < 4 * sd)
    found = gf.predict(idata, part + "mu", model=model, draws=None, **QUIET)
    np.testing.assert_allclose(found["mean"], mu[0].mean(axis=0)[SORTED], atol=1e-9)


@pytest.mark.parametrize("form", ["sum", "stack", "mesh", "mesh stack"])
def test_sums_stacks_and_meshes_in_any_order(form):
    (model, gp), (other, again) = build(FITTED, form), build(SORTED, form)
    idata, index = draws_from(model), {"index": np.arange(4)} if "stack" in form else {}
    found, expected = (mean_at_new(one, idata, **index) for one in (again, gp))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    mu = idata.posterior["mu"].values
    np.testing.assert_allclose(predictive(idata, other, "y")["y"], mu[..., SORTED], atol=1e-4)


def test_a_copy_and_an_extended_trace_keep_the_places():
    (first, gp), (model, again) = build(FITTED), build(SORTED)
    idata = draws_from(first, ["f", "b"])
    expected, f = mean_at_new(gp, idata), idata.posterior["f"].values
    found = predictive(idata, pm.do(model, {"b": 0.0}), "y", extend_inferencedata=True)
    np.testing.assert_allclose(found["y"], f[..., SORTED], atol=1e-4)
    assert "y" in idata.posterior_predictive
    with model.copy():
        np.testing.assert_allclose(mean_at_new(again, idata), expected, atol=1e-6)


@pytest.mark.parametrize("form", ["plain", "centred", "data"])
def test_other_places_are_refused(form):
    idata, (model, gp) = draws_from(build(FITTED, form)[0]), build(FITTED, form, X=X + 0.01)
    for road in (
        lambda: mean_at_new(gp, idata),
        lambda: gp.check(idata),
        lambda: gf.predict(idata, "g", model=model),
        lambda: predictive(idata, model, "g"),
        lambda: gf.plot.covariance(gp, idata),
    ):
        with pytest.raises(ValueError, match="`X` has changed since 'f' was sampled"):
            road()


def test_white_noise_alone_serves_only_under_its_own_plan():
    model, gp = build(FITTED)
    whole, noise = draws_from(model), draws_from(model, ["f_rotated_", "b"])
    np.testing.assert_allclose(mean_at_new(gp, noise), mean_at_new(gp, whole), atol=1e-6)
    for _, other in (build(SORTED), build(FITTED, method=gf.HMatrix())):
        with pytest.raises(ValueError, match="unrelated field"):
            mean_at_new(other, noise)
    with pytest.raises(ValueError, match="needs draws of 'f_rotated_'"):
        predictive(draws_from(model, ["b"]), model, "g")


def test_a_variational_fit_carries_its_places():
    with build(FITTED, "centred")[0], pytensor.config.change_flags(mode=QUICK):
        idata = pm.ADVI(random_seed=0).approx.sample(3, random_seed=0)
    weights = np.linalg.solve(matern(X, X) + 1e-6 * np.eye(N), matern(X, XNEW))
    expected = idata.posterior["f"].values[0].mean(axis=0) @ weights
    np.testing.assert_allclose(mean_at_new(build(SORTED, "centred")[1], idata), expected, atol=1e-6)


def test_a_mesh_may_be_numbered_otherwise_but_not_be_another():
    model, gp = build(FITTED, "mesh")
    idata, order = draws_from(model), rng.permutation(81)
    renumbered = gf.Mesh(MESH.vertices[order], np.argsort(order)[MESH.cells])
    found = mean_at_new(build(SORTED, "mesh", renumbered)[1], idata)
    np.testing.assert_allclose(found, mean_at_new(gp, idata), atol=1e-9)
    mirrored = gf.Mesh(MESH.vertices * [-1, 1] + [1, 0], MESH.cells)
    for other in (fixture.square(8), gf.Mesh(MESH.vertices + 0.05, MESH.cells), mirrored):
        with pytest.raises(ValueError, match="sampled on another mesh"):
            mean_at_new(build(FITTED, "mesh", other)[1], idata)


def test_the_field_at_the_rows_suffices_on_a_mesh():
    idata = draws_from(build(FITTED, "mesh")[0], ["f"], chosen=np.zeros(200, int))
    gp = build(SORTED, "mesh")[1]
    A, B = (MESH.interpolation(points).toarray() for points in (X[:24], XNEW))
    K = gp.matvec(np.eye(81))
    # Some of the rows follow from others in the same cells.
    weights = np.linalg.pinv(A @ K @ A.T, 1e-10, hermitian=True) @ A @ K @ B.T
    sd = np.sqrt(np.diag(B @ K @ (B.T - A.T @ weights)))
    found = gp.predict_posterior(idata, XNEW, draws=None, **QUIET)
    error = found["mean"] - idata.posterior["f"].values[0, 0, :24] @ weights
    assert np.all(np.abs(error) < 4 * sd / np.sqrt(200) + 1e-3)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.2, atol=1e-3)


def test_leave_one_out_densities_keep_the_order_of_the_fit():
    def marginal(rows, X=X):
        with pm.Model() as model:
            gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=0.5), method=gf.Dense())
            gp.marginal_likelihood("y", X[rows], Y[rows], pm.LogNormal("sigma"))
        return model, gp

    idata = draws_from(marginal(FITTED)[0], chosen=[0])
    P = np.linalg.inv(matern(X, X) + idata.posterior["sigma"].item() ** 2 * np.eye(N))
    expected = (np.log(P.diagonal() / (2 * np.pi)) - (P @ Y) ** 2 / P.diagonal()) / 2
    found = marginal(SORTED)[1].log_likelihood(idata, progressbar=False).log_likelihood["y"]
    np.testing.assert_allclose(found[0, 0], expected, rtol=1e-5)
    with pytest.raises(ValueError, match="other places"):
        marginal(FITTED, 2 * X)[1].log_likelihood(idata, overwrite=True)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_trace_of_every_format_keeps_its_predictions(version):
    path = Path(fixture.__file__).with_name(f"trace_{version}")
    idata, (model, processes) = az.from_netcdf(path.with_suffix(".nc")), fixture.build()
    expected = np.load(path.with_suffix(".npz"))
    for name, found in fixture.predictions(idata, processes).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-5, err_msg=name)
    with model:
        processes["mesh"].conditional("g", fixture.XNEW)
        processes["marginal"].conditional("h", fixture.XNEW)
    found = predictive(idata, model, "g")["g"].mean(("chain", "draw"))
    np.testing.assert_allclose(found, expected["mesh"][0], rtol=1e-5)
    found = gf.predict(idata, "h", model=model, draws=200, **QUIET)
    mean, sd = expected["marginal"]
    assert np.all(np.abs(found["mean"] - mean) < 4 * sd / np.sqrt(200))
    # A joint draw has the jitter as well.
    np.testing.assert_allclose(found["sd"], np.sqrt(sd**2 + 1e-6 * (version < 3)), rtol=0.2)


NEXT_WEEK = """
import sys
import arviz as az, numpy as np
from processes.test_traces import readme_map
np.save(sys.argv[2], readme_map(True, az.from_netcdf(sys.argv[1]))[1])
"""


def readme_map(is_sorted, idata=None):
    """Return a fit of the README's model, and the mean and sd of the log rate on a map."""
    rng, n = np.random.default_rng(0), 200
    X, height, team = 30 * rng.random((n, 2)), rng.normal(size=n), np.arange(n) % 30
    people, grid = rng.integers(500, 2000, n), 30 * rng.random((40, 2))
    cases = rng.poisson(people / 1000 * np.exp(2 + 0.3 * height + np.sin(X[:, 0] / 5)))
    rows = np.argsort(X[:, 1]) if is_sorted else np.arange(n)
    with pm.Model():
        ls, eta = pm.LogNormal("ls", np.log(5), 0.7), pm.LogNormal("eta", -0.5, 0.7)
        gp = gf.Latent(cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls))
        a, b = pm.Normal("a", 2, 2), pm.Normal("b", 0, 1)
        u = pm.Normal("u", 0, pm.HalfNormal("tau", 0.5), shape=30)
        rate = pm.math.exp(a + b * height[rows] + u[team[rows]] + gp.prior("f", X[rows]))
        pm.Poisson("cases", people[rows] / 1000 * rate, observed=cases[rows])
        if idata is None:
            idata = gf.fit(50, cores=1, var_names=["ls", "eta", "a", "f"], **QUIET)
        pm.Deterministic("log_rate", a + gp.conditional("g", grid))
        found = gf.predict(idata, "log_rate", draws=None, **QUIET)
    return idata, np.array([found["mean"], found["sd"]])


@pytest.mark.slow
def test_the_first_model_gives_the_same_map_in_a_new_process_with_sorted_rows(tmp_path):
    idata, (mean, sd) = readme_map(False)
    idata.to_netcdf(tmp_path / "fit.nc")
    command = [sys.executable, "-c", NEXT_WEEK, tmp_path / "fit.nc", tmp_path / "map.npy"]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    later, later_sd = np.load(tmp_path / "map.npy")
    # Each map is a mean of 100 draws.
    assert np.all(np.abs(later - mean) < 4 * sd * np.sqrt(2 / 100))
    assert np.mean(later_sd / sd) == pytest.approx(1, abs=0.1)
    assert np.ptp(mean) > 1
    # The posterior alone carries only a checksum of the places.
    alone = idata.posterior.to_dataset() if isinstance(idata, xr.DataTree) else idata.posterior
    with pytest.raises(ValueError, match="not its posterior alone"):
        readme_map(True, alone)
