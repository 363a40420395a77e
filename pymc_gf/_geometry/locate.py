"""The nearest point of a mesh, by a search through boxes around its cells."""

from typing import NamedTuple

import numpy as np

from .._numerics import threads
from .._numerics.jit import Bools, Floats, Ints, compiled_exactly
from .cluster_tree import ClusterTree, box_distance2, cluster_tree

# How far a point may be from a mesh, over the size of the nearest cell. A curved mesh only
# approximates the surface that the points lie on.
_FLAT, _CURVED = 1e-6, 0.25


class Shore(NamedTuple):
    """The outline that a mesh was made for, which its own edge may have left in repair.

    A point within `reach` of the outline counts as on the mesh, at the nearest place.
    """

    segments: Floats  #: Of shape ``(k, 2, space)``.
    reach: float

    def is_near(self, points: Floats) -> Bools:
        if not (len(self.segments) and len(points)):
            return np.zeros(len(points), bool)
        return nearest(self.segments, points)[2] <= self.reach


def locate(vertices: Floats, cells: Ints, points: Floats, shore: Shore) -> tuple[Ints, Floats]:
    """Return the vertices of each point's cell, and its barycentric weights there."""
    corners = vertices[cells]
    found, weights, gap = nearest(corners, points)
    size = np.linalg.norm(np.ptp(corners[found], axis=1), axis=1)
    slack = _FLAT if cells.shape[1] > vertices.shape[1] else _CURVED
    off = np.flatnonzero(~(gap <= slack * size))
    off = off[~shore.is_near(points[off])]
    if off.size:
        raise ValueError(
            f"Row {off[0]}, {points[off[0]].tolist()}, is {gap[off[0]]:.3g} off the mesh "
            f"({off.size} of {len(points)} rows are off it). Extend the mesh, or leave them out."
        )
    return cells[found], weights


def nearest(corners: Floats, points: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the nearest simplex to each point, the weights of its `corners`, and the distance."""
    tree = cluster_tree(corners.mean(axis=1), 4)
    corners = corners[tree.order]
    _widen(tree, corners.min(axis=1), corners.max(axis=1))
    found, gap = np.zeros(len(points), np.int64), np.full(len(points), np.inf)
    weights = np.zeros((len(points), corners.shape[1]))
    threads.over_ranges(
        lambda i, j: _search(tree, corners, points[i:j], found[i:j], weights[i:j], gap[i:j]),
        len(points),
        1000,
    )
    return tree.order[found], weights, np.sqrt(gap)


@compiled_exactly
def _widen(tree: ClusterTree, low: Floats, high: Floats) -> None:
    for node in range(len(tree.start)):
        for cell in range(tree.start[node], tree.stop[node]):
            for axis in range(low.shape[1]):
                tree.low[node, axis] = min(tree.low[node, axis], low[cell, axis])
                tree.high[node, axis] = max(tree.high[node, axis], high[cell, axis])


@compiled_exactly
def _project(corners: Floats, face: int, point: Floats, weights: Floats, work: Floats) -> float:
    """Return the squared distance to the plane of the corners in the bit set `face`.

    It is infinite if the foot lies outside the face. A row of `work` is a vector and then the
    weights of the corners that make it.
    """
    (k, space), base, count = corners.shape, -1, 0
    for corner in range(k + 1):
        if corner < k and not face >> corner & 1:
            continue
        if base < 0:
            base = corner
            continue
        for axis in range(space):
            work[count, axis] = (corners[corner, axis] if corner < k else point[axis]) - corners[
                base, axis
            ]
        for other in range(k):
            work[count, space + other] = (other == corner) - (other == base) * 1.0
        for earlier in range(count):
            along = length = 0.0
            for axis in range(space):
                along += work[count, axis] * work[earlier, axis]
                length += work[earlier, axis] ** 2
            for entry in range(space + k):
                work[count, entry] -= along / length * work[earlier, entry]
        count += 1
    gap = 0.0
    for axis in range(space):
        gap += work[count - 1, axis] ** 2
    for corner in range(k):
        weights[corner] = -work[count - 1, space + corner]
        if weights[corner] < -1e-12:
            return np.inf
    return gap


@compiled_exactly
def _search(
    tree: ClusterTree, corners: Floats, points: Floats, found: Ints, weights: Floats, gap: Floats
) -> None:
    _, k, space = corners.shape
    stack, trial, work = np.empty(128, np.int64), np.empty(k), np.empty((k, space + k))
    for row, point in enumerate(points):
        stack[0], depth = 0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if box_distance2(point, tree.low, tree.high, node) >= gap[row]:
                continue
            if node < len(tree.start) // 2:
                left = box_distance2(point, tree.low, tree.high, 2 * node + 1)
                near = (
                    2 * node + 1 + (left > box_distance2(point, tree.low, tree.high, 2 * node + 2))
                )
                stack[depth], stack[depth + 1], depth = 4 * node + 3 - near, near, depth + 2
                continue
            for cell in range(tree.start[node], tree.stop[node]):
                for face in range((1 << k) - 1, 0, -1):
                    distance = _project(corners[cell], face, point, trial, work)
                    if distance < gap[row]:
                        found[row], gap[row] = cell, distance
                        for corner in range(k):
                            weights[row, corner] = trial[corner]
                    if distance < np.inf and face == (1 << k) - 1:
                        break
