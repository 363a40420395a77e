"""The reference system that a mesh shares with the places and the polygons that meet it."""

from typing import Any

from .._graph.inputs.labelled import in_plane, labelled
from .._graph.inputs.systems import is_geographic, require_same_system


def with_places(crs: str | None, places: object, name: str) -> str | None:
    """Return `crs`, or else the system of `places`. Refuse another system, and degrees."""
    if (found := labelled(places, name)) is None:
        return crs
    require_same_system(crs, found.crs, name)
    in_plane(found, name)
    return crs or found.crs


def with_shapes(crs: str | None, shapes: Any, name: str) -> str | None:
    """As `with_places`, for GeoPandas' geometries of any type, or a list of those."""
    if isinstance(shapes, list | tuple):
        for one in shapes:
            crs = with_shapes(crs, one, name) if hasattr(one, "crs") else crs
        return crs
    if getattr(shapes, "crs", None) is None:
        return crs
    require_same_system(crs, own := shapes.crs.to_wkt(), name)
    if is_geographic(own):
        raise ValueError(
            f"`{name}` is in degrees, which are no plane: a degree of longitude shrinks towards "
            f"the poles. Project it, as by `{name}.to_crs({name}.estimate_utm_crs())`, or use "
            "`gf.Mesh.sphere` and its `subset`."
        )
    return crs or own
