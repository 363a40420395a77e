"""A field at new points, as a variable of a model."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt

from ..._graph import inputs
from ..._graph.gaussian.components import products_of
from ..._graph.gaussian.jitter import at_new_points
from ..._graph.tools.reference import Reference
from ..._graph.tools.tensors import Tensor
from ..._methods.method import Method
from ..._numerics.jit import Floats
from ..base.data import Data
from ..base.distributions import ConditionalField, GaussianRV, SequentialField, Setting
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


@dataclass(frozen=True, eq=False)
class ConditionalRecipe:
    """How the `target` at `Xnew`, where it has this prior `mean`, was added to a `model`.

    If the `method` is a default, the variable keeps this, and can be made again with a finer one.
    """

    model: pm.Model
    method: Method
    basis: PredictionBasis
    target: Predictand
    Xnew: Tensor
    mean: Tensor

    @staticmethod
    def of(variable: Tensor) -> "ConditionalRecipe | None":
        """Return the recipe that `variable` keeps, if it keeps one."""
        if variable.owner is None or not isinstance(variable.owner.op, GaussianRV):
            return None
        recipe = getattr(variable.owner.inputs[0].tag, "gf_recipe", None)
        return recipe if isinstance(variable.type, pt.TensorType) else None

    def _parameters(self, method: Method, Xnew_now: Floats) -> tuple[Any, Any, list[Tensor]]:
        """Return the distribution, its `setting` and `option`, and its parameters in the model."""
        (_, _, evidence, jitter, scope, _), target, Xnew = self.basis, self.target, self.Xnew
        noise = white_at_new(evidence, target, Xnew, Xnew_now)
        noise += 0.0 if target.with_noise else at_new_points(jitter)
        reference = Reference(scope.fixed_values())
        joint = partial(joint_gaussian, method, evidence, target, Xnew, Xnew_now, jitter, noise)
        gaussian, vectors = joint(reference), [self.mean, evidence.residual]
        kind, option = ConditionalField, None
        if _is_sequential(method, evidence, Xnew, len(Xnew_now)):
            sequential = joint(reference, sequential=True)
            kind, option = SequentialField, Setting.of(sequential)
            vectors += sequential.tensors
        # The new variable must depend on those of its own model, whichever that is.
        parameters = Scope(self.model, scope.source).translate([*vectors, *gaussian.tensors])
        return kind, (Setting.of(gaussian), option), parameters

    def add(self, name: str, is_default: bool, kwargs: Mapping[str, Any]) -> Tensor:
        """Add the variable to the enclosing model."""
        Xnew_now = inputs.coordinates(self.Xnew, "Xnew")[1]
        kind, (setting, option), parameters = self._parameters(self.method, Xnew_now)
        inputs.check_dims(kwargs, len(Xnew_now), "Xnew")
        gaussian, vectors = setting.unpack(parameters)
        field = kind(name, gaussian, *vectors, option=option, **inputs.variable_keywords(kwargs))
        if is_default:
            field.owner.inputs[0].tag.gf_recipe = self
        return field

    def remade(self, variable: Tensor, method: Method, model: pm.Model) -> Tensor:
        """Return the `variable` by another `method`, in its own `model` or a copy of that."""
        with warnings.catch_warnings(action="ignore"):
            Xnew_now = inputs.coordinates(self.Xnew, "Xnew")[1]
            kind, (setting, option), parameters = self._parameters(method, Xnew_now)
        parameters = Scope(model, self.model).translate(parameters)
        rng, size, *_ = variable.owner.inputs
        new = kind.rv_op(*parameters, setting=setting, option=option, size=size, rng=rng)
        return variable.type.filter_variable(new)
