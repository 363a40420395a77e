"""A field at new points, as a variable of a model."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import pymc as pm

from ..._graph import inputs
from ..._graph.gaussian.components import products_of
from ..._graph.gaussian.jitter import at_new_points
from ..._graph.tools.reference import Reference
from ..._graph.tools.tensors import Tensor
from ..._methods.method import Method
from ..._numerics.jit import Floats
from ..base.data import Data
from ..base.distributions import ConditionalField, SequentialField, Setting
from ..base.records import Scope
from .conditioning import Evidence, Predictand, joint_gaussian, white_at_new

# Up to this many new points are planned with the data, also for draws.
_MOST_PLANNED = 2000


class PredictionBasis(NamedTuple):
    """All that a prediction starts from."""

    whole: Any  #: The process that the data are evidence of.
    data: Data
    evidence: Evidence
    jitter: Tensor
    scope: Scope
    crs: str | None  #: The reference system of the data's places, if they have one.


def _is_sequential(method: Method, evidence: Evidence, Xnew: Tensor, count: int) -> bool:
    """Say whether draws at `Xnew`, which now has `count` rows, are better made in sequence."""
    on_mesh = all(product.has_part_kernel for product in products_of([evidence.cov_func]))
    is_possible = method._can_be_part and (method._geometric or on_mesh)
    # A few points in `pm.Data` often stand for the many that are set later.
    return is_possible and (count > _MOST_PLANNED or inputs.can_change(Xnew))


def add_conditional(
    name: str,
    method: Method,
    basis: PredictionBasis,
    target: Predictand,
    Xnew: Tensor,
    Xnew_now: Floats,
    mean: Tensor,
    kwargs: Mapping[str, Any],
) -> Tensor:
    """Add the `target` at `Xnew`, where it has this prior `mean`, to the enclosing model."""
    evidence, jitter = basis.evidence, basis.jitter
    noise = white_at_new(evidence, target, Xnew, Xnew_now)
    noise += 0.0 if target.with_noise else at_new_points(jitter)
    reference = Reference(basis.scope.fixed_values())
    joint = partial(joint_gaussian, method, evidence, target, Xnew, Xnew_now, jitter, noise)
    gaussian, vectors = joint(reference), [mean, evidence.residual]
    inputs.check_dims(kwargs, len(Xnew_now), "Xnew")
    kind: Any = ConditionalField
    kwargs = inputs.variable_keywords(kwargs)
    if _is_sequential(method, evidence, Xnew, len(Xnew_now)):
        sequential = joint(reference, sequential=True)
        kind, kwargs["option"] = SequentialField, Setting.of(sequential)
        vectors += sequential.tensors
    # The new variable must depend on those of its own model, whichever that is.
    scope = Scope(pm.modelcontext(None).root, basis.scope.source)
    gaussian, vectors = Setting.of(gaussian).unpack(scope.translate([*vectors, *gaussian.tensors]))
    return kind(name, gaussian, *vectors, **kwargs)
