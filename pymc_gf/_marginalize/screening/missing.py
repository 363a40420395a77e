"""NaN and infinity among a model's data, where they reach its log density."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from scipy import sparse

from ..._graph.tools.evaluate import present_value
from ..._graph.tools.programs import program
from ..._graph.tools.substitution import substitute, unchecked
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats
from ..affine.symbols import Symbols


def _numbers(value: Any) -> Floats:
    return value.data if sparse.issparse(value) else np.asarray(value)


def _is_suspect(tensor: Tensor) -> bool:
    """Say whether `tensor` is data that are not all finite. Densities have such scalars too."""
    if not isinstance(tensor, Constant | SharedVariable):
        return False
    if not getattr(tensor.type, "dtype", "").startswith("float"):
        return False
    numbers = _numbers(present_value(tensor))
    return bool(tensor.name or numbers.size > 1) and not np.isfinite(numbers).all()


def _filled(data: Tensor) -> Tensor:
    """Return `data` with one of their finite numbers in place of each other one."""
    value = present_value(data).copy()
    numbers = _numbers(value)
    finite = np.isfinite(numbers)
    numbers[~finite] = numbers[finite][0] if finite.any() else 1.0
    return data.type.make_constant(value)


def check_finite_data(model: pm.Model) -> None:
    """Name the data whose NaN or infinity makes the log density fail. Masked ones are allowed."""
    variables = [*model.observed_RVs, *model.potentials, *model.free_RVs]
    data = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    if not any(map(_is_suspect, ancestors([*variables, *data]))):
        return
    symbols, values = Symbols(model), model.value_vars
    start = [np.nan_to_num(symbols.start(model.values_to_rvs[value])) for value in values]

    def failing(term: Tensor, changes: Mapping[Tensor, Tensor]) -> np.ndarray:
        # PyMC's check of the parameters would fail every entry for the fault of one.
        [term] = substitute([term], changes, unchecked)
        return ~np.isfinite(program(values, [term])(*start)[0])

    for variable, term in zip(variables, model.logp(variables, sum=False), strict=True):
        suspects = [one for one in ancestors([term]) if _is_suspect(one)]
        if not suspects or not (failed := failing(term, {})).any():
            continue
        # The fault lies with data without which more entries fail than with all of them filled in.
        filled = {one: _filled(one) for one in suspects}
        for one in suspects:
            others = {other: new for other, new in filled.items() if other is not one}
            if (own := failed & failing(term, others) & ~failing(term, filled)).any():
                raise ValueError(_message(one, variable.name, own))


def _message(data: Tensor, variable: str, failed: np.ndarray) -> str:
    value = present_value(data)
    if sparse.issparse(value):
        value = value.tocoo()
        places, numbers = np.column_stack([value.row, value.col]), value.data
        places, numbers = places[~np.isfinite(numbers)], numbers[~np.isfinite(numbers)]
    else:
        value = np.atleast_1d(np.squeeze(value))
        places, numbers = np.argwhere(~np.isfinite(value)), value[~np.isfinite(value)]
    # Of data that are masked in part, only the rest is at fault.
    rows = np.flatnonzero(failed.any(axis=tuple(range(1, failed.ndim))))
    if failed.shape[:1] == value.shape[:1] and (own := np.isin(places[:, 0], rows)).any():
        places, numbers = places[own], numbers[own]
    name = f"`{data.name}`" if data.name else f"An array of shape {value.shape}"
    where = f"row {places[0, 0]}" + (f", column {places[0, 1]}" if places.shape[1] == 2 else "")
    more = f", and {len(places) - 1} more such values" if len(places) > 1 else ""
    return (
        f"{name} has {'NaN' if np.isnan(numbers[0]) else numbers[0]} in {where}{more}, so the log "
        f"density of `{variable}` is not finite. Fill those values in, or leave their rows out of "
        "all the data."
    )
