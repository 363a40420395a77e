"""A formula, a table and a family, checked once. From them the PyMC model can be written anew."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from .._graph.inputs.grids import map_axes
from .._graph.tools.tensors import Tensor, as_float64
from .._numerics.jit import Floats
from . import priors as user_priors
from . import tables
from .expressions import Evaluator
from .families import Likelihood
from .meshes import Meshes
from .parsing import Expression, Formula, Term, operation, parse
from .priors import Priors
from .provenance import add_constants
from .terms.base import Contribution
from .terms.fields import Field, geometry_columns
from .terms.fixed import FixedEffects
from .terms.groups import Group, groups_in
from .terms.smooths import Smooth


class Written(NamedTuple):
    pymc: pm.Model
    terms: list[Contribution]  #: Each name starts with the prefix of its part.
    priors: dict[str, str]  #: In words.


class _Predictor(NamedTuple):
    fixed: FixedEffects
    others: list[Smooth | Group]
    fields: list[Field]
    offsets: list[Expression]


class Specification:
    """`namespace` and `constants` are as in `Evaluator`."""

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        likelihood: Likelihood,
        priors: Mapping[str, Any] | None,
        namespace: Mapping[str, Any],
        constants: Mapping[str, Any],
    ) -> None:
        self.likelihood, self.priors = likelihood, user_priors.checked(priors)
        self.texts = [formula] if isinstance(formula, str) else list(formula)
        formulas = self._parsed()
        if map_axes(data):
            raise TypeError("`data` is a grid. Give its cells, `gf.grid_cells(data)`.")
        # A spreadsheet often ends with rows that are wholly blank.
        response, data = formulas[0].response, tables.as_table(data).dropna(how="all")
        assert response is not None
        expressions = [response, *(one for own in formulas for term in own.terms for one in term)]
        self._read(data, {name for one in expressions for name in one.names()})
        self.evaluator = Evaluator({*data.columns, *self.table.columns}, namespace, constants)
        is_missing = self.table[self.evaluator.columns_in(response)].isna().any(axis=1)
        if is_missing.all():
            raise ValueError(f"`{response}` is missing in every row. Check how the table was read.")
        self.fitted, self.response = self.table[~is_missing.to_numpy()], str(response)
        for name in self.table.columns.difference(self.evaluator.columns_in(response)):
            tables.require_complete(self.table[name])
        self._responses = likelihood.responses(*self._response(response))
        self._predictors = {
            part: self._predictor(own.terms, part)
            for part, own in zip(likelihood.parts, formulas * 2, strict=False)
        }
        self.fields = [field for own in self._predictors.values() for field in own.fields]
        self._name_ranges()
        self.evaluator.namespace = {}

    def _parsed(self) -> list[Formula]:
        most = len(self.likelihood.parts)
        if not (0 < len(self.texts) <= most and all(isinstance(one, str) for one in self.texts)):
            raise TypeError("`formula` must be a string. A delta family also takes two.")
        first, *others = formulas = [parse(text) for text in self.texts]
        if first.response is None or {one.response for one in others} - {None, first.response}:
            raise ValueError("`formula` needs one response, left of a `~`.")
        return formulas

    def _read(self, data: pd.DataFrame, names: set[str]) -> None:
        """Keep the columns that have these `names`, and any geometry as its coordinates."""
        name, self.geometry = tables.geometry_of(data), None
        self.table = tables.clean(data, names - {name})
        if name in names and (places := tables.places_of(data, required=True)) is not None:
            self.geometry = str(name), places
            self.table = self.table.assign(**geometry_columns(*self.geometry))

    def _response(self, response: Expression) -> tuple[pd.Series, Any]:
        """Return the response and its trials. `cbind` has the failures in their place."""
        trials: Any = 1
        if response.function in ("prop", "cbind"):
            response.require(range(2, 3))
            if self.likelihood.name != "binomial":
                raise ValueError(f"`{response}` has trials. Give `family='binomial'`.")
            first, second = response.arguments
            second = operation("+", first, second) if response.function == "cbind" else second
            counts, response = tables.quantities(self.evaluator.column(second, self.fitted)), first
            bad = (counts < 0) | (counts % 1 > 0)
            tables.refuse_rows(bad, counts, "is no count", "Correct it.")
            trials, self.response = counts.to_numpy(np.int64), str(first)
        y = self.evaluator.numbers(response, self.fitted)
        return pd.Series(y, self.fitted.index, name=str(response)), trials

    def _predictor(self, terms: list[Term], part: str) -> _Predictor:
        fixed, others = dict[Term, str | None](), list[Smooth | Group]()
        fields, offsets = list[Field](), list[Expression]()
        given = part, self.evaluator, self.fitted
        for term in terms:
            match term:
                case [Expression(function="s") as call]:
                    others.append(Smooth(call, *given))
                case [Expression(function="|") as call]:
                    others += groups_in(call, *given)
                case [Expression(function="field") as call]:
                    fields.append(
                        Field(call, part, self.evaluator, self.table, self.fitted, self.geometry)
                    )
                case [Expression(function="offset") as call]:
                    call.require(range(1, 2))
                    offsets += [call] * (len(self.texts) > 1 or part == self.likelihood.with_offset)
                case _:
                    fixed[term] = None
        for smooth in (one for one in others if isinstance(one, Smooth)):
            fixed |= smooth.fixed_terms
        if not (fixed or others or fields):
            raise ValueError("`formula` has nothing to fit. Keep the intercept, or add a term.")
        return _Predictor(FixedEffects(fixed, *given, self.table), others, fields, offsets)

    def _name_ranges(self) -> None:
        """Only fields in the same coordinates can share a range."""
        for predictor in self._predictors.values():
            sharing = [one for one in predictor.fields if one.shares_range]
            if len({one.coordinates.name for one in sharing}) > 1:
                for one in sharing:
                    one.range_name += f"({one.coordinates.name})"

    def place_columns(self) -> list[str]:
        """Return the columns that hold the first field's coordinates."""
        axes = self.fields[0].coordinates.axes if self.fields else []
        columns = [self.evaluator.columns_in(one) for one in axes]
        return [min(one) for one in columns] if all(len(one) == 1 for one in columns) else []

    def time_columns(self) -> list[str]:
        times = (one.time.name for one in self.fields if one.time)
        return list(dict.fromkeys(filter(None, times)))

    def _offset(self, call: Expression, part: str) -> Contribution:
        def at(table: pd.DataFrame) -> Tensor:
            return pt.constant(self.evaluator.numbers(call.arguments[0], table))

        return Contribution(
            f"{part}{call}", "offset", self.evaluator.columns_in(call), at(self.fitted), at
        )

    def predictors(self, terms: Sequence[tuple[str, Tensor]], count: int) -> dict[str, Tensor]:
        """Return the sum of each part's `terms`, given by name and value, for so many rows."""
        found = {}
        for part in self._predictors:
            first, *rest = [value for name, value in terms if name.startswith(part)] or [0.0]
            total = sum(rest, as_float64(first))
            found[part] = total if total.ndim else total + np.zeros(count)
        return found

    def write(self, meshes: Meshes) -> Written:
        terms, count = list[Contribution](), len(self.fitted)
        with pm.Model(model=None) as model:
            priors, ranges = Priors(self.priors), dict[str, Tensor]()
            for part, predictor in self._predictors.items():
                offsets = [self._offset(call, part) for call in predictor.offsets]
                offset: Floats = sum((one.fitted.data for one in offsets), np.zeros(count))
                response, rows = self._responses[part]
                scale = response.scale(offset[rows])
                terms += predictor.fixed.write(priors, scale) + offsets
                for other in predictor.others:
                    terms.append(other.write(priors, scale))
                for field in predictor.fields:
                    terms.append(field.write(priors, scale, meshes[field.name], ranges))
            predictors = self.predictors([(one.name, one.fitted) for one in terms], count)
            noise = self.likelihood.observe(
                [*predictors.values()], [*self._responses.values()], priors
            )
        for term in terms:
            if term.bound_edges is not None:
                term.bound_edges(None if term.name.startswith("presence::") else noise)
        priors.require_all_used()
        family = f"({self.response}: {self.likelihood.name}, {self.likelihood.link})"
        add_constants(model, {family, *(one.name for one in terms)}, self.fitted)
        return Written(model, terms, priors.described)
