"""The limit on what one piece of work may allocate, and a rest for the garbage collector."""

import functools
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

_SETTING = "PYMC_GF_MAX_MEMORY_GB"
# psutil reports the host's memory, but a container is killed at the limit in one of these files.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"

# Python freezes a few hundred objects by itself. With more, the program has frozen its own.
_FROZEN_BY_PYTHON = 5000


@functools.cache
def _installed() -> float:
    """Return the bytes of this machine or container."""
    limits = [psutil.virtual_memory().total]
    for name in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def require(numbers: float, what: str, remedy: str) -> None:
    """Refuse work that needs this many float64 `numbers`, if they exceed the limit."""
    limit = _installed()
    if setting := os.environ.get(_SETTING):
        try:
            limit = float(setting) * 1e9
        except ValueError:
            limit = 0.0
        if not limit > 0:
            raise ValueError(f"{_SETTING} is {setting!r}. Set it to a positive number.")
    # A NumPy integer could overflow, and a Python one be too large for a float.
    numbers = float(min(numbers, 10**300) if isinstance(numbers, int) else numbers)
    if 8 * numbers > limit:
        raise MemoryError(
            f"{what} needs about {8e-9 * numbers:.3g} GB, and the limit is {limit / 1e9:.3g} GB. "
            f"{remedy}, or set the limit in the environment variable {_SETTING}."
        )


@contextmanager
def old_objects_frozen() -> Iterator[None]:
    """Keep the garbage collector from walking the objects that exist already.

    Work on graphs sets off many full collections, and PyMC's imports make each take a tenth of a
    second.
    """
    if gc.get_freeze_count() > _FROZEN_BY_PYTHON:
        yield
        return
    try:
        gc.freeze()
        yield
    finally:
        gc.unfreeze()
