"""A sum whose fields reach most new rows by extension. It gives joint draws, and nothing else."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..._engine.extended import ExtendedFactor, ExtendedLayout, ExtendedSum
from ..._methods.plan import Problem
from ..._numerics.jit import Floats
from ..kernels import adapter
from ..kernels.program import Frozen, Program, record
from ..ops.planner import Planner
from ..tools.tensors import Tensor
from .base import Gaussian
from .bases import AtSites, SumPlanner
from .components import Component
from .terms import SumBuilder


class _ExtendedField(Planner):
    def build(self, source: Floats) -> Any:
        return ExtendedLayout(self.method, self.columns, source)


@dataclass(frozen=True)
class _ExtendedPlanner(SumPlanner):
    programs: tuple[Program, ...] = ()  #: The kernel of each field.

    def build(self, source: Floats) -> Any:
        sites = {i: t.basis for i, t in enumerate(self.terms) if isinstance(t.basis, AtSites)}
        fields: dict[int, Any] = {
            index: (basis.planner.layout(source), program.bind_pairs)
            for (index, basis), program in zip(sites.items(), self.programs, strict=True)
        }
        return ExtendedSum(*self._terms_at(source), fields)

    def factor(self, layout: Any, problem: Problem, state: Floats | None = None) -> Any:
        return ExtendedFactor(layout, problem, state, self.signed)


class ExtendedBuilder(SumBuilder):
    """Its blocks are the data and the new rows."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._programs: list[Program] = []
        self._numbers: list[Tensor] = []

    def _field_planner(self, component: Component) -> Planner:
        kernel_at = partial(adapter.pair_values, component.kernels, self._X)
        program, numbers = record(kernel_at, self._X.shape[0])
        self._programs.append(program)
        self._numbers.append(Frozen()(numbers))
        return _ExtendedField(**vars(super()._field_planner(component)))

    def gaussian(self, noise: Tensor, *, signed: bool = False) -> Gaussian:
        self._loadings += self._numbers
        whole = super().gaussian(noise, signed=signed)
        planner = _ExtendedPlanner(**vars(whole.planner), programs=tuple(self._programs))
        whole.places.tag.plan.append(planner.plan_cache())
        return replace(whole, planner=planner)
