"""Mean functions, at the data and at new points."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..._graph import inputs
from ..._graph.tools.evaluate import present_shape, present_value
from ..._graph.tools.tensors import Tensor, as_float64
from ..._numerics.jit import Floats

#: One of `pm.gp.mean`, or any function from the rows of `X` to their means.
MeanFunction = Callable[[Any], Any]
# What a function that is written for arrays, or for tensors, raises when it gets the other kind.
_MISMATCH = (TypeError, ValueError, AttributeError, IndexError, AssertionError)


def _call(mean_func: MeanFunction, points: Floats) -> Tensor:
    """Give fixed points as an array, as `pm.gp` does, or as a tensor if only that is taken."""
    try:
        return as_float64(mean_func(points.copy()))
    except _MISMATCH:
        return as_float64(mean_func(as_float64(points)))


def mean_at(mean_func: MeanFunction, X: Tensor) -> Tensor:
    """Return the prior mean, with one entry a row of `X` on its last axis."""
    points = None if inputs.can_change(X) else present_value(X)
    mean = as_float64(mean_func(X)) if points is None else _call(mean_func, points)
    if mean.ndim >= 2 and mean.type.shape[-1] == 1 and X.type.shape[0] != 1:
        raise ValueError(
            f"The mean function returned shape {mean.type.shape}. It must return one value a "
            "point on its last axis: shape (n,) or (replicates, n)."
        )
    return mean + pt.zeros(X.shape[:1], "float64")


def terms_of(mean_func: MeanFunction) -> list[MeanFunction]:
    """Return the functions of which `mean_func` is made by sums and products."""
    if isinstance(mean_func, pm.gp.mean.Add | pm.gp.mean.Prod):
        return [*terms_of(mean_func.m1), *terms_of(mean_func.m2)]
    return [mean_func]


def is_by_row(mean_funcs: list[MeanFunction], X: Floats) -> bool:
    """Say whether a mean holds a value for each row of `X`."""
    return any(_is_by_row(term, X) for whole in mean_funcs for term in terms_of(whole))


def refuse_by_row(mean_funcs: list[MeanFunction], X: Floats, Xnew: Floats) -> bool:
    """Say whether a mean holds a value for each row of `X`. If so, `Xnew` must be those rows."""
    by_row = is_by_row(mean_funcs, X)
    if by_row and not np.array_equal(Xnew, X):
        raise ValueError(
            "The mean has one value an observation, so it is unknown at new points. Put its "
            "covariates in columns of `X`, and have the mean function read them there. Or "
            "predict with a process that has the mean at the new points, `given={'gp': gp}`."
        )
    return by_row


def _is_by_row(mean_func: MeanFunction, X: Floats) -> bool:
    """Say whether `mean_func` holds a value for each row of `X`, whatever points it is given."""
    for other in (X[:1], np.vstack([X, X[:1]])):
        try:
            shape = present_shape(_call(mean_func, other))
        except _MISMATCH:
            continue
        if shape[-1:] != (None,):
            return len(X) > 1 and shape[-1:] == (len(X),)
    return True
