"""A small graph as a list of NumPy calls, for an Op that evaluates it many times in a row.

Compiling it would take seconds, and PyTensor's interpreter spends longer on each node than a short
vector does. What depends on the fixed inputs alone is computed once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from scipy import special

from .tensors import Program, Tensor

Functions = dict[type, Callable[..., Any]]

# Scalar operations for which PyTensor names no NumPy function, or not for any number of inputs.
_FUNCTIONS: Functions = {
    ps.Add: lambda *terms: functools.reduce(np.add, terms),
    ps.Mul: lambda *terms: functools.reduce(np.multiply, terms),
    ps.Second: lambda like, value: np.broadcast_arrays(like, value)[1],
    ps.Cast: np.asarray,
    ps.Identity: np.asarray,
    ps.Reciprocal: np.reciprocal,
    ps.math.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    ps.math.Log1mexp: lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    ps.math.TriGamma: lambda x: special.zeta(2, x),
}


def _switch(dtype: str, condition: Any, first: Any, second: Any) -> Any:
    # Most switches guard against what never happens, and then no entry need be copied.
    if (count := np.count_nonzero(condition)) in (0, np.size(condition)):
        chosen = np.asarray(first if count else second, dtype)
        if chosen.shape == np.broadcast(condition, first, second).shape:
            return chosen
    return np.where(condition, first, second).astype(dtype, copy=False)


def _product(*factors: Any) -> Any:
    is_zero = functools.reduce(np.logical_or, [factor == 0 for factor in factors])
    return np.where(is_zero, 0, functools.reduce(np.multiply, factors))


# As those, but zero times anything is zero, and so is zero over anything.
_WITH_STRONG_ZEROS = _FUNCTIONS | {
    ps.Mul: _product,
    ps.TrueDiv: lambda top, bottom: np.where(top == 0, 0, top / bottom),
}


def _direct(node: Apply, functions: Functions) -> Callable[..., Any] | None:
    """Return a NumPy function that does what an elementwise `node` does, if there is one."""
    if not isinstance(node.op, Elemwise) or len(node.outputs) > 1:
        return None
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    if isinstance(scalar, ps.Switch):
        return functools.partial(_switch, dtype)
    function = functions.get(type(scalar))
    if function is None:
        name, count, _ = getattr(scalar, "nfunc_spec", None) or ("", 0, 0)
        if count != len(node.inputs):
            return None
        function = getattr(special if name.startswith("scipy.") else np, name.rpartition(".")[2])
    if dtype.startswith("float") and any(given.dtype != dtype for given in node.inputs):
        return lambda *arrays: function(*(np.asarray(array, dtype) for array in arrays))
    return lambda *arrays: np.asarray(function(*arrays), dtype)


def _routine(node: Apply, functions: Functions) -> Callable[..., Sequence[Any]]:
    if (direct := _direct(node, functions)) is not None:
        return lambda *arrays: [direct(*arrays)]
    if isinstance(node.op, DimShuffle):
        order = node.op.shuffle + node.op.drop
        kept = [None if axis == "x" else slice(None) for axis in node.op.new_order]
        index = (*kept, *[0] * len(node.op.drop), ...)
        return lambda array: [np.asarray(array).transpose(order)[index]]
    if isinstance(node.op, OpFromGraph):
        # Its own `perform` would compile it, and could not be shared by threads.
        return ArrayProgram([], node.op.inner_inputs, node.op.inner_outputs).bind()
    if isinstance(node.op, CAReduce) and not node.inputs[0].ndim:
        # PyMC's CAR sums a scalar over its last axis, which NumPy refuses.
        return lambda array: [np.asarray(array, node.outputs[0].dtype)]

    def perform(*arrays: Any) -> Sequence[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, [np.asarray(a) if np.isscalar(a) else a for a in arrays], storage)
        return [cell[0] for cell in storage]

    return perform


class _Step(NamedTuple):
    routine: Callable[..., Sequence[Any]]
    reads: list[Tensor]
    writes: list[Tensor]
    frees: list[Tensor]  #: What no later step reads.


def _steps(nodes: list[Apply], kept: set[Tensor], functions: Functions) -> list[_Step]:
    steps, needed = [], set(kept)
    for node in reversed(nodes):
        frees = list(set(node.inputs) - needed)
        needed.update(frees)
        steps.append(_Step(_routine(node, functions), node.inputs, node.outputs, frees))
    return steps[::-1]


def _run(steps: list[_Step], known: dict[Tensor, Any]) -> dict[Tensor, Any]:
    with np.errstate(all="ignore"):
        for routine, reads, writes, frees in steps:
            known.update(zip(writes, routine(*[known[given] for given in reads]), strict=True))
            for variable in frees:
                del known[variable]
    return known


class ArrayProgram:
    """Computes `outputs` from some `fixed` inputs and some `varying` ones. Threads can share it.

    With `strong_zeros`, a product with zero is zero even if another factor is infinite or NaN.
    """

    def __init__(
        self,
        fixed: Sequence[Tensor],
        varying: Sequence[Tensor],
        outputs: Sequence[Tensor],
        strong_zeros: bool = False,
    ) -> None:
        self._fixed, self._varying, self._outputs = fixed, varying, outputs
        early, late, varies = [], [], set(varying)
        for node in toposort(outputs):
            if varies.isdisjoint(node.inputs):
                early.append(node)
            else:
                late.append(node)
                varies.update(node.outputs)
        read = [*outputs, *(given for node in early + late for given in node.inputs)]
        self._constants = {given: given.data for given in read if isinstance(given, Constant)}
        functions = _WITH_STRONG_ZEROS if strong_zeros else _FUNCTIONS
        kept = {*outputs, *(given for node in late for given in node.inputs)}
        self._early = _steps(early, kept, functions)
        self._late = _steps(late, set(outputs), functions)

    def bind(self, *fixed: Any) -> Program:
        """Return the outputs as a function of the varying inputs. They may be read-only views."""
        known = _run(self._early, self._constants | dict(zip(self._fixed, fixed, strict=True)))

        def evaluate(*varying: Any) -> list[Any]:
            found = _run(self._late, known | dict(zip(self._varying, varying, strict=True)))
            return [found[output] for output in self._outputs]

        return evaluate
