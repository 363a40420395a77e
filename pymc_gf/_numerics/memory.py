"""The limit on what one factorisation may allocate."""

import functools
import os
from contextlib import suppress
from pathlib import Path

_SETTING = "PYMC_GF_MAX_MEMORY_GB"


@functools.cache
def _installed() -> float:
    """Return the bytes of this machine or container, or infinity if the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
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
