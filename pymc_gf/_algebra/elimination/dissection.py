"""Nested dissection: the order of elimination, and the dense fronts that it leads to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._numerics import memory, threads
from ..._numerics.jit import Floats, Ints, compiled_exactly
from ..._numerics.pairs import running_total
from ..._numerics.tiles import PAD

_LEAF = 96


@dataclass
class Front:
    """A separator, and the *boundary*: the ancestors' unknowns that its subtree touches.

    Unknowns are numbered by *position*, from the root down, with each separator padded to a
    multiple of `PAD`. So is the boundary, with a last position that no unknown has.
    """

    owned: slice
    children: list["Front"]
    boundary: Ints
    panel: slice  #: The owned rows of the factor: boundary columns and then a triangle.
    in_parent: Ints  #: Where the parent's front has the boundary, without its padding.
    size: int  #: The entries of all panels in the subtree.


class Dissection:
    """The symbolic factor of a symmetric pattern, given as one of each pair of entries."""

    def __init__(self, rows: Ints, columns: Ints, places: Floats) -> None:
        n = len(places)
        self._graph, self._places = _both_halves(np.empty(0), rows, columns, n)[:2], places
        self._side = np.zeros(n, np.int8)
        self.position = np.full(n, np.iinfo(np.int64).max)
        self.fronts: list[Front] = []  #: Children before their parents.
        self.length = self.size = 0
        self.root = self._dissect(np.arange(n))
        del self._graph
        memory.require(2 * self.size, "The sparse factor", "Use a coarser setting or fewer points")
        table = np.zeros((self.length, 5), np.int64)
        offset, unused = 0, np.ones(self.length, bool)
        unused[self.position] = False
        for front in self.fronts:
            count = len(front.boundary)
            front.boundary = np.append(front.boundary, np.full(-count % PAD, self.length))
            owned, s = front.owned, len(front.boundary)
            table[owned] = owned.start, owned.stop, front.panel.start, offset, s
            offset += s
        lookup = table, np.concatenate([front.boundary for front in self.fronts])
        #: Where the panels hold each given entry, each position's pivot, and those of the padding.
        self.entries = _locate(self.position, rows, columns, *lookup)
        every = np.arange(self.length)
        self.pivots = _locate(every, every.astype(np.int32), every.astype(np.int32), *lookup)
        self.padding = self.pivots[unused]

    def _dissect(self, members: Ints) -> Front:
        parts, first = [], self.length
        boundary = np.flatnonzero(_earlier_neighbors(*self._graph, members, self.position, first))
        # A front passes over its whole boundary block, which only many unknowns repay.
        if len(members) > max(_LEAF, len(boundary) / 2):
            points = self._places[members]
            ranked = members[np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")]
            side = _separate(*self._graph, ranked, self._side)
            # A cut that saves little is not worth two more fronts.
            if min(np.sum(side == 1), np.sum(side == 2)) > len(members) / 16:
                members, *parts = (ranked[side == which] for which in range(3))
        self.position[members] = first + np.arange(len(members))
        self.length += len(members) + -len(members) % PAD
        owned = slice(first, self.length)
        children = [self._dissect(part) for part in parts]
        s, o = len(boundary) + -len(boundary) % PAD, owned.stop - first
        for child in children:
            below = child.boundary
            child.in_parent = np.where(
                below < first, boundary.searchsorted(below), s + below - first
            )
        panel = slice(self.size, self.size + o * (s + o))
        self.size = panel.stop
        size = o * (s + o) + sum(child.size for child in children)
        self.fronts.append(Front(owned, children, boundary, panel, boundary[:0], size))
        return self.fronts[-1]


def symmetric_from_half(entries: Floats, rows: Ints, columns: Ints, n: int) -> Any:
    """Return the sparse symmetric matrix that has one of each pair of its entries given."""
    start, neighbors, data = _both_halves(entries, rows, columns, n)
    start = start.astype(np.int32) if start[-1] < 2**31 else start
    return sparse.csr_array((data, neighbors, start), shape=(n, n))


def _both_halves(entries: Floats, rows: Ints, columns: Ints, n: int) -> tuple[Ints, Ints, Floats]:
    """Return row starts, columns and, if there are any, the `entries`."""
    start = running_total(_row_lengths(rows, columns, n))
    out = start[:-1].copy(), np.empty(start[-1], np.int32), np.empty(start[-1] * (len(entries) > 0))
    threads.over_ranges(lambda *span: _fill_rows(*span, entries, rows, columns, *out), start, 10**6)
    return start, *out[1:]


@compiled_exactly
def _row_lengths(rows: Ints, columns: Ints, n: int) -> Ints:
    lengths = np.zeros((2, n), np.int64)
    for k in range(len(rows)):
        lengths[0, rows[k]] += 1
        lengths[1, columns[k]] += rows[k] != columns[k]
    return lengths[0] + lengths[1]


@compiled_exactly
def _fill_rows(
    first: int,
    stop: int,
    entries: Floats,
    rows: Ints,
    columns: Ints,
    cursor: Ints,
    neighbors: Ints,
    data: Floats,
) -> None:
    for k in range(len(rows)):
        i, j = rows[k], columns[k]
        for _ in range(1 + (i != j)):
            if first <= i < stop:
                neighbors[cursor[i]] = j
                if len(entries):
                    data[cursor[i]] = entries[k]
                cursor[i] += 1
            i, j = j, i


@compiled_exactly
def _separate(start: Ints, neighbors: Ints, ranked: Ints, side: Ints) -> Ints:
    """Halve `ranked` into sides 1 and 2, and move to side 0 a cover of the edges between them."""
    side[ranked[: len(ranked) // 2]], side[ranked[len(ranked) // 2 :]] = 1, 2
    crossing = np.zeros(len(side), np.int32)
    for i in ranked:
        for j in neighbors[start[i] : start[i + 1]]:
            crossing[i] += side[j] == 3 - side[i]
    # Greedily, the unknown with most edges that still cross. Counts only fall, so one sweep down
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
def _earlier_neighbors(
    start: Ints, neighbors: Ints, members: Ints, position: Ints, first: int
) -> Ints:
    touched = np.zeros(first, np.bool_)
    for i in members:
        for j in neighbors[start[i] : start[i + 1]]:
            if position[j] < first:
                touched[position[j]] = True
    return touched


@compiled_exactly
def _locate(position: Ints, rows: Ints, columns: Ints, table: Ints, boundaries: Ints) -> Ints:
    found = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        i, j = position[rows[k]], position[columns[k]]
        i, j = min(i, j), max(i, j)
        first, panel, offset, s = table[j, 0], table[j, 2], table[j, 3], table[j, 4]
        width = s + table[j, 1] - first
        if i >= first:
            found[k] = panel + (i - first) * width + s + j - first
        else:
            found[k] = (
                panel + (j - first) * width + np.searchsorted(boundaries[offset : offset + s], i)
            )
    return found
