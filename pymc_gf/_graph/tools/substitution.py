"""Copies of a graph in which some tensors or nodes are replaced."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from .evaluate import is_random
from .tensors import Tensor

#: Returns what stands for the outputs of a node, whose inputs have been replaced already.
Rule = Callable[[Apply], Sequence[Tensor]]


def substitute(
    tensors: Sequence[Tensor],
    changes: Mapping[Tensor, Tensor],
    rule: Rule | None = None,
    keep: Iterable[Tensor] = (),
) -> list[Tensor]:
    """Return `tensors` with these `changes`, and with what `rule` makes of each node.

    Only what depends on a change is copied, with its tags. The walk stops at those to `keep`.
    """
    made = dict(changes)
    for old in list(toposort(tensors, blockers=[*changes, *keep])) if changes or rule else ():
        parents = [made.get(parent, parent) for parent in old.inputs]
        same = all(new is parent for new, parent in zip(parents, old.inputs, strict=True))
        node = old if same and isinstance(old, Apply) else _with_parents(old, parents)
        for output, new in zip(old.outputs, rule(node) if rule else node.outputs, strict=True):
            made.setdefault(output, new)
    return [made.get(tensor, tensor) for tensor in tensors]


def _with_parents(node: Any, parents: Sequence[Tensor]) -> Apply:
    # In PyTensor 3, the nodes of an inner graph are frozen, and have no way to be copied.
    if not isinstance(node, Apply):
        node = Apply(node.op, list(node.inputs), [output.type() for output in node.outputs])
    remade = node.clone_with_new_inputs(list(parents), strict=False)
    for old, new in zip(node.outputs, remade.outputs, strict=True):
        new.tag = copy.copy(old.tag)
    return remade


def with_inputs(tensor: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Return what the node of `tensor` makes of other `inputs`."""
    return _with_parents(tensor.owner, inputs).outputs[tensor.index]


def with_present_data(tensors: Sequence[Tensor], keep: Sequence[Tensor] = ()) -> list[Tensor]:
    """Return `tensors` with constants in place of `pm.Data`, but behind those to `keep`."""
    shared = (v for v in ancestors(tensors, keep) if isinstance(v, SharedVariable))
    data = [v for v in shared if not isinstance(v.type, RandomType)]
    return substitute(tensors, {v: v.type.make_constant(v.get_value()) for v in data}, keep=keep)


def unchecked(node: Apply) -> Sequence[Tensor]:
    """Remove PyMC's check of parameters, by which one entry far out would fail all the others."""
    return node.inputs[:1] if isinstance(node.op, CheckParameterValue) else node.outputs


def inlined(node: Apply) -> Sequence[Tensor]:
    """Open the inner graph of a node that is not random."""
    if not isinstance(node.op, OpFromGraph) or is_random(node.op):
        return node.outputs
    inputs = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    return substitute(node.op.inner_outputs, inputs, inlined)
