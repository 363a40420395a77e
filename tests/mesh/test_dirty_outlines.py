"""Outlines as GIS files hold them: with cracks, slivers, doubled corners and debris."""

import geopandas as gpd
import numpy as np
import pymc as pm
import pytest
import shapely
from scipy.sparse.csgraph import connected_components
from support import value_of

import pymc_gf as gf

SQUARE = shapely.box(0, 0, 1, 1)


def pieces(mesh):
    return connected_components(mesh.mass(lumped=False))[0]


def seam(width, stop=1.0):
    """Return a slanted strip that starts at the square's left side."""
    low = np.array([[0, 0.2], [stop, 0.2 + 0.5 * stop]])
    return shapely.Polygon([*low, *(low + np.array([0, width]))[::-1]])


def spiked(width):
    return SQUARE | shapely.Polygon([(1, 0.5), (1.5, 0.6), (1, 0.5 + width)])


@pytest.mark.parametrize("seed", range(18))
def test_a_cracked_outline_has_its_area_and_its_points_in_any_units(seed):
    rng = np.random.default_rng(seed)
    width, gap = 10 ** rng.uniform(-9, -4), 10 ** rng.uniform(-9, -3)
    angles = (np.arange(12) + rng.uniform(0, 0.5, 12)) * np.pi / 6
    corners = 0.5 + rng.uniform(0.4, 0.5, (12, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    corners = np.insert(corners, [3, 7], corners[[3, 7]] + gap * rng.normal(size=(2, 2)), axis=0)
    land = shapely.make_valid(shapely.Polygon(corners), method="structure")
    spike = shapely.Polygon([(0.5, 0.5), (1.3, 0.6), (0.5, 0.5 + width)])
    land = [land - seam(width), land - seam(width, 0.6), land | spike][seed % 3]
    unit = 10.0 ** (seed % 13 - 6)
    land = shapely.transform(land, lambda xy: unit * (xy + (seed % 2) * np.array([60, 570])))
    mesh = gf.Mesh.from_polygon(land, spacing=unit / 20)
    assert mesh.volume == pytest.approx(land.area, rel=1e-3, abs=0)
    assert pieces(mesh) == 1
    assert len(mesh.vertices) < 2000
    shore = shapely.get_coordinates(land.segmentize(unit / 7))
    moved = np.linalg.norm(mesh.interpolation(shore) @ mesh.vertices - shore, axis=1)
    assert moved.max() < (0.5 if seed % 3 == 2 else 1e-3) * unit


def test_districts_that_were_rounded_one_by_one_are_joined():
    rng = np.random.default_rng(0)
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(rng.random((20, 2)))))
    rings = [shapely.get_coordinates(cell)[:-1] for cell in shapely.intersection(cells, SQUARE)]
    districts = [shapely.Polygon(ring + rng.uniform(-3e-5, 3e-5, ring.shape)) for ring in rings]
    mesh = gf.Mesh.from_polygon(gpd.GeoSeries(districts), spacing=0.1)
    assert mesh.volume == pytest.approx(1, rel=2e-4)
    # By Euler's formula, one piece with no holes.
    assert len(mesh.cells) == 2 * len(mesh.vertices) - len(mesh.boundary) - 2
    centroids = shapely.get_coordinates(shapely.centroid(districts))
    np.testing.assert_allclose(mesh.averaging(districts) @ mesh.vertices, centroids, atol=2e-4)


def test_what_has_no_area_is_passed_over():
    rows = [
        shapely.force_3d(shapely.box(0, 0, 2, 1), 7.0),
        None,
        shapely.Polygon(),
        shapely.GeometryCollection([shapely.box(1, 0, 3, 1), shapely.Point(9, 9)]),
        shapely.LineString([(3, 1), (5, 1), (3, 1)]),
        shapely.Polygon([(0, 1), (1, 1), (1, 2), (4, 4), (1, 2), (0, 2)]),
    ]
    holes = [None, shapely.box(0.2, 0.2, 0.7, 0.7), shapely.LineString([(0, 0), (1, 0)])]
    for kind in (list, gpd.GeoSeries, lambda rows: gpd.GeoDataFrame(geometry=rows)):
        assert gf.Mesh.from_polygon(kind(rows), kind(holes), 0.3).volume == pytest.approx(3.75)
    with pytest.raises(ValueError, match=r"`holes\[0\]` holds a LineString"):
        gf.Mesh.from_polygon(SQUARE, [shapely.LineString([(0.5, 0), (0.5, 0.9)])])
    with pytest.raises(ValueError, match=r"`polygons\[1\]` holds no geometry"):
        gf.Mesh.from_polygon(SQUARE, spacing=0.5).averaging([SQUARE, None])


@pytest.mark.parametrize("settings", [{}, {"buffer": 0.2, "fill_holes": True}])
def test_an_island_may_all_but_touch_the_shore(settings):
    island = shapely.Polygon([(1e-8, 0.2), (0.4, 0.5), (1e-8, 0.7)])
    mesh = gf.Mesh.from_polygon(SQUARE, [island], 0.1, **settings)
    assert mesh.integration_weights().sum() == pytest.approx(0.9, rel=1e-6)
    assert len(mesh.vertices) < 500
    with pm.Model():
        term = gf.point_pattern("nests", mesh, 1.0, [[5e-9, 0.45], [1, 1]])
    assert value_of(term.sum()) == pytest.approx(2 - 0.9 * np.e, rel=1e-5)


def test_a_channel_is_kept_unless_it_is_below_the_tolerance():
    land = SQUARE - seam(3e-3)
    kept, closed = (gf.Mesh.from_polygon(land, None, 0.1, tolerance=t) for t in (None, 0.01))
    assert (pieces(kept), kept.tolerance, pieces(closed), closed.tolerance) == (2, 0, 1, 0.01)
    assert (kept.volume, closed.volume) == pytest.approx((land.area, 1))
    land = SQUARE - shapely.box(0, 0.5, 1, 0.5001)
    assert [pieces(gf.Mesh.from_polygon(land, None, 0.1, tolerance=t)) for t in (None, 0)] == [1, 2]
    with pytest.raises(ValueError, match="All of `outline` is narrower"):
        gf.Mesh.from_polygon(shapely.box(0, 0, 1, 1e-3), tolerance=0.01)


def test_a_thin_hole_stays_a_wall_and_an_islet_stays_land():
    walled = gf.Mesh.from_polygon(SQUARE, [shapely.box(0.5, 1e-7, 0.5 + 1e-8, 1)], 0.1)
    assert pieces(walled) == 2
    assert walled.volume == pytest.approx(1, rel=1e-3)
    mesh = gf.Mesh.from_polygon(spiked(1e-7) | shapely.box(0, 1.2, 2e-4, 1.2002), spacing=0.1)
    assert mesh.tolerance > 2e-4
    assert pieces(mesh) == 2


def test_a_clean_outline_is_followed_exactly():
    # The neck is half as wide as the tolerance, but is too short to be a hairline.
    land = shapely.Point(0, 0).buffer(1, quad_segs=30) - shapely.Point(0.69, 0).buffer(0.3096)
    default, exact = (gf.Mesh.from_polygon(land, None, 0.2, tolerance=t) for t in (None, 0))
    np.testing.assert_array_equal(default.vertices, exact.vertices)
    assert default.volume == pytest.approx(land.area, rel=1e-12)


def test_only_points_of_the_outline_are_taken_off_the_mesh():
    mesh, tip = gf.Mesh.from_polygon(spiked(1e-7), spacing=0.2), [[1.5, 0.6]]
    for own in (mesh, mesh.refine(), mesh.subset(lambda centres: centres[:, 0] > 0.5)):
        np.testing.assert_allclose(own.interpolation(tip) @ own.vertices, [[1, 0.6]], atol=1e-3)
        with pytest.raises(ValueError, match="off the mesh"):
            own.interpolation([[1.01, 0.9]])
    with pytest.raises(ValueError, match="off the mesh"):
        mesh.subset(lambda centres: centres[:, 0] < 0.5).interpolation(tip)


def test_a_field_reads_points_on_a_strip_that_was_removed():
    mesh = gf.Mesh.from_polygon(spiked(1e-7), spacing=0.2)
    X = np.array([[1.5, 0.6], [0.3, 0.3]])
    with pm.Model():
        field = gf.MeshField(mesh, gf.spectra.Matern(ls=1.0), tol=0)
        f = field.prior("f", pm.Data("X", np.vstack([X, mesh.interpolation(X) @ mesh.vertices])))
    draw = pm.draw(f, random_seed=0, mode="FAST_COMPILE")
    np.testing.assert_allclose(draw[:2], draw[2:], atol=1e-6)


def test_a_barrier_that_the_cells_would_miss_is_refused():
    mesh, spectrum = gf.Mesh.rectangle([0, 0], [1, 1], 20), gf.spectra.Matern(ls=0.5)
    wall = shapely.LineString([(0.3, 0), (0.6, 0.9)])
    with pytest.raises(ValueError, match="thinner than the cells"):
        gf.MeshField(mesh, spectrum, barrier=wall.buffer(0.005))
    gf.MeshField(mesh, spectrum, barrier=wall.buffer(0.05) | shapely.Point(0.8, 0.2).buffer(0.01))
