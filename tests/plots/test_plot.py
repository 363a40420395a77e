"""Maps, variograms and the picture of a method's blocks."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import shapely
import xarray as xr
from reference import CASES, points, simulate
from support import METHODS, posterior

import pymc_gf as gf

rng = np.random.default_rng(0)
X = points("square", 600)
MOMENTS = xr.Dataset({"mean": ("point", X[:, 0]), "sd": ("point", 0.05 * X[:, 1])})
PLACES = {
    "points": points("square", 50),
    "grid": points("grid", 49).reshape(7, 7, 2),
    "globe": points("sphere", 50),
    "space": points("cube", 50),
    "surface": gf.Mesh.sphere(1),
    "region": gf.Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 3, 2]]),
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def image(axis):
    return axis.collections[0]


@pytest.mark.parametrize("name", PLACES)
def test_maps_show_the_values(name):
    X = getattr(PLACES[name], "vertices", PLACES[name])
    draws = 7 + rng.standard_normal((400, X[..., 0].size))
    figure = gf.plot.field(posterior(f=draws).posterior["f"], PLACES[name])
    figure.canvas.draw()
    np.testing.assert_allclose([image(a).get_array().mean() for a in figure.axes], [7, 1], atol=0.1)
    assert (figure.axes[0].name == "mollweide") == (name == "globe")
    [alone] = gf.plot.field(draws[0], PLACES[name]).axes
    assert abs(image(alone).get_array().mean() - draws[0].mean()) < 0.3
    assert name != "surface" or not alone._axis3don


def test_given_axes_labels_and_limits():
    figure, (left, right) = plt.subplots(1, 2)
    assert gf.plot.field(MOMENTS, X, ax=right, label="depth", units="m") is figure
    assert not left.collections and image(right).colorbar.ax.get_ylabel() == "depth (m)"
    mean, sd = gf.plot.field(MOMENTS, X, vmin=0, vmax=2).axes
    assert image(mean).get_clim() == (0, 2) and image(sd).get_clim()[1] < 0.05
    with pytest.raises(ValueError, match="There are 3 panels"):
        gf.plot.field(np.ones((3, 600)), X, ax=left)


def test_an_outlier_does_not_flatten_the_colours_and_the_bar_fits_the_map():
    values, flat = np.append(1e6, X[1:, 0]), X * [1, 0.3]
    [axis] = (figure := gf.plot.field(values, flat)).axes
    figure.canvas.draw()
    bar = image(axis).colorbar
    assert image(axis).get_clim()[1] < 1 and bar.extend == "both"
    assert 0.85 < bar.ax.get_window_extent().height / axis.get_window_extent().height <= 1.001
    assert image(gf.plot.field(values, X, robust=False).axes[0]).get_clim()[1] == 1e6


def test_a_panel_for_each_year():
    coords = {"year": [2001, 2002, 2003], "lat": [1.0, 0.0], "lon": [5.0, 6.0, 7.0]}
    chances = xr.DataArray(rng.random((3, 2, 3)), coords, name="above").assign_coords(threshold=2.0)
    axes = gf.plot.field(chances.transpose("lon", "year", "lat")).axes
    assert [axis.get_title() for axis in axes] == [f"above 2, {year}" for year in coords["year"]]
    np.testing.assert_array_equal(image(axes[1]).get_array(), chances[1, ::-1])
    assert image(axes[0]).get_clim() == (0, 1) and axes[0].get_xlabel() == "lon"
    year = 2001 + np.arange(600) % 2
    first, second = gf.plot.field(year + X[:, 0], X, by=year).axes
    assert image(second).get_array().min() > 2002 and second.get_title() == "2002"
    assert image(first).get_clim() == image(second).get_clim()


def test_outlines():
    ring = shapely.box(0, 0, 9, 1).difference(shapely.box(0.2, 0.2, 0.4, 0.4))
    sites = gpd.GeoSeries(gpd.points_from_xy(*X.T), crs=32632)
    for outline, count in [(ring, 2), (gpd.GeoSeries([ring] * 2, crs=32632), 4), (X[:5], 1)]:
        [axis] = gf.plot.field(X[:, 0], sites, outline=outline).axes
        assert len(axis.lines) == count and axis.get_xlim()[1] < 1.2
    with pytest.raises(ValueError, match="`outline` is in 'WGS 84'"):
        gf.plot.field(X[:, 0], sites, outline=gpd.GeoSeries([ring], crs=4326))


def test_a_curve_has_a_band():
    [axis] = gf.plot.field(MOMENTS, X[:, 0]).axes
    np.testing.assert_array_equal(axis.lines[0].get_ydata(), np.sort(X[:, 0]))
    assert np.isclose(band(axis)[1].max(), (X[:, 0] + 0.098 * X[:, 1]).max())


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((X[:, 0],), "Give `places`"),
        ((X[1:, 0], X), "for 600 places"),
        ((X[:, 0] * np.nan, X), "finite"),
    ],
)
def test_bad_maps(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gf.plot.field(*arguments)


def band(axis):
    corners = axis.collections[0].get_paths()[0].vertices
    at = [corners[corners[:, 0] == x, 1] for x in np.unique(corners[:, 0])]
    return np.array([[one.min(), one.max()] for one in at]).T


def variogram(y, ls, likelihood=None):
    with pm.Model():
        kind = gf.Marginal if likelihood is None else gf.Laplace
        gp = kind(cov_func=pm.gp.cov.Matern32(2, pm.LogNormal("ls")))
        gp.marginal_likelihood("y", X, y, likelihood or CASES["B"].sigma)
    axis = gf.plot.covariance(gp, posterior(ls=[ls]), draws=40)
    (low, high), (model, data) = band(axis), axis.lines
    return (
        model.get_data(),
        data.get_ydata(),
        np.mean((low < data.get_ydata()) & (data.get_ydata() < high)),
    )


def test_the_variogram_and_its_band():
    y = np.array([simulate(CASES["B"].covariance(X), seed) for seed in range(8)])
    (lag, gamma), data, inside = variogram(y, 0.1)
    exact = 1.1 - CASES["B"].between(lag[:, None], np.zeros((1, 1)))[:, 0]
    np.testing.assert_allclose(gamma, exact, atol=0.02)
    np.testing.assert_allclose(data, gamma, rtol=0.15)
    assert min(inside, variogram(y[0], 0.1)[2]) >= 0.8 and variogram(y, 0.3)[2] < 0.3


def test_the_variogram_of_counts_is_that_of_the_field():
    field = simulate(CASES["B"].between(X, X) + 1e-6 * np.eye(600))
    (_, gamma), data, inside = variogram(rng.poisson(np.exp(field)), 0.1, gf.likelihoods.Poisson())
    assert inside >= 0.9 and data[0] < 2 * gamma[0] < 0.2


def test_block_structure():
    X = points("line", 1500)
    filled = {
        name: (gf.plot.blocks(m, X).images[0].get_array() > 0).mean() for name, m in METHODS.items()
    }
    assert filled.pop("Dense") == 1
    assert 0 < min(filled.values()) <= max(filled.values()) < 0.6
