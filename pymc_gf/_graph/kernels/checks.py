"""Refusals of kernels that would be evaluated wrongly, pair by pair or at new points.

A plan asks for single entries, and a prediction stacks the new points under the data. Both take it
that an entry depends on its own two rows alone, where `pm.gp` hands over whole matrices.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov

from ..._numerics.jit import Floats, Ints
from ..tools.evaluate import interpret, present_shape
from ..tools.reference import NoReferenceValue, Reference
from ..tools.tensors import Tensor, as_float64
from ..types import Kernel, Operand
from . import adapter

_REMEDY = (
    "Compute means, scales and the like from `X` beforehand, and pass them in as numbers; pass "
    "anything that has one value a row as a column of `X`."
)
_functions: dict[type, Callable[[Kernel, Tensor], Any]] = {
    cov.WarpedInput: lambda kernel, points: kernel.w(points, kernel.args),
    cov.ScaledCov: lambda kernel, points: kernel.scaling_func(points, kernel.args),
    cov.Gibbs: lambda kernel, points: kernel.lfunc(points, kernel.args),
}


class _Trial(Reference):
    """Values at which to try a kernel. A median of zero could hide a term, so they lie above it."""

    def _without_prior(self, symbol: Tensor) -> Any:
        if None in symbol.type.shape:
            raise NoReferenceValue(str(symbol))
        return np.full(symbol.type.shape, self._quantile)


def check_kernels(cov_funcs: Sequence[Kernel], X_now: Floats, *, stacked: bool = False) -> None:
    """Refuse kernels that cannot be right on `X_now`: data, or data and new points `stacked`."""
    trial, X = _Trial(quantile=0.7), pt.as_tensor(X_now)
    for whole in dict.fromkeys(cov_funcs):
        for kernel, points in _all_within(whole, X):
            kind = adapter.kind_of(kernel)
            try:
                if kind is None:
                    _check_entries(kernel, trial.values([points])[0], trial)
                elif kind is cov.Coregion:
                    _check_labels(kernel, trial.values([points])[0])
                elif stacked and (function := _function_of(kernel)):
                    given = trial.values([adapter.active(kernel, points)])[0]
                    _check_function(kernel, function, given, trial)
            except NoReferenceValue:
                continue


def has_rules(kernel: Kernel, X: Tensor) -> bool:
    """Say whether all of `kernel` has rules for its values at pairs."""
    return all(adapter.kind_of(part) for part, _ in _all_within(kernel, X))


def holds_function(kind: type, function_of: Callable[[Kernel, Tensor], Any]) -> None:
    """Register how a class of kernel applies the user's function to its active columns."""
    _functions[kind] = function_of


def _function_of(kernel: Kernel) -> Callable[[Tensor], Any] | None:
    kind = next((kind for kind in _functions if isinstance(kernel, kind)), None)
    return None if kind is None else partial(_functions[kind], kernel)


def _all_within(kernel: Operand, X: Tensor) -> Iterator[tuple[Operand, Tensor]]:
    """Yield `kernel` and then all that it is made of, each with its input."""
    if isinstance(kernel, cov.BaseCovariance):
        yield kernel, X
        for part in adapter.parts_of(kernel, X):
            yield from _all_within(*part)


def _check_labels(kernel: Kernel, points: Floats) -> None:
    labels, count = points[:, kernel.active_dims[0]], present_shape(kernel.B)[0]
    bad = (labels != np.round(labels)) | (labels < 0) | (labels >= (count or np.inf))
    if bad.any():
        raise ValueError(
            f"Column {kernel.active_dims[0]} holds the label {labels[bad][0]:g}, but Coregion has "
            f"{count} outputs. {adapter.LABELS}"
        )


def _trial_rows(points: Floats) -> Ints:
    """Return a few rows from all over, and the nearest other point to each."""
    spread = np.linspace(0, len(points) - 1, 3).astype(int)
    distances = np.array([np.abs(points - points[row]).sum(axis=1) for row in spread])
    return np.union1d(spread, np.where(distances > 0, distances, np.inf).argmin(axis=1))


def _compiled(function: Callable[..., Any], count: int, width: int, trial: Reference) -> Any:
    """Return a `function` of this `count` of matrices as a function of arrays."""
    symbols = [pt.tensor(dtype="float64", shape=(None, width)) for _ in range(count)]
    compiled = interpret(symbols, trial.substitute([as_float64(function(*symbols))], symbols))
    return lambda *arrays: compiled(*arrays)[0]


def _agree(found: Floats, expected: Floats, tolerance: Any) -> bool:
    scale = np.abs(np.nan_to_num(expected)).max()
    return bool(np.isclose(found, expected, 0, tolerance * scale, equal_nan=True).all())


def _check_entries(kernel: Kernel, points: Floats, trial: Reference) -> None:
    some = points[_trial_rows(points)]
    between, within = (_compiled(kernel, count, points.shape[1], trial) for count in (2, 1))
    # A root of a rounded squared distance keeps few digits where two points coincide.
    tolerance = np.where((some[:, None] == some).all(axis=-1), 1e-3, 1e-6)
    apart = ~np.eye(len(some), dtype=bool)
    try:
        single = np.array([[between(a[None], b[None]).item() for b in some] for a in some])
        agree = _agree(single, between(some, some), tolerance)
        agree = agree and _agree(np.where(apart, single, own := within(some)), own, tolerance)
    except (AssertionError, IndexError, ValueError) as error:
        raise ValueError(
            f"{type(kernel).__name__} cannot be evaluated on a few rows of `X`. {_REMEDY}"
        ) from error
    if not agree:
        raise ValueError(
            f"{type(kernel).__name__} looks at all rows of `X`: its value for two points changes "
            f"with the other points, so it cannot be evaluated pair by pair. {_REMEDY}"
        )


def _check_function(
    kernel: Kernel, function: Callable[[Tensor], Any], points: Floats, trial: Reference
) -> None:
    rows = _trial_rows(points)
    try:
        at = _compiled(function, 1, points.shape[1], trial)
        together, alone = at(points), np.array([at(points[[row]]).ravel() for row in rows])
        if together.size == alone.shape[1] * len(points):
            agree = _agree(alone, together.reshape(len(points), -1)[rows], 1e-9)
        else:
            # It may return one value for all rows, or one for each axis.
            agree = together.size <= points.shape[1] and _agree(alone, together.ravel(), 1e-9)
    except (AssertionError, IndexError, ValueError):
        agree = False
    if not agree:
        raise ValueError(
            f"The function in {type(kernel).__name__} looks at all rows of `X`, or at their order, "
            f"so it has no value at new points. {_REMEDY}"
        )
