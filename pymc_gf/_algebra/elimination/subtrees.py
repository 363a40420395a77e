"""The compiled work on fronts: passing blocks between them, and whole small subtrees.

``s`` and ``o`` are the padded sizes of a boundary and of the owned variables.
"""

import numpy as np

from ..._numerics import blocks, tiles
from ..._numerics.jit import Floats, Ints, compiled, inline
from ..._numerics.simd import address, keep, shift
from ..._numerics.tiles import ONE, PAD, add_scaled, blank, dot, matrix, padded
from .design import DataRows, add_rows, read_rows
from .dissection import Fronts


@inline
def _panel(fronts: Fronts, node: int, panels: Floats) -> Floats:
    s = fronts.boundary_start[node + 1] - fronts.boundary_start[node]
    o = fronts.first[node + 1] - fronts.first[node]
    return panels[fronts.panel_start[node] : fronts.panel_start[node + 1]].reshape(o, s + o)


@inline
def _in_parent(fronts: Fronts, node: int) -> Ints:
    start = fronts.boundary_start[node]
    return fronts.in_parent[start : start + fronts.boundary_count[node]]


@compiled
def absorb(child: Floats, place: Ints, update: Floats, panel: Floats) -> None:
    """Add the upper triangle of a `child`'s update to a front's own update and to its panel."""
    s, m, count, at = len(update), panel.shape[1], len(place), address(place)
    split, rows, below = np.searchsorted(place, s), address(panel), address(child)
    for a in range(count):
        source = shift(below, a * len(child))
        target = shift(address(update), at[a] * s) if a < split else shift(rows, (at[a] - s) * m)
        for b in range(a, split if a < split else count):
            target[at[b]] += source[b]
    for first in range(split, count, PAD):
        for a in range(split):
            for b in range(first, min(first + PAD, count)):
                rows[(at[b] - s) * m + at[a]] += below[a * len(child) + b]
    keep((child, place, update, panel))


@compiled
def inherit(place: Ints, outer: Floats, panel: Floats) -> Floats:
    """Return the symmetric block at `place` of a front, given its boundary block and its panel."""
    s, count, at = len(outer), len(place), address(place)
    size, split = padded(count), np.searchsorted(place, s)
    block = blank(size, size)
    for a in range(count):
        source = address(outer[at[a]]) if a < split else address(panel[at[a] - s])
        target = shift(address(block), a * size)
        for b in range(a + 1):
            target[b] = source[at[b]]
    block[count:] = 0.0
    blocks.mirror(block.T)
    keep((place, outer, panel))
    return block


@compiled
def factor(fronts: Fronts, top: int, panels: Floats, data: DataRows) -> tuple[bool, Floats]:
    """Eliminate a subtree. Return whether that succeeded, and the update to its boundary."""
    updates = [matrix(0, 0)]
    for node in range(fronts.end[top] - 1, top - 1, -1):
        panel = _panel(fronts, node, panels)
        (o, m), child = panel.shape, node + 1
        s = m - o
        update = matrix(s, s)
        while child < fronts.end[node]:
            absorb(updates.pop(), _in_parent(fronts, child), update, panel)
            child = fronts.end[child]
        add_rows(data, node, update, panel)
        y = address(panel)
        if not tiles.cholesky(o, shift(y, s), m):
            return False, update
        for k in range(o):
            panel[k, s : s + k] = 0.0
        tiles.solve_transposed(o, s, shift(y, s), m, y, m)
        tiles.multiply_upper(s, o, -1.0, y, m, y, m, address(update), s)
        updates.append(update)
    return True, updates[-1]


@compiled
def factor_into(
    fronts: Fronts, tops: Ints, panels: Floats, data: DataRows, update: Floats, panel: Floats
) -> bool:
    """Eliminate the subtrees at these `tops`, and add their updates to their parent's front."""
    for top in tops:
        ok, own = factor(fronts, top, panels, data)
        if not ok:
            return False
        absorb(own, _in_parent(fronts, top), update, panel)
    return True


@compiled
def _invert_front(panel: Floats, outer: Floats, inverse: Floats) -> None:
    """Fill the owned rows of the `inverse`, given its block `outer` on the boundary."""
    (o, m), s = panel.shape, len(outer)
    # With the panel as [Y, T], this becomes [inv(T) @ Y, inv(T)].
    work, tall, left = matrix(o, m), blank(m, o), blank(s, o)
    w, t, out, given = address(work), address(tall), address(inverse), address(panel)
    for k in range(o):
        for a in range(s):
            w[k * m + a] = given[k * m + a]
        w[k * m + s + k] = 1.0
    tiles.solve(o, m, shift(given, s), m, w, m)
    tiles.transpose(o, m, w, m, t, o)
    inverse[:] = 0.0
    tiles.multiply(o, s, s, -1.0, w, m, ONE, address(outer), s, out, m)
    tiles.transpose(o, s, out, m, address(left), o)
    tiles.multiply_upper(o, s, -1.0, t, o, address(left), o, shift(out, s), m)
    tiles.multiply_upper(o, o, 1.0, shift(t, s * o), o, shift(t, s * o), o, shift(out, s), m)
    for k in range(o):
        for l in range(k):
            out[k * m + s + l] = out[l * m + s + k]
    keep((work, tall, left, panel, outer, inverse))


@compiled
def invert(
    fronts: Fronts,
    top: int,
    panels: Floats,
    data: DataRows,
    outer: Floats,
    inverse: Floats,
    products: Floats,
) -> None:
    """Fill a subtree's panels of the `inverse`, and the `products` of its data rows."""
    path = [(top, outer)]
    for node in range(top, fronts.end[top]):
        if node > top:
            while fronts.end[path[-1][0]] <= node:
                path.pop()
            parent, above = path[-1]
            outer = inherit(_in_parent(fronts, node), above, _panel(fronts, parent, inverse))
            path.append((node, outer))
        own = _panel(fronts, node, inverse)
        _invert_front(_panel(fronts, node, panels), outer, own)
        read_rows(data, node, outer, own, products)


@compiled
def invert_below(
    fronts: Fronts,
    tops: Ints,
    panels: Floats,
    data: DataRows,
    outer: Floats,
    panel: Floats,
    inverse: Floats,
    products: Floats,
) -> None:
    """As `invert`, for the subtrees at these `tops`, given their parent's front of the inverse."""
    for top in tops:
        inherited = inherit(_in_parent(fronts, top), outer, panel)
        invert(fronts, top, panels, data, inherited, inverse, products)


@compiled
def solve_up(
    fronts: Fronts, first: int, stop: int, panels: Floats, x: Floats, above: Floats
) -> None:
    """Apply ``inv(L)`` to `x` for a range of nodes. What is due to earlier ones goes to `above`."""
    for node in range(stop - 1, first - 1, -1):
        panel, own = _panel(fronts, node, panels), x[fronts.first[node] :]
        (o, m), boundary = panel.shape, fronts.boundaries[fronts.boundary_start[node] :]
        s, taken = m - o, np.zeros(m)
        for k in range(o):
            own[k] = (own[k] - taken[s + k]) / panel[k, s + k]
            add_scaled(m, own[k], address(panel[k]), address(taken))
        for a in range(fronts.boundary_count[node]):
            if boundary[a] < fronts.first[first]:
                above[boundary[a]] -= taken[a]
            else:
                x[boundary[a]] -= taken[a]


@compiled
def solve_down(fronts: Fronts, first: int, stop: int, panels: Floats, x: Floats) -> None:
    """Apply ``inv(L.T)`` to `x` for a range of nodes, whose ancestors are done."""
    for node in range(first, stop):
        panel, own = _panel(fronts, node, panels), x[fronts.first[node] :]
        (o, m), boundary = panel.shape, fronts.boundaries[fronts.boundary_start[node] :]
        s, known = m - o, np.zeros(m)
        for a in range(fronts.boundary_count[node]):
            known[a] = x[boundary[a]]
        for k in range(o - 1, -1, -1):
            given = dot(m, address(panel[k]), address(known))
            own[k] = known[s + k] = (own[k] - given) / panel[k, s + k]


@compiled
def solve_batch_up(fronts: Fronts, first: int, stop: int, panels: Floats, x: Floats) -> None:
    """Apply ``inv(L)`` to the columns of `x`, for a range of nodes."""
    r = x.shape[1]
    for node in range(stop - 1, first - 1, -1):
        panel, boundary = _panel(fronts, node, panels), fronts.boundary_start[node]
        (o, m), own = panel.shape, shift(address(x), fronts.first[node] * r)
        y, taken = address(panel), matrix(m - o, r)
        tiles.solve_transposed(o, r, shift(y, m - o), m, own, r)
        tiles.multiply(m - o, r, o, 1.0, y, ONE, m, own, r, address(taken), r)
        for a in range(fronts.boundary_count[node]):
            add_scaled(r, -1.0, address(taken[a]), address(x[fronts.boundaries[boundary + a]]))
        keep((panel, taken, x))


@compiled
def solve_batch_down(fronts: Fronts, first: int, stop: int, panels: Floats, x: Floats) -> None:
    """Apply ``inv(L.T)`` to the columns of `x`, for a range of nodes whose ancestors are done."""
    r = x.shape[1]
    for node in range(first, stop):
        panel, boundary = _panel(fronts, node, panels), fronts.boundary_start[node]
        (o, m), own = panel.shape, shift(address(x), fronts.first[node] * r)
        y, known = address(panel), matrix(m - o, r)
        for a in range(fronts.boundary_count[node]):
            add_scaled(r, 1.0, address(x[fronts.boundaries[boundary + a]]), address(known[a]))
        tiles.multiply(o, r, m - o, -1.0, y, m, ONE, address(known), r, own, r)
        tiles.solve(o, r, shift(y, m - o), m, own, r)
        keep((panel, known, x))
