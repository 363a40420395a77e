"""White noise at repeated places, as its mean at each site and the contrasts within sites."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._numerics.jit import Ints
from ..._numerics.pairs import running_total


class Contrasts(NamedTuple):
    """An orthonormal basis of the vectors on rows that sum to zero at each site."""

    basis: sparse.csr_array  #: It has a column for each contrast.
    rows: Ints  #: For each contrast, a row at its site.


def contrasts_within(site_of_row: Ints) -> Contrasts:
    """Return Haar's basis at each site, so that a row among ``m`` reads ``log2(m)`` contrasts.

    Each contrast compares two neighbouring runs of a site's rows, which then join into one run.
    """
    order, counts = np.argsort(site_of_row, kind="stable"), np.bincount(site_of_row)
    sites, every = site_of_row[order], np.arange(len(order))
    rank, count = every - running_total(counts)[sites], counts[sites]
    blocks, rows = [sparse.csr_array((len(order), 0))], [order[:0]]
    for level in range(int(counts.max() - 1).bit_length()):
        left, within = 2**level, rank % 2 ** (level + 1)
        right = np.minimum(count - (rank - within) - left, left)
        used = right > 0
        within, right = within[used], right[used]
        values = np.where(within < left, right, -left) / np.sqrt(left * right * (left + right))
        columns = np.cumsum(within == 0) - 1
        shape = len(order), columns[-1] + 1
        blocks.append(sparse.csr_array((values, (order[used], columns)), shape))
        rows.append(order[used][within == 0])
    return Contrasts(sparse.hstack(blocks, format="csr"), np.concatenate(rows))
