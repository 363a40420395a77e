"""A covariance as one field, with one plan."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ..._geometry.coordinates import Geometry
from ..._methods.method import Method
from ..._methods.plan import Role
from ..._numerics.jit import Floats
from ..kernels import adapter
from ..kernels.checks import check_kernels
from ..kernels.geometry import geometry_of_sum
from ..kernels.program import Frozen, record
from ..ops.pairs import PairSet, PlannedPairs
from ..ops.planner import Planner, planner_for
from ..tools.evaluate import present_value
from ..tools.reference import Reference
from ..tools.tensors import Tensor, as_float64
from ..types import Kernel
from .base import Approximation, Gaussian, PlannedField
from .jitter import is_default
from .part_kernel import part_kernels


class RoleBlock(NamedTuple):
    """Rows that have one role."""

    X: Tensor
    now: Floats  #: The present value of `X`.
    role: Role = Role.DATA


def stack_places(blocks: Sequence[RoleBlock]) -> Tensor:
    """Stack blocks of coordinates, and append the role of each row."""
    rows = [
        pt.concatenate([X, pt.full((X.shape[0], 1), float(role), "float64")], 1)
        for X, _, role in blocks
    ]
    places = rows[0] if len(rows) == 1 else pt.concatenate(rows)
    return pt.specify_shape(places, (None, blocks[0].now.shape[1] + 1))


def places_of(blocks: Sequence[RoleBlock]) -> Floats:
    """Return the present value of `stack_places`."""
    return np.vstack([np.column_stack([X, np.full(len(X), float(role))]) for _, X, role in blocks])


def check_inputs(cov_funcs: Sequence[Kernel], blocks: Sequence[RoleBlock]) -> None:
    """Refuse kernels that do not fit these coordinates."""
    count, width = blocks[0].now.shape
    inputs_wanted = max(getattr(kernel, "input_dim", 0) or 0 for kernel in cov_funcs)
    if count == inputs_wanted < width - 3:
        raise ValueError(
            f"`X` has shape {(count, width)}, but the kernel takes {inputs_wanted} input(s). "
            "It seems transposed: give one row a point, `X.T`."
        )
    adapter.columns_of(cov_funcs, width)
    check_kernels(cov_funcs, np.vstack([block.now for block in blocks]), stacked=len(blocks) > 1)
    for kernel in dict.fromkeys(found for whole in cov_funcs for found in part_kernels(whole)):
        kernel.warn_if_coarse(blocks[-1].now, "X" if len(blocks) == 1 else "Xnew")


def find_planner(
    method: Method,
    cov_funcs: Sequence[Kernel],
    blocks: Sequence[RoleBlock],
    reference: Reference | None = None,
    columns: set[int] | None = None,
) -> Planner:
    """Return the planner for these kernels on these `columns`, by default those that they read.

    A method with no `metric` gets the kernels' geometry at the `reference` values.
    """
    columns = columns or adapter.columns_of(cov_funcs, blocks[0].now.shape[1])
    if method.metric is None and method._geometric:
        geometry = geometry_of_sum(cov_funcs, blocks[0].now, reference)
        if geometry.axes and geometry != Geometry.plain(columns):
            method = replace(method, metric=geometry)
    return planner_for(method, tuple(sorted(columns)), places_of(blocks))


def planned_values(
    planner: Planner,
    places: Tensor,
    kernel_at: Callable[[PairSet], Tensor],
    amplitude: Tensor,
    streamed: bool = False,
) -> tuple[Planner, Tensor]:
    """Return the planner to use, and the values of `amplitude` times a kernel as it needs them.

    Only a method that adapts is given an amplitude other than one. It gets the kernel as a
    program, and so does one that is `streamed`.
    """
    if planner.method._adapts or streamed:
        program, values = record(kernel_at, places.shape[0])
        planner = replace(planner, program=program)
        if not streamed:
            values = pt.concatenate([amplitude[None], Frozen()(values)])
    else:
        values = kernel_at(PlannedPairs(planner, places))
    places.tag.plan = planner.plan_cache()
    return planner, values


def amplitude_for(method: Method, cov_funcs: list[Kernel]) -> tuple[Tensor, list[Kernel]]:
    """Return the amplitude that `method` takes apart from the kernels, and the rest of them."""
    return adapter.split_amplitude(cov_funcs) if method._adapts else (as_float64(1.0), cov_funcs)


def one_field(
    method: Method,
    cov_funcs: list[Kernel],
    data: RoleBlock,
    jitter: Tensor | float = 0.0,
    *,
    noise_in_kernel: bool = False,
    reference: Reference | None = None,
    planned_at: Tensor | None = None,
    white: Tensor | None = None,
    for_data: bool = False,
) -> Gaussian:
    """Return the sum of `cov_funcs` as one field. The arguments are those of `assemble`."""
    planner = find_planner(method, cov_funcs, [data], reference)
    places = stack_places([data if planned_at is None else data._replace(X=planned_at)])
    amplitude, shape = amplitude_for(method, cov_funcs)
    kernel_at = partial(adapter.pair_values, shape, data.X)
    streamed = for_data and method._streams(len(data.now))
    planner, values = planned_values(planner, places, kernel_at, amplitude, streamed)
    # Planning now raises any error while the model is built, and lets forked chains share the plan.
    planner.layout(places_of([data]))
    white = adapter.total_white(cov_funcs, data.X) if white is None else white
    noise = white + jitter
    if method._adapts and noise_in_kernel:
        # Its square root can only be differentiated as a whole: the jitter scales with the kernel.
        known = present_value(white)
        white = white if known is not None and not known.any() else white / amplitude
        # The default is in proportion to the amplitude, so their ratio has no gradient in that.
        share = disconnected_grad(jitter / amplitude) if is_default(jitter) else jitter
        noise = amplitude * Frozen()(white + share)
    approximation = Approximation(method, (PlannedField(planner, cov_funcs),))
    return Gaussian(
        planner, places, values, noise, noise_in_kernel=noise_in_kernel, approximation=approximation
    )
