"""A balanced binary tree of boxes over points."""

from typing import Any, NamedTuple

import numpy as np

from .._numerics.jit import Floats, Ints, compiled_exactly, inline


class ClusterTree(NamedTuple):
    """Node ``k`` holds ``points[start[k]:stop[k]]`` and has the children ``2k + 1`` and ``2k + 2``.

    All leaves are on the last level. `points` are the given ones, rearranged by `order`.
    """

    points: Floats
    order: Ints
    start: Ints
    stop: Ints
    low: Floats
    high: Floats


def depth_for(count: int, leaf_size: int) -> int:
    """Return how often `count` points must be halved to leave at most `leaf_size` together."""
    return max(0, int(np.ceil(np.log2(max(count, 1) / leaf_size))))


def cluster_tree(
    points: Floats, leaf_size: int = 16, depth: int | None = None, groups: Ints | None = None
) -> ClusterTree:
    """Halve `points` across their widest axis, `depth` times or down to `leaf_size` points.

    `groups` fixes the top of the tree: it lists where each node of one level starts, and the end.
    """
    depth = depth_for(len(points), leaf_size) if depth is None else depth
    groups = np.array([0, len(points)] if groups is None else groups, np.int64)
    return ClusterTree(*_build(np.array(points, dtype=np.float64, order="C"), depth, groups))


@inline
def box_distance2(point: Floats, low: Floats, high: Floats, node: int) -> float:
    """Return the squared distance from `point` to the box of `node`."""
    total = 0.0
    for axis in range(len(point)):
        gap = max(low[node, axis] - point[axis], point[axis] - high[node, axis], 0.0)
        total += gap * gap
    return total


@inline
def distance2(point: Floats, points: Floats, row: int) -> float:
    """Return the squared distance from `point` to ``points[row]``."""
    total = 0.0
    for axis in range(len(point)):
        gap = points[row, axis] - point[axis]
        total += gap * gap
    return total


@compiled_exactly
def _select(points: Floats, order: Ints, axis: int, first: int, last: int, rank: int) -> None:
    """Rearrange rows `first` to `last` so that row `rank` splits them along `axis`."""
    state = np.uint64(rank + 1)
    while first < last:
        # A scrambled pivot keeps sorted and gridded input from taking quadratic time.
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        pivot = points[first + np.int64(state >> np.uint64(33)) % (last - first + 1), axis]
        i, j = first, last
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for c in range(points.shape[1]):
                    points[i, c], points[j, c] = points[j, c], points[i, c]
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        if j < rank:
            first = i
        if rank < i:
            last = j


@compiled_exactly
def _build(
    points: Floats, depth: int, groups: Ints
) -> tuple[Floats, Ints, Ints, Ints, Floats, Floats]:
    n, dim = points.shape
    nodes = (2 << depth) - 1
    order = np.arange(n)
    start, stop = np.zeros(nodes, np.int64), np.full(nodes, n)
    low, high = np.full((nodes, dim), np.inf), np.full((nodes, dim), -np.inf)
    for node in range(nodes):
        widest: Any = np.int64(0)
        for axis in range(dim):
            for row in range(start[node], stop[node]):
                low[node, axis] = min(low[node, axis], points[row, axis])
                high[node, axis] = max(high[node, axis], points[row, axis])
            if high[node, axis] - low[node, axis] > high[node, widest] - low[node, widest]:
                widest = axis
        if node < nodes // 2:
            middle = (start[node] + stop[node]) // 2
            if node < len(groups) - 2:
                # Its first group on the right is its right child's leftmost descendant.
                below = 2 * node + 2
                while below < len(groups) - 2:
                    below = 2 * below + 1
                middle = groups[below - len(groups) + 2]
            else:
                _select(points, order, widest, start[node], stop[node] - 1, middle)
            start[2 * node + 1], stop[2 * node + 1] = start[node], middle
            start[2 * node + 2], stop[2 * node + 2] = middle, stop[node]
    return points, order, start, stop, low, high
