"""Outlines without the hairline cracks, slivers and doubled corners that GIS files hold.

Triangles are no wider than the gap or the strip that they lie beside, so a hairline would take
millions of them. Growing a region by half a tolerance and shrinking it again closes the narrower
gaps, and the reverse removes the narrower strips: the *closing* and *opening* of morphology.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from .._geometry.refinement import FINEST
from .outlines import load_shapely, without

if TYPE_CHECKING:
    from shapely import Geometry

# The default tolerance is at most this share of the spacing. Closing or opening changes the area by
# at most half the perimeter times the tolerance, which is kept below this share of the area.
_OF_SPACING, _AREA_CHANGE = 1 / 50, 1e-3
# Where the gaps that are left take too many triangles, the default is raised by this factor, up to
# these shares of the spacing and of the extent, while the area changes by less than this share.
_RAISE, _MOST_OF_SPACING, _MOST_OF_EXTENT, _MOST_AREA_CHANGE = 3, 1 / 20, 1e-3, 1e-2
# In tolerances: a narrow part is a hairline from this length on, since a shorter one takes few
# triangles; a corner is doubled if it is this near to another, or to a side; and a mended shore may
# move this far, which rids it of the short sides that growing and shrinking leave.
_LONG, _DOUBLED, _SMOOTHING = 20, 0.1, 0.25
# Corners down to 23 degrees keep their tips in growing and shrinking.
_JOINS = {"join_style": "mitre", "mitre_limit": 5.0}


def versions(
    outline: "Geometry",
    holes: list["Geometry"],
    spacing: float,
    buffer: float,
    simplify: float,
    tolerance: float | None,
) -> Iterator[tuple["Geometry", float, bool]]:
    """Yield regions to mesh, the most faithful first, with the tolerance and whether it was used.

    A region with no hairline and no doubled corner comes first as it is.
    """
    region = without(outline, holes)
    if tolerance == 0:
        yield region.simplify(simplify), 0.0, False
        return
    extent = np.subtract(region.bounds[2:], region.bounds[:2]).max()
    finest = 4 * FINEST * (extent + 2 * buffer)
    widest = tolerance or min(_MOST_OF_SPACING * spacing, _MOST_OF_EXTENT * extent)
    first = tolerance or max(
        min(_OF_SPACING * spacing, 2 * _AREA_CHANGE * region.area / region.length), 2 * finest
    )
    width = first
    while True:
        nearest = max(_DOUBLED * width, finest)
        # A hole that was named is a wall however thin it is, so it is widened and not closed.
        walls = [hole.buffer(0.55 * width, **_JOINS) for hole in holes if _is_thin(hole, width)]
        smooth = _closed_and_opened(without(region, walls), width, nearest)
        if width == first and not (smooth.is_empty or _has_hairline(region, smooth, width)):
            plain = region.simplify(simplify)
            if _clearance(plain) >= max(min(nearest, _DOUBLED * widest), finest / 2):
                yield plain, width, False
        mended = _spread(smooth.simplify(_SMOOTHING * width), nearest)
        change = abs(mended.area / region.area - 1)
        if tolerance and mended.is_empty:
            raise ValueError(f"All of `outline` is narrower than `{tolerance=}`. Lower that.")
        if not tolerance and change > _MOST_AREA_CHANGE:
            if width == first:
                yield region.simplify(simplify), 0.0, False
            return
        yield _spread(mended.simplify(simplify), nearest), width, True
        if width >= widest:
            return
        width = min(_RAISE * width, widest)


def _is_thin(shape: "Geometry", width: float) -> bool:
    return shape.length > 2 * _LONG * width and shape.buffer(-width / 2).is_empty


def _closed_and_opened(region: "Geometry", width: float, nearest: float) -> "Geometry":
    """Return `region` without gaps and strips narrower than `width`, but with its islets."""
    shapely = load_shapely()
    closed = region.buffer(width / 2, **_JOINS).buffer(-width / 2, **_JOINS)
    opened = closed.buffer(-width / 2, **_JOINS).buffer(width / 2, **_JOINS)
    parts = shapely.get_parts(closed)
    small = parts[shapely.length(parts) < 2 * _LONG * width]
    islets = small[~shapely.is_empty(shapely.buffer(small, -nearest / 2))]
    return shapely.union_all([opened, *islets]) if len(islets) else opened


def _has_hairline(region: "Geometry", smooth: "Geometry", width: float) -> bool:
    """Say whether some long shore of `region` is far from every shore of its `smooth` version."""
    shapely, length = load_shapely(), _LONG * width
    rings = shapely.get_parts(region.boundary)
    before, after = (
        shapely.get_coordinates(shapely.segmentize(lines, length / 2))
        for lines in (rings[shapely.length(rings) > 2 * length], smooth.boundary)
    )
    return bool(np.isinf(KDTree(after).query(before, distance_upper_bound=length)[0]).any())


def _clearance(region: "Geometry") -> float:
    """Return the least distance from a corner to another, or to a side that it is not on."""
    return load_shapely().minimum_clearance(region)


def _spread(region: "Geometry", nearest: float) -> "Geometry":
    """Return `region`, rounded to a grid if that is needed to weld corners that nearly touch."""
    if region.is_empty or _clearance(region) >= nearest:
        return region
    shapely = load_shapely()
    # The second call keeps the coordinates, and has later operations work in floats again.
    return shapely.set_precision(shapely.set_precision(region, nearest), 0)
