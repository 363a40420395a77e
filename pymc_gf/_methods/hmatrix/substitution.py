"""Products and solves with a factor ``F`` that is stored as panels: ``U`` or ``V``.

Each routine overwrites a batch of shape ``(r, n + 1)``, whose last entry is the dummy site's zero.
The owned block of a panel is lower triangular in ``U`` and upper triangular in ``V``.
"""

import numpy as np

from ..._numerics.jit import Floats, compiled
from ..._numerics.simd import address, keep
from ..._numerics.tiles import ONE, add_scaled, blank, dot, matrix, multiply, padded
from .fronts import panel, sizes
from .skeletons import Tree


@compiled
def solve_up(tree: Tree, panels: Floats, lower: bool, batch: Floats) -> None:
    """Apply ``inv(F)``, from the leaves to the root."""
    for node in range(len(tree.end) - 1, -1, -1):
        s, _, m = sizes(tree, node)
        rows, owned = panel(tree, node, panels), tree.owned[node]
        sites = tree.sites[tree.front_start[node] :]
        x = np.empty(m)
        for vector in batch:
            for a in range(m):
                x[a] = vector[sites[a]]
            for step in range(owned):
                k = owned - 1 - step if lower else step
                value = x[s + k] / rows[k, s + k]
                add_scaled(-value, rows[k], x)
                x[s + k] = value
            for a in range(m):
                vector[sites[a]] = x[a]


@compiled
def solve_down(tree: Tree, panels: Floats, lower: bool, batch: Floats) -> None:
    """Apply ``inv(F.T)``, from the root to the leaves."""
    for node in range(len(tree.end)):
        s, _, m = sizes(tree, node)
        rows, owned = panel(tree, node, panels), tree.owned[node]
        sites = tree.sites[tree.front_start[node] :]
        x = np.empty(m)
        for vector in batch:
            for a in range(m):
                x[a] = vector[sites[a]] if a < s else 0.0
            for step in range(owned):
                k = step if lower else owned - 1 - step
                site = sites[s + k]
                x[s + k] = (vector[site] - dot(rows[k], x)) / rows[k, s + k]
                vector[site] = x[s + k]


@compiled
def times_precision(tree: Tree, panels: Floats, batch: Floats) -> None:
    """Apply ``F @ F.T``."""
    product = np.zeros_like(batch)
    for node in range(len(tree.end)):
        _, _, m = sizes(tree, node)
        rows = panel(tree, node, panels)
        sites = tree.sites[tree.front_start[node] :]
        x, y = np.empty(m), np.empty(m)
        for r in range(len(batch)):
            for a in range(m):
                x[a], y[a] = batch[r, sites[a]], 0.0
            for k in range(tree.owned[node]):
                add_scaled(dot(rows[k], x), rows[k], y)
            for a in range(m):
                product[r, sites[a]] += y[a]
    for r in range(len(batch)):
        for a in range(batch.shape[1]):
            batch[r, a] = product[r, a]


@compiled
def times_transposed(tree: Tree, panels: Floats, batch: Floats) -> None:
    """Apply ``F.T``, to all vectors at once."""
    count, width = len(batch), padded(len(batch))
    by_site = matrix(batch.shape[1], width)
    for site in range(batch.shape[1]):
        for r in range(count):
            by_site[site, r] = batch[r, site]
    for node in range(len(tree.end)):
        s, o, m = sizes(tree, node)
        rows, sites = panel(tree, node, panels), tree.sites[tree.front_start[node] :]
        x, y = blank(m, width), matrix(o, width)
        for a in range(m):
            for r in range(width):
                x[a, r] = by_site[sites[a], r]
        multiply(o, width, m, 1.0, address(rows), m, ONE, address(x), width, address(y), width)
        for r in range(count):
            for k in range(tree.owned[node]):
                batch[r, sites[s + k]] = y[k, r]
        keep((rows, x))


@compiled
def squared_rows(tree: Tree, panels: Floats, n: int) -> Floats:
    """Return the diagonal of ``F @ F.T``."""
    total = np.zeros(n + 1)
    for node in range(len(tree.end)):
        rows, sites = panel(tree, node, panels), tree.sites[tree.front_start[node] :]
        for k in range(tree.owned[node]):
            for a in range(rows.shape[1]):
                total[sites[a]] += rows[k, a] ** 2
    return total[:n]
