"""Each site with its neighbours, and the distinct pairs among them."""

from typing import NamedTuple

import numpy as np

from ..._geometry.neighbors import nearest_earlier
from ..._numerics.jit import Floats, Ints, compiled_exactly
from ..._numerics.pairs import Pairs
from ..._numerics.simd import address, keep, shift


class Cliques(NamedTuple):
    """Row ``i`` describes site ``first + i``. Earlier sites have no neighbours."""

    first: int
    #: Earlier sites in rising order. The site itself pads the row to an even length ``m``.
    neighbors: Ints
    #: Where the values hold the packed lower triangle of the kernel on the neighbours and the site.
    slots: Ints


def build_cliques(points: Floats, count: int, first: int) -> tuple[Cliques, Pairs, Ints]:
    """Return the cliques of `points`, which are in order, their pairs, and the row of each site.

    Sites are renumbered so that neighbours still come first and near sites are near in memory.
    """
    n = len(points)
    found, spatial = nearest_earlier(points, max(1, min(count, n - 1)), first)
    order = _parents_first(found, np.concatenate([spatial[spatial < first], spatial]), first)
    site_of_row = np.full(n + 1, n, np.int32)
    site_of_row[order] = np.arange(n)
    neighbors = site_of_row[np.pad(found, [(0, 0), (0, found.shape[1] % 2)], constant_values=-1)]
    neighbors = np.sort(neighbors[order[first:] - first], axis=1)
    sites = np.arange(n, dtype=np.int32)
    np.minimum(neighbors, sites[first:, None], out=neighbors)
    m = neighbors.shape[1]
    slots = np.empty((n - first, (m + 1) * (m + 2) // 2), np.uint32)
    start, partners = _number_pairs(neighbors, first, slots)
    if start[-1] >= 2**32:
        raise ValueError(
            f"{n} points with {count} neighbours need {start[-1]} kernel values, and the limit is "
            "2**32. Use fewer neighbours or fewer points."
        )
    return Cliques(first, neighbors, slots), Pairs(sites, start, start[:-1], partners), order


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
    """Return, site by site, its places ``i * (m + 1) + position`` in the cliques."""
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
def _number_pairs(neighbors: Ints, first: int, slots: Ints) -> tuple[Ints, Ints]:
    """Give each site a run: itself, then the earlier sites that share a clique with it."""
    n, m = first + len(neighbors), neighbors.shape[1]
    member_start, places = _memberships(neighbors, first)
    start, slot_of = np.zeros(n + 1, np.int64), np.full(n, -1)
    partners, total = np.empty(2 * n + 3 * neighbors.size, np.int32), 0
    for site in range(n):
        if total + n > len(partners):
            partners = np.concatenate((partners, partners))
        run = total
        partners[run], slot_of[site] = site, run
        total += 1
        for place in places[member_start[site] : member_start[site + 1]]:
            i, a = divmod(place, m + 1)
            members = shift(address(neighbors), i * m)
            row = shift(address(slots), i * slots.shape[1] + a * (a + 1) // 2)
            for b in range(a):
                other = members[b]
                if slot_of[other] < run:
                    partners[total], slot_of[other] = other, total
                    total += 1
                row[b] = slot_of[other]
            row[a] = run
        start[site + 1] = total
    keep((neighbors, slots))
    return start, partners[:total].copy()
