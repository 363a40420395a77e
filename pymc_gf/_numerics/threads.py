"""One pool of threads for compiled routines that release the GIL.

Numba's own pools abort under concurrent callers and after ``fork``, and samplers do both. Here
every caller occupies one core and borrows whichever others are idle, so chains that run as threads
share the machine without being told about each other.
"""

import multiprocessing
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise
from typing import Any, TypeVar

import numba
import numpy as np

from . import blas
from .sections import Sections, Task, after_fork

T = TypeVar("T")
U = TypeVar("U")

# More than any machine has cores, and fewer than a system lets one process start.
_MOST_THREADS = 1024
_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"


def _allowed_threads() -> int:
    """Return how many threads the user allows BLAS, whatever we have asked of it since."""
    # A library's limit already reflects CPU affinity, the variables and `threadpoolctl`.
    limits = blas.allowed()
    if not limits:
        # OpenMP allows a list, with one number for each level of nesting.
        settings = (os.environ.get(name, "").split(",")[0].strip() for name in _VARIABLES)
        limits = [int(setting) for setting in settings if setting.isdigit() and int(setting)]
    return min(limits, default=os.cpu_count() or 1)


class _Job:
    """An outermost `working`. Its count of cores ends with it, and so cannot go wrong for later."""

    def __init__(self, size: int) -> None:
        self.size = size  #: The cores that all jobs together may use.
        #: An item for each core that it occupies. Appending and popping need no lock.
        self.busy = [None]

    def free_core(self) -> None:
        # After Ctrl-C the count may be too low already, and an error here would hide that.
        del self.busy[-1:]


class _PerThread(threading.local):
    helping: _Job | None = None


class _Pool:
    def __init__(self, forked: bool) -> None:
        self.forked, self.inside = forked, _PerThread()
        self.jobs: Sections[_Job] = Sections()

    def _choose_size(self) -> int:
        allowed = _allowed_threads()
        if setting := os.environ.get("PYMC_GF_NUM_THREADS"):
            if not (setting.isdecimal() and 1 <= int(setting) <= _MOST_THREADS):
                raise ValueError(
                    f"PYMC_GF_NUM_THREADS is {setting!r}. Set it to a positive whole number of at "
                    f"most {_MOST_THREADS}."
                )
            return int(setting)
        # PyMC limits BLAS in the chains that it spawns, but tells forked chains nothing.
        if self.forked and multiprocessing.parent_process() is not None:
            return 1
        ceilings = [request.limit for request in blas.requests.values() if request.for_pool]
        return min(allowed, numba.config.NUMBA_NUM_THREADS, *ceilings)

    def working(self) -> AbstractContextManager[_Job]:
        if (job := self.inside.helping) is not None:
            # After an error or Ctrl-C, helpers that are still at work stop at their next split.
            if job not in self.jobs.values():
                raise CancelledError
            return nullcontext(job)
        if own := self.jobs.values(own=True):
            return nullcontext(own[0])
        others = self.jobs.values()
        return self.jobs.section(_Job(others[0].size if others else self._choose_size()))

    def borrow(self, job: _Job) -> bool:
        """Give `job` another core, if one is idle."""
        if job.size == 1:
            return False
        job.busy.append(None)
        if not (idle := sum(len(one.busy) for one in self.jobs.values()) <= job.size):
            job.free_core()
        return idle


_pool = _Pool(forked=False)


@after_fork
def _restart_after_fork() -> None:
    global _pool
    _pool = _Pool(forked=True)


def working() -> AbstractContextManager[_Job]:
    """Occupy a core, and yield a job whose `size` is the number of cores that we may use."""
    return _pool.working()


def at_most(cores: int | None) -> AbstractContextManager[object]:
    """Keep our pool and BLAS to no more threads than `cores`, if it is given."""
    return blas.limited(cores, for_pool=True) if cores else nullcontext()


def _in_single_blas() -> bool:
    return 1 in [request.limit for request in blas.requests.values(own=True)]


def single_blas() -> AbstractContextManager[object]:
    """Keep BLAS to one thread, which is faster on small matrices and beside our own threads."""
    return nullcontext() if _in_single_blas() else blas.limited(1)


def both(first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
    """Run two tasks, side by side if a core is idle."""
    pool = _pool
    with pool.working() as job:
        if not pool.borrow(job):
            return first(), second()
        in_single_blas, caller = _in_single_blas(), threading.get_ident()

        def as_helper() -> U:
            is_helper = threading.get_ident() != caller
            try:
                if is_helper:
                    pool.inside.helping = job
                # Where each thread has its own limit, a helper does not inherit its caller's.
                with single_blas() if in_single_blas else nullcontext():
                    return second()
            finally:
                job.free_core()
                if is_helper:
                    pool.inside.helping = None

        task = Task(as_helper)
        result = first()
        # While this thread waits, its core is free for the other task to split onto.
        job.free_core()
        try:
            return result, task.finish()
        finally:
            job.busy.append(None)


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
    with working() as job:
        # Long work is cut finer, so that Ctrl-C is seen between the parts.
        parts = max(1, min(job.size, total // grain)) * (1 + min(total // (200 * grain), 3))
        marks = [total * part // parts for part in range(1, parts)]
        cuts = [0, *(marks if equal else np.searchsorted(work, marks)), count]
        return each(lambda span: task(int(span[0]), int(span[1])), list(pairwise(cuts)))
