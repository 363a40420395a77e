"""The bridge from code that Numba compiled to our Ops, which run in Python.

PyTensor's own fallback from Numba to Python warns, and pickles the Op into the machine code. Here
the machine code holds one integer, a handle to the Op. Such code is never cached on disk.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_funcify

from .op import HostOp

_ops: list[HostOp] = []
_handles: dict[HostOp, int] = {}
_registering = threading.Lock()


def _handle_of(op: HostOp) -> int:
    with _registering:
        if op not in _handles:
            _handles[op] = len(_ops)
            _ops.append(op)
        return _handles[op]


def _run_handle(handle: int, inputs: Sequence[Any]) -> tuple[Any, ...]:
    return _ops[handle].run(inputs)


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
