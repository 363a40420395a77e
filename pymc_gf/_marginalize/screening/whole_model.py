"""What comes before marginalisation: the checks of a whole model, and its standard form."""

import pymc as pm
from pymc.data import MinibatchIndexRV, MinibatchOp
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.traversal import toposort

from ..._processes.base.stand_in import without_predictions
from .bounds import with_bounds_as_transforms
from .improper import check_icar_scales, check_proper
from .missing import check_finite_data
from .named_dims import with_plain_tensors


def screened_model(model: pm.Model) -> pm.Model:
    """Return `model`, or a stand-in with the same names and posterior. Refuse one that has none.

    The stand-in has plain tensors for those of `pymc.dims`, and transforms for linear bounds.
    """
    data = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    ops = [node.op for node in toposort([*model.basic_RVs, *model.potentials, *data])]
    if any(isinstance(op, MinibatchOp | MinibatchIndexRV | MinibatchRandomVariable) for op in ops):
        raise ValueError(
            "The model has a `pm.Minibatch` or a `total_size`, so its log density is only an "
            "estimate. Give it the whole data, or use `pm.fit`."
        )
    model = with_plain_tensors(model)
    check_finite_data(without_predictions(model))
    check_icar_scales(model)
    check_proper(model)
    return with_bounds_as_transforms(model)
