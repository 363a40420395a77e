"""Meshes of polygons, and integrals over polygons: averages and point patterns."""

import numpy as np
import pymc as pm
import pytest
import shapely
from meshes import dense_covariance, matern_spectrum
from scipy import integrate, stats
from support import value_of
from support.laplace import check_gradient, mode_at, point_of

import pymc_gf as gf
from pymc_gf._marginalize import marginalize_model

LAKE = np.array([[0, 0], [4, 0], [4, 3], [2, 2], [0, 3]], float)
ISLAND = np.array([[1, 0.5], [2, 0.5], [2, 1.5], [1, 1.5]])
WATER = shapely.Polygon(LAKE, [ISLAND])


def sides(mesh):
    corners = mesh.vertices[mesh.cells]
    return np.sort(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2), axis=1)


def least_angles(mesh):
    a, b, c = sides(mesh).T
    return np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c)))


def covered(mesh, cells=slice(None)):
    return shapely.union_all(shapely.polygons(mesh.vertices[mesh.cells[cells]]))


@pytest.mark.parametrize(
    ("outline", "holes", "region"),
    [
        (LAKE, [ISLAND], WATER),
        (np.vstack([LAKE, LAKE[:1]])[::-1], ISLAND, WATER),
        (shapely.LinearRing(LAKE), shapely.MultiPolygon([shapely.Polygon(ISLAND)]), WATER),
        (WATER, None, WATER),
        (pieces := WATER | shapely.Point(6, 1).buffer(1), [], pieces),
        (shapely.GeometryCollection([WATER, shapely.box(1, 0, 2, 2)]), None, shapely.Polygon(LAKE)),
        (LAKE + 5e6, [ISLAND + 5e6], shapely.Polygon(LAKE + 5e6, [ISLAND + 5e6])),
    ],
)
def test_a_mesh_covers_its_region_with_good_triangles(outline, holes, region):
    mesh = gf.Mesh.from_polygon(outline, holes, spacing=0.25)
    assert mesh.volume == pytest.approx(region.area)
    assert covered(mesh).symmetric_difference(region).area < 1e-7
    assert least_angles(mesh).min() > 24.999
    assert np.median(sides(mesh)) == pytest.approx(0.25, rel=0.1)
    assert sides(mesh).max() < 0.4
    assert not mesh.outside.any()


@pytest.mark.parametrize("seed", range(8))
def test_only_sharp_corners_have_thin_triangles(seed):
    rng = np.random.default_rng(seed)
    angles = (np.arange(25) + rng.uniform(0, 0.95, 25)) * 2 * np.pi / 25
    star = np.column_stack([np.cos(angles), np.sin(angles)]) * rng.uniform(0.2, 1, (25, 1))
    mesh = gf.Mesh.from_polygon(star, spacing=0.1, buffer=0.3 * (seed % 2))
    assert covered(mesh, ~mesh.outside).symmetric_difference(shapely.Polygon(star)).area < 1e-9
    before, after = (np.roll(star, k, axis=0) - star for k in (1, -1))
    cosines = (before * after).sum(axis=1) / np.hypot(*before.T) / np.hypot(*after.T)
    wedges = shapely.polygons(np.stack([star, star + before, star + after], axis=1)[cosines > 0.5])
    thin = shapely.polygons(mesh.vertices[mesh.cells[least_angles(mesh) < 24.999]])
    assert (shapely.distance(thin, shapely.union_all(wedges)) < 1e-9).all()


def test_a_buffer_keeps_holes_unless_they_are_filled():
    cut, filled = (gf.Mesh.from_polygon(WATER, None, 0.2, 1.5, fill_holes=f) for f in (False, True))
    with pytest.raises(ValueError, match="off the mesh"):
        cut.interpolation([[1.5, 1.0]])
    assert filled.volume - cut.volume == pytest.approx(1)
    for mesh in (cut, filled, filled.refine()):
        assert covered(mesh).contains(shapely.Polygon(LAKE).exterior.buffer(0.4))
        assert mesh.integration_weights().sum() == pytest.approx(WATER.area)
    assert sides(cut)[cut.outside].max() > 2 * sides(cut)[~cut.outside].max()


def test_triangles_are_finer_near_the_data():
    near = np.random.default_rng(0).uniform([3, 0], [4, 1], (30, 2))
    mesh = gf.Mesh.from_polygon(WATER, spacing=0.05, near=near)
    distance, lengths = (
        shapely.distance(shapely.multipoints(near), shapely.points(mesh.centres)),
        sides(mesh),
    )
    assert np.median(lengths[distance < 0.1]) == pytest.approx(0.05, rel=0.1)
    assert np.median(lengths[distance > 1]) == pytest.approx(0.2, rel=0.1)
    assert least_angles(mesh).min() > 24.999


def test_simplify_removes_fine_detail():
    disc = shapely.Point(0, 0).buffer(1, quad_segs=200)
    exact, simple = (gf.Mesh.from_polygon(disc, spacing=0.2, simplify=s) for s in (0, 0.01))
    assert len(simple.vertices) < len(exact.vertices) / 5
    assert covered(simple).hausdorff_distance(disc) <= 0.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0], [2, 2], [2, 0], [0, 2]],), r"`outline` crosses itself at \(1, 1\)"),
        ((LAKE, [ISLAND, ISLAND[[0, 2, 1, 3]]]), r"`holes\[1\]` crosses itself at \(1.5, 1\)"),
        ((LAKE, [ISLAND + 10]), "Hole 0, at .* lies outside"),
        ((ISLAND, [LAKE]), "cover all"),
        ((shapely.LineString(LAKE),), "a LineString, which encloses nothing"),
        ((shapely.Polygon(),), "an empty Polygon"),
        ((LAKE.T,), r"shape \(corners, 2\)"),
        ((np.where(LAKE == 3, np.nan, LAKE),), "NaN"),
        ((LAKE, None, 1e-5), "coarser"),
    ],
)
def test_a_bad_outline_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gf.Mesh.from_polygon(*arguments)


MESH = gf.Mesh.rectangle([0, 0], [4, 3], [16, 12])
AREAS = [WATER, shapely.Point(3, 1).buffer(0.7), shapely.box(0.3, 0.3, 0.35, 0.4)]


def test_averages_agree_with_a_fine_grid():
    values = np.random.default_rng(0).standard_normal(len(MESH.vertices))
    for area, found in zip(AREAS, MESH.averaging(AREAS) @ values, strict=True):
        low, high = np.reshape(area.bounds, (2, 2))
        grid = low + (high - low) * stats.qmc.Sobol(2, seed=0).random(2**14)
        inside = grid[shapely.contains_xy(area, *grid.T)]
        assert found == pytest.approx((MESH.interpolation(inside) @ values).mean(), abs=5e-3)
    centroids = shapely.get_coordinates(shapely.centroid(AREAS))
    np.testing.assert_allclose(MESH.averaging(AREAS) @ MESH.vertices, centroids)
    with pytest.raises(ValueError, match=r"50% of `polygons\[1\]` is off the mesh"):
        MESH.averaging([WATER, shapely.box(3, 0, 5, 1)])


def test_data_on_polygons_have_the_dense_marginal_and_predictions():
    A, y = MESH.averaging(AREAS), np.array([2.0, 2.5, 1.0])
    with pm.Model() as model:
        spectrum = gf.spectra.Matern(1.0, eta=pm.Exponential("eta", 1))
        field = gf.MeshField(MESH, spectrum, mean_func=lambda X: X[:, 0], tol=1e-8)
        pm.Normal("y", field.prior("f", A), 0.1, observed=y)
    K = A @ dense_covariance(MESH, lambda x: matern_spectrum(x, 1.0, 1.0)) @ A.T
    mean, point = A @ MESH.vertices[:, 0], {"eta_log__": np.array(0.0)}
    mode, found = mode_at(latent := marginalize_model(model), point)
    assert found + 1 == pytest.approx(
        stats.multivariate_normal(mean, K + 0.01 * np.eye(3)).logpdf(y)
    )
    draw = {name: own[0] for name, own in latent.variables(point, mode.x[None]).items()}
    expected = mean + K @ np.linalg.solve(K + 0.01 * np.eye(3), y - mean)
    np.testing.assert_allclose(
        field.predict(A[:2], draw | {"eta": 1.0})[0], expected[:2], atol=1e-6
    )


def test_a_point_pattern_has_the_likelihood_of_a_poisson_process():
    mesh, rng = (
        gf.Mesh.from_polygon(LAKE[[0, 1, 2]], spacing=0.4, buffer=0.5),
        np.random.default_rng(0),
    )
    points, slopes = rng.dirichlet([1, 1, 1], 30) @ LAKE[:3], np.array([0.5, -0.8])
    mass = integrate.dblquad(lambda y, x: np.exp(slopes @ [x, y]), 0, 4, 0, lambda x: 0.75 * x)[0]
    for region, on in [(None, mesh), (LAKE[:3], gf.Mesh.rectangle([-1, -1], [5, 4], 30))]:
        with pm.Model():
            terms = gf.point_pattern("trees", on, on.vertices @ slopes, points, region=region)
        assert value_of(terms.sum()) == pytest.approx((points @ slopes).sum() - mass, abs=2e-3)


def test_a_cox_process_is_integrated_out():
    points = np.random.default_rng(0).beta(1, 3, (200, 2)) * [4, 3]
    with pm.Model() as model:
        f = gf.MeshField(MESH, gf.spectra.Matern(pm.LogNormal("ls", 0, 0.1))).prior("f")
        gf.point_pattern(
            "trees", MESH, pm.Deterministic("eta", pm.Normal("level", 0, 99) + f), points
        )
    check_gradient(latent := marginalize_model(model), point := point_of(model, latent))
    found = latent.variables(point, mode_at(latent, point)[0].x[None])
    intensity = np.exp(found["level"] + found["f"][0])
    fine = MESH.refine(3)
    total = fine.integration_weights() @ np.exp(
        MESH.interpolation(fine.vertices) @ np.log(intensity)
    )
    assert total == pytest.approx(200, rel=1e-3)
    assert intensity[0] > 20 * intensity[-1]


def test_a_bad_point_pattern_is_refused():
    mesh = gf.Mesh.from_polygon(WATER, spacing=0.3, buffer=1)
    with pm.Model():
        with pytest.raises(ValueError, match=r"Point 1, \[-0.5, 1.0\], lies outside"):
            gf.point_pattern("a", mesh, 0.0, [[3, 1], [-0.5, 1]])
        with pytest.raises(ValueError, match="at the vertices"):
            gf.point_pattern("a", mesh, np.zeros(2), [[3, 1], [3, 2]])
        with pytest.raises(ValueError, match="Give the `region`"):
            gf.point_pattern("a", gf.Mesh.from_points(LAKE, 0.3, 2), 0.0, LAKE)
        assert value_of(gf.point_pattern("none", mesh, 0.0, []).sum()) == pytest.approx(-WATER.area)
