"""The joint Gaussian of data and new points, from which all prediction is made."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from ..._graph import inputs
from ..._graph.gaussian.assembly import sum_components
from ..._graph.gaussian.base import Gaussian
from ..._graph.gaussian.components import (
    Component,
    Product,
    components_of,
    is_one_field,
    products_of,
    without,
)
from ..._graph.gaussian.extended import ExtendedBuilder
from ..._graph.gaussian.one_field import (
    RoleBlock,
    amplitude_for,
    check_inputs,
    find_planner,
    planned_values,
    stack_places,
)
from ..._graph.gaussian.part_kernel import part_kernels
from ..._graph.gaussian.terms import SumBuilder, Summand
from ..._graph.kernels import adapter
from ..._graph.ops.pairs import PairSet
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.reference import Reference
from ..._graph.tools.tensors import Tensor, as_float64
from ..._graph.types import Kernel
from ..._methods.method import Method
from ..._methods.plan import Role
from ..._numerics.jit import Floats

# As fractions of the prior variance: the least noise at a new point, which keeps close points
# factorisable, and the noise at points whose own noise does not enter the result.
_LEAST_NOISE, _HARMLESS_NOISE = 1e-10, 1e-6


@dataclass(frozen=True, eq=False)
class Evidence:
    """Values at `X` of a process with kernel `cov_func`, plus `noise`."""

    X: Tensor
    residual: Tensor  #: The values less their prior mean.
    cov_func: Kernel
    noise: Kernel
    #: For pseudo-observations: one over each row's curvature. It may be negative.
    pseudo_noise: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Predictand:
    """What to predict: all of the evidence's kernel or one summand, with or without noise."""

    cov_func: Kernel
    with_noise: bool


def white_at_new(evidence: Evidence, target: Predictand, Xnew: Tensor, Xnew_now: Floats) -> Tensor:
    """Return the white variance that the target has at each new point."""
    summands = [target.cov_func, *([evidence.noise] if target.with_noise else [])]
    if any(map(adapter.has_noise_by_row, summands)) and not np.array_equal(
        Xnew_now, present_value(evidence.X)
    ):
        raise ValueError(
            "The noise has one value an observation, so it is unknown at new points. Predict with "
            "`pred_noise=False` and add the noise yourself, or give `sigma` as a kernel of place."
        )
    return adapter.total_white(summands, Xnew)


def joint_gaussian(
    method: Method,
    evidence: Evidence,
    target: Predictand,
    Xnew: Tensor,
    Xnew_now: Floats,
    jitter: Tensor,
    new_noise: Tensor | None,
    reference: Reference | None = None,
    sequential: bool = False,
) -> Gaussian:
    """Return the Gaussian of the data rows and then the new rows, which get `new_noise`.

    Moments leave that noise out. For them pass None, and it is chosen for good conditioning.
    The geometry is planned at the `reference` values, by default the prior medians. One that is
    `sequential` gives only draws, by sequential simulation, in a time linear in the new rows.
    """
    blocks = [RoleBlock(evidence.X, present_value(evidence.X)), RoleBlock(Xnew, Xnew_now, Role.NEW)]
    # A mesh refuses points that are not on it.
    if not (sequential or part_kernels(evidence.cov_func)):
        inputs.warn_if_unlike(blocks[0].now, Xnew_now)
    whole, reference = [evidence.cov_func, evidence.noise], reference or Reference()
    if not sequential:
        check_inputs([*whole, target.cov_func], blocks)
    noise = adapter.total_white(whole, evidence.X) + jitter
    if evidence.pseudo_noise is not None:
        noise += evidence.pseudo_noise
    method = method if _is_whole(evidence, target) else method._for_summands()
    summands = _summands(method, evidence, target, blocks[0].now, reference, sequential)
    if summands is None:
        return _one_joint_field(method, evidence, target, blocks, noise, new_noise, reference)
    builder = (ExtendedBuilder if sequential else SumBuilder)(method, blocks, reference)
    if method.metric is not None:
        builder.columns = adapter.columns_of(whole, Xnew_now.shape[1])
    builder.add(summands)
    new_noise = pt.zeros(Xnew.shape[:1], "float64") + (1.0 if new_noise is None else new_noise)
    return builder.gaussian(
        pt.concatenate([noise, new_noise]), signed=evidence.pseudo_noise is not None
    )


def _is_whole(evidence: Evidence, target: Predictand) -> bool:
    """Say whether the target is all that is not white in the evidence."""
    return target.cov_func is evidence.cov_func and adapter.is_white(evidence.noise)


def _summands(
    method: Method,
    evidence: Evidence,
    target: Predictand,
    X_now: Floats,
    reference: Reference,
    sequential: bool,
) -> list[Summand] | None:
    """Return the parts of data and new points, or None if one field of both serves."""
    whole = products_of([evidence.cov_func, evidence.noise])
    found = sum_components(method, [evidence.cov_func, evidence.noise], X_now, reference)
    # Dense algebra needs no parts to be exact, and the other methods cannot have any.
    wants_parts = method._can_be_part and method._geometric and not _is_whole(evidence, target)
    is_signed = evidence.pseudo_noise is not None and method._can_be_part
    if found is None and not (wants_parts or is_signed or sequential or method._predicts_as_part):
        return None

    def summands(products: list[Product], *roles: Role) -> list[Summand]:
        components = components_of(method, products, X_now, reference)
        if products and is_one_field(components, X_now):
            components = [Component(tuple(products))]
        return [Summand(component, roles) for component in components]

    own = products_of([target.cov_func])
    rest = without(whole, own, X_now.shape[1])
    # As in `pm.gp`, noise at the new points is independent of the noise in the data.
    fresh = products_of([evidence.noise]) if target.with_noise else []
    return [
        *summands(own or [Product((0.0,))], Role.DATA, Role.NEW),
        *summands(rest, Role.DATA),
        *summands(fresh, Role.NEW),
    ]


def _one_joint_field(
    method: Method,
    evidence: Evidence,
    target: Predictand,
    blocks: list[RoleBlock],
    noise: Tensor,
    new_noise: Tensor | None,
    reference: Reference,
) -> Gaussian:
    """Return one field whose kernel is the evidence's among the data, and else the target's."""
    whole, is_whole = [evidence.cov_func, evidence.noise], _is_whole(evidence, target)
    planner = find_planner(method, [*whole, target.cov_func], blocks, reference)
    places, (Xnew, Xnew_now, _) = stack_places(blocks), blocks[1]
    everywhere = pt.specify_shape(places[:, :-1], (None, Xnew_now.shape[1]))
    amplitude, shape = amplitude_for(method, whole) if is_whole else (as_float64(1.0), whole)

    def kernel_at(pairs: PairSet) -> Tensor:
        def both(role: Role) -> Tensor:
            return pt.mul(*pairs.ends(as_float64(pt.eq(places[:, -1], int(role)))))

        values = adapter.pair_values(shape, everywhere, pairs)
        if not is_whole:
            part = adapter.pair_values([target.cov_func], everywhere, pairs)
            values = pt.switch(both(Role.DATA), values, part)
            if target.with_noise and not adapter.is_white(evidence.noise):
                values += both(Role.NEW) * adapter.pair_values([evidence.noise], everywhere, pairs)
        return values

    planner, values = planned_values(planner, places, kernel_at, amplitude)
    variance = adapter.variance(target.cov_func, Xnew).mean() + pt.zeros(Xnew.shape[:1])
    new_noise = (
        _HARMLESS_NOISE * variance if new_noise is None else new_noise + _LEAST_NOISE * variance
    )
    return Gaussian(planner, places, values, pt.concatenate([noise, new_noise + 1e-100]))
