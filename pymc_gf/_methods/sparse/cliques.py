"""Each site with its neighbours, and the distinct pairs among them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._numerics import threads
from ..._numerics.jit import Ints, compiled_exactly, inline
from ..._numerics.pairs import Pairs, running_total
from ..._numerics.simd import address, keep, shift

# With more neighbours, some run is nearly always longer than a byte can count.
_MOST_FOR_BYTES = 40


class Cliques(NamedTuple):
    """Row ``i`` describes site ``first + i``. Earlier sites have no neighbours."""

    first: int
    #: Earlier sites in rising order. The site itself pads the row to an even length ``m``.
    neighbors: Ints
    #: Where the values hold the packed lower triangle of the kernel on the neighbours and the site.
    #: Each row counts from the run of its member, so that a byte is usually enough.
    slots: Ints
    runs: Ints  #: Where the values hold each site's run.


class _Memberships(NamedTuple):
    """Site by site, its `places` ``i * (m + 1) + position`` in the cliques."""

    start: Ints
    places: Ints


@inline
def run_of(cliques: Cliques, i: int, a: int) -> int:
    """Return where the values hold row `a` of clique `i`: in the run of that member."""
    m = cliques.neighbors.shape[1]
    site = address(cliques.neighbors)[i * m + a] if a < m else cliques.first + i
    return address(cliques.runs)[site]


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


def build_cliques(neighbors: Ints, first: int) -> tuple[Cliques, Pairs]:
    """Return the cliques of these `neighbors`, and their distinct pairs."""
    (rows, m), members = neighbors.shape, _Memberships(*_memberships(neighbors, first))
    for kind in (np.uint8, np.uint16, np.uint32)[m > _MOST_FOR_BYTES :]:
        slots = np.empty((rows, (m + 1) * (m + 2) // 2), kind)
        number = partial(_number_pairs, neighbors, members, slots)
        parts = threads.over_ranges(number, members.start, 1_000_000 // m)
        lengths = np.concatenate([lengths for lengths, _ in parts])
        if lengths.max() <= np.iinfo(kind).max:
            break
    del members, number
    start, sites = running_total(lengths), np.arange(first + rows, dtype=np.int32)
    if start[-1] >= 2**32:
        raise ValueError(
            f"{len(sites)} points with {m} neighbours need {start[-1]} kernel values, and the "
            "limit is 2**32. Use fewer neighbours, or a cluster."
        )
    # Each part is freed as soon as it is copied.
    partners, done = np.empty(start[-1], np.int32), 0
    while parts:
        part = parts.pop(0)[1]
        partners[done : done + len(part)], done = part, done + len(part)
    return Cliques(first, neighbors, slots, start), Pairs(sites, start, start[:-1], partners)


def reach_of(cliques: Cliques, start: int, stop: int) -> tuple[Ints, Ints]:
    """Return the members of these cliques, and how far the cliques read into the run of each."""
    lengths = np.zeros(cliques.first + stop, np.int32)
    _mark_reach(cliques, start, stop, lengths)
    sites = np.flatnonzero(lengths).astype(np.int32)
    return sites, lengths[sites]


@compiled_exactly
def _mark_reach(cliques: Cliques, start: int, stop: int, lengths: Ints) -> None:
    m = cliques.neighbors.shape[1]
    for i in range(start, stop):
        slots = shift(address(cliques.slots), i * cliques.slots.shape[1])
        for a in range(m + 1):
            site = cliques.neighbors[i, a] if a < m else cliques.first + i
            row, last = shift(slots, a * (a + 1) // 2), np.int64(lengths[site]) - 1
            for b in range(a + 1):
                last = max(last, np.int64(row[b]))
            lengths[site] = last + 1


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
    neighbors: Ints, members: _Memberships, slots: Ints, begin: int, end: int
) -> tuple[Ints, Ints]:
    """Give some sites a run: itself, then the earlier sites that share a clique with it.

    Return the runs' lengths and partners.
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
