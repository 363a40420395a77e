"""Plans, made when coordinates are first seen and found again by their contents.

Every Op takes the coordinates as an input and asks its planner for the matching layout, so no Op
can meet a stale plan. PyTensor caches Ops globally, so a planner is only a name: the plan belongs
to the variable that holds the coordinates, and is freed with the graph.
"""

import hashlib
import os
import threading
import weakref
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._engine.layout import Layout
from .._methods.method import Method
from .._numerics.jit import Floats


@dataclass(frozen=True)
class Planner:
    """Names a plan. Expressions that were built on the same places have equal planners."""

    method: Method
    columns: tuple[int, ...]
    digest: bytes

    def keeper(self) -> "Keeper":
        """Return the object that keeps this planner's layout for as long as it lives."""
        return _keepers.get(self) or _keepers.setdefault(self, Keeper(self))

    def layout(self, places: Floats) -> Layout:
        """Return the layout of `places`: coordinates, with each row's role in a last column."""
        keeper = _keepers.get(self)
        if keeper is None:
            # Compiled code can outlive its graph, as under nutpie. It must not plan at each call.
            _orphans.append(keeper := self.keeper())
        return keeper.layout(places)


class Keeper:
    """Keeps the layout of the last coordinates that its planner was given."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._lock = threading.Lock()
        self._last: tuple[Floats, Layout] | None = None

    def layout(self, places: Floats) -> Layout:
        with self._lock:
            if self._last is None or not np.array_equal(self._last[0], places):
                self._last = None
                layout = Layout(self._planner.method, self._planner.columns, places)
                self._last = places.copy(), layout
            return self._last[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Planner.keeper, (self._planner,)


_keepers: "weakref.WeakValueDictionary[Planner, Keeper]" = weakref.WeakValueDictionary()
_orphans: "deque[Keeper]" = deque(maxlen=8)


def planner_for(method: Method, columns: tuple[int, ...], places: Floats) -> Planner:
    """Return the planner for expressions that are built on these `places`."""
    digest = hashlib.blake2b(np.ascontiguousarray(places).data, digest_size=16).digest()
    return Planner(method, columns, digest)


def _unlock_after_fork() -> None:
    for keeper in _keepers.values():
        keeper._lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_after_fork)
