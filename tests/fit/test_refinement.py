"""With no `method`, fits and predictions are those of the exact kernel."""

import exactness
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from reference import matern, points, simulate
from scipy import linalg, special, stats
from support import QUICK, posterior

import pymc_gf as gf

QUIET = {"progressbar": False, "random_seed": 0}
X, XNEW = points("square", 300), points("square", 60, seed=1)
Y = simulate(matern(X, X, 2.5, 0.3) + 1e-4 * np.eye(300))


@pytest.fixture
def poor_default(monkeypatch):
    """Make the default as poor on 300 points as it is on thousands of very precise ones."""
    monkeypatch.setattr(gf.HMatrix, "_leaf_size", lambda *_: 8)
    plan_for = gf._methods.hmatrix.plan_for
    monkeypatch.setattr(
        gf._methods.hmatrix, "plan_for", lambda p, r, rho, leaf: plan_for(p, r, rho**2 / 8, leaf)
    )
    monkeypatch.setattr(gf._processes.accuracy.probe, "SMALL", 300)
    # No plan that was made otherwise may be found again.
    monkeypatch.setattr(gf._graph.ops.planner, "_plan_caches", {})


def field_model(kind="marginal", method=None):
    with pm.Model() as model:
        cov = pm.gp.cov.Matern52(2, ls=pm.LogNormal("ls", -1, 0.5))
        if kind == "marginal":
            gp = gf.Marginal(cov_func=cov, method=method)
            gp.marginal_likelihood("y", X, Y, 0.01)
            return model, gp
        gp = gf.Latent(cov_func=cov + (kind == "sum") * pm.gp.cov.Linear(2, c=0), method=method)
        stack = {"n_outputs": 2, "across": gf.AR1(0.5), "index": np.zeros(300, int)}
        f = gp.prior("f", X, reparameterize=kind != "centred", **stack if kind == "stack" else {})
        pm.Normal("y", f, 0.01, observed=Y)
    return model, gp


@pytest.mark.parametrize("kind", ["marginal", "latent", "centred", "sum", "stack"])
@pytest.mark.slow
def test_a_default_method_is_refined_until_the_posterior_is_exact(kind, poor_default):
    model, gp = field_model(kind)
    idata = gf.fit(150, cores=1, model=model, **QUIET)
    attrs, found = idata.sample_stats.attrs, idata.posterior
    assert attrs["check_ok"] == 1 and "gf.HMatrix() for" not in attrs["methods"]
    assert gp.method == gf.HMatrix()
    grid, other = np.linspace(-1.5, -0.9, 61), 1e-4 * np.eye(300) + (kind == "sum") * X @ X.T
    logs = [
        stats.multivariate_normal(cov=matern(X, X, 2.5, np.exp(g)) + other).logpdf(Y) for g in grid
    ]
    weights = special.softmax(logs + stats.norm.logpdf(grid, -1, 0.5))
    mean, ours = weights @ grid, np.log(found["ls"].values)
    assert abs(ours.mean() - mean) < 0.25 * np.sqrt(weights @ (grid - mean) ** 2)
    if "f_rotated_" in found:
        # PyMC colours the noise by the model's own method.
        given = xr.Dataset({name: found[name][:1, :5] for name in ("ls", "f_rotated_")})
        settings = {"model": model, "progressbar": False, "compile_kwargs": {"mode": QUICK}}
        again = pm.compute_deterministics(given, **settings)
        np.testing.assert_allclose(again["f"], found["f"][:1, :5], atol=2e-4)
    if kind == "marginal":
        report = gp.check(idata, draws=25, **QUIET)
        assert report.ok and str(report.method) in attrs["methods"]


def test_a_named_method_is_obeyed(poor_default):
    with pytest.warns(UserWarning, match="quick check of gf.fit failed"):
        idata = gf.fit(20, cores=1, model=field_model(method=gf.HMatrix())[0], **QUIET)
    assert idata.sample_stats.attrs["check_ok"] == 0 and "y_rho" not in idata.posterior.attrs


def test_a_field_that_no_setting_serves_is_refused_before_sampling(poor_default, monkeypatch):
    monkeypatch.setattr(gf._fit.accuracy.check, "MOST_ROWS", 0)
    monkeypatch.setattr(gf._fit.accuracy.check, "_MOST_STEPS", 0)
    drawn = []
    with pytest.raises(ValueError, match=r"(?s)No default setting.*`method`"):
        gf.fit(callback=lambda **_: drawn.append(1), model=field_model()[0], **QUIET)
    assert not drawn


def test_a_default_that_falls_short_and_cannot_be_changed_is_refused(poor_default):
    with pm.Model():
        cov = pm.gp.cov.Matern52(2, ls=pm.LogNormal("ls", -1, 0.5))
        y = gf.Marginal(cov_func=cov).marginal_likelihood("y", X, Y, 0.01)
        pm.Normal("total", y.sum(), observed=Y.sum())
        with pytest.raises(ValueError, match=r"(?s)cannot change.*finer `method`"):
            gf.fit(cores=1, **QUIET)


def test_a_check_that_memory_forbids_says_so_before_sampling(monkeypatch, recwarn):
    def too_large(*_):
        raise MemoryError("It needs 90 GB.")

    monkeypatch.setattr(gf.Marginal, "_measure", too_large)
    warned = []

    def fit(method):
        with pm.Model():
            cov = pm.gp.cov.Matern52(2, ls=pm.LogNormal("ls", -1, 0.5))
            gf.Marginal(cov_func=cov, method=method).marginal_likelihood("y", X[:20], Y[:20], 0.1)
            return gf.fit(5, cores=1, callback=lambda **_: warned.append(len(recwarn)), **QUIET)

    with pytest.raises(ValueError, match=r"(?s)90 GB.*`method`.*`check=False`"):
        fit(None)
    assert not warned
    idata = fit(gf.HMatrix())
    assert idata.sample_stats.attrs["check_ok"] == 0
    assert any("90 GB" in str(w.message) for w in recwarn.list[: warned[0]])


def kriged():
    weights = linalg.solve(matern(X, X, 2.5, 0.3) + 1e-4 * np.eye(300), matern(X, XNEW, 2.5, 0.3))
    return Y @ weights, np.sqrt(1 - (weights * matern(X, XNEW, 2.5, 0.3)).sum(axis=0))


@pytest.mark.parametrize("method", [None, gf.HMatrix(1)], ids=["default", "named"])
def test_predictions_are_refined_unless_a_method_is_named(method, poor_default):
    (mean, sd), (model, gp) = kriged(), field_model(method=method)
    idata = posterior(ls=[0.3])
    moments = gp.predict_posterior(idata, XNEW, progressbar=False)
    with model:
        gp.conditional("g", XNEW)
    drawn = gf.predict(idata, "g", draws=400, model=model.copy(), **QUIET)
    errors = [np.sqrt(np.mean(((one["mean"].values - mean) / sd) ** 2)) for one in (moments, drawn)]
    assert max(errors) < 0.1 if method is None else min(errors) > 0.3
    assert (moments.attrs["method"] == str(gp.method)) == (method is not None)
    assert ("methods" in drawn.attrs) == (method is None)


@pytest.mark.slow
def test_the_benchmark_at_a_small_size():
    gaps, moved = exactness.hard_field(seed=0, size=500)
    assert gaps.mean < 0.1 and gaps.sd < 0.1 and moved < 0.1
