"""A mesh keeps its reference system, and refuses places in another."""

import geopandas as gpd
import numpy as np
import pymc as pm
import pyproj
import pytest
import shapely

import pymc_gf as gf

LAND = gpd.GeoSeries([shapely.box(4e5, 5.5e6, 6e5, 5.7e6)], crs=32631)
PARK = gpd.GeoSeries([shapely.box(4.5e5, 5.55e6, 5e5, 5.6e6)], crs=32631)
SITES = gpd.GeoSeries.from_xy([4.6e5, 4.9e5, 4.7e5], [5.56e6, 5.56e6, 5.59e6], crs=32631)
CORNERS = shapely.get_coordinates(LAND)
MESH = gf.Mesh.from_polygon(LAND, spacing=2e4)
SPECTRUM = gf.spectra.Matern(ls=1e5)

MAKERS = {
    "outline": lambda to: gf.Mesh.from_polygon(to(LAND).to_frame("geometry"), spacing=5e4),
    "list": lambda to: gf.Mesh.from_polygon([to(LAND), to(PARK)], spacing=5e4),
    "holes": lambda to: gf.Mesh.from_polygon(CORNERS, to(PARK), 5e4),
    "near": lambda to: gf.Mesh.from_polygon(CORNERS, spacing=5e4, near=to(SITES)),
    "points": lambda to: gf.Mesh.from_points(to(SITES), 1e4),
    "vertices": lambda to: gf.Mesh(to(SITES), [[0, 1, 2]]),
    "mended": lambda to: gf.Mesh.mended(to(SITES), [[0, 1, 2]]),
}


def predict(places):
    field = gf.MeshField(MESH, SPECTRUM, tol=0)
    field.prior("f")
    field.conditional("g", places)


def observe(places):
    gf.MeshField(MESH, SPECTRUM).marginal_likelihood("y", places, np.zeros(3), 1.0)


def observe_sum(places):
    total = gf.MeshField(MESH, SPECTRUM) + gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=1e5))
    total.marginal_likelihood("y", places, np.zeros(3), 1.0)


USES = {
    "averaging": lambda to: MESH.averaging(to(PARK)),
    "weights": lambda to: MESH.integration_weights(to(PARK)),
    "interpolation": lambda to: MESH.interpolation(to(SITES)),
    "holes": lambda to: gf.Mesh.from_polygon(LAND, to(PARK), 5e4),
    "near": lambda to: gf.Mesh.from_polygon(LAND, spacing=5e4, near=to(SITES)),
    "barrier": lambda to: gf.MeshField(MESH, SPECTRUM, barrier=to(PARK)),
    "points": lambda to: gf.point_pattern("p", MESH, 0.0, to(SITES)),
    "region": lambda to: gf.point_pattern("p", MESH, 0.0, SITES, region=to(PARK)),
    "X": lambda to: gf.MeshField(MESH, SPECTRUM, tol=0).prior("f", to(SITES)),
    "Xnew": lambda to: predict(to(SITES)),
    "marginal": lambda to: observe(to(SITES)),
    "sum": lambda to: observe_sum(to(SITES)),
}


@pytest.mark.parametrize("maker", MAKERS)
def test_a_mesh_and_its_descendants_keep_the_system(maker):
    mesh = MAKERS[maker](lambda places: places)
    for own in (mesh, mesh.refine().subset(lambda centres: centres[:, 0] > 4.7e5)):
        assert pyproj.CRS(own.crs).to_epsg() == 32631
    with pytest.raises(ValueError, match=r"in degrees.*to_crs"):
        MAKERS[maker](lambda places: places.to_crs(4326))


@pytest.mark.parametrize("use", USES)
def test_another_system_is_refused(use):
    with pm.Model():
        USES[use](lambda places: places)
    # The numbers stay on the mesh, so only the label can tell.
    with pm.Model(), pytest.raises(ValueError, match=r"32N.*31N"):
        USES[use](lambda places: places.set_crs(32632, allow_override=True))


def test_degrees_are_refused_by_a_mesh_with_no_system():
    mesh = gf.Mesh.rectangle([0, 45], [10, 55], 4)
    for use, places in [(mesh.averaging, PARK), (mesh.interpolation, SITES)]:
        with pytest.raises(ValueError, match="in degrees"):
            use(places.to_crs(4326))
