"""From the simplices that files hold to a valid mesh."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from .._numerics import memory
from .._numerics.jit import Floats, Ints
from . import elements
from .sites import distinct_rows


def mend(
    vertices: Floats, cells: Ints, tolerance: float
) -> tuple[Ints, Ints, Ints, dict[str, int]]:
    """Weld and prune, keeping the order.

    Return the rows of the vertices that stay, the cells, each given vertex's new number or -1, and
    a count of each repair.
    """
    n, reach = len(vertices), tolerance * np.linalg.norm(np.ptp(vertices, axis=0))
    tree = cKDTree(vertices)
    # Each pair is counted in both orders, and is held about three times, as two numbers.
    memory.require(
        3 * tree.count_neighbors(tree, reach), "Welding the vertices", "Lower `tolerance`"
    )
    pairs = tree.query_pairs(reach, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(n, n))
    _, first, group = np.unique(connected_components(links)[1], True, True)
    cells = first[group][cells]
    flat = elements.is_flat(elements.spans(vertices, cells))
    cells = cells[~flat]
    distinct = cells[np.sort(distinct_rows(np.sort(cells, axis=1))[0])]
    kept, number = np.unique(distinct), np.full(n, -1)
    number[kept] = np.arange(len(kept))
    repairs = {
        "duplicate vertices welded": n - len(first),
        "cells of zero size dropped": int(flat.sum()),
        "duplicate cells dropped": len(cells) - len(distinct),
        "unused vertices dropped": len(first) - len(kept),
    }
    return kept, number[distinct], number[first[group]], repairs
