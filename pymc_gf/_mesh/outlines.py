"""Regions of the plane, from arrays or Shapely's geometries, and integrals over them."""

from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from .._graph import inputs
from .._numerics.jit import Bools, Floats, Ints

if TYPE_CHECKING:
    from shapely import Geometry

# A polygon that crosses itself is mended if less than this share of its area is in doubt, as with a
# spike or a small loop. With more, its corners are probably out of order.
_IN_DOUBT = 0.01
# However far the shores of a mesh have moved, a polygon may lose only this share of its area.
_MOST_LOST = 0.05


def load_shapely() -> ModuleType:
    try:
        import shapely
    except ImportError:
        raise ImportError("Polygons need Shapely: `pip install 'pymc_gf[mesh]'`.") from None
    return shapely


def is_geometry(thing: Any) -> bool:
    # GeoPandas computes this attribute, so its class is asked first.
    return hasattr(type(thing), "__geo_interface__") or hasattr(thing, "__geo_interface__")


def _parts(thing: Any, name: str) -> list["Geometry"]:
    """Return the single geometries in `thing`, or the polygon whose corners are its rows."""
    shapely = load_shapely()
    if thing is None:
        return []
    if isinstance(thing, shapely.Geometry):
        if hasattr(thing, "geoms"):
            return [one for part in thing.geoms for one in _parts(part, name)]
        is_ring = thing.geom_type.startswith("Line") and thing.is_closed and len(thing.coords) > 3
        thing = shapely.force_2d(thing)
        inputs.require_finite(shapely.get_coordinates(thing), name)
        return [shapely.Polygon(thing) if is_ring else thing]
    if is_geometry(thing):
        if hasattr(thing, "geom_type") and hasattr(thing, "geometry"):
            return [one for row in thing.geometry for one in _parts(row, name)]
        described = thing.__geo_interface__
        shapes = [one.get("geometry", one) for one in described.get("features", [described])]
        return [one for own in shapes if own for one in _parts(shapely.geometry.shape(own), name)]
    if np.iterable(thing) and any(map(is_geometry, thing)):
        return [one for item in thing for one in _parts(item, name)]
    corners = inputs.numbers(thing, name)
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
        raise ValueError(
            f"`{name}` has shape {corners.shape}. Give three or more corners, with shape "
            "(corners, 2), or a Shapely geometry."
        )
    inputs.require_finite(corners, name)
    return [shapely.Polygon(corners)]


def _polygons(parts: list["Geometry"], name: str) -> list["Geometry"]:
    """Return the `parts` that have an area, made valid."""
    shapely, found = load_shapely(), []
    polygons = [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]
    total = shapely.area(polygons).sum()
    for polygon in polygons:
        if polygon.is_valid:
            found.append(polygon)
            continue
        valid = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
        if abs(valid.area - polygon.area) > _IN_DOUBT * total:
            fault, _, place = shapely.is_valid_reason(polygon).rstrip("]").partition("[")
            fault = "crosses itself" if "ntersection" in fault else f"is faulty ({fault.lower()})"
            raise ValueError(
                f"`{name}` {fault} at ({place.replace(' ', ', ')}). List the corners in their "
                "order along the shore, or mend it with `shapely.make_valid`."
            )
        found += [] if valid.is_empty else [valid]
    return found


def as_region(thing: Any, name: str) -> "Geometry":
    """Return a valid region, without the lines and points that mending and clipping leave."""
    if not (polygons := _polygons(parts := _parts(thing, name), name)):
        held = "no geometry"
        if parts:
            held = f"{'an empty' if parts[0].is_empty else 'a'} {parts[0].geom_type}"
        raise ValueError(
            f"`{name}` holds {held}, which encloses nothing. Give a polygon, such as its `buffer` "
            "or `convex_hull`."
        )
    return polygons[0] if len(polygons) == 1 else load_shapely().union_all(polygons)


def _items(things: Any, name: str) -> dict[str, Any]:
    """Return the items of a sequence by name. One geometry, or one array of corners, is one."""
    things = getattr(things, "geometry", things)
    if isinstance(things, load_shapely().Geometry) or (
        len(things := list(things)) and not is_geometry(things[0]) and np.ndim(things[0]) == 1
    ):
        return {name: things}
    return {f"{name}[{k}]": thing for k, thing in enumerate(things)}


def as_regions(things: Any, name: str) -> list["Geometry"]:
    """Return a region for each item of a sequence."""
    return [as_region(thing, own) for own, thing in _items(things, name).items()]


def contains(region: "Geometry", points: Floats) -> Bools:
    """Say which `points` lie in a `region`, or on its edge."""
    load_shapely().prepare(region)
    return load_shapely().intersects_xy(region, points[:, 0], points[:, 1])


def as_holes(holes: Any, outline: "Geometry") -> list["Geometry"]:
    """Return the regions to cut out of an `outline`."""
    found = []
    for k, (name, thing) in enumerate(_items([] if holes is None else holes, "holes").items()):
        parts = _parts(thing, name)
        # Clipping leaves empty rows, and lines along the shore. A line across the region is meant
        # as a wall, and `as_region` refuses it.
        if not _polygons(parts, name) and all(
            outline.intersection(part).difference(outline.boundary).length <= 1e-6 * outline.length
            for part in parts
        ):
            continue
        if not outline.intersects(hole := as_region(thing, name)):
            raise ValueError(
                f"Hole {k}, at {hole.representative_point().coords[0]}, lies outside `outline`. "
                "Leave it out, or check the order and units of its coordinates."
            )
        found.append(hole)
    return found


def without(region: "Geometry", holes: list["Geometry"]) -> "Geometry":
    """Return what is inside `region`, and outside the `holes`."""
    if holes and (region := region.difference(load_shapely().union_all(holes))).is_empty:
        raise ValueError("The `holes` cover all of `outline`. Check which is which.")
    return region


class Overlaps(NamedTuple):
    """What some regions cover of a mesh's cells, with an entry or a row for each piece."""

    region: Ints
    cell: Ints
    volume: Floats
    centroid: Floats  #: As weights on the cell's vertices.

    def integrals(self, cells: Ints, count: int) -> sparse.csr_array:
        """Return the integral over each region of each of `count` hat functions."""
        # A hat function is linear in a cell, so its mean over a piece is its value at the centroid.
        entries = (self.volume[:, None] * self.centroid).ravel()
        where = self.region.repeat(cells.shape[1]), cells[self.cell].ravel()
        return sparse.csr_array((entries, where), (self.region.max() + 1, count))


def overlaps_of(
    vertices: Floats, cells: Ints, regions: list["Geometry"], name: str, reach: float
) -> Overlaps:
    """Return the pieces into which triangles cut some `regions`.

    These must lie on the triangles, but for a strip of width `reach` along their shores.
    """
    shapely, corners = load_shapely(), vertices[cells]
    triangles, areas = shapely.polygons(corners), shapely.area(regions)
    which, cell = shapely.STRtree(triangles).query(regions, "intersects")
    pieces, owners = triangles[cell], np.array(regions)[which]
    shapely.prepare(regions)
    cut = ~shapely.contains_properly(owners, pieces)
    pieces[cut] = shapely.intersection(pieces[cut], owners[cut])
    kept = shapely.area(pieces) > 0
    which, cell, pieces = which[kept], cell[kept], pieces[kept]
    lost = 1 - np.bincount(which, shapely.area(pieces), len(regions)) / areas
    lost[lost <= np.clip(reach * shapely.length(regions) / areas, 1e-6, _MOST_LOST)] = 0.0
    if lost.any():
        which_one = f"{name}[{lost.argmax()}]" if len(regions) > 1 else name
        raise ValueError(
            f"{100 * lost.max():.3g}% of `{which_one}` is off the mesh. Give the mesh a buffer, or "
            "clip the polygon to it."
        )
    centroids = shapely.get_coordinates(shapely.centroid(pieces)) - corners[cell, 0]
    edges = (corners[cell, 1:] - corners[cell, :1]).swapaxes(1, 2)
    shares = np.linalg.solve(edges, centroids[..., None])[..., 0]
    shares = np.maximum(np.column_stack([1 - shares.sum(axis=1), shares]), 0.0)
    return Overlaps(which, cell, shapely.area(pieces), shares)
