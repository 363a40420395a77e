"""Finer methods for the conditional fields behind a variable, where the default falls short."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from pytensor.graph.traversal import ancestors

from ..._graph.tools.reference import Reference
from ..._graph.tools.tensors import Tensor
from ..._methods.method import Method
from ..._processes.base.records import Scope
from ..._processes.base.traces import Trace
from ..._processes.kernel_process import ZERO_MEAN
from ..._processes.kriging.conditional import ConditionalRecipe
from ..._processes.kriging.prediction import Predictor
from ..._processes.kriging.refinement import accurate_method


def _predictor(recipe: ConditionalRecipe, trace: Trace, method: Method) -> Predictor:
    scope = Scope(trace.model, recipe.basis.scope.source)
    basis, Xnew = (
        recipe.basis._replace(scope=scope),
        Scope(trace.model, recipe.model).carry(recipe.Xnew),
    )
    names, reference = list(trace.posterior.data_vars), Reference(scope.fixed_values())
    return Predictor(method, ZERO_MEAN, basis, recipe.target, Xnew, names, reference)


def refined_fields(
    variable: Tensor, given: Sequence[Tensor], trace: Trace, client: Any
) -> tuple[dict[Tensor, Tensor], dict[str, Method]]:
    """Return what is to replace some fields, and the method of each that has a default one."""
    changes, methods = {}, {}
    # A trace in an older format keeps the predictions that it gave.
    for field in () if trace.is_old else ancestors([variable], given):
        if field in given or (recipe := ConditionalRecipe.of(field)) is None:
            continue
        # What is conditioned on a variable that is itself drawn anew has no data to compare on.
        drawn = set(trace.model.free_RVs).difference(given)
        if drawn.isdisjoint(ancestors(field.owner.inputs[3:], given)):
            by = partial(_predictor, recipe, trace)
            methods[field.name] = accurate_method(recipe.method, by, trace.posterior, client)
            if methods[field.name] != recipe.method:
                changes[field] = recipe.remade(field, methods[field.name], trace.model)
    return changes, methods
