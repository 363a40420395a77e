"""Lists of pairs of indices, stored as runs."""

import copy
from typing import Any, NamedTuple

import numpy as np

from .jit import Ints, compiled


class Pairs(NamedTuple):
    """The pairs of sites at which a plan needs the kernel, as runs that share their first site.

    Run ``k`` fills ``values[start[k]:start[k + 1]]``. It pairs ``site[k]`` with as many entries of
    `partners`, from ``partner_start[k]`` on.
    """

    site: Ints
    start: Ints
    partner_start: Ints
    partners: Ints

    def ends(self) -> tuple[Ints, Ints]:
        """Return the first and the second index of every pair."""
        first, second = np.empty((2, self.start[-1]), np.int32)
        _list_ends(self, first, second)
        return first, second


def pairs_from_sorted(rows: Ints, columns: Ints, size: int) -> Pairs:
    """Return the pairs of entries that are sorted by their rows, of which there are `size`."""
    start = running_total(np.bincount(rows, minlength=size))
    return Pairs(np.arange(size, dtype=np.int32), start, start[:-1], columns.astype(np.int32))


@compiled
def _list_ends(pairs: Pairs, first: Ints, second: Ints) -> None:
    for run in range(len(pairs.site)):
        for k in range(pairs.start[run + 1] - pairs.start[run]):
            first[pairs.start[run] + k] = pairs.site[run]
            second[pairs.start[run] + k] = pairs.partners[pairs.partner_start[run] + k]


def running_total(sizes: Ints) -> Ints:
    """Return the offsets at which blocks of these sizes start, and their total."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def with_entries(matrix: Any, entries: Any) -> Any:
    """Return a compressed sparse `matrix` with other entries. Making one anew takes far longer."""
    if entries is not matrix.data:
        matrix = copy.copy(matrix)
        matrix.data = entries
    return matrix
