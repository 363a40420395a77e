"""Simulation-based calibration: a true value's rank among the posterior's draws is uniform.

Data come from dense SciPy, and the models use a deep tree on few points.
"""

import argparse
import logging
import multiprocessing
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import nutpie
import pymc as pm
from reference import matern, points, simulate
from scipy import stats
from tables import cells, report

import pymc_gf as gf
from pymc_gf._graph.tools.evaluate import QUICK

PRIORS = {"ls": (-1.2, 0.4), "eta": (0.0, 0.4), "sigma": (-1.0, 0.4)}
X, KEPT = points("square", 30), 19
# The kinds of data under a field that `gf.fit` integrates out, and their model's settings.
INTEGRATED, SITES, INTERCEPT_SD = ("counts", "binary"), points("square", 60), 0.5
# The people of 15 districts, each of four sites that lie one above another.
DISTRICTS = 2.0 * (np.arange(15)[:, None] == SITES[:, 0].argsort().argsort() // 4)
LATENT_PRIORS = {"ls": (-1.2, 0.4), "eta": (0.2, 0.4)}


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


def build_integrated(kind):
    """Return a model whose field and intercept `gf.fit` integrates out."""
    with pm.Model() as model:
        y = pm.Data("data", np.zeros(len(DISTRICTS if kind == "districts" else SITES), int))
        ls, eta = (pm.LogNormal(name, *prior) for name, prior in LATENT_PRIORS.items())
        cov = eta**2 * pm.gp.cov.Matern32(2, ls=ls)
        f = gf.Latent(cov_func=cov, method=gf.HMatrix(leaf_size=16)).prior("f", SITES)
        link = pm.Normal("b", 0, INTERCEPT_SD) + f
        if kind == "counts":
            pm.Poisson("y", pm.math.exp(link), observed=y)
        elif kind == "districts":
            pm.Poisson("y", DISTRICTS @ pm.math.exp(link), observed=y)
        else:
            pm.Bernoulli("y", logit_p=link, observed=y)
    return model


def integrated_ranks(kind, seeds, exact=None):
    """As `ranks`, for an integrated field, with its total, all links and the routes."""
    model, found = build_integrated(kind), defaultdict(list)
    for seed in seeds:
        rng = np.random.default_rng([seed, kind == "counts"])
        truth = {name: rng.lognormal(*prior) for name, prior in LATENT_PRIORS.items()}
        K = truth["eta"] ** 2 * matern(SITES, SITES, 1.5, truth["ls"])
        truth["f"] = simulate(K + 1e-6 * np.eye(len(SITES)), rng)
        truth["b"] = rng.normal(0, INTERCEPT_SD)
        rate = np.exp(truth["b"] + truth["f"])
        rate = DISTRICTS @ rate if kind == "districts" else rate
        y = rng.binomial(1, rate / (1 + rate)) if kind == "binary" else rng.poisson(rate)
        pm.set_data({"data": y}, model=model)
        settings = {"chains": 1, "cores": 1, "check": False, "quiet": True, "model": model}
        with warnings.catch_warnings(action="ignore"):
            idata = gf.fit(
                4 * KEPT, exact=exact, var_names=list(truth), random_seed=rng, **settings
            )
        draws = {name: idata.posterior[name].values[0, 3::4] for name in truth}
        for values in (truth, draws):
            values["links"] = np.asarray(values["b"])[..., None] + values["f"]
            values.update(total=np.exp(values["f"]).sum(axis=-1), f=values["f"][..., 0])
        for name, value in truth.items():
            found[name].append(np.sum(draws[name] < value, axis=0))
        found["route"].append(idata.sample_stats.attrs["route"])
    return dict(found)


def quieten():
    logging.getLogger("pymc").setLevel(logging.WARNING)


def simulated(task, simulations, each, workers):
    """Return what `task` finds for all the seeds, which it gets in batches of `each`."""
    seeds = [range(first, min(first + each, simulations)) for first in range(0, simulations, each)]
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), quieten) as pool:
        batches = list(pool.map(task, seeds))
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


def p_value(found, name):
    """Return the cell of a test that the ranks of `name` are uniform, if the model has it."""
    if name not in found:
        return ""
    return f"{stats.chisquare(np.bincount(found[name] // 4, minlength=5)).pvalue:.2f}"


def sampled(simulations=150, workers=2, **_):
    labels = {"marginal": "`gf.Marginal`, by NUTS", "latent": "`gf.Latent` with counts, by NUTS"}
    rows = []
    for kind, label in (labels | {"fit": "`gf.Marginal`, by `gf.fit`"}).items():
        # The batches are large, since each compiles its model.
        found = simulated(partial(ranks, kind), simulations, 75, workers)
        rows.append(f"{label} | {cells([*PRIORS, 'f'], partial(p_value, found))}")
    report("calibration-sampled", "| `ls` | `eta` | `sigma` | the field at one point", *rows)


def integrated(simulations=None, workers=2, exact=None):
    rows = []
    for kind, usual in (dict.fromkeys(INTEGRATED, 500) | {"districts": 300}).items():
        task = partial(integrated_ranks, kind, exact=exact)
        found = simulated(task, simulations or usual, 25, workers)
        tests = cells(["ls", "eta", "f", "b", "total"], partial(p_value, found))
        rows.append(f"{kind} | {tests} | {np.sum(found['route'] == 'short cut')}")
    header = "data | `ls` | `eta` | field | intercept | total of `exp(f)` | by the short cut"
    report("calibration-integrated", header, *rows)


if __name__ == "__main__":
    parts = {"sampled": sampled, "integrated": integrated}
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("parts", nargs="*", default=[], help=f"any of {', '.join(parts)}")
    parser.add_argument("--simulations", type=int, help="for each row")
    parser.add_argument("--exact", action="store_true", help="for the part `integrated`")
    parser.add_argument("--workers", type=int, help="processes, in place of two")
    given = vars(parser.parse_args())
    for part in given.pop("parts") or parts:
        parts[part](**given)
