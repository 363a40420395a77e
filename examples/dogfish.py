"""A trawl survey in space and time: maps and the total biomass, with gaps and a forecast.

The data are the tables `dogfish` and `wcvi_grid` of the R package sdmTMB: Pacific spiny dogfish off
the west coast of Vancouver Island, mostly every second year. Give them as CSV files. Both have X
and Y in km, and depth; the tows also have year, catch_weight in kg and area_swept in square km.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import shapely

import pymc_gf as gf

CELL_KM2, FORECAST_YEARS = 4.0, 2
PARAMETERS = ["range_km", "stretch", "lasting_sd", "yearly_sd", "tow_sd", "rho", "phi", "p"]


def depth_terms(table):
    depth = np.log(table.depth.to_numpy() / 150)
    return np.column_stack([np.ones(len(depth)), depth, depth**2])


def build(tows, grid, mesh):
    """Return the model, and a function that adds the log density on the grid in some years."""
    X, year = tows[["X", "Y"]].to_numpy(), (tows.year - tows.year.min()).to_numpy()
    with pm.Model() as model:
        ls = pm.LogNormal("range_km", np.log(80), 0.7) / 2
        # The shelf is long and narrow, so correlation may reach further along it than across.
        axes = gf.stretch(pm.Normal("stretch", 0, 0.5, shape=2))
        lasting, yearly = (
            gf.MeshField(
                mesh, gf.spectra.Matern(ls, eta=pm.LogNormal(sd, 0.3, 0.7)), anisotropy=axes
            )
            for sd in ("lasting_sd", "yearly_sd")
        )
        across, b = gf.AR1(pm.Uniform("rho", -1, 1)), pm.Normal("b", 0, 5, shape=3)
        fields = lasting.prior("lasting", X)
        fields += yearly.prior("yearly", X, year.max() + 1, across=across, index=year)
        # Dogfish swim in packs, so tows differ by more than any smooth field does.
        # The mean of these effects leaves the expected catch as the fields have it.
        tow_sd = pm.LogNormal("tow_sd", 0, 0.5)
        fields += pm.Normal("tow", -(tow_sd**2) / 2, tow_sd, shape=len(tows))
        mu = tows.area_swept.to_numpy() * pm.math.exp(depth_terms(tows) @ b + fields)
        phi, p = pm.LogNormal("phi", 1.5, 1), pm.Uniform("p", 1, 2)
        gf.Tweedie("catch", mu=mu, phi=phi, p=p, observed=tows.catch_weight.to_numpy())

    def add_maps(count):
        cells = grid[["X", "Y"]].to_numpy()
        index = np.arange(count).repeat(len(cells))
        changing = yearly.conditional("changing", np.tile(cells, (count, 1)), index=index)
        fixed = depth_terms(grid) @ b + lasting.conditional("fixed", cells)
        pm.Deterministic("maps", fixed + changing.reshape((count, -1)))

    return model, add_maps


def draw(tows, grid, years, maps, biomass, path):
    figure, axes = plt.subplot_mosaic("abcd;eeee", figsize=(13, 7), layout="constrained")
    surveyed, mean = np.isin(years, tows.year), maps.mean(axis=0) / np.log(10)
    gap = np.flatnonzero(~surveyed)[0]
    for key, k in zip("abcd", [0, gap, np.flatnonzero(surveyed)[-1], -1], strict=True):
        dots = axes[key].scatter(grid.X, grid.Y, 5, mean[k], marker="s", vmin=0, vmax=4)
        axes[key].plot(*tows[tows.year == years[k]][["X", "Y"]].to_numpy().T, "r.", markersize=2)
        note = "tows in red" if surveyed[k] else "forecast" if k < 0 else "no survey"
        axes[key].set(title=f"{years[k]}, {note}", aspect="equal", xlabel="km east")
    axes["a"].set(ylabel="km north")
    figure.colorbar(dots, ax=axes["d"], label="log10 of kg per km²", shrink=0.7, extend="both")
    low, middle, high = np.quantile(biomass, [0.05, 0.5, 0.95], axis=0)
    axes["e"].fill_between(years, low, high, alpha=0.3, label="90% interval")
    axes["e"].plot(years, middle, label="median")
    axes["e"].plot(years[surveyed], middle[surveyed], "ko", label="a survey")
    axes["e"].set(yscale="log", ylabel="total biomass, tonnes", xticks=years[::2])
    axes["e"].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main(tows, grid, since=2004, spacing=7.0, output=Path("output/dogfish.png")):
    """Fit, print and draw. Return draws of the total biomass, with a column for each year."""
    tows, grid = pd.read_csv(tows), pd.read_csv(grid)
    places = np.vstack([table[["X", "Y"]] for table in (tows, grid)])
    shelf = shapely.concave_hull(shapely.multipoints(places), 0.3)
    mesh = gf.Mesh.from_polygon(shelf, spacing=spacing, buffer=40, simplify=4)
    tows = tows[tows.year >= since]
    model, add_maps = build(tows, grid, mesh)
    years = np.arange(tows.year.min(), tows.year.max() + 1 + FORECAST_YEARS)
    with model:
        idata = gf.fit(300, cores=2, random_seed=1)
        add_maps(len(years))
        found = pm.sample_posterior_predictive(idata, var_names=["maps"], random_seed=1)
    print(az.summary(idata, var_names=PARAMETERS).to_string())
    maps = found.posterior_predictive["maps"].values.reshape(-1, len(years), len(grid))
    biomass = CELL_KM2 * np.exp(maps).sum(axis=2) / 1000
    draw(tows, grid, years, maps, biomass, output)
    print(f"Picture saved to {output}")
    return biomass


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tows", type=Path, help="the CSV file of tows, which may be compressed")
    parser.add_argument("grid", type=Path, help="the CSV file of the grid")
    parser.add_argument("--output", type=Path, default=Path("output/dogfish.png"))
    main(**vars(parser.parse_args()))
