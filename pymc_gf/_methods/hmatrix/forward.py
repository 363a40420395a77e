"""The factorisation at one node, on the way down the tree and on the way back up."""

from typing import Any

import numpy as np

from ..._numerics import tiles
from ..._numerics.jit import pasted
from ..._numerics.simd import address, shift
from ..._numerics.tiles import ONE
from . import fronts
from .fronts import Node, Numbers


@pasted
def down(node: Node, parent: Node, numbers: Numbers) -> bool:
    """Find K for the children, and the panel of U. Return False on failure."""
    fronts.fill_covariance(node, parent, address(numbers.values), address(numbers.nugget))
    numbers.logdet[node.number] = 0.0
    if node.o == 0:
        return True
    if not fronts.find_root(node):
        return False
    for k in range(node.s, node.m):
        numbers.logdet[node.number] += 2 * np.log(node.front[k * (node.m + 1)])
    if len(numbers.roots):
        fronts.move_root(node, address(numbers.roots), np.bool_(True))
    fronts.find_columns(node, fronts.prior_panel(node, numbers.prior))
    return True


@pasted
def up(node: Node, numbers: Numbers) -> bool:
    """Add this node's share to the `front`, and write out Q or V. Return False on failure."""
    s, m, u = node.s, node.m, fronts.prior_panel(node, numbers.prior)
    if len(numbers.precision):
        for first in range(0, node.o, 256):
            last, rows = min(first + 256, node.o), shift(u, first * m)
            depth = min(last, node.owned) - first
            tiles.multiply_upper(s + last, depth, 1.0, rows, m, rows, m, node.front, m)
        fronts.write_owned(node, 1.0, address(numbers.precision))
        return True
    v = shift(address(numbers.posterior), node.panel_start)
    if not _eliminate(node, address(numbers.weight), u, v):
        return False
    for k in range(node.o):
        numbers.logdet[node.number] += 2 * np.log(v[k * m + s + k])
    return True


@pasted
def _eliminate(node: Node, weight: Any, u: Any, v: Any) -> bool:
    """Eliminate the owned sites from ``Q + W``, leaving the Schur complement in the `front`."""
    s, o, m, front = node.s, node.o, node.m, node.front
    tiles.transpose(s, o, shift(front, s), m, v, m)
    for k in range(o):
        row, given = shift(v, k * m + s), shift(front, (s + k) * m + s)
        for l in range(o):
            row[l] = given[l] if l >= k else 0.0
        row[k] += weight[node.sites[s + k]]
    # Rows of u above a block's first column are zero in the owned part.
    for first in range(0, o, 120):
        rows, left, known = min(120, o - first), o - first, shift(u, first * m)
        mine, out = shift(known, s + first), shift(v, first * m)
        tiles.multiply(rows, s, left, 1.0, mine, ONE, m, known, m, out, m)
        tiles.multiply(rows, left, left, 1.0, mine, ONE, m, mine, m, shift(out, s + first), m)
    if not tiles.cholesky(o, shift(v, s), m):
        return False
    tiles.solve_transposed(o, s, shift(v, s), m, v, m)
    tiles.multiply_upper(s, node.owned, 1.0, u, m, u, m, front, m)
    tiles.multiply_upper(s, node.owned, -1.0, v, m, v, m, front, m)
    for k in range(o):
        for l in range(k):
            v[k * m + s + l] = 0.0
    return True
