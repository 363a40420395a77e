"""The NumPy function that does what one node of a graph does, with as little Python as it can."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import All, Sum
from pytensor.tensor.math import Any as AnyOf
from pytensor.tensor.type import TensorType
from scipy import special

#: It takes an array for each input, and returns the output, or a list of several.
Routine = Callable[..., Any]

#: The operations that take any number of inputs, and their functions of two.
PAIRWISE: dict[type, Routine] = {ps.Add: np.add, ps.Mul: np.multiply}
#: The operations whose routine may return one of its inputs.
MAY_ALIAS = ps.Switch, ps.Second, ps.Cast, ps.Identity


def _sigmoid(x: Any) -> Any:
    # SciPy's is not vectorised.
    return 1 / (1 + np.exp(-x))


# Scalar operations for which PyTensor names no NumPy function, or not for any number of inputs.
_FUNCTIONS: dict[type, Routine] = {
    ps.Add: lambda *terms: functools.reduce(np.add, terms),
    ps.Mul: lambda *terms: functools.reduce(np.multiply, terms),
    ps.Cast: np.asarray,
    ps.Identity: np.asarray,
    ps.Reciprocal: np.reciprocal,
    ps.math.Sigmoid: _sigmoid,
    ps.math.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    ps.math.Log1mexp: lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    ps.math.TriGamma: lambda x: special.zeta(2, x),
}


def _product(*factors: Any) -> Any:
    is_zero = functools.reduce(np.logical_or, [factor == 0 for factor in factors])
    return np.where(is_zero, 0, functools.reduce(np.multiply, factors))


# As those, but zero times anything is zero, and so is zero over anything.
_WITH_STRONG_ZEROS = _FUNCTIONS | {
    ps.Mul: _product,
    ps.TrueDiv: lambda top, bottom: np.where(top == 0, 0, top / bottom),
}


def _widening(node: Apply, chosen: int) -> Callable[[tuple[Any, ...]], Any]:
    """Return a function of all inputs that gives the `chosen` one the output's shape and type."""
    kind = node.outputs[0].type
    whole = [k for k, one in enumerate(node.inputs) if one.broadcastable == kind.broadcastable]
    if chosen in whole and node.inputs[chosen].dtype == kind.dtype:
        return operator.itemgetter(chosen)

    def widen(arrays: tuple[Any, ...]) -> Any:
        wide = np.empty((arrays[whole[0]] if whole else np.broadcast(*arrays)).shape, kind.dtype)
        wide[...] = arrays[chosen]
        return wide

    return widen


def _switch(node: Apply) -> Routine:
    first, second, dtype = _widening(node, 1), _widening(node, 2), node.outputs[0].dtype

    def switch(*arrays: Any) -> Any:
        # Most switches guard against what never happens, and then no entry need be copied.
        if (count := np.count_nonzero(arrays[0])) == arrays[0].size:
            return first(arrays)
        return np.where(*arrays).astype(dtype, copy=False) if count else second(arrays)

    return switch


def _entrywise(node: Apply, strong_zeros: bool) -> Routine | None:
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    if isinstance(scalar, ps.Switch):
        return _switch(node)
    if isinstance(scalar, ps.Second):
        widen = _widening(node, 1)
        return lambda *arrays: widen(arrays)
    function = (_WITH_STRONG_ZEROS if strong_zeros else _FUNCTIONS).get(type(scalar))
    if function is None:
        name, count, _ = getattr(scalar, "nfunc_spec", None) or ("", 0, 0)
        if count != len(node.inputs):
            return None
        function = getattr(special if name.startswith("scipy.") else np, name.rpartition(".")[2])
    if isinstance(scalar, ps.LogicalComparison):
        return function
    if not dtype.startswith("float") or isinstance(scalar, ps.Cast):
        return lambda *arrays: np.asarray(function(*arrays), dtype)
    if all(given.dtype == dtype for given in node.inputs):
        return function
    return lambda *arrays: function(*[np.asarray(array, dtype) for array in arrays])


def _shuffle(op: DimShuffle) -> Routine:
    index = (*(None if axis == "x" else slice(None) for axis in op.new_order), *[0] * len(op.drop))
    order = [*op.shuffle, *op.drop]
    if order == sorted(order) and not op.drop:
        return operator.itemgetter((*index, ...))
    return lambda array: array.transpose(order)[(*index, ...)]


def _performed(node: Apply) -> Routine:
    op = node.op
    if isinstance(op, Blockwise) and not op.batch_ndim(node):
        op = op.core_op
    # `perform` may leave notes on its node, and so gets one of its own.
    own = Apply(op, [given.type() for given in node.inputs], [one.type() for one in node.outputs])
    is_array = [type(given.type) is TensorType for given in node.inputs]

    def perform(*values: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in own.outputs]
        arrays = [np.asarray(v) if array else v for v, array in zip(values, is_array, strict=True)]
        op.perform(own, arrays, storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform


def routine_for(node: Apply, strong_zeros: bool) -> Routine:
    """Return the routine of a `node` that has no inner graph."""
    op = node.op
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return _entrywise(node, strong_zeros) or _performed(node)
    if isinstance(op, DimShuffle):
        return _shuffle(op)
    if isinstance(op, CAReduce) and not node.inputs[0].ndim:
        # PyMC's CAR sums a scalar over its last axis, which NumPy refuses.
        return functools.partial(np.asarray, dtype=node.outputs[0].dtype)
    if isinstance(op, All | AnyOf):
        logical = np.logical_and if isinstance(op, All) else np.logical_or
        return functools.partial(logical.reduce, axis=op.axis)
    if isinstance(op, Sum) and node.inputs[0].dtype == node.outputs[0].dtype == "float64":
        return functools.partial(np.add.reduce, axis=op.axis)
    return _performed(node)
