"""`gf.fit` beside NUTS, `gf.Laplace` beside its peers, `check`, and a million predictions."""

import resource
import time

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from reference import CASES, laplace, points, simulate
from running import gpboost_model
from scipy import stats
from speed import apart, data, gradient_seconds, run_parts, seconds
from tables import cells, report, rounded

import pymc_gf as gf
from pymc_gf._graph.tools.evaluate import QUICK

TREES = [gf.HMatrix(rho) for rho in (2, 3, 4, 5)]
TREE_NAMES = cells(TREES, lambda method: f"`rho={method.rho:g}`")


def gaussian_model(X, y, case, method=None):
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", np.log(case.ls), 1), pm.LogNormal("eta", 0, 1)
        gp = gf.Marginal(cov_func=eta**2 * type(case.kernel())(2, ls=ls), method=method)
        gp.marginal_likelihood("y", X, y, sigma=pm.LogNormal("sigma", -1, 1))
    return model, gp


def against_nuts():
    case, X = CASES["B"], points("square", 600)
    model, _ = gaussian_model(X, simulate(case.covariance(X)), case)
    common = dict(chains=2, cores=2, model=model, random_seed=0, progressbar=False)
    ours = gf.fit(1000, exact=True, **common)
    peer = pm.sample(1000, tune=500, nuts_sampler="pymc", discard_tuned_samples=False, **common)
    a, b = (az.summary(idata, round_to=8) for idata in (ours, peer))
    kept, tuning = (int(peer[g]["n_steps"].sum()) for g in ("sample_stats", "warmup_sample_stats"))
    cost = ours.sample_stats.attrs["evaluations"] / a.ess_bulk.min()
    gap = max(
        np.abs((a[m] - b[m]) / np.hypot(a[f"mcse_{m}"], b[f"mcse_{m}"])).max()
        for m in ("mean", "sd")
    )
    row = f"{cost:.2f} | {cells(np.array([kept + tuning, kept]) / b.ess_bulk.min())} | {gap:.1f}"
    report("inference-nuts", "`gf.fit(exact=True)` | NUTS | without its tuning | gap", row)


def count_model(X, y, method):
    """Counts over case B's field. The priors' medians are its parameters."""
    with pm.Model() as model:
        variance, ls = pm.LogNormal("v", 0, 1e-3), pm.LogNormal("ls", np.log(0.1), 1e-3)
        gp = gf.Laplace(cov_func=variance * pm.gp.cov.Matern32(2, ls=ls), method=method)
        gp.marginal_likelihood("y", X, y, gf.likelihoods.Poisson())
    return model


def against_dense(n=500):
    errors = []
    for seed in range(10):
        X = points("square", n, seed=seed)
        K = CASES["B"].between(X, X) + 1e-6 * np.eye(n)
        y = np.random.default_rng(seed + 100).poisson(np.exp(simulate(K, seed)))
        exact = laplace(K, np.zeros(n), lambda f, y=y: stats.poisson.logpmf(y, np.exp(f)))[0]
        point = {"v_log__": 0.0, "ls_log__": np.log(0.1)}
        logps = (count_model(X, y, method) for method in TREES)
        errors.append([m.compile_fn(m.datalogp, mode=QUICK)(point) - exact for m in logps])
    report(
        "inference-dense",
        f"{n} counts | {TREE_NAMES}",
        f"median error | {cells(np.median(np.abs(errors), axis=0))}",
        f"largest error | {cells(np.abs(errors).max(axis=0))}",
    )


def against_gpboost():
    X = points("square", 20_000)
    [f] = gf.factorize(CASES["B"].kernel(), X, sigma=1e-3).sample(1, random_seed=0)
    y = np.random.default_rng(0).poisson(np.exp(f))
    peer = gpboost_model(X, likelihood="poisson")
    theirs = seconds(lambda: peer.neg_log_likelihood(np.array([1.0, 0.1]), y), 3)
    ratios = cells(gradient_seconds(count_model(X, y, method)) / theirs for method in TREES)
    row = f"time, over GPBoost's {theirs:.1f} s | {ratios}"
    report("inference-gpboost", f"{len(X):,} counts | {TREE_NAMES}", row)


def check_case_c():
    case, X = CASES["C"], points("square", 4000)
    rows = []
    for name, method in ("SparseCholesky(3)", gf.SparseCholesky(3)), ("HMatrix()", gf.HMatrix()):
        model, gp = gaussian_model(X, simulate(case.covariance(X)), case, method)
        idata = gf.fit(100, model=model, random_seed=0, progressbar=False)
        found = gp.check(idata, draws=50, random_seed=0, progressbar=False)
        rows.append(f"`{name}` | {rounded(found.effect.spread)}")
    report("inference-check", "method | sd of the log weights", *rows)


def _million(n):
    _, gp = gaussian_model(*data(n), CASES["B"])
    values = {"ls": 0.1, "eta": 1.0, "sigma": 0.3}
    posterior = xr.Dataset(
        {name: (("chain", "draw"), [[v, 1.01 * v]]) for name, v in values.items()}
    )
    start = time.perf_counter()
    gp.predict_posterior(posterior, points("square", 1_000_000, seed=1), progressbar=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return f"{(time.perf_counter() - start) / 2:.0f} s | {peak:.1f} GB"


def a_million_predictions():
    row = f"100,000 | 1,000,000 | {apart(_million, 100_000)}"
    report("inference-million", "points | new points | a draw | peak memory", row)


if __name__ == "__main__":
    parts = {"million": a_million_predictions, "nuts": against_nuts, "gpboost": against_gpboost}
    run_parts(parts | {"dense": against_dense, "check": check_case_c}, __doc__)
