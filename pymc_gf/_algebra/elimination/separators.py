"""A tree from METIS's order of elimination, for patterns that no cut across space suits.

Each variable starts as a node of its own, below the first later one that its elimination reaches. A
node then joins its parent wherever one front costs less than two.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..._numerics.jit import Ints, compiled_exactly, inline
from ..._numerics.tiles import padded
from .links import has_metis, metis_order
from .ordering import Tree, bisect

# In multiply-adds: what a front costs whatever its size, and for each entry of its boundary block.
_BY_FRONT, _BY_ENTRY = 1e5, 20


def by_separators(links: Any, portable: bool = False) -> Tree:
    """Return a tree of the variables of a symmetric sparse pattern.

    Without METIS, or if it must be `portable` to a machine without it, the pattern is bisected.
    """
    size = links.shape[0]
    if portable or not has_metis():
        lower = sparse.tril(links, format="coo")
        return bisect(lower.row.astype(np.int32), lower.col.astype(np.int32), size, portable=True)
    links = sparse.csr_array(links > sparse.diags_array(links.diagonal(), dtype=links.dtype))
    order = metis_order(links) if links.nnz else np.arange(size)
    earlier = sparse.tril(links[order][:, order], format="csr")
    parent, top = _nodes(earlier.indptr.astype(np.int64), earlier.indices.astype(np.int64))
    # A node goes by its last variable. The root, `size`, owns none, and is above all the pieces.
    below = np.flatnonzero(top[:size] == np.arange(size))
    above, weight = top[parent[below]], np.ones(size + 1, np.int64)
    for node, its in zip(below, above, strict=True):
        weight[its] += weight[node]
    number, taken = np.zeros(size + 1, np.int64), np.ones(size + 1, np.int64)
    for node, its in zip(below[::-1], above[::-1], strict=True):
        number[node], taken[its] = number[its] + taken[its], taken[its] + weight[node]
    end = np.full(weight[size], weight[size])
    end[number[below]] = number[below] + weight[below]
    node_of = number[top[:size]]
    owned = np.bincount(node_of, minlength=len(end))
    return Tree(end, owned, order[np.argsort(node_of, kind="stable")])


@inline
def _cost(owned: int, boundary: int) -> float:
    o, s = float(padded(owned)), float(padded(boundary))
    return o**3 / 6 + o * s * (o + s) / 2 + _BY_ENTRY * s * s + _BY_FRONT


@compiled_exactly
def _nodes(start: Ints, earlier: Ints) -> tuple[Ints, Ints]:
    """Return each variable's parent, and the last variable of the node that it joins."""
    size = len(start) - 1
    parent, boundary = np.full(size + 1, size), np.zeros(size + 1, np.int64)
    seen, owned, top = np.full(size, -1), np.ones(size + 1, np.int64), np.arange(size + 1)
    for later in range(size):
        seen[later] = later
        for k in earlier[start[later] : start[later + 1]]:
            while seen[k] != later:
                seen[k] = later
                boundary[k] += 1
                parent[k] = min(parent[k], later)
                k = parent[k]
    # Chains that share a boundary join first. Otherwise each of their variables would fill its
    # padding with leaves, which all end up in one large front.
    has_chain = np.zeros(size + 1, np.bool_)
    for k in range(size):
        up = parent[k]
        if up < size and boundary[k] == boundary[up] + 1 and not has_chain[up]:
            owned[up] += owned[k]
            top[k] = up
            has_chain[up] = True
    for k in range(size - 1, -1, -1):
        top[k] = top[top[k]]
    for k in range(size):
        up = top[parent[k]]
        apart = _cost(owned[k], boundary[k]) + _cost(owned[up], boundary[up])
        if top[k] == k and up < size and _cost(owned[k] + owned[up], boundary[up]) <= apart:
            owned[up] += owned[k]
            top[k] = up
    for k in range(size - 1, -1, -1):
        top[k] = top[top[k]]
    return parent, top
