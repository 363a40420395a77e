"""Tables as people have them. A clean column holds numbers, dates, or labels as categories."""

import re
import sys
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._graph.inputs.grids import map_axes
from .._graph.inputs.labelled import Labelled, grid_cells, labelled
from .._numerics.jit import Floats, Ints

#: As `pandas.api.types.infer_dtype` names them.
_WHOLE = "integer", "boolean"
_NUMBERS = *_WHOLE, "floating", "mixed-integer-float", "decimal"
_DAY, _EPOCH = pd.Timedelta(days=1), pd.Timestamp(0)


def as_table(data: Any) -> pd.DataFrame:
    """Return a DataFrame, a dictionary of columns or the cells of a grid as a DataFrame."""
    if map_axes(data):
        return grid_cells(data)
    if not isinstance(data, pd.DataFrame | Mapping):
        raise TypeError(f"`data` is a {type(data).__name__}. Give a pandas DataFrame.")
    table = data if isinstance(data, pd.DataFrame) else pd.DataFrame(dict(data))
    if not len(table):
        raise ValueError("`data` has no rows. Check how it was read or filtered.")
    # A header such as "year, depth" leaves spaces around the names.
    return table.rename(columns=lambda name: str(name).strip())


def geometry_of(data: Any) -> str | None:
    """Return the name of a GeoDataFrame's geometry."""
    geopandas = sys.modules.get("geopandas")
    is_geo = geopandas and isinstance(data, geopandas.GeoDataFrame)
    return data.active_geometry_name if is_geo else None


def places_of(data: Any, required: bool) -> Labelled | None:
    """Return the cells of a grid, or the points of a GeoDataFrame. Other shapes may go unused."""
    has_points = geometry_of(data) and (required or (data.geom_type == "Point").all())
    return labelled(data, "data") if has_points or map_axes(data) else None


def clean(table: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """Return a copy of those columns that have one of the `names`."""
    kept = [name for name in table.columns if name in names]
    if twice := [name for name in kept if kept.count(name) > 1]:
        raise ValueError(f"The table has several columns named {twice[0]!r}. Keep one.")
    return pd.DataFrame({name: clean_column(table[name]).array for name in kept}, table.index)


def clean_column(column: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(column)
    if kind in _NUMBERS:
        return column.astype(np.int64 if kind in _WHOLE and not column.hasnans else float)
    if kind == "period":
        column, kind = column.dt.to_timestamp(), "date"
    if kind.startswith("date"):
        return pd.to_datetime(column).dt.tz_localize(None).dt.as_unit("us")
    return column / _DAY if kind.startswith("timedelta") else labels(column)


def _text(value: Any) -> str:
    """Return a label that is the same for 2004, 2004.0 and "2004 ", and for a date and its text."""
    if isinstance(value, bool | np.bool_):
        value = int(value)
    return re.sub(r"(?<=\d)(\.0| 00:00:00)$", "", str(value).strip())


def labels(column: pd.Series) -> pd.Series:
    """Return categories of text: in a categorical's own order, or else sorted, numbers by size."""
    codes, values = pd.factorize(column, sort=(is_ordered := column.dtype == "category"))
    texts = [_text(value) for value in values]
    levels = [text for text in dict.fromkeys(texts) if text]
    if not is_ordered:
        sizes = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").fillna(np.inf)
        levels = [text for _, text in sorted(zip(sizes, levels, strict=True))]
    codes = np.append(pd.Index(levels).get_indexer(texts), -1)[codes]
    return pd.Series(pd.Categorical.from_codes(codes, levels), column.index, name=column.name)


def factor(column: pd.Series, reference: Any = None) -> pd.Series:
    """Return the `labels`, with the level `reference` first."""
    found = labels(column)
    levels = found.cat.categories
    if reference is None:
        return found
    if (first := _text(reference)) not in levels:
        raise ValueError(
            f"`{column.name}` has no level {first!r}. It has {', '.join(levels[:30])}."
        )
    return found.cat.reorder_categories([first, *levels.drop(first)])


def is_text(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def refuse_rows(bad: Any, column: pd.Series, problem: str, remedy: str) -> None:
    """Raise an error that names a `column` and the first of its `bad` rows, if there is one."""
    if (rows := np.flatnonzero(bad)).size:
        [(label, value)] = column.iloc[rows[:1]].astype(object).items()
        raise ValueError(
            f"`{column.name}` {problem} in {rows.size} of {len(column)} rows, first in row "
            f"{label} with {value!r}. {remedy}"
        )


def require_complete(column: pd.Series) -> None:
    refuse_rows(column.isna(), column, "is missing", "Fill it in, or leave those rows out.")


def quantities(column: pd.Series) -> pd.Series:
    """Return numbers or dates. Text must spell numbers, or dates in the form 2004-05-31."""
    if not is_text(column):
        return column
    texts = column.cat.categories
    values = pd.to_numeric(texts, errors="coerce")
    if texts.str.match(r"\d{4}-\d\d").all():
        values = pd.to_datetime(
            texts.str.replace(r"(Z|[+-]\d\d:\d\d)$", "", regex=True),
            errors="coerce",
            format="ISO8601",
        )
    found = pd.Series(values[column.cat.codes], column.index, name=column.name)
    remedy = "Convert it, by `pd.to_numeric`, `pd.to_datetime` or `read_csv(decimal=, na_values=)`."
    refuse_rows(found.isna(), column, "is neither a number nor a date", remedy)
    return found


def numbers(column: pd.Series) -> Floats:
    """Return the `quantities`, with dates as days since 1970."""
    found = quantities(column)
    return ((found - _EPOCH) / _DAY if found.dtype.kind == "M" else found).to_numpy(np.float64)


def distinct(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Return the number of each row's value, and the values in their order."""
    codes, values = pd.factorize(column, sort=True)
    return codes, pd.Index(np.asarray(values), name=column.name)
