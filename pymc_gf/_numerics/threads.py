"""One pool of threads for compiled routines that release the GIL.

Numba's own pools abort under concurrent callers and after ``fork``, and samplers do both. Here
every caller occupies one core and borrows whichever others are idle, so chains that run as threads
share the machine without being told about each other.
"""

import functools
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from itertools import pairwise
from typing import Any, TypeVar

import numba
import numpy as np

from .blas import libraries as _blas_libraries
from .blas import limited as _limited_blas

T = TypeVar("T")
U = TypeVar("U")

_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"


def _allowed_threads() -> int:
    """Return how many threads the user allows BLAS, whatever we have asked of it since."""
    # A library's limit already reflects CPU affinity, the variables and `threadpoolctl`.
    limits = [library.allowed() for library in _blas_libraries()]
    if not limits:
        # OpenMP allows a list, with one number for each level of nesting.
        settings = (os.environ.get(name, "").split(",")[0].strip() for name in _VARIABLES)
        limits = [int(setting) for setting in settings if setting.isdigit() and int(setting)]
    return min(limits, default=os.cpu_count() or 1)


class _PerThread(threading.local):
    #: Set once the outermost `working` that this thread serves has ended. None outside of one.
    ended: threading.Event | None = None
    in_single_blas = False


class _Pool:
    def __init__(self, forked: bool) -> None:
        self.forked = forked
        self.lock = threading.Lock()
        self.executor = ThreadPoolExecutor(4 * (os.cpu_count() or 1), "pymc_gf")
        self.inside = _PerThread()
        self.callers = 0
        self.busy = 0
        self.size = 1
        self.ceilings: list[int] = []  #: Those of the `at_most` contexts that are open.

    def open(self) -> None:
        with self.lock:
            if self.callers == 0:
                self.size = self._choose_size()
            self.callers += 1
            self.busy += 1

    def close(self) -> None:
        with self.lock:
            self.callers -= 1
            self.busy -= 1

    def _choose_size(self) -> int:
        setting = os.environ.get("PYMC_GF_NUM_THREADS")
        if setting:
            if not setting.isdigit() or int(setting) < 1:
                raise ValueError(
                    f"PYMC_GF_NUM_THREADS is {setting!r}. Set it to a positive whole number."
                )
            return int(setting)
        # PyMC limits BLAS in the chains that it spawns, but tells forked chains nothing.
        if self.forked and multiprocessing.parent_process() is not None:
            return 1
        return min(_allowed_threads(), numba.config.NUMBA_NUM_THREADS, *self.ceilings)

    def borrow(self) -> bool:
        with self.lock:
            idle = self.busy < self.size
            self.busy += idle
            return idle

    def occupy(self, change: int) -> None:
        with self.lock:
            self.busy += change


_pool = _Pool(forked=False)


def _restart_after_fork() -> None:
    global _pool
    _pool = _Pool(forked=True)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_restart_after_fork)


@contextmanager
def working() -> Iterator[int]:
    """Occupy a core, and yield the number of cores we may use."""
    pool = _pool
    if (ended := pool.inside.ended) is not None:
        if ended.is_set():
            raise CancelledError
        yield pool.size
        return
    pool.open()
    pool.inside.ended = ended = threading.Event()
    try:
        yield pool.size
    finally:
        # After an error or Ctrl-C, helpers that are still at work stop at their next split.
        ended.set()
        pool.inside.ended = None
        pool.close()


@contextmanager
def at_most(cores: int | None) -> Iterator[None]:
    """Keep our pool and BLAS to no more threads than `cores`, if it is given."""
    if not cores:
        yield
        return
    pool = _pool
    with pool.lock:
        pool.ceilings.append(cores)
    try:
        with _limited_blas(cores):
            yield
    finally:
        with pool.lock:
            pool.ceilings.remove(cores)


@contextmanager
def single_blas() -> Iterator[None]:
    """Keep BLAS to one thread, which is faster on small matrices and beside our own threads."""
    inside = _pool.inside
    if inside.in_single_blas:
        yield
        return
    inside.in_single_blas = True
    try:
        with _limited_blas(1):
            yield
    finally:
        inside.in_single_blas = False


def _help(
    pool: _Pool, ended: threading.Event | None, in_single_blas: bool, task: Callable[[], T]
) -> T:
    pool.inside.ended = ended
    try:
        # Where each thread has its own limit, a helper does not inherit its caller's.
        with single_blas() if in_single_blas else nullcontext():
            return task()
    finally:
        pool.occupy(-1)


def both(first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
    """Run two tasks, side by side if a core is idle."""
    with working():
        pool = _pool
        if not pool.borrow():
            return first(), second()
        job = functools.partial(_help, pool, pool.inside.ended, pool.inside.in_single_blas, second)
        future = pool.executor.submit(job)
        result = first()
        # While this thread waits, its core is free for the other task to split onto.
        pool.occupy(-1)
        try:
            # A task that no thread has started is taken back, so a full pool cannot deadlock.
            return result, (job() if future.cancel() else future.result())
        finally:
            pool.occupy(1)


def each(task: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Return ``[task(item) for item in items]``, computed on the idle cores."""
    if len(items) < 2:
        with working():
            return [task(item) for item in items]
    half = len(items) // 2
    first, second = both(lambda: each(task, items[:half]), lambda: each(task, items[half:]))
    return first + second


def over_ranges(task: Callable[[int, int], T], work: Any, grain: int) -> list[T]:
    """Call ``task(start, stop)`` on ranges that share the cores evenly.

    `work` is a number of equal items, or the running total of their costs starting from zero.
    No range is made to cost less than `grain`.
    """
    equal = np.ndim(work) == 0
    count, total = (work, work) if equal else (len(work) - 1, work[-1])
    if total < 2 * grain:
        return [task(0, int(count))]
    with working() as cores:
        # Long work is cut finer, so that Ctrl-C is seen between the parts.
        parts = max(1, min(cores, total // grain)) * (1 + min(total // (200 * grain), 3))
        marks = [total * part // parts for part in range(1, parts)]
        cuts = [0, *(marks if equal else np.searchsorted(work, marks)), count]
        return each(lambda span: task(int(span[0]), int(span[1])), list(pairwise(cuts)))
