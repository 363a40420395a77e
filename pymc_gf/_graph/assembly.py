"""From kernels and coordinates to a `Gaussian`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from .._geometry.coordinates import Geometry
from .._methods.method import Method
from .._methods.plan import Role
from .._numerics.jit import Floats
from . import kernels
from .evaluate import present_value
from .gaussian import Gaussian
from .host import Tensor, as_float64
from .kernel_checks import check_kernels
from .kernel_geometry import geometry_of_sum
from .pair_ops import PairSet, PlannedPairs
from .planner import Planner, planner_for
from .program import Frozen, record
from .reference import Reference


def stack_places(blocks: list[tuple[Tensor, Role]]) -> Tensor:
    """Stack blocks of coordinates, and append the role of each row."""
    rows = [
        pt.concatenate([X, pt.full((X.shape[0], 1), float(role), "float64")], 1)
        for X, role in blocks
    ]
    places = rows[0] if len(rows) == 1 else pt.concatenate(rows)
    return pt.specify_shape(places, (None, blocks[0][0].type.shape[1] + 1))


def planned_values(
    planner: Planner, places: Tensor, kernel_at: Callable[[PairSet], Tensor], amplitude: Tensor
) -> tuple[Planner, Tensor]:
    """Return the planner to use, and the values of `amplitude` times a kernel as it needs them.

    Only a method that adapts is given an amplitude other than one.
    """
    if planner.method._adapts:
        program, shape = record(kernel_at, places.shape[0])
        planner = replace(planner, method=planner.method._with_program(program))
        values = pt.concatenate([amplitude[None], shape])
    else:
        values = kernel_at(PlannedPairs(planner, places))
    places.tag.plan = planner.keeper()
    return planner, values


def amplitude_for(method: Method, cov_funcs: list[Any]) -> tuple[Tensor, list[Any]]:
    """Return the amplitude that `method` takes apart from the kernels, and the rest of them."""
    return kernels.split_amplitude(cov_funcs) if method._adapts else (as_float64(1.0), cov_funcs)


def find_planner(
    method: Method,
    cov_funcs: list[Any],
    blocks: list[tuple[Floats, Role]],
    reference: Reference | None = None,
) -> tuple[Planner, Floats]:
    """Return the planner for these kernels on these blocks of coordinates, and the places.

    A method with no `metric` gets the kernels' geometry at the `reference` values.
    """
    places = np.vstack([np.column_stack([X, np.full(len(X), float(role))]) for X, role in blocks])
    width = places.shape[1] - 1
    inputs_wanted = max(getattr(kernel, "input_dim", 0) or 0 for kernel in cov_funcs)
    if len(blocks[0][0]) == inputs_wanted < width - 3:
        raise ValueError(
            f"`X` has shape {blocks[0][0].shape}, but the kernel takes {inputs_wanted} input(s). "
            "It seems transposed: give one row a point, `X.T`."
        )
    columns = set().union(*(kernels.used_columns(kernel, width) for kernel in cov_funcs))
    check_kernels(cov_funcs, places[:, :-1], stacked=len(blocks) > 1)
    if method.metric is None and method._geometric:
        geometry = geometry_of_sum(cov_funcs, blocks[0][0], reference)
        if geometry.axes and geometry != Geometry.plain(columns):
            method = replace(method, metric=geometry)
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
    planned_at: Tensor | None = None,
    reference: Reference | None = None,
) -> Gaussian:
    """Return the Gaussian whose covariance is the sum of `cov_funcs` on `X`, plus `jitter`.

    Its geometry is planned at the `reference` values, by default the prior medians, and on the
    points `planned_at`, by default `X`.
    """
    planner, places_now = find_planner(method, cov_funcs, [(X_now, Role.DATA)], reference)
    places = stack_places([(X if planned_at is None else planned_at, Role.DATA)])
    amplitude, shape = amplitude_for(method, cov_funcs)
    planner, values = planned_values(
        planner, places, lambda pairs: kernels.pair_values(shape, X, pairs), amplitude
    )
    # Planning now raises any error while the model is built, and lets forked chains share the plan.
    planner.layout(places_now)
    white = total_white(cov_funcs, X)
    if method._adapts and folded:
        # Its square root can only be differentiated as a whole: the jitter scales with the kernel.
        known = present_value(white)
        white = white if known is not None and not known.any() else white / amplitude
        return Gaussian(planner, places, values, amplitude * Frozen()(white + jitter), folded=True)
    return Gaussian(planner, places, values, white + jitter, folded=folded)
