"""Recover a field on a surface from noisy values at a few hundred of its vertices.

The surface is a knotted tube, whose strands are close in space but far apart along it. Give a mesh
file to use that instead.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_gf as gf


def knot(around=16):
    """Return a tube about a trefoil, by rolling up a rectangle and welding its edges."""
    flat = gf.Mesh.rectangle([0, 0], [2 * np.pi, 2 * np.pi], [9 * around, around])
    t, angle = flat.vertices.T

    def centre(t):
        return np.column_stack(
            [np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)]
        )

    tangent = centre(t + 1e-4) - centre(t - 1e-4)
    side = np.cross(tangent, [0, 0, 1])
    frame = [
        axis / np.linalg.norm(axis, axis=1, keepdims=True)
        for axis in (side, np.cross(tangent, side))
    ]
    offset = np.cos(angle)[:, None] * frame[0] + np.sin(angle)[:, None] * frame[1]
    return gf.Mesh.mended(centre(t) + 0.5 * offset, flat.cells)


def draw(mesh, panels, path):
    figure = plt.figure(figsize=(13, 4.2), layout="constrained")
    for k, (title, values, style) in enumerate(panels, 1):
        axis = figure.add_subplot(1, 3, k, projection="3d", title=title)
        surface = axis.plot_trisurf(
            *mesh.vertices.T, triangles=mesh.cells, antialiased=False, **style
        )
        surface.set_array(values[mesh.cells].mean(axis=1))
        surface.set_clim(style.get("vmin", values.min()), style.get("vmax", values.max()))
        axis.set_box_aspect(np.ptp(mesh.vertices, axis=0), zoom=1.2)
        axis.view_init(elev=60)
        axis.set_axis_off()
        figure.colorbar(surface, shrink=0.6)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110, bbox_inches="tight")
    plt.close(figure)


def main(mesh, output=Path("output/surface.png"), draws=150):
    """Simulate, fit, print and draw."""
    rng, scale = np.random.default_rng(0), np.sqrt(mesh.volume) / 10
    truth = gf.MeshField(mesh, gf.spectra.Matern(ls=scale)).simulate(random_seed=rng)[0]
    seen = rng.permutation(len(truth))[:300]
    with pm.Model():
        ls = gf.priors.pc_range("range", below=scale / 2) / 2
        field = gf.MeshField(
            mesh, gf.spectra.Matern(ls, eta=gf.priors.pc_amplitude("eta", above=3))
        )
        field.marginal_likelihood("y", mesh.vertices[seen], rng.normal(truth[seen], 0.2), sigma=0.2)
        idata = pm.sample(draws, tune=draws, chains=2, cores=2, random_seed=1)
    print(f"The true range is {2 * scale:.2f}, and eta is 1.\n{az.summary(idata).to_string()}")
    found = field.predict_posterior(idata, draws=30, random_seed=1)
    mean, sd = found["mean"].values, found["sd"].values
    print(f"95% intervals cover {np.mean(np.abs(mean - truth) < 1.96 * sd):.1%} of the vertices.")
    style = dict(cmap="RdBu_r", vmin=-3, vmax=3)
    panels = [
        ("Truth", truth, style),
        ("Posterior mean", mean, style),
        ("Posterior sd", sd, dict(cmap="magma")),
    ]
    draw(mesh, panels, output)
    print(f"Picture saved to {output}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="an OBJ, PLY, STL, OFF or Gmsh surface in 3-D")
    parser.add_argument("--output", type=Path, default=Path("output/surface.png"))
    options = parser.parse_args()
    main(gf.Mesh.read(options.file) if options.file else knot(), options.output)
