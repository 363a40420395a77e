"""The Cholesky factor of a hierarchical matrix, and its inverse, with accumulated updates.

Each block is made once, from the left: what earlier blocks take from it is collected on the way
down the block tree, and only then joined with the kernel's own entries and truncated.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from ..._numerics import threads
from ..._numerics.jit import Floats
from .blocks import Block, Leaf, Split, solve, times, walk
from .low_rank import Entries, cross, row_space, sketch
from .storage import Slabs

# Up to this many entries, a block's updates are summed densely, which needs no truncation.
_SMALL = 200 * 200
# Threads only pay for blocks of this many entries.
_LEAST_TASK = 300 * 300
# The relative error of a tabulated kernel, below which there is only noise to fit.
ROUNDING = 3e-14


class Update(NamedTuple):
    """What is to be taken from a block: `dense` or `low_rank`, and ``a @ b.T`` for each pair."""

    dense: Floats | None
    low_rank: Leaf | None
    pairs: list[tuple[Any, Any]]


_NOTHING = Update(None, None, [])


class Sweep:
    """Solves ``X @ L.T = A`` block by block. Nodes are those of the plan's cluster tree.

    ``A`` is the kernel's `entries`, or without them the identity. A block of two nodes may be off
    by the product of their `slack`, or by rounding on the product of their `scale`.
    """

    def __init__(self, plan: Any, entries: Entries | None, slack: Floats, scale: Floats) -> None:
        self._plan, self._entries = plan, entries
        self._slack, self._scale = slack.tolist(), scale.tolist()
        self._start = plan.tree.start.tolist()
        self._size = (plan.tree.stop - plan.tree.start).tolist()
        self._first_leaf = len(self._size) // 2
        self._stored = Slabs().leaf

    def _threshold(self, t: int, s: int) -> float:
        rounding = self._scale[t] * self._scale[s] * (self._size[t] * self._size[s]) ** 0.5
        return max(self._slack[t] * self._slack[s], ROUNDING * rounding)

    def _sites(self, t: int) -> Any:
        return np.arange(self._start[t], self._start[t] + self._size[t])

    def _absorb(self, t: int, s: int, update: Update, *more: Leaf) -> Update:
        """Multiply out the pairs that have a leaf."""
        (m, n), (dense, inherited, _) = (self._size[t], self._size[s]), update
        terms: list[Any] = [*more, *([inherited] if inherited else [])]
        pairs = []
        for a, b in update.pairs:
            if isinstance(a, Split) and isinstance(b, Split):
                pairs.append((a, b))
            elif _rank(a) <= _rank(b):
                terms.append((a.u, b.u if a.v is None else times(b, a.v, n)))
            else:
                terms.append((times(a, b.v, m), b.u))
        if not terms:
            return Update(dense, None, pairs)
        u, v = (np.concatenate(side) for side in zip(*terms, strict=True))
        if m * n > _SMALL:
            return Update(None, Leaf(u, v), pairs)
        return Update(u.T @ v if dense is None else dense + u.T @ v, None, pairs)

    def _truncated(self, t: int, s: int, update: Update) -> Leaf:
        shape = m, n = self._size[t], self._size[s]
        middle = [max(a.width, b.width) for a, b in update.pairs]

        def product(batch: Floats, transposed: bool) -> Floats:
            size = n if transposed else m
            out = times(update.low_rank, batch, size, transposed)
            for (a, b), width in zip(update.pairs, middle, strict=True):
                first, second = (a, b) if transposed else (b, a)
                out += times(second, times(first, batch, width, True), size)
            return out

        return sketch(product, shape, self._threshold(t, s))

    def _parts(self, t: int, s: int, update: Update) -> list[list[Update]]:
        """Hand the update of a block down to its four parts."""
        dense, low_rank, pairs = self._absorb(t, s, update)
        if low_rank and low_rank is not update.low_rank and len(low_rank.u) > 64:
            low_rank = self._truncated(t, s, Update(None, low_rank, []))
        rows, columns = (
            (slice(None, half), slice(half, None))
            for half in (self._size[2 * t + 1], self._size[2 * s + 1])
        )
        return [
            [
                Update(
                    None if dense is None else dense[rows[i], columns[j]],
                    low_rank and Leaf(low_rank.u[:, rows[i]], low_rank.v[:, columns[j]]),  # type: ignore[index]
                    _present([(a.parts[i][k], b.parts[j][k]) for a, b in pairs for k in (0, 1)]),
                )
                for j in (0, 1)
            ]
            for i in (0, 1)
        ]

    def _dense(self, t: int, s: int, update: Update) -> Floats:
        """Return the block of ``A`` less its update."""
        m, n = self._size[t], self._size[s]
        dense, low_rank, pairs = self._absorb(t, s, update)
        block = self._entries(self._sites(t), self._sites(s)) if self._entries else np.zeros((m, n))
        if dense is not None:
            block -= dense
        if low_rank:
            block -= low_rank.u.T @ low_rank.v  # type: ignore[operator]
        for a, b in pairs:
            width = max(a.width, b.width)
            block -= _filled(a, m, width) @ _filled(b, n, width).T
        return block

    def _far(self, t: int, s: int, update: Update) -> Leaf:
        """Return the block of ``A`` less its update, in low rank."""
        count, threshold = self._size[t] * self._size[s], self._threshold(t, s)
        if count <= _SMALL:
            return Leaf(*row_space(self._dense(t, s, update), threshold, False))
        own = []
        if self._entries:
            queues = [self._plan.queues(t, s), self._plan.queues(s, t)]
            sites = [self._sites(t), self._sites(s)]
            u, v = cross(self._entries, sites, queues, 4 * threshold / count**0.5)
            own.append(Leaf(-u, v))
        u, v = self._truncated(t, s, self._absorb(t, s, update, *own))
        return Leaf(-u, v)

    def off_diagonal(self, t: int, s: int, update: Update, lower: Any) -> Block:
        """Return the block of ``X``, where `lower` is the diagonal block of ``L`` at `s`."""
        if not (self._size[t] and self._size[s]):
            return None
        if (max(t, s), min(t, s)) in self._plan.far:
            u, v = self._far(t, s, update)
            return self._stored(u, solve(lower, v)) if len(u) else None  # type: ignore[arg-type]
        if t >= self._first_leaf:
            return self._stored(solve(lower, self._dense(t, s, update)).T)
        updates, ((first, _), (below, last)) = self._parts(t, s, update), lower.parts

        def row(i: int) -> list[Block]:
            left = self.off_diagonal(2 * t + 1 + i, 2 * s + 1, updates[i][0], first)
            updates[i][1].pairs.extend(_present([(left, below)]))
            return [left, self.off_diagonal(2 * t + 1 + i, 2 * s + 2, updates[i][1], last)]

        large = self._size[t] * self._size[s] > _LEAST_TASK
        rows = threads.each(row, (0, 1)) if large else [row(0), row(1)]
        return Split(rows, self._size[2 * t + 1], self._size[2 * s + 1])

    def cholesky(self, diagonal: Floats, t: int = 0, update: Update = _NOTHING) -> Block:
        """Return the factor of ``A + diag(diagonal)``. Raise `LinAlgError` if there is none."""
        if not self._size[t]:
            return None
        if t >= self._first_leaf:
            block = self._dense(t, t, update)
            block.flat[:: len(block) + 1] += diagonal[self._sites(t)]
            root, failed = dpotrf(block.T, lower=True, overwrite_a=True)
            if failed or not np.isfinite(root[-1, -1]):
                raise np.linalg.LinAlgError
            return self._stored(root.T)
        updates, half = self._parts(t, t, update), self._size[2 * t + 1]
        first = self.cholesky(diagonal, 2 * t + 1, updates[0][0])
        below = self.off_diagonal(2 * t + 2, 2 * t + 1, updates[1][0], first)
        updates[1][1].pairs.extend(_present([(below, below)]))
        last = self.cholesky(diagonal, 2 * t + 2, updates[1][1])
        return Split([[first, None], [below, last]], half, half)

    def inverse(self, lower: Block, t: int = 0) -> Block:
        """Return ``inv(lower).T``, for the diagonal block of ``L`` at `t`."""
        if not isinstance(lower, Split):
            return lower and self._stored(solve(lower, np.eye(self._size[t])).T)
        (first, _), (below, last) = lower.parts
        head = self.inverse(first, 2 * t + 1)
        update = Update(None, None, _present([(head, below)]))
        above = self.off_diagonal(2 * t + 1, 2 * t + 2, update, last)
        return Split([[head, above], [None, self.inverse(last, 2 * t + 2)]], lower.rows, lower.rows)


def _present(pairs: list[tuple[Block, Block]]) -> list[tuple[Block, Block]]:
    return [(a, b) for a, b in pairs if a is not None and b is not None]


def _rank(block: Leaf | Split) -> float:
    """Order the factors of a product, so that the thinner is the one that is multiplied."""
    return np.inf if isinstance(block, Split) or block.v is None else len(block.u)


def _filled(block: Split, m: int, n: int) -> Floats:
    dense = np.zeros((m, n))
    for row, column, (u, v) in walk(block):
        part = u.T if v is None else u.T @ v
        dense[row : row + len(part), column : column + part.shape[1]] = part
    return dense
