"""Sequential simulation of a field, from sites where it is known to many more, in linear time.

Each further site is regressed on a few earlier ones, in the maximin order. Unlike a `VecchiaPlan`
this keeps no list of pairs: the kernel is evaluated tile by tile, and only the weights remain.
"""

from collections.abc import Callable

import numpy as np

from ..._geometry.neighbors import nearest_earlier
from ..._numerics import memory, threads
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import Pairs, running_total
from ..._numerics.simd import LANES
from . import regressions, residuals
from .cliques import Cliques, renumbered

# The sites of a tile. Their kernel values stay in the processor's cache.
_TILE = 128
# This share of the variance is added to it, so that a smooth kernel can be factorised.
_NUGGET = 1e-8


def _neighbors(points: Floats, data: int, known: int, count: int) -> tuple[Ints, Ints]:
    """As `nearest_earlier`, with a third of each row kept for sites that are not among the `data`.

    In a gap, all the nearest data lie on one side, and would hide what is on the others.
    """
    found, spatial = nearest_earlier(points, count, known)
    kept = count // 3
    is_new = found >= data
    crowded = np.flatnonzero((is_new.sum(axis=1) < kept) & (found[:, -1] >= 0))
    if len(crowded):
        # Only the sites up to the last crowded one can be its neighbours.
        new = points[data : known + crowded[-1] + 1]
        others = nearest_earlier(new, kept, known - data)[0][crowded]
        rows = np.take_along_axis(found[crowded], is_new[crowded].argsort(1, kind="stable"), 1)
        rows[:, -kept:] = np.where(others < 0, -1, data + others)
        found[crowded] = rows
    return found, spatial


class SequentialSimulation:
    """Extends the first `known` of these `points`, of which the first `data` are dense in places.

    The rest are in the maximin order. Its own sites are the points in the order `order`, which
    leaves the known ones first. A batch of vectors has shape ``(r, sites)``.
    """

    def __init__(self, points: Floats, data: int, known: int, n_neighbors: int) -> None:
        memory.require(
            2.0 * len(points) * n_neighbors, f"A draw at {len(points)} points", "Use fewer points"
        )
        count = min(n_neighbors, len(points) - 1)
        self._neighbors, self.order = renumbered(*_neighbors(points, data, known, count), known)
        self.known, self.state_size = known, len(points) + self._neighbors.size
        width = self._neighbors.shape[1] + 1
        # Every tile lists its cliques alike: a run for each member, with those before it.
        self._start = running_total(np.tile(np.arange(1, width + 1), _TILE))
        self._partner_start = np.arange(_TILE).repeat(width) * width
        self._slots = np.arange(self._start[-1], dtype=np.uint32).reshape(_TILE, -1)
        self._runs = np.zeros(len(points), np.int64)

    def _split(self, state: Floats) -> tuple[Floats, Floats]:
        variance, weights = np.split(state, [len(self.order)])
        return variance, weights.reshape(self._neighbors.shape)

    def regress(self, kernel: Callable[[Pairs], Floats], variances: Floats, state: Floats) -> None:
        """Fill the `state`, given the kernel at any pairs of sites, and each site's variance."""
        (left, weights), nugget = self._split(state), _NUGGET * variances + 1e-100
        left[: self.known] = 0.0

        def run(start: int, stop: int) -> None:
            for first in range(start * _TILE, min(stop * _TILE, len(weights)), _TILE):
                rows = slice(first, first + _TILE)
                neighbors = self._neighbors[rows]
                sites = self.known + first + np.arange(len(neighbors), dtype=np.int32)
                members = np.column_stack([neighbors, sites]).ravel()
                runs = self._start[: len(members) + 1], self._partner_start[: len(members)]
                values = kernel(Pairs(members, *runs, members))
                slots = self._slots[: len(neighbors)]
                cliques = Cliques(self.known + first, neighbors, slots, self._runs)
                batches = -(-len(neighbors) // LANES)
                regressions.regress(cliques, 0, batches, values, nugget, weights[rows], left)

        threads.over_ranges(run, -(-len(weights) // _TILE), 8)

    def is_valid(self, state: Floats) -> bool:
        """Say whether every regression in the `state` succeeded."""
        left = self._split(state)[0][self.known :]
        return bool(np.all((left > 0) & (left < np.inf)))

    def extend(self, state: Floats, known: Floats, white: Floats) -> Floats:
        """Return the field at all sites, from its `known` values and noise for the others."""
        left, weights = self._split(state)
        field = np.hstack([known, np.sqrt(left[self.known :]) * white])
        cliques = Cliques(self.known, self._neighbors, self._slots, self._runs)
        threads.each(lambda row: residuals.solve(cliques, weights, row), list(field[:, None]))
        return field
