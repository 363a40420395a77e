"""What each half of coefficients is regressed on, chosen from the boxes of the nodes alone.

A node's wavelets are regressed on the scaling functions of the nearest nodes on its level, which
sum up all coarser scales there, and on the wavelets of those among them that come earlier.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._geometry.block_tree import length, level_nodes
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import running_total
from .basis import Basis


class Cliques(NamedTuple):
    """Lists of halves, whose last is regressed on the others.

    The first is the root's scaling half alone. Clique ``k + 1`` ends in node ``k``'s wavelets.
    """

    start: Ints
    halves: Ints


def level_cliques(level: int) -> tuple[int, int]:
    """Return the first clique of a `level`, and one past its last."""
    nodes = level_nodes(level)
    return (nodes.start + 1 if level else 0), nodes.stop + 1


def neighbor_count(basis: Basis, threshold: float) -> int:
    """Return the nodes in a neighbourhood. The error falls about tenfold with the `threshold`."""
    across = (0.75 - 0.82 * math.log10(threshold)) * (12 / basis.m) ** 0.28
    dim = _dimension(basis)
    return max(round(across**dim * (1.0 if dim > 1 else 1.5)), 3)


def _dimension(basis: Basis) -> float:
    """Return how many dimensions the points fill, so that a surface costs what a plane does."""
    most, coarse = min(basis.points.shape[1], 3), max(basis.depth - 6, 0)
    wide, narrow = (
        np.median(length(basis.high - basis.low)[level_nodes(level)])
        for level in (coarse, basis.depth)
    )
    if most < 3 or not wide > narrow > 0:
        return most
    return float(np.clip(round(2 * (basis.depth - coarse) / math.log2(wide / narrow)) / 2, 2, 3))


def _remoteness(basis: Basis, nodes: Ints, others: Ints) -> Floats:
    low, high = basis.low - basis.low[0], basis.high - basis.low[0]
    own_low, own_high = low[nodes, None], high[nodes, None]
    gaps = np.maximum(np.maximum(low[others] - own_high, own_low - high[others]), 0.0)
    offsets = low[others] + high[others] - own_low - own_high
    found = np.linalg.norm(gaps, axis=2) + 0.15 * np.linalg.norm(offsets, axis=2)
    # Rounding must not decide the ties of a grid.
    return np.where(others == nodes[:, None], -1.0, found.astype(np.float32))


def build_cliques(basis: Basis, count: int) -> Cliques:
    """Return the cliques of neighbourhoods of `count` nodes."""
    near: Ints = np.zeros((1, 1), np.int64)
    sizes, halves = [np.array([1])], [np.array([0])]
    for level in range(basis.depth + 1):
        nodes = np.arange(len(basis.low))[level_nodes(level)]
        if level:
            # Twice as many are carried down, for boxes that are long or unlike in size.
            children = (2 * near[:, :, None] + [1, 2]).reshape(len(near), -1).repeat(2, axis=0)
            ranks = _remoteness(basis, nodes, children).argsort(axis=1, kind="stable")
            near = np.take_along_axis(children, ranks[:, : 2 * count], axis=1)
        chosen = np.sort(near[:, :count], axis=1)
        both = (2 * chosen[:, :, None] + [0, 1]).reshape(len(nodes), -1)
        listed = np.column_stack([both, 2 * nodes + 1])
        kept = (listed % 2 == 0) | (listed < 2 * nodes[:, None])
        kept[:, -1] = True
        sizes.append(kept.sum(axis=1))
        halves.append(listed[kept])
    return Cliques(running_total(np.concatenate(sizes)), np.concatenate(halves))


def pairs_within(cliques: Cliques) -> tuple[Ints, Ints, Ints]:
    """Return the upper triangle of each clique, column by column: its start, and both halves."""
    sizes = np.diff(cliques.start)
    heights = np.arange(len(cliques.halves)) - np.repeat(cliques.start[:-1], sizes) + 1
    column = np.repeat(np.arange(len(heights)), heights)
    row = column + 1 + np.arange(len(column)) - running_total(heights)[column + 1]
    return running_total(sizes * (sizes + 1) // 2), cliques.halves[row], cliques.halves[column]
