"""Plans, made when coordinates are first seen and found again by their contents.

Every Op takes the coordinates as an input and asks its planner for the matching layout, so no Op
can meet a stale plan, and none has to carry one through pickling or compilation.
"""

import hashlib
import os
import threading
import weakref
from collections import deque
from typing import Any

import numpy as np

from .._methods.layout import Layout
from .._methods.protocol import Method
from .._numerics.jit import Floats

_planners: "weakref.WeakValueDictionary[tuple[Any, ...], Planner]" = weakref.WeakValueDictionary()
_orphans: "deque[Planner]" = deque(maxlen=8)


class Planner:
    """Keeps the layout of the last coordinates that it was given. Get one from `planner_for`."""

    def __init__(self, key: tuple[Any, ...]) -> None:
        self.key = key
        self.method: Method = key[0]
        self.columns: tuple[int, ...] = key[1]
        self._lock = threading.Lock()
        self._last: tuple[Floats, Layout] | None = None

    def layout(self, places: Floats) -> Layout:
        """Return the layout of `places`: coordinates, with each row's role in a last column."""
        with self._lock:
            if self._last is None or not np.array_equal(self._last[0], places):
                self._last = None
                self._last = places.copy(), Layout(self.method, self.columns, places)
            return self._last[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return planner_with_key, (self.key,)

    def __repr__(self) -> str:
        return repr(self.method)


def planner_with_key(key: tuple[Any, ...]) -> Planner:
    """Return the living planner with this key, or a new one."""
    return _planners.get(key) or _planners.setdefault(key, Planner(key))


def planner_in_use(key: tuple[Any, ...]) -> Planner:
    """As `planner_with_key`, for compiled code, which holds no reference of its own.

    Such code can outlive its model, as a model compiled by nutpie may. The last few planners that
    had to be made anew are kept, or each call would plan again.
    """
    planner = _planners.get(key)
    if planner is None:
        planner = planner_with_key(key)
        _orphans.append(planner)
    return planner


def planner_for(method: Method, columns: tuple[int, ...], places: Floats) -> Planner:
    """Return a planner that is shared by all expressions built on these same `places`."""
    digest = hashlib.blake2b(np.ascontiguousarray(places).data, digest_size=16).digest()
    return planner_with_key((method, columns, places.shape, digest))


def _unlock_after_fork() -> None:
    for planner in _planners.values():
        planner._lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_after_fork)
