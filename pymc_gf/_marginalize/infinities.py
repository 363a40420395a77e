"""Infinite offsets, such as the logarithm of an exposure of zero.

The engine needs finite predictors. So ``log(exposure) + a + f`` becomes ``(finite + a + f) +
infinite``, whose last step then belongs to the rows.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from .._graph.tools.substitution import substitute
from .._graph.tools.tensors import Tensor
from .affine import steps
from .affine.example import Example, scalar_op


def infinities_last(tensors: Sequence[Tensor], example: Example) -> list[Tensor]:
    """Return `tensors`, with fixed infinite summands added after all other sums and indexing."""
    parts: dict[Tensor, tuple[Tensor, Tensor]] = {}

    def split(tensor: Tensor) -> tuple[Tensor, Tensor] | None:
        if tensor in parts or not (tensor.dtype.startswith("float") and example.is_fixed(tensor)):
            return parts.get(tensor)
        if not (infinite := np.isinf(array := example.value(tensor))).any():
            return None
        finite, rest = np.where(infinite, 0, array), np.where(infinite, array, 0)
        return pt.constant(finite), pt.constant(rest)

    def rule(node: Apply) -> Sequence[Tensor]:
        if isinstance(scalar_op(node), ps.Add | ps.Sub | ps.Neg | ps.Identity):
            summands, others = node.inputs, []
        elif node.inputs and node.inputs[0] in parts and steps.moved_inputs(node) == [0]:
            summands, others = node.inputs[:1], node.inputs[1:]
        else:
            return node.outputs
        if len(node.outputs) > 1 or example.is_fixed(node.outputs[0]):
            return node.outputs
        if not any(found := [split(one) for one in summands]):
            return node.outputs
        pairs = [
            pair or (one, pt.zeros(example.shape(one), one.dtype))
            for pair, one in zip(found, summands, strict=True)
        ]
        finite, infinite = (node.op(*own, *others) for own in zip(*pairs, strict=True))
        parts[total := finite + infinite] = finite, infinite
        return [total]

    return substitute(tensors, {}, rule)
