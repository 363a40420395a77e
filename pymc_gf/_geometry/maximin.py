"""The maximin order: each point is the one farthest from all before it."""

import numpy as np
from scipy.spatial import cKDTree

from .._numerics.jit import Floats, Ints, compiled_exactly
from .cluster_tree import ClusterTree, box_distance2, cluster_tree, distance2


def maximin(points: Floats, after: Floats | None = None) -> tuple[Ints, Floats]:
    """Order `points` from coarse to fine, exactly, in about ``n log n`` steps.

    The order starts at the point nearest the centroid, or continues from the points `after`.

    Returns
    -------
    order : (n,) array
        Rows of `points`.
    scale : (n,) array
        For each row of `points`, its distance to all earlier ones; infinite for the very first.
    """
    if len(points) == 0:
        return np.empty(0, np.int64), np.empty(0)
    tree = cluster_tree(points)
    if after is None:
        gap2 = np.full(len(points), np.inf)
        first = np.argmin(((tree.points - tree.points.mean(axis=0)) ** 2).sum(axis=1))
    else:
        gap2 = cKDTree(after, balanced_tree=False).query(tree.points)[0] ** 2
        first = np.argmax(gap2)
    picked, scale2 = _pick_all(tree, gap2, int(first))
    order = tree.order[picked]
    scale = np.empty(len(points))
    scale[order] = np.sqrt(scale2)
    return order, scale


@compiled_exactly
def _pick_all(tree: ClusterTree, gap2: Floats, first: int) -> tuple[Ints, Floats]:
    """Pick points in turn. Each node's largest gap prunes the updates and finds the next."""
    points, _, start, stop, low, high = tree
    nodes = len(start)
    largest = np.full(nodes, np.inf)
    picked, scale2 = np.empty(len(points), np.int64), np.empty(len(points))
    visited = np.empty(nodes, np.int64)
    row = first
    for step in range(len(points)):
        picked[step], scale2[step] = row, gap2[row]
        gap2[row] = -1.0
        point = points[row]
        visited[0], count, done = 0, 1, 0
        while done < count:
            node = visited[done]
            done += 1
            if node >= nodes // 2:
                top = -1.0
                for other in range(start[node], stop[node]):
                    gap2[other] = min(gap2[other], distance2(point, points, other))
                    top = max(top, gap2[other])
                largest[node] = top
                continue
            for child in (2 * node + 1, 2 * node + 2):
                if box_distance2(point, low, high, child) <= largest[child]:
                    visited[count] = child
                    count += 1
        for position in range(count - 1, -1, -1):
            node = visited[position]
            if node < nodes // 2:
                largest[node] = max(largest[2 * node + 1], largest[2 * node + 2])
        node = 0
        while node < nodes // 2:
            node = 2 * node + 1 + (largest[2 * node + 2] > largest[2 * node + 1])
        row = start[node]
        for other in range(row + 1, stop[node]):
            row = other if gap2[other] > gap2[row] else row
    return picked, scale2
