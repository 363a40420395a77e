"""Which scales of a field do its local averages determine?

A simulated field is seen only through noisy averages over discs, as a satellite sees the ground.
Samplets split its posterior into scales, each with an interval.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_gf as gf

SIDE_KM, RADIUS_KM, NOISE = 100.0, 7.0, 0.05
QUIET = {"progressbar": False, "random_seed": 1}


def draw(X, centres, basis, truth, parts, variance, known, path):
    figure, axes = plt.subplot_mosaic("abcd;eeff", figsize=(13, 6.6), layout="constrained")
    style = {"cmap": "RdBu_r", "vmin": -2.5, "vmax": 2.5}
    bands = np.array_split(np.arange(len(parts)), 3)
    maps = [truth.sum(axis=0), *(parts[band].sum(axis=0) for band in bands)]
    gf.plot.field(np.array(maps), X, ax=[axes[key] for key in "abcd"], label="field", **style)
    axes["a"].plot(*centres.T, "k.", markersize=2)
    axes["a"].set(title="truth, and the discs' centres", ylabel="km")
    for key, band in zip("bcd", bands, strict=True):
        axes[key].set(title=f"mean, {basis.widths[band[-1]]:.0f} to {basis.widths[band[0]]:.0f} km")
    scale, (low, middle, high) = np.arange(len(parts)), variance
    axes["e"].errorbar(scale, middle, [middle - low, high - middle], fmt="o", label="90% interval")
    axes["e"].plot(scale, (truth**2).mean(axis=1), "kx", label="truth")
    axes["e"].set(yscale="log", ylabel="variance in each scale")
    axes["e"].legend()
    axes["f"].bar(scale, known)
    axes["f"].set(ylabel="share of it that the data determine", ylim=(0, 1))
    labels = ["trend", *(f"{width:.0f}" for width in basis.widths[1:])]
    for key in "ef":
        axes[key].set(xticks=scale, xticklabels=labels, xlabel="width of the scale, km")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(side=48, discs=200, output=Path("output/scales.png")):
    """Return the share of each scale that is known, and that of the true parts inside intervals."""
    rng, axis = np.random.default_rng(0), (np.arange(side) + 0.5) * SIDE_KM / side
    X = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    field = gf.factorize(pm.gp.cov.Matern12(2, ls=25.0), X).sample(1, random_seed=1)[0]
    centres = SIDE_KM * rng.random((discs, 2))
    G, basis = gf.wavelets.local_averages(X, centres, RADIUS_KM), gf.wavelets.Samplets(X, moments=2)

    with pm.Model():
        eta, ls = pm.LogNormal("eta", 0, 0.5), pm.LogNormal("ls", np.log(30), 0.5)
        f = gf.Latent(cov_func=eta**2 * pm.gp.cov.Matern12(2, ls=ls)).prior("f", X)
        pm.Normal("averages", G @ f, NOISE, observed=rng.normal(G @ field, NOISE))
        idata = gf.fit(200, cores=1, random_seed=1)
        split = pm.Deterministic("parts", basis.scales(f))
        pm.Deterministic("variance", (split**2).mean(axis=1))
        parts = gf.predict(idata, "parts", quantiles=[0.05, 0.95], **QUIET)
        variance = gf.predict(idata, "variance", quantiles=[0.05, 0.5, 0.95], **QUIET)

    truth, mean, (low, high) = basis.scales(field), parts["mean"].values, parts["quantiles"].values
    known = (mean**2).mean(axis=1) / variance["mean"].values
    covered = np.mean((low < truth) & (truth < high))
    for width, share in zip(basis.widths[1:], known[1:], strict=True):
        print(f"At {width:3.0f} km the data determine {share:.0%} of the variance.")
    print(f"The 90% intervals hold {covered:.0%} of the true parts.")
    draw(X, centres, basis, truth, mean, variance["quantiles"].values, known, output)
    print(f"Picture saved to {output}")
    return known, covered


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/scales.png"))
    main(**vars(parser.parse_args()))
