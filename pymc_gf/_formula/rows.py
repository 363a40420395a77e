"""The rows to predict: a new table, repeated for the years that it lacks, and its labels."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from .._graph.inputs.labelled import Labelled
from .._graph.inputs.systems import require_same_system
from .._graph.tools.tensors import Tensor
from .._numerics import memory
from .._numerics.jit import Floats, Ints
from . import tables
from .priors import valid_name
from .specification import Specification
from .terms.fields import geometry_columns

#: Columns, or columns with the values that they are to take.
By = str | Sequence[str] | Mapping[str, Any] | None
ROW = "row"
_CURVE_POINTS = 100


def as_mapping(by: By) -> dict[str, Any]:
    if isinstance(by, Mapping):
        return dict(by)
    return dict.fromkeys([by] if isinstance(by, str) else () if by is None else by)


def dim_of(column: str) -> str:
    """Return the dimension that runs over a column, clear of the names in a summary."""
    is_taken = column in (ROW, "mean", "sd", "quantile", "quantiles", "above", "threshold")
    return valid_name(column) + "_" * is_taken


class Groups(NamedTuple):
    of_row: Ints
    axes: dict[str, pd.Index]  #: The groups are all combinations of these values.

    def sums(self, values: Any) -> Tensor:
        """A combination that no row has gives NaN."""
        start = np.full(math.prod(map(len, self.axes.values())), np.nan)
        start[self.of_row] = 0
        return pt.inc_subtensor(pt.constant(start)[self.of_row], values)


class Rows:
    """The clean rows that were `given`, and their `table` for every combination of the `axes`.

    `source` has them with all their columns, and `places` are any that those are labelled with.
    """

    def __init__(
        self,
        given: pd.DataFrame,
        axes: dict[str, pd.Index],
        source: pd.DataFrame,
        places: Labelled | None = None,
    ) -> None:
        self.given, self.axes, self._source, self._places = given, axes, source, places
        shape = *map(len, axes.values()), len(given)
        memory.require(4 * (len(axes) + given.shape[1]) * math.prod(shape), "`data`", "Give less")
        *along, self._rows = np.indices(shape).reshape(len(shape), -1)
        self.table = given.iloc[self._rows].copy()
        for (name, values), index in zip(axes.items(), along, strict=True):
            self.table[name] = tables.clean_column(values.to_series()).array[index]

    def numbers(self, given: Any) -> Floats:
        """Return a number for each row of the `table`, from a column's name or from numbers."""
        if isinstance(given, str):
            if given not in self._source:
                raise ValueError(f"`data` has no column {given!r}. Add it.")
            given = self._source[given]
        if isinstance(given, pd.Series) and not given.index.equals(self.given.index):
            raise ValueError("`weights` has another index than `data`. Make it a column of `data`.")
        name = getattr(given, "name", None) or "weights"
        given = given if self._places is None else self._places.values_of(given)
        if np.shape(given) not in ((), (len(self.given),)):
            raise ValueError(f"`weights` has shape {np.shape(given)}. Give one for each row.")
        column = tables.clean_column(pd.Series(np.asarray(given)[()], self.given.index, name=name))
        bad = column.isna() | column.isin([np.inf, -np.inf])
        tables.refuse_rows(bad, column, "is missing or infinite", "Give a number, such as zero.")
        return tables.numbers(column)[self._rows]

    def groups(self, by: By) -> Groups:
        of_row, axes = np.zeros(len(self.table), np.int64), {}
        for name in {**as_mapping(by), **self.axes}:
            tables.require_complete(self.table[name])
            codes, axes[name] = tables.distinct(self.table[name])
            of_row = of_row * len(axes[name]) + codes
        memory.require(math.prod(map(len, axes.values())), "`by`", "Give fewer columns")
        return Groups(of_row, axes)

    def label(self, found: xr.Dataset, spec: Specification) -> xr.Dataset:
        """Return `found`, which has a dimension for the given rows, with their index and places."""
        if self._places is not None:
            found = self._places.label(found, ROW)
        else:
            found = found.assign_coords({ROW: self.given.index.to_flat_index().to_numpy()})
        along = found["mean"].dims[len(self.axes) :]
        # The attribute `axis` of the CF conventions is how a plot finds places and times.
        axes = {} if self._places else dict(zip(spec.place_columns(), "XYZ", strict=False))
        for name, axis in (axes | dict.fromkeys(spec.time_columns(), "T")).items():
            if name in self.given and len(along) == 1:
                column = self.given[name]
                values = np.asarray(column) if axis == "T" else tables.numbers(column)
                found = found.assign_coords({dim_of(name): (along, values, {"axis": axis})})
        return found


def _axis(spec: Specification, name: str, values: Any) -> pd.Index:
    """Return the `values` of a column, by default those of the model's table."""
    if values is not None:
        found = pd.Index(values if np.ndim(values) else [values])
        if found.empty or not found.is_unique:
            raise ValueError(f"Give `{name}` at least one value, and each only once.")
        return found
    if name not in spec.table:
        raise ValueError(f"`by` names {name!r}, which neither `data` nor the formula has. Add it.")
    return tables.distinct(spec.table[name].dropna())[1]


def new_rows(spec: Specification, data: Any, by: By, times: Collection[str]) -> Rows:
    """Return the rows of `data`. Columns of `by` and `times` that it lacks become axes."""
    by = as_mapping(by)
    if data is None:
        given, table, places = spec.table, spec.table, spec.geometry and spec.geometry[1]
    else:
        name, fitted_places = spec.geometry or (None, None)
        table, places = tables.as_table(data), tables.places_of(data, required=name is not None)
        given = tables.clean(table, {*spec.table.columns, *by})
        if name is not None and fitted_places is not None:
            if places is None:
                raise TypeError(
                    "The model has a geometry. Give a GeoDataFrame or a grid as `data`."
                )
            require_same_system(fitted_places.crs, places.crs, "data")
            given = given.assign(**geometry_columns(name, places))
    if twice := [name for name, values in by.items() if name in given and values is not None]:
        raise ValueError(f"Both `by` and `data` have values for {twice[0]!r}. Keep one of them.")
    lacking = [name for name in {**dict.fromkeys(times), **by} if name not in given]
    return Rows(given, {name: _axis(spec, name, by.get(name)) for name in lacking}, table, places)


def is_label(spec: Specification, name: str) -> bool:
    """Say whether nothing lies between the values of a column."""
    try:
        tables.quantities(spec.fitted[name])
    except ValueError:
        return True
    return name in spec.evaluator.label_columns


def typical_rows(spec: Specification, column: str, values: Any, by: By) -> Rows:
    """Return a row of medians and commonest labels, in which `column` and those of `by` vary."""
    typical = pd.DataFrame(index=[0])
    for name, own in spec.fitted.items():
        ordered = own.mode() if is_label(spec, name) else tables.quantities(own).sort_values()
        typical[name] = ordered.array[[len(ordered) // 2]]
    if values is None and (is_label(spec, column) or spec.fitted[column].nunique() == 2):
        values = tables.distinct(spec.fitted[column])[1]
    elif values is None:
        ends = tables.quantities(spec.fitted[column]).agg(["min", "max"])
        spaced: Any = pd.date_range if ends.dtype.kind == "M" else np.linspace
        values = spaced(*ends, _CURVE_POINTS)
    varied = as_mapping(by) | {column: values}
    return Rows(typical, {name: _axis(spec, name, own) for name, own in varied.items()}, typical)
