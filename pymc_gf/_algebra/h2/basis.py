"""Orthonormal cluster bases, each made from those of its children.

Cells lie in *slots*, equally many for each leaf, and spare slots hold zeros. Coefficients have
shape ``(nodes, r, rank)`` on each level. The slots count as one more level, below the leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._geometry.block_tree import level_nodes
from ..._geometry.cluster_tree import ClusterTree, cluster_tree, depth_for
from ..._numerics.functions.polynomials import exponents, monomials
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import running_total


class NestedBasis(NamedTuple):
    slot: Ints  #: The slot of each cell.
    #: For each level, from the children's coefficients to a node's: ``(nodes, children, in, out)``.
    #: The one child of a leaf is its slots.
    transfers: list[Floats]

    @property
    def depth(self) -> int:
        return len(self.transfers) - 1

    def to_slots(self, batch: Floats) -> Floats:
        leaves, _, width, _ = self.transfers[-1].shape
        slots = np.zeros((leaves, len(batch), width))
        slots[self.slot // width, :, self.slot % width] = batch.T
        return slots

    def to_cells(self, slots: Floats) -> Floats:
        width = slots.shape[2]
        return slots[self.slot // width, :, self.slot % width].T

    def up(self, level: int, below: Floats) -> Floats:
        """Return the coefficients on `level`, from those on the next."""
        transfer = self.transfers[level]
        return (below.reshape(*transfer.shape[:2], *below.shape[1:]) @ transfer).sum(axis=1)

    def down(self, level: int, above: Floats) -> Floats:
        """Return the transpose of `up` applied to coefficients on `level`."""
        below = above[:, None] @ self.transfers[level].swapaxes(2, 3)
        return below.reshape(len(below) * below.shape[1], *below.shape[2:])

    def forward(self, slots: Floats, top: int = 0) -> list[Floats]:
        """Return the coefficients on each level from `top` down, and last the `slots`."""
        levels = [slots]
        for level in range(self.depth, top - 1, -1):
            levels.insert(0, self.up(level, levels[0]))
        return levels


def nested_trees(points: list[Floats], parents: list[Ints], leaf_size: int) -> list[ClusterTree]:
    """Return a tree for each resolution, which refines the tree of the one before."""
    trees = [cluster_tree(points[0], leaf_size)]
    for cells, parent in zip(points[1:], parents, strict=True):
        depth = len(trees[-1].start).bit_length() - 1
        leaf = leaf_of_cell(trees[-1])[parent]
        order, counts = np.argsort(leaf, kind="stable"), np.bincount(leaf, minlength=1 << depth)
        depth += depth_for(int(counts.max()), leaf_size)
        tree = cluster_tree(cells[order], depth=depth, groups=running_total(counts))
        trees.append(tree._replace(order=order[tree.order]))
    return trees


def leaf_of_cell(tree: ClusterTree) -> Ints:
    """Return the leaf of each cell, counted within the last level."""
    counts = (tree.stop - tree.start)[len(tree.start) // 2 :]
    leaf = np.empty(len(tree.order), np.int64)
    leaf[tree.order] = np.repeat(np.arange(len(counts)), counts)
    return leaf


def polynomial_basis(tree: ClusterTree, roots: Floats, degree: int, growth: float) -> NestedBasis:
    """Return bases of polynomials times `roots`, of `degree` at the leaves.

    The degree rises by `growth` each time the clusters double in diameter, counting a set in three
    dimensions as a surface. A node's polynomials are projected on its children's bases.
    """
    depth, (n, dim) = len(tree.start).bit_length() - 1, tree.points.shape
    leaf, starts = leaf_of_cell(tree), tree.start[level_nodes(depth)]
    width = int((tree.stop - tree.start)[level_nodes(depth)].max())
    slot = np.empty(n, np.int64)
    slot[tree.order] = leaf[tree.order] * width + np.arange(n) - starts[leaf[tree.order]]
    points = tree.points[np.argsort(tree.order)]
    transfers = [np.zeros((1 << level, 1, width, 0)) for level in range(depth + 1)]
    basis = NestedBasis(slot, transfers)
    for level in range(depth, -1, -1):
        node = level_nodes(level).start + (leaf >> (depth - level))
        low, high = tree.low[node], tree.high[node]
        local = (2 * points - low - high) / np.maximum((high - low).max(1, keepdims=True), 1e-300)
        top = min(degree + math.ceil(growth * (depth - level) / min(dim, 2)), max(degree, 8))
        values = monomials(local, exponents(dim, math.comb(top + dim, dim))) * roots
        below = basis.forward(basis.to_slots(values), level + 1)[0].swapaxes(1, 2)
        stacked = below.reshape(1 << level, -1, len(values))
        vectors, sizes, _ = np.linalg.svd(stacked, full_matrices=False)
        # On a surface, or on few cells, some polynomials depend on the others.
        kept = sizes > 1e-10 * sizes[:, :1]
        rank = int(kept.sum(axis=1).max())
        vectors = vectors[:, :, :rank] * kept[:, None, :rank]
        transfers[level] = vectors.reshape(1 << level, -1, below.shape[1], rank)
    return basis
