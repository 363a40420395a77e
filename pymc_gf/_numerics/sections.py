"""Process-wide state that Ctrl-C cannot leave wrong.

An interruption can land on any line, also in the code that tidies up, and in the locks and pools
that the standard library writes in Python. So nothing here relies on tidying up. A setting counts
only while the frame that asked for it is running, and threads meet only in queues written in C.
"""

import _thread
import atexit
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import SimpleQueue
from types import FrameType
from typing import Any, Generic, TypeVar

T = TypeVar("T")


def _is_running(frame: FrameType) -> bool:
    """Say whether `frame` is on the stack of this thread."""
    caller: FrameType | None = sys._getframe(1)
    while caller is not None and caller is not frame:
        caller = caller.f_back
    return caller is not None


class Sections(Generic[T]):
    """The ``with`` statements of one kind that are under way, each with a value.

    `changed` is called after each entry and exit, and must do no harm if it is called again.
    """

    def __init__(self, changed: Callable[[], object] = lambda: None) -> None:
        self._changed = changed
        self._open: dict[object, tuple[int, FrameType, T]] = {}

    def values(self, own: bool = False) -> list[T]:
        """Return the values of all threads, or only this thread's `own`, from the outermost on."""
        found, this = [], threading.get_ident()
        for key, (thread, frame, value) in self._open.copy().items():
            if thread == this and not _is_running(frame):
                self._open.pop(key, None)
            elif thread == this or not own:
                found.append(value)
        return found

    @contextmanager
    def section(self, value: T) -> Iterator[T]:
        """Hold `value` for a ``with`` statement, which must enter this directly."""
        key = object()
        try:
            self._open[key] = threading.get_ident(), sys._getframe(2), value
            self._changed()
            yield value
            self._close(key)
        except BaseException:
            self._close(key)
            raise

    def _close(self, key: object) -> None:
        self._open.pop(key, None)
        self._changed()


def after_fork(reset: Callable[[], None]) -> None:
    """Call `reset` in each forked child, which inherits locks but not their threads."""
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=reset)


def holding(lock: Any, task: Callable[..., T], *arguments: Any) -> T:
    """Run a `task` under a `lock`."""
    # On one line, not even a debugger can raise between the task's end and the lock's release.
    with lock: return task(*arguments)  # noqa: E701  # fmt: skip


class Task(Generic[T]):
    """A call that is handed to a helper thread at once."""

    def __init__(self, call: Callable[[], T]) -> None:
        self._unstarted = [call]
        self._outcome: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        try:
            inbox = _idle.pop()
        except IndexError:
            _thread.start_new_thread(_serve, (inbox := SimpleQueue(),))
        inbox.put(self)

    def _take(self) -> Callable[[], T] | None:
        try:
            return self._unstarted.pop()
        except IndexError:
            return None

    def _run(self) -> tuple[Any, BaseException | None]:
        try:
            return (call() if (call := self._take()) else None), None
        except BaseException as error:
            return None, error

    def wait(self) -> T:
        """Return the result that the helper finds, or raise its error."""
        result, error = self._outcome.get()
        if error is not None:
            raise error
        return result

    def finish(self) -> T:
        """As `wait`, but make the call here if the helper has not yet started it."""
        return call() if (call := self._take()) else self.wait()


#: The inboxes of the helpers that wait for a task, and the lock that each holds while it works.
_idle: "list[SimpleQueue[Task[Any]]]" = []
_at_work: list[Any] = []


def _serve(inbox: "SimpleQueue[Task[Any]]") -> None:
    _at_work.append(lock := threading.Lock())
    while True:
        task = inbox.get()
        outcome = holding(lock, task._run)
        _idle.append(inbox)
        task._outcome.put(outcome)
        del task, outcome


def uninterrupted(call: Callable[[], T]) -> T:
    """Make a `call` that runs to its end, even if Ctrl-C ends the wait for it."""
    # Python raises `KeyboardInterrupt` in the main thread alone.
    is_main = threading.get_ident() == threading.main_thread().ident
    return Task(call).wait() if is_main else call()


@atexit.register
def _wait_for_helpers() -> None:
    """Keep libraries from being unloaded under a helper whose caller was interrupted."""
    for lock in _at_work.copy():
        holding(lock, lambda: None)


@after_fork
def _forget_helpers() -> None:
    _idle.clear()
    _at_work.clear()
