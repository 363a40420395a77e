"""Searches among ordered points. A point's row is its place in the order."""

from typing import Any

import numpy as np
from scipy import sparse

from .._numerics import memory, threads
from .._numerics.jit import Floats, Ints, compiled_exactly
from .cluster_tree import ClusterTree, box_distance2, cluster_tree, distance2

# The rows from which the size of a pattern is estimated, and what each entry takes in a factor.
_TRIAL_ROWS, _NUMBERS_AN_ENTRY = 32, 3.0


def nearest_earlier(points: Floats, count: int, first: int = 0) -> tuple[Ints, Ints]:
    """Find the `count` nearest earlier points of each point from row `first` on.

    Return their rows, padded with -1, and an order of all rows that keeps near points together.
    """
    tree = cluster_tree(points)
    positions = np.flatnonzero(tree.order >= first)
    return nearest_earlier_at(tree, positions, tree.order[positions] - first, count), tree.order


def nearest_earlier_at(tree: ClusterTree, positions: Ints, places: Ints, count: int) -> Ints:
    """As `nearest_earlier`, for the points at these `positions` of the `tree`.

    `places` says which row of the result each of them gets.
    """
    earliest, found = _earliest(tree), np.full((len(positions), count), -1, np.int32)
    threads.over_ranges(
        lambda i, j: _nearest(tree, earliest, positions[i:j], places[i:j], found), len(found), 2000
    )
    return found


def within(points: Floats, radius: Floats, earlier: bool) -> Any:
    """Return a sparse matrix whose row ``i`` marks the points within ``radius[i]`` of point ``i``.

    With `earlier` these are the points up to and including ``i``; otherwise, those from ``i`` on.
    """
    tree = cluster_tree(points)
    sign = 1 if earlier else -1
    ranked = tree._replace(order=sign * tree.order)
    earliest, squares = _earliest(ranked), radius**2
    # In the maximin order a row's length varies smoothly with the logarithm of its number.
    some = np.unique(np.geomspace(1, len(points), _TRIAL_ROWS).round().astype(np.int64)) - 1
    trial = np.full(len(points), -1.0)
    trial[some] = squares[some]
    lengths = np.diff(_within(ranked, earliest, points, trial, sign)[0])[some]
    memory.require(
        _NUMBERS_AN_ENTRY * np.trapezoid(lengths, some),
        f"The incomplete factor of {len(points)} points",
        "Use a smaller `rho` or fewer points",
    )
    start, rows = _within(ranked, earliest, points, squares, sign)
    return sparse.csr_array((np.ones(len(rows), bool), rows, start), shape=(len(points),) * 2)


@compiled_exactly
def _earliest(tree: ClusterTree) -> Ints:
    """Return the least row under each node."""
    nodes = len(tree.start)
    least = np.full(nodes, len(tree.order))
    for node in range(nodes - 1, -1, -1):
        if node < nodes // 2:
            least[node] = min(least[2 * node + 1], least[2 * node + 2])
        else:
            for position in range(tree.start[node], tree.stop[node]):
                least[node] = min(least[node], tree.order[position])
    return least


@compiled_exactly
def _nearest(tree: ClusterTree, earliest: Ints, positions: Ints, places: Ints, found: Ints) -> None:
    points, order, start, stop, low, high = tree
    count = found.shape[1]
    gaps, stack, bounds = np.empty(count), np.empty(128, np.int64), np.empty(128)
    for i in range(len(positions)):
        row, point, best = order[positions[i]], points[positions[i]], found[places[i]]
        gaps[:] = np.inf
        stack[0], bounds[0], depth = 0, 0.0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if earliest[node] >= row or bounds[depth] >= gaps[count - 1]:
                continue
            if node < len(start) // 2:
                left = box_distance2(point, low, high, 2 * node + 1)
                right = box_distance2(point, low, high, 2 * node + 2)
                stack[depth], bounds[depth] = 2 * node + 1 + (left <= right), max(left, right)
                stack[depth + 1], bounds[depth + 1] = (
                    2 * node + 1 + (left > right),
                    min(left, right),
                )
                depth += 2
                continue
            for other in range(start[node], stop[node]):
                gap = distance2(point, points, other)
                if order[other] < row and gap < gaps[count - 1]:
                    k = count - 1
                    while k and gaps[k - 1] > gap:
                        gaps[k], best[k] = gaps[k - 1], best[k - 1]
                        k -= 1
                    gaps[k], best[k] = gap, order[other]


@compiled_exactly
def _within(
    tree: ClusterTree, earliest: Ints, centres: Floats, radius2: Floats, sign: int
) -> tuple[Ints, Ints]:
    points, order, start, stop, low, high = tree
    offsets, stack = np.zeros(len(centres) + 1, np.int64), np.empty(128, np.int64)
    rows, total = np.empty(2 * len(centres), np.int32), 0
    for row in range(len(centres)):
        if total + len(centres) > len(rows):
            rows = np.concatenate((rows, rows))
        centre = centres[row]
        stack[0], depth = 0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if earliest[node] > sign * row or box_distance2(centre, low, high, node) > radius2[row]:
                continue
            if node < len(start) // 2:
                stack[depth], stack[depth + 1] = 2 * node + 1, 2 * node + 2
                depth += 2
                continue
            for other in range(start[node], stop[node]):
                if order[other] <= sign * row and distance2(centre, points, other) <= radius2[row]:
                    rows[total] = sign * order[other]
                    total += 1
        offsets[row + 1] = total
    return offsets, rows[:total].copy()
