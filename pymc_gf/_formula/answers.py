"""Maps, totals and curves. Each is one more variable of a model, which `gf.predict` summarises."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from .._answers.predict.api import predict
from .._graph.tools.tensors import Tensor
from .._numerics.jit import Floats
from . import tables
from .meshes import Meshes, fitted_meshes
from .priors import valid_name
from .provenance import require_fit_of
from .rows import ROW, By, Rows, as_mapping, dim_of, is_label, new_rows, typical_rows
from .specification import Specification
from .terms.base import Contribution

#: A total or a curve is small, so it takes every draw. It is often skewed, so it has quantiles.
_SMALL: dict[str, Any] = {"draws": None, "quantiles": (0.025, 0.5, 0.975)}


class Question:
    """One quantity to predict, in a model of its own. The keywords are those of `Model.predict`."""

    def __init__(
        self,
        spec: Specification,
        meshes: Meshes,
        idata: Any,
        part: str | None = None,
        terms: str | Sequence[str] | None = None,
        scale: str = "response",
        **summary: Any,
    ) -> None:
        self._spec, self._idata, self._summary, self._scale = spec, idata, summary, scale
        self._part = None if part is None else f"{part}::"
        if self._part not in (None, *spec.likelihood.parts):
            raise ValueError(
                f"`part` is {part!r}. Only a delta family has them: 'presence', 'amount'."
            )
        if scale not in ("response", "link"):
            raise ValueError(f"`scale` is {scale!r}. Give 'response' or 'link'.")
        if scale == "link" and spec.likelihood.is_delta and part is None:
            raise ValueError("A delta family has two links. Give `part='presence'` or 'amount'.")
        written = spec.write(meshes | fitted_meshes(spec.fields, idata))
        require_fit_of(written.pymc, idata)
        self._model, self._left_out = written.pymc, list[str]()
        # Under the Poisson link, the mean of the second part depends on both.
        needs_all = part is None or (scale == "response" and spec.likelihood.link == "poisson")
        self._terms = [
            one for one in written.terms if needs_all or one.name.startswith(f"{part}::")
        ]
        if terms is not None:
            chosen = {one.name for name in as_mapping(terms) for one in self._named(name)}
            self._terms = [one for one in self._terms if one.name in chosen]

    def _named(self, name: str) -> list[Contribution]:
        """Spaces do not matter, and a name with no part stands for both."""
        wanted = valid_name(name).replace(" ", "")
        names = (valid_name(one.name).replace(" ", "") for one in self._terms)
        matches = (wanted in (own, own.split("::")[-1]) for own in names)
        if not (found := list(itertools.compress(self._terms, matches))):
            known = ", ".join(map(repr, dict.fromkeys(one.name for one in self._terms)))
            raise ValueError(f"The model has no term {name!r}. It has {known}.")
        return found

    def _leave_out(self, test: Callable[[Contribution], bool]) -> None:
        self._left_out += [one.name for one in self._terms if test(one)]
        self._terms = [one for one in self._terms if one.name not in self._left_out]

    def _rows(self, data: Any, by: By) -> Rows:
        read = {name for one in self._terms if one.kind == "field" for name in one.columns}
        times = [name for name in self._spec.time_columns() if name in read]
        return new_rows(self._spec, data, by, times)

    def _expected(self, table: pd.DataFrame) -> Tensor:
        def is_absent(term: Contribution) -> bool:
            lacks = [name not in table for name in term.columns]
            return any(lacks) and (term.kind == "group" or (term.kind == "offset" and all(lacks)))

        self._leave_out(is_absent)
        with self._model:
            values = [(one.name, one.at(table)) for one in self._terms]
        predictors = self._spec.predictors(values, len(table))
        if self._scale == "link":
            return predictors[self._part or ""]
        return self._spec.likelihood.expected(list(predictors.values()), self._part)

    def _summarized(
        self, value: Tensor, axes: Mapping[str, Any], kind: str = "", **defaults: Any
    ) -> xr.Dataset:
        """Return the summary of `value`, in the shape of the `axes`."""
        shape = [len(values) for values in axes.values()]
        with self._model:
            variable = pm.Deterministic("(answer)", value.reshape(shape, ndim=len(shape)))
            found = predict(self._idata, variable.name, **defaults | self._summary)
        found = found.rename(dict(zip(found["mean"].dims, axes, strict=True)))
        found = found.assign_coords({dim: np.asarray(values) for dim, values in axes.items()})
        name = f"{kind}{self._part or ''}{self._spec.response}" + ", link scale" * (
            self._scale == "link"
        )
        return found.assign_attrs(name=name, left_out=", ".join(self._left_out))

    def at_rows(self, data: Any, by: By) -> xr.Dataset:
        rows = self._rows(data, by)
        axes = _with_dims(rows.axes) | {ROW: range(len(rows.given))}
        found = self._summarized(self._expected(rows.table), axes)
        return rows.label(found.drop_vars(ROW), self._spec)

    def _weighted(self, rows: Rows, weights: Any) -> tuple[Floats, Tensor]:
        """Return the weight of each row, and that times its expected response."""
        w = rows.numbers(1.0 if weights is None else weights)

        def is_weight(term: Contribution) -> bool:
            names = [name for name in term.columns if term.kind == "offset" and name in rows.table]
            return any(np.array_equal(tables.numbers(rows.table[name]), w) for name in names)

        if weights is not None:
            # An area that is both the weight and the exposure would count twice.
            self._leave_out(is_weight)
        return w, w * self._expected(rows.table)

    def total(self, data: Any, weights: Any, by: By, mean: bool) -> xr.Dataset:
        rows = self._rows(data, by)
        (w, amounts), groups = self._weighted(rows, weights), rows.groups(by)
        total = groups.sums(amounts) / groups.sums(w) if mean else groups.sums(amounts)
        return self._summarized(
            total, _with_dims(groups.axes), "mean " if mean else "total ", **_SMALL
        )

    def centre(self, data: Any, weights: Any, by: By, of: str | Sequence[str] | None) -> xr.Dataset:
        rows = self._rows(data, by)
        (_, amounts), groups = self._weighted(rows, weights), rows.groups(by)
        if of is not None:
            names, on_globe = list(as_mapping(of)), False
            X = np.column_stack([rows.numbers(name) for name in names])
        elif self._spec.fields:
            places = self._spec.fields[0].coordinates
            names, on_globe, X = list(map(str, places.axes)), places.on_globe, places(rows.table)
        else:
            raise ValueError("The model has no field. Name the coordinates in `of`.")
        centre = [groups.sums(amounts * x) / groups.sums(amounts) for x in X.T]
        centre = _in_degrees(centre, X.mean(axis=0)) if on_globe else centre
        axes = _with_dims(groups.axes) | {"coordinate": names}
        return self._summarized(pt.stack(centre, axis=1), axes, "centre of ", **_SMALL)

    def effect(self, term: str, values: Any, by: By) -> xr.Dataset:
        self._leave_out(lambda one: one.kind == "offset")
        # A field's own level is confounded with the intercept, whose uncertainty alone is no use.
        self._terms = [one._replace(at=one.on_average or one.at) for one in self._terms]
        read = [one.columns for one in self._terms if one.kind != "field"]
        column = term
        if not any(term in own for own in read):
            if (named := self._named(term)[0]).kind == "field" or not named.columns:
                raise ValueError(
                    f"{term!r} has no curve. Name a covariate, or map it by `predict`."
                )
            column = named.columns[0]
        if by is None:
            partners = (name for own in read if column in own for name in own)
            by = [name for name in partners if name != column and is_label(self._spec, name)]
        rows = typical_rows(self._spec, column, values, by)
        self._leave_out(lambda one: one.kind == "group" and not set(one.columns) <= set(rows.axes))
        return self._summarized(self._expected(rows.table), _with_dims(rows.axes), **_SMALL)


def _with_dims(axes: Mapping[str, Any]) -> dict[str, Any]:
    return {dim_of(name): values for name, values in axes.items()}


def _in_degrees(point: Sequence[Tensor], near: Floats) -> list[Tensor]:
    """Return longitude and latitude. Longitudes stay by that of `near`, with no jump at 180."""
    x, y, z = point
    turn = pt.arctan2(near[0] * y - near[1] * x, near[0] * x + near[1] * y)
    angles = np.arctan2(near[1], near[0]) + turn, pt.arctan2(z, pt.sqrt(x**2 + y**2))
    return [angle * (180 / np.pi) for angle in angles]
