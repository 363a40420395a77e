"""The symbolic factor: the dense fronts that a tree leads to, and where the matrix lies in them.

Variables are numbered by *position*, from the root down, with each node's own padded to a multiple
of `PAD`. So is each boundary, with a last position that no variable has.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._numerics import memory, threads
from ..._numerics.jit import Floats, Ints, compiled_exactly, inline
from ..._numerics.pairs import running_total
from ..._numerics.tiles import padded
from .design import NO_DESIGN, DataRows, Design
from .ordering import Tree, bisect

# In multiply-adds: a few milliseconds of work, below which another thread does not pay.
_LEAST_TASK = 8e6
# A subtree with less work takes no longer than the calls of Python that would handle it alone.
_TINY = 5e5
# So few calls of Python cost less than waiting for the compiler does.
_FEW_CALLS = 64


class Fronts(NamedTuple):
    """The fronts of all nodes, in depth-first order."""

    end: Ints  #: One past the last node of each subtree.
    position: Ints  #: Of each variable.
    first: Ints  #: The first position that each node owns, and then the number of positions.
    boundary_start: Ints  #: Where each boundary starts in `boundaries` and `in_parent`.
    boundary_count: Ints  #: Its length without padding.
    boundaries: Ints  #: Rising positions.
    in_parent: Ints  #: Where the parent's front has each of them.
    panel_start: Ints  #: Where each node's rows of the factor start: owned by boundary and owned.

    def work(self) -> Floats:
        """Return the multiply-adds that each node takes, with moving its boundary block."""
        o, s = np.diff(self.first).astype(float), np.diff(self.boundary_start).astype(float)
        return o**3 / 6 + o * s * (o + s) / 2 + 6 * s * s


@dataclass(frozen=True)
class Front:
    """One of the `Fronts`, for code that is not compiled."""

    node: int
    owned: slice
    children: list[int]
    tiny: Ints  #: Further children, if there are many with little work. One call handles them all.
    boundary: Ints
    panel: slice
    in_parent: Ints  #: Without padding.


def find_fronts(tree: Tree, rows: Ints, columns: Ints, design: Design = NO_DESIGN) -> Fronts:
    """Return the fronts of a pattern, given as one of each pair of its entries, and a design."""
    first = running_total(padded(tree.owned))
    position = np.empty(len(tree.order), np.int64)
    padding = np.repeat(first[:-1] - running_total(tree.owned)[:-1], tree.owned)
    position[tree.order] = np.arange(len(position)) + padding
    node_at = np.repeat(np.arange(len(tree.end)), np.diff(first))
    start = design.start[:: design.predictors].copy()
    if len(tree.end) > 1:
        links = _links_upward(position, first, node_at, rows, columns, start, design.columns)
        boundary_start, count, boundaries, in_parent = _boundaries(tree.end, first, *links)
    else:
        # A lone front, as of a few slopes, has no boundary, and need not wait for the compiler.
        boundary_start, count, boundaries, in_parent = (np.zeros(n, np.int64) for n in (2, 1, 0, 0))
    owned = np.diff(first)
    panel_start = running_total(owned * (owned + np.diff(boundary_start)))
    return Fronts(
        tree.end, position, first, boundary_start, count, boundaries, in_parent, panel_start
    )


def dissect(rows: Ints, columns: Ints, places: Floats) -> "Dissection":
    """Return the symbolic factor of a pattern whose variables have `places`."""
    tree = bisect(rows, columns, len(places), places)
    return Dissection(find_fronts(tree, rows, columns), rows, columns)


class Dissection:
    """The `fronts` of a pattern and a design, and where each of their entries goes."""

    def __init__(
        self, fronts: Fronts, rows: Ints, columns: Ints, design: Design = NO_DESIGN
    ) -> None:
        self.arrays, self.position = fronts, fronts.position
        self.length, self.size = int(fronts.first[-1]), int(fronts.panel_start[-1])
        memory.require(2 * self.size, "The sparse factor", "Use a coarser setting or fewer points")
        owned = np.diff(fronts.first)
        node_at = np.repeat(np.arange(len(owned)), owned)
        #: Where the panels hold each given entry, each position's pivot, and those of the padding.
        self.entries = np.empty(len(rows), np.uint32 if self.size < 2**32 else np.uint64)
        threads.over_ranges(
            lambda i, j: _locate(fronts, node_at, rows[i:j], columns[i:j], self.entries[i:j]),
            len(rows),
            100_000,
        )
        s, rank = np.diff(fronts.boundary_start)[node_at], np.arange(self.length)
        rank -= fronts.first[node_at]
        self.pivots = fronts.panel_start[node_at] + rank * (s + owned[node_at] + 1) + s
        self.padding = np.delete(self.pivots, self.position)

        start = design.start[:: design.predictors].copy()
        home, place = _place_rows(fronts, node_at, start, design.columns)
        by_node = running_total(np.bincount(home, minlength=len(owned)))
        numbers = np.empty(0), np.empty((0, 1, 1))
        #: The design in the fronts, as yet without its numbers.
        self.data = DataRows(
            by_node, np.argsort(home, kind="stable"), design.start, place, *numbers
        )

        work = running_total(fronts.work().astype(np.int64))
        # The upper bound also returns control to Python often enough for Ctrl-C.
        most = np.clip(work[-1] / 128, _LEAST_TASK, 100 * _LEAST_TASK)
        #: For each node, whether its subtree is small enough for one compiled call. A lone front
        #: would gain little from that, and wait seconds for the compiler.
        self.is_small = (work[fronts.end] - work[:-1] <= most) & (len(owned) > 1)
        self._work, self._most, self._fronts = work, most, dict[int, Front]()

    def front(self, node: int) -> Front:
        return self._fronts.get(node) or self._fronts.setdefault(node, self._front(node))

    def _front(self, node: int) -> Front:
        fronts, below, child = self.arrays, [], node + 1
        while child < fronts.end[node]:
            below.append(child)
            child = int(fronts.end[child])
        children = np.array(below, np.int64)
        is_tiny = self._work[fronts.end[children]] - self._work[children] < _TINY
        is_tiny &= is_tiny.sum() > _FEW_CALLS
        start, stop = fronts.boundary_start[node : node + 2]
        return Front(
            node,
            slice(*fronts.first[node : node + 2]),
            children[~is_tiny].tolist(),
            children[is_tiny],
            fronts.boundaries[start:stop],
            slice(*fronts.panel_start[node : node + 2]),
            fronts.in_parent[start : start + fronts.boundary_count[node]],
        )

    @cached_property
    def fronts(self) -> list[Front]:
        """All fronts, parents before their children."""
        return [self.front(node) for node in range(len(self.arrays.end))]

    @cached_property
    def small_subtrees(self) -> tuple[Ints, Ints]:
        """Ranges of nodes that are whole small subtrees, as rows, and all other nodes."""
        ranges, others, node = list[list[int]](), list[int](), 0
        while node < len(self.is_small):
            stop = int(self.arrays.end[node]) if self.is_small[node] else node + 1
            if not self.is_small[node]:
                others.append(node)
            elif ranges and ranges[-1][1] == node and self._fits(ranges[-1][0], stop):
                ranges[-1][1] = stop
            else:
                ranges.append([node, stop])
            node = stop
        return np.array(ranges, np.int64).reshape(-1, 2), np.array(others, np.int64)

    def _fits(self, first: int, stop: int) -> bool:
        return bool(self._work[stop] - self._work[first] <= self._most)

    @cached_property
    def for_batches(self) -> tuple[Ints, list[Front]]:
        """As `small_subtrees`, with the other nodes as fronts. A few nodes are all taken so."""
        ranges, others = self.small_subtrees
        if len(self.is_small) <= _FEW_CALLS:
            return ranges[:0], self.fronts
        return ranges, [*map(self.front, others.tolist())]


@compiled_exactly
def _links_upward(
    position: Ints,
    first: Ints,
    node_at: Ints,
    rows: Ints,
    columns: Ints,
    start: Ints,
    touched: Ints,
) -> tuple[Ints, Ints]:
    """List, node by node, the ancestors' positions that its own variables are linked to."""
    # The first pass counts and the second fills, which leaves `cursor` at the starts.
    cursor, links = np.zeros(len(first) + 1, np.int64), np.empty(0, np.int32)
    for filling in range(2):
        # Most repeats follow closely, and are dropped here. The rest do no harm.
        last_node = np.full(first[-1], -1)
        for k in range(len(rows) + len(start) - 1):
            if k < len(rows):
                begin, stop, lowest = 0, 1, max(position[rows[k]], position[columns[k]])
            else:
                begin, stop, lowest = start[k - len(rows)], start[k - len(rows) + 1], 0
                for i in range(begin, stop):
                    lowest = max(lowest, position[touched[i]])
            node = node_at[lowest]
            for i in range(begin, stop):
                if k < len(rows):
                    other = min(position[rows[k]], position[columns[k]])
                else:
                    other = position[touched[i]]
                if other < first[node] and last_node[other] != node:
                    last_node[other] = node
                    if filling:
                        links[cursor[node + 1]] = other
                    cursor[node + 2 - filling] += 1
        if not filling:
            cursor = np.cumsum(cursor)
            links = np.empty(cursor[-1], np.int32)
    return cursor, links


@inline
def _sorted(values: Ints) -> Ints:
    """Return a copy sorted by Shell's method. Numba takes seconds to compile its own sort."""
    result, gap = values.copy(), len(values)
    while gap > 1:
        gap = max(gap * 4 // 9, 1)
        for k in range(gap, len(result)):
            value, at = result[k], k
            while at >= gap and result[at - gap] > value:
                result[at] = result[at - gap]
                at -= gap
            result[at] = value
    return result


@compiled_exactly
def _boundaries(end: Ints, first: Ints, start: Ints, links: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    nodes, length = len(end), first[-1]
    found, count = [np.empty(0, np.int64) for _ in range(nodes)], np.zeros(nodes, np.int64)
    last_node, gathered = np.full(length, -1), np.empty(length, np.int64)
    for node in range(nodes - 1, -1, -1):
        source, child = links[start[node] : start[node + 1]].astype(np.int64), node + 1
        while True:
            for other in source:
                if other >= first[node + 1]:
                    raise ValueError("The tree does not separate the unknowns.")
                if other < first[node] and last_node[other] != node:
                    last_node[other], gathered[count[node]] = node, other
                    count[node] += 1
            if child == end[node]:
                break
            source, child = found[child], end[child]
        found[node] = _sorted(gathered[: count[node]])

    offsets = np.zeros(nodes + 1, np.int64)
    for node in range(nodes):
        offsets[node + 1] = offsets[node] + padded(count[node])
    boundaries, in_parent = np.full(offsets[-1], length), np.zeros(offsets[-1], np.int64)
    for node in range(nodes):
        for a, other in enumerate(found[node]):
            boundaries[offsets[node] + a], gathered[other] = other, a
        for other in range(first[node], first[node + 1]):
            gathered[other] = offsets[node + 1] - offsets[node] + other - first[node]
        child = node + 1
        while child < end[node]:
            for a, other in enumerate(found[child]):
                in_parent[offsets[child] + a] = gathered[other]
            child = end[child]
    return offsets, count, boundaries, in_parent


@inline
def _place_in_front(fronts: Fronts, node: int, position: int) -> int:
    low, high = fronts.boundary_start[node], fronts.boundary_start[node + 1]
    if position >= fronts.first[node]:
        return high - low + position - fronts.first[node]
    at, span = low, high - low
    while span > 1:
        half = span // 2
        at += half * (fronts.boundaries[at + half] <= position)
        span -= half
    return at - low


@compiled_exactly
def _locate(fronts: Fronts, node_at: Ints, rows: Ints, columns: Ints, found: Ints) -> None:
    for k in range(len(rows)):
        i, j = fronts.position[rows[k]], fronts.position[columns[k]]
        i, j = min(i, j), max(i, j)
        node = node_at[j]
        first = fronts.first[node]
        width = fronts.boundary_start[node + 1] - fronts.boundary_start[node]
        width += fronts.first[node + 1] - first
        row, column = (i, j) if i >= first else (j, i)
        found[k] = (
            fronts.panel_start[node] + (row - first) * width + _place_in_front(fronts, node, column)
        )


@compiled_exactly
def _place_rows(fronts: Fronts, node_at: Ints, start: Ints, touched: Ints) -> tuple[Ints, Ints]:
    """Return the node of each data row, and where its front has each variable that it touches."""
    home, place = np.zeros(len(start) - 1, np.int64), np.empty(len(touched), np.int32)
    for row in range(len(home)):
        for i in range(start[row], start[row + 1]):
            home[row] = max(home[row], node_at[fronts.position[touched[i]]])
        for i in range(start[row], start[row + 1]):
            place[i] = _place_in_front(fronts, home[row], fronts.position[touched[i]])
    return home, place
