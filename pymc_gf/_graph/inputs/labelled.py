"""*Labelled* places: the points of a GeoDataFrame, or the unmasked cells of an xarray grid.

They stand for an array of coordinates, and give results their own index, shape and reference
system back. A reference system is held as its well-known text.
"""

import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..._numerics.jit import Floats
from .grids import (
    Grid,
    decoded,
    grid_mapping,
    holds_coordinates,
    is_in_degrees,
    is_packed,
    map_axes,
    system_of_grid,
    with_mapping,
)
from .systems import is_geographic, require_same_system, unlike_system


@dataclass(frozen=True, eq=False)
class Labelled(ABC):
    """Places with the coordinates `X`, of shape ``(n, d)``."""

    X: Floats
    crs: str | None
    in_degrees: bool  #: Whether `X` starts with longitude and latitude, which are no plane.

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return np.array(self.X, dtype)

    def __len__(self) -> int:
        return len(self.X)

    @abstractmethod
    def label(self, data: xr.Dataset, dim: str) -> xr.Dataset:
        """Return `data`, whose dimension `dim` runs over these places, with their labels."""

    def values_of(self, y: Any) -> Any:
        """Return `y` with one entry for each place, if it is laid out as they are."""
        return y


@dataclass(frozen=True, eq=False)
class _LabelledPoints(Labelled):
    geometry: Any  #: A GeoSeries.

    def label(self, data: xr.Dataset, dim: str) -> xr.Dataset:
        index = self.geometry.index
        if dim not in data.coords:
            if isinstance(index.name, str) and index.name not in (*data.dims, *data.data_vars):
                data, dim = data.rename({dim: index.name}), index.name
            data = data.assign_coords(
                xr.Coordinates.from_pandas_multiindex(index, dim)
                if index.nlevels > 1
                else {dim: index.to_numpy()}
            )
        data = data.assign_coords(geometry=(dim, self.geometry.to_numpy()))
        return data.assign_attrs({"crs": self.crs} if self.crs else {})


@dataclass(frozen=True, eq=False)
class LabelledGrid(Labelled):
    kept: xr.DataArray  #: True at the unmasked cells, with all the grid's coordinates.

    def label(self, data: xr.Dataset, dim: str) -> xr.Dataset:
        kept, data = self.kept, data.copy()
        spread = {}
        for name, array in data.data_vars.items():
            array = array.transpose(..., dim)
            cells = np.full((*array.shape[:-1], *kept.shape), np.nan)
            cells[..., kept.values] = array.values
            # By this attribute, a raster that is written declares NaN as its nodata.
            attrs = array.attrs | {"_FillValue": np.nan}
            spread[name] = (*array.dims[:-1], *kept.dims), cells, attrs
        data = data.drop_dims(dim).assign_coords(kept.coords).assign(spread)
        if (mapping := grid_mapping(kept)) is not None:
            for array in data.data_vars.values():
                array.encoding["grid_mapping"] = str(mapping.name)
        return data

    def values_of(self, y: Any) -> Any:
        if not (isinstance(y, xr.DataArray) and set(self.kept.dims) <= set(y.dims)):
            return y
        y = _without_band(y)
        if not all(y[dim].variable.equals(self.kept[dim].variable) for dim in self.kept.dims):
            raise ValueError("`y` and `X` are different grids. Use `y.interp_like(X)` first.")
        require_same_system(self.crs, system_of_grid(y), "y")
        values = decoded(y).transpose(..., *self.kept.dims).values
        if y.dtype == bool and values[..., self.kept.values].all() and not values.all():
            raise ValueError(
                "`X` leaves out every cell in which `y` is False, since False masks a cell of `X`. "
                "To keep those absences, give a grid of numbers as `X`, such as `y.astype(float)`."
            )
        return values[..., self.kept.values]


def _without_band(grid: Any) -> Any:
    """Remove the dimension that a raster of one band is opened with."""
    return grid.squeeze("band", drop=True) if grid.sizes.get("band") == 1 else grid


def _has_value(layer: xr.DataArray) -> xr.DataArray:
    return layer if layer.dtype == bool else decoded(layer).notnull()


def _unmasked(grid: Any, east: str, north: str) -> xr.DataArray:
    if isinstance(grid, xr.DataArray):
        kept = _has_value(grid)
    else:
        layers = [layer for layer in grid.data_vars.values() if {east, north} <= set(layer.dims)]
        dims = [dim for dim in grid.dims if dim not in (east, north)] + [north, east]
        dims = max((layer.dims for layer in layers), key=len, default=dims)
        kept = xr.DataArray(np.ones([grid.sizes[dim] for dim in dims], bool), dims=dims)
        for layer in layers:
            kept = kept & _has_value(layer).variable
    kept = kept.all("band") if "band" in kept.dims else kept
    coords = {name: one for name, one in grid.coords.items() if set(one.dims) <= set(kept.dims)}
    return xr.DataArray(kept.values, coords, kept.dims)


def _grid(grid: Any, name: str, east: str, north: str) -> LabelledGrid:
    kept = _unmasked(with_mapping(_without_band(grid)), east, north)
    if not kept.any():
        raise ValueError(f"Every cell of `{name}` is masked. Use NaN or False only for the others.")
    columns, cells = [], dict(zip(kept.dims, np.nonzero(kept.values), strict=True))
    for dim in dict.fromkeys([east, north, *kept.dims]):
        if dim not in kept.coords or kept[dim].dtype.kind not in "iuf":
            raise TypeError(
                f"Each dimension of `{name}` becomes a column of coordinates, but {dim!r} has no "
                "numbers. Give it some with `assign_coords`, or select one of its entries."
            )
        columns.append(kept[dim].values[cells[dim]].astype(np.float64))
    return LabelledGrid(
        np.column_stack(columns), system_of_grid(kept), is_in_degrees(kept, east), kept
    )


def _points(geometry: Any, name: str) -> _LabelledPoints:
    if (bad := np.flatnonzero((geometry.geom_type != "Point") | geometry.is_empty)).size:
        raise ValueError(
            f"`{name}` must hold points, but row {bad[0]} has {geometry.iloc[bad[0]]!r:.60}. Leave "
            "out empty rows, and use `.centroid` for polygons or `.explode()` for multipoints."
        )
    crs = geometry.crs
    # A height above a map is no distance along it.
    in_space = geometry.has_z.all() and (crs is None or crs.is_geocentric)
    X = geometry.get_coordinates(include_z=in_space).to_numpy(np.float64)
    return _LabelledPoints(
        X, crs and crs.to_wkt(), bool(crs and crs.is_geographic), geometry.copy()
    )


def labelled(places: Any, name: str = "X") -> Labelled | None:
    """Return `places` with their labels, or None if they have none, as an array has not."""
    if isinstance(places, Labelled):
        return places
    if (axes := map_axes(places)) is not None:
        return _grid(places, name, *axes)
    if isinstance(places, Grid) and not holds_coordinates(places):
        raise TypeError(
            f"`{name}` has the dimensions {tuple(places.dims)}, but no coordinates along two of "
            "them that run east and north. If it is such a grid, name them `x` and `y`, or `lon` "
            "and `lat`. If it is rotated, curved or scattered, give an array with a row for each "
            "cell, such as `gf.sphere_points(lon, lat)`. If its values are coordinates, give "
            f"`{name}.values`."
        )
    # Whoever has such an object has imported the package.
    geopandas = sys.modules.get("geopandas")
    if geopandas and isinstance(places, geopandas.GeoDataFrame | geopandas.GeoSeries):
        return _points(places.geometry, name)
    return None


def system_of(places: Any) -> str | None:
    """Return the reference system of `places`, if they have one."""
    return None if (found := labelled(places)) is None else found.crs


def with_labels(data: xr.Dataset, places: Any) -> xr.Dataset:
    """Return `data`, which runs along ``point``, with any labels that its `places` have."""
    return data if (found := labelled(places, "Xnew")) is None else found.label(data, "point")


def tagged(variable: Any, places: Any) -> Any:
    """Note on a model's `variable` the labelled `places` that its last axis runs over."""
    variable.tag.gf_places = labelled(places)
    return variable


def in_plane(places: Any, name: str = "X") -> Any:
    """Return `places` as what stands for an array of coordinates. Degrees are refused."""
    if (found := labelled(places, name)) is None:
        return places
    if found.in_degrees:
        raise ValueError(
            f"`{name}` is in degrees, which are no plane: a degree of longitude shrinks towards "
            f"the poles. Project it, as by `{name}.to_crs({name}.estimate_utm_crs())` or "
            f"`{name}.rio.reproject(crs)`, or give `gf.sphere_points({name}, radius=6371)` to a "
            "kernel of three columns or a field on `gf.Mesh.sphere`."
        )
    return found


def in_any_units(places: Any, name: str = "X") -> Any:
    """Return `places` for a use that measures no distances, and so may be in degrees."""
    return places if (found := labelled(places, name)) is None else found.X


def require_system(crs: str | None, places: Any) -> None:
    """Refuse new `places` whose reference system is not the data's `crs`, if both are known."""
    if crs is None or (found := labelled(places, "Xnew")) is None:
        return
    if found.crs is None and found.in_degrees and not is_geographic(crs):
        raise unlike_system("Xnew", "degrees", crs)
    require_same_system(crs, found.crs, "Xnew")


def grid_cells(grid: Any) -> Any:
    """Return a table of a grid's unmasked cells, in the order that `X` or `Xnew` gives them.

    Use it for covariates. A cell is masked if any layer has NaN, False or its nodata value there.
    Packed values are unpacked by their ``scale_factor`` and ``add_offset``.

    Parameters
    ----------
    grid : xarray.DataArray or xarray.Dataset
        With the dimensions ``x`` and ``y``, ``lon`` and ``lat``, ``longitude`` and ``latitude``, or
        ``easting`` and ``northing``, or two that CF attributes mark as such, and perhaps others.

    Returns
    -------
    pandas.DataFrame
        A row for each cell, and a column for each dimension, layer and band. A layer with no name
        is ``value``.

    Examples
    --------
    >>> import numpy as np, xarray as xr, pymc_gf as gf
    >>> depth = xr.DataArray([[5, np.nan], [7, 9]], {"y": [1, 0], "x": [0, 1]}, name="depth")
    >>> gf.grid_cells(depth)
         x    y  depth
    0  0.0  1.0    5.0
    1  0.0  0.0    7.0
    2  1.0  0.0    9.0
    """
    if (axes := map_axes(grid)) is None:
        raise TypeError(
            "`grid` must be an xarray with coordinates along `x` and `y`, or `lon` and `lat`."
        )
    places, grid = _grid(grid, "grid", *axes), _without_band(grid)
    kept = places.kept
    columns = dict(zip(dict.fromkeys([*axes, *kept.dims]), places.X.T, strict=True))
    layers = {grid.name or "value": grid} if isinstance(grid, xr.DataArray) else grid.data_vars
    for name, layer in layers.items():
        bands = layer["band"].values if "band" in layer.dims else [None]
        for band in bands if layer.dims and set(layer.dims) <= {"band", *kept.dims} else ():
            one = layer if band is None else layer.sel(band=band)
            values = decoded(one).broadcast_like(kept).transpose(*kept.dims).values[kept.values]
            # Masking makes floats of whole numbers, such as classes of land cover.
            if not is_packed(one) and "_Unsigned" not in one.attrs and one.dtype.kind in "iu":
                values = values if np.isnan(values).any() else values.astype(one.dtype)
            columns[name if band is None else f"{name}_{band}"] = values
    table = xr.Dataset({name: ("cell", values) for name, values in columns.items()})
    return table.to_dataframe().reset_index(drop=True)
