"""Large arrays whose memory is used again by the next evaluation.

A sampler asks for the same few arrays thousands of times. The system hands out large blocks as
fresh pages and clears each one, which can cost a sixth of an evaluation.
"""

import weakref
from collections import defaultdict

import numpy as np

from .jit import Floats
from .tiles import aligned

_LEAST = 1 << 14
_recyclers: "weakref.WeakSet[Recycler]" = weakref.WeakSet()


class Recycler:
    """Lends arrays. A block returns when the last view of it dies, and is freed with the lender."""

    def __init__(self) -> None:
        self._idle: defaultdict[int, list[Floats]] = defaultdict(list)
        _recyclers.add(self)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Recycler, ()

    def empty(self, size: int) -> Floats:
        """Return an uninitialised vector; a large one starts on a cache line."""
        if size < _LEAST:
            return np.empty(size)
        try:
            block = self._idle[int(size)].pop()
        except IndexError:
            block = aligned(size)
        # Through a memoryview, views of `lent` keep `lent` itself alive and not just `block`.
        lent = np.frombuffer(block.data)
        weakref.finalize(lent, _take_back, weakref.ref(self), block)
        return lent


class _Rounding(Recycler):
    def empty(self, size: int) -> Floats:
        # Pages that are never touched cost nothing.
        return super().empty(1 << int(size - 1).bit_length())[:size]


#: For work that passes through many arrays of unlike sizes, such as a worker's on its shards.
shared = _Rounding()


def free_idle() -> None:
    """Free every block that is not lent, before work that needs blocks of other sizes."""
    for recycler in list(_recyclers):
        recycler._idle.clear()


def _take_back(lender: "weakref.ref[Recycler]", block: Floats) -> None:
    if (recycler := lender()) is not None:
        recycler._idle[len(block)].append(block)
