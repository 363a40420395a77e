"""The one way this package compiles a function, and the array types of its signatures."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from .notice import announce_compilation
from .numba_internals import (
    WITH_REFERENCE_COUNTS,
    WITHOUT_REFERENCE_COUNTS,
    CompiledCallersOnly,
    Interruptible,
    compiler_lock,
    recast,
    stamp,
)
from .sections import uninterrupted

announce_compilation()

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Bools = NDArray[np.bool_]

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning, because they
# are how a failed factorisation is detected.
_FAST = {"contract", "reassoc", "nsz"}
# The wrappers by which C and Python call a function can take longer to compile than it does.
_ALWAYS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options = {**WITH_REFERENCE_COUNTS, "nogil": True, **_ALWAYS, **options}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        stamp(dispatcher)
    except (RuntimeError, OSError, AttributeError):
        # No cache folder can be written, the sources cannot be read, or this Numba's cache is not
        # the one that we know. Each process then compiles for itself.
        dispatcher = numba.njit(**options)(function)
    return recast(dispatcher, Interruptible)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile `function` to machine code that releases the GIL and is cached on disk."""
    return _compile(function, fastmath=_FAST)


def compiled_exactly(function: Callable[..., Any]) -> Any:
    """As `compiled`, with arithmetic done exactly as written, so that ties break alike anywhere."""
    return _compile(function, fastmath=False)


def compiled_bare(function: Callable[..., Any]) -> Any:
    """As `compiled`, for code that allocates nothing. Threads then share no reference counts."""
    return _compile(function, fastmath=_FAST, **WITHOUT_REFERENCE_COUNTS)


def helper(function: Callable[..., Any]) -> Any:
    """As `compiled_bare`, for a function that only compiled code calls."""
    bare = _compile(function, fastmath=_FAST, no_cpython_wrapper=True, **WITHOUT_REFERENCE_COUNTS)
    return recast(bare, CompiledCallersOnly)


def compiled_for_views(function: Callable[..., Any]) -> Any:
    """As `compiled`, compiled once for arrays of any strides and not again for each layout."""
    dispatcher = compiled(function)

    def prepare(arguments: tuple[Any, ...]) -> None:
        kinds = (
            k.copy(layout="A") if isinstance(k, numba.types.Array) else k
            for k in map(numba.typeof, arguments)
        )
        with compiler_lock():
            if not ready:
                dispatcher.compile(tuple(kinds))
                dispatcher.disable_compile()
                ready.append(True)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not ready:
            uninterrupted(lambda: prepare(arguments))
        return dispatcher(*arguments)

    ready: list[bool] = []
    return call


def pasted(function: Callable[..., Any]) -> Any:
    """Paste the source of `function` into its callers, and never compile it alone.

    Numba optimises all that a function calls again with it, so each layer above a large routine
    repeats that work. This removes a layer, and suits a function that is short or called once.
    """
    return recast(numba.njit(inline="always")(function), CompiledCallersOnly)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function whose machine code always becomes part of its callers'."""
    options = {"forceinline": True, "fastmath": _FAST, "no_cpython_wrapper": True, **_ALWAYS}
    return recast(numba.njit(**options)(function), CompiledCallersOnly)
