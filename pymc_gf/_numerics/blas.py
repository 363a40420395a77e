"""Limits on the threads of BLAS, which are left as they were found.

A library's limit is shared by the whole process, as OpenBLAS's usually is, or belongs to each
thread, as MKL's does. Some libraries, such as Apple's Accelerate, cannot be seen or limited at all.
"""

import functools
import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController

_lock = threading.RLock()


@functools.cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


@dataclass
class _Hold:
    """The limit that was found, and the lower ones that are now asked for."""

    found: int
    requests: list[int] = field(default_factory=list)


class Library:
    """One BLAS, and the limits that we hold on it."""

    def __init__(self, control: Any) -> None:
        self._control = control
        #: Whether all threads share one limit. It is learnt when the limit is first lowered.
        self._shared: bool | None = None
        self._holds: dict[int | None, _Hold] = {}

    def _scope(self) -> int | None:
        return None if self._shared else threading.get_ident()

    def allowed(self) -> int:
        """Return the limit as it would be without our requests."""
        with _lock:
            hold = self._holds.get(self._scope())
            return hold.found if hold else self._control.num_threads or os.cpu_count() or 1

    def _set(self, limit: int) -> None:
        if self._control.num_threads != limit:
            self._control.set_num_threads(limit)
            # threadpoolctl 3.8 now ignores all other threads, until one of its contexts ends.
            with _controller().limit(limits=None):
                pass

    def _learn_scope(self, limit: int) -> None:
        def seen_elsewhere() -> int:
            with ThreadPoolExecutor(1) as other:
                return other.submit(lambda: self._control.num_threads).result()

        before = seen_elsewhere()
        self._set(limit)
        if self._control.num_threads == limit:
            self._shared = seen_elsewhere() != before

    @contextmanager
    def limited(self, limit: int) -> Iterator[None]:
        with _lock:
            found = self.allowed()
            if self._shared is None and limit < found:
                self._learn_scope(limit)
            # If it is still unknown, the limit is low enough already, or is not ours to change.
            held, scope = self._shared is not None, self._scope()
            if held:
                hold = self._holds.setdefault(scope, _Hold(found))
                hold.requests.append(limit)
                self._set(min(hold.found, *hold.requests))
        try:
            yield
        finally:
            if held:
                with _lock:
                    hold.requests.remove(limit)
                    self._set(min([hold.found, *hold.requests]))
                    if not hold.requests:
                        del self._holds[scope]


@functools.cache
def _found() -> list[Library]:
    return [Library(control) for control in _controller().lib_controllers]


def libraries() -> list[Library]:
    """Return the libraries that can be seen, which are the same objects for every thread."""
    with _lock:
        return _found()


@contextmanager
def limited(limit: int) -> Iterator[None]:
    """Keep BLAS to at most `limit` threads. Calls may nest, and may overlap on several threads."""
    with ExitStack() as stack:
        for library in libraries():
            stack.enter_context(library.limited(limit))
        yield


def _unlock_after_fork() -> None:
    global _lock
    _lock = threading.RLock()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_unlock_after_fork)
