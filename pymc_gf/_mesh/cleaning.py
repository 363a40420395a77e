"""Outlines without the hairline cracks, slivers and doubled corners that GIS files hold.

Triangles are no wider than the gap or the strip that they lie beside, so a hairline would take
millions of them. Growing a region by half a tolerance and shrinking it again closes the narrower
gaps, and the reverse removes the narrower strips: the *closing* and *opening* of morphology.
"""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._geometry.refinement import FINEST
from .outlines import load_shapely, without

if TYPE_CHECKING:
    from shapely import Geometry

# The default tolerance, as a share of the spacing or of a 50th of the extent if that is less; and
# the largest, for gaps that take too many triangles. With each, the share by which area may change.
_USUAL, _USUAL_CHANGE = 1 / 50, 1e-3
_WIDEST, _WIDEST_CHANGE = 1 / 20, 1e-2
# In tolerances: a narrow part is a hairline from this length on, since a shorter one takes few
# triangles; a corner is doubled if it is this near to another, or to a side; and a mended shore may
# move this far, which rids it of the short sides that growing and shrinking leave.
_LONG, _DOUBLED, _SMOOTHING = 20, 0.1, 0.25
# Corners down to 23 degrees keep their tips in growing and shrinking.
_JOINS = {"join_style": "mitre", "mitre_limit": 5.0}


class Version(NamedTuple):
    """A region to mesh in place of the given one."""

    region: "Geometry"
    tolerance: float
    is_mended: bool


def versions(
    region: "Geometry",
    holes: list["Geometry"],
    spacing: float,
    buffer: float,
    simplify: float,
    tolerance: float | None,
) -> Iterator[Version]:
    """Yield regions to try in turn for a `region`, from which the `holes` have been cut.

    By default, one with no hairline and no doubled corner comes first as it is.
    """
    plain = region.simplify(simplify)
    if tolerance == 0:
        yield Version(plain, 0.0, False)
        return
    extent = np.subtract(region.bounds[2:], region.bounds[:2]).max()
    finest, scale = 4 * FINEST * (extent + 2 * buffer), min(spacing, extent / 50)
    usual = tolerance or max(_USUAL * scale, 2 * finest)
    # The area changes by at most half the perimeter times the width, so this one is always safe.
    # Faults are looked for at this width, which is least where a coast has most real detail.
    safe = tolerance or np.clip(2 * _USUAL_CHANGE * region.area / region.length, 2 * finest, usual)

    @functools.cache
    def smoothed(width: float) -> "Geometry":
        # A hole that was named is a wall however thin it is, so it is widened and not closed.
        walls = [hole.buffer(0.55 * width, **_JOINS) for hole in holes if _is_thin(hole, width)]
        return _closed_and_opened(without(region, walls), width, finest)

    def mended(width: float, change: float) -> Version | None:
        nearest = max(_DOUBLED * min(width, safe), finest)
        found = _spread(smoothed(width).simplify(_SMOOTHING * width), nearest)
        if found.is_empty or abs(found.area / region.area - 1) > change:
            return None
        return Version(_spread(found.simplify(simplify), nearest), width, True)

    if tolerance:
        if (version := mended(tolerance, np.inf)) is None:
            raise ValueError(f"All of `outline` is narrower than `{tolerance=}`. Lower that.")
        yield version
        return
    is_spread = load_shapely().minimum_clearance(plain) >= max(_DOUBLED * safe, finest / 2)
    if is_clean := is_spread and not _has_hairline(region, smoothed(safe), safe):
        yield Version(plain, safe, False)
    if version := mended(usual, _USUAL_CHANGE) or mended(safe, _WIDEST_CHANGE):
        yield version
    elif not is_clean:
        yield Version(plain, 0.0, False)
    for width in usual, _WIDEST * scale:
        if version and width > version.tolerance and (version := mended(width, _WIDEST_CHANGE)):
            yield version


def _is_thin(shape: "Geometry", width: float) -> bool:
    return shape.length > 2 * _LONG * width and shape.buffer(-width / 2).is_empty


def _closed_and_opened(region: "Geometry", width: float, finest: float) -> "Geometry":
    """Return `region` without gaps and strips below `width`, but with islets down to `finest`."""
    shapely = load_shapely()
    closed = region.buffer(width / 2, **_JOINS).buffer(-width / 2, **_JOINS)
    opened = closed.buffer(-width / 2, **_JOINS).buffer(width / 2, **_JOINS)
    parts = shapely.get_parts(closed)
    small = parts[shapely.length(parts) < 2 * _LONG * width]
    islets = small[~shapely.is_empty(shapely.buffer(small, -finest / 2))]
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


def _spread(region: "Geometry", nearest: float) -> "Geometry":
    """Return `region`, rounded to a grid if that is needed to weld corners that nearly touch."""
    shapely = load_shapely()
    if region.is_empty or shapely.minimum_clearance(region) >= nearest:
        return region
    # The second call keeps the coordinates, and has later operations work in floats again.
    return shapely.set_precision(shapely.set_precision(region, nearest), 0)
