"""The regression of each site on its neighbours, and its reverse pass, `LANES` sites at a time.

With ``K`` the covariance of the neighbours and ``k`` theirs with the site, the *weights* are
``b = inv(K) @ k`` and the *variance* is that of the site less ``b @ k``.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._numerics.jit import Floats, Ints, compiled, helper, inline
from ..._numerics.simd import (
    LANES,
    add_to_eight,
    address,
    fma,
    fnma,
    keep,
    load,
    shift,
    splat,
    store,
)
from ..._numerics.tiles import blank
from . import lanes
from .cliques import Cliques, run_of


class Seeds(NamedTuple):
    """Adjoints of the results. That of site i's weights is ``scale[:, i] @ vectors[:, N(i)]``."""

    scale: Floats
    vectors: Floats
    variance: Floats
    weights: Floats  #: Added to the adjoint of the weights, unless it is empty.


@inline
def _row(cliques: Cliques, batch: int, lane: int) -> int:
    """Return the clique in this lane. Spare lanes of the last batch repeat the last clique."""
    return min(batch * LANES + lane, len(cliques.neighbors) - 1)


@helper
def _find_places(cliques: Cliques, i: int, places: Any) -> None:
    """Write where the values hold each entry of clique `i`."""
    slots = shift(address(cliques.slots), i * cliques.slots.shape[1])
    # What spills over the start of a row is put right by the rows before it, which come later.
    for a in range(cliques.neighbors.shape[1], 2, -1):
        run, first = run_of(cliques, i, a), a * (a + 1) // 2
        for k in range(first + a - 7, first - 8, -8):
            add_to_eight(shift(slots, k), run, shift(places, k))
    for a in range(3):
        for k in range(a * (a + 1) // 2, (a + 1) * (a + 2) // 2):
            places[k] = run_of(cliques, i, a) + np.int64(slots[k])


@helper
def _factor_batch(
    cliques: Cliques, batch: int, values: Floats, noise: Floats, work: Any, places: Any
) -> None:
    """Fill `work` with the cliques' covariances, and factorise the neighbours' block.

    `places` receives those of the entries, lane after lane.
    """
    m, size = cliques.neighbors.shape[1], cliques.slots.shape[1]
    source, variances = address(values), address(noise)
    for lane in range(LANES):
        _find_places(cliques, _row(cliques, batch, lane), shift(places, lane * size))
    for lane in range(0, LANES, 2):
        one, two = shift(places, lane * size), shift(places, (lane + 1) * size)
        for k in range(0, size - 1, 2):
            a, b, c, d = source[one[k]], source[two[k]], source[one[k + 1]], source[two[k + 1]]
            out = shift(work, k * LANES + lane)
            out[0], out[1], out[LANES], out[LANES + 1] = a, b, c, d
        out = shift(work, (size - 1) * LANES + lane)
        out[0], out[1] = source[one[size - 1]], source[two[size - 1]]
    for lane in range(LANES):
        i = _row(cliques, batch, lane)
        site, members, mine = cliques.first + i, cliques.neighbors[i], shift(work, lane)
        mine[(size - 1) * LANES] += variances[site]
        for a in range(m):
            row = lanes.row_of(mine, a)
            row[a * LANES] += variances[members[a]]
            if members[a] == site:
                # Padding is made independent of everything, so its weight is zero.
                for b in range(a):
                    row[b * LANES] = 0.0
                row[a * LANES], lanes.row_of(mine, m)[a * LANES] = 1.0, 0.0
    lanes.cholesky(m, work)
    keep((values, noise))


@compiled
def regress(
    cliques: Cliques,
    start: int,
    stop: int,
    values: Floats,
    noise: Floats,
    weights: Floats,
    variance: Floats,
) -> None:
    """Fill in the `weights` and `variance` for the batches from `start` to `stop`."""
    m, buffer = cliques.neighbors.shape[1], blank(cliques.slots.shape[1], LANES)
    work, places = address(buffer), np.empty(LANES * cliques.slots.shape[1], np.uint32)
    last = lanes.row_of(work, m)
    for batch in range(start, stop):
        _factor_batch(cliques, batch, values, noise, work, address(places))
        lanes.solve(m, work, last)
        rest = load(last, m * LANES)
        for k in range(0, m * LANES, LANES):
            rest = fnma(load(last, k), load(last, k), rest)
        store(last, m * LANES, rest)
        lanes.solve_transposed(m, work, last)
        for lane in range(LANES):
            i = _row(cliques, batch, lane)
            out = shift(address(weights), i * m)
            for a in range(m):
                out[a] = last[a * LANES + lane]
            variance[cliques.first + i] = last[m * LANES + lane]
    keep((buffer, weights, places))


@helper
def _seed_batch(
    cliques: Cliques, batch: int, weights: Floats, seeds: Seeds, g: Any, v: Any
) -> None:
    """Put the adjoints of weights and variance in `g`, and the weights of the residual in `v`."""
    m = cliques.neighbors.shape[1]
    for k in range(0, (m + 1) * LANES, LANES):
        store(g, k, splat(0.0))
    for lane in range(LANES):
        i = _row(cliques, batch, lane)
        site, members = cliques.first + i, shift(address(cliques.neighbors), i * m)
        mine = shift(address(weights), i * m)
        for a in range(m):
            v[a * LANES + lane] = -mine[a]
        v[m * LANES + lane], g[m * LANES + lane] = 1.0, seeds.variance[site]
        if len(seeds.weights):
            for a in range(m):
                g[a * LANES + lane] = seeds.weights[i, a] if members[a] != site else 0.0
        for r in range(len(seeds.scale)):
            scale, vector = seeds.scale[r, site], address(seeds.vectors[r])
            for a in range(m):
                if members[a] != site:
                    g[a * LANES + lane] += scale * vector[members[a]]
    keep(weights)


@helper
def _add_batch(
    cliques: Cliques, batch: int, work: Any, places: Any, offsets: Ints, owed: Any, out: Any
) -> None:
    """Add the cliques' entries to `out`, or to what is `owed` to the runs that have `offsets`."""
    m, size, own = cliques.neighbors.shape[1], cliques.slots.shape[1], len(offsets) - 1
    for i in range(batch * LANES, min((batch + 1) * LANES, len(cliques.neighbors))):
        at, mine = shift(places, i % LANES * size), shift(work, i % LANES)
        # Row `a` of a clique lies in the run of its member `a`, and members rise.
        a = done = 0
        while a < m and cliques.neighbors[i, a] < own:
            debt = shift(owed, offsets[cliques.neighbors[i, a]] - run_of(cliques, i, a))
            for k in range(done, done + a + 1):
                debt[at[k]] += mine[k * LANES]
            a, done = a + 1, done + a + 1
        # Four places are read before any is written, since a load may wait for earlier stores.
        for k in range(done, size - 3, 4):
            p, q, r, s = at[k], at[k + 1], at[k + 2], at[k + 3]
            out[p] += mine[k * LANES]
            out[q] += mine[(k + 1) * LANES]
            out[r] += mine[(k + 2) * LANES]
            out[s] += mine[(k + 3) * LANES]
        for k in range(size - (size - done) % 4, size):
            out[at[k]] += mine[k * LANES]


@compiled
def foreign_runs(cliques: Cliques, start: int, stop: int, own: int) -> Ints:
    """Return offsets that pack the runs of those sites before `own` that these batches touch."""
    offsets, runs = np.zeros(own + 1, np.int64), cliques.runs
    if own:
        for members in cliques.neighbors[start * LANES : stop * LANES]:
            for site in members:
                if site >= own:
                    break
                offsets[site + 1] = runs[site + 1] - runs[site]
    return np.cumsum(offsets)


@compiled
def reverse(
    cliques: Cliques,
    start: int,
    stop: int,
    values: Floats,
    noise: Floats,
    weights: Floats,
    seeds: Seeds,
    offsets: Ints,
    values_bar: Floats,
) -> Floats:
    """Add the adjoint of these batches to `values_bar`. A clique's has rank two.

    The runs that have `offsets` belong to other threads: what is due to them is returned.
    """
    m, size = cliques.neighbors.shape[1], cliques.slots.shape[1]
    buffer, owed = blank(size + 2 * (m + 1), LANES), np.zeros(offsets[-1])
    work, places = address(buffer), np.empty(LANES * cliques.slots.shape[1], np.uint32)
    g = shift(work, size * LANES)
    v = shift(g, (m + 1) * LANES)
    for batch in range(start, stop):
        _factor_batch(cliques, batch, values, noise, work, address(places))
        _seed_batch(cliques, batch, weights, seeds, g, v)
        lanes.solve(m, work, g)
        lanes.solve_transposed(m, work, g)
        variance_bar = load(g, m * LANES)
        for k in range(0, m * LANES, LANES):
            store(g, k, fma(variance_bar, load(v, k), load(g, k)))
        for a in range(m + 1):
            row, ga, va = lanes.row_of(work, a), load(g, a * LANES), load(v, a * LANES)
            for k in range(0, a * LANES, LANES):
                store(row, k, fma(ga, load(v, k), va * load(g, k)))
            store(row, a * LANES, ga * va)
        _add_batch(
            cliques, batch, work, address(places), offsets, address(owed), address(values_bar)
        )
    keep((buffer, values_bar, places))
    return owed


@compiled
def settle(offsets: Ints, owed: Floats, runs: Ints, values_bar: Floats) -> None:
    """Add what `reverse` returned to the runs that it is due to."""
    for site in range(len(offsets) - 1):
        for k in range(offsets[site + 1] - offsets[site]):
            values_bar[runs[site] + k] += owed[offsets[site] + k]
