"""Rebuilding and evaluating a model's graph, without compiling it."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from ..._graph.pytensor_internals import with_props
from ..._graph.tools.array_program import ArrayProgram
from ..._graph.tools.evaluate import interpret, is_random
from ..._graph.tools.rewriting import rewritten
from ..._graph.tools.tensors import Tensor

# The side of the largest matrix whose solves are read as affine steps.
_MOST_INVERTED = 20


def rebuilt(
    tensors: Sequence[Tensor],
    changes: Mapping[Tensor, Tensor],
    rule: Callable[[Apply], Sequence[Tensor]] = lambda node: node.outputs,
) -> list[Tensor]:
    """Return `tensors` with these `changes`, and with what `rule` makes of each node's outputs."""
    made = dict(changes)
    for old in list(toposort(tensors, blockers=list(changes))):
        parents = [made.get(parent, parent) for parent in old.inputs]
        same = all(new is parent for new, parent in zip(parents, old.inputs, strict=True))
        node = old if same and isinstance(old, Apply) else _with_parents(old, parents)
        for output, new in zip(old.outputs, rule(node), strict=True):
            made.setdefault(output, new)
    return [made.get(tensor, tensor) for tensor in tensors]


def _with_parents(node: Any, parents: Sequence[Tensor]) -> Apply:
    # In PyTensor 3, the nodes of an inner graph are frozen, and have no way to be copied.
    if not isinstance(node, Apply):
        node = Apply(node.op, list(node.inputs), [output.type() for output in node.outputs])
    return node.clone_with_new_inputs(list(parents), strict=False)


def with_inputs(tensor: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Return what the node of `tensor` makes of other `inputs`."""
    return _with_parents(tensor.owner, inputs).outputs[tensor.index]


def scalar_op(node: Apply) -> Any:
    """Return what an elementwise `node` does to each entry, or None for any other node."""
    return node.op.scalar_op if isinstance(node.op, Elemwise) else None


def unchecked(node: Apply) -> Sequence[Tensor]:
    """Remove PyMC's check of parameters, by which one entry far out would fail all the others."""
    return node.inputs[:1] if isinstance(node.op, CheckParameterValue) else node.outputs


def _inlined(node: Apply) -> Sequence[Tensor]:
    if not isinstance(node.op, OpFromGraph) or is_random(node.op):
        return node.outputs
    inputs = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    return rebuilt(node.op.inner_outputs, inputs, _inlined)


def _by_inverse(solve: Apply) -> Tensor:
    """Return the result of a `solve` as a product, whose coefficients can be read."""
    (A, b), core = solve.inputs, solve.op.core_op if isinstance(solve.op, Blockwise) else solve.op
    on_vectors = Blockwise(with_props(core, b_ndim=1))
    inverse = on_vectors(A[..., None, :, :], pt.eye(A.shape[-1], dtype=b.dtype)).mT
    return inverse @ b if core.b_ndim == 2 else (inverse * b[..., None, :]).sum(axis=-1)


def with_present_data(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return `tensors` with constants in place of `pm.Data`."""
    shared = (v for v in ancestors(tensors) if isinstance(v, SharedVariable))
    data = [v for v in shared if not isinstance(v.type, RandomType)]
    return rebuilt(tensors, {v: v.type.make_constant(v.get_value()) for v in data})


def program(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], simplify: bool = False
) -> Callable[..., list[Any]]:
    """Return a function for `outputs`. Invalid parameters give a log density of ``-inf``."""
    return _function(inputs, _prepared(outputs, simplify))


def staged_program(
    first: Sequence[Tensor], second: Sequence[Tensor], outputs: Sequence[Tensor]
) -> Callable[..., Callable[..., list[Any]]]:
    """Return a function of the `first` inputs, which does their work and awaits the `second`."""
    outputs = _prepared(outputs, simplify=False)
    if _is_plain(outputs):
        return ArrayProgram(first, second, outputs).bind
    whole = interpret([*first, *second], outputs)
    return lambda *arrays: functools.partial(whole, *arrays)


def _prepared(outputs: Sequence[Tensor], simplify: bool) -> list[Tensor]:
    return rewritten(rebuilt(with_present_data(outputs), {}, _inlined), simplify)


def _is_plain(outputs: Sequence[Tensor]) -> bool:
    return not any(isinstance(n.op, HasInnerGraph) or is_random(n.op) for n in toposort(outputs))


def _function(inputs: Sequence[Tensor], outputs: list[Tensor]) -> Callable[..., list[Any]]:
    if _is_plain(outputs):
        return ArrayProgram([], inputs, outputs).bind()
    return interpret(inputs, outputs)


def run_node(node: Apply, arrays: Sequence[Any]) -> list[Any]:
    """Return what `node` makes of these `arrays`, one for each of its inputs."""
    inputs = [v if isinstance(v, Constant) else v.type() for v in node.inputs]
    free = [i for i, v in enumerate(inputs) if not isinstance(v, Constant)]
    outputs = list(_inlined(node.clone_with_new_inputs(inputs)))
    return _function([inputs[i] for i in free], outputs)(*(arrays[i] for i in free))


class Example:
    """The value of any tensor at one point, given those of the graph's free symbols.

    Shapes are read from it. A tensor is *fixed* if it depends on none of those symbols.
    """

    def __init__(self, symbols: Mapping[Tensor, Any]) -> None:
        self._values: dict[Tensor, Any] = {}
        self._varies: dict[Tensor, bool] = {}
        for symbol, value in symbols.items():
            self.add(symbol, value)

    def add(self, symbol: Tensor, value: Any) -> Tensor:
        """Give a `symbol` its value, and return it."""
        self._values[symbol], self._varies[symbol] = np.asarray(value, symbol.dtype), True
        return symbol

    def value(self, tensor: Tensor) -> Any:
        if tensor.owner is None and tensor not in self._values:
            return tensor.data if isinstance(tensor, Constant) else tensor.get_value()
        if tensor not in self._values:
            for node in list(toposort([tensor], blockers=self._values)):
                arrays = run_node(node, [self.value(parent) for parent in node.inputs])
                self._values.update(zip(node.outputs, arrays, strict=True))
        return self._values[tensor]

    def shape(self, tensor: Tensor) -> tuple[int, ...]:
        static: Any = getattr(tensor.type, "shape", (None,))
        return np.shape(self.value(tensor)) if None in static else tuple(static)

    def size(self, tensor: Tensor) -> int:
        return int(np.prod(self.shape(tensor)))

    def is_fixed(self, tensor: Tensor) -> bool:
        for node in list(toposort([tensor], blockers=self._varies)):
            varies = is_random(node.op) or any(self._varies.get(v) for v in node.inputs)
            self._varies.update(dict.fromkeys(node.outputs, varies))
        return not self._varies.get(tensor)

    def _is_small_solve(self, node: Apply) -> bool:
        core = node.op.core_op if isinstance(node.op, Blockwise) else node.op
        is_solve = type(core).__name__ in ("Solve", "SolveTriangular", "CholeskySolve")
        return is_solve and self.shape(node.inputs[0])[-1] <= _MOST_INVERTED

    def plain(self, tensors: Sequence[Tensor], symbols: Iterable[Tensor]) -> list[Tensor]:
        """Return `tensors` with constant data, and with no step that reads just a shape.

        Only the steps that follow from `symbols` are changed. Those with inner graphs are opened,
        and a solve with a small matrix becomes a product with its inverse.
        """
        reached, random = set(symbols), set[Tensor]()

        def rule(node: Apply) -> Sequence[Tensor]:
            if is_random(node.op) or not random.isdisjoint(node.inputs):
                random.update(node.outputs)
            if reached.isdisjoint(node.inputs):
                return node.outputs
            if node.outputs[0] not in random:
                if isinstance(node.op, Shape | Shape_i):
                    shape = np.array(self.shape(node.inputs[0]), np.int64)
                    return [pt.constant(shape[getattr(node.op, "i", ...)])]
                if isinstance(scalar_op(node), ps.Second):
                    filled = pt.broadcast_to(node.inputs[1], self.shape(node.outputs[0]))
                    reached.update([filled] if node.inputs[1] in reached else [])
                    return [filled]
                if self._is_small_solve(node) and node.inputs[0] not in reached:
                    return rebuilt([_by_inverse(node)], {v: v for v in node.inputs}, rule)
                if isinstance(node.op, OpFromGraph):
                    inputs = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
                    return rebuilt(node.op.inner_outputs, inputs, rule)
            reached.update(node.outputs)
            return node.outputs

        return rebuilt(with_present_data(tensors), {}, rule)
