"""A *draft* of a model: the same, with each large field at a much coarser setting."""

import warnings
from typing import Any

from pytensor.graph.traversal import ancestors

from .._graph import inputs
from .._graph.tensors import Tensor
from .._models.records import Record, records_in

# With fewer rows, a second plan and graph cost more than they save; or a second reading does.
_LEAST_ROWS, _LEAST_ROWS_TO_READ = 3000, 8000


def draft_model(model: Any, integrated: bool) -> Any:
    """Return a stand-in for `model` with the same free variables, or None if it would not gain."""
    least = _LEAST_ROWS_TO_READ if integrated else _LEAST_ROWS
    parents = [
        parent
        for v in (*model.basic_RVs, *model.potentials)
        if v.owner
        for parent in v.owner.inputs
    ]
    replaceable = set(model.observed_RVs) - set(ancestors(parents))
    # The model has already said what there is to say about these kernels and points.
    with warnings.catch_warnings(action="ignore"):
        coarse = {
            record.variable: _coarse_variable(record)
            for record in records_in(model)
            if record.variable in replaceable
            and record.method._coarser() is not None
            and len(inputs.coordinates(record.X)[1]) >= least
        }
    if not coarse:
        return None
    # PyMC's own copy would make every variable anew, and refuses a model with initial values.
    draft = object.__new__(type(model))
    vars(draft).update(vars(model))
    draft.observed_RVs = [coarse.get(rv, rv) for rv in model.observed_RVs]
    for name in ("rvs_to_values", "rvs_to_transforms"):
        setattr(draft, name, {coarse.get(rv, rv): own for rv, own in getattr(model, name).items()})
    return draft


def _coarse_variable(record: Record) -> Tensor:
    """Return the record's observed variable, at the coarser setting of its method."""
    gaussian = record.process._covariance(record, record.method._coarser())
    op, (rng, size, *parameters) = record.variable.owner.op, record.variable.owner.inputs
    vectors, tensors = op.setting.unpack(parameters)[1], record.scope.translate(gaussian.tensors)
    setting = op.setting._replace(planner=gaussian.planner)
    variable = op.rv_op(*vectors, *tensors, setting=setting, option=op.option, size=size, rng=rng)
    variable.name = record.name
    return variable
