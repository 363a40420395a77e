"""The values of a formula's expressions.

Nothing is passed to `eval`. A name is a column, one of the functions here, or an object of the
caller's. A saved model has no caller, so its formula reaches nothing else.
"""

import difflib
import inspect
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._numerics.jit import Floats
from .._numerics.settings import check_number
from . import tables
from .parsing import Expression, library

_OPERATORS: dict[str, Any] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.float_power},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": operator.eq, "!=": operator.ne},
}
_ROW_WISE = "log log2 log10 log1p exp sqrt square abs sin cos tanh floor round minimum maximum"
_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    **_OPERATORS,
    **{prefix + name: getattr(np, name) for name in _ROW_WISE.split() for prefix in ("", "np.")},
    "logit": special.logit,
}
_OF_COLUMNS: dict[str, Callable[..., Any]] = {
    "I": lambda column: column,
    "C": tables.factor,
    "year": lambda column: tables.quantities(column).dt.year,
    "month": lambda column: tables.quantities(column).dt.month,
    "dayofyear": lambda column: tables.quantities(column).dt.dayofyear,
}
#: Those of the library that keep what they learn from the first table, such as a mean.
_STATEFUL = "center", "scale", "poly", "bs"
# A fixed effect's columns are dense, and a factor with more levels is surely a group or a mistake.
MOST_COLUMNS = 500
_SETTINGS_ONLY = "Only a column or a single number may stand here. Add it to the table."


def _as_numbers(value: Any) -> Any:
    if isinstance(value, str):
        return tables.numbers(tables.labels(pd.Series([value], name=value)))[0]
    return tables.numbers(value) if isinstance(value, pd.Series) else value


class Evaluator:
    """Evaluates expressions on tables that have some of the `columns`.

    Other names are among the `constants`, or else in the caller's `namespace`. What is taken from
    there is kept in `constants` and `own_functions`.
    """

    def __init__(
        self, columns: Collection[str], namespace: Mapping[str, Any], constants: Mapping[str, Any]
    ) -> None:
        self.columns, self.namespace, self.constants = set(columns), namespace, dict(constants)
        self.own_functions: dict[str, Callable[..., Any]] = {}
        #: The columns that are read as labels, whatever they hold.
        self.label_columns: set[str | None] = set()
        self._transforms: dict[str, Any] = {}

    def columns_in(self, *expressions: Expression) -> list[str]:
        names = dict.fromkeys(name for one in expressions for name in one.names())
        return [name for name in names if name in self.columns]

    def _callers(self, name: str) -> Any:
        first, *attributes = name.split(".")
        found = self.namespace.get(first)
        for attribute in attributes:
            found = getattr(found, attribute, None)
        return np.pi if found is None and name in ("pi", "np.pi") else found

    def _unknown(self, name: str, remedy: str = "") -> ValueError:
        close = difflib.get_close_matches(name, sorted(self.columns), 1)
        remedy = f"Did you mean {close[0]!r}?" if close else remedy
        known = ", ".join(sorted(self.columns)[:30])
        return ValueError(f"The table has no column {name!r}. It has {known}. {remedy}".strip())

    def setting(self, expression: Expression | None, default: Any = None) -> Any:
        """Return the value of a keyword that reads no column, such as a mesh."""
        if expression is None or not (expression.name or expression.function):
            return default if expression is None else expression.value
        if expression.text not in self.constants:
            self.constants[expression.text] = self._made(expression)
        return self.constants[expression.text]

    def _made(self, expression: Expression) -> Any:
        if (name := expression.name or expression.function) is None:
            return expression.value
        if (found := _OPERATORS.get(name, self._callers(name))) is None:
            raise ValueError(
                f"The formula names `{name}`, which is not defined where gf.Model is called. "
                "Define it there, or put it in quotes if it is text."
            )
        keywords = {key: self._made(one) for key, one in expression.keywords.items()}
        return (
            found if expression.name else found(*map(self._made, expression.arguments), **keywords)
        )

    def _named(self, expression: Expression, table: pd.DataFrame) -> Any:
        if (name := expression.name) not in self.columns:
            assert name is not None
            if (found := self.constants.get(expression.text, self._callers(name))) is None:
                raise self._unknown(name)
            if not np.isscalar(found):
                raise self._unknown(name, _SETTINGS_ONLY)
            return self.setting(expression)
        if name not in table:
            raise ValueError(f"The model needs the column {name!r}, which `data` lacks. Add it.")
        tables.require_complete(table[name])
        return table[name]

    def _call(self, call: Expression, arguments: list[Any]) -> Any:
        name = str(call.function)
        keywords = {key: self.setting(one) for key, one in call.keywords.items()}
        own = self.own_functions.get(name, self._callers(name))
        is_built_in = name in (*_OF_NUMBERS, *_OF_COLUMNS, *_STATEFUL)
        if callable(own) and (not is_built_in or (inspect.isfunction(own) and "." not in name)):
            self.own_functions[name] = own
            return _row_by_row(call, own, arguments, keywords)
        if name in _OF_COLUMNS:
            if name == "C":
                self.label_columns.add(call.arguments[0].name)
            return _OF_COLUMNS[name](*arguments, **keywords)
        if name in ("==", "!=") and any(isinstance(one, str) for one in arguments):
            sides = (tables.labels(pd.Series(one)).to_numpy(object) for one in arguments)
            return _OPERATORS[name](*sides)
        if name in _STATEFUL:
            if name in ("poly", "bs"):
                sizes = *arguments[1:2], keywords.get("df", 1), keywords.get("degree", 1)
                check_number(f"the size of {call}", max(sizes), 0, whole=True, most=MOST_COLUMNS)
            transform = library().transforms.TRANSFORMS[name]
            function = self._transforms.setdefault(call.text, transform())
        elif (function := _OF_NUMBERS.get(name)) is None:
            raise ValueError(
                f"`{call}` calls `{name}`, which is unknown here. Define it where gf.Model is "
                "called, or add its values to the table. `s`, `field`, `offset` and `|` must be "
                "terms of their own."
            )
        # A further argument of a NumPy function would be the array that it writes to.
        if len(arguments) > getattr(function, "nin", len(arguments)):
            raise TypeError(f"{name} takes {function.nin} arguments")
        return function(*map(_as_numbers, arguments), **keywords)

    def _value(self, expression: Expression, table: pd.DataFrame) -> Any:
        if expression.function is None:
            return expression.value if expression.name is None else self._named(expression, table)
        arguments = [self._value(one, table) for one in expression.arguments]
        try:
            with np.errstate(all="ignore"):
                found = self._call(expression, arguments)
        except (AttributeError, TypeError) as error:
            raise ValueError(f"`{expression}` cannot be computed: {error}.") from error
        if np.shape(found) != (len(table),):
            return found
        found = found.array if isinstance(found, pd.Series) else found
        return tables.clean_column(pd.Series(found, table.index, name=str(expression)))

    def value(self, expression: Expression, table: pd.DataFrame) -> Any:
        """Return a clean column, or a matrix with a row for each of the `table`."""
        found = self._value(expression, table)
        if expression.name is not None and expression.name not in self.columns:
            raise self._unknown(expression.name)
        if not np.ndim(found):
            found = tables.clean_column(pd.Series(found, table.index, name=str(expression)))
        if len(found) != len(table):
            raise ValueError(f"`{expression}` has {len(found)} values for {len(table)} rows.")
        is_number = np.ndim(found) > 1 or found.dtype.kind == "f"
        bad = ~np.isfinite(np.reshape(found, (len(table), -1))) if is_number else pd.isna(found)
        shown = found if np.ndim(found) == 1 else pd.Series(found[:, 0], table.index)
        remedy = "Change the function, or leave those rows out."
        bad = np.reshape(bad, (len(table), -1)).any(axis=1)
        tables.refuse_rows(bad, shown.rename(str(expression)), "is not finite", remedy)
        return found

    def column(self, expression: Expression, table: pd.DataFrame) -> pd.Series:
        if np.ndim(found := self.value(expression, table)) > 1:
            raise ValueError(f"`{expression}` has several columns. Give one.")
        return found

    def numbers(self, expression: Expression, table: pd.DataFrame) -> Floats:
        return tables.numbers(self.column(expression, table))

    def labels(self, expression: Expression, table: pd.DataFrame) -> pd.Series:
        self.label_columns.add(expression.name)
        return tables.labels(self.column(expression, table))


def _row_by_row(
    call: Expression, function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]
) -> Any:
    """Call a user's function. One that centres a column, say, would do so anew at new rows."""
    arguments = [one.astype(object) if tables.is_text(one) else one for one in arguments]
    found = function(*arguments, **keywords)
    if np.ndim(found) and (half := len(found) // 2):
        part = function(*(one[:half] if np.ndim(one) else one for one in arguments), **keywords)
        first, again = (pd.DataFrame(np.asarray(one)) for one in (found[:half], part))
        try:
            pd.testing.assert_frame_equal(first, again, check_dtype=False, atol=0)
        except AssertionError:
            raise ValueError(
                f"The value of `{call}` in one row depends on the others, so it would mean "
                "something else at new rows. Use `scale` or `center`, or add it to the table."
            ) from None
    return found
