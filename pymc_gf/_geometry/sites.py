"""The distinct places among the rows of an input."""

import numpy as np

from .._numerics.jit import Floats, Ints


def distinct_rows(keys: Floats) -> tuple[Ints, Ints]:
    """Group equal rows, in lexicographic order, so that shuffling the input changes no plan.

    Return the first row of each group, and the group of each row.
    """
    order = np.lexsort(keys.T[::-1])
    ranked = keys[order]
    is_first = np.ones(len(keys), dtype=bool)
    is_first[1:] = (ranked[1:] != ranked[:-1]).any(axis=1)
    group = np.empty(len(keys), np.int64)
    group[order] = np.cumsum(is_first) - 1
    return order[is_first], group
