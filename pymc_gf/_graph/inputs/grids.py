"""What an xarray grid says of itself: its axes, its reference system and its true values."""

import warnings
from typing import TypeAlias, TypeVar

import numpy as np
import xarray as xr

from .systems import geo_package, is_geographic

Grid: TypeAlias = xr.DataArray | xr.Dataset
G = TypeVar("G", xr.DataArray, xr.Dataset)

#: The names that the two axes of a map may have, east first.
_AXES = ("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("easting", "northing")
#: The same for the attributes by which the CF conventions mark them.
_CF_AXES = (
    ("longitude", "latitude"),
    ("projection_x_coordinate", "projection_y_coordinate"),
    *((f"degree{s}{e}", f"degree{s}{n}") for s in ("", "s") for e, n in ("en", ("_e", "_n"))),
    *((f"degree{s}_east", f"degree{s}_north") for s in ("", "s")),
)
_CF_MISSING, _CF_PACKING = ("_FillValue", "missing_value"), {"scale_factor": 1, "add_offset": 0}
#: The attributes that rioxarray reads, and xarray does not.
_RIO_MISSING, _RIO_SYSTEM = {"nodata", "nodatavals", "fill_value"}, ("crs", "proj:")
# A place has at most three coordinates, so an array with more unnamed columns may be a grid.
_MOST_UNNAMED_COLUMNS = 3


def _marks(coordinate: xr.DataArray) -> set[str]:
    return {str(coordinate.attrs.get(key, "")).lower() for key in ("standard_name", "units")}


def _axes_among(grid: Grid, names: list[str]) -> tuple[str, str] | None:
    """Return those of the `names` that run east and north, by attributes or else by name."""
    by_mark = {mark: name for name in names for mark in _marks(grid[name])}
    by_name = {name.lower(): name for name in names}
    for found, pairs in ((by_mark, _CF_AXES), (by_name, _AXES)):
        for east, north in pairs:
            if east in found and north in found:
                return found[east], found[north]
    return None


def map_axes(thing: object) -> tuple[str, str] | None:
    """Return the dimensions that run east and north, if `thing` is a grid that can be read."""
    if not isinstance(thing, Grid):
        return None
    axes = _axes_among(thing, [str(dim) for dim in thing.dims if dim in thing.coords])
    curved = [str(name) for name, one in thing.coords.items() if one.ndim > 1]
    if axes and _axes_among(thing, curved) and all(_only_counts(thing[dim]) for dim in axes):
        return None
    return axes


def _only_counts(axis: xr.DataArray) -> bool:
    """Say whether an axis numbers its cells, and does not say where they are."""
    if axis.dtype.kind not in "iuf" or _marks(axis) - {"", "1"}:
        return False
    return 0 <= axis.values.min() <= 1 and bool(np.all(np.abs(np.diff(axis.values)) == 1))


def holds_coordinates(thing: Grid) -> bool:
    """Say whether the values of `thing` are coordinates, with a row for each point."""
    if isinstance(thing, xr.Dataset) or thing.ndim > 2:
        return False
    if not thing.ndim or (thing.ndim == 1 and thing.name in thing.coords):
        return True
    columns = thing[thing.dims[-1]]
    if thing.ndim == 2 and columns.dtype.kind in "OUST":
        return True
    labels = [str(name) for name, one in thing.coords.items() if one.ndim]
    if _axes_among(thing, [*map(str, thing.dims), *labels]):
        return False
    if thing.ndim == 1:
        return True
    if grid_mapping(thing) is not None or any(thing[name].ndim > 1 for name in labels):
        return False
    is_bare = thing.dims == ("dim_0", "dim_1")
    is_counted = columns.dtype.kind in "iu" and _only_counts(columns)
    return is_counted and (is_bare or columns.size <= _MOST_UNNAMED_COLUMNS)


def _is_mapping(variable: xr.DataArray) -> bool:
    return bool({"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(variable.attrs))


def grid_mapping(grid: Grid) -> xr.DataArray | None:
    """Return the coordinate that describes the reference system, which CF calls a grid mapping."""
    return next((one for one in grid.coords.values() if not one.ndim and _is_mapping(one)), None)


def with_mapping(grid: G) -> G:
    """Return `grid` with its reference system, if it has one, as the WKT of a coordinate."""
    layers: list[Grid] = [grid]
    if isinstance(grid, xr.Dataset):
        # A file that is opened plainly has its reference system among the variables.
        grid = grid.set_coords([n for n in grid if not grid[n].ndim and _is_mapping(grid[n])])
        layers += grid.data_vars.values()
    if (mapping := grid_mapping(grid)) is not None:
        if "crs_wkt" in mapping.attrs:
            return grid
        crs = geo_package("pyproj").CRS.from_cf(mapping.attrs)
        return grid.assign_coords({mapping.name: mapping.assign_attrs(crs_wkt=crs.to_wkt())})
    for layer in layers:
        if any(str(key).startswith(_RIO_SYSTEM) for key in layer.attrs):
            geo_package("rioxarray")
            if crs := layer.rio.crs:
                return grid.assign_coords(spatial_ref=((), 0, {"crs_wkt": crs.to_wkt()}))
    return grid


def system_of_grid(grid: Grid) -> str | None:
    """Return the grid's reference system, if it has one."""
    mapping = grid_mapping(with_mapping(grid))
    return None if mapping is None else mapping.attrs["crs_wkt"]


def is_in_degrees(grid: Grid, east: str) -> bool:
    """Say whether the axis `east` is a longitude: by the system, or else by its own labels."""
    if (crs := system_of_grid(grid)) is not None:
        return is_geographic(crs)
    words = {east.lower(), *_marks(grid[east])}
    return any(word.startswith(("lon", "degree", "grid_lon")) for word in words)


def is_packed(layer: xr.DataArray) -> bool:
    """Say whether the values of `layer` have yet to be scaled or shifted."""
    return any(np.any(layer.attrs.get(key, plain) != plain) for key, plain in _CF_PACKING.items())


def decoded(layer: xr.DataArray) -> xr.DataArray:
    """Return the values that `layer` stands for: unpacked, and NaN where they are missing."""
    if layer.dtype.kind not in "iuf":
        return layer
    if any(len(set(np.ravel(layer.attrs.get(key, 0)))) > 1 for key in ("scales", "offsets")):
        raise ValueError(
            "The bands of this raster are packed with different scales or offsets. Open it by "
            "`rioxarray.open_rasterio(path, band_as_variable=True)`."
        )
    coding = {*_CF_MISSING, *_CF_PACKING, *_RIO_MISSING, "_Unsigned"}
    if not coding & set(layer.attrs):
        return layer
    variable = layer.variable.copy(deep=False)
    variable.encoding = {}
    missing = [variable.attrs.pop(key) for key in _CF_MISSING if key in variable.attrs]
    if _RIO_MISSING & set(variable.attrs):
        geo_package("rioxarray")
        missing.append(xr.DataArray(variable).rio.nodata)
    if missing := [value for given in missing if given is not None for value in np.ravel(given)]:
        # An attribute often has more digits than the single-precision cells that it marks.
        kind = layer.dtype if layer.dtype.kind == "f" else None
        variable.attrs["_FillValue"], *others = np.unique(np.array(missing, kind))
        variable.attrs |= {"missing_value": others} if others else {}
    with warnings.catch_warnings():
        # xarray remarks on several marks of missing cells, and rightly masks them all.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        found = xr.decode_cf(
            xr.Dataset({"_values": variable}), decode_times=False, decode_timedelta=False
        )["_values"].variable
    found.attrs = {key: value for key, value in layer.attrs.items() if key not in coding}
    return xr.DataArray(found, layer.coords, name=layer.name)
