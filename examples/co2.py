"""Carbon dioxide over the globe on three days of May 2003, from AIRS (Chahine et al. 2006).

Give a CSV file with the columns day, lon, lat, co2avgret and co2std: part of the table
`AIRS_05_2003` of the R package FRK. The model has a trend in latitude, a lasting field, a field of
each day, and noise that grows with the retrieval's stated error.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scores import in_words, scores, summarise

import pymc_gf as gf


def split(table, seed, size, draws):
    """Fit `size` random rows. Return the scores on the others, the process and the posterior."""
    X = np.column_stack([gf.sphere_points(table.lon, table.lat, 6.371), table.day])
    y, order = table.co2avgret.to_numpy(), np.random.default_rng(seed).permutation(len(table))
    stated = table.co2std.to_numpy()
    used, unseen, start = order[:size], order[size : 2 * size], time.perf_counter()
    with pm.Model():
        level, slope = pm.Normal("level", 375, 5), pm.Normal("slope", 0, 1)
        ls = pm.LogNormal("ls_1000km", np.log([1.5, 0.3]), 0.7)
        eta = pm.LogNormal("eta", np.log(1.5), 0.7, shape=2)
        lasting, daily = (pm.gp.cov.Matern12(4, ls=ls[i], active_dims=[0, 1, 2]) for i in (0, 1))
        daily *= pm.gp.cov.Matern12(4, ls=pm.LogNormal("ls_days", 0, 0.7), active_dims=[3])
        gp = gf.Marginal(
            mean_func=lambda X: level + slope * X[:, 2],
            cov_func=eta[0] ** 2 * lasting + eta[1] ** 2 * daily,
            method=gf.SparseCholesky(metric=[1, 1, 1, 20]),
        )
        noise = pm.LogNormal("sigma", 1, 0.5) * stated[used] ** pm.Normal("power", 0, 0.5)
        gp.marginal_likelihood("co2", X[used], y[used], sigma=noise)
        idata = gf.fit(draws, cores=2, random_seed=seed)
    summarise(idata)
    fitted = time.perf_counter() - start
    field = gp.predict_posterior(idata, X[unseen], draws=10, random_seed=seed)
    sigma, power = (float(idata.posterior[name].mean()) for name in ("sigma", "power"))
    field["sd"] = np.hypot(field["sd"], sigma * stated[unseen] ** power)
    found = scores(y[unseen], field)
    print(f"Split {seed} took {fitted:.0f} s to fit. {in_words(found)}")
    return found, gp, idata


def main(data, splits=3, size=30_000, draws=400, cells=180, output=Path("output/co2.png")):
    """Print and draw. Return the mean RMSPE."""
    table, errors = pd.read_csv(data), []
    for seed in range(splits):
        found, gp, idata = split(table, seed, size, draws)
        errors.append(found["RMSE"])
    print(f"Mean RMSPE {np.mean(errors):.3f}")
    lon, lat = np.meshgrid(np.linspace(-179, 179, cells), np.linspace(-89, 89, cells // 2))
    places = gf.sphere_points(lon, lat, 6.371)
    grid = np.column_stack([places, np.full(len(places), 2.0)])
    output.parent.mkdir(parents=True, exist_ok=True)
    gf.plot.field(gp.predict_posterior(idata, grid, draws=5, random_seed=0), places).savefig(output)
    return np.mean(errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the CSV file, which may be compressed")
    parser.add_argument("--splits", type=int, default=3, help="how many random splits to score")
    parser.add_argument("--output", type=Path, default=Path("output/co2.png"))
    main(**vars(parser.parse_args()))
