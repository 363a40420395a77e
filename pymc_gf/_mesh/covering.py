"""Triangles over a region of the plane and its buffer."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._geometry.locate import Shore
from .._geometry.refinement import TooFine, triangulate
from .._geometry.sites import distinct_rows
from .._numerics.jit import Bools, Floats, Ints
from .._numerics.settings import check_number
from . import cleaning
from .limits import lattice_size, require_room
from .outlines import contains, load_shapely, without

if TYPE_CHECKING:
    from shapely import Geometry

# Away from the data, edges grow by this much for each unit of distance, and up to this factor.
_GROWTH, _COARSEST = 0.5, 4.0
# Refinement may cut the shores into so many segments, and some more for each corner and for each
# spacing of their length, of which a real coast takes about two. A mended outline is given up
# sooner than a clean one, for a larger tolerance. The last attempt may go much further.
_SEGMENTS, _EACH_IF_MENDED, _EACH_IF_CLEAN, _EACH_AT_LAST = 10_000, 4, 20, 400


class Cover(NamedTuple):
    vertices: Floats
    cells: Ints
    outside: Bools  #: For each cell, whether it lies beyond the region.
    shore: Shore  #: The outline as it was given.
    tolerance: float  #: That with which the outline was mended, or zero if it was not.


def cover(
    outline: "Geometry",
    holes: list["Geometry"],
    spacing: float | None,
    buffer: float,
    near: Floats | None,
    fill_holes: bool,
    simplify: float,
    tolerance: float | None,
) -> Cover:
    """Return triangles whose edges follow an `outline` and its `holes`, mended where they must."""
    region = without(outline, holes)
    extent = np.subtract(region.bounds[2:], region.bounds[:2])
    spacing = extent.max() / 50 if spacing is None else spacing
    check_number("spacing", spacing, 1e-300)
    check_number("buffer", buffer, 0)
    check_number("simplify", simplify, 0)
    if tolerance is not None:
        check_number("tolerance", tolerance, 0)
    count = lattice_size(extent + 2 * buffer, spacing) + region.length / float(spacing)
    require_room(count, 2, "raise `spacing`, or lower `buffer`", delaunay=True)

    def attempt(version: cleaning.Version, each: int) -> Cover:
        vertices, cells = _triangles(version.region, spacing, buffer, near, fill_holes, each)
        outside = ~contains(version.region, vertices[cells].mean(axis=1))
        ends, segments = _segments(region.boundary.segmentize(spacing))
        # Growing and shrinking move a sharp corner by a little more than the tolerance.
        shore = Shore(ends[segments], 2 * version.tolerance + simplify)
        mended_with = float(version.tolerance) if version.is_mended else 0.0
        return Cover(vertices, cells, outside, shore, mended_with)

    costly = None
    for version in cleaning.versions(region, holes, spacing, buffer, simplify, tolerance):
        try:
            return attempt(version, _EACH_IF_MENDED if version.is_mended else _EACH_IF_CLEAN)
        except TooFine as error:
            failure = error
            if error.is_costly and (costly is None or costly.is_mended):
                costly = version
    if costly:
        try:
            return attempt(costly, _EACH_AT_LAST)
        except TooFine as error:
            failure = error
    raise ValueError(
        f"The outline or its buffer has a gap or a strip too narrow to mesh, near "
        f"{failure.place.tolist()}. Give a `tolerance` above its width to remove it, or widen it."
    )


def _filled(region: "Geometry") -> "Geometry":
    shapely = load_shapely()
    return shapely.union_all(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(region))))


def _segments(lines: "Geometry") -> tuple[Floats, Ints]:
    """Return the distinct corners of some `lines`, and the two that each segment joins."""
    shapely = load_shapely()
    ends, line = shapely.get_coordinates(shapely.get_parts(lines), return_index=True)
    first, corner = distinct_rows(ends + 0.0)
    return ends[first], np.column_stack([corner[:-1], corner[1:]])[line[:-1] == line[1:]]


def _triangles(
    region: "Geometry",
    spacing: float,
    buffer: float,
    near: Floats | None,
    fill_holes: bool,
    each: int,
) -> tuple[Floats, Ints]:
    shapely, filled = load_shapely(), _filled(region)
    whole = filled.buffer(buffer).simplify(buffer / 20) if buffer else filled
    if fill_holes:
        whole = _filled(whole)
    else:
        whole = whole.difference(filled.difference(region)) if buffer else region
    lines = shapely.union(region.boundary, whole.boundary)
    corners, segments = _segments(lines)
    data = KDTree(
        shapely.get_coordinates(region.boundary.segmentize(spacing)) if near is None else near
    )

    def size(points: Floats) -> Floats:
        distance = np.zeros(len(points))
        away = ~contains(region, points) if near is None else slice(None)
        distance[away] = data.query(points[away])[0] - (1 if near is None else 2) * spacing
        distance = np.maximum(distance, 0.0)
        return np.minimum(spacing + _GROWTH * distance, _COARSEST * spacing)

    def check(count: int) -> None:
        require_room(count, 2, "raise `spacing`, `simplify` or `tolerance`", delaunay=True)

    most = _SEGMENTS + each * (len(segments) + lines.length / spacing)
    return triangulate(
        corners, segments, spacing, size, lambda points: contains(whole, points), most, check
    )
