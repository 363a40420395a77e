"""Pairs of clusters: those far enough apart to be of low rank, and the near ones that remain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics import memory
from .._numerics.jit import Bools, Floats, Ints
from .cluster_tree import ClusterTree

#: Says which pairs of boxes are far, from their sides and the gaps between them, axis by axis.
Admissible = Callable[[Floats, Floats, Floats], Bools]


class BlockTree(NamedTuple):
    """A partition of the lower triangle. Pairs have shape ``(2, count)`` and count within a level.

    Pairs with an empty cluster are left out.
    """

    far: list[Ints]  #: For each level.
    near: list[Ints]  #: For each level. Those on the last are dense, and the others are split.


def length(sides: Floats) -> Floats:
    """Return the diameter of each box."""
    return np.sqrt((sides**2).sum(axis=-1))


def level_nodes(level: int) -> slice:
    """Return the nodes of a cluster tree that are on `level`."""
    return slice((1 << level) - 1, (2 << level) - 1)


def gaps(tree: ClusterTree, first: Ints, second: Ints) -> Floats:
    """Return the gaps between the boxes of these nodes, axis by axis."""
    apart = np.maximum(tree.low[first] - tree.high[second], tree.low[second] - tree.high[first])
    return np.maximum(apart, 0.0)


def children(pairs: Ints) -> Ints:
    """Return the four pairs under each of these, for nodes that are counted within their level."""
    return (2 * pairs[:, :, None] + np.array([[[0, 0, 1, 1]], [[0, 1, 0, 1]]])).reshape(2, -1)


def block_tree(tree: ClusterTree, admissible: Admissible) -> BlockTree:
    """Split pairs of clusters until they are `admissible` or leaves."""
    far, near = [np.zeros((2, 0), np.int64)], [np.zeros((2, 1), np.int64)]
    sides, filled = tree.high - tree.low, tree.stop > tree.start
    for level in range(1, len(tree.start).bit_length()):
        # Each pair has four children, and each of those its two numbers, two boxes and a gap.
        memory.require(
            4 * near[-1].shape[1] * (4 + 4 * sides.shape[1]),
            f"The blocks of {len(tree.order)} points",
            "Use a larger `eta` or `leaf_size`",
        )
        pairs = children(near[-1])
        first = level_nodes(level).start
        pairs = pairs[:, (pairs[0] >= pairs[1]) & filled[first + pairs].all(axis=0)]
        t, s = first + pairs
        is_far = (t != s) & admissible(sides[t], sides[s], gaps(tree, t, s))
        far.append(np.ascontiguousarray(pairs[:, is_far]))
        near.append(np.ascontiguousarray(pairs[:, ~is_far]))
    return BlockTree(far, near)
