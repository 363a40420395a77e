"""Our Ops under JAX, as callbacks to the host whose derivatives are their own reverse graphs.

JAX needs each shape before it runs, and the size of a factor's state depends on the numbers. So a
state stays on the host, and JAX passes a ticket for it.
"""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.null_type import NullType
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.tensor.exceptions import ShapeError

from .evaluate import present_value
from .host import HostOp

_MOST_STATES = 4
_states: OrderedDict[float, Any] = OrderedDict()
_tickets, _lock = itertools.count(1), threading.Lock()


def _call(op: HostOp, *arrays: Any) -> list[Any]:
    inputs: list[Any] = list(arrays)
    if op.state_input is not None:
        # Without its state, an Op factorises again.
        inputs[op.state_input] = _states.get(float(inputs[op.state_input][0]), np.empty(0))
    with np.errstate(all="ignore"):
        outputs = list(op.run(inputs))
    if op.state_output is not None:
        with _lock:
            _states[ticket := float(next(_tickets))] = outputs[op.state_output]
            while len(_states) > _MOST_STATES:
                _states.popitem(last=False)
        outputs[op.state_output] = np.array([ticket])
    return outputs


def _result_shapes(op: HostOp, known: list[Any], inputs: Any) -> list[Any]:
    shapes = [inputs[s].shape if isinstance(s, int) else s for s in op.shapes]
    if op.state_output is not None:
        shapes[op.state_output] = (1,)
    with suppress(ShapeError):
        shapes = op.infer_shape([x.shape for x in inputs])
    if any(None in shape for shape in shapes):
        trial = [
            np.ones(x.shape) if now is None else now for now, x in zip(known, inputs, strict=True)
        ]
        shapes = [output.shape for output in _call(op, *trial)]
    return [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]


def _reverse(op: HostOp, node: Apply, known: list[Any]) -> Callable[..., Any]:
    """Return the adjoints of the smooth inputs, from the inputs, outputs and their adjoints."""
    free = [[v.type() for v in group] for group in (node.inputs, node.outputs, node.outputs)]
    inputs = [v if now is None else pt.constant(now) for v, now in zip(free[0], known, strict=True)]
    adjoints = op.reverse(inputs, free[1], free[2])
    for adjoint in adjoints:
        if isinstance(adjoint.type, NullType):
            raise NullTypeGradError(adjoint.type.why_null)
    return jax_funcify(FunctionGraph(list(itertools.chain(*free)), adjoints))


@jax_funcify.register(HostOp)
def _funcify(op: HostOp, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    if not jax.config.jax_enable_x64:
        raise ValueError("pymc_gf needs 64-bit JAX. Leave `floatX` at 'float64'.")
    known = [
        None if i in op.smooth_inputs else _constant(op, i, v) for i, v in enumerate(node.inputs)
    ]

    @jax.custom_vjp
    def apply(*inputs: Any) -> Any:
        shapes = _result_shapes(op, known, inputs)
        return jax.pure_callback(
            lambda *x: _call(op, *x), shapes, *inputs, vmap_method="sequential"
        )

    def forward(*inputs: Any) -> Any:
        outputs = apply(*inputs)
        return outputs, (*inputs, *outputs)

    def backward(saved: Any, bars: Any) -> Any:
        adjoints = dict(
            zip(op.smooth_inputs, _reverse(op, node, known)(*saved, *bars), strict=True)
        )
        return tuple(adjoints.get(i) for i in range(len(node.inputs)))

    def call(*inputs: Any) -> Any:
        # Only what the Op is smooth in may ask for the reverse pass.
        outputs = apply(
            *(
                x if i in op.smooth_inputs else jax.lax.stop_gradient(x)
                for i, x in enumerate(inputs)
            )
        )
        return outputs if len(outputs) > 1 else outputs[0]

    apply.defvjp(forward, backward)
    return call


def _constant(op: HostOp, index: int, variable: Any) -> Any:
    """Return an input that the plan depends on, or None."""
    return (
        present_value(variable)
        if op.planner is not None and index == 0
        else getattr(variable, "data", None)
    )
