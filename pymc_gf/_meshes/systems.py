"""The reference system that a mesh shares with the places and the polygons that meet it."""

from .._graph.labelled import labelled, require_same_system


def with_places(crs: str | None, places: object, name: str) -> str | None:
    """Return `crs`, or else the system of `places`. Refuse them if they have another."""
    if (found := labelled(places, name)) is None:
        return crs
    return _shared(crs, found.crs, found.in_degrees, name)


def with_shapes(crs: str | None, shapes: object, name: str) -> str | None:
    """As `with_places`, for GeoPandas' geometries of any type, or a list of those."""
    if isinstance(shapes, list | tuple):
        for one in shapes:
            crs = with_shapes(crs, one, name) if hasattr(one, "crs") else crs
        return crs
    if (own := getattr(shapes, "crs", None)) is None:
        return crs
    return _shared(crs, own.to_wkt(), own.is_geographic, name)


def _shared(crs: str | None, own: str | None, in_degrees: bool, name: str) -> str | None:
    require_same_system(crs, own, name)
    if in_degrees:
        target = "mesh.crs" if crs else f"{name}.estimate_utm_crs()"
        raise ValueError(
            f"`{name}` is in degrees, but a mesh takes its coordinates as lengths, and a degree of "
            f"longitude shrinks towards the poles. Project it, as by `{name}.to_crs({target})` or "
            f"`{name}.rio.reproject(crs)`, or use `gf.Mesh.sphere` with `gf.sphere_points`."
        )
    return crs or own
