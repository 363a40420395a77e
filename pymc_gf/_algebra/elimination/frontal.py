"""The multifrontal factor ``M = L @ L.T``, its products and solves, and its reverse pass.

A front's panel is ``[Y, T]``: its columns of ``L`` as rows, with ``T`` upper triangular.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._numerics import blocks, threads
from ..._numerics.jit import Floats, Ints, compiled
from ..._numerics.pairs import running_total
from ..._numerics.tiles import PAD
from . import subtrees
from .design import DataRows, add_rows, read_rows
from .dissection import Dissection, Front

_GRAIN = 200_000
# Up to this many vectors are solved for one by one. More go together, as a matrix.
_MOST_SINGLY = 3
# A node with many children holds so many of their updates at once.
_MOST_UPDATES = 16


class _Reverse(NamedTuple):
    """The seeds of a reverse pass, as columns, and the arrays that it fills."""

    weight: float
    left: Floats
    right: Floats
    adjoint: Floats
    products: Floats


class Cholesky:
    """A factor in `panels`, a vector of ``plan.size`` entries. Batches have shape ``(r, n)``.

    If the plan has a design, `data` is ``plan.data`` with its numbers.
    """

    def __init__(self, plan: Dissection, panels: Floats, data: DataRows | None = None) -> None:
        self._plan, self._panels, self._data = plan, panels, plan.data if data is None else data

    def _panel(self, front: Front, panels: Floats | None = None) -> Floats:
        s, o = len(front.boundary), front.owned.stop - front.owned.start
        return (self._panels if panels is None else panels)[front.panel].reshape(o, s + o)

    def _parts(self, front: Front, panels: Floats | None = None) -> tuple[Floats, Floats]:
        panel, s = self._panel(front, panels), len(front.boundary)
        return panel[:, :s], panel[:, s:]

    def factor(self, entries: Floats, diagonal: Floats) -> bool:
        """Factorise the matrix of these `entries` plus a `diagonal`; say whether that succeeded."""
        self.load([entries])
        self._panels[self._plan.pivots[self._plan.position]] += diagonal
        return self.eliminate()

    def load(self, pieces: Sequence[Floats]) -> None:
        """Put the matrix in the panels. Its entries are the `pieces`, one after another."""
        plan, panels, done = self._plan, self._panels, 0
        threads.over_ranges(lambda i, j: panels[i:j].fill(0.0), len(panels), _GRAIN)
        for piece in pieces:
            _in_ranges(_scatter, piece, plan.entries[done : done + len(piece)], panels)
            done += len(piece)
        panels[plan.padding] = 1.0

    def eliminate(self) -> bool:
        """Factorise what was loaded, plus the design's term; say whether that succeeded."""
        with threads.working():
            return self._eliminate(0) is not None

    def _eliminate(self, node: int) -> Floats | None:
        """Return the upper triangle of the update to the boundary, or None on failure."""
        plan = self._plan
        if plan.is_small[node]:
            ok, update = subtrees.factor(plan.arrays, node, self._panels, self._data)
            return update if ok else None
        front = plan.front(node)
        panel, (y, t) = self._panel(front), self._parts(front)
        update = np.zeros((y.shape[1],) * 2)
        for first in range(0, len(front.children), _MOST_UPDATES):
            children = front.children[first : first + _MOST_UPDATES]
            updates = threads.each(self._eliminate, children)
            if any(one is None for one in updates):
                return None
            for child in children:
                subtrees.absorb(updates.pop(0), plan.front(child).in_parent, update, panel)
        if len(front.tiny) and not subtrees.factor_into(
            plan.arrays, front.tiny, self._panels, self._data, update, panel
        ):
            return None
        add_rows(self._data, node, update, panel)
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

    def _solve_singly(self, batch: Floats, lower: bool, upper: bool) -> Floats:
        """Solve for a few vectors, with the small subtrees shared among the threads."""
        plan, panels = self._plan, self._panels
        fronts, (ranges, others) = plan.arrays, plan.small_subtrees
        sizes = running_total(np.diff(fronts.panel_start[ranges]).ravel())
        x, solved = np.zeros(plan.length), np.empty(batch.shape)

        def up(start: int, stop: int) -> Floats:
            above = np.zeros(plan.length)
            for first, end in ranges[start:stop]:
                subtrees.solve_up(fronts, first, end, panels, x, above)
            return above

        def down(start: int, stop: int) -> None:
            for first, end in ranges[start:stop]:
                subtrees.solve_down(fronts, first, end, panels, x)

        for vector, out in zip(batch, solved, strict=True):
            x[plan.position] = vector
            if lower:
                x += sum(threads.over_ranges(up, sizes, 5 * _GRAIN))
                for node in others[::-1]:
                    subtrees.solve_up(fronts, node, node + 1, panels, x, x)
            if upper:
                for node in others:
                    subtrees.solve_down(fronts, node, node + 1, panels, x)
                threads.over_ranges(down, sizes, 5 * _GRAIN)
            x.take(plan.position, out=out)
        return solved

    def solve(self, batch: Floats) -> Floats:
        """Apply ``inv(M)``."""
        if len(batch) <= _MOST_SINGLY:
            return self._solve_singly(batch, lower=True, upper=True)
        return self.solve_upper(self.solve_lower(batch))

    def solve_lower(self, batch: Floats) -> Floats:
        """Apply ``inv(L)``."""
        if len(batch) <= _MOST_SINGLY:
            return self._solve_singly(batch, lower=True, upper=False)
        x, (ranges, fronts) = self._columns(batch), self._plan.for_batches
        for first, end in ranges:
            subtrees.solve_batch_up(self._plan.arrays, first, end, self._panels, x)
        for front in reversed(fronts):
            (y, t), rest = self._parts(front), x[front.boundary]
            blocks.solve(t, x[front.owned], transposed=True)
            blocks.add_product(-1.0, y.T, x[front.owned], rest)
            x[front.boundary] = rest
        return self._batch(x, batch)

    def solve_upper(self, batch: Floats) -> Floats:
        """Apply ``inv(L.T)``."""
        if len(batch) <= _MOST_SINGLY:
            return self._solve_singly(batch, lower=False, upper=True)
        x, (ranges, fronts) = self._columns(batch), self._plan.for_batches
        for front in fronts:
            y, t = self._parts(front)
            blocks.add_product(-1.0, y, x[front.boundary], x[front.owned])
            blocks.solve(t, x[front.owned])
        for first, end in ranges:
            subtrees.solve_batch_down(self._plan.arrays, first, end, self._panels, x)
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
        """Return the gradient in ``M`` of ``weight * logdet() + sum(left * times_lower(right))``.

        It is the symmetric matrix, at the given entries. `scratch` is as long as the panels.
        """
        self.adjoint(weight, left, right, scratch)
        return self.read(scratch, slice(None))

    def read(self, panels: Floats, entries: slice, out: Floats | None = None) -> Floats:
        """Return what `panels` hold at these `entries` of the matrix."""
        places = self._plan.entries[entries]
        out = np.empty(len(places)) if out is None else out
        _in_ranges(_gather, out, places, panels)
        return out

    def adjoint(self, weight: float, left: Floats, right: Floats, adjoint: Floats) -> Floats:
        """Fill panels with the `adjoint` of `reverse`, from which `read` takes entries.

        For a `weight` of one alone this is selected inversion. Return the products of the design
        with it, as `read_rows` writes them.
        """
        products = np.empty((len(self._data.place), self._data.weights.shape[1]))
        task = _Reverse(weight, self._columns(left), self._columns(right), adjoint, products)
        with threads.working():
            self._reverse_from(0, np.empty((0, 0)), task)
        return products

    # A closure that called itself would keep the panels alive until a garbage collection.
    def _reverse_from(self, node: int, outer: Floats, task: _Reverse) -> None:
        plan, data, (weight, left, right, adjoint, products) = self._plan, self._data, task
        if weight == 1 and not left.size and plan.is_small[node]:
            subtrees.invert(plan.arrays, node, self._panels, data, outer, adjoint, products)
            return
        front = plan.front(node)
        panel, bars = self._panel(front, adjoint), self._parts(front, adjoint)
        _reverse_front(front, *self._parts(front), weight, left, right, outer, *bars)
        read_rows(data, node, outer, panel, products)

        def descend(child: int) -> None:
            inherited = subtrees.inherit(plan.front(child).in_parent, outer, panel)
            self._reverse_from(child, inherited, task)

        children = front.children
        if len(front.tiny) and weight == 1 and not left.size:
            arrays = plan.arrays, front.tiny, self._panels, data, outer, panel
            subtrees.invert_below(*arrays, adjoint, products)
        else:
            children = [*children, *front.tiny.tolist()]
        if plan.is_small[node]:
            for child in children:
                descend(child)
        else:
            threads.each(descend, children)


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


def _in_ranges(move: Callable[..., None], entries: Floats, places: Ints, panels: Floats) -> None:
    threads.over_ranges(lambda i, j: move(entries[i:j], places[i:j], panels), len(entries), _GRAIN)


@compiled
def _scatter(entries: Floats, places: Ints, panels: Floats) -> None:
    for k in range(len(entries)):
        panels[places[k]] = entries[k]


@compiled
def _gather(entries: Floats, places: Ints, panels: Floats) -> None:
    for k in range(len(entries)):
        entries[k] = panels[places[k]]
