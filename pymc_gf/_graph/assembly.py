"""From kernels and coordinates to a `Gaussian`."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from .._methods.protocol import Method, Role
from .._numerics.jit import Floats
from . import kernels
from .gaussian import Gaussian
from .host import Tensor
from .pair_ops import PlannedPairs
from .planner import Planner, planner_for


def stack_places(planner: Planner, blocks: list[tuple[Tensor, Role]]) -> Tensor:
    """Stack blocks of coordinates, and append the role of each row."""
    rows = [
        pt.concatenate([X, pt.full((X.shape[0], 1), float(role), "float64")], 1)
        for X, role in blocks
    ]
    places = rows[0] if len(rows) == 1 else pt.concatenate(rows)
    places = pt.specify_shape(places, (None, blocks[0][0].type.shape[1] + 1))
    places.tag.plan = planner.keeper()
    return places


def find_planner(
    method: Method, cov_funcs: list[Any], blocks: list[tuple[Floats, Role]]
) -> tuple[Planner, Floats]:
    """Return the planner for these kernels on these blocks of coordinates, and the places."""
    places = np.vstack([np.column_stack([X, np.full(len(X), float(role))]) for X, role in blocks])
    width = places.shape[1] - 1
    columns = set().union(*(kernels.used_columns(kernel, width) for kernel in cov_funcs))
    return planner_for(method, tuple(sorted(columns)), places), places


def total_white(cov_funcs: list[Any], X: Tensor) -> Tensor:
    """Return the white variance of the kernels, for each row."""
    whites = (kernels.white_variance(kernel, X) for kernel in cov_funcs)
    return sum((white for white in whites if white is not None), pt.zeros(X.shape[:1], "float64"))


def assemble(
    method: Method,
    cov_funcs: list[Any],
    X: Tensor,
    X_now: Floats,
    jitter: Any = 0.0,
    *,
    folded: bool = False,
) -> Gaussian:
    """Return the Gaussian whose covariance is the sum of `cov_funcs` on `X`, plus `jitter`."""
    planner, places_now = find_planner(method, cov_funcs, [(X_now, Role.DATA)])
    places = stack_places(planner, [(X, Role.DATA)])
    # Planning now raises any error while the model is built, and lets forked chains share the plan.
    planner.layout(places_now)
    values = kernels.pair_values(cov_funcs, X, PlannedPairs(planner, places))
    return Gaussian(planner, places, values, total_white(cov_funcs, X) + jitter, folded=folded)
