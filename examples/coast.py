"""Smelt larvae in the Finnish Archipelago Sea, with the land as a barrier.

The data are those of Kallasvuo, Vanhatalo and Veneranta (2016), from VELMU and Luke, as in Haakon
Bakka's tutorial on barrier models. Give two CSV files. The counts have locx and locy, in units of
5 km, y.smelt and exposure. The water has ring, x and y: first its outline, and then the islands.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_gf as gf

# In a bay, with land on three sides.
SOURCE = np.array([8.0, 10.0])


def fit(larvae, mesh):
    with pm.Model():
        ls, eta = gf.priors.pc_range("range", 6, 0.5) / 2, gf.priors.pc_amplitude("sd", 3, 0.01)
        field = gf.MeshField(
            mesh,
            gf.spectra.Matern(ls, eta=eta),
            mean_func=pm.gp.mean.Constant(pm.Normal("level", 0, 10)),
            barrier=mesh.outside,
        )
        f = field.prior("f", larvae[["locx", "locy"]])
        haul = pm.Normal("haul", 0, gf.priors.pc_amplitude("haul_sd", 3, 0.01), shape=len(larvae))
        mu = larvae.exposure.to_numpy() * pm.math.exp(f + haul)
        pm.Poisson("smelt", mu, observed=larvae["y.smelt"].to_numpy())
        return field, gf.fit(cores=2, random_seed=1)


def correlation(mesh, ls, barrier):
    """Return that of each vertex with the one nearest to the `SOURCE`."""
    field = gf.MeshField(mesh, gf.spectra.Matern(ls), barrier=barrier, tol=0)
    sd = field.simulate(2000, random_seed=0).std(axis=0)
    source = np.arange(len(sd)) == np.linalg.norm(mesh.vertices - SOURCE, axis=1).argmin()
    return field.matvec(1.0 * source) / (sd * sd[source])


def draw(mesh, larvae, summary, ls, path):
    figure, axes = plt.subplots(2, 2, figsize=(13, 9), layout="constrained")
    water, share = mesh.cells[~mesh.outside], {"vmin": 0, "vmax": 1, "cmap": "Blues"}
    panels = {
        "Log density of larvae: mean": (summary["mean"], {"cmap": "viridis"}),
        "Its sd, and the hauls": (summary["sd"], {"cmap": "magma"}),
        "Correlation with the cross, with the barrier": (
            correlation(mesh, ls, mesh.outside),
            share,
        ),
        "The same without": (correlation(mesh, ls, None), share),
    }
    for axis, (title, (values, style)) in zip(axes.flat, panels.items(), strict=True):
        colours = np.asarray(values)[water].mean(axis=1)
        figure.colorbar(axis.tripcolor(*mesh.vertices.T, water, facecolors=colours, **style))
        (left, bottom), (right, top) = np.quantile(mesh.vertices[np.unique(water)], [0, 1], axis=0)
        axis.set(
            title=title, aspect="equal", facecolor="tan", xlim=(left, right), ylim=(bottom, top)
        )
    axes[0, 1].plot(larvae.locx, larvae.locy, "c.", markersize=4)
    for axis in axes[1]:
        axis.plot(*SOURCE, "rx")
        axis.set(xlabel="units of 5 km")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main(counts, water, spacing=0.5, simplify=0.03, output=Path("output/coast.png")):
    """Fit, print and draw. Return the median of the range."""
    larvae, rings = pd.read_csv(counts), pd.read_csv(water).groupby("ring")
    shore, *islands = (ring[["x", "y"]].to_numpy() for _, ring in rings)
    mesh = gf.Mesh.from_polygon(shore, islands, spacing, 5, fill_holes=True, simplify=simplify)
    field, idata = fit(larvae, mesh)
    print(mesh, az.summary(idata, var_names=["range", "sd", "haul_sd"]).to_string(), sep="\n")
    typical = float(idata.posterior["range"].median())
    draw(mesh, larvae, field.predict_posterior(idata, draws=None), typical / 2, output)
    print(f"Picture saved to {output}")
    return typical


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=Path, help="the CSV file of hauls, which may be compressed")
    parser.add_argument("water", type=Path, help="the CSV file of shores")
    parser.add_argument("--output", type=Path, default=Path("output/coast.png"))
    main(**vars(parser.parse_args()))
