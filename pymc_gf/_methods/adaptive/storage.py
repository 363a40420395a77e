"""Where the leaves of a hierarchical matrix lie: in slabs while it is made, then in one vector."""

import threading
from collections import deque
from collections.abc import Iterator

import numpy as np

from ..._numerics.jit import Floats
from .blocks import Block, Leaf, Split

# Allocators keep smaller arrays when they are freed, and give those above 32 MB back to the system.
_SLAB = 4_200_000
_LINE = 8


class Slabs:
    """Stores leaves side by side, each at the same offset in a cache line whichever thread asks."""

    def __init__(self) -> None:
        self._free, self._lock = np.empty(0), threading.Lock()

    def _copy(self, array: Floats) -> Floats:
        size = array.size + -array.size % _LINE
        with self._lock:
            if len(self._free) < size:
                self._free = np.empty(max(size, _SLAB))
            place, self._free = self._free[: array.size], self._free[size:]
        place = place.reshape(array.shape)
        place[:] = array
        return place

    def leaf(self, u: Floats, v: Floats | None = None) -> Leaf:
        """Return a leaf that can be part of a `Split`."""
        return Leaf(self._copy(u), None if v is None else self._copy(v))


# A block is stored as a header of four numbers, and then its parts or its arrays.
_NONE, _DENSE, _LOW_RANK, _SPLIT = range(4)


def _pieces(block: Block) -> Iterator[Floats]:
    if block is None:
        yield np.full(4, float(_NONE))
    elif isinstance(block, Split):
        yield np.array([_SPLIT, block.rows, block.columns, 0.0])
        for part in (*block.parts[0], *block.parts[1]):
            yield from _pieces(part)
    else:
        u, v = block
        yield np.array([_DENSE, *u.shape, 0.0] if v is None else [_LOW_RANK, *u.shape, v.shape[1]])
        yield from (array.ravel() for array in block if array is not None)


def flatten(head: Floats, owner: list[Block]) -> Floats:
    """Return one vector of `head` and the block in `owner`, which is taken out of it.

    If nothing else holds the block, its slabs are freed as the vector fills.
    """
    pieces = deque([head, *_pieces(owner.pop())])
    flat, at = np.empty(sum(map(len, pieces))), 0
    while pieces:
        piece = pieces.popleft()
        flat[at : at + len(piece)] = piece
        at += len(piece)
    return flat


def revive(flat: Floats, at: int = 0) -> tuple[Block, int]:
    """Return the block that starts `at` a place in `flat`, as views, and where it ends."""
    kind, a, b, c = map(int, flat[at : at + 4].tolist())
    at += 4
    if kind == _NONE:
        return None, at
    if kind == _SPLIT:
        parts = []
        for _ in range(4):
            part, at = revive(flat, at)
            parts.append(part)
        return Split([parts[:2], parts[2:]], a, b), at
    middle, end = at + a * b, at + a * (b + c)
    v = flat[middle:end].reshape(a, c) if kind == _LOW_RANK else None
    return Leaf(flat[at:middle].reshape(a, b), v), end
