"""A model that uses `pymc.dims`, written with plain tensors."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pymc.logprob.transforms import Transform
from pytensor.compile.ops import view_op
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneTypeT

from ..._graph.pymc_internals import copy_dimensions, default_transform
from ..._graph.tools.substitution import substitute
from ..._graph.tools.tensors import Tensor


def _has_dims(variable: Variable) -> bool:
    # Importing `pytensor.xtensor` for its type would warn every user of PyTensor 2.
    return hasattr(variable.type, "dims")


def _with_dims(tensor: Tensor, dims: tuple[str, ...]) -> Any:
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(tensor, dims)


def _lowered(outputs: list[Any]) -> list[Tensor]:
    """Return a copy of `outputs` with plain tensors. Shared data keep their present values."""
    roots: dict[Variable, Any] = {}
    for root in (v for v in ancestors(outputs) if v.owner is None and _has_dims(v)):
        if isinstance(root, SharedVariable):
            plain = pytensor.shared(root.get_value(), root.name, shape=root.type.shape)
            roots[root] = _with_dims(plain, root.type.dims)
        elif isinstance(root, Constant):
            roots[root] = _with_dims(pt.constant(root.data), root.type.dims)
    outputs = substitute([one.values if _has_dims(one) else one for one in outputs], roots)
    inputs = [v for v in ancestors(outputs) if v.owner is None and not isinstance(v, Constant)]
    graph = FunctionGraph(inputs, outputs, clone=True, copy_inputs=False)
    rewrite_graph(graph, include=("lower_xtensor",))
    return list(graph.outputs)


def _untransposed(variable: Tensor) -> Tensor:
    """Return a transposed random variable as one that is drawn in that order, if there is one."""
    op, inner = variable.owner.op, variable.owner.inputs[0]
    if not isinstance(op, DimShuffle) or inner.owner is None:
        return variable
    node, order = inner.owner, list(op.new_order)
    if not isinstance(node.op, RandomVariable) or node.op.ndim_supp or any(node.op.ndims_params):
        return variable
    rng, size, *parameters = node.inputs
    size = size if isinstance(size.type, NoneTypeT) else pt.stack([size[i] for i in order])
    return node.op.make_node(rng, size, *(one.dimshuffle(order) for one in parameters)).outputs[1]


class _OnTensors(Transform):
    """A `transform` of `pymc.dims`, for plain tensors with these `dims`."""

    def __init__(self, transform: Transform, dims: tuple[str, ...]) -> None:
        self._transform, self._dims, self.name = transform, dims, transform.name

    def _apply(self, method: Any, value: Tensor) -> Tensor:
        found = method(_with_dims(symbol := value.type(), self._dims))
        found = found.transpose(*(dim for dim in self._dims if dim in found.type.dims))
        return substitute(_lowered([found]), {symbol: value})[0]

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        return self._apply(self._transform.forward, value)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return self._apply(self._transform.backward, value)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return self._apply(self._transform.log_jac_det, value)


def _transform(model: pm.Model, old: Any, new: Tensor) -> Transform | None:
    """Return the transform of the variable `old`, for the variable `new` that replaces it."""
    if (transform := model.rvs_to_transforms[old]) is None or not _has_dims(old):
        return transform
    if transform.name == "zerosum" and not isinstance(new.owner.op, DimShuffle):
        return ZeroSumTransform(
            [old.type.dims.index(dim) - old.type.ndim for dim in transform.dims]
        )
    usual = default_transform(new.owner.op, new)
    is_usual = transform.name in ("log", "logodds") and transform.name == getattr(usual, "name", "")
    return usual if is_usual else _OnTensors(transform, old.type.dims)


def with_plain_tensors(model: pm.Model) -> pm.Model:
    """Return `model`, or if it uses `pymc.dims` a copy that does not, with the same names."""
    named, observed = list(model.named_vars.values()), list(dict.fromkeys(model.observed_RVs))
    starts = {rv: v for rv, v in model.rvs_to_initial_values.items() if isinstance(v, Variable)}
    old = [*named, *(model.rvs_to_values[rv] for rv in observed), *starts.values()]
    if not any(map(_has_dims, ancestors(old))):
        return model
    lowered = _lowered(old)
    for index in (i for i, one in enumerate(named) if one in model.basic_RVs and _has_dims(one)):
        if (new := _untransposed(lowered[index])) is not lowered[index]:
            lowered = substitute(lowered, {lowered[index]: new})
    plain = dict(zip(old, lowered, strict=True))
    copy = pm.Model(model=None, check_bounds=model.check_bounds)
    copy_dimensions(model, copy)
    # A deterministic may be another variable under a second name, and then gets a view of that.
    taken: set[Tensor] = set()
    for one in sorted(named, key=lambda v: v in model.deterministics or v in model.potentials):
        if (new := plain[one]) in taken:
            new = plain[one] = view_op(new)
        taken.add(new)
        new.name = one.name
        copy.add_named_variable(new, model.named_vars_to_dims.get(one.name))
    for role in ("free_RVs", "observed_RVs", "deterministics", "potentials", "data_vars"):
        getattr(copy, role).extend(plain[one] for one in dict.fromkeys(getattr(model, role)))
    for rv in model.free_RVs:
        transform, start = _transform(model, rv, plain[rv]), model.rvs_to_initial_values[rv]
        copy.create_value_var(plain[rv], transform=transform, default_transform=None)
        if not (start is None or isinstance(start, str)):
            start = plain[start] if rv in starts else np.asarray(start)
        copy.rvs_to_initial_values[plain[rv]] = start
    for rv in observed:
        data = plain[model.rvs_to_values[rv]]
        copy.create_value_var(plain[rv], transform=None, default_transform=None, value_var=data)
        plain[rv].tag.observations = data
    return copy
