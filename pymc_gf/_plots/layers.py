"""From what a user wants drawn to *layers*: quantities with one colour scale, in several panels."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._graph import inputs
from .._graph.inputs.grids import decoded, map_axes, system_of_grid, with_mapping
from .._graph.inputs.labelled import labelled
from .._mesh.mesh import Mesh
from .._numerics.jit import Floats

# Enough for a panel a day for a year. Matplotlib takes minutes to lay out more.
_MOST_PANELS = 400
#: The quantiles that bound the band of a curve, if it is given as draws.
_BAND = 0.025, 0.975


class Where(NamedTuple):
    """The places of the values."""

    X: Floats
    names: list[str]  #: Of its columns, or empty.
    crs: str | None = None
    mesh: Mesh | None = None
    #: The dates or labels that one column stands for.
    ticks: Any = None


class Subplot(NamedTuple):
    title: str
    values: Floats
    rows: Any  #: The places that it shows.


class Layer(NamedTuple):
    name: str
    units: str | None
    panels: list[Subplot]
    #: For quantiles, their shares. The panels of one share follow those of the one before.
    shares: tuple[float, ...] = ()


def _has_draws(given: Any) -> bool:
    return isinstance(given, xr.DataArray) and {"chain", "draw"} <= set(given.dims)


def _as_dataset(given: Any) -> xr.Dataset:
    if _has_draws(given):
        draws, attrs = ("chain", "draw"), {"name": given.name} | given.attrs
        return xr.Dataset({"mean": given.mean(draws), "sd": given.std(draws)}, attrs=attrs)
    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name=given.name or "")
    if isinstance(given, xr.Dataset):
        given = with_mapping(given)
        return given.assign({name: decoded(layer) for name, layer in given.data_vars.items()})
    if not isinstance(given, Mapping):
        is_table = hasattr(given, "columns") and {"mean", "sd"} <= set(given.columns)
        given = {n: given[n] for n in ("mean", "sd")} if is_table else {"": given}
    arrays = {name: inputs.numbers(values, "prediction") for name, values in given.items()}
    return xr.Dataset(
        {n: ([f"_{n}{k}" for k in range(one.ndim)], one) for n, one in arrays.items()}
    )


def with_units(label: str, units: str | None) -> str:
    return f"{label} ({units})" if label and units else label or units or ""


def _marked(data: xr.Dataset, axis: str) -> list[str]:
    """Return the coordinates of scattered points that the CF attribute ``axis`` marks so."""
    along = {name: one for name, one in data.coords.items() if one.ndim == 1}
    scattered = (name for name in along if name not in data.dims and not map_axes(data))
    return [name for name in scattered if along[name].attrs.get("axis") == axis]


def _own_places(data: xr.Dataset) -> tuple[xr.Dataset, Where]:
    """Return `data` with its places along the last axes, and those places."""
    if "geometry" in data.coords:
        X = np.array([point.coords[0][:2] for point in data["geometry"].values])
        where = Where(X, ["x", "y"], data.attrs.get("crs"))
        return data.transpose(..., *data["geometry"].dims), where
    if marked := [name for axis in "XYZ" for name in _marked(data, axis)]:
        X = np.column_stack([inputs.numbers(data[name], name) for name in marked])
        return data.transpose(..., *data[marked[0]].dims), Where(X, marked)
    dims = map_axes(data) or next(iter(data.data_vars.values())).dims[-1:]
    if not dims or dims[0] not in data.coords:
        raise TypeError(
            "`prediction` does not say where its values lie. Give `places`: the points, the mesh "
            "or the grid that they are for."
        )
    if len(dims) == 1 and (ticks := data[dims[0]].values).dtype.kind in "MOUT":
        where = Where(np.arange(len(ticks), dtype=np.float64)[:, None], [str(dims[0])], ticks=ticks)
        return data.transpose(..., *dims), where
    columns = np.meshgrid(*(inputs.numbers(data[dim], dim) for dim in dims))
    X = np.column_stack([column.ravel() for column in columns])
    names = [with_units(str(dim), data[dim].attrs.get("units")) for dim in dims]
    return data.transpose(..., *dims[::-1]), Where(X, names, system_of_grid(data))


def _given_places(places: Any) -> Where:
    if isinstance(places, Mesh):
        return Where(places.vertices, [], places.crs, places if places.dim == 2 else None)
    if (found := labelled(places, "places")) is not None:
        return Where(found.X, [], found.crs)
    X, names = inputs.numbers(places, "places"), [*map(str, getattr(places, "columns", ()))]
    X = inputs.coordinates(X.reshape(-1, X.shape[-1]) if X.ndim > 2 else X, "places")[1]
    return Where(X, names)


def _title(array: xr.DataArray, dim: Any, index: int) -> str:
    if dim not in array.coords:
        return f"{index}" if dim.startswith("_") else f"{dim} {index}"
    return _labelled(dim, array[dim].values[index])


def _labelled(dim: str, value: Any) -> str:
    if np.asarray(value).dtype.kind == "M":
        return str(np.datetime_as_string(value, "auto"))
    text = f"{value:g}" if isinstance(value, float | np.floating) else str(value)
    return {"quantile": f"{text} quantile", "threshold": f"above {text}"}.get(dim, text)


def _panels(array: xr.DataArray, count: int, by: Any) -> list[Subplot]:
    sizes = np.cumprod([1, *array.shape[::-1]])
    if count not in sizes:
        raise ValueError(
            f"`prediction` has shape {array.shape} for {count} places. Give the places that were "
            "predicted, along its last axis."
        )
    leading = array.shape[: array.ndim - int(np.argmax(sizes == count))]
    labels = [None] if by is None else np.unique(by)
    if (total := math.prod(leading) * len(labels)) > _MOST_PANELS:
        raise ValueError(
            f"This asks for {total} panels or curves of one variable, and the limit is "
            f"{_MOST_PANELS}. Select some, or give `by` fewer distinct labels."
        )
    values, panels = inputs.numbers(array, "prediction").reshape(*leading, count), []
    groups = {"": slice(None)} if by is None else {_labelled("", g): by == g for g in labels}
    for index in np.ndindex(leading):
        parts = [_title(array, dim, i) for dim, i in zip(array.dims, index, strict=False)]
        for label, rows in groups.items():
            title = ", ".join(filter(None, [*parts, label]))
            panels.append(Subplot(title, values[index][rows], rows))
    return panels


def find_layers(
    prediction: Any, places: Any, by: Any, units: str | None
) -> tuple[list[Layer], Where, str | None]:
    """Return what to draw, where, and the name of the quantity, if it has one."""
    data = _as_dataset(prediction)
    if not data.data_vars:
        raise ValueError("`prediction` has no variable to draw.")
    if places is None or (map_axes(data) and map_axes(places)):
        data, where = _own_places(data)
        if by is None and (times := _marked(data, "T")):
            by = data[times[0]].values
    else:
        where = _given_places(places)
    if where.X.shape[1] > 3:
        raise ValueError(
            f"`places` has {where.X.shape[1]} columns. Give up to three, and any time as `by`."
        )
    if by is not None and ((by := np.asarray(by)).shape != (len(where.X),) or where.mesh):
        raise ValueError(f"`by` needs a label for each of the {len(where.X)} places, and no mesh.")
    if _has_draws(prediction) and where.X.shape[1] == 1:
        data["quantiles"] = prediction.quantile(_BAND, ("chain", "draw"))
    layers = []
    for name in sorted(data.data_vars, key=lambda name: (name != "mean", name != "sd")):
        array, shares = data[name], ()
        if name == "quantiles" and "quantile" in array.coords:
            array = array.transpose(*array["quantile"].dims, ...)
            shares = tuple(np.ravel(array["quantile"]).tolist())
        panels = _panels(array, len(where.X), by)
        for dim, owner in (("threshold", "above"), ("quantile", "quantiles")):
            if name == owner and dim in array.coords and not array[dim].ndim:
                own = _labelled(dim, array[dim].item())
                panels = [p._replace(title=", ".join(filter(None, [own, p.title]))) for p in panels]
        own_units = units or array.attrs.get("units") or data.attrs.get("units")
        own_units = "probability" if name == "above" else own_units
        layers.append(Layer(str(name), own_units, panels, shares))
    return layers, where, data.attrs.get("name")
