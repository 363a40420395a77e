"""Leave-one-out densities, `check`, and the pictures."""

from types import SimpleNamespace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from reference import CASES, matern, points, simulate
from scipy import spatial, stats
from support import QUICK, posterior, value_of

import pymc_gf as gf
from pymc_gf._numerics.statistics.importance import smoothed_weights
from pymc_gf._processes.accuracy.log_weights import log_weights
from pymc_gf._processes.accuracy.report import Check, DenseComparison, Effect
from pymc_gf._processes.base.posterior import Evaluator

rng = np.random.default_rng(0)


def marginal(X, y, method=None, sigma=0.3, kind=pm.gp.cov.Matern32, **keywords):
    with pm.Model(coords={"site": np.arange(len(X)) + 100}):
        gp = gf.Marginal(cov_func=kind(2, ls=pm.LogNormal("ls")), method=method)
        gp.marginal_likelihood("y", X, y, sigma=sigma, jitter=0, **keywords)
    return gp


def refits(covariance, y, rows):
    """Return the density of each of these rows, as that of all over that of the others."""

    def logp(kept):
        return stats.multivariate_normal(cov=covariance[np.ix_(kept, kept)]).logpdf(y[kept])

    everything = np.arange(len(y))
    return [logp(everything) - logp(np.delete(everything, row)) for row in rows]


@pytest.mark.parametrize("noisy", [True, False])
@pytest.mark.slow
def test_leave_one_out_equals_refits(method, noisy):
    X = points("square", 300)[np.arange(300) % (280 if noisy else 300)]
    sigma, y, rows = noisy * rng.uniform(0.2, 0.5, 300), np.sin(5 * X[:, 0]), [0, 7, 150, 299]
    gp = marginal(X, y, method, sigma, pm.gp.cov.Matern12, dims="site")
    found = gp.log_likelihood(posterior(ls=[0.3, 0.2, 0.2]), progressbar=False).log_likelihood["y"]
    implied = gf.factorize(pm.gp.cov.Matern12(2, ls=0.2), X, method=method, sigma=sigma).matvec(
        np.eye(300)
    )
    np.testing.assert_allclose(
        found.sel(site=np.add(rows, 100))[0, 2], refits(implied, y, rows), atol=1e-6
    )


def test_leave_one_out_on_a_mesh():
    mesh, y = gf.Mesh.sphere(1), rng.standard_normal(42)
    with pm.Model() as model:
        field = gf.MeshField(mesh, gf.spectra.Matern(ls=3.0, nu=1.0))
        field.marginal_likelihood("y", None, y, sigma=0.4)
    with pm.Model() as fewer, pytest.warns(UserWarning, match="missing at 1 of 42"):
        gf.MeshField(mesh, field.spectrum).marginal_likelihood(
            "y", None, np.append(np.nan, y[1:]), 0.4
        )
    found = field.log_likelihood(posterior(unused=[0.0]), progressbar=False).log_likelihood["y"]
    np.testing.assert_allclose(found[0, 0, 0], value_of(model.logp() - fewer.logp()))


def test_arviz_prefers_the_right_model():
    X = points("square", 150)
    y, fits = simulate(matern(X, X, 1.5, 0.2) + 0.09 * np.eye(150)), {}
    for name, ls in {"right": 0.2, "wrong": 0.02}.items():
        gp, idata = marginal(X, y), posterior(ls=ls * rng.lognormal(0, 0.05, 100))
        fits[name] = gp.log_likelihood(idata, progressbar=False)
    assert az.compare(fits).index[0] == "right"
    with pytest.raises(ValueError, match="overwrite"):
        gp.log_likelihood(idata)
    fewer = gp.log_likelihood(idata, overwrite=True, progressbar=False).log_likelihood["y"]
    assert fewer.shape == (1, 100, 150)


def test_pareto_k_finds_a_heavy_tail():
    logs = rng.exponential(size=4000)
    assert smoothed_weights(0.2 * logs)[1] < 0.45
    assert smoothed_weights(logs)[1] > 0.75


def test_check_flags_three_neighbours_and_passes_the_default():
    case, X = CASES["C"], points("square", 800)
    y, idata = simulate(case.covariance(X)), posterior(ls=0.3 * rng.lognormal(0, 0.08, 30))
    poor, good = (
        marginal(X, y, method, case.sigma, pm.gp.cov.Matern52).check(idata, progressbar=False)
        for method in (gf.SparseCholesky(3), None)
    )
    assert good.ok and good.recommended == gf.HMatrix() and "is accurate enough" in repr(good)
    assert not poor.ok and poor.recommended not in (None, poor.method)
    assert f"method={poor.recommended}" in " ".join(repr(poor).split())


def test_check_sees_a_fault_of_geometry_in_a_posterior_that_is_a_point():
    X, Xnew = points("square", 400), points("square", 20, seed=1)
    y, idata = simulate(matern(X, X, 1.5, 0.2) + 0.01 * np.eye(400)), posterior(ls=[0.2] * 25)
    blind = gf.SparseCholesky(8, metric=[1.0, 1e-4])
    with pytest.warns(UserWarning, match="poorly"):
        gp = marginal(X, y, blind, 0.1)
    report = gp.check(idata, Xnew=Xnew, progressbar=False)
    factor = gf.factorize(pm.gp.cov.Matern32(2, ls=0.2), X, method=blind, sigma=0.1)
    exact = stats.multivariate_normal(cov=matern(X, X, 1.5, 0.2) + 0.01 * np.eye(400)).logpdf(y)
    error = exact + (400 * np.log(2 * np.pi) + factor.logdet() + y @ factor.solve(y)) / 2
    assert report.dense[0].offset == pytest.approx(error, rel=1e-3)
    assert report.effect.spread < 1e-9
    assert not (report.ok or report.effect.ok or report.dense[0].ok or report.predictions.ok)
    assert marginal(X, y, None, 0.1).check(idata, Xnew=Xnew, progressbar=False).ok


def test_check_reports_the_laplace_approximation():
    X, idata = points("square", 200), posterior(eta=rng.lognormal(1, 0.4, 25))
    reports = []
    for trials in (1, 300):
        with pm.Model():
            gp = gf.Laplace(cov_func=pm.LogNormal("eta") ** 2 * pm.gp.cov.Matern12(2, ls=0.02))
            gp.marginal_likelihood(
                "y", X, rng.binomial(trials, 0.5, 200), gf.likelihoods.Binomial(trials)
            )
        reports.append(gp.check(idata, progressbar=False))
    assert [report.ok for report in reports] == [False, True]
    assert "pseudo_observations" in repr(reports[0])


@pytest.mark.filterwarnings("ignore:.*approximates this kernel poorly")
def test_the_weights_of_a_large_model_are_interpolated(monkeypatch):
    X, rng = points("square", 1000), np.random.default_rng(0)
    with pm.Model() as model:
        cov = pm.gp.cov.Matern52(2, ls=pm.LogNormal("ls"))
        gp = gf.Marginal(cov_func=cov, method=gf.SparseCholesky(4))
        y = simulate(matern(X, X, 2.5, 0.3) + 0.1 * np.eye(1000))
        gp.marginal_likelihood("y", X, y, sigma=pm.LogNormal("sigma"))
    ls, sigma = rng.lognormal(-1.2, 0.15, 60), rng.lognormal(-1.15, 0.03, 60)
    asked, over = [], Evaluator.over
    monkeypatch.setattr(Evaluator, "over", lambda e, p, *a: asked.extend(p) or over(e, p, *a))
    effect = gp.check(posterior(ls=ls, sigma=sigma), method=gf.HMatrix(3), progressbar=False).effect
    # Three settings are compared, each at under a third of the draws.
    assert 0 < len(asked) < 60

    approximate = model.compile_fn(model.observedlogp, mode=QUICK)

    def log_weight(ls, sigma):
        z = np.sqrt(5) * spatial.distance.cdist(X, X) / ls
        root = np.linalg.cholesky((1 + z + z * z / 3) * np.exp(-z) + sigma**2 * np.eye(1000))
        exact = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(root)).logpdf(y)
        return exact - approximate({"ls_log__": np.log(ls), "sigma_log__": np.log(sigma)})

    logs = list(map(log_weight, ls, sigma))
    assert effect.spread == pytest.approx(np.std(logs), rel=0.05)
    assert effect.offset == pytest.approx(np.mean(logs), abs=0.05 * np.std(logs))


def quick_log_weights(scale, bend):
    """Return the true log weights of ten draws, those that were found, and the draws asked for."""
    a, b = np.random.default_rng(0).normal(size=(2, 10))
    true, asked = scale * (2 * a - b + bend * (a**2 + a * b + b**2)), set()
    at_draws = SimpleNamespace(
        names=["a", "b"],
        points=[{"a": x, "b": y} for x, y in zip(a, b, strict=True)],
        at=lambda indices: asked.update(indices) or true[list(indices)],
    )
    return true, log_weights(at_draws, None, True), asked


@pytest.mark.parametrize(("bend", "evaluations"), [(0.0, 4), (3.0, 10)])
def test_a_quick_check_takes_a_plane_only_if_a_further_draw_lies_on_it(bend, evaluations):
    true, found, asked = quick_log_weights(0.06, bend)
    np.testing.assert_allclose(found, true, atol=1e-12)
    assert len(asked) == evaluations


def test_a_quick_check_stops_once_it_must_fail():
    true, found, asked = quick_log_weights(1.0, 3.0)
    assert len(asked) == 4 and min(true.std(), found.std()) > 0.3


def test_a_failed_check_advises_a_finer_setting_before_a_costly_method():
    def advice(method, reference):
        far = DenseComparison("y", 800, offset=39.0, allowed=6.0)
        report = Check(method, reference, Effect(2.0, 0.9, {"ls": 1.0}), None, dense=(far,))
        return " ".join(repr(report).split()).partition("Fit again with method=")[2]

    assert advice(gf.SparseCholesky(3), gf.SparseCholesky()).startswith("gf.SparseCholesky(),")
    assert advice(gf.Wavelet(1e-12), gf.Wavelet(1e-12)).startswith("gf.AdaptiveHMatrix()")
