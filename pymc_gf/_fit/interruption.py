"""Ctrl-C that Python would drop.

If it comes during a finaliser or a callback from C, Python only prints it and goes on. While
garbage is collected, that is the fate of about one in twenty.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_dropped = threading.Event()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def noting_dropped_interrupts() -> Iterator[None]:
    """Keep any such Ctrl-C for `raise_dropped_interrupt`."""
    if not _is_main_thread():
        yield
        return
    before = sys.unraisablehook

    def hook(unraisable: "sys.UnraisableHookArgs") -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            _dropped.set()
        else:
            before(unraisable)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = before
        _dropped.clear()


def raise_dropped_interrupt() -> None:
    """Raise `KeyboardInterrupt` if Python has dropped one since the last call."""
    if _dropped.is_set() and _is_main_thread():
        _dropped.clear()
        raise KeyboardInterrupt
