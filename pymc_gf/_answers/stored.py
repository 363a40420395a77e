"""Which of a model's variables are read from a posterior, and which are computed or drawn anew."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from .._graph import inputs
from .._graph.tensors import Tensor
from .._models.latent import Latent
from .._models.posterior import posterior_of
from .._models.records import Scope, records_in


def changed_data(model: Any, idata: Any) -> tuple[set[Tensor], set[Tensor]]:
    """Return the `pm.Data` that have changed since the fit, and those of which nothing is known."""
    groups = [getattr(idata, group, {}) for group in ("constant_data", "observed_data")]
    then = {name: group[name].values for group in groups for name in group}
    data = [v for v in model.data_vars if inputs.can_change(v)]
    changed = {
        v
        for v in data
        if v.name in then
        and not np.array_equal(np.atleast_1d(then[v.name]), np.atleast_1d(v.get_value()), True)
    }
    return changed, {v for v in data if v.name not in then}


def variables_to_read(variable: Tensor, model: Any, idata: Any) -> list[Tensor]:
    """Return the nearest variables behind `variable` whose stored draws still hold."""
    records, (changed, unknown) = records_in(model), changed_data(model, idata)
    scope = records[-1].scope if records else Scope.of(model)
    names = set(scope.usable(list(posterior_of(idata).data_vars)))
    behind_data = set(ancestors([*model.observed_RVs, *model.potentials]))
    fitted = [rv for rv in model.free_RVs if rv in behind_data]
    fields = {record.data.get(key) for record in records for key in ("f", "stack", "stored")}

    def holds(one: Tensor) -> bool:
        if one in fitted:
            return True
        behind = set(ancestors([one], fitted))
        # What is cheap to compute again need not be trusted.
        return changed.isdisjoint(behind) and (one in fields or unknown.isdisjoint(behind))

    stored = [v for v in (*model.free_RVs, *model.deterministics) if v.name in names and holds(v)]
    needed = set(ancestors([variable], stored))
    if lacking := [rv.name for rv in fitted if rv in needed and rv not in stored]:
        raise ValueError(
            f"{variable.name!r} needs {', '.join(lacking)}, which the posterior lacks. Fit this "
            "model with those among `var_names`, and leave its data as they were."
        )
    for record in records:
        if isinstance(record.process, Latent) and needed & {record.variable, record.white_noise}:
            for data in changed.intersection(inputs.changeable([record.data["X"]])):
                raise ValueError(
                    f"{data.name!r} has changed since {record.name!r} was sampled at those points. "
                    "Set it back, and give new points to `conditional`."
                )
    return [one for one in stored if one in needed]
