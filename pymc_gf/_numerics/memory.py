"""The limit on what one factorisation may allocate."""

import ctypes
import functools
import os
import sys
from contextlib import suppress
from pathlib import Path

_SETTING = "PYMC_GF_MAX_MEMORY_GB"


class _MemoryStatus(ctypes.Structure):
    """Windows's ``MEMORYSTATUSEX``."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


@functools.cache
def _installed() -> float:
    """Return the bytes of this machine or container, or infinity if the system does not say."""
    if sys.platform == "win32":
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        known = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))
        return status.total_physical if known else float("inf")
    limits = [float("inf")]
    with suppress(ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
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
    if 8 * numbers > limit:
        raise MemoryError(
            f"{what} needs about {8e-9 * numbers:.3g} GB, and the limit is {limit / 1e9:.3g} GB. "
            f"{remedy}, or set the limit in the environment variable {_SETTING}."
        )
