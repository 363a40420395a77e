"""Counts of birds from a simulated survey, with covariates, observers and a field in space.

The model is plain PyMC. `gf.fit` integrates out the field, the observers' effects and the slopes,
and returns draws of them all. It needs no download.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pymc as pm
from scores import summarise

import pymc_gf as gf

TRUE = {"ls": 0.1, "eta": 0.8, "tau": 0.4, "alpha": 3.0}


class Survey(NamedTuple):
    X: np.ndarray  #: The sites.
    Z: np.ndarray  #: The covariates. The first is constant.
    observer: np.ndarray
    counts: np.ndarray
    slopes: np.ndarray  #: The true ones.
    mean: np.ndarray  #: The true expected counts.


def simulate(sites, covariates=3, observers=40, seed=0):
    rng = np.random.default_rng(seed)
    X, observer = rng.random((sites, 2)), rng.permutation(sites) % observers
    Z = np.column_stack([np.ones(sites), rng.standard_normal((sites, covariates))])
    cov = TRUE["eta"] ** 2 * pm.gp.cov.Matern32(2, ls=TRUE["ls"])
    [field] = gf.factorize(cov, X, sigma=1e-3).sample(1, random_seed=rng)
    slopes = np.append(0.5, rng.normal(0, 0.2, covariates))
    mean = np.exp(Z @ slopes + rng.normal(0, TRUE["tau"], observers)[observer] + field)
    counts = rng.poisson(rng.gamma(TRUE["alpha"], mean / TRUE["alpha"]))
    return Survey(X, Z, observer, counts, slopes, mean)


def build(survey):
    """Return the model and its process."""
    X, Z, observer, counts, *_ = survey
    sizes = {"site": len(X), "covariate": Z.shape[1], "observer": observer.max() + 1}
    with pm.Model(coords={name: range(size) for name, size in sizes.items()}) as model:
        ls, eta = pm.LogNormal("ls", -2, 0.7), pm.LogNormal("eta", 0, 0.7)
        gp = gf.Latent(cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls))
        f = gp.prior("f", X, dims="site")
        u = pm.Normal("u", 0, pm.HalfNormal("tau"), dims="observer")
        b = pm.Normal("b", 0, 1, dims="covariate")
        mu = pm.math.exp(Z @ b + u[observer] + f)
        pm.Deterministic("total", mu.sum())
        alpha = pm.LogNormal("alpha", 1, 1)
        pm.NegativeBinomial("counts", mu=mu, alpha=alpha, observed=counts, dims="site")
    return model, gp


def main(sites=3000, draws=300, output=Path("output/survey.png")):
    """Fit, compare with the truth, and draw the field. Return the gaps to the truth, in sds."""
    survey, start = simulate(sites), time.perf_counter()
    model, gp = build(survey)
    idata = gf.fit(draws, model=model, random_seed=1)
    route = idata.sample_stats.attrs["route"]
    print(f"{sites} counts took {time.perf_counter() - start:.0f} s. The route: {route}.")
    truth = TRUE | {"b": survey.slopes, "total": survey.mean.sum()}
    summarise(idata, var_names=list(truth))
    gaps = {}
    for name, value in truth.items():
        found = idata.posterior[name].values
        gaps[name] = (found.mean(axis=(0, 1)) - value) / found.std(axis=(0, 1))
        print(f"{name} is {np.round(value, 2)}; the mean is off by {np.round(gaps[name], 1)} sd.")
    grid = np.indices((50, 50)).reshape(2, -1).T / 49
    output.parent.mkdir(parents=True, exist_ok=True)
    gf.plot.field(gp.predict_posterior(idata, grid, draws=50, random_seed=1), grid).savefig(output)
    return gaps


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=3000)
    main(parser.parse_args().sites)
