"""The same points in another order."""

import numpy as np
from scipy.spatial import KDTree

from .._numerics.jit import Floats, Ints
from .sites import distinct_rows

#: Coordinates that agree to this share of their column's extent are the same. That allows for a
#: text file, or for a mean that was summed in another order.
SAME = 1e-6


def match_rows(old: Floats, new: Floats) -> Ints | None:
    """Return the permutation for which ``old[permutation]`` is `new`, or None if there is none.

    Equal rows keep their order.
    """
    if old.shape != new.shape:
        return None
    low, extent = old.min(axis=0), np.ptp(old, axis=0)
    unit = SAME * np.where(extent > 0, extent, np.where(low != 0, np.abs(low), 1.0))
    old, new = (old - low) / unit, (new - low) / unit
    if np.abs(old - new).max() <= 1:
        return np.arange(len(old))
    tree = KDTree(old[distinct_rows(np.round(old))[0]])
    old_sites, new_sites = (tree.query(points)[1] for points in (old, new))
    permutation = np.empty(len(old), np.int64)
    permutation[new_sites.argsort(kind="stable")] = old_sites.argsort(kind="stable")
    return permutation if np.abs(old[permutation] - new).max() <= 1 else None


def is_identity(permutation: Ints | None) -> bool:
    """Say whether `permutation` is one, and leaves every row in its place."""
    return permutation is not None and np.array_equal(permutation, np.arange(len(permutation)))


def first_appearances(X: Floats) -> tuple[Ints, Ints]:
    """Return the first row of each distinct point, and each row's number among those."""
    first, group = distinct_rows(X)
    return np.sort(first), np.argsort(np.argsort(first))[group]
