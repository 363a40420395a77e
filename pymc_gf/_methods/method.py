"""The settings that a user passes as `method`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from .._geometry.coordinates import Geometry
from .._geometry.metric import freeze_metric
from .._numerics.jit import Floats, Ints
from .plan import Plan


@dataclass(frozen=True)
class Method(ABC):
    """Immutable settings from which plans are made."""

    metric: Any | Callable[[Floats], Floats] | None = field(default=None, kw_only=True)

    #: Whether its plans are `PrecisionPlan`s, so that its fields can be parts of a sum.
    _can_be_part: ClassVar[bool] = False
    #: Whether even a lone field is predicted as a part, by the engine.
    _predicts_as_part: ClassVar[bool] = False
    #: Whether it chooses its pairs while it factorises. It then gets the kernel as a program.
    _adapts: ClassVar[bool] = False
    #: Whether it adds noise after compressing the kernel, and so takes a problem's `nugget`.
    _exact_noise: ClassVar[bool] = False
    #: Whether it relies on points being near or far.
    _geometric: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "metric", freeze_metric(self.metric))

    @abstractmethod
    def _plan(self, points: Floats, roles: Ints) -> Plan:
        """Plan for `points`, which are sorted by role and already measured in the metric."""

    def _plan_part(self, points: Floats, roles: Ints) -> Plan:
        """As `_plan`, for a part of a sum, whose data sites are not known but inferred."""
        return self._plan(points, roles)

    @abstractmethod
    def _finer(self) -> "Method":
        """Return a setting that is several times more accurate."""

    def _coarser(self) -> "Method | None":
        """Return a setting that is several times faster and has about the same mode, if any."""
        return None

    def __str__(self) -> str:
        """Return the call that makes this setting."""
        shown = [f for f in fields(self) if f.repr and getattr(self, f.name) != f.default]
        if isinstance(self.metric, Geometry):
            shown = [f for f in shown if f.name != "metric"]
        listed = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in shown)
        return f"gf.{type(self).__name__}({listed})"

    def _for_summands(self) -> "Method":
        """Return the method that predicts one summand of a sum."""
        return self

    def _detail(self) -> float:
        """Return how many steps of `_finer` lie between the default setting and this one."""
        return 0.0

    @property
    def _takes_program(self) -> bool:
        """Whether a problem's values are the numbers of a program, and not the kernel at pairs."""
        return self._adapts

    def _streams(self, count: int) -> bool:
        """Say whether the density of so many data is better off with the kernel as a program."""
        return False

    def _with_program(self, program: Any) -> "Method":
        """Return the method whose plans call this kernel, or with None the one that calls none."""
        return self
