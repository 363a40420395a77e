"""Symmetric H2-matrices: far blocks ``Q[t] @ S @ Q[s].T``, and dense near blocks.

A matrix is one vector of *entries*: each level's couplings ``S``, then the near blocks. The bases
are orthonormal, so the nearest such matrix to any other is found block by block.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from ..._numerics import memory, threads
from ..._numerics.jit import Floats, Ints, compiled
from ..._numerics.pairs import running_total
from .basis import NestedBasis

# In multiply-adds.
_GRAIN = 2_000_000


class H2Space:
    """The matrices with this `basis` and these `pairs`: far ones by level, then the near ones."""

    def __init__(self, basis: NestedBasis, pairs: list[Ints]) -> None:
        self.basis, self.pairs = basis, pairs
        self._ranks = [t.shape[3] for t in basis.transfers] + [basis.transfers[-1].shape[2]]
        sizes = [level.shape[1] * k * k for level, k in zip(pairs, self._ranks, strict=True)]
        self._start = running_total(np.array(sizes))
        self.size = int(self._start[-1])
        memory.require(self.size, "The H2-matrix", "Lower its `degree` or `growth`")

    def blocks(self, entries: Floats) -> list[Floats]:
        """Return views of shape ``(pairs, rank, rank)``, one for each list of pairs."""
        parts = np.split(entries, self._start[1:-1])
        return [part.reshape(-1, k, k) for part, k in zip(parts, self._ranks, strict=True)]

    def add_outer(self, batch: Floats, entries: Floats) -> None:
        """Add the projection of ``batch.T @ batch`` to `entries`."""
        levels = self.basis.forward(self.basis.to_slots(batch))
        for pairs, blocks, values in zip(self.pairs, self.blocks(entries), levels, strict=True):
            threads.over_ranges(
                lambda i, j, p=pairs, b=blocks, v=values: _add_outer(p, i, j, v, b),  # type: ignore[misc]
                len(blocks),
                _GRAIN // (len(batch) * blocks.shape[1] ** 2) + 1,
            )

    def times(self, entries: Floats, batch: Floats) -> Floats:
        """Return ``batch @ matrix``."""
        levels = self.basis.forward(self.basis.to_slots(batch))
        steps = list(zip(self.pairs, self.blocks(entries), levels, strict=True))
        large = self.size * len(batch) > _GRAIN
        coupled = threads.each(_couple_step, steps) if large else list(map(_couple_step, steps))
        for level in range(len(coupled) - 1):
            coupled[level + 1] += self.basis.down(level, coupled[level])
        return self.basis.to_cells(coupled[-1])


@compiled
def _add_outer(pairs: Ints, start: int, stop: int, values: Floats, blocks: Floats) -> None:
    _, count, rank = values.shape
    for pair in range(start, stop):
        left, right, block = values[pairs[0, pair]], values[pairs[1, pair]], blocks[pair]
        if count > 2:
            block += left.T @ right
            continue
        for r in range(count):
            for i in range(rank):
                for j in range(rank):
                    block[i, j] += left[r, i] * right[r, j]


def _couple_step(step: tuple[Ints, Floats, Floats]) -> Floats:
    return _couple(*step)


@compiled
def _couple(pairs: Ints, blocks: Floats, values: Floats) -> Floats:
    out = np.zeros_like(values)
    _, count, rank = values.shape
    for pair in range(len(blocks)):
        t, s, block = pairs[0, pair], pairs[1, pair], blocks[pair]
        if count > 2:
            out[t] += values[s] @ block.T
            if t != s:
                out[s] += values[t] @ block
            continue
        for r in range(count):
            right, mirrored = values[s, r], out[s, r]
            for i in range(rank):
                total, scale = 0.0, values[t, r, i] * (t != s)
                for j in range(rank):
                    total += block[i, j] * right[j]
                for j in range(rank):
                    mirrored[j] += scale * block[i, j]
                out[t, r, i] += total
    return out


def interpolate_kernel(space: H2Space, between: Callable[[Ints, Ints], Floats]) -> Floats:
    """Return the entries of a kernel, which is given `between` any two lists of cells.

    A coupling interpolates the kernel at as many cells of each cluster as its basis has functions.
    They are chosen among those of its children, by pivoting, so the cost is linear.
    """
    basis, entries = space.basis, np.zeros(space.size)
    blocks = space.blocks(entries)
    # Spare slots point at any cell. No basis reads them, and no product returns them.
    cells = basis.to_slots(np.arange(0.0, len(basis.slot))[None])[:, 0].astype(np.int64)
    at_cells = np.broadcast_to(np.eye(cells.shape[1]), (len(cells), *blocks[-1].shape[1:]))
    inverse = at_cells
    for level in range(basis.depth + 1, -1, -1):
        if level <= basis.depth:
            transfer = basis.transfers[level]
            candidates = at_cells.reshape(*transfer.shape[:2], *at_cells.shape[1:]) @ transfer
            candidates = candidates.reshape(len(transfer), -1, transfer.shape[3])
            pivots = [linalg.qr(rows.T, mode="r", pivoting=True)[1] for rows in candidates]
            chosen = np.array(pivots)[:, : transfer.shape[3]]
            cells = np.take_along_axis(cells.reshape(len(transfer), -1), chosen, 1)
            at_cells = np.take_along_axis(candidates, chosen[:, :, None], 1)
            inverse = np.linalg.pinv(at_cells, 1e-12)
        rows, columns = space.pairs[level]
        for t in np.unique(rows):
            mine = np.flatnonzero(rows == t)
            values = between(cells[columns[mine]].ravel(), cells[t]) @ inverse[t].T
            values = inverse[columns[mine]] @ values.reshape(len(mine), cells.shape[1], -1)
            blocks[level][mine] = values.swapaxes(1, 2)
    return entries
