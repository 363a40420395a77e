"""The a-priori pattern: the tree of pairs of clusters, and the kernel values that it needs.

Two clusters on one level are *far* if their gap is large beside their diameters. Otherwise their
children are paired. A wavelet has entries with the coarser wavelets of those clusters that are not
far from its own ancestors.
"""

from typing import NamedTuple

import numpy as np

from ..._geometry.block_tree import gaps, length
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import Pairs, running_total
from .basis import Basis
from .far_field import Skeletons, build_skeletons, value_pairs

FAR, LEAVES, SPLIT = range(3)


class Schedule(NamedTuple):
    """Ordered pairs of clusters, each after its descendants, and the numbers that they work with.

    A pair's *block* has a row for each function of `row` and a column for each slot of `column`.
    Its *cells* are the rows for wavelets, and at the root those for scaling functions too.
    """

    row: Ints
    column: Ints
    level: Ints
    kind: Ints
    first: Ints  #: The first descendant, or the pair itself.
    #: Where its kernel values start, with a row for each site of the later node.
    value_start: Ints
    cell_start: Ints
    rotation: Floats
    leaf_start: Ints
    skeletons: Skeletons


def build_schedule(basis: Basis, separation: float, degree: int) -> tuple[Schedule, Pairs, Ints]:
    """Return the schedule, its pairs of sites, and the pair of each site with itself."""
    row, column, level, kind, first = _pair_tree(basis, separation)
    skeletons = build_skeletons(basis, degree, np.unique(level[kind == FAR]))
    nodes = len(basis.low)
    leaves = (kind == LEAVES) * (nodes - nodes // 2)
    lists = (np.maximum(row, column) + leaves) * 2 * nodes + np.minimum(row, column) + leaves
    distinct, block = np.unique(lists[kind != SPLIT], return_inverse=True)
    pairs, block_start, diagonal = value_pairs(basis, skeletons, *np.divmod(distinct, 2 * nodes))
    value_start = np.zeros(len(row), np.int64)
    value_start[kind != SPLIT] = block_start[block]
    cells = (kind != FAR) * (1 + (level == 0)) * basis.m * (len(basis.occupied) >> level)
    tasks = row, column, level, kind, first, value_start, running_total(cells)
    return Schedule(*tasks, basis.rotation, basis.leaf_start, skeletons), pairs, diagonal


def _pair_tree(basis: Basis, separation: float) -> tuple[Ints, ...]:
    diameter, found = length(basis.high - basis.low), []
    row: Ints = np.zeros(1, np.int64)
    column = path = row
    for level in range(basis.depth + 1):
        reach = separation * np.maximum(diameter[row], diameter[column])
        far = length(gaps(basis, row, column)) > reach  # type: ignore[arg-type]
        kind = np.where(far, FAR, LEAVES if level == basis.depth else SPLIT)
        span = (path + np.arange(2)[:, None]) << 2 * (basis.depth - level)
        found.append([row, column, np.full_like(row, level), kind, *span])
        if level < basis.depth:
            row = (2 * row[~far, None] + [1, 1, 2, 2]).ravel()
            column = (2 * column[~far, None] + [1, 2, 1, 2]).ravel()
            path = (4 * path[~far, None] + np.arange(4)).ravel()
    table = np.hstack([np.array(part) for part in found])
    *tasks, begin, end = np.ascontiguousarray(table[:, np.lexsort([-table[2], table[5]])])
    return *tasks, end.searchsorted(begin, "right")
