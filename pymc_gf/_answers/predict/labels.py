"""The dimensions, coordinates and places of a model's variable."""

from collections.abc import Iterator, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.ops import ViewOp
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from ..._graph.inputs.labelled import Labelled
from ..._graph.tools.evaluate import is_random
from ..._graph.tools.tensors import Tensor


def dims_of(variable: Tensor, model: pm.Model, ndim: int) -> list[str]:
    """Return the names of the first `ndim` dimensions of `variable`, as ArviZ has them."""
    dims = model.named_vars_to_dims.get(variable.name) or [None] * ndim
    return [dim or f"{variable.name}_dim_{i}" for i, dim in enumerate(dims[:ndim])]


def _sources(tensor: Tensor) -> Iterator[Tensor]:
    """Yield the parents whose last axis becomes that of `tensor`, entry by entry."""
    if (node := tensor.owner) is None:
        return
    op, first = node.op, node.inputs[0]
    if isinstance(op, Elemwise):
        yield from node.inputs
    elif is_random(op) and getattr(op, "ndim_supp", None) == 0:
        yield from (parent for parent in node.inputs if hasattr(parent, "ndim"))
    elif isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot):
        yield from node.inputs[1:]
    elif (
        isinstance(op, ViewOp | SpecifyShape | CheckAndRaise)
        or (isinstance(op, DimShuffle) and op.new_order[-1] == first.ndim - 1)
        or (isinstance(op, CAReduce) and first.ndim - 1 not in [a % first.ndim for a in op.axis])
        or (isinstance(op, Subtensor) and len(op.idx_list) < first.ndim)
    ):
        yield first


def _places_behind(variable: Tensor, count: int) -> Labelled | None:
    """Return the places that the last axis of `variable` runs over, if that is beyond doubt."""
    found, waiting, seen = [], [variable], set()
    while waiting:
        if (tensor := waiting.pop()) in seen or not tensor.ndim:
            continue
        seen.add(tensor)
        if not hasattr(tensor.tag, "gf_places"):
            waiting.extend(_sources(tensor))
        elif (places := tensor.tag.gf_places) is not None and len(places) == count:
            found.append(places)
    return found[0] if found and all(np.array_equal(one.X, found[0].X) for one in found) else None


def with_coordinates(data: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Return `data` with the coordinates that the `model` has for its dimensions."""
    known = {dim: model.coords.get(dim) or () for dim in data.dims}
    return data.assign_coords(
        {d: list(own) for d, own in known.items() if len(own) == data.sizes[d]}
    )


def with_places(data: xr.Dataset, variable: Tensor, dims: Sequence[str]) -> xr.Dataset:
    """Return `data`, which has the `dims` of `variable`, with the labels of its places."""
    places = _places_behind(variable, data.sizes[dims[-1]]) if dims else None
    return data if places is None else places.label(data, dims[-1])
