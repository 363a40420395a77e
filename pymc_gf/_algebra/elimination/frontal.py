"""The multifrontal factor ``A = L @ L.T``, its products and solves, and its reverse pass.

A front's panel is ``[Y, T]``: its columns of ``L`` as rows, with ``T`` upper triangular.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._numerics import blocks, threads
from ..._numerics.jit import Floats, Ints, compiled
from ..._numerics.tiles import PAD
from .dissection import Dissection, Front

_LEAST_SHARED = _GRAIN = 200_000


def _each_child(front: Front, visit: Callable[[Front], Any]) -> list[Any]:
    if front.size < _LEAST_SHARED:
        return [visit(child) for child in front.children]
    return threads.each(visit, front.children)


class Cholesky:
    """A factor in `panels`, a vector of ``plan.size`` entries. Batches have shape ``(r, n)``."""

    def __init__(self, plan: Dissection, panels: Floats) -> None:
        self._plan, self._panels = plan, panels

    def _parts(self, front: Front, panels: Floats | None = None) -> tuple[Floats, Floats]:
        s, o = len(front.boundary), front.owned.stop - front.owned.start
        panel = (self._panels if panels is None else panels)[front.panel].reshape(o, s + o)
        return panel[:, :s], panel[:, s:]

    def factor(self, entries: Floats, diagonal: Floats) -> bool:
        """Factorise the matrix of these `entries` plus a `diagonal`; say whether that succeeded."""
        plan, panels = self._plan, self._panels
        threads.over_ranges(lambda i, j: panels[i:j].fill(0.0), len(panels), _GRAIN)
        threads.over_ranges(
            lambda i, j: _scatter(entries[i:j], plan.entries[i:j], panels), len(entries), _GRAIN
        )
        panels[plan.pivots[plan.position]] += diagonal
        panels[plan.padding] = 1.0
        with threads.working():
            return self._eliminate(plan.root) is not None

    def _eliminate(self, front: Front) -> Floats | None:
        """Return the upper triangle of the update to the boundary, or None on failure."""
        updates = _each_child(front, self._eliminate)
        if any(update is None for update in updates):
            return None
        y, t = self._parts(front)
        update = np.zeros((y.shape[1],) * 2)
        for child in front.children:
            _absorb(updates.pop(0), child.in_parent, update, self._panels[front.panel], len(t))
        if not blocks.cholesky(t):
            return None
        blocks.solve(t, y, transposed=True)
        blocks.add_upper(-1.0, y, y, update)
        return update

    def logdet(self) -> float:
        return float(2 * np.log(self._panels[self._plan.pivots]).sum())

    def _columns(self, batch: Floats) -> Floats:
        x = np.zeros((self._plan.length + 1, len(batch) + -len(batch) % PAD))
        x[self._plan.position, : len(batch)] = batch.T
        return x

    def _batch(self, x: Floats, like: Floats) -> Floats:
        return np.ascontiguousarray(x[self._plan.position, : len(like)].T)

    def solve_lower(self, batch: Floats) -> Floats:
        """Apply ``inv(L)``."""
        x = self._columns(batch)
        for front in self._plan.fronts:
            (y, t), rest = self._parts(front), x[front.boundary]
            blocks.solve(t, x[front.owned], transposed=True)
            blocks.add_product(-1.0, y.T, x[front.owned], rest)
            x[front.boundary] = rest
        return self._batch(x, batch)

    def solve(self, batch: Floats) -> Floats:
        """Apply ``inv(A)``."""
        return self.solve_upper(self.solve_lower(batch))

    def solve_upper(self, batch: Floats) -> Floats:
        """Apply ``inv(L.T)``."""
        x = self._columns(batch)
        for front in reversed(self._plan.fronts):
            y, t = self._parts(front)
            blocks.add_product(-1.0, y, x[front.boundary], x[front.owned])
            blocks.solve(t, x[front.owned])
        return self._batch(x, batch)

    def times_lower(self, batch: Floats) -> Floats:
        """Apply ``L``."""
        z = self._columns(batch)
        x = np.zeros_like(z)
        for front in self._plan.fronts:
            (y, t), rest = self._parts(front), x[front.boundary]
            blocks.add_product(1.0, t.T, z[front.owned], x[front.owned])
            blocks.add_product(1.0, y.T, z[front.owned], rest)
            x[front.boundary] = rest
        return self._batch(x, batch)

    def times_upper(self, batch: Floats) -> Floats:
        """Apply ``L.T``."""
        z = self._columns(batch)
        x = np.zeros_like(z)
        for front in self._plan.fronts:
            y, t = self._parts(front)
            blocks.add_product(1.0, t, z[front.owned], x[front.owned])
            blocks.add_product(1.0, y, z[front.boundary], x[front.owned])
        return self._batch(x, batch)

    def reverse(self, weight: float, left: Floats, right: Floats, scratch: Floats) -> Floats:
        """Return the gradient in ``A`` of ``weight * logdet() + sum(left * times_lower(right))``.

        It is the symmetric matrix, at the given entries. For a `weight` alone this is selected
        inversion. `scratch` is as long as the panels.
        """
        seeds = self._columns(left), self._columns(right)

        def visit(front: Front, outer: Floats) -> None:
            y_bar, t_bar = self._parts(front, scratch)
            _reverse_front(front, *self._parts(front), weight, *seeds, outer, y_bar, t_bar)
            panel = scratch[front.panel]
            _each_child(
                front,
                lambda child: visit(child, _inherit(child.in_parent, outer, panel, len(t_bar))),
            )

        with threads.working():
            visit(self._plan.root, np.empty((0, 0)))
        return scratch.take(self._plan.entries)


def _reverse_front(
    front: Front,
    y: Floats,
    t: Floats,
    weight: float,
    left: Floats,
    right: Floats,
    outer: Floats,
    y_bar: Floats,
    t_bar: Floats,
) -> None:
    """Fill the owned rows of the front's adjoint, given its block `outer` on the boundary."""
    y_bar[:], middle = 0.0, np.zeros(t.shape)
    if left.size:
        mine, pulled = right[front.owned], np.zeros_like(right[front.owned])
        blocks.add_product(0.5, mine, left[front.boundary].T.copy(), y_bar)
        blocks.add_product(1.0, t, left[front.owned], pulled)
        blocks.add_upper(0.5, mine.T.copy(), pulled.T.copy(), middle)
    blocks.add_product(-1.0, y, outer, y_bar)
    blocks.add_upper(-1.0, y.T.copy(), y_bar.T.copy(), middle)
    middle.flat[:: len(t) + 1] += weight
    blocks.mirror(middle)
    blocks.solve(t, y_bar)
    blocks.solve(t, middle)
    t_bar[:] = middle.T
    blocks.solve_lower(t, t_bar)
    blocks.mirror(t_bar.T)


@compiled
def _scatter(entries: Floats, places: Ints, panels: Floats) -> None:
    for k in range(len(entries)):
        panels[np.uint64(places[k])] = entries[k]


@compiled
def _absorb(child: Floats, place: Ints, update: Floats, flat: Floats, o: int) -> None:
    """Add the upper triangle of a `child`'s update to a front's own update and to its panel."""
    s, count = len(update), len(place)
    panel, split = flat.reshape(o, s + o), np.searchsorted(place, s)
    for a in range(count):
        source, target = child[a], update[place[a]] if a < split else panel[place[a] - s]
        for b in range(a, split if a < split else count):
            target[np.uint64(place[b])] += source[b]
    for first in range(split, count, PAD):
        for a in range(split):
            for b in range(first, min(first + PAD, count)):
                panel[place[b] - s, place[a]] += child[a, b]


@compiled
def _inherit(place: Ints, outer: Floats, flat: Floats, o: int) -> Floats:
    """Return the symmetric block at `place` of a front, given its boundary block and its panel."""
    s, count = len(outer), len(place)
    panel, split = flat.reshape(o, s + o), np.searchsorted(place, s)
    block = np.zeros((count + -count % PAD, count + -count % PAD))
    for a in range(count):
        source, target = outer[place[a]] if a < split else panel[place[a] - s], block[a]
        for b in range(a + 1):
            target[b] = source[np.uint64(place[b])]
    blocks.mirror(block.T)
    return block
