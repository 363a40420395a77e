"""A model and its draws in one netCDF file.

Beside the trace's groups, the group ``pymc_gf_model`` has the attribute ``description``. That is
JSON, in which an array, a mesh, a method or a prior is an object with one of those keys.
"""

import dataclasses
import json
import os
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from pymc.distributions import continuous
from pytensor.graph.basic import Variable

from .._files import written_whole
from .._geometry.locate import Shore
from .._graph.inputs.systems import geo_package
from .._graph.tools.evaluate import present_value
from .._mesh.mesh import Mesh
from .._methods.adaptive import AdaptiveHMatrix
from .._methods.dense import Dense
from .._methods.hmatrix import HMatrix
from .._methods.sparse import SparseCholesky
from .._methods.wavelet import Wavelet
from . import tables
from .families import Likelihood
from .priors import family_of
from .specification import Specification

_GROUP, _VERSION = "pymc_gf_model", 1
_METHODS = {one.__name__: one for one in (AdaptiveHMatrix, Dense, HMatrix, SparseCholesky, Wavelet)}


def unsavable(what: str, remedy: str) -> ValueError:
    return ValueError(
        f"A file holds no code, and so not {what}. {remedy} To keep this fit, call "
        "`idata.to_netcdf(path)`, and build the model again by your script."
    )


class _Encoder:
    """Turns what JSON lacks into what it has, and collects the `arrays` on the way."""

    def __init__(self) -> None:
        self.arrays = xr.Dataset()

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            name = f"array_{len(self.arrays)}"
            self.arrays[name] = [f"{name}_{axis}" for axis in range(value.ndim)], value
            return {"array": name}
        if isinstance(value, Mesh):
            return {"mesh": [value.vertices, value.cells, value.crs, *value._shore]}
        if type(value) in _METHODS.values():
            settings = [[one.name, getattr(value, one.name)] for one in dataclasses.fields(value)]
            return {"method": [type(value).__name__, settings]}
        if isinstance(value, Variable) and (family := family_of(value)):
            parameters = list(map(present_value, value.owner.op.dist_params(value.owner)))
            if all(one is not None for one in parameters):
                return {"prior": [family, parameters]}
        raise unsavable(repr(value), "Use numbers, and PyMC's plain continuous distributions.")


def _decoded(found: dict[str, Any], arrays: xr.Dataset) -> Any:
    match found:
        case {"array": name}:
            return arrays[name].values
        case {"mesh": [vertices, cells, crs, segments, reach]}:
            mesh = Mesh(vertices, cells)
            mesh.crs, mesh._shore = crs, Shore(segments, reach)
            return mesh
        case {"method": [name, settings]}:
            return _METHODS[name](**dict(settings))
        case {"prior": [family, parameters]} if family in continuous.__all__:
            # These are the parameters that the class's own `dist` passes on to that of its base.
            return super(kind := getattr(continuous, family), kind).dist(parameters)
    return found


def _packed(column: pd.Series) -> list[Any]:
    """Return a clean column's name, its kind or its labels, and its numbers."""
    if tables.is_text(column):
        return [column.name, list(column.cat.categories), column.cat.codes.to_numpy()]
    values = column.to_numpy()
    return [
        column.name,
        *(("dates", values.view(np.int64)) if values.dtype.kind == "M" else ("numbers", values)),
    ]


def _unpacked(kind: Any, values: Any) -> Any:
    if isinstance(kind, list):
        return pd.Categorical.from_codes(values, kind)
    return values.view("datetime64[us]") if kind == "dates" else values


def _index_levels(index: pd.Index) -> list[Any]:
    """Text in an index stays as it is, since it is never matched."""
    levels = (index.get_level_values(level).to_series() for level in range(index.nlevels))
    cleaned = ((one, tables.clean_column(one)) for one in levels)
    return [
        _packed(one.astype(str).astype("category") if tables.is_text(own) else own)
        for one, own in cleaned
    ]


def save(spec: Specification, idata: Any, path: str | os.PathLike[str], overwrite: bool) -> None:
    if own := list(spec.evaluator.own_functions):
        raise unsavable(f"your function `{own[0]}`", "Add its values to the table as a column.")
    description = {
        "version": _VERSION,
        "formula": spec.texts,
        "family": spec.likelihood.name,
        "link": spec.likelihood.link,
        "priors": list(spec.priors.items()),
        "constants": list(spec.evaluator.constants.items()),
        "columns": [_packed(column) for _, column in spec.table.items()],
        "index": _index_levels(spec.table.index),
        "geometry": spec.geometry and [spec.geometry[0], spec.geometry[1].crs],
    }
    text = json.dumps(description, default=(encoder := _Encoder()))
    with written_whole(path, overwrite) as temporary:
        idata.to_netcdf(str(temporary), engine="h5netcdf")
        encoder.arrays.assign_attrs(description=text).to_netcdf(
            temporary, "a", group=_GROUP, engine="h5netcdf"
        )


def _table(description: dict[str, Any]) -> pd.DataFrame:
    levels = [
        pd.Index(np.asarray(_unpacked(*own)), name=name) for name, *own in description["index"]
    ]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    table = pd.DataFrame({name: _unpacked(*own) for name, *own in description["columns"]}, index)
    if description["geometry"] is None:
        return table
    (name, crs), geopandas = description["geometry"], geo_package("geopandas")
    axes = [table.pop(column) for axis in "xyz" if (column := f"{name}.{axis}") in table]
    return geopandas.GeoDataFrame(
        table.assign(**{name: geopandas.points_from_xy(*axes, crs=crs)}), geometry=name
    )


def load(path: str | os.PathLike[str]) -> tuple[Specification, Any]:
    try:
        groups = xr.open_groups(path, engine="h5netcdf")
    except OSError as error:
        if isinstance(error, FileNotFoundError | PermissionError):
            raise
        raise ValueError(f"{path} is damaged, or is no netCDF file: {error}") from error
    try:
        found = {name.strip("/"): group.load() for name, group in groups.items()}
    finally:
        for group in groups.values():
            group.close()
    if (arrays := found.pop(_GROUP, None)) is None:
        raise ValueError(
            f"{path} was not written by `Model.save`. Open a trace by `az.from_netcdf`."
        )
    if (version := json.loads(text := arrays.attrs["description"])["version"]) > _VERSION:
        raise ValueError(
            f"{path} has format {version}, and this pymc_gf reads {_VERSION}. Upgrade it."
        )
    stored = json.loads(text, object_hook=lambda one: _decoded(one, arrays))
    likelihood, constants = Likelihood(stored["family"], stored["link"]), dict(stored["constants"])
    spec = Specification(
        stored["formula"], _table(stored), likelihood, dict(stored["priors"]), {}, constants
    )
    if not az.__version__.startswith("0."):
        return spec, xr.DataTree.from_dict({f"/{name}": one for name, one in found.items()})
    return spec, az.InferenceData(attrs=found.pop("").attrs, **found)
