"""Which of a model's variables are read from a posterior, and which are computed or drawn anew."""

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ..._graph import inputs
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.tensors import Tensor
from ..._processes.base.records import Scope, records_in
from ..._processes.base.traces import Trace, fields_of


def changed_data(model: pm.Model, trace: Trace) -> tuple[set[Tensor], set[Tensor]]:
    """Return the `pm.Data` that have changed since the fit, and those of which nothing is known."""
    now = {data.name: data for data in model.data_vars}
    # Data that are observed are stored under the name of their variable.
    now |= {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    changed, known = set[Tensor](), set[Tensor]()
    for group in (trace.observed_data, trace.constant_data):
        for name in (name for name in group if inputs.can_change(now.get(name))):
            behind = inputs.changeable([now[name]])
            then, value = np.atleast_1d(group[name].values, present_value(now[name]))
            (known if np.array_equal(then, value, equal_nan=True) else changed).update(behind)
    return changed, set(inputs.changeable(model.data_vars)) - known - changed


def variables_to_read(variable: Tensor, model: pm.Model, trace: Trace) -> list[Tensor]:
    """Return the nearest variables behind `variable` whose stored draws still hold."""
    records, (changed, unknown) = records_in(model), changed_data(model, trace)
    scope = records[-1].scope if records else Scope.of(model)
    names = set(scope.usable(list(trace.posterior.data_vars)))
    behind_data = set(ancestors([*model.observed_RVs, *model.potentials]))
    fitted = [rv for rv in model.free_RVs if rv in behind_data]
    fields = {field for record in records for field in fields_of(record)}

    def holds(one: Tensor) -> bool:
        if one in fitted:
            return True
        behind = set(ancestors([one], fitted))
        # What is cheap to compute again need not be trusted.
        return changed.isdisjoint(behind) and (one in fields or unknown.isdisjoint(behind))

    stored = [v for v in (*model.free_RVs, *model.deterministics) if v.name in names and holds(v)]
    trace.require([variable], stored)
    needed = set(ancestors([variable], stored))
    if lacking := [rv.name for rv in fitted if rv in needed and rv not in stored]:
        raise ValueError(
            f"{variable.name!r} needs {', '.join(lacking)}, which the posterior lacks. Fit this "
            "model with those among `var_names`, and leave its data as they were."
        )
    return [one for one in stored if one in needed]
