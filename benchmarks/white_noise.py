"""How well the white noise of `gf.Latent`'s prior suits ADVI, and NUTS with a diagonal mass.

The figures are errors and counts of gradients, so they need no idle machine.
"""

import argparse
import time

import arviz as az
import numpy as np
import pymc as pm
from reference import points

import pymc_gf as gf

PARAMETERS = "ls", "eta", "level"


def build(n, method):
    """Return a model of `n` Poisson counts, and the field that made them."""
    X = points("square", n)
    truth = np.sin(6 * X[:, 0]) * np.cos(5 * X[:, 1])
    counts = np.random.default_rng(1).poisson(np.exp(1 + truth))
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", -1.2, 0.5), pm.LogNormal("eta", 0, 0.5)
        gp = gf.Latent(cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls), method=method)
        pm.Poisson("y", pm.math.exp(pm.Normal("level", 0, 2) + gp.prior("f", X)), observed=counts)
    return model, truth


def advi(n, method, seed, steps):
    """Return the sd of the error in the field's mean. A shift belongs to `level`."""
    model, truth = build(n, method)
    with model:
        adam = pm.adam(learning_rate=0.01)
        fit = pm.fit(steps, obj_optimizer=adam, random_seed=seed, progressbar=False)
        field = fit.sample(200, random_seed=seed).posterior["f"]
    return {"error": (field.mean(("chain", "draw")).values - truth).std()}


def nuts(n, method, seed, steps):
    """Return the gradients, after tuning, for each draw and for each effective draw."""
    idata = pm.sample(
        steps,
        tune=300,
        chains=1,
        model=build(n, method)[0],
        nuts_sampler="nutpie",
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
    )
    gradients, posterior = idata.sample_stats["n_steps"].values.sum(), idata.posterior
    # About 100 points stand for the field, which the data see together with the level.
    log_rate = (
        posterior["f"].values[..., :: max(1, n // 100)] + posterior["level"].values[..., None]
    )
    effective = {name: float(az.ess(posterior[name].values)) for name in PARAMETERS}
    effective["median log rate"] = np.median([az.ess(one) for one in np.moveaxis(log_rate, -1, 0)])
    return {
        "divergences": idata.sample_stats["diverging"].values.sum(),
        "a draw": gradients / steps,
        **{name: gradients / count for name, count in effective.items()},
    }


if __name__ == "__main__":
    lengths = {advi: 5000, nuts: 600}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samplers", nargs="+", choices=["advi", "nuts"], default=["advi", "nuts"])
    parser.add_argument("--methods", nargs="+", default=["HMatrix", "SparseCholesky"])
    parser.add_argument("--sizes", nargs="+", type=int, default=[1200])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    settings = parser.parse_args()
    for n in settings.sizes:
        for sampler in (one for one in lengths if one.__name__ in settings.samplers):
            for name in settings.methods:
                for seed in settings.seeds:
                    start = time.process_time()
                    found = sampler(n, getattr(gf, name)(), seed, lengths[sampler])
                    found["CPU seconds"] = time.process_time() - start
                    figures = ", ".join(f"{key} {value:.4g}" for key, value in found.items())
                    print(f"{sampler.__name__}, {name}, n {n}, seed {seed}: {figures}", flush=True)
