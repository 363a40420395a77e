"""Products and solves with a factor ``F`` that is stored as panels: ``U`` or ``V``.

Each routine overwrites a batch of shape ``(r, n + 1)``, whose last entry is the dummy site's zero.
The owned block of a panel is lower triangular in ``U`` and upper triangular in ``V``.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._numerics.jit import Floats, compiled, inline
from ..._numerics.simd import address, keep, shift
from ..._numerics.tiles import ONE, add_scaled, blank, dot, matrix, multiply, padded
from .skeletons import Tree


class _Panel(NamedTuple):
    """A node's sizes, with pointers to its rows of a factor and to the sites of its front."""

    owned: int
    s: int
    m: int
    rows: Any
    sites: Any


@inline
def _panel(tree: Tree, node: int, panels: Floats) -> _Panel:
    start = tree.front_start[node]
    rows = shift(address(panels), tree.panel_start[node])
    s, m = padded(tree.skeleton[node]), tree.front_start[node + 1] - start
    return _Panel(tree.owned[node], s, m, rows, shift(address(tree.sites), start))


@inline
def _widest(tree: Tree) -> int:
    widest = 0
    for node in range(len(tree.end)):
        widest = max(widest, tree.front_start[node + 1] - tree.front_start[node])
    return widest


@compiled
def solve_up(tree: Tree, panels: Floats, lower: bool, batch: Floats) -> None:
    """Apply ``inv(F)``, from the leaves to the root."""
    work = np.empty(_widest(tree))
    x = address(work)
    for node in range(len(tree.end) - 1, -1, -1):
        owned, s, m, rows, sites = _panel(tree, node, panels)
        for r in range(len(batch)):
            for a in range(m):
                x[a] = batch[r, sites[a]]
            for step in range(owned):
                k = owned - 1 - step if lower else step
                value = x[s + k] / rows[k * m + s + k]
                add_scaled(m, -value, shift(rows, k * m), x)
                x[s + k] = value
            for a in range(m):
                batch[r, sites[a]] = x[a]
    keep((work, panels))


@compiled
def solve_down(tree: Tree, panels: Floats, lower: bool, batch: Floats) -> None:
    """Apply ``inv(F.T)``, from the root to the leaves."""
    work = np.empty(_widest(tree))
    x = address(work)
    for node in range(len(tree.end)):
        owned, s, m, rows, sites = _panel(tree, node, panels)
        for r in range(len(batch)):
            for a in range(m):
                x[a] = batch[r, sites[a]] if a < s else 0.0
            for step in range(owned):
                k = step if lower else owned - 1 - step
                site, row = sites[s + k], shift(rows, k * m)
                batch[r, site] = x[s + k] = (batch[r, site] - dot(m, row, x)) / row[s + k]
    keep((work, panels))


@compiled
def times_precision(tree: Tree, panels: Floats, batch: Floats) -> None:
    """Apply ``F @ F.T``."""
    product, work = np.zeros(batch.shape), np.empty((2, _widest(tree)))
    x, y = address(work), shift(address(work), work.shape[1])
    for node in range(len(tree.end)):
        owned, _, m, rows, sites = _panel(tree, node, panels)
        for r in range(len(batch)):
            for a in range(m):
                x[a], y[a] = batch[r, sites[a]], 0.0
            for k in range(owned):
                add_scaled(m, dot(m, shift(rows, k * m), x), shift(rows, k * m), y)
            for a in range(m):
                product[r, sites[a]] += y[a]
    for r in range(len(batch)):
        for a in range(batch.shape[1]):
            batch[r, a] = product[r, a]
    keep((work, panels))


@compiled
def times_transposed(tree: Tree, panels: Floats, batch: Floats) -> None:
    """Apply ``F.T``, to all vectors at once."""
    count, width = len(batch), padded(len(batch))
    by_site = matrix(batch.shape[1], width)
    for site in range(batch.shape[1]):
        for r in range(count):
            by_site[site, r] = batch[r, site]
    for node in range(len(tree.end)):
        owned, s, m, rows, sites = _panel(tree, node, panels)
        x, y = blank(m, width), matrix(m - s, width)
        for a in range(m):
            for r in range(width):
                x[a, r] = by_site[sites[a], r]
        multiply(m - s, width, m, 1.0, rows, m, ONE, address(x), width, address(y), width)
        for r in range(count):
            for k in range(owned):
                batch[r, sites[s + k]] = y[k, r]
        keep((panels, x))


@compiled
def squared_rows(tree: Tree, panels: Floats, n: int) -> Floats:
    """Return the diagonal of ``F @ F.T``."""
    total = np.zeros(n + 1)
    for node in range(len(tree.end)):
        owned, _, m, rows, sites = _panel(tree, node, panels)
        for k in range(owned):
            for a in range(m):
                total[sites[a]] += rows[k * m + a] ** 2
    keep(panels)
    return total[:n]
