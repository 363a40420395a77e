"""What the labels of places say: packing, missing cells, reference systems and degrees."""

import geopandas as gpd
import numpy as np
import pymc as pm
import pyproj
import pytensor.tensor as pt
import pytest
import rasterio
import rioxarray
import xarray as xr
from support import posterior

import pymc_gf as gf
from pymc_gf._graph.inputs.labelled import labelled
from pymc_gf._graph.inputs.observed import Observed
from pymc_gf._graph.inputs.systems import require_same_system

STORED = np.array([[-99, 10, 20, 30], [40, 50, -99, 70], [80, 90, 100, 110]], "int16")
TRUE = np.where(STORED == -99, np.nan, 5 + STORED / 4)
AXES = {"y": [62.0, 61.0, 60.0], "x": [10.0, 11.0, 12.0, 13.0]}
PLAIN = xr.DataArray(np.arange(12.0).reshape(3, 4), AXES)
PLANE = pm.gp.cov.Matern32(2, ls=2.0)


def write(path, scales):
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(1, 0, 0, 0, -1, 3)}
    with rasterio.open(path, "w", "GTiff", 4, 3, len(scales), dtype="int16", **place) as file:
        file.write(np.stack([STORED] * len(scales)))
        file.scales, file.offsets, file.nodata = scales, [5.0] * len(scales), -99
    return path


@pytest.mark.parametrize("how", [None, "masked", "mask_and_scale", "band_as_variable"])
def test_a_packed_raster_is_unpacked_once_on_every_path(tmp_path, how):
    path = write(tmp_path / "packed.tif", [0.25])
    grid, wanted = rioxarray.open_rasterio(path, **{how: True} if how else {}), TRUE[STORED > 0]
    layer = grid["band_1"] if how == "band_as_variable" else grid
    np.testing.assert_allclose(gf.grid_cells(grid).iloc[:, 2], wanted)
    np.testing.assert_allclose(Observed(grid, layer).given_y, wanted)
    drawn = gf.plot.field(grid).axes[0].collections[0].get_array()
    np.testing.assert_allclose(drawn.filled(np.nan)[::-1], TRUE)


@pytest.mark.filterwarnings("ignore:.*differ across bands")
def test_bands_with_scales_of_their_own(tmp_path):
    path = write(tmp_path / "bands.tif", [0.25, 2.0])
    with pytest.raises(ValueError, match="band_as_variable"):
        gf.grid_cells(rioxarray.open_rasterio(path))
    cells = gf.grid_cells(rioxarray.open_rasterio(path, band_as_variable=True))
    np.testing.assert_allclose(cells["band_2"], 5 + 2 * STORED[STORED > 0])


@pytest.mark.parametrize(
    "attrs",
    [
        {"missing_value": [-99, -98]},
        {"nodata": -99},
        {"nodatavals": (-99.0,)},
        {"_FillValue": -1, "missing_value": -99},
        {"_FillValue": -99, "scale_factor": 1.0, "add_offset": 0.0, "units": "days"},
    ],
)
def test_missing_cells_are_left_out_and_classes_stay_whole(attrs):
    grid = xr.DataArray(STORED, AXES, attrs=attrs)
    values = gf.grid_cells(grid)["value"]
    assert values.tolist() == STORED[STORED > 0].tolist() and values.dtype == "int16"
    assert grid.attrs == attrs and len(Observed(PLAIN, grid).rows) == 10


def test_absences_are_data():
    present = PLAIN > 6
    np.testing.assert_array_equal(Observed(PLAIN, present).given_y, np.arange(12) > 6)
    with pytest.raises(ValueError, match="keep those absences"):
        Observed(present, present)


def test_written_maps_declare_their_nodata_and_system(tmp_path):
    grid = xr.DataArray(TRUE, AXES, attrs={"crs": "EPSG:32632"})
    found = labelled(grid).label(xr.Dataset({"mean": ("point", np.arange(10.0))}), "point")
    found.to_netcdf(tmp_path / "out.nc")
    for result in (found, found["mean"]):
        result.rio.to_raster(tmp_path / "out.tif")
        with rasterio.open(tmp_path / "out.tif") as file:
            assert np.isnan(file.nodata) and file.crs == "EPSG:32632"
            np.testing.assert_array_equal(file.read_masks(1) > 0, STORED > 0)


@pytest.mark.parametrize("code", [3035, 2180, 31467, 4326, 27700, 2193])
def test_a_system_is_itself_in_any_dialect(code):
    system = pyproj.CRS(code)
    for other in (system.to_wkt("WKT1_ESRI"), pyproj.CRS(f"EPSG:{code}+5773").to_wkt()):
        require_same_system(system.to_wkt(), other, "Xnew")


@pytest.mark.parametrize("codes", [(25832, 25833), (23032, 32632), (2263, 32118), (4326, 4230)])
def test_other_zones_datums_and_units_are_other_systems(codes):
    with pytest.raises(ValueError, match="Convert it"):
        require_same_system(*(pyproj.CRS(code).to_wkt() for code in codes), "Xnew")


def marked(east, north, key):
    return PLAIN.assign_coords(
        x=PLAIN.x.assign_attrs({key: east}), y=PLAIN.y.assign_attrs({key: north})
    )


LON, LAT = (axis.ravel() for axis in np.meshgrid(AXES["x"], AXES["y"]))
IN_DEGREES = {
    "compound": PLAIN.rio.write_crs("EPSG:4326+5773"),
    "attribute": PLAIN.assign_attrs(crs="EPSG:4326"),
    "mapping": PLAIN.assign_coords(crs=((), 0, {"grid_mapping_name": "latitude_longitude"})),
    "units": marked("degrees_east", "degrees_north", "units"),
    "standard names": marked("longitude", "latitude", "standard_name").rename(x="i", y="j"),
    "names": PLAIN.rename(x="Lon", y="Lat"),
    "points": gpd.GeoSeries(gpd.points_from_xy(LON, LAT), crs=4258),
}


@pytest.mark.parametrize("places", IN_DEGREES.values(), ids=IN_DEGREES)
def test_degrees_go_on_the_sphere_and_not_on_a_plane(places):
    np.testing.assert_allclose(gf.sphere_points(places), gf.sphere_points(LON, LAT))
    y, mesh = np.ones(12), gf.Mesh.rectangle([9, 59], [14, 63], 10)
    with pm.Model() as model:
        on_mesh = gf.MeshField(mesh, gf.spectra.Matern(ls=3.0))
        for use in [
            lambda: gf.Marginal(cov_func=PLANE).marginal_likelihood("y", places, y, 0.1),
            lambda: gf.Latent(cov_func=pm.gp.cov.ExpQuad(2, ls=1e6)).prior("f", places),
            lambda: gf.Laplace(cov_func=PLANE).marginal_likelihood(
                "y", places, y, gf.likelihoods.Poisson()
            ),
            lambda: on_mesh.prior("f", places),
            lambda: on_mesh.marginal_likelihood("y", places, y, 0.1),
            lambda: gf.factorize(PLANE, places),
            lambda: gf.ops.logdet(PLANE, places),
            lambda: gf.wavelets.compress(PLANE, places),
            lambda: gf.estimate.h2_matrix(PLANE, places),
        ]:
            with pytest.raises(ValueError, match=r"in degrees.*to_crs.*sphere_points"):
                use()
    assert not model.named_vars


def test_a_kernel_that_is_made_for_degrees_takes_them():
    def on_sphere(X):
        lon, lat = pt.deg2rad(X[:, 0]), pt.deg2rad(X[:, 1])
        return pt.stack([pt.cos(lat) * pt.cos(lon), pt.cos(lat) * pt.sin(lon), pt.sin(lat)], 1)

    chordal, grid = pm.gp.cov.ExpQuad(3, ls=0.02), IN_DEGREES["names"]
    points = gf.sphere_points(LON, LAT)
    K = 2 * np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / (2 * 0.02**2))
    with pm.Model():
        gp = gf.Marginal(cov_func=2 * pm.gp.cov.WarpedInput(2, chordal, on_sphere))
        gp.marginal_likelihood("y", grid, grid, 0.5, jitter=0.0)
    found = gp.predict_posterior(posterior(unused=[0.0]), grid, progressbar=False)["mean"]
    wanted = K @ np.linalg.solve(K + 0.25 * np.eye(12), np.arange(12))
    np.testing.assert_allclose(found, wanted.reshape(3, 4), rtol=1e-5)


def test_an_ensemble_may_be_in_degrees():
    grid, runs = IN_DEGREES["names"], np.random.default_rng(0).normal(size=(40, 12))
    kernel = gf.estimate.H2Estimator(grid).add(runs).estimate().repair()
    found = gf.ops.logdet(kernel, grid, sigma=1.0, method=gf.Dense()).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(np.linalg.slogdet(np.cov(runs.T) + np.eye(12))[1])


def test_grads_are_converted():
    places = gpd.GeoSeries(gpd.points_from_xy([0], [50]), crs=4807)
    np.testing.assert_allclose(gf.sphere_points(places), gf.sphere_points([0], [45]))


CURVED = {"lon": (("y", "x"), LON.reshape(3, 4)), "lat": (("y", "x"), LAT.reshape(3, 4))}
UNREADABLE = {
    "other names": PLAIN.rename(x="a", y="b")[:, :2],
    "no coordinates": PLAIN.drop_vars(["x", "y"])[:, :2],
    "rows and columns": xr.DataArray(PLAIN.values, dims=("row", "column")),
    "curved, with numbered cells": PLAIN.assign_coords(CURVED | {"x": range(4), "y": range(3)}),
    "stacked": PLAIN.stack(cell=("y", "x")),
    "dataset": PLAIN.rename(x="a", y="b").to_dataset(name="depth"),
}


@pytest.mark.parametrize("grid", UNREADABLE.values(), ids=UNREADABLE)
def test_the_values_of_a_grid_are_never_coordinates(grid):
    with pytest.raises(TypeError, match="run east and north"):
        gf.factorize(PLANE, grid)


def test_a_table_of_coordinates_is_an_array():
    table = np.column_stack([LON, LAT])
    for X in (
        xr.DataArray(table),
        xr.DataArray(table, dims=("site", "axis")),
        xr.DataArray(table, {"site": LON, "axis": ["east", "north"]}),
    ):
        np.testing.assert_array_equal(Observed(X, LON).X_now, table)
