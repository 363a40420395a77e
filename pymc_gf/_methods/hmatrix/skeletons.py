"""The tree of nested skeletons, from points and their maximin scales alone."""

from typing import Any, NamedTuple

import numpy as np

from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import running_total
from ..._numerics.tiles import PAD, padded

# A skeleton may reach this much farther than `rho`, until it has so many sites times its square.
_FARTHER, _CHEAP = 1.15, 20
# A site that is coarser than this share of a cell's diameter reaches less far to that cell.
_COARSE = 0.2


class Tree(NamedTuple):
    """Nodes in depth-first order, so a node's first child follows it and a subtree is a range.

    A node's *front* is its skeleton and then its owned sites, each padded to a multiple of `PAD`
    with a dummy site that is independent of all others. Sites are numbered as nodes own them, and
    the dummy comes last.

    Within a node, sites run from coarse to fine. The order does not change the density, but each
    entry of the white noise then moves the field on one scale. Its posterior is so nearer to a
    product, which ADVI and NUTS with a diagonal mass rely on.
    """

    parent: Ints  #: The root is its own.
    end: Ints  #: One past the last node of each subtree.
    skeleton: Ints  #: Sites in each skeleton.
    owned: Ints  #: Sites that each node owns.
    front_start: Ints  #: Where each front starts in `sites` and `in_parent`.
    sites: Ints  #: The site at each place in a front.
    in_parent: Ints  #: For places in a skeleton, the same site's place in the parent's front.
    value_start: Ints  #: Where each node's kernel values start: owned sites against the front.
    panel_start: Ints  #: Where each node's rows of a factor start: padded owned by padded front.
    root_start: Ints  #: Where the packed Cholesky factor of each front starts, if it owns sites.


class Cell(NamedTuple):
    """A box that is still to be cut, with the `rows` in it and those of its parent's front."""

    parent: int
    low: Floats
    high: Floats
    rows: Ints
    above: Ints


class Opened(NamedTuple):
    """A node, in rows of the points. The dummy is one past the last row."""

    parent: int
    in_parent: Ints
    owned: Ints
    front: Ints


class Cutter:
    """Makes the nodes of a tree from its cells, and so can make any part of the tree alone."""

    def __init__(self, points: Floats, scale: Floats, rho: float, leaf_size: int) -> None:
        self.dummy, self._columns = len(points), np.ascontiguousarray(points.T)
        # The first site's scale must be finite, or 0 * inf follows. Any beyond the box will do.
        self._scale, self._rho, self._leaf_size = np.clip(scale, 1e-150, 1e150), rho, leaf_size

    def root(self) -> Cell:
        low, high = self._columns.min(axis=1), self._columns.max(axis=1)
        return Cell(0, low, high, np.arange(self.dummy), np.arange(0))

    def node(self, parent: int, in_parent: Ints, skeleton: Ints, owned: Ints) -> Opened:
        front = np.concatenate([_filled(skeleton, self.dummy), _filled(owned, self.dummy)])
        return Opened(parent, in_parent, owned, front)

    def skeleton(self, cell: Cell) -> Ints:
        """Return the places in the parent's front that the cell is conditioned on."""
        return _skeleton(self._columns, self._scale, self._rho, cell)

    def open(self, cell: Cell, number: int) -> tuple[Opened, list[Cell]]:
        """Return the cell's node, which is to have this `number`, and the cells of its children."""
        in_parent = self.skeleton(cell)
        owned, parts = _cut(self._columns, self._scale, self._rho, cell, self._leaf_size)
        node = self.node(cell.parent, in_parent, cell.above[in_parent], owned)
        return node, [part._replace(parent=number, above=node.front) for part in parts]

    def grow(self, cell: Cell, number: int) -> list[Opened]:
        """Return the cell's node and all below it, which are numbered from `number` on."""
        nodes, pending = list[Opened](), [cell]
        while pending:
            node, parts = self.open(pending.pop(), number + len(nodes))
            nodes.append(node)
            pending += parts
        return nodes


def tree_of(nodes: list[Opened], dummy: int) -> tuple[Tree, Ints]:
    """Return the tree of these `nodes`, and the row of the points for each of its sites."""
    parents, in_parents, owneds, fronts = zip(*nodes, strict=True)
    skeleton, count, size = (np.array([*map(len, each)]) for each in (in_parents, owneds, fronts))
    order, front_start = np.concatenate(owneds), running_total(size)
    site_of_row = np.full(dummy + 1, len(order), np.int32)
    site_of_row[order] = np.arange(len(order))
    places = np.full(front_start[-1], -1, np.int32)
    end = np.arange(1, len(parents) + 1)
    for node in range(len(parents) - 1, 0, -1):
        end[parents[node]] = max(end[parents[node]], end[node])
        places[front_start[node] :][: skeleton[node]] = in_parents[node]
    return Tree(
        parent=np.array(parents),
        end=end,
        skeleton=skeleton,
        owned=count,
        front_start=front_start,
        sites=site_of_row[np.concatenate(fronts)],
        in_parent=places,
        value_start=running_total(count * skeleton + count * (count + 1) // 2),
        panel_start=running_total(padded(count) * size),
        root_start=running_total((count > 0) * size * (size + 1) // 2),
    ), order


def _filled(rows: Ints, dummy: int) -> Ints:
    return np.concatenate([rows, np.full(-len(rows) % PAD, dummy)]) if len(rows) % PAD else rows


def _least(scores: Floats, count: Any) -> Ints:
    """Return where the `count` least scores are, and as many more as padding would cost anyway.

    Sorts are stable and powers are taken by square roots, so that ties break alike anywhere.
    """
    return np.sort(scores.argsort(kind="stable")[: -(-count // PAD) * PAD])


def _skeleton(columns: Floats, scale: Floats, rho: float, cell: Cell) -> Ints:
    """Return the places in the parent's front that the cell is conditioned on."""
    places = np.flatnonzero(cell.above < len(scale))
    rows = cell.above[places]
    where, own = columns[:, rows], scale[rows]
    gaps = np.maximum(np.maximum(cell.low[:, None] - where, where - cell.high[:, None]), 0.0)
    reaches = np.sqrt((gaps * gaps).sum(axis=0)) / (rho * own)
    # The finer sites around a small cell screen it from coarse sites far away.
    diameter = np.sqrt(np.square(cell.high - cell.low).sum()) + 1e-150
    coarseness = np.sqrt(np.maximum(own / (_COARSE * diameter), 1.0))
    scores = reaches * coarseness * np.sqrt(coarseness)
    cheap = min(np.count_nonzero(reaches <= _FARTHER), int(_CHEAP * rho**2))
    return places[_least(scores, max(np.count_nonzero(scores <= 1), cheap))]


def _cut_width(count: int, share: Floats) -> Floats:
    """Return the fraction of its reach within which a site belongs to the cut of `count` sites.

    The error grows with the total length of the cuts, most of which is near the leaves, while the
    cost lies near the root. Narrowing the large cuts halves the work at the same error a point.
    Sites whose scale is a large `share` of the box are few, and noise does not hide their error.
    """
    by_scale = np.sqrt(np.sqrt(np.sqrt(np.sqrt(np.minimum(np.maximum(50 * share, 0.18), 3.5)))))
    return 0.475 * min(max((count / 1000) ** -0.08, 0.71), 1.1) * by_scale


def _cut(
    columns: Floats, scale: Floats, rho: float, cell: Cell, leaf_size: int
) -> tuple[Ints, list[Cell]]:
    """Return the rows that the cell owns, from coarse to fine, and the cells on either side."""
    rows, parts = cell.rows, []
    if len(rows) > leaf_size:
        where, own = columns[:, rows], scale[rows]
        least, most = where.min(axis=1), where.max(axis=1)
        axis = int((most - least).argmax())
        if least[axis] < (plane := (least[axis] + most[axis]) / 2) < most[axis]:
            offset, width = where[axis] - plane, most[axis] - least[axis]
            scores = np.abs(offset) / (_cut_width(len(rows), own / width) * rho * own)
            near = np.flatnonzero(scores <= 2)
            taken = near[_least(scores[near], np.count_nonzero(scores <= 1))]
            offset[taken] = 0.0
            low, high = cell.low.copy(), cell.high.copy()
            low[axis] = high[axis] = plane
            parts = [
                cell._replace(low=low, rows=rows[offset > 0]),
                cell._replace(high=high, rows=rows[offset < 0]),
            ]
            rows = rows[taken]
    owned = rows[np.argsort(-scale[rows], kind="stable")]
    return owned, [part for part in parts if len(part.rows)]
