"""The check of a numerical setting."""

from typing import Any

import numpy as np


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
