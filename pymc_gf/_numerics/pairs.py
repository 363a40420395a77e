"""Lists of pairs of indices, stored as runs."""

from typing import NamedTuple

import numpy as np

from .jit import Ints


class Pairs(NamedTuple):
    """The pairs of sites at which a plan needs the kernel, as runs that share their first site.

    Run ``k`` fills ``values[start[k]:start[k + 1]]``. It pairs ``site[k]`` with as many entries of
    `partners`, from ``partner_start[k]`` on.
    """

    site: Ints
    start: Ints
    partner_start: Ints
    partners: Ints


def running_total(sizes: Ints) -> Ints:
    """Return the offsets at which blocks of these sizes start, and their total."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
