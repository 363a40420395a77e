"""The tree of nested skeletons, from points and their maximin scales alone."""

from typing import NamedTuple

import numpy as np

from ..._geometry.cluster_tree import box_distance2
from ..._numerics.jit import Floats, Ints, compiled_exactly
from ..._numerics.pairs import running_total
from ..._numerics.tiles import PAD, padded

# Skeletons reach a little farther than `rho`: it costs little, and rough fields gain most from it.
_FARTHER = 1.15


class Tree(NamedTuple):
    """Nodes in depth-first order, so a node's first child follows it and a subtree is a range.

    A node's *front* is its skeleton and then its owned sites, each padded to a multiple of `PAD`
    with a dummy site that is independent of all others. Sites are numbered as nodes own them, and
    the dummy comes last.

    Within a node, sites run from coarse to fine. The order does not change the density, but each
    entry of the white noise then moves the field on one scale. Its posterior is so nearer to a
    product, which ADVI and NUTS with a diagonal mass rely on.
    """

    end: Ints  #: One past the last node of each subtree.
    skeleton: Ints  #: Sites in each skeleton.
    owned: Ints  #: Sites that each node owns.
    front_start: Ints  #: Where each front starts in `sites` and `in_parent`.
    sites: Ints  #: The site at each place in a front.
    in_parent: Ints  #: For places in a skeleton, the same site's place in the parent's front.
    value_start: Ints  #: Where each node's kernel values start: owned sites against the front.
    panel_start: Ints  #: Where each node's rows of a factor start: padded owned by padded front.
    root_start: Ints  #: Where the packed Cholesky factor of each front starts, if it owns sites.


def build_tree(points: Floats, scale: Floats, rho: float, leaf_size: int) -> tuple[Tree, Ints]:
    """Return the tree, and the row of `points` for each of its sites."""
    # Without a finite reach the first site would give 0 * inf; any value beyond the box will do.
    reach = rho * np.minimum(scale, 1e150)
    parent, skeleton, owned, rows, in_parent = _bisect(points, reach, leaf_size)
    end = _subtree_ends(parent)
    padded_owned = padded(owned)
    front = padded(skeleton) + padded_owned
    front_start = running_total(front)
    place = np.arange(len(rows)) - np.repeat(front_start[:-1] + front - padded_owned, front)
    order = rows[(place >= 0) & (rows >= 0)]
    site_of_row = np.full(len(points) + 1, len(points), np.int32)
    site_of_row[order] = np.arange(len(points))
    values = running_total(owned * skeleton + owned * (owned + 1) // 2)
    panels = running_total(padded_owned * front)
    roots = running_total((owned > 0) * front * (front + 1) // 2)
    sites = site_of_row[rows]
    return Tree(end, skeleton, owned, front_start, sites, in_parent, values, panels, roots), order


@compiled_exactly
def _subtree_ends(parent: Ints) -> Ints:
    end = np.arange(1, len(parent) + 1)
    for node in range(len(parent) - 1, 0, -1):
        end[parent[node]] = max(end[parent[node]], end[node])
    return end


@compiled_exactly
def _bounds(points: Floats, rows: Ints) -> tuple[Floats, Floats]:
    low, high = np.full((1, points.shape[1]), np.inf), np.full((1, points.shape[1]), -np.inf)
    for row in rows:
        for axis in range(points.shape[1]):
            low[0, axis] = min(low[0, axis], points[row, axis])
            high[0, axis] = max(high[0, axis], points[row, axis])
    return low, high


@compiled_exactly
def _cut_width(count: int) -> float:
    """Return the fraction of its reach within which a site belongs to the cut of `count` sites.

    The error grows with the total length of the cuts, most of which is near the leaves, while the
    cost lies near the root. Narrowing the large cuts halves the work at the same error a point.
    """
    return 0.5 * min(max((count / 1000) ** -0.1, 2 / 3), 1.15)


@compiled_exactly
def _bisect(points: Floats, reach: Floats, leaf_size: int) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    parents, skeletons, owneds = [0][:0], [0][:0], [0][:0]
    fronts, places = [0][:0], [0][:0]
    everything = np.arange(len(points))
    pending = [(-1, 0, 0, everything, _bounds(points, everything))]
    while pending:
        parent, above_start, above_stop, rows, (low, high) = pending.pop()
        node, start = len(parents), len(fronts)
        for position in range(above_start, above_stop):
            row = fronts[position]
            if (
                row >= 0
                and box_distance2(points[row], low, high, 0) <= (_FARTHER * reach[row]) ** 2
            ):
                fronts.append(row)
                places.append(position - above_start)
        skeletons.append(len(fronts) - start)
        while len(fronts) % PAD:
            fronts.append(-1)
            places.append(-1)

        least, most = _bounds(points, rows)
        axis = int(np.argmax(most[0] - least[0]))
        plane = (least[0, axis] + most[0, axis]) / 2
        side = np.zeros(len(rows), np.int8)
        if len(rows) > leaf_size and least[0, axis] < plane < most[0, axis]:
            width = _cut_width(len(rows))
            for i in range(len(rows)):
                offset = points[rows[i], axis] - plane
                if abs(offset) > width * reach[rows[i]]:
                    side[i] = 1 if offset > 0 else -1
        owned = rows[side == 0]
        # The sort is stable, so that ties break alike anywhere.
        owned = owned[np.argsort(-reach[owned], kind="mergesort")]
        for site in owned:
            fronts.append(site)
            places.append(-1)
        while len(fronts) % PAD:
            fronts.append(-1)
            places.append(-1)
        parents.append(parent)
        owneds.append(len(owned))
        for sign in (1, -1):
            part = rows[side == sign]
            if len(part):
                cell = low.copy(), high.copy()
                cell[0 if sign > 0 else 1][0, axis] = plane
                pending.append((node, start, len(fronts), part, cell))
    return (
        np.array(parents),
        np.array(skeletons),
        np.array(owneds),
        np.array(fronts),
        np.array(places).astype(np.int32),
    )
