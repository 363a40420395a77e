"""The sum of H2-matrices of several resolutions, projected on the finest: Dölz's Theorem 5.3.

All resolutions share one block tree, which each follows down to its own leaves. Far blocks change
their basis. Near blocks are split as the next resolution splits them: their far parts are projected
at once, and the rest joins the near blocks there. The work is linear in the finest cells.
"""

import numpy as np

from ..._numerics.jit import Floats, Ints
from .matrix import H2Space


def reduce_levels(
    spaces: list[H2Space], matrices: list[Floats], parents: list[Ints], shares: list[Floats]
) -> Floats:
    """Return the entries of the sum of `matrices`, coarsest first, which are overwritten.

    A cell's value reaches each of its children times that child's entry in `shares`.
    """
    fine, total = spaces[-1].basis, spaces[-1].blocks(matrices[-1])
    # For each coarser resolution: its slots in those of the next, and in the finest bases.
    prolongations: list[Floats] = []
    moments: list[dict[int, Floats]] = []
    leaves = fine.transfers[-1][:, 0]
    for level in range(len(spaces) - 2, -1, -1):
        coarse, below = spaces[level].basis, spaces[level + 1].basis
        width = coarse.transfers[-1].shape[2]
        units = np.arange(width)[:, None] == coarse.slot[parents[level]] % width
        prolongations.insert(0, below.to_slots(units * shares[level]))
        moments.insert(0, {below.depth: prolongations[0] @ leaves})
        for depth in range(below.depth - 1, coarse.depth - 1, -1):
            moments[0][depth] = fine.up(depth, moments[0][depth + 1])
        leaves = moments[0][coarse.depth]

    for level, space in enumerate(spaces[:-1]):
        coarse, finer = space.basis, spaces[level + 1]
        *couplings, near = space.blocks(matrices[level])
        overlap = coarse.transfers[-1][:, 0].swapaxes(1, 2) @ moments[level][coarse.depth]
        for depth in range(coarse.depth, -1, -1):
            _add_changed(total[depth], space.pairs[depth], overlap, couplings[depth])
            if depth:
                mine = coarse.transfers[depth - 1]
                children = overlap.reshape(len(mine), 2, *overlap.shape[1:])
                overlap = (mine.swapaxes(2, 3) @ children @ fine.transfers[depth - 1]).sum(axis=1)
        for depth in range(coarse.depth + 1, finer.basis.depth + 1):
            above = _ancestors(space, finer.pairs[depth], depth)
            _add_changed(total[depth], finer.pairs[depth], moments[level][depth], near, above)
        above = _ancestors(space, finer.pairs[-1], finer.basis.depth)
        target = finer.blocks(matrices[level + 1])[-1]
        _add_changed(target, finer.pairs[-1], prolongations[level], near, above)
    return matrices[-1]


def _ancestors(space: H2Space, pairs: Ints, depth: int) -> Ints:
    """Return the near block of `space` that holds each of these `pairs` of a deeper level."""
    top = space.basis.depth
    (t, s), (rows, columns) = pairs >> (depth - top), space.pairs[-1]
    keys = (rows << top) + columns
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], (t << top) + s)]


def _add_changed(
    target: Floats, pairs: Ints, change: Floats, blocks: Floats, which: Ints | None = None
) -> None:
    """Add ``change[t].T @ block @ change[s]`` for each pair, a bounded number at a time."""
    for first in range(0, len(target), 1024):
        some = slice(first, first + 1024)
        source = blocks[some if which is None else which[some]]
        target[some] += change[pairs[0, some]].swapaxes(1, 2) @ source @ change[pairs[1, some]]
