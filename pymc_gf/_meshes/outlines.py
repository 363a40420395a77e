"""Regions of the plane, from arrays or Shapely's geometries: their meshes and integrals."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from .._geometry.refinement import triangulate
from .._geometry.sites import distinct_rows
from .._graph import inputs
from .._numerics.jit import Floats, Ints

# Away from the data, edges grow by this much for each unit of distance, and up to this factor.
_GROWTH, _COARSEST = 0.5, 4.0


def _shapely() -> Any:
    try:
        import shapely
    except ImportError:
        raise ImportError("Polygons need Shapely: `pip install 'pymc_gf[mesh]'`.") from None
    return shapely


def is_geometry(thing: Any) -> bool:
    return hasattr(thing, "__geo_interface__")


def _polygons(thing: Any, name: str) -> list[Any]:
    """Return the polygons in a geometry, or the one whose corners are the rows of an array."""
    shapely = _shapely()
    if not is_geometry(thing):
        corners = inputs.numbers(thing, name)
        if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
            raise ValueError(
                f"`{name}` has shape {corners.shape}. Give three or more corners, with shape "
                "(corners, 2), or a Shapely geometry."
            )
        inputs.require_finite(corners, name)
        return [shapely.Polygon(corners)]
    if not isinstance(thing, shapely.Geometry):
        described = thing.__geo_interface__
        features = described.get("features", [described])
        thing = shapely.GeometryCollection([shapely.geometry.shape(one) for one in features])
    if hasattr(thing, "geoms") and not thing.is_empty:
        return [polygon for part in thing.geoms for polygon in _polygons(part, name)]
    if thing.geom_type in ("LineString", "LinearRing") and thing.is_closed:
        thing = shapely.Polygon(thing)
    if thing.geom_type != "Polygon" or thing.is_empty:
        raise ValueError(
            f"`{name}` holds {'an empty' if thing.is_empty else 'a'} {thing.geom_type}, which "
            "encloses nothing. Give a polygon, such as its `buffer` or `convex_hull`."
        )
    return [shapely.force_2d(thing)]


def as_region(thing: Any, name: str) -> Any:
    """Return a valid Shapely region."""
    shapely, polygons = _shapely(), _polygons(thing, name)
    for polygon in polygons:
        if not polygon.is_valid:
            fault, _, place = shapely.is_valid_reason(polygon).rstrip("]").partition("[")
            fault = "crosses itself" if "ntersection" in fault else f"is faulty ({fault.lower()})"
            raise ValueError(
                f"`{name}` {fault} at ({place.replace(' ', ', ')}). List the corners in their "
                "order along the shore, or mend it with `shapely.make_valid`."
            )
    return polygons[0] if len(polygons) == 1 else shapely.union_all(polygons)


def as_regions(things: Any, name: str) -> list[Any]:
    """Return the regions in a sequence. One geometry, or one array of corners, is one region."""
    things = getattr(things, "geometry", things)
    if isinstance(things, _shapely().Geometry) or (
        len(things := list(things)) and not is_geometry(things[0]) and np.ndim(things[0]) == 1
    ):
        return [as_region(things, name)]
    return [as_region(thing, f"{name}[{k}]") for k, thing in enumerate(things)]


def contains(region: Any, points: Floats) -> NDArray[np.bool_]:
    """Say which `points` lie in a `region`, or on its edge."""
    _shapely().prepare(region)
    return _shapely().intersects_xy(region, points[:, 0], points[:, 1])


def with_holes(outline: Any, holes: Any) -> Any:
    """Return the region inside `outline`, and outside the `holes`."""
    region = as_region(outline, "outline")
    holes = [] if holes is None else as_regions(holes, "holes")
    for k, hole in enumerate(holes):
        if not region.intersects(hole):
            raise ValueError(
                f"Hole {k}, at {hole.representative_point().coords[0]}, lies outside `outline`. "
                "Leave it out, or check the order and units of its coordinates."
            )
    if holes and (region := region.difference(_shapely().union_all(holes))).is_empty:
        raise ValueError("The `holes` cover all of `outline`. Check which is which.")
    return region


def _filled(region: Any) -> Any:
    shapely = _shapely()
    return shapely.union_all(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(region))))


class Triangles(NamedTuple):
    vertices: Floats
    cells: Ints
    outside: NDArray[np.bool_]  #: For each cell, whether it lies beyond the region.


def cover(
    region: Any,
    spacing: float,
    buffer: float,
    near: Floats | None,
    fill_holes: bool,
    simplify: float,
) -> Triangles:
    """Return triangles over a `region` and its buffer, whose edges follow the region's."""
    shapely = _shapely()
    region = region.simplify(simplify)
    filled = _filled(region)
    whole = filled.buffer(buffer).simplify(buffer / 20) if buffer else filled
    if fill_holes:
        whole = _filled(whole)
    else:
        whole = whole.difference(filled.difference(region)) if buffer else region
    lines = shapely.get_parts(shapely.union(region.boundary, whole.boundary))
    ends, line = shapely.get_coordinates(lines, return_index=True)
    first, corner = distinct_rows(ends + 0.0)
    segments = np.column_stack([corner[:-1], corner[1:]])[line[:-1] == line[1:]]
    data = KDTree(
        shapely.get_coordinates(region.boundary.segmentize(spacing)) if near is None else near
    )

    def size(points: Floats) -> Floats:
        distance = np.maximum(data.query(points)[0] - (1 if near is None else 2) * spacing, 0.0)
        if near is None:
            distance[contains(region, points)] = 0.0
        return np.minimum(spacing + _GROWTH * distance, _COARSEST * spacing)

    vertices, cells = triangulate(
        ends[first], segments, spacing, size, lambda points: contains(whole, points)
    )
    return Triangles(vertices, cells, ~contains(region, vertices[cells].mean(axis=1)))


class Pieces(NamedTuple):
    """What some regions cover of a mesh's cells, with an entry or a row for each piece."""

    region: Ints
    cell: Ints
    volume: Floats
    centroid: Floats  #: As weights on the cell's vertices.

    def integrals(self, cells: Ints, count: int) -> Any:
        """Return the integral over each region of each of `count` hat functions."""
        # A hat function is linear in a cell, so its mean over a piece is its value at the centroid.
        entries = (self.volume[:, None] * self.centroid).ravel()
        where = self.region.repeat(cells.shape[1]), cells[self.cell].ravel()
        return sparse.csr_array((entries, where), (self.region.max() + 1, count))


def pieces_of(vertices: Floats, cells: Ints, regions: list[Any], name: str) -> Pieces:
    """Return the pieces into which triangles cut some `regions`, which must lie on them."""
    shapely, corners = _shapely(), vertices[cells]
    triangles, areas = shapely.polygons(corners), shapely.area(regions)
    which, cell = shapely.STRtree(triangles).query(regions, "intersects")
    pieces, owners = triangles[cell], np.array(regions)[which]
    shapely.prepare(regions)
    cut = ~shapely.contains_properly(owners, pieces)
    pieces[cut] = shapely.intersection(pieces[cut], owners[cut])
    kept = shapely.area(pieces) > 0
    which, cell, pieces = which[kept], cell[kept], pieces[kept]
    lost = 1 - np.bincount(which, shapely.area(pieces), len(regions)) / areas
    if lost.max() > 1e-6:
        which_one = f"{name}[{lost.argmax()}]" if len(regions) > 1 else name
        raise ValueError(
            f"{100 * lost.max():.3g}% of `{which_one}` is off the mesh. Give the mesh a buffer, or "
            "clip the polygon to it."
        )
    centroids = shapely.get_coordinates(shapely.centroid(pieces)) - corners[cell, 0]
    edges = (corners[cell, 1:] - corners[cell, :1]).swapaxes(1, 2)
    shares = np.linalg.solve(edges, centroids[..., None])[..., 0]
    shares = np.maximum(np.column_stack([1 - shares.sum(axis=1), shares]), 0.0)
    return Pieces(which, cell, shapely.area(pieces), shares)
