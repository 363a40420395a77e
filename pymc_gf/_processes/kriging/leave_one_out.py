"""Leave-one-out densities, stored where ArviZ looks for them."""

from typing import Any

import numpy as np
import xarray as xr

from ..._geometry.matching import is_identity
from ..._numerics.jit import Floats
from ..base.posterior import Evaluator, points_of, posterior_of
from ..base.records import Record
from ..base.traces import Trace


def add_log_likelihood(
    evaluator: Evaluator, record: Record, trace: Trace, idata: Any, overwrite: bool, shown: bool
) -> Any:
    """Put the evaluator's output at each draw in the `log_likelihood` group of `idata`."""
    posterior, name, model = trace.posterior, record.name, record.scope.model
    if posterior_of(idata) is idata:
        raise TypeError("`idata` is a posterior alone. Pass all that the sampler returned.")
    group = getattr(idata, "log_likelihood", xr.Dataset())
    group = group.to_dataset() if hasattr(group, "to_dataset") else group
    if name in group and not overwrite:
        raise ValueError(f"`idata` has a log-likelihood of {name!r}. Pass `overwrite=True`.")
    rows, points = trace.require_places(record), points_of(posterior, evaluator.names)
    values: Floats = np.empty(0)
    for i, [found] in enumerate(evaluator.over(points, "Leaving out", shown)):
        values = values if i else np.empty((len(points), *found.shape))
        values[i] = found
    dims = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 1)
    dims = ["chain", "draw", *(dim or f"{name}_dim_{i}" for i, dim in enumerate(dims))]
    values = values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], *values.shape[1:])
    coords = {dim: posterior[dim].values for dim in dims[:2]} | {
        dim: list(model.coords.get(dim) or range(size))
        for dim, size in zip(dims[2:], values.shape[2:], strict=True)
    }
    array = xr.DataArray(values, coords, dims)
    if rows is not None and not is_identity(rows):
        array = array.isel({dims[-1]: np.argsort(rows)})
        if model.coords.get(dims[-1]) is None:
            array = array.assign_coords({dims[-1]: np.arange(len(rows))})
        elif dims[-1] in trace.observed_data.coords:
            array = array.assign_coords({dims[-1]: trace.observed_data[dims[-1]].values})
    group = group.drop_vars(name, errors="ignore").assign({name: array})
    if hasattr(idata, "add_groups") and not hasattr(idata, "log_likelihood"):
        idata.add_groups(log_likelihood=group)
    else:
        idata["log_likelihood"] = group
    return idata
