"""Numbers from expressions, without waiting for a compiler."""

import copy
import functools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.random.type import RandomType

from ..._numerics.sections import holding
from .array_program import ArrayProgram, can_run
from .tensors import Program, Tensor


@node_rewriter([pt.add, pt.mul])
def _two_at_a_time(fgraph: Any, node: Any) -> list[Tensor] | None:
    """Split a long sum or product, which PyTensor 2 would interpret one element at a time."""
    return [functools.reduce(node.op, node.inputs)] if len(node.inputs) > 2 else None


#: Runs a graph without compiling it, which takes seconds less than the default mode.
QUICK = Mode(linker="py", optimizer="fast_compile").register((in2out(_two_at_a_time), 48))

#: PyTensor changes its global settings while it builds a function, so threads must take turns.
building = threading.RLock()


def _aligned(argument: Any) -> Any:
    """PyTensor refuses unaligned arrays, and one that has crossed a network may be so."""
    is_unaligned = isinstance(argument, np.ndarray) and not argument.flags.aligned
    return argument.copy() if is_unaligned else argument


class Locked:
    """A PyTensor function that threads can share, and that keeps quiet about overflow."""

    def __init__(self, function: Any) -> None:
        # A function keeps its intermediate results in itself, so threads must take turns.
        self._function, self._lock = function, threading.Lock()

    def __call__(self, *arguments: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            return holding(self._lock, self._function, *map(_aligned, arguments))

    def __reduce__(self) -> tuple[Any, ...]:
        return Locked, (self._function,)


class _Interpreted:
    """An `ArrayProgram` that acts as a PyTensor function does.

    It checks its arguments, reads `pm.Data` at each call, and returns arrays of its own.
    """

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        found = ancestors(outputs, blockers=inputs)
        self._shared = [v for v in found if isinstance(v, SharedVariable) and v not in self._inputs]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Interpreted, (self._inputs, self._outputs)

    @functools.cached_property
    def _program(self) -> tuple[Program, list[bool]]:
        program = ArrayProgram([], [*self._inputs, *self._shared], self._outputs)
        return program.bind(), program.is_fresh

    def __call__(self, *arguments: Any) -> list[Any]:
        given = zip(self._inputs, map(_aligned, arguments), strict=True)
        arrays = [tensor.type.filter(array, allow_downcast=True) for tensor, array in given]
        run, is_fresh = self._program
        found = run(*arrays, *(data.get_value(borrow=True) for data in self._shared))
        return [
            np.asarray(one) if isinstance(one, np.generic) else one if fresh else copy.copy(one)
            for one, fresh in zip(found, is_fresh, strict=True)
        ]


def interpret(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Program:
    """Return a function that runs the graph node by node on NumPy.

    The heavy work is inside our Ops, so compiling would cost seconds and save nothing.
    """
    if can_run(outputs, inputs) and not free_inputs(outputs, inputs):
        return _Interpreted(inputs, outputs)
    settings = {"mode": QUICK, "on_unused_input": "ignore", "allow_input_downcast": True}
    build = functools.partial(pytensor.function, list(inputs), list(outputs), **settings)
    return Locked(holding(building, build))


class Simulator:
    """Interprets a graph that draws random numbers, from a generator that comes with each call."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        found = ancestors(outputs, blockers=inputs)
        shared = [v for v in found if isinstance(v.type, RandomType) and not v.owner]
        generators = {generator: generator.type() for generator in shared}
        outputs = graph_replace(list(outputs), generators, strict=False)
        self._run, self._count = interpret([*inputs, *generators.values()], outputs), len(shared)

    def __call__(self, rng: np.random.Generator, *arguments: Any) -> list[Any]:
        return self._run(*arguments, *rng.spawn(self._count))


def is_random(op: Op) -> bool:
    """Say whether `op` draws random numbers."""
    return isinstance(op, RNGConsumerOp)


def free_inputs(outputs: Sequence[Tensor], given: Sequence[Tensor] = ()) -> list[Tensor]:
    """Return the random variables and free inputs that `outputs` need, besides those `given`."""
    known = set(given)
    return [
        variable
        for variable in ancestors(outputs, blockers=given)
        if variable not in known
        and (is_random(variable.owner.op) if variable.owner else _is_free(variable))
    ]


def _is_free(variable: Tensor) -> bool:
    return not isinstance(variable, Constant | SharedVariable)


def present_value(tensor: Tensor) -> Any:
    """Return the value that `tensor` has now, or None if it is random or has free inputs."""
    if isinstance(tensor, Constant):
        return tensor.data
    if isinstance(tensor, SharedVariable):
        return tensor.get_value(borrow=True)
    return None if free_inputs([tensor]) else interpret([], [tensor])()[0]


def present_shape(tensor: Tensor) -> tuple[int | None, ...]:
    """Return the shape that `tensor` has now, with None for sizes that cannot be known."""
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    if isinstance(tensor, SharedVariable):
        return tuple(tensor.get_value(borrow=True).shape)
    [shape] = constant_fold([tensor.shape], raise_not_constant=False)
    if not isinstance(shape, np.ndarray):
        shape = present_value(shape)
    return tuple(tensor.type.shape) if shape is None else tuple(map(int, shape))
