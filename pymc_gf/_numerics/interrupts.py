"""A patch of Numba's dispatcher, so that Ctrl-C in compiled code is a `KeyboardInterrupt`.

Python notices the signal while compiled code returns its arrays, and Numba does not pass it on. It
becomes a `SystemError`, or on a first call a tuple with a null in it, which crashes whoever reads
it. A test fails once Numba mends both.

Nor can Numba's compiler be interrupted safely: it may keep its lock, or half a library. So it runs
on a helper thread, and Ctrl-C ends only the wait.
"""

import gc
from functools import partial
from typing import Any

from numba.core.registry import CPUDispatcher

from .sections import uninterrupted


def has_null(result: Any) -> bool:
    """Say whether `result` is a tuple that was never filled, without touching its items."""
    return type(result) is tuple and len(gc.get_referents(result)) < len(result)


class Interruptible(CPUDispatcher):
    """The dispatcher of each routine that this package compiles."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            result = super().__call__(*arguments, **keywords)
        except SystemError as error:
            cause = error.__cause__
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise
        if has_null(result):
            raise KeyboardInterrupt
        return result

    def _compile_for_args(self, *arguments: Any, **keywords: Any) -> Any:
        return uninterrupted(partial(super()._compile_for_args, *arguments, **keywords))


def interruptible(dispatcher: Any) -> Any:
    """Patch `dispatcher` in place. Compiled callers still call it directly, as with no patch."""
    # With `NUMBA_DISABLE_JIT` it is a plain function.
    if isinstance(dispatcher, CPUDispatcher):
        dispatcher.__class__ = Interruptible
    return dispatcher
