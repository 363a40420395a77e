"""Trees of variables, in which any two that are linked lie on one path from the root."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._numerics.jit import Bools, Floats, Ints, compiled_exactly, inline
from .design import Design
from .links import halve
from .symmetric import both_halves

# A pattern without places, such as a map of areas, has few links, and so does with smaller leaves.
_LEAF, _GRAPH_LEAF = 96, 48


class Tree(NamedTuple):
    """Nodes in depth-first order, so that a node's first child follows it."""

    end: Ints  #: One past the last node of each subtree.
    owned: Ints  #: How many variables each node owns.
    order: Ints  #: The variables, node after node.


def one_node(size: int) -> Tree:
    """Return the tree of a dense matrix."""
    return Tree(np.array([1]), np.array([size]), np.arange(size))


def side_by_side(trees: Sequence[Tree]) -> Tree:
    """Return the tree whose root owns nothing, and has these subtrees."""
    firsts = np.cumsum([1, *(len(tree.end) for tree in trees)])
    ends = (tree.end + first for tree, first in zip(trees, firsts, strict=False))
    return Tree(
        np.concatenate([firsts[-1:], *ends]),
        np.concatenate([[0], *(tree.owned for tree in trees)]),
        np.concatenate([tree.order for tree in trees]),
    )


def bisect(
    rows: Ints, columns: Ints, size: int, places: Floats | None = None, portable: bool = False
) -> Tree:
    """Return the nested dissection of a pattern, given as one of each pair of its entries.

    Sets of variables are halved across the widest axis of their `places`, or without any by their
    links; `portable` is as in `halve`. The node between two halves owns a cover of their links.
    """
    start, neighbors, _ = both_halves(np.empty(0), rows, columns, size)
    if places is None:
        links = sparse.csr_array((np.ones(len(neighbors), bool), neighbors, start), (size, size))
        links = (links > sparse.eye_array(size, dtype=bool)).tocsr()
    side, placed = np.zeros(size, np.int8), np.zeros(size, bool)
    leaf = _GRAPH_LEAF if places is None else _LEAF
    ends: list[int] = []
    nodes: list[Ints] = []

    def rank(members: Ints) -> tuple[Ints, int]:
        """Return the members with one half before the other, and the size of the first."""
        if places is not None:
            points = places[members]
            along = points[:, np.ptp(points, axis=0).argmax()]
            return members[np.argsort(along, kind="stable")], len(members) // 2
        among = links[members][:, members]
        if not among.nnz:
            return members, len(members) // 2
        half = halve(among, portable)
        return members[np.argsort(half, kind="stable")], int(np.sum(half == 0))

    def visit(members: Ints) -> None:
        halves, node = [], len(nodes)
        # A front passes over its whole boundary block, which only many variables repay.
        if len(members) > max(leaf, _placed_neighbors(start, neighbors, members, placed) / 2):
            ranked, first = rank(members)
            sides = _separate(start, neighbors, ranked, first, side)
            # A cut that saves little is not worth two more fronts.
            if min(np.sum(sides == 1), np.sum(sides == 2)) > len(members) / 16:
                members, *halves = (ranked[sides == which] for which in range(3))
        placed[members] = True
        nodes.append(members)
        ends.append(0)
        for half in halves:
            visit(half)
        ends[node] = len(nodes)

    visit(np.arange(size))
    return Tree(np.array(ends), np.array([len(node) for node in nodes]), np.concatenate(nodes))


@compiled_exactly
def _separate(start: Ints, neighbors: Ints, ranked: Ints, first: int, side: Ints) -> Ints:
    """Put the `first` of `ranked` on side 1, the rest on 2, and then a cover of the cut on 0."""
    side[ranked[:first]], side[ranked[first:]] = 1, 2
    crossing = np.zeros(len(side), np.int32)
    for i in ranked:
        for j in neighbors[start[i] : start[i + 1]]:
            crossing[i] += side[j] == 3 - side[i]
    # Greedily, the variable with most edges that still cross. Counts only fall, so one sweep down
    # through the possible counts finds them all.
    waiting = ranked[crossing[ranked] > 0]
    while len(waiting):
        level = max(crossing[waiting].max() * 15 // 16, 1)
        for i in waiting:
            if crossing[i] >= level:
                for j in neighbors[start[i] : start[i + 1]]:
                    crossing[j] -= side[j] == 3 - side[i]
                side[i] = crossing[i] = 0
        waiting = waiting[crossing[waiting] > 0]
    result = side[ranked]
    side[ranked] = 0
    return result


@compiled_exactly
def _placed_neighbors(start: Ints, neighbors: Ints, members: Ints, placed: Bools) -> int:
    touched, count = np.zeros(len(placed), np.bool_), 0
    for i in members:
        for j in neighbors[start[i] : start[i + 1]]:
            if placed[j] and not touched[j]:
                touched[j] = True
                count += 1
    return count


def extend(tree: Tree, size: int, rows: Ints, columns: Ints, design: Design) -> Tree:
    """Return a tree of all `size` variables, from a `tree` of some of them.

    Each of the others goes to the lowest node above all the design's rows that touch it. Then, of
    any two that are linked but not on one path, the higher is lifted until they are.
    """
    if len(tree.end) == 1:
        return one_node(size)
    node = np.full(size, -1)
    node[tree.order] = np.repeat(np.arange(len(tree.end)), tree.owned)
    _place(tree.end, node, rows, columns, design.start[:: design.predictors].copy(), design.columns)
    owned = np.bincount(node, minlength=len(tree.end))
    kept = owned > 0
    kept[0] = True
    end = np.concatenate([[0], np.cumsum(kept)])[tree.end[kept]]
    return Tree(end, owned[kept], np.argsort(node, kind="stable"))


@inline
def _above_both(end: Ints, parent: Ints, node: int, other: int) -> int:
    while not node <= other < end[node]:
        node = parent[node]
    return node


@compiled_exactly
def _place(end: Ints, node: Ints, rows: Ints, columns: Ints, start: Ints, touched: Ints) -> None:
    """Fill in each variable's `node`. Data row ``r`` has ``touched[start[r]:start[r + 1]]``."""
    parent, depth = np.zeros(len(end), np.int64), np.zeros(len(end), np.int64)
    for above in range(len(end)):
        child = above + 1
        while child < end[above]:
            parent[child], depth[child] = above, depth[above] + 1
            child = end[child]

    given = node >= 0
    for row in range(len(start) - 1):
        members, lowest = touched[start[row] : start[row + 1]], -1
        for i in members:
            if given[i] and (lowest < 0 or depth[node[i]] > depth[lowest]):
                lowest = node[i]
        for i in members:
            if lowest >= 0 and not given[i]:
                node[i] = lowest if node[i] < 0 else _above_both(end, parent, node[i], lowest)

    # What no such row touches joins a neighbour, and what has none the root.
    spreading = True
    while spreading and node.min() < 0:
        spreading = False
        for k in range(len(rows)):
            if (node[rows[k]] < 0) != (node[columns[k]] < 0):
                node[rows[k]] = node[columns[k]] = max(node[rows[k]], node[columns[k]])
                spreading = True
    for i in range(len(node)):
        node[i] = max(node[i], 0)

    # Lifting never parts two variables that were on one path, so one pass is enough.
    for k in range(len(rows)):
        high, low = min(rows[k], columns[k]), max(rows[k], columns[k])
        if depth[node[high]] > depth[node[low]]:
            high, low = low, high
        node[high] = _above_both(end, parent, node[high], node[low])
    for row in range(len(start) - 1):
        members, lowest = touched[start[row] : start[row + 1]], 0
        for i in members:
            if depth[node[i]] > depth[lowest]:
                lowest = node[i]
        for i in members:
            node[i] = _above_both(end, parent, node[i], lowest)
