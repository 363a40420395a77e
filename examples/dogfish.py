"""A trawl survey in space and time: maps and the total biomass, with gaps and a forecast.

The data are the tables `dogfish` and `wcvi_grid` of the R package sdmTMB: Pacific spiny dogfish off
the west coast of Vancouver Island, mostly every second year. Give them as CSV files. Both have X
and Y in km, and depth; the tows also have year, catch_weight in kg and area_swept in square km.
"""

import argparse
import time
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
    """Return the model, and a function that adds the density and the total in some years."""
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

    def add_maps(years):
        cells, count = grid[["X", "Y"]].to_numpy(), len(years)
        model.add_coords({"year": years, "cell": grid.index})
        index = np.arange(count).repeat(len(cells))
        changing = yearly.conditional("changing", np.tile(cells, (count, 1)), index=index)
        fixed = depth_terms(grid) @ b + lasting.conditional("fixed", cells)
        density = pm.math.exp(fixed + changing.reshape((count, -1)))
        pm.Deterministic("density", density, dims=("year", "cell"))
        pm.Deterministic("biomass", CELL_KM2 * density.sum(axis=1) / 1000, dims="year")

    return model, add_maps


def draw(tows, grid, density, biomass, path):
    figure, axes = plt.subplot_mosaic("abcd;eeee", figsize=(13, 7), layout="constrained")
    years = biomass["year"].values
    surveyed = np.isin(years, tows.year)
    shown = [years[0], years[~surveyed][0], years[surveyed][-1], years[-1]]
    panels, style = [axes[key] for key in "abcd"], {"norm": "log", "vmin": 1, "vmax": 1e4}
    maps, places = density.sel(year=shown), grid[["X", "Y"]]
    gf.plot.field(maps, places, ax=panels, label="median density", units="kg per km²", **style)
    for axis, year in zip(panels, shown, strict=True):
        axis.plot(*tows[tows.year == year][["X", "Y"]].to_numpy().T, "r.", markersize=2)
        note = "forecast" if year > tows.year.max() else "no survey"
        note = "tows in red" if year in years[surveyed] else note
        axis.set(title=f"{year}, {note}", xlabel="km east", ylabel="km north" * (axis is axes["a"]))
    low, middle, high = biomass.values
    axes["e"].fill_between(years, low, high, alpha=0.3, label="90% interval")
    axes["e"].plot(years, middle, label="median")
    axes["e"].plot(years[surveyed], middle[surveyed], "ko", label="a survey")
    axes["e"].set(yscale="log", ylabel="total biomass, tonnes", xticks=years[::2])
    axes["e"].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main(tows, grid, since=2004, spacing=7.0, output=Path("output/dogfish.png")):
    """Fit, print and draw. Return the 5%, 50% and 95% quantiles of each year's biomass."""
    tows, grid = pd.read_csv(tows), pd.read_csv(grid)
    places = np.vstack([table[["X", "Y"]] for table in (tows, grid)])
    shelf = shapely.concave_hull(shapely.multipoints(places), 0.3)
    mesh = gf.Mesh.from_polygon(shelf, spacing=spacing, buffer=40, simplify=4)
    tows = tows[tows.year >= since]
    model, add_maps = build(tows, grid, mesh)
    years = np.arange(tows.year.min(), tows.year.max() + 1 + FORECAST_YEARS)
    with model:
        start = time.perf_counter()
        idata = gf.fit(300, cores=2, random_seed=1)
        fitted = time.perf_counter()
        add_maps(years)
        biomass = gf.predict(idata, "biomass", quantiles=[0.05, 0.5, 0.95], random_seed=1)
        predicted = time.perf_counter()
        density = gf.predict(idata, "density", quantiles=0.5, random_seed=1)
    print(az.summary(idata, var_names=PARAMETERS).to_string())
    print(f"The fit took {fitted - start:.0f} s, and the biomass {predicted - fitted:.0f} s.")
    draw(tows, grid, density["quantiles"], biomass["quantiles"], output)
    print(f"Picture saved to {output}")
    return biomass["quantiles"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tows", type=Path, help="the CSV file of tows, which may be compressed")
    parser.add_argument("grid", type=Path, help="the CSV file of the grid")
    parser.add_argument("--output", type=Path, default=Path("output/dogfish.png"))
    main(**vars(parser.parse_args()))
