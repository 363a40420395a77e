"""Daily maximum temperatures in space and time, with Gneiting's kernel.

The data are NOAA's records for 137 stations in the central United States, 1990 to 1993: the table
`NOAA_df_1990` of the R package FRK. Give a CSV file with the columns year, month, day, id, lon, lat
and tmax, in degrees Fahrenheit. One station in ten is held out.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_gf as gf


def load(path, start, days):
    table = pd.read_csv(path)
    table["t"] = (pd.to_datetime(table[["year", "month", "day"]]) - pd.Timestamp(start)).dt.days
    table = table[table.t.between(0, days - 1)]
    if table.empty:
        raise SystemExit(f"{path} has no records in the {days} days from {start}.")
    return table


def coordinates(lon, lat, t):
    """Return three columns of space, in km, and one of time, in days."""
    return np.column_stack([gf.sphere_points(lon, lat, radius=6371), t])


def fit(X, y, draws):
    with pm.Model():
        level = y.mean() + 5 * pm.Normal("level_z")
        ls_space = gf.priors.pc_range("range_km", below=200) / 2
        ls_time = gf.priors.pc_range("ls_days", below=0.5, dim=1)
        eta = gf.priors.pc_amplitude("eta", above=20)
        sigma = gf.priors.pc_amplitude("sigma", above=5)
        gp = gf.Marginal(
            mean_func=pm.gp.mean.Constant(level),
            cov_func=eta**2 * gf.cov.Gneiting(4, ls_space, ls_time, beta=pm.Beta("beta", 2, 2)),
            method=gf.SparseCholesky(metric=[300, 300, 300, 1]),
        )
        gp.marginal_likelihood("tmax", X, y, sigma=sigma)
        return gp, pm.sample(draws, tune=draws, chains=2, cores=2, random_seed=1)


def draw(gp, idata, used, unseen, start, path):
    figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    day = used.t.max() // 2
    lon, lat = np.meshgrid(*(np.linspace(used[c].min(), used[c].max(), 60) for c in ("lon", "lat")))
    grid = coordinates(lon, lat, np.full(lon.size, day))
    field = gp.predict_posterior(idata, grid, draws=10, random_seed=1)
    date = (pd.Timestamp(start) + pd.Timedelta(days=day)).date()
    for axis, name, colours in zip(axes, ["mean", "sd"], ["RdYlBu_r", "magma"], strict=False):
        image = axis.pcolormesh(lon, lat, field[name].values.reshape(lon.shape), cmap=colours)
        axis.plot(used.lon, used.lat, "k.", unseen.lon, unseen.lat, "cx", markersize=4)
        axis.set(title=f"Predictive {name}, {date}", xlabel="longitude", ylabel="latitude")
        figure.colorbar(image, label="°F")
    one = unseen[unseen.id == unseen.id.iloc[0]].sort_values("t")
    axes[2].fill_between(one.t, one.fitted - 1.96 * one.sd, one.fitted + 1.96 * one.sd, alpha=0.3)
    axes[2].plot(one.t, one.fitted, "-", one.t, one.tmax, "k.")
    axes[2].set(title="A held-out station, with 95% band", xlabel=f"days from {start}", ylabel="°F")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main(data, start="1993-07-01", days=31, draws=150, output=Path("output/temperature.png")):
    """Fit, print and draw. Return the RMSE and the coverage at the held-out stations."""
    table = load(data, start, days)
    X, held = coordinates(table.lon, table.lat, table.t), table.id.isin(table.id.unique()[5::10])
    used, unseen = table[~held], table[held]
    gp, idata = fit(X[~held], used.tmax.to_numpy(float), draws)
    print(az.summary(idata).to_string())
    found = gp.predict_posterior(idata, X[held], pred_noise=True, draws=20, random_seed=1)
    unseen = unseen.assign(fitted=found["mean"].values, sd=found["sd"].values)
    error = unseen.tmax - unseen.fitted
    rmse, coverage = np.sqrt(np.mean(error**2)), np.mean(np.abs(error) < 1.96 * unseen.sd)
    print(f"{len(used)} records fitted, with an sd of {used.tmax.std():.1f} °F.")
    print(f"Held-out stations: RMSE {rmse:.1f} °F, 95% intervals cover {coverage:.1%}")
    draw(gp, idata, used, unseen, start, output)
    print(f"Picture saved to {output}")
    return rmse, coverage


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the CSV file, which may be compressed")
    parser.add_argument("--start", default="1993-07-01", help="the first day")
    parser.add_argument("--days", type=int, default=31, help="how many days to fit")
    parser.add_argument("--output", type=Path, default=Path("output/temperature.png"))
    main(**vars(parser.parse_args()))
