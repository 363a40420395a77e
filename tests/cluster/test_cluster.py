"""The density of a `gf.Marginal` on a real cluster of processes, beside that on one machine."""

import os
import threading

import cloudpickle
import dask.array as da
import geopandas
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from cluster import posterior_of, save_simulation
from distributed import Client, Future, LocalCluster
from reference import CASES, Case, points, simulate
from support import QUICK, posterior

import pymc_gf as gf
from pymc_gf._cluster import nearby, spread

N, SIGMA = 4000, CASES["B"].sigma
rng = np.random.default_rng(0)
#: A place, a covariate and one of five labels.
X = np.column_stack([points("square", N), rng.normal(size=N), rng.integers(5, size=N)])
Y = simulate(CASES["B"].covariance(X[:, :2])) + 2 + 0.5 * X[:, 2]
NEW = np.column_stack([points("square", 300, seed=1), np.zeros((300, 2))])
METHODS = {"HMatrix": gf.HMatrix(), "SparseCholesky": gf.SparseCholesky()}
both_methods = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
SETTINGS = dict(
    host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50, threads_per_worker=1
)
QUIET = dict(random_seed=1, progressbar=False, compute_convergence_checks=False)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, memory_limit="4GB", **SETTINGS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def matern(ls):
    return pm.gp.cov.Matern32(4, ls=ls, active_dims=[0, 1])


def build(method, client=None, X=X, y=Y, sigma=None, kernel=None, mean=None):
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", np.log(0.1), 0.3), pm.LogNormal("eta", 0, 0.3)
        sigma = pm.LogNormal("sigma", np.log(SIGMA), 0.3) if sigma is None else sigma
        gp = gf.Marginal(
            mean_func=mean() if mean else pm.gp.mean.Constant(2.0),
            cov_func=eta**2 * (kernel or matern)(ls),
            method=method,
            client=client,
        )
        gp.marginal_likelihood("y", X, y, sigma=sigma)
    return model, gp


def density(model):
    """Return a function from a seed to the value and gradient at a point near the start."""
    function = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars, mode=QUICK)
    start = model.initial_point()

    def at(seed=0):
        rng = np.random.default_rng(seed)
        return np.hstack(function({k: v + rng.normal(0, 0.1, v.shape) for k, v in start.items()}))

    return at


def same(one, other):
    np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-8)


def slopes_and_groups():
    level, slope = pm.Normal("level", 0, 3), pm.Normal("slope")
    effects = pm.Normal("effects", 0, 0.3, shape=5)
    return lambda X: level + slope * X[:, 2] + effects[X[:, 3].astype("int64")]


def decay():
    rate = pm.LogNormal("rate")
    return lambda X: pt.exp(-rate * X[:, 0])


def rough_and_smooth(ls):
    scaled = pm.gp.cov.ScaledCov(
        4, pm.gp.cov.Matern32(2, ls), lambda X, a: 1 + a * X[:, :1], ls, [0, 1]
    )
    return scaled + 0.3 * pm.gp.cov.Matern12(4, ls=2 * ls, active_dims=[0, 1])


REPEATED = X[np.append(np.arange(3500), rng.integers(300, size=500))]
GRID = np.column_stack([points("grid", 3969), X[:3969, 2:]])
VARIANTS = {
    "anisotropic": dict(kernel=lambda ls: matern(ls * np.array([1.0, 2.0]))),
    "scaled sum": dict(kernel=rough_and_smooth),
    "effects": dict(mean=slopes_and_groups),
    "curved mean": dict(mean=decay),
    "repeats and noise by row": dict(X=REPEATED, sigma=rng.uniform(0.2, 0.5, N)),
    "grid": dict(X=GRID, y=Y[:3969]),
    "nine rows": dict(X=X[:9], y=Y[:9]),
}


@pytest.mark.parametrize(
    ("method", "variant"),
    [
        *(("HMatrix", name) for name in VARIANTS if name not in ("grid", "curved mean")),
        *(("SparseCholesky", name) for name in VARIANTS if name not in ("scaled sum", "effects")),
    ],
)
def test_value_and_gradient_are_those_of_one_machine(client, method, variant):
    models = (build(METHODS[method], where, **VARIANTS[variant])[0] for where in (client, None))
    same(*(density(model)() for model in models))


@pytest.fixture
def rough_wire(client, monkeypatch):
    """Every array that goes to a task or comes from one is unaligned, as a few are by chance."""
    submit, gather, result = client.submit, client.gather, Future.result

    def shifted(value):
        if isinstance(value, tuple):
            return getattr(type(value), "_make", tuple)(map(shifted, value))
        if isinstance(value, dict):
            return {key: shifted(item) for key, item in value.items()}
        if not isinstance(value, np.ndarray):
            return value
        return np.frombuffer(b" " + value.tobytes(), value.dtype, offset=1).reshape(value.shape)

    def shifting(task):
        return lambda *arguments: shifted(task(*shifted(arguments)))

    assert not shifted(Y).flags.aligned
    monkeypatch.setattr(Future, "result", lambda future: shifted(result(future)))
    monkeypatch.setattr(client, "submit", lambda task, *a, **k: submit(shifting(task), *a, **k))
    monkeypatch.setattr(client, "gather", lambda *a, **k: list(map(shifted, gather(*a, **k))))
    return client


@both_methods
def test_arrays_may_arrive_unaligned(rough_wire, method):
    point = dict(ls=0.1, eta=1.0, sigma=SIGMA, level=2.0, slope=0.5, effects=np.zeros(5))
    found = []
    for where in (rough_wire, None):
        model, gp = build(method, where, mean=slopes_and_groups)
        moments = gp.predict(NEW, point, diag=True, model=model)
        found.append(np.hstack([density(model)(), *moments]))
    same(*found)


def test_dask_arrays_and_missing_rows(client):
    y, method = np.where(np.arange(N) % 7, Y, np.nan), gf.SparseCholesky()
    lazy = da.from_array(X, chunks=(700, 4)), xr.DataArray(da.from_array(y, chunks=900))
    with pytest.warns(UserWarning, match="missing at 572 of 4000"):
        found = [density(build(method, client, *lazy)[0])(), density(build(method, y=y)[0])()]
    same(*found)


@both_methods
def test_a_failed_factorisation_has_no_density(client, method):
    model, _ = build(method, client, kernel=lambda ls: matern(ls - 0.05))
    logp = model.compile_logp(mode=QUICK)
    assert logp(model.initial_point() | {"ls_log__": np.log(0.01)}) == -np.inf
    assert np.isfinite(logp(model.initial_point()))


@pytest.mark.slow
def test_the_numbers_survive_a_lost_worker_and_a_new_one(monkeypatch):
    alone = [density(build(method)[0]) for method in METHODS.values()]
    with (
        LocalCluster(n_workers=2, **SETTINGS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        spread_out = [density(build(method, client)[0]) for method in METHODS.values()]
        submit, killed = spread.Session.submit, threading.Event()

        def with_a_death(session, task, *arguments, home=None):
            if getattr(task, "__name__", "") == "backward" and not killed.is_set():
                killed.set()
                os.kill(client.run(os.getpid)[home], 9)
            return submit(session, task, *arguments, home=home)

        monkeypatch.setattr(spread.Session, "submit", with_a_death)
        for ours, theirs in zip(spread_out, alone, strict=True):
            same(ours(), theirs())
        assert killed.is_set()
        cluster.scale(3)
        client.wait_for_workers(3)
        for ours, theirs in zip(spread_out, alone, strict=True):
            same(ours(1), theirs(1))
        assert all(any("forward" in key for key in keys) for keys in client.has_what().values())


@pytest.mark.slow
def test_fit_integrates_the_mean_out_and_is_checked(client, monkeypatch):
    monkeypatch.setattr("pymc_gf._fit.target._LEAST_ROWS_TO_COARSEN", {False: 3000, True: 1000})
    found, rows = [], dict(X=X[:1600], y=Y[:1600], sigma=SIGMA, mean=slopes_and_groups)
    for where in (client, None):
        model = build(gf.SparseCholesky(), where, **rows)[0]
        found.append(gf.fit(model=model, client=where, check=where is not None, **QUIET))
    assert "slope" in found[0].sample_stats.attrs["integrated"].split(";")[0]
    assert "Against gf.Dense()" in " ".join(found[0].sample_stats.attrs["check"].split())
    for name in ("ls", "eta", "level", "slope"):
        ours, theirs = (idata.posterior[name] for idata in found)
        assert abs(ours.mean() - theirs.mean()) < 0.25 * theirs.std(), name
        assert 0.8 < ours.std() / theirs.std() < 1.25, name


@pytest.mark.slow
def test_the_posterior_of_a_simulation_in_files_covers_the_truth(client, tmp_path):
    case = Case(1.5, 0.05, 0.1)
    save_simulation(tmp_path, 1600, 64, case)
    errors = posterior_of(tmp_path, 1600, case, client)[2]
    assert max(map(abs, errors.values())) < 3, errors


def draws(count):
    return posterior(
        ls=np.linspace(0.09, 0.11, count), eta=np.ones(count), sigma=np.full(count, SIGMA)
    )


def test_check_finds_what_it_does_on_one_machine(client):
    ours, theirs = (
        build(gf.HMatrix(), where)[1].check(draws(25), draws=25, random_seed=0, progressbar=False)
        for where in (client, None)
    )
    assert ours.ok == theirs.ok
    assert ours.effect.offset == pytest.approx(theirs.effect.offset, abs=1e-6)


@both_methods
def test_predictions_from_all_data_are_those_of_one_machine(client, method):
    found, point = [], dict(ls=0.1, eta=1.0, sigma=SIGMA)
    for where in (client, None):
        gp = build(method, where)[1]
        field = gp.predict_posterior(draws(2), NEW, progressbar=False)
        found.append([field["mean"], field["sd"], *gp.predict(NEW, point, diag=True)])
    np.testing.assert_allclose(*found, atol=1e-8)


@pytest.mark.slow
def test_tiles_are_served_by_the_data_near_them(client, monkeypatch):
    for name, value in (("_REACH", 20.0), ("_LEAST_ROWS", 500), ("MOST_ROWS", 2500)):
        monkeypatch.setattr(nearby, name, value)
    gps = [build(gf.HMatrix(), where)[1] for where in (client, None)]
    ours, theirs = (gp.predict_posterior(draws(1), NEW, progressbar=False) for gp in gps)
    assert ours.attrs["evaluations"] > 1
    assert (abs(ours["mean"] - theirs["mean"]) / theirs["sd"]).max() < 0.1
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.01)
    with pytest.raises(ValueError, match="smaller region"):
        gps[0].predict(NEW, dict(ls=0.1, eta=1.0, sigma=SIGMA))


def test_a_summand_needs_the_client_too(client):
    with pm.Model():
        parts = [gf.Marginal(cov_func=matern(ls), client=client) for ls in (0.1, 0.5)]
        whole = parts[0] + parts[1]
        whole.marginal_likelihood("y", X[:1200], Y[:1200], sigma=SIGMA)
        mean = parts[1].predict(NEW, diag=True, given={"gp": whole})[0]
        with pytest.raises(ValueError, match="are on a cluster"):
            gf.Marginal(cov_func=matern(0.5)).predict(NEW, diag=True, given={"gp": whole})
    short, long = (Case(1.5, ls, SIGMA**2) for ls in (0.1, 0.5))
    places = X[:1200, :2]
    weights = np.linalg.solve(short.covariance(places) + long.between(places, places), Y[:1200])
    np.testing.assert_allclose(mean, long.between(NEW[:, :2], places) @ weights, atol=0.05)


def test_too_little_memory_is_refused_with_the_figures(client):
    with pytest.raises(MemoryError, match=r"GB on each of the 2 workers.*smallest worker has 2\.4"):
        build(gf.SparseCholesky(2000), client)


@pytest.mark.slow
def test_a_pickled_model_says_how_to_attach_a_client(client, monkeypatch):
    built = build(gf.SparseCholesky(), client)
    expected, pickled = density(built[0])(), cloudpickle.dumps(built)
    # As in a new process, nothing of the first model is found.
    monkeypatch.setattr(spread, "_by_key", {})
    monkeypatch.setattr("pymc_gf._graph.ops.planner._plan_caches", {})
    model, gp = cloudpickle.loads(pickled)
    with pytest.raises(RuntimeError, match=r"gp\.client = client"):
        density(model)()
    with client.as_current():
        same(density(model)(), expected)
    gp.client = client
    same(density(model)(), expected)


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        (dict(method=gf.Wavelet()), "cannot be spread"),
        (dict(mean=lambda: lambda X: X[:, 0] - X[:, 0].mean()), "from that row"),
        (dict(mean=lambda: lambda X: pm.Normal("b") * np.ones(N)), "from that row"),
        (dict(y=np.array([Y, Y])), r"give shape \(4000,\)"),
        (dict(sigma=pt.ones(N)), "Give an array"),
        (dict(sigma=-np.ones(N)), "negative"),
        (dict(kernel=lambda ls: matern(ls) + pm.gp.cov.Linear(4, 0, [2])), "in `mean_func`"),
        (dict(client="127.0.0.1:8786"), "Give a `dask"),
    ],
)
def test_what_a_cluster_cannot_do_is_refused(client, settings, remedy):
    with pytest.raises((ValueError, TypeError), match=remedy):
        build(**dict(method=gf.HMatrix(), client=client) | settings)


def test_places_in_degrees_are_refused(client):
    def frame(crs):
        return geopandas.GeoSeries.from_xy(*X[:, :2].T, crs=crs)

    def planar(ls):
        return pm.gp.cov.Matern32(2, ls=ls)

    degrees = {"lat": np.linspace(40, 41, 40), "lon": np.linspace(0, 1, 100)}
    grid = xr.DataArray(da.from_array(Y.reshape(40, 100), chunks=20), degrees)
    for places, y in ((frame(4326), Y), (grid, grid)):
        with pytest.raises(ValueError, match="in degrees, which are no plane"):
            build(gf.HMatrix(), client, places, y, kernel=planar)
    _, gp = build(gf.HMatrix(), client, X[:, :2], kernel=planar)
    point = {"ls": 0.1, "eta": 1.0, "sigma": SIGMA}
    with pytest.raises(ValueError, match="in degrees, which are no plane"):
        gp.predict(frame(4326)[:5], point)
    with pytest.raises(ValueError, match="in degrees, which are no plane"):
        gp.predict_posterior(posterior(**{name: [one] for name, one in point.items()}), grid)
