"""The base of our Ops: array routines in Python, callable from every backend.

PyTensor's own fallback from Numba to Python warns, and pickles the Op into the machine code. Here
the machine code holds one integer, a handle to the routine. Such code is never cached on disk.
"""

import functools
import importlib
import threading
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.link.numba.dispatch.basic import numba_funcify
from pytensor.tensor.exceptions import ShapeError

from .._numerics import threads
from .planner import Planner
from .sampling import on_one_core

Tensor = Any
threads.one_core_requests.append(on_one_core)


class HostOp(Op):
    """An Op on float64 tensors, defined by `compute` and, if differentiable, `reverse`.

    If there is a planner, the first input is the places and `compute` gets their layout instead.
    """

    __props__ = ("planner", "settings")

    #: For each output, the index of an input with the same shape, or a shape with None for unknown.
    shapes: ClassVar[tuple[int | tuple[int | None, ...], ...]]
    #: The inputs that the outputs are differentiable in.
    smooth_inputs: ClassVar[tuple[int, ...]] = ()
    #: The input or output that is a factor's state. An empty one must be made again.
    state_input: ClassVar[int | None] = None
    state_output: ClassVar[int | None] = None

    def __init__(self, planner: Planner | None = None, *settings: Any) -> None:
        self.planner, self.settings = planner, settings

    @staticmethod
    def compute(*arguments: Any) -> Sequence[Any]:
        """Return new arrays for the outputs, given the settings and then the inputs."""
        raise NotImplementedError

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        """Return the adjoints of the `smooth_inputs`, given those of the outputs."""
        reason = "pymc_gf provides first derivatives only."
        return [grad_not_implemented(self, i, inputs[i], reason) for i in self.smooth_inputs]

    def make_node(self, *inputs: Tensor) -> Apply:
        inputs = tuple(as_float64(value) for value in inputs)
        shapes = [inputs[s].type.shape if isinstance(s, int) else s for s in self.shapes]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def run(self, inputs: Sequence[Any]) -> tuple[Any, ...]:
        """Return the outputs for these arrays."""
        return _run(type(self), self.planner, self.settings, inputs)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        for cell, array in zip(storage, self.run(inputs), strict=True):
            cell[0] = array

    def infer_shape(self, *arguments: Any) -> list[Any]:
        # PyTensor 2 passes the function graph as well; the inputs' shapes come last in both.
        shapes = [arguments[-1][s] if isinstance(s, int) else s for s in self.shapes]
        if any(size is None for shape in shapes for size in shape):
            raise ShapeError("The size depends on the plan.")
        return shapes

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return self.planner is None

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i in self.smooth_inputs] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        bars = [
            pt.zeros_like(output) if isinstance(bar.type, DisconnectedType) else bar
            for output, bar in zip(outputs, cotangents, strict=True)
        ]
        adjoints = [DisconnectedType()() for _ in inputs]
        for i, bar in zip(
            self.smooth_inputs, self.reverse(list(inputs), list(outputs), bars), strict=True
        ):
            adjoints[i] = bar
        return adjoints

    # PyTensor 2's name for it.
    L_op = pullback

    def __str__(self) -> str:
        return type(self).__name__


def as_float64(value: Any) -> Tensor:
    """Return `value` as a float64 tensor, whatever ``floatX`` is."""
    if isinstance(value, int | float | list | tuple) and not any(
        hasattr(item, "owner") for item in (value if isinstance(value, list | tuple) else ())
    ):
        value = np.asarray(value, dtype=np.float64)
    return pt.as_tensor_variable(value).astype("float64")


def safe_power(base: Tensor, exponent: Any) -> Tensor:
    """Return ``base**exponent``, with zero derivatives and not NaN where `base` is zero."""
    vanished = pt.eq(base, 0)
    return pt.switch(vanished, 0.0, pt.switch(vanished, 1.0, base) ** exponent)


def _plain(array: Any) -> Any:
    """Return `array` as the one type that our routines are compiled for."""
    array = np.asarray(array, np.float64, "C")
    return array if array.flags.writeable else array.copy()


def _run(
    kind: type[HostOp], planner: Planner | None, settings: tuple[Any, ...], inputs: Sequence[Any]
) -> tuple[Any, ...]:
    arguments: list[Any] = [_plain(array) for array in inputs]
    if planner is not None:
        arguments[0] = planner.layout(arguments[0])
    outputs = kind.compute(*settings, *arguments)
    return tuple(map(_plain, outputs))


_routines: list[tuple[type[HostOp], Any, tuple[Any, ...]]] = []
_handles: dict[Any, int] = {}
_registering = threading.Lock()


def _handle_of(op: HostOp) -> int:
    routine = (type(op), op.planner, op.settings)
    with _registering:
        if routine not in _handles:
            _handles[routine] = len(_routines)
            _routines.append(routine)
        return _handles[routine]


def _run_handle(handle: int, inputs: Sequence[Any]) -> tuple[Any, ...]:
    return _run(*_routines[handle], inputs)


@functools.cache
def _bridge(ranks: tuple[int, ...]) -> Callable[..., Any]:
    """Return a compiled function that runs a handle whose outputs have these dimensions."""
    result_type = numba.types.Tuple([numba.types.Array(numba.float64, rank, "C") for rank in ranks])

    @numba.njit
    def bridge(handle: int, inputs: Any) -> Any:
        with numba.objmode(outputs=result_type):
            outputs = _run_handle(handle, inputs)
        return outputs

    return bridge


@numba_funcify.register(HostOp)
def _funcify(op: HostOp, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    handle = np.int64(_handle_of(op))
    bridge = _bridge(tuple(output.type.ndim for output in node.outputs))
    if len(node.outputs) == 1:
        return numba.njit(lambda *inputs: bridge(handle, inputs)[0])
    return numba.njit(lambda *inputs: bridge(handle, inputs))


class _LoadJaxDispatch(GraphRewriter):
    """Registers our Ops with JAX when a graph is first rewritten for it, and not at import."""

    def apply(self, fgraph: Any) -> None:
        importlib.import_module(".jax_dispatch", __package__)


optdb.register("pymc_gf_load_jax_dispatch", _LoadJaxDispatch(), "jax", position=0.01)
