"""From an ensemble to a prior to a posterior: a plume whose covariance no kernel describes.

A toy simulator spreads a tracer on a wind of random strength and direction. Many coarse runs and a
few fine ones give its covariance, and forty noisy gauges then find one particular plume.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_gf as gf


def cells(side):
    axis = (np.arange(side) + 0.5) / side
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def simulate(X, weather):
    """Return the concentration at `X` for each row of three standard normal numbers."""
    x, y = X.T
    slope, meander, spread = weather.T[:, :, None]
    axis = 0.5 + 0.08 * slope * x + 0.04 * meander * np.sin(7 * x)
    width = (0.06 + 0.12 * x) * np.exp(0.2 * spread)
    return 0.1 / width * np.exp(-(((y - axis) / width) ** 2) / 2)


def main(side=16, draws=500, output=Path("output/ensemble.png")):
    """Return the RMSE of the ensemble's mean and of the posterior's, and the coverage."""
    rng = np.random.default_rng(0)
    levels = [cells(side * 2**level) for level in range(3)]
    estimator = gf.estimate.MultilevelH2Estimator(levels)
    for level, count in enumerate([3200, 800, 200]):
        weather = rng.standard_normal((count, 3))
        coarse = simulate(levels[level - 1], weather) if level else None
        estimator.add(simulate(levels[level], weather), level, coarse)
    kernel = estimator.estimate().repair()
    print(kernel)

    X = levels[-1]
    [truth], gauges = simulate(X, np.array([[1.0, -1.0, 0.5]])), rng.choice(len(X), 40, False)
    readings = truth[gauges] + rng.normal(0, 0.03, 40)
    with pm.Model():
        eta = pm.LogNormal("eta", 0, 0.3)
        f = gf.Latent(mean_func=kernel.mean_func, cov_func=eta**2 * kernel).prior("f", X)
        pm.Normal("readings", f[gauges], 0.03, observed=readings)
        posterior = pm.sample(draws, tune=draws, chains=2, random_seed=1).posterior["f"]
    mean, sd = posterior.mean(("chain", "draw")).values, posterior.std(("chain", "draw")).values

    before, after = (np.sqrt(np.mean((guess - truth) ** 2)) for guess in (kernel.mean, mean))
    coverage = np.mean(np.abs(mean - truth) < 1.96 * sd)
    print(f"RMSE {before:.3f} before the gauges and {after:.3f} after; coverage {coverage:.0%}")
    figure, axes = plt.subplots(1, 4, figsize=(14, 3.4), layout="constrained")
    panels = {
        "Ensemble mean": kernel.mean,
        "Truth": truth,
        "Posterior mean": mean,
        "Posterior sd": sd,
    }
    for axis, (title, values) in zip(axes, panels.items(), strict=True):
        figure.colorbar(
            axis.imshow(values.reshape(4 * side, -1), origin="lower", extent=(0, 1, 0, 1))
        )
        axis.set_title(title)
    axes[1].plot(*X[gauges].T, "w.")
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=110)
    plt.close(figure)
    return before, after, coverage


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/ensemble.png"))
    main(**vars(parser.parse_args()))
