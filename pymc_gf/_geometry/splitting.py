"""Polygons into triangles, and pyramids, prisms and hexahedra into tetrahedra."""

import numpy as np

from .._numerics.jit import Floats, Ints
from . import elements

# Trying the fan from every corner costs the square of their number, so only so many are tried.
_MOST_FANS = 256
# An area below this share of its polygon's is rounding.
_FLAT = 1e-12
# The faces of a solid by its number of corners, which are in Gmsh's order.
_FACES = {
    5: [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    6: [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    8: [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}


def split_polygons(vertices: Floats, polygons: Ints) -> tuple[Ints, int]:
    """Return the triangles of polygons of one size, in turn, and how many cross themselves.

    A polygon becomes a fan from one corner if that does not fold, and is otherwise cut ear by ear.
    One that crosses itself has no inside, and stays a fan.
    """
    size = polygons.shape[1]
    fan = np.array([[0, k, k + 1] for k in range(1, size - 1)])
    fans = polygons[:, (fan + np.arange(min(size, _MOST_FANS))[:, None, None]) % size]
    areas = elements.volumes(elements.spans(vertices, fans.reshape(-1, 3))).reshape(fans.shape[:3])
    # The fan of least area folds least. Among equal fans, take one without a flat triangle.
    best = (areas.sum(axis=2) - 1e-9 * areas.min(axis=2)).argmin(axis=1)
    triangles = fans[np.arange(len(fans)), best]

    outlines = _flattened(vertices[polygons])
    turns = _turn(*outlines[np.arange(len(fans))[:, None], (fan.T[:, None] + best[:, None]) % size])
    crossing = 0
    for row in np.flatnonzero(turns.min(axis=1) <= _FLAT * turns.sum(axis=1)):
        ears = _clip_ears(outlines[row])
        if ears is None:
            crossing += 1
        else:
            triangles[row] = polygons[row, ears]
    return triangles.reshape(-1, 3), crossing


def _turn(a: Floats, b: Floats, c: Floats) -> Floats:
    """Return twice the area of triangles in a plane, which is negative if they run clockwise."""
    first, second = b - a, c - a
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _flattened(corners: Floats) -> Floats:
    """Return polygons, shape ``(count, size, space)``, anticlockwise in the plane nearest each."""
    corners = corners - corners.mean(axis=1, keepdims=True)
    # The two leading singular vectors of the area's bivector span the plane of greatest shadow.
    moments = corners.swapaxes(1, 2) @ np.roll(corners, -1, axis=1)
    flat = corners @ np.linalg.svd(moments - moments.swapaxes(1, 2))[0][:, :, :2]
    clockwise = _turn(np.zeros(2), flat, np.roll(flat, -1, axis=1)).sum(axis=1) < 0
    return np.where(clockwise[:, None, None], flat[:, :, ::-1], flat)


def _clip_ears(outline: Floats) -> Ints | None:
    """Return the triangles of an anticlockwise polygon, or None if it crosses itself.

    An ear is a convex corner whose triangle with its two neighbours holds no other corner.
    """
    left, triangles = np.arange(len(outline)), []
    flat = _FLAT * np.ptp(outline, axis=0).max() ** 2
    while len(left) > 2:
        points = outline[left]
        before, after = np.roll(points, 1, axis=0), np.roll(points, -1, axis=0)
        turns = _turn(before, points, after)
        # Short cuts come first, which keeps the triangles from growing thin.
        order = np.argsort(np.linalg.norm(after - before, axis=1), kind="stable")
        convex = order[turns[order] > flat]
        ears = (k for k in convex if _is_empty(before[k], points[k], after[k], points, flat))
        # A repeated corner, or the tip of a slit, goes first; it leaves a triangle of no size.
        doubled = (abs(turns) <= flat) & (np.sum((points - before) * (after - points), axis=1) <= 0)
        corner = int(doubled.argmax()) if doubled.any() else next(ears, None)
        if corner is None:
            return None
        triangles.append(left.take([corner - 1, corner, corner + 1], mode="wrap"))
        left = np.delete(left, corner)
    return np.array(triangles)


def _is_empty(a: Floats, b: Floats, c: Floats, points: Floats, flat: float) -> bool:
    """Say whether no point lies in a triangle or on its edges, other than at its corners."""
    sides = np.array([_turn(a, b, points), _turn(b, c, points), _turn(c, a, points)])
    at_corner = (abs(sides) <= flat).sum(axis=0) >= 2
    return not np.any((sides >= -flat).all(axis=0) & ~at_corner)


def split_solids(solids: Ints) -> tuple[Ints, Ints]:
    """Return the tetrahedra of convex solids of one kind, in turn, and how many each solid has.

    Each face is a fan from its lowest-numbered vertex, so neighbours cut a shared face alike. The
    solid's lowest-numbered vertex is joined to the triangles of the faces that it is not in.
    """
    apex, tetrahedra, apart = solids.min(axis=1, keepdims=True), [], []
    for face in _FACES[solids.shape[1]]:
        ring = solids[:, face]
        turned = (ring.argmin(axis=1)[:, None] + np.arange(len(face))) % len(face)
        ring = np.take_along_axis(ring, turned, axis=1)
        for k in range(1, len(face) - 1):
            tetrahedra.append(np.hstack([apex, ring[:, [0, k, k + 1]]]))
            apart.append(ring[:, 0] != apex[:, 0])
    kept = np.stack(apart, axis=1)
    return np.stack(tetrahedra, axis=1)[kept], kept.sum(axis=1)
