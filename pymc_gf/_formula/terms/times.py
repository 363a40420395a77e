"""Which field of a stack each row reads: by its label, or by its number of steps in time."""

import numpy as np
import pandas as pd

from ..._numerics.jit import Floats, Ints
from ..._numerics.settings import check_number
from .. import tables

# Whole numbers with gaps up to this many count in ones, as years do if a survey skips some.
_MOST_SKIPPED = 10
# Times may be off their steps by this share of a step, as twelfths are when rounded to 2 digits.
_ROUNDING = 0.1
_MOST_STEPS = 1_000_000


class Labels:
    """Independent fields, one for each label of the `fitted` rows. A new label is a new field."""

    def __init__(self, fitted: pd.Series) -> None:
        self._levels = tables.labels(fitted).cat.categories

    def index(self, column: pd.Series) -> Ints:
        found = tables.labels(column).cat
        new = found.categories.difference(self._levels)
        return self._levels.append(new).get_indexer(found.categories)[found.codes]


class Steps:
    """Equal steps from the first of `all_rows`. Dates step by years, months, or else by days."""

    def __init__(self, all_rows: pd.Series, step: float | None) -> None:
        self._by_month = False
        if (times := tables.quantities(all_rows)).dtype.kind == "M":
            dates = times.dt
            self._by_month = step is None and bool(
                dates.day.nunique() == 1 or dates.is_month_end.all()
            )
        values = np.unique(self._numbers(all_rows))
        if step is None:
            step = _natural_step(np.diff(values), self._by_month, times.dtype.kind == "M")
        check_number("step", step, 1e-300)
        self._first, self._step = values[0], step
        self.index(all_rows)

    def _numbers(self, column: pd.Series) -> Floats:
        if self._by_month and (times := tables.quantities(column)).dtype.kind == "M":
            return (12.0 * times.dt.year + times.dt.month).to_numpy()
        return tables.numbers(column)

    def index(self, column: pd.Series) -> Ints:
        index = np.round(steps := (self._numbers(column) - self._first) / self._step)
        remedy = "Add a row at that time to the model's table, with a missing response."
        tables.refuse_rows(index < 0, column, "is before the model's first time", remedy)
        tables.refuse_rows(
            (np.abs(steps - index) > _ROUNDING) | (index > _MOST_STEPS),
            column,
            f"is not among a million steps of {self._step:g}{' months' * self._by_month}",
            "Round it, as `year(date)` does, or give `step=`.",
        )
        return index.astype(np.int64)


def _natural_step(gaps: Floats, in_months: bool, are_dates: bool) -> float:
    if not len(gaps):
        return 1.0
    if np.any(gaps % 1):
        # Rounding hides the exact step, which is often a simple share of a year or a day.
        least = gaps[gaps < 1.5 * gaps.min()].mean()
        steps = least, 1 / max(round(1 / least), 1)
        return min(steps, key=lambda one: np.abs((gaps.cumsum() / one + 0.5) % 1 - 0.5).max())
    common = float(np.gcd.reduce(gaps.astype(np.int64)))
    if in_months:
        return 12.0 if common % 12 == 0 else common
    return common if are_dates or common > _MOST_SKIPPED else 1.0
