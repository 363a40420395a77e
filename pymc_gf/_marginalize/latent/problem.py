"""A marginalised model on arrays: it turns a few vectors into the engine's numbers.

Those vectors are the *sources*: the factors of the coefficients, the values of each planned part,
and the packed parameters of each term's rows. They are all that the model's graph has to compute.
"""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.elimination import Design
from ..._engine.mode import Derivatives, Mode, RowDensity, SystemValues
from ..._engine.parts.base import Copies, Part
from ..._engine.parts.stacks import Independent, Stack
from ..._engine.system import System
from ..._graph.ops.laplace import Solution
from ..._graph.tools.row_function import BoundRows, RowFunction
from ..._numerics import packing
from ..._numerics.jit import Floats
from ..affine.maps import Coefficients, Linear, ParametricMap
from ..degrees import Degree, degrees
from .warm_start import WarmStart


class PlainPart(NamedTuple):
    """A part whose values follow from the coefficients."""

    part: Part
    values: Linear


class PlannedPart:
    """Some `fields`, each with `copies` of the part that `make` returns. Its values are a source.

    With a `band` the fields are a `Stack`, and otherwise independent. A plan may depend on the
    processor, so it is made again after pickling.
    """

    def __init__(self, make: Callable[[], Part], fields: int, copies: int, band: int) -> None:
        self._make, self._fields, self._copies, self._band = make, fields, copies, band
        self._copied: dict[Part, Part] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return PlannedPart, (self._make, self._fields, self._copies, self._band)

    @cached_property
    def one(self) -> Part:
        return self._make()

    def for_values(self, values: Floats) -> Part:
        if (one := self.one.for_values(values)) not in self._copied:
            self._copied.setdefault(one, self._whole(one))
        return self._copied[one]

    def _whole(self, one: Part) -> Part:
        field = one if self._copies == 1 else Copies(one, self._copies)
        if self._band:
            return Stack(field, self._fields, self._band)
        return field if self._fields == 1 else Independent(field, self._fields)

    def release(self) -> None:
        self._copied = {}
        vars(self).pop("one", None)


class RowBlock(NamedTuple):
    """Consecutive rows that have one density."""

    name: str
    function: RowFunction
    y: Floats  #: The function's data, unless it holds them itself.
    rows: slice
    width: int  #: The number of predictors that it reads.


class _Stacked:
    """The densities of several terms as one. Rows with fewer predictors ignore the last ones."""

    def __init__(self, terms: Sequence[RowBlock], densities: Sequence[BoundRows]) -> None:
        self._each = [
            (density, np.s_[term.rows, : term.width], np.s_[term.rows, : term.width, : term.width])
            for term, density in zip(terms, densities, strict=True)
        ]

    def value(self, eta: Floats) -> Floats:
        return np.concatenate([density.value(eta[own]) for density, own, _ in self._each])

    def gradient(self, eta: Floats) -> Floats:
        gradient = np.zeros(eta.shape)
        for density, own, _ in self._each:
            gradient[own] = density.gradient(eta[own])
        return gradient

    def derivatives(self, eta: Floats) -> Derivatives:
        value, gradient = np.empty(len(eta)), np.zeros(eta.shape)
        curvature = np.zeros(eta.shape + eta.shape[1:])
        for density, own, block in self._each:
            value[own[0]], gradient[own], curvature[block] = density.derivatives(eta[own])
        return Derivatives(value, gradient, curvature)

    def curvature_pullback(self, eta: Floats, curvature_bar: Floats) -> Floats:
        bar = np.zeros(eta.shape)
        for density, own, block in self._each:
            bar[own] = density.curvature_pullback(eta[own], curvature_bar[block])
        return bar

    def parameters_pullback(
        self, eta: Floats, gradient_bar: Floats, curvature_bar: Floats
    ) -> Floats:
        """Return the adjoints of each term's packed parameters, one after another."""
        bars = [
            density.parameters_pullback(eta[own], gradient_bar[own], curvature_bar[block])
            for density, own, block in self._each
        ]
        return np.concatenate(bars)


class AtSources(NamedTuple):
    """The engine's view of a model at one value of its parameters."""

    system: System
    values: SystemValues
    density: RowDensity
    of_terms: Sequence[RowDensity]
    coefficients: Floats


class LatentProblem:
    """Threads can share it. It pickles without its systems, which are made again."""

    def __init__(
        self,
        coefficients: Coefficients,
        parts: Sequence[PlainPart | PlannedPart],
        predictors: ParametricMap,
        terms: Sequence[RowBlock],
    ) -> None:
        self._arguments = coefficients, parts, predictors, terms
        self.coefficients, self.parts, self._predictors, self.terms = self._arguments
        self._width = max(term.width for term in terms)
        self._design = Design(predictors.start, predictors.columns, self._width)
        self._systems: dict[tuple[Part, ...], System] = {}
        self._warm_start, self._last = WarmStart(), threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return LatentProblem, self._arguments

    def release(self) -> None:
        """Free the memory that can be had again. Compiled code keeps a problem alive for good."""
        self._systems, self._warm_start, self._last = {}, WarmStart(), threading.local()
        for part in self.parts:
            if isinstance(part, PlannedPart):
                part.release()

    @cached_property
    def degrees(self) -> list[Degree]:
        """The degree of each term's log density in its predictors."""
        graphs = ((term.function.graph.value, term.function.eta) for term in self.terms)
        return [degrees(value, [eta]).get(value, Degree(0)) for value, eta in graphs]

    def at(self, sources: Sequence[Floats]) -> AtSources:
        first, last = len(self.coefficients.factors), len(sources) - len(self.terms)
        factors, fields, parameters = sources[:first], sources[first:last], sources[last:]
        coefficients, of_fields = self.coefficients.evaluate(factors), iter(fields)
        parts, values = [], []
        for source in self.parts:
            if isinstance(source, PlainPart):
                values.append(source.values(coefficients))
                parts.append(source.part)
            else:
                values.append(np.require(next(of_fields), requirements=["C", "W"]))
                parts.append(source.for_values(values[-1]))
        if (system := self._systems.get(key := tuple(parts))) is None:
            system = self._systems.setdefault(key, System(parts, self._design, spares_wide=True))
        offset = self._predictors.offset(coefficients).reshape(-1, self._width)
        model = SystemValues(values, self._predictors.entries(coefficients), offset)
        densities = [
            BoundRows(term.function, term.y, packed)
            for term, packed in zip(self.terms, parameters, strict=True)
        ]
        density = densities[0] if len(densities) == 1 else _Stacked(self.terms, densities)
        return AtSources(system, model, density, densities, coefficients)

    def solve(self, packed: Floats, state: Floats | None) -> Solution:
        """Return the mode for these `packed` sources, which a `state` may hold already."""
        # The gradient follows the value, and so need not revive its mode from the state.
        last = vars(self._last).pop("solution", None)
        if last is not None and last.mode.state is state:
            return last
        del last
        system, values, density, of_terms, coefficients = self.at(packing.unpack(packed))
        if state is None:
            curved = [
                (own, np.s_[term.rows, : term.width])
                for term, own, degree in zip(self.terms, of_terms, self.degrees, strict=True)
                if not degree.is_quadratic
            ]
            mode = self._warm_start.mode(system, values, density, curved)
        else:
            mode = Mode(system, values, density, state)
        found = Solution(mode, lambda: {"sources": self._gradient(packed, coefficients, mode)})
        if state is None:
            self._last.solution = found
        return found

    def _gradient(self, packed: Floats, coefficients: Floats, mode: Mode) -> Floats:
        model_bar, parameters_bar = mode.gradient()
        coefficients_bar, fields_bar = np.zeros(self.coefficients.count), []
        self._predictors.offset.add_pullback(model_bar.offset, coefficients_bar)
        self._predictors.entries.add_pullback(model_bar.coefficients, coefficients_bar)
        for source, values_bar in zip(self.parts, model_bar.values, strict=True):
            if isinstance(source, PlainPart):
                source.values.add_pullback(values_bar, coefficients_bar)
            else:
                fields_bar.append(values_bar)
        factors_bar = self.coefficients.pullback(coefficients, coefficients_bar)
        header = np.zeros(packing.header_length(packed))
        return np.concatenate([header, *factors_bar, *fields_bar, parameters_bar])
