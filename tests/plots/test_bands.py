"""The bands of curves, and the variograms of fields on meshes."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import sparse, special
from support import posterior

import pymc_gf as gf

RNG = np.random.default_rng(1)
YEARS, DRAWS = np.arange(5.0), RNG.lognormal(0, 1.5, (2, 200, 3, 5))
SKEWED = xr.DataArray(DRAWS, {"year": YEARS}, ("chain", "draw", "stock", "year"))


def edges(band):
    corners = band.get_paths()[0].vertices
    at = [corners[corners[:, 0] == x, 1] for x in np.unique(corners[:, 0])]
    return np.array([[one.min(), one.max()] for one in at]).T


@pytest.mark.parametrize(
    "shares, bands, title",
    [
        ([0.95, 0.5, 0.05], [[0.05, 0.95]], "mean, median (dashed) and 90% band"),
        ([0.1, 0.25, 0.75, 0.8], [[0.1, 0.8], [0.25, 0.75]], "mean, 10% to 80% band and 50% band"),
        (0.9, [], "mean and 90% quantile (dashed)"),
        (None, [[0.025, 0.975]], "mean and 95% band"),
    ],
)
def test_a_band_lies_between_the_quantiles_that_are_given(shares, bands, title):
    given, over = SKEWED, ("chain", "draw")
    if shares is not None:
        given = xr.Dataset({"mean": SKEWED.mean(over), "sd": SKEWED.std(over)})
        given["quantiles"] = SKEWED.quantile(shares, over)
    [axis] = gf.plot.field(given).axes
    wanted = [np.quantile(DRAWS[:, :, k], pair, axis=(0, 1)) for k in range(3) for pair in bands]
    np.testing.assert_allclose([edges(band) for band in axis.collections], wanted)
    assert axis.get_title() == title


def test_too_many_panels_bins_and_draws():
    X = RNG.random((500, 2))
    with pytest.raises(ValueError, match="the limit is 400"):
        gf.plot.field(X[:, 0], X, by=X[:, 1])
    for size in ("bins", "draws"):
        with pytest.raises(ValueError, match=f"`{size}` is 1000000000.*at most"):
            gf.plot.covariance(gf.Latent(), posterior(ls=[1.0]), **{size: 10**9})


@pytest.mark.parametrize(
    "use", ["prior", "stack", "noise", pytest.param("counts", marks=pytest.mark.slow)]
)
def test_the_variogram_of_a_mesh_field_is_materns(use):
    X, ls = RNG.random((300, 2)), 0.2
    mesh, draw = gf.Mesh.rectangle([-0.4, -0.4], [1.4, 1.4], 45), {"ls": [ls]}
    with pm.Model():
        field = gf.MeshField(mesh, gf.spectra.Matern(pm.LogNormal("ls", -1.5, 0.1), nu=1, eta=2))
        if use == "noise":
            field.marginal_likelihood("y", X, 3 * X[:, 0], 1.0)
        elif use == "counts":
            field.marginal_likelihood("y", X, RNG.poisson(3, 300), gf.likelihoods.Poisson())
        elif use == "prior":
            field.prior("f", X, reparameterize=False)
            draw["f_vertices_"] = [3 * mesh.vertices[:, 0]]
        else:
            field.prior("f", X, n_outputs=2, across=gf.AR1(0.6))
            draw["f_vertices_"] = [np.outer([3, 3 * 0.6 + 3 * 0.8], mesh.vertices[:, 0])]
    model, data = gf.plot.covariance(field, posterior(**draw), bins=6, draws=80).lines
    lag, r = model.get_xdata(), np.sqrt(2) * model.get_xdata() / ls
    wanted = 4 * (1 - r * special.k1(r)) + (use == "noise")
    np.testing.assert_allclose(model.get_ydata(), wanted, atol=0.4)
    if use != "counts":
        # A slope of 3 along one of two axes gives half of 9 * lag**2 / 2.
        np.testing.assert_allclose(data.get_ydata()[1:], 9 * lag[1:] ** 2 / 4, rtol=0.15)


def test_what_has_no_variogram_is_refused_in_words():
    with pm.Model():
        chain = sparse.diags_array([[1.0] * 4] * 2, offsets=[-1, 1])
        on_graph = gf.MeshField(sparse.csgraph.laplacian(chain), gf.spectra.Matern(2.0, nu=1))
        on_graph.prior("f")
    with pytest.raises(ValueError, match="no distances"):
        gf.plot.covariance(on_graph, posterior(ls=[1.0]))
    with pytest.raises(TypeError, match=r"Give a `gf\.Marginal`"):
        gf.plot.covariance(pm.gp.Latent(), posterior(ls=[1.0]))
