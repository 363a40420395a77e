"""Well-shaped triangles whose edges include some segments, by Ruppert's Delaunay refinement.

Qhull makes each triangulation. A segment is split until it is an edge of that, and has no vertex in
its *disc*, the one of which it is a diameter. A poor triangle gets a vertex at its circumcentre.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import Delaunay, KDTree

from .._numerics.jit import Bools, Floats, Ints

LEAST_ANGLE = 25.0
# In local edge lengths: the longest segment, the largest circumradius, and a seed's least distance.
_LONGEST, _WIDEST, _CLEARANCE = 1.3, 0.8, 0.7
_MOST_ROUNDS = 300
#: The radius of the least disc, over the extent. Qhull works with squares, and so half the digits.
FINEST = 1e-6

ByPoint = Callable[[Floats], NDArray[Any]]


class TooFine(Exception):
    """Refinement stopped near `place`. If it `is_costly`, it only lacked enough segments."""

    def __init__(self, place: Floats, is_costly: bool) -> None:
        self.place, self.is_costly = place, is_costly


class _Outline:
    """The vertices so far, and the segments between them."""

    def __init__(self, corners: Floats, segments: Ints) -> None:
        self.points, self.segments = corners, segments
        both = np.vstack([segments, segments[:, ::-1]])
        both = both[np.argsort(both[:, 0], kind="stable")]
        away = corners[both[:, 1]] - corners[both[:, 0]]
        away /= np.linalg.norm(away, axis=1, keepdims=True)
        #: For each corner, whether two segments meet there at less than 60 degrees.
        self._sharp = np.zeros(len(corners) + 1, bool)
        for lag in range(1, np.bincount(both[:, 0]).max()):
            narrow = (both[lag:, 0] == both[:-lag, 0]) & ((away[lag:] * away[:-lag]).sum(1) > 0.5)
            self._sharp[both[lag:, 0][narrow]] = True
        starts = both[:, 0].searchsorted(np.arange(len(corners) + 1))
        #: For each vertex, the two corners that the outline leads to from it, or -1.
        self._towards = np.column_stack([both[starts[:-1], 1], both[starts[1:] - 1, 1]])
        #: For each segment, the corners of the given one that it is a piece of.
        self._given = segments

    def add(self, points: Floats, towards: Ints | int = -1) -> Ints:
        first, self.points = len(self.points), np.vstack([self.points, points])
        self._towards = np.vstack([self._towards, np.broadcast_to(towards, (len(points), 2))])
        return np.arange(first, len(self.points))

    def discs(self) -> tuple[Floats, Floats]:
        """Return the centre and the radius of each segment's disc."""
        start, stop = self.points[self.segments.T]
        return (start + stop) / 2, np.linalg.norm(stop - start, axis=1) / 2

    def split(self, chosen: Bools, shares: Floats | float = 0.5) -> None:
        (first, last), given = self.segments[chosen].T, self._given[chosen]
        step = self.points[last] - self.points[first]
        sharp = self._sharp[np.minimum([first, last], len(self._sharp) - 1)]
        # Pieces at a sharp corner get equal lengths, or would enter each other's discs for ever.
        length = np.linalg.norm(step, axis=1)
        round_share = 2.0 ** np.round(np.log2(length / 2)) / length
        shares = np.where(sharp[0], round_share, np.where(sharp[1], 1 - round_share, shares))
        new = self.add(self.points[first] + shares[:, None] * step, given)
        halves = np.column_stack([first, new]), np.column_stack([new, last])
        self.segments = np.vstack([self.segments[~chosen], *halves])
        self._given = np.vstack([self._given[~chosen], given, given])

    def are_sides(self, cells: Ints) -> Bools:
        """Say which segments are sides of these triangles."""
        return _among(self.segments, np.column_stack([cells.ravel(), cells[:, [1, 2, 0]].ravel()]))

    def spans_sharp_corner(self, edges: Ints) -> Bools:
        """Say which `edges` join the two sides of a sharp corner. No refinement widens that."""
        one, other = self._towards[edges[:, 0], :, None], self._towards[edges[:, 1], None, :]
        across = ((one == other) & self._sharp[one]).any(axis=(1, 2))
        return across & ~_among(edges, self.segments)


def _among(edges: Ints, others: Ints) -> Bools:
    """Say which `edges` are among the `others`, in either direction."""
    own, known = (
        np.minimum(*ends.T).astype(np.int64) << 32 | np.maximum(*ends.T) for ends in (edges, others)
    )
    known.sort()
    return known.take(known.searchsorted(own), mode="clip") == own


def _seeds(outline: _Outline, spacing: float, size: ByPoint, inside: ByPoint) -> Floats:
    """Return points of equilateral lattices, whose edges are `spacing` times a power of two."""
    low, extent = outline.points.min(axis=0), np.ptp(outline.points, axis=0) / spacing
    i, j = np.indices((int(extent[0]) + 2, int(extent[1] / 0.75**0.5) + 2)).reshape(2, -1)
    i = i - j // 2
    points = low + spacing * np.column_stack([i + j / 2, j * 0.75**0.5])
    kept = inside(points)
    i, j, points = i[kept], j[kept], points[kept]
    step = 2 ** np.floor(np.log2(size(points) / spacing) + 0.2).astype(np.int64)
    clear = KDTree(outline.points).query(points)[0] > (_CLEARANCE + 0.15) * spacing * step
    return points[clear & (i % step == 0) & (j % step == 0)]


def _circles(corners: Floats) -> tuple[Floats, Floats]:
    """Return the circumcentres and circumradii of triangles."""
    edges = corners[:, 1:] - corners[:, :1]
    offsets = np.linalg.solve(edges, (edges**2).sum(axis=2, keepdims=True) / 2)[..., 0]
    return corners[:, 0] + offsets, np.linalg.norm(offsets, axis=1)


def _new_vertices(outline: _Outline, cells: Ints, spacing: float, size: ByPoint) -> Floats:
    """Return circumcentres of poor triangles, none of which lies in the circle of another."""
    corners = outline.points[cells]
    (centres, radii), every = _circles(corners), np.arange(len(cells))
    lengths = np.linalg.norm(corners - np.roll(corners, -1, axis=1), axis=2)
    side = lengths.argmin(axis=1)
    shortest = np.column_stack([cells[every, side], cells[every, (side + 1) % 3]])
    thin = lengths.min(axis=1) < 2 * radii * np.sin(np.radians(LEAST_ANGLE))
    thin[thin] = ~outline.spans_sharp_corner(shortest[thin])
    wide = ~thin & (radii > _WIDEST * spacing)
    wide[wide] = radii[wide] > _WIDEST * size(corners[wide].mean(axis=1))
    poor = np.flatnonzero(thin | wide)
    poor = poor[np.argsort(-radii[poor], kind="stable")]
    free, chosen = np.ones(len(poor), bool), []
    # Along a finely drawn shore each circle holds many centres, so only the chosen are searched.
    tree = KDTree(centres[poor])
    for k, cell in enumerate(poor):
        if free[k]:
            free[tree.query_ball_point(centres[cell], radii[cell])] = False
            chosen.append(cell)
    return centres[chosen]


def triangulate(
    corners: Floats,
    segments: Ints,
    spacing: float,
    size: ByPoint,
    inside: ByPoint,
    most_segments: float,
    check: Callable[[int], None],
) -> tuple[Floats, Ints]:
    """Return vertices and triangles that fill what is `inside`, whose edge is among the `segments`.

    `size` gives the wanted length of an edge at any points, and is never below `spacing`. `check`
    is given the number of vertices before each round, and may refuse it.
    """
    outline = _Outline(corners, segments)
    while True:
        centres, radii = outline.discs()
        lengths = 2 * radii / size(centres)
        if not (long := lengths > _LONGEST).any():
            break
        pieces = np.maximum(np.round(lengths[long]), 2)
        outline.split(long, pieces // 2 / pieces)
    outline.add(_seeds(outline, spacing, size, inside))
    middle, extent = corners.mean(axis=0), np.ptp(corners, axis=0).max()
    # Points far out keep the segments off the hull, where rounding would make slivers of them.
    frame = 2.0 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    # Far from the origin, rounding alone could put the ends of a segment inside its disc.
    rounding = 2 * np.spacing(np.abs(corners).max())
    for _ in range(_MOST_ROUNDS):
        centres, radii = outline.discs()
        if len(radii) > most_segments:
            raise TooFine(centres[np.argsort(radii)[len(radii) // 2]], is_costly=True)
        check(len(outline.points))
        within = np.minimum((1 - 1e-6) * radii, np.maximum(radii - rounding, 0.0))
        tree = KDTree(outline.points)
        crowded = tree.query_ball_point(centres, within, return_length=True) > 0
        if not crowded.any():
            cells = Delaunay(np.vstack([(outline.points - middle) / extent, frame])).simplices
            crowded = ~outline.are_sides(cells)
        if crowded.any():
            if radii[crowded].min() < FINEST * extent:
                break
            outline.split(crowded)
            continue
        cells = cells[cells.max(axis=1) < len(outline.points)].astype(np.int64)
        cells = cells[inside(outline.points[cells].mean(axis=1))]
        if not len(new := _new_vertices(outline, cells, spacing, size)):
            used, cells = np.unique(cells, return_inverse=True)
            return outline.points[used], cells.reshape(-1, 3)
        in_discs, kept = KDTree(new).query_ball_point(centres, radii), np.ones(len(new), bool)
        kept[[k for found in in_discs for k in found]] = False
        outline.split(np.array([bool(found) for found in in_discs]))
        outline.add(new[kept])
    raise TooFine(centres[radii.argmin()], is_costly=False)
