"""Land surface temperature under clouds: the case study of Heaton et al. (2019).

Give a CSV file of their MODIS data with the columns lon, lat, temp and train. The model is a linear
trend, a short Matern 3/2 field and a long exponential one, fitted to all training cells. That
kernel was suggested with the test scores already known, so this is not a blind entry.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scores import in_words, scores, summarise

import pymc_gf as gf


def main(data, stride=1, draws=500, output=Path("output/satellite.png")):
    """Fit every `stride`-th training cell, print and draw. Return the scores on the test cells."""
    start, table = time.perf_counter(), pd.read_csv(data).dropna()
    X = table[["lon", "lat"]].to_numpy()
    X, y, train = X - X.mean(axis=0), table.temp.to_numpy(), table.train.to_numpy() == 1
    used, unseen = np.flatnonzero(train)[::stride], np.flatnonzero(~train)[::stride]
    with pm.Model():
        level, slopes = pm.Normal("level", 45, 10), pm.Normal("slopes", 0, 3, shape=2)
        short = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls_short", np.log(0.03), 1))
        long = pm.gp.cov.Matern12(2, ls=pm.LogNormal("ls_long", np.log(0.5), 0.7))
        eta = pm.LogNormal("eta", 0, 1, shape=2)
        gp = gf.Marginal(
            mean_func=pm.gp.mean.Linear(slopes, level),
            cov_func=eta[0] ** 2 * short + eta[1] ** 2 * long,
            method=gf.SparseCholesky(),
        )
        gp.marginal_likelihood("temp", X[used], y[used], sigma=pm.LogNormal("sigma", -2, 1))
        idata = gf.fit(draws, cores=2, random_seed=1)
    summarise(idata)
    fitted = time.perf_counter()

    # The clouds are wide, so the far field matters, and `HMatrix` keeps it.
    field = gp.predict_posterior(
        idata, X[unseen], pred_noise=True, method=gf.HMatrix(), random_seed=1
    )
    found = scores(y[unseen], field)
    print(in_words(found))
    print(f"{len(used)} cells took {fitted - start:.0f} s to fit.")
    print(f"{len(unseen)} cells took {time.perf_counter() - fitted:.0f} s to predict.")
    output.parent.mkdir(parents=True, exist_ok=True)
    gf.plot.field(field, X[unseen]).savefig(output, dpi=110)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the CSV file, which may be compressed")
    parser.add_argument("--output", type=Path, default=Path("output/satellite.png"))
    main(**vars(parser.parse_args()))
