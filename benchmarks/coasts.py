"""Barriers and point patterns, beside published fits.

`--data` is a folder with horseshoe_boundary, horseshoe_truth, archipelago, archipelago_water,
bei_trees and bei_covariates, as ``.csv.gz``. Times include building.
"""

import logging
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from latent_speed import binned_trees, trees_model
from running import QUIET, run_with_data, side_by_side
from scipy.interpolate import RegularGridInterpolator
from tables import report

import pymc_gf as gf


def horseshoe_errors(seed, data, spacing, draws):
    """Return the RMSE over the grid without a barrier and with one, from 100 noisy points."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    outline = pd.read_csv(data / "horseshoe_boundary.csv.gz").to_numpy()
    truth, rng = pd.read_csv(data / "horseshoe_truth.csv.gz"), np.random.default_rng(seed)
    mesh = gf.Mesh.from_polygon(outline, spacing=spacing, buffer=1.5, simplify=0.005)
    grid, rows, errors = truth[["x", "y"]].to_numpy(), rng.choice(len(truth), 100, False), []
    y = rng.normal(truth.f.to_numpy()[rows], 0.1)
    for barrier in (None, mesh.outside):
        with pm.Model():
            # Half the prior has a range below a quarter of the length, and an sd above the data's.
            ls, eta = gf.priors.pc_range("range", 1, 0.5) / 2, gf.priors.pc_amplitude("sd", 2, 0.5)
            spectrum, level = gf.spectra.Matern(ls, eta=eta), pm.Normal("level", 0, 10)
            field = gf.MeshField(
                mesh, spectrum, mean_func=pm.gp.mean.Constant(level), barrier=barrier
            )
            field.marginal_likelihood("y", grid[rows], y, gf.priors.pc_amplitude("noise", 1, 0.1))
            idata = gf.fit(draws, chains=1, cores=1, check=False, initvals={"range": 2.0}, **QUIET)
        found = field.predict_posterior(idata, grid, draws=draws, random_seed=0, progressbar=False)
        errors.append(np.sqrt(np.mean((found["mean"].values - truth.f) ** 2)))
    return errors


def horseshoe(data, count=20, spacing=0.1, draws=25, **_):
    """Published for one sample: 0.346 without a barrier, and 0.075 with one."""
    task = partial(horseshoe_errors, data=data, spacing=spacing, draws=draws)
    plain, barrier = np.mean(list(side_by_side(task, range(count))), axis=0)
    row = f"{count} | {barrier:.3f} | {plain:.3f}"
    report("coasts-horseshoe", "samples | mean RMSE with a barrier | without", row)


def archipelago(data, spacing=0.5, simplify=0.03, draws=400, **_):
    """Report how many posterior sds the modes of INLA's barrier models are from our medians."""
    larvae, water = (pd.read_csv(data / f"archipelago{end}.csv.gz") for end in ("", "_water"))
    shore, *islands = (ring[["x", "y"]].to_numpy() for _, ring in water.groupby("ring"))
    mesh = gf.Mesh.from_polygon(shore, islands, spacing, 4.6, fill_holes=True, simplify=simplify)
    X, Z = larvae[["locx", "locy"]].to_numpy(), larvae.loc[:, "dptLUKE":"temjul15"].to_numpy()
    gaps, names = [], ["range", "sd", "row sd"]
    for count, published in ((0, (2.340, 0.787, -0.469)), (7, (1.323, -0.009, -0.577))):
        with pm.Model():
            ls, eta = gf.priors.pc_range("range", 6, 0.5) / 2, gf.priors.pc_amplitude("sd", 3, 0.01)
            f = gf.MeshField(mesh, gf.spectra.Matern(ls, eta=eta), barrier=mesh.outside).prior(
                "f", X
            )
            rows = pm.Normal("row", 0, gf.priors.pc_amplitude("row sd", 3, 0.01), shape=len(X))
            fixed = np.column_stack([np.ones(len(X)), Z[:, :count]]) @ pm.Normal(
                "b", 0, 30, shape=1 + count
            )
            mu = larvae.exposure.to_numpy() * pm.math.exp(fixed + f + rows)
            pm.Poisson("smelt", mu, observed=larvae["y.smelt"].to_numpy())
            idata = gf.fit(draws, cores=2, var_names=names, **QUIET)
        # The last is published as a log precision.
        for name, power, mode in zip(names, (1, 1, -2), published, strict=True):
            logs = power * np.log(idata.posterior[name].values)
            gaps.append(abs(mode - np.median(logs)) / logs.std())
    row = f"{len(mesh.vertices):,} | {max(gaps):.2f} sd"
    report("coasts-archipelago", "vertices | largest gap", row)


def bei(data, size=5000, draws=300, **_):
    """Return the gaps between the slopes of the point pattern and the binned fit, in its sds."""
    X, Z, y = binned_trees(data, size)
    binned = trees_model(X, (Z - Z.mean(axis=0)) / Z.std(axis=0), y)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The mesh is too coarse")
        start, plot = time.perf_counter(), [[0, 0], [1000, 0], [1000, 500], [0, 500]]
        mesh = gf.Mesh.from_polygon(plot, spacing=np.sqrt(5e5 / size), buffer=100)
        trees, terrain = (pd.read_csv(data / f"bei_{n}.csv.gz") for n in ("trees", "covariates"))
        terrain = terrain.sort_values(["x", "y"])
        axes = terrain.x.unique(), terrain.y.unique()
        at = RegularGridInterpolator(
            axes, terrain[["elev", "grad"]].to_numpy().reshape(*map(len, axes), 2)
        )
        covariates = (at(mesh.vertices.clip(0, [1000, 500])) - Z.mean(axis=0)) / Z.std(axis=0)
        with pm.Model() as pattern:
            ls, eta = pm.LogNormal("ls", np.log(50), 0.7), pm.LogNormal("eta", 0, 0.5)
            beta, f = (
                pm.Normal("beta", shape=3),
                gf.MeshField(mesh, gf.spectra.Matern(ls, eta=eta)).prior("f"),
            )
            level = np.log(len(trees) / 5e5) + beta[0]
            gf.point_pattern("trees", mesh, level + covariates @ beta[1:] + f, trees[["x", "y"]])
    slopes, times = [], []
    for model in pattern, binned:
        idata = gf.fit(draws, check=False, cores=2, var_names=["beta"], model=model, **QUIET)
        slopes.append(idata.posterior["beta"].values.reshape(-1, 3)[:, 1:])
        times.append(f"{time.perf_counter() - start:.0f} s")
        start = time.perf_counter()
    gaps = (slopes[0].mean(axis=0) - slopes[1].mean(axis=0)) / slopes[1].std(axis=0)
    means = "{:.2f} and {:.2f} | {:.2f} and {:.2f} sd".format(*slopes[0].mean(axis=0), *abs(gaps))
    row = f"{len(mesh.vertices):,} | {means} | {' | '.join(times)}"
    report("coasts-bei", "vertices | slopes | their gaps | time | time with bins", row)
    return gaps


if __name__ == "__main__":
    run_with_data(
        __doc__,
        {},
        {"horseshoe": horseshoe, "archipelago": archipelago, "bei": bei},
        draws=(int, "for each chain"),
    )
