"""The checks of numerical settings."""

from typing import Any

import numpy as np

from . import memory

#: Far below this reach every point sees every other, and far above it its square overflows.
MOST_RHO = 1_000_000_000


def check_number(
    name: str, value: Any, minimum: float, *, whole: bool = False, most: float = np.inf
) -> None:
    """Refuse a setting that is not a finite number from `minimum` to `most`."""
    kinds = (int, np.integer) if whole else (int, float, np.integer, np.floating)
    is_number = isinstance(value, kinds) and not isinstance(value, bool)
    if not (is_number and minimum <= value < np.inf and value <= most):
        kind = "whole number" if whole else "finite number"
        bound = f" and at most {most}" if most < np.inf else ""
        raise ValueError(f"`{name}` is {value!r}. Give a {kind} of at least {minimum}{bound}.")


def check_draws(size: Any, numbers: float) -> int:
    """Return `size`, if there is memory for so many draws that take so many `numbers` each."""
    check_number("size", size, 0, whole=True)
    memory.require(int(size) * int(numbers), f"A `size` of {size:,}", "Draw fewer at a time")
    return size
