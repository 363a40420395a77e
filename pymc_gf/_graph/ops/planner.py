"""The one cache of plans: each is made when its source is first seen, and found again by contents.

A *plan* is all that an Op works out from geometry alone, and its *source* is the array that it is
made from, such as coordinates. An Op takes the source as its first input and asks its *planner* for
the matching plan, so no Op can meet a stale one. PyTensor caches Ops globally, so a planner is only
a name. The plan belongs to a `PlanCache`, which the source's variable holds, and is freed with the
graph. A cache is pickled without its plan, so a plan may depend on the processor.
"""

import hashlib
import threading
import weakref
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.layout import Layout, RowFactor, plan_layout
from ..._methods.method import Method
from ..._methods.plan import KernelProgram, Problem
from ..._numerics.jit import Floats
from ..._numerics.sections import after_fork, holding
from ..tools.tensors import Tensor


class BasePlanner(ABC):
    """Names a plan. A subclass must be hashable and picklable, as a frozen dataclass is."""

    @abstractmethod
    def build(self, source: Floats) -> Any:
        """Make the plan for `source`."""

    def length(self, plan: Any) -> int | None:
        """Return the length of the axes that `plan` sets, if it sets any."""
        return None

    def plan_cache(self) -> "PlanCache":
        """Return the object that keeps this planner's plan for as long as it lives."""
        return _plan_caches.get(self) or _plan_caches.setdefault(self, PlanCache(self))

    def plan(self, source: Floats) -> Any:
        """Return the plan for `source`, which is made only if it is not the one kept."""
        plan_cache = _plan_caches.get(self)
        if plan_cache is None:
            # Compiled code can outlive its graph, as under nutpie. It must not plan at each call.
            _orphans.append(plan_cache := self.plan_cache())
        return plan_cache.plan(source)


class CovariancePlanner(BasePlanner):
    """Names the plan of a covariance on rows: of one field, or of a sum of parts."""

    def layout(self, places: Floats) -> Any:
        """Return the layout of `places`: coordinates, with each row's role in a last column."""
        return self.plan(places)

    @abstractmethod
    def factor(self, layout: Any, problem: Problem, state: Floats | None = None) -> Any:
        """Return a `RowFactor`, or a `SumFactor`, which has the same methods."""

    @abstractmethod
    def white_length(self, places: Tensor) -> Tensor | int:
        """Return the length of the white noise that a square root takes, for a tensor."""


@dataclass(frozen=True)
class Planner(CovariancePlanner):
    """Names a method's layout. Expressions built on the same places have equal planners."""

    method: Method
    columns: tuple[int, ...]
    digest: bytes
    as_part: bool = False
    program: KernelProgram | None = None  #: Both are as in `PlanInput`.

    def build(self, source: Floats) -> Layout:
        return plan_layout(self.method, self.columns, source, self.as_part, self.program)

    def length(self, plan: Layout) -> int | None:
        return int(plan.plan.pairs.start[-1]) if self.program is None else None

    def factor(self, layout: Layout, problem: Problem, state: Floats | None = None) -> RowFactor:
        return RowFactor(layout, problem, state)

    def white_length(self, places: Tensor) -> Tensor | int:
        return places.shape[0]


class PlanCache:
    """Keeps the plan for the last source that its planner was given."""

    def __init__(self, planner: BasePlanner) -> None:
        self._planner = planner
        self._lock = threading.Lock()
        self.source: Floats | None = None
        self._plan: Any = None

    def plan(self, source: Floats) -> Any:
        return holding(self._lock, self._plan_for, source)

    def _plan_for(self, source: Floats) -> Any:
        if self.source is None or not np.array_equal(self.source, source):
            # The old plan is freed first, and none is left if making the new one fails.
            self.source = self._plan = None
            copy = np.array(source, np.float64, order="C")
            self._plan, self.source = self._planner.build(copy), copy
        return self._plan

    def __reduce__(self) -> tuple[Any, ...]:
        return BasePlanner.plan_cache, (self._planner,)


_plan_caches: "weakref.WeakValueDictionary[BasePlanner, PlanCache]" = weakref.WeakValueDictionary()
_orphans: "deque[PlanCache]" = deque(maxlen=8)


def planner_for(method: Method, columns: tuple[int, ...], places: Floats) -> Planner:
    """Return the planner for expressions that are built on these `places`."""
    return Planner(method, columns, digest_of(places))


def digest_of(array: Floats) -> bytes:
    return hashlib.blake2b(np.ascontiguousarray(array).data, digest_size=16).digest()


@after_fork
def _unlock_after_fork() -> None:
    for plan_cache in _plan_caches.values():
        plan_cache._lock = threading.Lock()
