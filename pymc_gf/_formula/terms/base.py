"""What each kind of term gives to a linear predictor, and the columns that a product has."""

from collections.abc import Callable, Collection
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..._graph.tools.tensors import Tensor
from ..._numerics import memory
from ..._numerics.jit import Floats, Ints
from .. import tables
from ..expressions import MOST_COLUMNS, Evaluator
from ..parsing import Expression, Term


class Contribution(NamedTuple):
    """One term of a linear predictor, in a PyMC model."""

    name: str
    kind: Literal["fixed", "group", "field", "offset"]
    columns: list[str]  #: Those that it reads. For a group, those of its labels.
    fitted: Tensor  #: Its value at the rows that have a response.
    at: Callable[[pd.DataFrame], Tensor]  #: The same for new rows. It may add to the model.
    #: For a field: as `at`, with the field at its mean over the fitted rows.
    on_average: Callable[[pd.DataFrame], Tensor] | None = None
    #: For a default mesh: takes the sd of the noise on the predictor's scale, or None.
    bound_edges: Callable[[Tensor | None], None] | None = None


class Scale(NamedTuple):
    """Where the data put the linear predictor, and the size of a large change in it."""

    centre: float
    spread: float


class Covariate:
    """An expression that holds numbers, or labels, whose `levels` are those of the `table`."""

    def __init__(self, expression: Expression, evaluator: Evaluator, table: pd.DataFrame) -> None:
        self.expression, self._evaluator = expression, evaluator
        self.levels: pd.Index | None = None
        if tables.is_text(value := evaluator.value(expression, table)):
            self.levels = evaluator.labels(expression, table).cat.categories
            if expression.function != "C":
                _refuse_measurements(expression, self.levels)
        self.width = np.shape(value)[1] if np.ndim(value) > 1 else 1

    def codes(self, table: pd.DataFrame) -> Ints:
        assert self.levels is not None
        found = self._evaluator.labels(self.expression, table)
        codes = self.levels.get_indexer(found.cat.categories)[found.cat.codes]
        remedy = "Leave those rows out, or let new levels be new groups, as `(1 | column)` does."
        tables.refuse_rows(codes < 0, found, "has a level that no fitted row has", remedy)
        return codes

    def matrix(self, table: pd.DataFrame) -> Floats:
        """Return its numbers, or an indicator for each level, of shape ``(n, k)``."""
        if self.levels is not None:
            return np.eye(len(self.levels))[self.codes(table)]
        value = self._evaluator.value(self.expression, table)
        return np.asarray(value, float) if np.ndim(value) > 1 else tables.numbers(value)[:, None]


def _refuse_measurements(expression: Expression, levels: pd.Index) -> None:
    """One stray word or a decimal comma makes text of a whole column of numbers."""
    is_number, has_fraction = (
        levels.str.fullmatch(rf"-?\d*{own}") for own in (r"[.,]?\d+", r"[.,]\d+")
    )
    is_date = levels.str.match(r"\d+[-/.]\d+[-/.]\d+")
    if is_date.all() or (is_number.mean() > 0.5 and (has_fraction.any() or not is_number.all())):
        odd = [*levels[~is_number], *levels[has_fraction]][0]
        raise ValueError(
            f"`{expression}` holds text such as {odd!r}, but looks like numbers or dates. Convert "
            f"it, by `pd.to_numeric` or `pd.to_datetime`, or write `C({expression.text})`."
        )


class Columns:
    """The columns of a product of covariates. A factor lacks its first level unless `full`."""

    def __init__(self, covariates: list[Covariate], full: Collection[Covariate]) -> None:
        self.covariates = covariates
        self.name = ":".join(str(one.expression) for one in covariates) or "Intercept"
        self._first = [int(one.levels is not None and one not in full) for one in covariates]
        each = [
            range(one.width) if one.levels is None else one.levels[first:]
            for one, first in zip(covariates, self._first, strict=True)
            if one.levels is not None or one.width > 1
        ]
        if not 0 < (count := np.prod([len(own) for own in each])) <= MOST_COLUMNS:
            raise ValueError(
                f"`{self.name}` stands for {count} columns, and 1 to {MOST_COLUMNS} are allowed. "
                "Leave out a factor with one level, and write one with many as `(1 | column)`."
            )
        product = pd.MultiIndex.from_product(each) if each else []
        #: Of its columns. A single covariate has none.
        self.labels = [", ".join(map(str, own)) for own in product]
        self.has_numbers = any(one.levels is None for one in covariates)
        #: Whether its columns add up to one in every row.
        self.spans_intercept = not (self.has_numbers or any(self._first))

    def matrix(self, table: pd.DataFrame, with_factors: bool = True) -> Floats:
        """Return the columns. Without factors, each has only its product of numbers."""
        memory.require(len(table) * len(self.labels), f"`{self.name}`", "Write it as a group")
        found = np.ones((len(table), 1))
        for one, first in zip(self.covariates, self._first, strict=True):
            own = one.matrix(table)[:, first:]
            own = own if with_factors or one.levels is None else np.ones_like(own)
            found = (found[:, :, None] * own[:, None, :]).reshape(len(table), -1)
        return found


def columns_of(terms: list[Term], evaluator: Evaluator, table: pd.DataFrame) -> list[Columns]:
    """Code factors as R does: one loses its first level if the term without it is there too."""
    distinct = dict.fromkeys(one for term in terms for one in term)
    covariates = {one: Covariate(one, evaluator, table) for one in distinct}
    present, found = {frozenset(term) for term in terms}, []
    for term in terms:
        full = [covariates[one] for one in term if frozenset(term) - {one} not in present]
        found.append(Columns([covariates[one] for one in term], full))
        if found[-1].spans_intercept:
            present.add(frozenset())
    return found
