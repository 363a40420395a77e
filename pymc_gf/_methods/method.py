"""The settings that a user passes as `method`, and what the package asks of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

from .._geometry.coordinates import Geometry
from .._geometry.metric import freeze_metric
from .._numerics.jit import Floats, Ints
from .plan import KernelProgram, Plan


class PlanInput(NamedTuple):
    """The sites that a plan is made for, and how it will be used."""

    points: Floats  #: Sorted by role, and already measured in the metric.
    roles: Ints
    #: Whether it is for a part of a sum, whose data sites are not known but inferred.
    as_part: bool = False
    #: If the plan is to call the kernel itself. A problem's values are then this program's numbers.
    program: KernelProgram | None = None


@dataclass(frozen=True)
class Method(ABC):
    """Immutable settings from which plans are made.

    A new method defines `_plan` and `_finer`, and then serves for a lone field. The rest has
    defaults. The flags say what else its plans can do, and are set as follows:

    =================  =====  =======  ==============  =======  ===============
    flag               Dense  HMatrix  SparseCholesky  Wavelet  AdaptiveHMatrix
    =================  =====  =======  ==============  =======  ===============
    _can_be_part       yes    yes      without rho     yes      no
    _predicts_as_part  no     no       no              yes      no
    _exact_noise       yes    yes      no              no       no
    _adapts            no     no       no              no       yes
    _geometric         no     yes      yes             yes      yes
    =================  =====  =======  ==============  =======  ===============
    """

    metric: Any | Callable[[Floats], Floats] | None = field(default=None, kw_only=True)

    #: Whether its plans are `PrecisionPlan`s, so that its fields can be parts of a sum.
    _can_be_part: ClassVar[bool] = False
    #: Whether its factors cannot predict, so that even a lone field is predicted as a part.
    _predicts_as_part: ClassVar[bool] = False
    #: Whether its factors are `ExactNoiseFactor`s, which add noise after compressing the kernel.
    _exact_noise: ClassVar[bool] = False
    #: Whether it chooses its pairs while it factorises. It then always gets a `KernelProgram`.
    _adapts: ClassVar[bool] = False
    #: Whether it relies on points being near or far.
    _geometric: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "metric", freeze_metric(self.metric))

    def __str__(self) -> str:
        """Return the call that makes this setting."""
        shown = [f for f in fields(self) if getattr(self, f.name) != f.default]
        if isinstance(self.metric, Geometry):
            shown = [f for f in shown if f.name != "metric"]
        listed = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in shown)
        return f"gf.{type(self).__name__}({listed})"

    @abstractmethod
    def _plan(self, sites: PlanInput) -> Plan:
        """Work out all that depends on the `sites` alone."""

    def _streams(self, count: int) -> bool:
        """Say whether the density of so many data is better off with a `KernelProgram`."""
        return False

    # Other settings, for checks of accuracy, coarse models and summands.

    @abstractmethod
    def _finer(self) -> "Method":
        """Return a setting that is several times more accurate."""

    def _coarser(self) -> "Method | None":
        """Return a setting that is several times faster and has about the same mode, if any."""
        return None

    def _detail(self) -> float:
        """Return how many steps of `_finer` lie between the default setting and this one."""
        return 0.0

    def _for_summands(self) -> "Method":
        """Return the method that predicts one summand of a sum."""
        return self
