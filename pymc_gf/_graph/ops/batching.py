"""Our Ops over leading batch axes, which is how `vectorize_graph` treats them.

PyTensor's `Blockwise` needs each output's size before it runs, and the same size throughout the
batch. Plans and states give neither, so the loop runs on the host, inside one Op.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.null_type import NullType
from pytensor.graph.replace import vectorize_graph

from ..._numerics.jit import Floats
from ..pytensor_internals import register_vectorization
from ..tools.tensors import Tensor
from .base import Axis, HostOp, Input, Length, Output, Results, padded


@dataclass(frozen=True)
class Batched(HostOp):
    """Runs `core` at each index of the `depth` leading axes that the inputs in `batched` share."""

    core: HostOp
    batched: tuple[str, ...]
    depth: int
    ranks: tuple[int, ...]  #: The number of axes of each output of `core`.

    @cached_property
    def inputs(self) -> tuple[Input, ...]:  # type: ignore[override]
        return self.core.inputs

    @cached_property
    def outputs(self) -> tuple[Output, ...]:  # type: ignore[override]
        leading = tuple(Axis(self.batched[0], axis) for axis in range(self.depth))

        def shifted(n: Any) -> Any:
            moves = isinstance(n, Axis) and n.name in self.batched
            return Axis(n.name, n.axis + self.depth) if moves else n

        def extended(spec: Output, rank: int) -> Output:
            like = spec.shape
            shape = [Axis(like, axis) for axis in range(rank)] if isinstance(like, str) else like
            return spec._replace(shape=(*leading, *map(shifted, shape)))

        return tuple(map(extended, self.core.outputs, self.ranks))

    def compute(self, **arrays: Floats) -> Results:
        batch = arrays[self.batched[0]].shape[: self.depth]
        if any(arrays[name].shape[: self.depth] != batch for name in self.batched):
            shapes = {name: arrays[name].shape[: self.depth] for name in self.batched}
            raise ValueError(f"The batches that {self.core} was given differ in shape: {shapes}.")
        if 0 in batch:
            empty = self.output_shapes({name: array.shape for name, array in arrays.items()})
            return self.name_outputs(
                [np.empty([0 if isinstance(n, Length) else n for n in shape]) for shape in empty]
            )
        runs = [
            self.core.run([x[at] if name in self.batched else x for name, x in arrays.items()])
            for at in np.ndindex(batch)
        ]
        stacks = map(_stack, self.core.outputs, zip(*runs, strict=True))
        return self.name_outputs([stack.reshape(batch + stack.shape[1:]) for stack in stacks])

    def planned_length(self, source: Floats) -> int | None:
        if self.input_names[0] not in self.batched:
            return self.core.planned_length(source)
        batch = np.ndindex(source.shape[: self.depth])
        return max(self.core.planned_length(source[at]) or 0 for at in batch)

    def adjoints(
        self, inputs: dict[str, Tensor], outputs: dict[str, Tensor], bars: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        whole: dict[Tensor, Tensor] = {}

        def one_of_each(tensors: dict[str, Tensor], batched: Any) -> dict[str, Tensor]:
            members = {}
            for name, tensor in tensors.items():
                shape = tensor.type.shape[self.depth if name in batched else 0 :]
                members[name] = pt.tensor(dtype=tensor.dtype, shape=shape)
                whole[members[name]] = tensor
            return members

        found = self.core.adjoints(
            one_of_each(inputs, self.batched),
            one_of_each(outputs, outputs),
            one_of_each(bars, bars),
        )
        given = [name for name, bar in found.items() if not isinstance(bar.type, NullType)]
        vectorized = vectorize_graph([found[name] for name in given], whole)
        for name, bar in zip(given, vectorized, strict=True):
            found[name] = bar if name in self.batched else bar.sum(tuple(range(self.depth)))
        return found

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def __str__(self) -> str:
        return f"Batched{{{self.core}}}"


def _stack(spec: Output, arrays: tuple[Floats, ...]) -> Floats:
    if spec.ends_in(Length.STATE) and len({array.shape for array in arrays}) > 1:
        return np.stack([array[..., :0] for array in arrays])
    if spec.ends_in(Length.PLANNED):
        longest = max(array.shape[-1] for array in arrays)
        return np.stack([padded(array, longest, "edge") for array in arrays])
    return np.stack(arrays)


def _shape(tensor: Tensor) -> tuple[Any, ...]:
    """Return the shape with its known lengths as numbers, since only a known 1 may broadcast."""
    return tuple(tensor.shape[i] if n is None else n for i, n in enumerate(tensor.type.shape))


@register_vectorization(HostOp)
def _vectorize(op: HostOp, node: Apply, *tensors: Tensor) -> Apply:
    inputs = op.name_inputs(tensors)
    depths = op.name_inputs(
        [new.ndim - old.ndim for new, old in zip(tensors, node.inputs, strict=True)]
    )
    leading = {name: inputs[name].type.broadcastable[:n] for name, n in depths.items() if n}
    if not leading:
        return op.make_node(*tensors)
    if len(set(leading.values())) > 1:
        shapes = [_shape(inputs[name])[: depths[name]] for name in leading]
        batch = pt.broadcast_shape(*shapes, arrays_are_shapes=True)
        for name in leading:
            core_shape = _shape(inputs[name])[depths[name] :]
            inputs[name] = pt.broadcast_to(inputs[name], (*batch, *core_shape))
    ranks = tuple(output.ndim for output in node.outputs)
    return Batched(op, tuple(leading), max(depths.values()), ranks).make_node(*inputs.values())
