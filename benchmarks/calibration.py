"""Simulation-based calibration: a true value's rank among the posterior's draws is uniform.

Data come from dense SciPy, and the models use a deep tree on few points.
"""

import logging
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import nutpie
import pymc as pm
from reference import matern, points, simulate
from scipy import stats
from speed import run_parts

import pymc_gf as gf
from pymc_gf._graph.evaluate import QUICK

PRIORS = {"ls": (-1.2, 0.4), "eta": (0.0, 0.4), "sigma": (-1.0, 0.4)}
X, KEPT = points("square", 30), 19


def build(kind):
    with pm.Model() as model:
        y, ls, eta = (
            pm.Data("data", np.zeros(len(X))),
            *(pm.LogNormal(n, *PRIORS[n]) for n in ("ls", "eta")),
        )
        settings = {
            "cov_func": eta**2 * pm.gp.cov.Matern32(2, ls=ls),
            "method": gf.HMatrix(leaf_size=8),
        }
        if kind == "latent":
            pm.Poisson("y", pm.math.exp(gf.Latent(**settings).prior("f", X)), observed=y)
        else:
            sigma = pm.LogNormal("sigma", *PRIORS["sigma"])
            gf.Marginal(**settings).marginal_likelihood("y", X, y, sigma)
    return model


def ranks(kind, seeds):
    """Return each parameter's ranks, from 0 to `KEPT`, for the simulations with these seeds."""
    model, found = build(kind), {}
    compiled = None if kind == "fit" else nutpie.compile_pymc_model(model)
    for seed in seeds:
        rng = np.random.default_rng([seed, len(kind)])
        truth = {name: rng.lognormal(*prior) for name, prior in PRIORS.items()}
        truth["f"] = simulate(
            truth["eta"] ** 2 * matern(X, X, 1.5, truth["ls"]) + 1e-6 * np.eye(len(X)), rng
        )
        y = (
            rng.poisson(np.exp(truth["f"]))
            if kind == "latent"
            else rng.normal(truth["f"], truth["sigma"])
        )
        if compiled:
            data = compiled.with_data(data=y.astype(float))
            idata = nutpie.sample(
                data, draws=6 * KEPT, tune=100, chains=1, seed=seed, progress_bar=False
            )
        else:
            pm.set_data({"data": y}, model=model)
            with warnings.catch_warnings(action="ignore"):
                idata = gf.fit(
                    6 * KEPT,
                    chains=1,
                    cores=1,
                    model=model,
                    random_seed=seed,
                    progressbar=False,
                    compile_kwargs={"mode": QUICK},
                    compute_convergence_checks=False,
                )
        for name in truth.keys() & set(idata.posterior.data_vars):
            below = idata.posterior[name].values[0, 5::6] < truth[name]
            found.setdefault(name, []).append(below.reshape(KEPT, -1)[:, 0].sum())
    return found


def quieten():
    logging.getLogger("pymc").setLevel(logging.WARNING)


def report(kind, simulations=150):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), quieten) as pool:
        halves = list(pool.map(partial(ranks, kind), [range(i, simulations, 2) for i in (0, 1)]))
    for name in sorted(halves[0]):
        counts = np.bincount(np.concatenate([half[name] for half in halves]) // 4, minlength=5)
        print(
            f"{kind}, {name}: fifths {counts}, p = {stats.chisquare(counts).pvalue:.2f}", flush=True
        )


if __name__ == "__main__":
    run_parts({kind: partial(report, kind) for kind in ("marginal", "latent", "fit")}, __doc__)
