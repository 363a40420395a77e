"""The model behind the stored traces here, and the script that makes one.

With a release of pymc_gf installed, ``python traces.py 3`` writes ``trace_3.nc``, and the
predictions that this release makes from it as ``trace_3.npz``. Format 1 is commit 1635e1e, and
format 2 is ec3e3c3.
"""

import sys
from pathlib import Path

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode

import pymc_gf as gf

#: The data are so small that a jitter of 1e-6 is as large as their variance.
UNIT = 1e-3
X = np.arange(1, 21)[:, None] * np.array([0.7549, 0.5698]) % 1
XNEW = np.array([[0.15, 0.3], [0.5, 0.55], [0.8, 0.25], [0.35, 0.9]])
Y = np.sin(5 * X[:, 0]) + 0.2 * np.cos(40 * X[:, 1])


def square(count=9):
    """Return a regular mesh around the unit square."""
    side = np.linspace(-0.3, 1.3, count)
    vertices = np.stack(np.meshgrid(side, side, indexing="ij"), -1).reshape(-1, 2)
    corners = np.arange(count**2).reshape(count, count)[:-1, :-1].reshape(-1, 1)
    halves = np.array([[0, count, count + 1], [0, count + 1, 1]])
    return gf.Mesh(vertices, np.vstack([corners + half for half in halves]))


def build():
    """Return the model and its processes."""
    with pm.Model() as model:
        ls = pm.LogNormal("ls", -0.5, 0.2)
        kernel = UNIT**2 * pm.gp.cov.Matern32(2, ls=ls)
        marginal, latent = (
            kind(cov_func=kernel, method=gf.Dense()) for kind in (gf.Marginal, gf.Latent)
        )
        mesh = gf.MeshField(square(), gf.spectra.Matern(ls=ls))
        marginal.marginal_likelihood("y", X, UNIT * Y, sigma=pm.HalfNormal("sigma", UNIT))
        pm.Normal("z", latent.prior("f", X), UNIT, observed=UNIT * Y)
        pm.Poisson("counts", pm.math.exp(1 + mesh.prior("m", X)), observed=np.round(3 * np.exp(Y)))
    return model, {"marginal": marginal, "latent": latent, "mesh": mesh}


def predictions(idata, processes):
    """Return the mean and sd of each process at the new points."""
    found = {
        name: one.predict_posterior(idata, XNEW, progressbar=False)
        for name, one in processes.items()
    }
    return {name: np.array([one["mean"], one["sd"]]) for name, one in found.items()}


if __name__ == "__main__":
    (model, processes), path = build(), Path(__file__).with_name(f"trace_{sys.argv[1]}")
    settings = {"compile_kwargs": {"mode": Mode("py", "fast_compile")}, "nuts_sampler": "pymc"}
    with model:
        idata = pm.sample(8, tune=30, chains=1, max_treedepth=3, random_seed=1, **settings)
    idata.to_netcdf(path.with_suffix(".nc"))
    np.savez(path.with_suffix(".npz"), **predictions(idata, processes))
