"""Samplets: an orthonormal wavelet basis on scattered points, after Tausch and White.

Each node of a cluster tree turns ``2 m`` inputs, which are points or its children's scaling
functions, into ``m`` wavelets that are orthogonal to polynomials and ``m`` scaling functions.

The transform runs in place on *slots*, ``2 m`` for each leaf. A node's wavelets end the first half
of its slots, and its scaling functions end the second. Slots that no function fills stay zero, so
that every node has the same shape.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ..._geometry.block_tree import children, gaps, length, level_nodes
from ..._geometry.cluster_tree import cluster_tree, depth_for
from ..._numerics import memory
from ..._numerics.functions.polynomials import exponents, monomials
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import running_total
from ..._numerics.reproducible import complete_q, matmul


class Basis:
    """Sites are numbered by leaf, and coefficients by slot. Batches have shape ``(r, n)``."""

    def __init__(self, points: Floats, moments: int) -> None:
        (n, dim), self.moments = points.shape, moments
        self.m = m = -(-math.comb(moments - 1 + dim, dim) // 4) * 4
        self.depth = depth_for(n, 2 * m)
        # A rotation for each node, and as much again while they are found.
        memory.require(
            (16 * m * m) << self.depth,
            f"A basis with {moments} moments on {n} points in {dim} dimensions",
            "Use fewer `moments`",
        )
        tree = cluster_tree(points, depth=self.depth)
        self.order, self.points, self.low, self.high = tree.order, tree.points, tree.low, tree.high
        counts = (tree.stop - tree.start)[level_nodes(self.depth)]
        self.leaf_start = running_total(counts)
        self.occupied = filled = (np.arange(2 * m) < counts[:, None]).ravel()
        self._padded = np.zeros((len(filled), dim))
        self._padded[filled] = self.points
        #: For each node, the rows that give its wavelets and then its scaling functions.
        self.rotation = np.empty((len(self.low), 2 * m, 2 * m))
        filled, scaling = filled.copy(), np.empty((0, 0, 0, 0))
        slot_node = np.zeros(len(filled), np.int64)
        for level in range(self.depth, -1, -1):
            nodes, polynomials = level_nodes(level), monomials(self.local(level), exponents(dim, m))
            inputs = polynomials.transpose(1, 2, 0).reshape(1 << level, 2, -1, m)
            inputs = inputs if level == self.depth else matmul(scaling, inputs)
            valid = self._ends(filled, level)
            self.rotation[nodes], valid[:] = _rotations(inputs.reshape(-1, 2 * m, m), valid)
            self._ends(slot_node, level)[:] = np.arange(nodes.start, nodes.stop)[:, None, None]
            halves = self.rotation[nodes, m:].reshape(-1, m, 2, m).swapaxes(1, 2)
            halves = halves if level == self.depth else matmul(halves, scaling)
            if level:
                scaling = halves.swapaxes(1, 2).reshape(len(halves) // 2, 2, m, -1)
        self.slots = np.flatnonzero(filled)
        self.node = slot_node[self.slots]  #: The node of each coefficient.

    def local(self, level: int) -> Floats:
        """Return the points of each node on `level`, by slot, scaled into the unit box."""
        low, high = self.low[level_nodes(level), None], self.high[level_nodes(level), None]
        radius = np.maximum((high - low).max(axis=-1, keepdims=True) / 2, 1e-300)
        centred = self._padded.reshape(1 << level, -1, low.shape[-1]) - (low + high) / 2
        return centred * self.occupied.reshape(1 << level, -1, 1) / radius

    def _ends(self, x: Any, level: int) -> Any:
        """Return a view of the inputs or outputs of each node: shape ``(..., nodes, 2, m)``."""
        width = len(self.occupied) >> (level + 1)
        return x.reshape(*x.shape[:-1], 1 << level, 2, width)[..., -self.m :]

    def lift(self, x: Floats, top: int = 0, inverse: bool = False) -> None:
        """Transform a batch of slots in place, from the leaves up to the level `top`, or back."""
        for level in range(top, self.depth + 1)[:: 1 if inverse else -1]:
            ends, rotation = self._ends(x, level).swapaxes(0, 1), self.rotation[level_nodes(level)]
            flat = ends.reshape(*ends.shape[:2], 2 * self.m)
            flat = flat @ (rotation if inverse else rotation.swapaxes(1, 2))
            ends[:] = flat.reshape(ends.shape)

    def transform(self, batch: Floats) -> Floats:
        """Return the coefficients of values at the sites."""
        x = np.zeros((len(batch), len(self.occupied)))
        x[:, self.occupied] = batch
        self.lift(x)
        return x[:, self.slots]

    def inverse(self, batch: Floats) -> Floats:
        """Return the values at the sites for these coefficients."""
        x = np.zeros((len(batch), len(self.occupied)))
        x[:, self.slots] = batch
        self.lift(x, inverse=True)
        return x[:, self.occupied]

    def synthesis(self) -> Any:
        """Return the sparse matrix of the functions' values, with a row for each site."""
        sites, parts = np.arange(len(self.points)), []
        leaf = np.repeat(np.arange(1 << self.depth), np.diff(self.leaf_start))
        for level in range(self.depth + 1):
            first, last = level_nodes(level).start, level_nodes(level).stop
            mine = np.flatnonzero((first <= self.node) & (self.node < last))
            # Functions of one level overlap only within a node, so a row can hold one of each.
            node = self.node[mine] - first
            rank = np.arange(len(mine)) - np.searchsorted(node, node)
            units = np.zeros((rank.max(initial=0) + 1, len(sites)))
            units[rank, mine] = 1.0
            index = np.full((len(units), 1 << level), -1)
            index[rank, node] = mine
            columns = index[:, leaf >> (self.depth - level)]
            rows = np.broadcast_to(sites, columns.shape)
            parts.append([array[columns >= 0] for array in (self.inverse(units), rows, columns)])
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, tuple(places)), shape=(len(sites),) * 2)

    def near_pairs(self, reach: float) -> tuple[Ints, Ints]:
        """Return once each pair of functions within `reach` of the larger one's diameters."""
        count, diameter = len(self.low), length(self.high - self.low)

        def near(t: Ints, s: Ints) -> Ints:
            # Each pair of nodes is about ``m * m`` pairs of functions, if a fair share is near.
            memory.require(len(t) * self.m**2 / 2, "The wavelets' pattern", "Use a smaller `reach`")
            close = length(gaps(self, t, s)) <= reach * np.maximum(diameter[t], diameter[s])  # type: ignore[arg-type]
            return np.array([t[close], s[close]])

        same: Ints = np.zeros((2, 1), np.int64)
        found = []
        for level in range(self.depth + 1):
            found.append(same[:, same[0] >= same[1]])
            t, s = same
            for _ in range(level, self.depth):
                t, s = near((2 * t[:, None] + [1, 2]).ravel(), np.repeat(s, 2))
                found.append(np.array([t, s]))
            if level < self.depth:
                same = near(*children(same) + 1)
        t, s = np.hstack(found)
        nodes = sparse.csr_array((np.ones(len(t), bool), (t, s)), shape=(count, count))
        pairs = nodes[self.node][:, self.node].tocoo()
        once = (self.node[pairs.row] != self.node[pairs.col]) | (pairs.row >= pairs.col)
        return pairs.row[once], pairs.col[once]

    @property
    def places(self) -> Floats:
        """The centre of each coefficient's support."""
        return (self.low + self.high)[self.node] / 2


def _rotations(moments: Floats, valid: Ints) -> tuple[Floats, Ints]:
    """Return each node's rotation, and which of its outputs are filled."""
    m, valid = moments.shape[2], valid.reshape(len(moments), -1)
    # With the empty inputs last, Householder's reflections leave them alone.
    order = np.argsort(~valid, axis=1, kind="stable")[:, :, None]
    q = complete_q(np.take_along_axis(moments * valid[:, :, None], order, 1))
    np.put_along_axis(q, order, q.copy(), 1)
    filled = np.arange(2 * m) < valid.sum(axis=1, keepdims=True)
    return np.roll(q, m, axis=2).swapaxes(1, 2), np.roll(filled, m, axis=1).reshape(-1, 2, m)
