"""GeoDataFrames and xarray grids as places."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import rioxarray
import xarray as xr
from reference import points
from support import posterior

import pymc_gf as gf

QUIET = {"progressbar": False, "random_seed": 0}
ORIGIN, UTM = np.array([500_000, 5_400_000]), "EPSG:32632"
X = ORIGIN + 1000 * points("square", 150)
Y = np.sin((X[:, 0] - ORIGIN[0]) / 200) + (X[:, 1] - ORIGIN[1]) / 500
IDATA = posterior(ls=[250.0, 300.0])
EAST, NORTH = ORIGIN[0] + np.arange(50, 1000, 100), ORIGIN[1] + np.arange(850, 0, -100)
KEPT = np.add.outer(np.arange(9), np.arange(10)) % 4 > 0
CELLS = np.column_stack([np.broadcast_to(c, (9, 10))[KEPT] for c in (EAST, NORTH[:, None])])
GRID = xr.DataArray(np.where(KEPT, 1.0, np.nan), {"y": NORTH, "x": EAST}).rio.write_crs(UTM)


def frame(X, crs=UTM, **more):
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(*X.T), crs=crs, **more)


def fitted(X, y=Y, kind="marginal"):
    with pm.Model() as model:
        ls = pm.LogNormal("ls", 5.5, 0.3)
        if kind == "mesh":
            mesh = gf.Mesh.rectangle(ORIGIN - 300, ORIGIN + 1300, 30)
            gp = gf.MeshField(mesh, gf.spectra.Matern(ls, nu=1))
        else:
            gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls))
        gp.marginal_likelihood("y", X, y, 0.1)
    return model, gp


@pytest.mark.parametrize("kind", ["marginal", "mesh"])
def test_a_geopackage_in_and_a_geotiff_out(kind, tmp_path):
    frame(X, data={"y": Y}).to_file(tmp_path / "data.gpkg")
    GRID.fillna(-9).rio.write_nodata(-9).rio.to_raster(tmp_path / "mask.tif")
    data, results = gpd.read_file(tmp_path / "data.gpkg"), []
    with rioxarray.open_rasterio(tmp_path / "mask.tif") as mask:
        for given, new in [(data, mask), (X, CELLS)]:
            model, gp = fitted(given, data["y"], kind)
            with model:
                pm.Deterministic("rate", pm.math.exp(1 + gp.conditional("f", new)))
                risk = gf.predict(IDATA, "rate", draws=20, above=5.0, **QUIET)
            moments = gp.predict_posterior(IDATA, new, **QUIET).rename(mean="m", sd="s")
            results.append((moments, risk))
    for on_grid, plain in zip(*results, strict=True):
        on_grid.rio.to_raster(tmp_path / "out.tif")
        with rioxarray.open_rasterio(tmp_path / "out.tif") as written:
            assert written.rio.crs == UTM and written.rio.transform() == GRID.rio.transform()
            at = {dim: xr.DataArray(own) for dim, own in zip("xy", CELLS.T, strict=True)}
            np.testing.assert_array_equal(written.sel(at), plain.to_dataarray())
            assert np.isnan(written.values[:, ~KEPT]).all()


def test_points_keep_their_index_and_system(tmp_path):
    new = frame(CELLS[:5], index=pd.Index([*"edcba"], name="village"))
    model, gp = fitted(frame(X).geometry)
    with model:
        f = gp.conditional("f", new)
        pm.Deterministic("reversed", f[::-1])
        pm.Poisson("cases", pm.math.exp(f))
        assert "geometry" not in gf.predict(IDATA, "reversed", draws=2, **QUIET).coords
        assert gf.predict(IDATA, "cases", draws=2, **QUIET)["village"][0] == "e"
    found = gp.predict_posterior(IDATA, new, **QUIET)
    gpd.GeoDataFrame(found.to_dataframe(), crs=found.crs).to_file(tmp_path / "out.gpkg")
    written = gpd.read_file(tmp_path / "out.gpkg").set_index("village")
    assert written.crs == UTM and written.geometry.geom_equals(new.geometry, align=False).all()
    assert list(written.index) == [*"edcba"]
    np.testing.assert_allclose(
        written["mean"], gp.predict_posterior(IDATA, CELLS[:5], **QUIET)["mean"]
    )


def test_a_grid_holds_the_data_and_a_further_dimension_is_a_column():
    values = np.random.default_rng(0).normal(size=(2, 9, 10))
    grid = (GRID.expand_dims(year=[2020, 2021]) * values).transpose("year", "x", "y")
    cells = gf.grid_cells(grid)
    assert list(cells) == ["x", "y", "year", "value"] and len(cells) == 2 * KEPT.sum()
    found = []
    for X, y in [
        (grid, grid.transpose("y", "x", "year")),
        (cells[["x", "y", "year"]], cells.value),
    ]:
        with pm.Model():
            gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(3, [200, 200, 2]))
            gp.marginal_likelihood("y", X, y, 1e-3)
        found.append(gp.predict_posterior(IDATA, grid, **QUIET)["mean"])
    xr.testing.assert_equal(*found)
    xr.testing.assert_allclose(found[0], grid, atol=1e-3)


def test_a_stack_on_a_grid_has_a_map_for_each_year():
    with pm.Model(coords={"year": [2001, 2002], "cell": range(len(CELLS))}):
        gp = gf.Latent(cov_func=pm.gp.cov.Matern32(2, 300.0))
        gp.prior("f", frame(X), 2, across=gf.AR1(0.5))
        pm.Deterministic("map", 2 * gp.conditional("new", GRID), dims=("year", "cell"))
        found = gf.predict(posterior(f=[[Y, -Y]]), "map", draws=5, quantiles=[0.5], **QUIET)
    assert found["quantiles"].dims == ("quantile", "year", "y", "x") and found.rio.crs == UTM
    truth = 2 * GRID * (np.sin((GRID.x - ORIGIN[0]) / 200) + (GRID.y - ORIGIN[1]) / 500)
    assert abs(found["mean"].sel(year=2002) + truth).mean() < 0.1


@pytest.mark.parametrize("kind", ["marginal", "mesh"])
def test_unlike_systems_are_refused(kind):
    model, gp = fitted(frame(X), kind=kind)
    others = [frame(CELLS).to_crs(4326), GRID.rio.write_crs("EPSG:32633")]
    for other in [*others, GRID.drop_vars("spatial_ref").rename(x="lon", y="lat")]:
        with pytest.raises(ValueError, match=r"but the data are in 'WGS 84 / UTM zone 32N'"):
            gp.predict_posterior(IDATA, other)
        with model, pytest.raises(ValueError, match="Convert it"):
            gp.conditional("f", other)


def test_degrees_are_refused_unless_they_go_on_the_sphere():
    degrees = frame(X).to_crs(4326)
    with pytest.raises(ValueError, match="in degrees, which are no plane"):
        fitted(degrees)
    with pm.Model():
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(3, 0.3))
        gp.marginal_likelihood("y", gf.sphere_points(degrees, radius=6371), Y, 0.01)
    found = gp.predict_posterior(IDATA, gf.sphere_points(degrees[:9], radius=6371), **QUIET)
    np.testing.assert_allclose(found["mean"], Y[:9], atol=0.02)
    assert "geometry" in found.coords


@pytest.mark.parametrize(
    "places, message",
    [
        (frame(X).buffer(1), "must hold points"),
        (GRID * np.nan, "Every cell"),
        (GRID.expand_dims(season=["wet"]), "'season' has no numbers"),
    ],
)
def test_bad_places(places, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(places)
