"""The bridge from code that Numba compiled to our Ops, which run in Python.

PyTensor's own fallback from Numba to Python warns, and pickles the Op into the machine code. Here
the machine code holds one integer, a handle to the Op. Such code is never cached on disk.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_funcify

from ..ops.base import HostOp

_ops: dict[int, HostOp] = {}
_handles: dict[HostOp, int] = {}
_unused = itertools.count()


def _handle_of(op: HostOp) -> int:
    # Each step is atomic, and the second is made good by the next call if Ctrl-C prevents it.
    handle = _handles.setdefault(op, next(_unused))
    _ops.setdefault(handle, op)
    return handle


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
