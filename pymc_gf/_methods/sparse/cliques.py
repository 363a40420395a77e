"""Each site with its neighbours, and the distinct pairs among them."""

from typing import NamedTuple

import numpy as np

from ..._geometry.neighbors import nearest_earlier
from ..._numerics import threads
from ..._numerics.jit import Floats, Ints, compiled_exactly
from ..._numerics.pairs import Pairs, running_total
from ..._numerics.simd import address, keep, shift


class Cliques(NamedTuple):
    """Row ``i`` describes site ``first + i``. Earlier sites have no neighbours."""

    first: int
    #: Earlier sites in rising order. The site itself pads the row to an even length ``m``.
    neighbors: Ints
    #: Where the values hold the packed lower triangle of the kernel on the neighbours and the site.
    slots: Ints


class _Memberships(NamedTuple):
    """Site by site, its `places` ``i * (m + 1) + position`` in the cliques."""

    start: Ints
    places: Ints


def renumbered(found: Ints, spatial: Ints, first: int) -> tuple[Ints, Ints]:
    """Return `Cliques.neighbors` and the row of each site, for what `nearest_earlier` returns.

    Sites are numbered so that neighbours still come first and near sites are near in memory.
    """
    n = len(spatial)
    order = _parents_first(found, np.concatenate([spatial[spatial < first], spatial]), first)
    site_of_row = np.full(n + 1, n, np.int32)
    site_of_row[order] = np.arange(n)
    neighbors = site_of_row[np.pad(found, [(0, 0), (0, found.shape[1] % 2)], constant_values=-1)]
    neighbors = np.sort(neighbors[order[first:] - first], axis=1)
    np.minimum(neighbors, np.arange(first, n, dtype=np.int32)[:, None], out=neighbors)
    return neighbors, order


def build_cliques(points: Floats, count: int, first: int) -> tuple[Cliques, Pairs, Ints]:
    """Return the cliques of `points`, which are in order, their pairs, and the row of each site."""
    n = len(points)
    found = nearest_earlier(points, max(1, min(count, n - 1)), first)
    (neighbors, order), sites = renumbered(*found, first), np.arange(n, dtype=np.int32)
    m = neighbors.shape[1]
    slots = np.empty((n - first, (m + 1) * (m + 2) // 2), np.uint32)
    members = _Memberships(*_memberships(neighbors, first))
    parts = threads.over_ranges(
        lambda *span: _number_pairs(neighbors, members, *span, slots),
        members.start,
        1_000_000 // m,
    )
    start = running_total(np.concatenate([lengths for lengths, _ in parts]))
    partners = np.concatenate([partners for _, partners in parts])
    if start[-1] >= 2**32:
        raise ValueError(
            f"{n} points with {count} neighbours need {start[-1]} kernel values, and the limit is "
            "2**32. Use fewer neighbours or fewer points."
        )
    cliques = Cliques(first, neighbors, slots)
    threads.over_ranges(lambda *span: _add_starts(cliques, *span, start), n - first, 2000)
    return cliques, Pairs(sites, start, start[:-1], partners), order


@compiled_exactly
def _parents_first(parents: Ints, wanted: Ints, first: int) -> Ints:
    """List the rows as `wanted`, except that each is preceded by its parents."""
    n = first + len(parents)
    order, done = np.empty(n, np.int64), 0
    listed, seen, stack = np.zeros(n, np.bool_), np.zeros(n, np.int64), np.empty(n, np.int64)
    for root in wanted:
        stack[0], depth = root, 0 if listed[root] else 1
        while depth:
            row = stack[depth - 1]
            if row >= first and seen[row] < parents.shape[1]:
                parent = parents[row - first, seen[row]]
                seen[row] += 1
                if parent >= 0 and not listed[parent]:
                    stack[depth] = parent
                    depth += 1
            else:
                listed[row], order[done] = True, row
                done, depth = done + 1, depth - 1
    return order


@compiled_exactly
def _memberships(neighbors: Ints, first: int) -> tuple[Ints, Ints]:
    rows, m = neighbors.shape
    start = np.zeros(first + rows + 2, np.int64)
    for i in range(rows):
        for a in range(m + 1):
            start[2 + (neighbors[i, a] if a < m else first + i)] += 1
    start = np.cumsum(start)
    places = np.empty(rows * (m + 1), np.int64)
    for i in range(rows):
        for a in range(m + 1):
            site = neighbors[i, a] if a < m else first + i
            places[start[site + 1]] = i * (m + 1) + a
            start[site + 1] += 1
    return start[:-1], places


@compiled_exactly
def _number_pairs(
    neighbors: Ints, members: _Memberships, begin: int, end: int, slots: Ints
) -> tuple[Ints, Ints]:
    """Give some sites a run: itself, then the earlier sites that share a clique with it.

    Return the runs' lengths and partners. The `slots` count from the start of their run.
    """
    m, memberships = neighbors.shape[1], members.start[end] - members.start[begin]
    lengths, slot_of = np.zeros(end - begin, np.int64), np.full(end, -1)
    partners, total = np.empty(2 * end + 3 * memberships, np.int32), 0
    for site in range(begin, end):
        if total + end > len(partners):
            partners = np.concatenate((partners, partners))
        run = total
        partners[run], slot_of[site] = site, run
        total += 1
        for place in members.places[members.start[site] : members.start[site + 1]]:
            i, a = divmod(place, m + 1)
            others = shift(address(neighbors), i * m)
            row = shift(address(slots), i * slots.shape[1] + a * (a + 1) // 2)
            for b in range(a):
                other = others[b]
                if slot_of[other] < run:
                    partners[total], slot_of[other] = other, total
                    total += 1
                row[b] = slot_of[other] - run
            row[a] = 0
        lengths[site - begin] = total - run
    keep((neighbors, slots))
    return lengths, partners[:total]


@compiled_exactly
def _add_starts(cliques: Cliques, begin: int, end: int, start: Ints) -> None:
    """Make the slots of some cliques count from the start of all runs."""
    m, slots = cliques.neighbors.shape[1], cliques.slots
    row = shift(address(slots), begin * slots.shape[1])
    for i in range(begin, end):
        for a in range(m + 1):
            run = start[cliques.neighbors[i, a] if a < m else cliques.first + i]
            for b in range(a + 1):
                row[b] += run
            row = shift(row, a + 1)
    keep(slots)
