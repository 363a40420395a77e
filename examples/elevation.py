"""Fill a gap in a terrain model: the Jacksboro fault elevations that ship with matplotlib.

The hyperparameters are sampled from 20,000 scattered heights, none of them inside a held-out box.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from matplotlib import cbook, patches

import pymc_gf as gf

# West, east, south and north edges of the held-out region, in km.
BOX = (11.0, 15.0, 13.0, 17.0)


def load_terrain():
    """Return the grid's coordinates in km, shape (rows, columns, 2), and its heights in m."""
    data = cbook.get_sample_data("jacksboro_fault_dem.npz")
    heights = data["elevation"][::-1].astype(float)
    north, east = np.indices(heights.shape)
    km_per_degree = 111.2 * np.array([np.cos(np.radians(data["ymin"])), 1.0])
    return np.stack([east * data["dx"], north * data["dy"]], axis=-1) * km_per_degree, heights


def in_box(X):
    west, east, south, north = BOX
    return (west < X[..., 0]) & (X[..., 0] < east) & (south < X[..., 1]) & (X[..., 1] < north)


def fit(X, y, draws):
    with pm.Model():
        level = pm.Normal("level", 500, 100)
        ls = pm.LogNormal("ls", 0, 0.7)
        eta = pm.LogNormal("eta", np.log(150), 0.7)
        sigma = pm.LogNormal("sigma", 0, 0.5)  # The heights are rounded to whole metres.
        gp = gf.Marginal(  # was: pm.gp.Marginal
            mean_func=pm.gp.mean.Constant(level), cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls)
        )
        gp.marginal_likelihood("height", X, y, sigma=sigma)
        return gp, gf.fit(draws, cores=2, random_seed=1)


def draw_maps(grid, heights, mean, sd, X, path):
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.1), layout="constrained", sharey=True)
    terrain = dict(cmap="terrain", vmin=heights.min(), vmax=heights.max())
    panels = [
        ("Elevation and the points used", heights, terrain),
        ("Predictive mean", mean, terrain),
        ("Predictive sd", sd, dict(cmap="magma")),
    ]
    west, east, south, north = BOX
    for axis, (title, values, style) in zip(axes, panels, strict=True):
        image = axis.pcolormesh(grid[..., 0], grid[..., 1], values, **style)
        box = patches.Rectangle((west, south), east - west, north - south, fill=False, ec="red")
        axis.add_patch(box)
        axis.set(title=title, xlabel="km east", aspect="equal")
        figure.colorbar(image, label="m", shrink=0.8)
    axes[0].plot(*X.T, "k.", markersize=0.3)
    axes[0].set_ylabel("km north")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110, bbox_inches="tight")
    plt.close(figure)


def main(points=20_000, draws=400, stride=4, output=Path("output/elevation.png")):
    """Fit, print and draw. Return the RMSE and coverage at unseen cells, outside and in the box."""
    grid, heights = load_terrain()
    used = np.zeros(heights.shape, bool)
    candidates = np.flatnonzero(~in_box(grid))
    used.flat[np.random.default_rng(0).choice(candidates, points, replace=False)] = True
    X = grid[used]
    gp, idata = fit(X, heights[used], draws)
    print(az.summary(idata).to_string())

    grid, heights, used = (array[::stride, ::stride] for array in (grid, heights, used))
    field = gp.predict_posterior(idata, grid.reshape(-1, 2), pred_noise=True, random_seed=1)
    mean, sd = (field[name].values.reshape(heights.shape) for name in ("mean", "sd"))
    scores = []
    for label, cells in [
        ("between the points", ~used & ~in_box(grid)),
        ("in the box", in_box(grid)),
    ]:
        error = (heights - mean)[cells]
        rmse, coverage = np.sqrt(np.mean(error**2)), np.mean(np.abs(error) < 1.96 * sd[cells])
        print(f"Held out {label}: RMSE {rmse:.0f} m, 95% intervals cover {coverage:.1%}")
        scores.append((rmse, coverage))
    print(f"The heights themselves have an sd of {heights.std():.0f} m.")
    draw_maps(grid, heights, mean, sd, X, output)
    print(f"Maps saved to {output}")
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=20_000, help="heights to fit")
    parser.add_argument("--output", type=Path, default=Path("output/elevation.png"))
    main(**vars(parser.parse_args()))
