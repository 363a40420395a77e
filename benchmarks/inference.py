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

import pymc_gf as gf
from pymc_gf._graph.evaluate import QUICK

TREES = [gf.HMatrix(rho) for rho in (2, 3, 4, 5)]


def gaussian_model(X, y, case, method=None, trend=False):
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", np.log(case.ls), 1), pm.LogNormal("eta", 0, 1)
        beta = pm.Normal("beta", shape=3) if trend else np.zeros(3)
        gp = gf.Marginal(
            mean_func=pm.gp.mean.Linear(beta[1:], beta[0]),
            cov_func=eta**2 * type(case.kernel())(2, ls=ls),
            method=method,
        )
        gp.marginal_likelihood("y", X, y, sigma=pm.LogNormal("sigma", -1, 1))
    return model, gp


def against_nuts():
    case, X = CASES["B"], points("square", 600)
    for trend in (False, True):
        model, _ = gaussian_model(X, simulate(case.covariance(X)), case, trend=trend)
        common = dict(chains=2, cores=2, model=model, random_seed=0, progressbar=False)
        ours = gf.fit(1000, exact=True, **common)
        peer = pm.sample(1000, tune=500, nuts_sampler="pymc", discard_tuned_samples=False, **common)
        a, b = (az.summary(idata, round_to=8) for idata in (ours, peer))
        kept, tuning = (
            int(peer[g]["n_steps"].sum()) for g in ("sample_stats", "warmup_sample_stats")
        )
        cost = ours.sample_stats.attrs["evaluations"] / a.ess_bulk.min()
        gaps = [
            np.abs((a[m] - b[m]) / np.hypot(a[f"mcse_{m}"], b[f"mcse_{m}"])).max()
            for m in ("mean", "sd")
        ]
        print(
            f"{len(a)} parameters, evaluations an effective draw: gf.fit {cost:.2f}, NUTS "
            f"{(kept + tuning) / b.ess_bulk.min():.1f}, or {kept / b.ess_bulk.min():.1f} without "
            f"tuning; means and sds differ by {gaps[0]:.1f} and {gaps[1]:.1f} standard errors"
        )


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
    for method, error in zip(TREES, np.abs(errors).T, strict=True):
        print(f"{method}: median error {np.median(error):.2g}, largest {error.max():.2g}")


def against_gpboost():
    X = points("square", 20_000)
    [f] = gf.factorize(CASES["B"].kernel(), X, sigma=1e-3).sample(1, random_seed=0)
    y = np.random.default_rng(0).poisson(np.exp(f))
    peer = gpboost_model(X, likelihood="poisson")
    theirs = seconds(lambda: peer.neg_log_likelihood(np.array([1.0, 0.1]), y), 3)
    print(f"GPBoost's value takes {theirs:.2f} s. Our value and gradient:")
    for method in TREES:
        ours = gradient_seconds(count_model(X, y, method))
        print(f"{method}: {ours:.2f} s, {ours / theirs:.2f} of that")


def check_case_c():
    case, X = CASES["C"], points("square", 4000)
    for method in (gf.SparseCholesky(3), gf.HMatrix()):
        model, gp = gaussian_model(X, simulate(case.covariance(X)), case, method)
        idata = gf.fit(100, model=model, random_seed=0, progressbar=False)
        print(gp.check(idata, draws=50, random_seed=0, progressbar=False))


def _million(n):
    _, gp = gaussian_model(*data(n), CASES["B"])
    values = {"ls": 0.1, "eta": 1.0, "sigma": 0.3}
    posterior = xr.Dataset(
        {name: (("chain", "draw"), [[v, 1.01 * v]]) for name, v in values.items()}
    )
    start = time.perf_counter()
    gp.predict_posterior(posterior, points("square", 1_000_000, seed=1), progressbar=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return f"{(time.perf_counter() - start) / 2:.0f} s a draw, peak {peak:.1f} GB"


def a_million_predictions():
    print(f"From 100,000 points: {apart(_million, 100_000)}")


if __name__ == "__main__":
    parts = {"million": a_million_predictions, "nuts": against_nuts, "gpboost": against_gpboost}
    run_parts(parts | {"dense": against_dense, "check": check_case_c}, __doc__)
