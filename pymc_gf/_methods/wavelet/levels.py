"""All functions of a samplet basis, level by level: each node's scaling functions and wavelets.

A *half* is the ``m`` scaling functions of node ``k``, numbered ``2 k``, or its wavelets, numbered
``2 k + 1``. *Moments* are the inner products of vectors with all halves, as an array of shape
``(nodes, 2 m, width)`` with a column for each vector. The *coefficients* are those among them that
form the basis: the root's scaling functions, and then the wavelets from coarse to fine.
"""

import numpy as np

from ..._geometry.block_tree import level_nodes
from ..._numerics.jit import Floats, Ints
from ..._numerics.tiles import padded
from .basis import Basis


class Levels:
    def __init__(self, basis: Basis) -> None:
        self.basis, self.depth, self.m = basis, basis.depth, basis.m
        m, self.nodes, self.leaves = basis.m, len(basis.low), level_nodes(basis.depth)
        #: For each node, the rows that give its scaling functions and then its wavelets.
        self.rotation = np.roll(basis.rotation, m, axis=1)
        self.transposed = np.ascontiguousarray(self.rotation.swapaxes(1, 2))
        is_wavelet = basis.slots < len(basis.occupied) - m
        #: Where each coefficient is among the rows of all halves.
        self.rows = np.sort((2 * basis.node + is_wavelet) * m + basis.slots % m)
        self._where = np.divmod(self.rows, 2 * m)
        #: The coefficients in each half. Those of a leaf need not fill it.
        self.counts = np.bincount(self.rows // m, minlength=2 * self.nodes)
        filled = np.arange(m) < self.counts[:, None]
        filled[2::2] = True
        self.filled = filled.reshape(self.nodes, 2 * m)

    def _by_leaf(self, by_site: Floats) -> Floats:
        slots = np.zeros((len(self.basis.occupied), *by_site.shape[1:]))
        slots[self.basis.occupied] = by_site
        return slots.reshape(1 << self.depth, 2 * self.m, *by_site.shape[1:])

    def from_coefficients(self, batch: Floats) -> Floats:
        """Return moments that are zero but for these coefficients, of shape ``(r, n)``."""
        moments = np.zeros((self.nodes, 2 * self.m, padded(len(batch))))
        moments[*self._where, : len(batch)] = batch.T
        return moments

    def coefficients(self, moments: Floats, count: int) -> Floats:
        """Return the coefficients of the first `count` vectors."""
        return np.ascontiguousarray(moments[*self._where, :count].T)

    def of_leaves(self, batch: Floats) -> Floats:
        """Return the leaves' moments of values at the sites, and zero for all other nodes."""
        moments = np.zeros((self.nodes, 2 * self.m, padded(len(batch))))
        moments[self.leaves, :, : len(batch)] = self.rotation[self.leaves] @ self._by_leaf(batch.T)
        return moments

    def at_sites(self, moments: Floats, count: int) -> Floats:
        """Return the values of the first `count` vectors, from the moments of the leaves."""
        slots = self.transposed[self.leaves] @ moments[self.leaves, :, :count]
        by_site = slots.reshape(len(self.basis.occupied), count)[self.basis.occupied]
        return np.ascontiguousarray(by_site.T)

    def step_up(self, moments: Floats, level: int) -> None:
        """Set the moments on `level` from the scaling halves below it."""
        nodes = level_nodes(level)
        inputs = moments[level_nodes(level + 1), : self.m].reshape(moments[nodes].shape)
        moments[nodes] = self.rotation[nodes] @ inputs

    def step_down(self, moments: Floats, level: int) -> None:
        """Add the transpose of `step_up` to the scaling halves below `level`."""
        nodes, below = level_nodes(level), moments[level_nodes(level + 1), : self.m]
        below += (self.transposed[nodes] @ moments[nodes]).reshape(below.shape)

    def moments(self, batch: Floats) -> Floats:
        """Return the moments of values at the sites, of shape ``(r, n)``."""
        moments = self.of_leaves(batch)
        for level in reversed(range(self.depth)):
            self.step_up(moments, level)
        return moments

    def combine(self, weights: Floats, count: int) -> Floats:
        """Return the transpose of `moments`: sums of functions. The `weights` are overwritten."""
        for level in range(self.depth):
            self.step_down(weights, level)
        return self.at_sites(weights, count)

    def white(self, variance: Floats) -> Floats:
        """Return the covariance of each node's moments, for white noise of this `variance`."""
        m, leaves, blocks = self.m, self.leaves, np.empty(self.rotation.shape)
        scaled = self.rotation[leaves] * self._by_leaf(variance)[:, None]
        blocks[leaves] = scaled @ self.transposed[leaves]
        for level in reversed(range(self.depth)):
            nodes = level_nodes(level)
            inputs = blocks[level_nodes(level + 1), :m, :m].reshape(-1, 2, m, m)
            scaled = inputs @ self.transposed[nodes].reshape(-1, 2, m, 2 * m)
            blocks[nodes] = self.rotation[nodes] @ scaled.reshape(-1, 2 * m, 2 * m)
        return blocks

    def white_transposed(self, blocks: Floats) -> Floats:
        """Return the transpose of `white`. The `blocks` are overwritten."""
        m, leaves = self.m, self.leaves
        for level in range(self.depth):
            nodes = level_nodes(level)
            inputs = self.transposed[nodes] @ blocks[nodes] @ self.rotation[nodes]
            below = blocks[level_nodes(level + 1), :m, :m]
            below[::2] += inputs[:, :m, :m]
            below[1::2] += inputs[:, m:, m:]
        slots = (self.transposed[leaves] @ blocks[leaves] * self.transposed[leaves]).sum(axis=2)
        return slots.ravel()[self.basis.occupied]

    def synthesis(self) -> tuple[Ints, Floats]:
        """Return for each site the coefficients whose functions cover it, and their values."""
        m, leaves = self.m, np.arange(self.nodes)[self.leaves]
        values, halves, node = [], [], leaves
        through = self.transposed[leaves]
        for _ in range(self.depth):
            values.append(through[:, :, m:])
            halves.append(2 * node + 1)
            parent, side = np.divmod(node - 1, 2)
            sides = self.transposed.reshape(self.nodes, 2, m, 2 * m)
            through, node = through[:, :, :m] @ sides[parent, side], parent
        values.append(through)
        halves += [2 * node, 2 * node + 1]
        # A function that no coefficient fills is zero, and may stand for any.
        number = np.zeros(self.filled.size, np.int32)
        number[self.rows] = np.arange(len(self.rows))
        by_leaf = number.reshape(-1, m)[np.array(halves).T].reshape(len(leaves), -1)
        by_slot = np.concatenate(values, axis=2).reshape(len(self.basis.occupied), -1)
        coefficients = np.repeat(by_leaf, np.diff(self.basis.leaf_start), axis=0)
        return coefficients, by_slot[self.basis.occupied]
