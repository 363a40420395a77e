"""Bases, and the planner of a sum. A basis names a part, and how the rows of any places read it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from ..._engine.parts.base import DiagonalPart, FieldPart, Relative
from ..._engine.sum_factor import SumFactor
from ..._engine.sums import Projector, Sum, Term
from ..._methods.dense import DensePlan
from ..._methods.plan import PrecisionPlan, Problem, Role
from ..._numerics.jit import Floats, Ints
from ..kernels import adapter
from ..ops.base import Input, Output, PlannedOp, Results
from ..ops.planner import CovariancePlanner, Planner
from ..tools.evaluate import present_value
from ..tools.tensors import Tensor


class TermBasis(ABC):
    """It must be hashable and picklable, as a frozen dataclass is."""

    @abstractmethod
    def read(self, places: Floats) -> Projector:
        """Return the part and its reading, for coordinates with each row's role after them."""


@dataclass(frozen=True)
class AtSites(TermBasis):
    """A field at the distinct places, by a method. At least `nugget` joins its variance."""

    planner: Planner
    nugget: float | Relative = 0.0

    def read(self, places: Floats) -> Projector:
        layout = self.planner.layout(places)
        assert isinstance(layout.plan, PrecisionPlan)
        return Projector.one_each(FieldPart(layout.plan, self.nugget), layout.site_of_row)


@dataclass(frozen=True)
class Labels(TermBasis):
    """An effect for each of the `count` labels in a `column`, or without one a single effect.

    The values are their variances if they are `independent`, and else their lower triangle.
    """

    column: int | None = None
    count: int = 1
    independent: bool = True

    def read(self, places: Floats) -> Projector:
        labels = np.zeros(len(places)) if self.column is None else places[:, self.column]
        if np.any((labels % 1 != 0) | (labels < 0) | (labels >= self.count)):
            raise ValueError(f"A label is not among the outputs of Coregion. {adapter.LABELS}")
        if self.independent:
            return Projector.one_each(DiagonalPart(self.count), labels.astype(np.int64))
        part = FieldPart(DensePlan(np.zeros(self.count, np.int8)))
        return Projector.one_each(part, labels.astype(np.int64))


@dataclass(frozen=True)
class EachRow(TermBasis):
    """White noise: an independent effect for each row."""

    def read(self, places: Floats) -> Projector:
        return Projector.one_each(DiagonalPart(len(places)), np.arange(len(places)))


class TermName(NamedTuple):
    basis: TermBasis
    roles: tuple[Role, ...]  #: Of the rows that read it.
    copies: int  #: As in `Term`.


@dataclass(frozen=True)
class SumPlanner(CovariancePlanner):
    """Names a sum. With `planned_apart`, its places start with the points that plan its fields."""

    terms: tuple[TermName, ...]
    digest: bytes
    planned_apart: bool = False
    signed: bool = False  #: As in `SumFactor`.
    portable: bool = field(default=False, kw_only=True)  #: As in `System`.

    def build(self, source: Floats) -> Sum:
        return Sum(*self._terms_at(source), self.portable)

    def _terms_at(self, source: Floats) -> tuple[list[Term], Ints]:
        """Return the terms, and the role of each row."""
        planned_at, roles = source, source[:, -1].astype(np.int8)
        if self.planned_apart:
            width = source.shape[1] // 2
            planned_at, source = source[:, [*range(width), -1]], source[:, width:]
        if not np.isfinite(source).all():
            raise ValueError("The coordinates hold NaN or infinity. Remove or fill in those rows.")
        terms = []
        for basis, readers, copies in self.terms:
            part, corners, weights = basis.read(
                planned_at if isinstance(basis, AtSites) else source
            )
            rows = np.flatnonzero(np.isin(roles, readers))
            terms.append(Term(Projector(part, corners[rows], weights[rows]), int(rows[0]), copies))
        return terms, roles

    def factor(self, layout: Sum, problem: Problem, state: Floats | None = None) -> SumFactor:
        return SumFactor(layout, problem, state, self.signed)

    def white_length(self, places: Tensor) -> Tensor | int:
        if all(isinstance(root, Constant) for root in graph_inputs([places])):
            return self.layout(present_value(places)).white_length
        return _WhiteLength(self)(places).astype("int64")


class _WhiteLength(PlannedOp):
    inputs = (Input("places", smooth=False),)
    outputs = (Output("length", (), smooth=False),)

    def compute(self, layout: Sum) -> Results:
        return {"length": layout.white_length}
