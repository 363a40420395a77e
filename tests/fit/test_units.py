"""A change of units, of origin or of the rows' order changes no posterior and no prediction."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytest
from reference import matern, points, simulate

import pymc_gf as gf

COUNT = 120
X, XNEW = points("square", COUNT), 0.1 + 0.8 * points("square", 15, seed=1)
Y = 2 + X[:, 0] + simulate(matern(X, X, 1.5, 0.3) + 0.09 * np.eye(COUNT))


class Units(NamedTuple):
    y: float = 1.0
    x: float = 1.0
    origin: np.ndarray = np.zeros(2)
    rows: np.ndarray = np.arange(COUNT)

    @classmethod
    def drawn(cls, seed):
        """The first two seeds take the extremes."""
        rng = np.random.default_rng(seed)
        y, x = 10.0 ** {0: np.array([-6, 6]), 1: np.array([6, -6])}.get(seed, rng.uniform(-6, 6, 2))
        return cls(y, x, x * rng.uniform(-1e3, 1e3, 2), rng.permutation(COUNT))

    def places(self, unit_square):
        return self.origin + self.x * unit_square


def marginal(units, kernel, mean, sigma, places, y):
    gp = gf.Marginal(mean_func=mean, cov_func=kernel, method=gf.HMatrix(3, leaf_size=24))
    gp.marginal_likelihood("y", places, y, sigma=sigma)
    return gp, {}


def latent(units, kernel, mean, sigma, places, y):
    gp = gf.Latent(mean_func=mean, cov_func=kernel, method=gf.SparseCholesky())
    pm.StudentT("y", nu=8, mu=gp.prior("f", places), sigma=sigma, observed=y)
    return gp, {}


def laplace(units, kernel, mean, sigma, places, y):
    gp = gf.Laplace(mean_func=mean, cov_func=kernel)
    gp.marginal_likelihood("y", places, y, gf.likelihoods.StudentT(8, sigma))
    return gp, {}


def stack(units, kernel, mean, sigma, places, y):
    gp = gf.Latent(mean_func=mean, cov_func=kernel)
    f = gp.prior("f", places, 2, across=gf.AR1(0.9), index=units.rows % 2)
    pm.Normal("y", f, sigma, observed=y)
    return gp, {"index": np.ones(len(XNEW), int)}


def mesh_field(units, kernel, mean, sigma, places, y):
    model, corners = pm.modelcontext(None), units.places(np.array([[-0.3], [1.3]]))
    spectrum = gf.spectra.Matern(ls=model["ls"], eta=model["eta"])
    gp = gf.MeshField(gf.Mesh.rectangle(*corners, 16), spectrum, mean_func=mean)
    pm.Normal("y", gp.prior("f", places), sigma, observed=y)
    return gp, {}


def answers(build, units):
    """Return the moments of the parameters' logs and of the predictions, in the original units."""
    with pm.Model():
        scales = {"ls": units.x, "eta": units.y, "sigma": units.y}
        ls = pm.LogNormal("ls", np.log(0.4 * units.x), 0.3)
        eta, sigma = pm.HalfNormal("eta", 2 * units.y), pm.HalfNormal("sigma", units.y)
        mean = pm.gp.mean.Constant(pm.Normal("level", 0, 5 * units.y))
        kernel, places = eta**2 * pm.gp.cov.Matern32(2, ls=ls), units.places(X[units.rows])
        gp, more = build(units, kernel, mean, sigma, places, units.y * Y[units.rows])
        idata = gf.fit(600, chains=1, cores=1, check=False, random_seed=0, quiet=True)
        found = gp.predict_posterior(
            idata, units.places(XNEW), draws=150, random_seed=0, progressbar=False, **more
        )
    logs = np.log([idata.posterior[name].values.ravel() / scale for name, scale in scales.items()])
    return (
        np.append(logs.mean(axis=1), found["mean"] / units.y),
        np.append(logs.std(axis=1), found["sd"] / units.y),
    )


@pytest.mark.slow
@pytest.mark.parametrize("build", [marginal, latent, laplace, stack, mesh_field])
def test_units_origin_and_order_do_not_matter(build):
    mean, sd = answers(build, Units())
    for seed in range(3):
        other_mean, other_sd = answers(build, Units.drawn(seed))
        # Four Monte Carlo errors of a difference, for 300 effective draws.
        np.testing.assert_allclose((other_mean - mean) / sd, 0, atol=0.33, err_msg=f"seed {seed}")
        np.testing.assert_allclose(other_sd / sd, 1, atol=0.23, err_msg=f"seed {seed}")
