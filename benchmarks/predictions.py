"""Joint draws at many new points, their summaries by `gf.predict`, and `gf.cross_validate`."""

import resource
import time
import warnings
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from reference import CASES, matern, points, simulate
from running import QUIET, run_with_data, side_by_side, timed
from scipy import special, stats
from speed import apart
from tables import report

import pymc_gf as gf

SILENT = {"progressbar": False, "random_seed": 1}


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def as_posterior(**draws):
    arrays = {name: np.asarray(values)[None] for name, values in draws.items()}
    return xr.Dataset({n: (("chain", "draw", "site")[: a.ndim], a) for n, a in arrays.items()})


def cells(side):
    axis = (np.arange(side) + 0.5) / side
    return np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)


def dense_errors(nu, gap, latent, size, side, draws, seed=0):
    """Return the errors of a total's mean and sd, and of the chances, in Monte Carlo errors."""
    X, Xnew = points("square", 2 * size), cells(side)
    X = X[np.linalg.norm(X - 0.5, axis=1) > gap][:size]
    kernel, noise = gf.cov.Matern(2, ls=0.15, nu=nu), 1e-6 if latent else 0.09
    covariance, cross = matern(X, X, nu, 0.15) + noise * np.eye(size), matern(Xnew, X, nu, 0.15)
    y, weights = simulate(covariance), np.linalg.solve(covariance, cross.T).T
    mean, left = weights @ y, matern(Xnew, Xnew, nu, 0.15) - weights @ cross.T
    left.flat[:: len(left) + 1] += 1e-6
    with pm.Model():
        if latent:
            (gp := gf.Latent(cov_func=kernel)).prior("f", X)
        else:
            (gp := gf.Marginal(cov_func=kernel)).marginal_likelihood("y", X, y, np.sqrt(noise))
        pm.Deterministic("total", pm.math.exp(gp.conditional("new", Xnew)).sum())
        settings = SILENT | {"draws": draws, "random_seed": seed}
        total = gf.predict(as_posterior(f=[y]), "total", **settings)
        found = gf.predict(as_posterior(f=[y]), "new", above=0.3, **settings)
    rates = np.exp(mean + left.diagonal() / 2)
    sd, chance = (
        np.sqrt(rates @ np.expm1(left) @ rates),
        stats.norm.sf(0.3, mean, left.diagonal() ** 0.5),
    )
    # The error of an sd depends on the kurtosis, which dense draws give.
    white = np.random.default_rng(0).standard_normal((len(mean), 4 * draws))
    kurtosis = stats.kurtosis(np.exp(mean + (np.linalg.cholesky(left) @ white).T).sum(axis=1))
    unsure = (chance > 0.02) & (chance < 0.98)
    wrong = (found["above"].values - chance)[unsure] / np.sqrt(chance * (1 - chance) / draws)[
        unsure
    ]
    return (
        float(total["mean"] - rates.sum()) / sd * np.sqrt(draws),
        float(total["sd"] / sd - 1) * np.sqrt(4 * draws / (kurtosis + 2)),
        np.sqrt(np.mean(wrong**2)),
    )


def dense(size=2000, **_):
    """Compare 1,000 draws on 6,400 cells with closed forms. A gap is a disc without data."""
    cases = [(0.5, 0, 0), (1.5, 0, 0), (1.5, 0.3, 0), (2.5, 0.3, 0), (1.5, 0.3, 1)]
    errors = [dense_errors(*case, size, 80, 1000, seed) for seed, case in enumerate(cases)]
    means, sds, chances = np.abs(errors).T
    row = f"{means.max():.1f} | {sds.max():.1f} | {chances.min():.1f} to {chances.max():.1f}"
    report("predictions-dense", "a total's mean | its sd | chances of exceeding a level", row)


def _space_time(draws, step=2.0):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random((1000, 2)) * 170, rng.integers(9, size=1000)])
    axis = np.arange(0, 170, step)
    Xnew = np.stack(np.meshgrid(axis, axis, np.arange(9.0)), -1).reshape(-1, 3)
    with pm.Model():
        space = gf.cov.Matern(3, ls=pm.LogNormal("ls", 1.7, 0.1), nu=1, active_dims=[0, 1])
        cov = space * pm.gp.cov.Matern12(3, ls=2, active_dims=[2])
        gp = gf.Laplace(cov_func=cov, method=gf.HMatrix(metric=[15, 15, 5]))
        gp.marginal_likelihood("y", X, rng.poisson(2, 1000), gf.likelihoods.Poisson())
        start, idata = time.perf_counter(), as_posterior(ls=rng.lognormal(1.7, 0.1, draws))
        gp.conditional("f", Xnew)
        found = pm.sample_posterior_predictive(idata, var_names=["f"], progressbar=False)
    seconds, sd = (
        (time.perf_counter() - start) / draws,
        found.posterior_predictive["f"].values.std(),
    )
    return f"{seconds:.2f} s a draw, in {peak_gb():.2f} GB; the field's sd is {sd:.2f}"


def space_time(draws=200, **_):
    """Draw 65,025 cells from 1,000 counts by PyMC's own function, with set-up included."""
    report("predictions-space-time", "draws | cost", f"{draws} | {apart(_space_time, draws)}")


def _million(size, side, draws):
    case, X = CASES["B"], points("square", size)
    y = gf.factorize(case.kernel(), X, sigma=case.sigma).sample(1, random_seed=0)[0]
    with pm.Model():
        cov = pm.LogNormal("eta") ** 2 * pm.gp.cov.Matern32(2, pm.LogNormal("ls", -2, 1))
        gp = gf.Marginal(cov_func=cov)
        gp.marginal_likelihood("y", X, y, pm.HalfNormal("sigma"))
        idata, start = gf.fit(check=False, **QUIET), time.perf_counter()
        pm.Deterministic("rate", pm.math.exp(gp.conditional("f", cells(side))))
        found = gf.predict(idata, "rate", draws=draws, quantiles=[0.05, 0.95], above=2, **SILENT)
    seconds, count = time.perf_counter() - start, found.attrs["factorizations"]
    return f"{seconds:.0f} s and {count} factorisations, in {peak_gb():.2f} GB"


def million(size=20_000, draws=200, **_):
    """Summarise a million cells, with quantiles."""
    cost = apart(_million, size, 1000, draws)
    report("predictions-million", "points | draws | cost", f"{size:,} | {draws} | {cost}")


def counts_model(X, counts, rows=slice(None)):
    with pm.Model() as model:
        eta, ls = pm.LogNormal("eta", -0.4, 0.25), pm.LogNormal("ls", -1.8, 0.25)
        gp = gf.Latent(cov_func=eta**2 * pm.gp.cov.Matern32(2, ls))
        rate = pm.Deterministic("rate", pm.math.exp(pm.Normal("b", 1, 0.5) + gp.prior("f", X)))
        pm.Poisson("y", rate[rows], observed=counts[rows])
    return model, gp


def covers(seed, size, side):
    """Simulate from the prior, fit, and say whether the total's 90% interval holds the truth."""
    rng, X, Xnew = np.random.default_rng(seed), points("square", size, seed), cells(side)
    eta, ls, every = rng.lognormal(-0.4, 0.25), rng.lognormal(-1.8, 0.25), np.vstack([X, Xnew])
    covariance = eta**2 * matern(every, every, 1.5, ls) + 1e-6 * np.eye(len(every))
    rate = np.exp(rng.normal(1, 0.5) + np.linalg.cholesky(covariance) @ rng.normal(size=len(every)))
    model, gp = counts_model(X, rng.poisson(rate[:size]))
    with model, warnings.catch_warnings(action="ignore"):
        quick = {"chains": 1, "check": False, "initvals": {"ls": 0.16}, "quiet": True}
        idata = gf.fit(200, var_names=["eta", "ls", "b", "f"], **quick, **QUIET)
        pm.Deterministic("total", pm.math.exp(model["b"] + gp.conditional("new", Xnew)).sum())
        low, high = gf.predict(idata, "total", quantiles=[0.05, 0.95], **SILENT)["quantiles"].values
    return low < rate[size:].sum() < high


def coverage(size=200, count=200, **_):
    """The total is over 2,116 cells, which are drawn by extension."""
    share = np.mean(list(side_by_side(partial(covers, size=size, side=46), range(count))))
    report("predictions-coverage", "simulations | covered", f"{count} | {share:.1%}")


def folds(size=2000, count=10, draws=1000, **_):
    """Leave out spatial blocks of counts. Return the gaps from exact refits, in errors."""
    X, rng = points("square", size), np.random.default_rng(0)
    field = gf.factorize(0.5 * pm.gp.cov.Matern32(2, 0.15), X).sample(1, random_seed=0)[0]
    counts = rng.poisson(np.exp(1 + field))
    block = (X[:, 0] * count / 2).astype(int) * 2 + (X[:, 1] > 0.5)
    model, gaps = counts_model(X, counts)[0], []
    idata, fit_time = timed(gf.fit, model=model, **QUIET)
    found, seconds = timed(gf.cross_validate, idata, block, model=model, **SILENT)
    for label in range(count):
        own, ours = block == label, found["folds"].sel(fold=label)
        settings = {"var_names": ["rate"], "check": False, "exact": True, "cores": 2, **QUIET}
        rates = gf.fit(draws, model=counts_model(X, counts, ~own)[0], **settings).posterior["rate"]
        logs = stats.poisson.logpmf(counts[own], rates.values.reshape(-1, size)[:, own])
        each = special.logsumexp(logs, axis=0) - np.log(len(logs))
        runs = np.expm1(logs - each).sum(axis=1).reshape(20, -1).mean(axis=1)
        error, score = runs.std(ddof=1) / np.sqrt(20), float(ours["score"])
        gaps.append((score - each.sum()) / np.hypot(error, float(ours["mcse"])))
    row = f"{count} | {seconds / fit_time:.1f} | {np.abs(gaps).max():.1f}"
    report("predictions-folds", "folds | time, over one fit | largest gap", row)
    return gaps


if __name__ == "__main__":
    parts = dense, space_time, million, coverage, folds
    run_with_data(
        __doc__,
        {part.__name__: part for part in parts},
        {},
        draws=(int, "in place of the usual number"),
        count=(int, "of simulations or folds"),
    )
