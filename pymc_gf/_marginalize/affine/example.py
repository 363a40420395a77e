"""A model's graph at one point, which gives its shapes and lets its steps be made plain."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from ..._graph.pytensor_internals import with_props
from ..._graph.tools.evaluate import is_random
from ..._graph.tools.programs import run_node
from ..._graph.tools.substitution import substitute, with_present_data
from ..._graph.tools.tensors import Tensor

# The side of the largest matrix whose solves are taken as affine steps.
_MOST_INVERTED = 20


def scalar_op(node: Apply) -> Any:
    """Return what an elementwise `node` does to each entry, or None for any other node."""
    return node.op.scalar_op if isinstance(node.op, Elemwise) else None


def _by_inverse(solve: Apply) -> Tensor:
    """Return the result of a `solve` as a product, whose coefficients can be read."""
    (A, b), core = solve.inputs, solve.op.core_op if isinstance(solve.op, Blockwise) else solve.op
    on_vectors = Blockwise(with_props(core, b_ndim=1))
    inverse = on_vectors(A[..., None, :, :], pt.eye(A.shape[-1], dtype=b.dtype)).mT
    return inverse @ b if core.b_ndim == 2 else (inverse * b[..., None, :]).sum(axis=-1)


class Example:
    """The value of any tensor at one point, given those of the graph's free symbols.

    Shapes are read from it. A tensor is *fixed* if it depends on none of those symbols.
    """

    def __init__(self) -> None:
        self._values: dict[Tensor, Any] = {}
        self._varies: dict[Tensor, bool] = {}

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
                    return substitute([_by_inverse(node)], {v: v for v in node.inputs}, rule)
                if isinstance(node.op, OpFromGraph):
                    inputs = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
                    return substitute(node.op.inner_outputs, inputs, rule)
            reached.update(node.outputs)
            return node.outputs

        return substitute(with_present_data(tensors), {}, rule)
