"""Functions for pieces of a model's log density, with the values that `pm.Data` has now.

Each is an `ArrayProgram`, unless its graph loops or draws, which only `interpret` can run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from pytensor.graph.basic import Apply, Constant

from .array_program import ArrayProgram, can_run
from .evaluate import interpret
from .rewriting import rewritten
from .substitution import inlined, substitute, with_present_data
from .tensors import Program, Tensor


def program(inputs: Sequence[Tensor], outputs: Sequence[Tensor], simplify: bool = False) -> Program:
    """Return a function for `outputs`. Invalid parameters give a log density of ``-inf``."""
    return staged_program([], inputs, outputs, simplify)()


def staged_program(
    first: Sequence[Tensor],
    second: Sequence[Tensor],
    outputs: Sequence[Tensor],
    simplify: bool = False,
) -> Callable[..., Program]:
    """Return a function of the `first` inputs, which does their work and awaits the `second`."""
    outputs = rewritten(substitute(with_present_data(outputs), {}, inlined), simplify)
    return _staged(first, second, outputs)


def run_node(node: Apply, arrays: Sequence[Any]) -> list[Any]:
    """Return what `node` makes of these `arrays`, one for each of its inputs."""
    inputs = [v if isinstance(v, Constant) else v.type() for v in node.inputs]
    free = [i for i, v in enumerate(inputs) if not isinstance(v, Constant)]
    outputs = inlined(node.clone_with_new_inputs(inputs))
    return _staged([], [inputs[i] for i in free], outputs)()(*(arrays[i] for i in free))


def _staged(
    first: Sequence[Tensor], second: Sequence[Tensor], outputs: Sequence[Tensor]
) -> Callable[..., Program]:
    if can_run(outputs):
        return ArrayProgram(first, second, outputs).bind
    whole = interpret([*first, *second], outputs)
    return lambda *arrays: functools.partial(whole, *arrays)
