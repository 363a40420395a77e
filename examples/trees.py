"""A log-Gaussian Cox process for the 3,604 Beilschmiedia trees of Barro Colorado Island.

Give two CSV files, from the data set `bei` of the R package spatstat (Hubbell and Foster 1983,
Condit 1998): the trees' x and y, and x, y, elev and grad on a grid. The field is integrated out on
5,000 cells. With --exact it is also sampled on 800, plainly and whitened by a pilot fit.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scores import summarise

import pymc_gf as gf

NAMES = ["beta", "ls", "eta"]


def load(trees, covariates, rows):
    """Return the centres of `rows` by ``2 * rows`` cells, their covariates, and their counts."""
    trees, covariates = pd.read_csv(trees), pd.read_csv(covariates)
    edges = np.linspace(0, 1000, 2 * rows + 1), np.linspace(0, 500, rows + 1)
    counts = np.histogram2d(trees.x, trees.y, edges)[0].ravel()
    columns = covariates[["x", "y", "elev", "grad"]].to_numpy().T
    means = stats.binned_statistic_2d(*columns[:2], columns[2:], bins=edges).statistic
    centres = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    design = stats.zscore(means.reshape(2, -1).T)
    return np.column_stack([np.reshape(centres, (2, -1)).T, design]), counts


def process(kind, method=None):
    """The log intensity, over that of the whole plot. The last two columns of X are covariates."""
    beta = pm.Normal("beta", 0, 1, shape=3)
    ls, eta = pm.LogNormal("ls", np.log(50), 0.7), pm.LogNormal("eta", 0, 0.5)
    return kind(
        mean_func=lambda X: beta[0] + X[:, 2:] @ beta[1:],
        cov_func=eta**2 * pm.gp.cov.Matern32(4, ls=ls, active_dims=[0, 1]),
        method=method,
    )


def approximate(X, counts, draws, method=None):
    with pm.Model():
        gp = process(gf.Laplace, method)
        gp.marginal_likelihood("trees", X, counts, gf.likelihoods.Poisson(counts.mean()))
        return gp, gf.fit(draws, cores=2, random_seed=1)


def exact(X, counts, draws, pseudo=None):
    """Sample the field, print how fast the lengthscale mixes, and return the summary."""
    with pm.Model():
        f = process(gf.Latent).prior("f", X, pseudo_observations=pseudo)
        pm.Poisson("trees", counts.mean() * pm.math.exp(f), observed=counts)
        start = time.perf_counter()
        idata = pm.sample(draws, tune=draws, chains=2, cores=2, random_seed=1, nuts_sampler="pymc")
    table, seconds = summarise(idata, var_names=NAMES), time.perf_counter() - start
    steps = float(idata.sample_stats["n_steps"].mean())
    rate = table.ess_bulk["ls"] / seconds
    print(f"{seconds:.0f} s, {steps:.0f} gradients a draw, {rate:.3f} effective ls draws a second")
    return table


def compare(trees, covariates, rows=20, draws=500):
    X, counts = load(trees, covariates, rows)
    start = time.perf_counter()
    pilot, idata = approximate(X, counts, draws // 10)
    pseudo = pilot.pseudo_observations(idata)
    print(f"The pilot took {time.perf_counter() - start:.0f} s. Whitened, and then plain:")
    return exact(X, counts, draws, pseudo), exact(X, counts, draws)


def main(trees, covariates, rows=50, draws=400, output=Path("output/trees.png")):
    """Fit, check and draw. Return the posterior's summary."""
    (X, counts), start = load(trees, covariates, rows), time.perf_counter()
    # This is coarser than the default of gf.Laplace, and the check below says if that matters.
    gp, idata = approximate(X, counts, draws, gf.HMatrix())
    table = summarise(idata)
    print(f"{len(X)} cells took {time.perf_counter() - start:.0f} s.")
    print(gp.check(idata, draws=25, random_seed=1))
    output.parent.mkdir(parents=True, exist_ok=True)
    gf.plot.field(gp.predict_posterior(idata, X, draws=20, random_seed=1), X[:, :2]).savefig(output)
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trees", type=Path)
    parser.add_argument("covariates", type=Path)
    parser.add_argument("--exact", action="store_true", help="compare exact samplers instead")
    arguments = parser.parse_args()
    (compare if arguments.exact else main)(arguments.trees, arguments.covariates)
