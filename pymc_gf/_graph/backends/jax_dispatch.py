"""Our Ops under JAX, as callbacks to the host whose derivatives are their own reverse graphs.

JAX needs each shape before it runs, but two kinds of size depend on the numbers. A factor's state
stays on the host, and JAX passes a ticket for it. An axis whose length the plan sets is given room
to spare if the coordinates can change after compiling, and is padded to fill it.
"""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.null_type import NullType
from pytensor.graph.traversal import graph_inputs
from pytensor.link.jax.dispatch import jax_funcify

from ..._numerics.jit import Floats
from ..ops.base import HostOp, Input, Length, Output, padded
from ..ops.batching import Batched
from ..tools.evaluate import present_value
from ..tools.tensors import Tensor

_MOST_STATES = 4
# New coordinates may need this many times as many pairs a row as those at the time of compiling.
_ROOM = 2
_states: OrderedDict[float, Floats] = OrderedDict()
_tickets, _lock = itertools.count(1), threading.Lock()


def _ticket_for(state: Floats) -> float:
    with _lock:
        _states[ticket := float(next(_tickets))] = state
        while len(_states) > _MOST_STATES:
            _states.popitem(last=False)
    return ticket


def _state_for(tickets: Floats) -> Floats:
    """Return the state, or if it was dropped an empty one, with which an Op factorises again."""
    state = _states.get(float(tickets.flat[0])) if tickets.size else None
    if state is None or state.shape[:-1] != tickets.shape[:-1] or np.ptp(tickets):
        return tickets[..., :0]
    return state


def _call(op: HostOp, shapes: list[tuple[int, ...]], *arrays: Any) -> list[Any]:
    inputs = [
        _state_for(array) if spec.length is Length.STATE else array
        for spec, array in zip(op.inputs, map(np.asarray, arrays), strict=True)
    ]
    with np.errstate(all="ignore"):
        results = op.run(inputs)
    outputs = []
    for spec, shape, array in zip(op.outputs, shapes, results, strict=True):
        if spec.ends_in(Length.STATE):
            array = np.full(shape, _ticket_for(array))
        elif spec.ends_in(Length.PLANNED):
            if array.shape[-1] > shape[-1]:
                raise ValueError(
                    f"The new coordinates need the kernel at {array.shape[-1]} pairs, and JAX "
                    f"compiled room for {shape[-1]}. Compile again after `pm.set_data`."
                )
            # Copies of a real pair keep the kernel and its slopes finite.
            array = padded(array, shape[-1], "edge")
        outputs.append(array)
    return outputs


def _room(op: Any, source: Tensor, shape: tuple[int, ...]) -> int:
    """Return the length of a planned axis, for a `source` that is traced with this `shape`."""
    now = present_value(source)
    if now is None:
        # The source is an argument, so the plan that was made with the graph stands in for it.
        while isinstance(op, Batched):
            shape, op = shape[op.depth * (op.input_names[0] in op.batched) :], op.core
        now = op.planner.plan_cache().source
        if now is None:
            raise ValueError(
                "JAX must know the size of a plan when it compiles. Give the coordinates as an "
                "array or as `pm.Data`, or use the default backend."
            )
    length = int(op.planned_length(now))
    if all(isinstance(root, Constant) for root in graph_inputs([source])):
        return length
    return int(_ROOM * length * max(1, np.prod(shape) / now.size))


def _result_shapes(op: HostOp, node: Apply, arrays: Any) -> list[tuple[int, ...]]:
    given = [np.shape(array) for array in arrays]
    lengths = {Length.STATE: 1}
    if any(spec.ends_in(Length.PLANNED) for spec in op.outputs):
        lengths[Length.PLANNED] = _room(op, node.inputs[0], given[0])
    shapes = op.output_shapes(op.name_inputs(given))
    return [tuple(lengths.get(n, n) for n in shape) for shape in shapes]


def _reverse(
    op: HostOp, node: Apply, wanted: list[str], arrays: Any, bars: dict[str, Any]
) -> dict[str, Any]:
    """Return the adjoints of the `wanted` inputs. `arrays` are the inputs and then the outputs."""
    inputs = op.name_inputs([tensor.type() for tensor in node.inputs])
    outputs = op.name_outputs([tensor.type() for tensor in node.outputs])
    symbols = {name: outputs[name].type() for name in bars}
    found = op.adjoints(inputs, outputs, symbols)
    adjoints = [found[name] for name in wanted]
    for adjoint in adjoints:
        if isinstance(adjoint.type, NullType):
            raise NullTypeGradError(adjoint.type.why_null)
    graph = FunctionGraph([*inputs.values(), *outputs.values(), *symbols.values()], adjoints)
    return dict(zip(wanted, jax_funcify(graph)(*arrays, *bars.values()), strict=True))


@jax_funcify.register(HostOp)
def _funcify(op: HostOp, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    if not jax.config.jax_enable_x64:
        raise ValueError("pymc_gf needs 64-bit JAX. Leave `floatX` at 'float64'.")

    @jax.custom_vjp
    def apply(*inputs: Any) -> Any:
        shapes = _result_shapes(op, node, inputs)
        types = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        callback = partial(_call, op, shapes)
        return jax.pure_callback(callback, types, *inputs, vmap_method="sequential")

    def forward(*primals: Any) -> Any:
        inputs = [primal.value for primal in primals]
        outputs = apply(*inputs)
        # JAX keeps a dictionary's keys as they are, so they can tell `backward` what is wanted.
        wanted = {name: () for name, x in op.name_inputs(primals).items() if x.perturbed}
        return outputs, (wanted, [*inputs, *outputs])

    def backward(saved: Any, cotangents: Any) -> Any:
        wanted, arrays = saved
        bars = {
            spec.name: bar
            for spec, bar in zip(op.outputs, cotangents, strict=True)
            if spec.smooth and not isinstance(bar, SymbolicZero)
        }
        names = [spec.name for spec in op.inputs if spec.smooth and spec.name in wanted]
        found = _reverse(op, node, names, arrays, bars) if bars and names else {}
        return tuple(found.get(name) for name in op.input_names)

    def call(*inputs: Any) -> Any:
        outputs = _stop_unless_smooth(op.outputs, apply(*_stop_unless_smooth(op.inputs, inputs)))
        return outputs if len(outputs) > 1 else outputs[0]

    apply.defvjp(forward, backward, symbolic_zeros=True)
    return call


def _stop_unless_smooth(specs: Sequence[Input | Output], arrays: Any) -> tuple[Any, ...]:
    pairs = zip(specs, arrays, strict=True)
    return tuple(array if spec.smooth else jax.lax.stop_gradient(array) for spec, array in pairs)
