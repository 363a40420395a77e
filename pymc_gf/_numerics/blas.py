"""Limits on the threads of BLAS, which are left as they were found.

A library's limit is shared by the whole process, as OpenBLAS's usually is, or belongs to each
thread, as MKL's does. Some libraries, such as Apple's Accelerate, cannot be seen or limited at all.
"""

import functools
import os
import threading
from contextlib import AbstractContextManager
from typing import NamedTuple

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import LibController, ThreadpoolController

from .sections import Sections, Task, after_fork, holding

_lock = threading.RLock()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class LimitRequest(NamedTuple):
    """A limit that is asked for."""

    limit: int
    for_pool: bool  #: Whether our own threads are to obey it too.


class Library:
    """One BLAS, and the limits that we hold on it."""

    def __init__(self, control: LibController) -> None:
        self._control = control
        #: Whether all threads share one limit. It is learnt when the limit is first lowered.
        self._shared: bool | None = None
        #: The limit that was found, in each scope in which ours may be in force.
        self._found: dict[int | None, int] = {}

    def _scope(self) -> int | None:
        return None if self._shared else threading.get_ident()

    def allowed(self) -> int:
        """Return the limit as it would be without our requests."""
        return self._found.get(self._scope()) or self._control.num_threads or os.cpu_count() or 1

    def _set(self, limit: int) -> None:
        if self._control.num_threads != limit:
            self._control.set_num_threads(limit)
            # threadpoolctl 3.8 now ignores all other threads, until one of its contexts ends.
            with _controller().limit(limits=None):
                pass

    def _learn_scope(self, found: int, limit: int) -> None:
        def seen_elsewhere() -> int:
            return Task(lambda: self._control.num_threads).wait()

        self._set(found)
        before = seen_elsewhere()
        self._set(limit)
        # Otherwise the limit is not ours to change.
        if self._control.num_threads == limit:
            if shared := seen_elsewhere() != before:
                self._found[None] = found
            self._shared = shared

    def settle(self) -> None:
        """Set the limit that the present requests call for, whatever was done before."""
        asked = [request.limit for request in requests.values(own=not self._shared)]
        if not asked and self._scope() not in self._found:
            return
        found = self._found.setdefault(self._scope(), self.allowed())
        limit = min([found, *asked])
        if self._shared is None and limit < found:
            self._learn_scope(found, limit)
        self._set(limit)
        if not asked:
            del self._found[self._scope()]


@functools.cache
def _found() -> list[Library]:
    return [Library(control) for control in _controller().lib_controllers]


def _settle() -> list[int]:
    for library in _found():
        library.settle()
    return [library.allowed() for library in _found()]


def allowed() -> list[int]:
    """Return the user's limit on each library that can be seen, whatever we have asked since."""
    # This also lifts a limit whose request was ended by Ctrl-C.
    return holding(_lock, _settle)


requests: Sections[LimitRequest] = Sections(changed=allowed)


def limited(limit: int, for_pool: bool = False) -> AbstractContextManager[LimitRequest]:
    """Keep BLAS to at most `limit` threads. Calls may nest, and may overlap on several threads."""
    return requests.section(LimitRequest(limit, for_pool))


@after_fork
def _unlock_after_fork() -> None:
    global _lock
    _lock = threading.RLock()
