"""From components to a `Gaussian`: a basis and values for each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.tensor import TensorLike

from ..._engine.parts.base import Relative
from ..._methods.method import Method
from ..._methods.plan import Role
from ..kernels import adapter
from ..ops.pairs import PlannedPairs
from ..ops.planner import Planner, digest_of
from ..tools.evaluate import present_shape
from ..tools.reference import NoReferenceValue, Reference, is_diagonal
from ..tools.tensors import Tensor, as_float64, pack
from .base import Approximation, Gaussian, PlannedField
from .bases import AtSites, EachRow, Labels, SumPlanner, TermBasis, TermName
from .components import Component, Product, splits
from .one_column import MARGIN, KnotGrid, Season, interpolation_error
from .one_field import RoleBlock, find_planner, places_of, stack_places
from .part_kernel import PartKernel

# The share of a smooth's variance that a knot grid or a Fourier series may miss by default.
_TOLERANCE = 1e-7
# The knots across the data that a grid may have by default, and those that cost next to nothing.
_KNOTS, _FEW_KNOTS = (128, 256, 512, 1024), 256
#: With up to this many distinct values, a rough kernel of one column has a variable for each.
MOST_EXACT = 2500
# For these, a few trial points tell how well a grid does everywhere.
_EVEN = cov.Stationary, cov.Periodic, cov.WrappedPeriodic, cov.Polynomial


class Summand(NamedTuple):
    component: Component
    roles: tuple[Role, ...] = (Role.DATA,)  #: Of the rows that have it.


class _Fit(NamedTuple):
    """How knot grids suit a component of one column."""

    column: int
    distinct: int
    knots: float  #: The fewest that meet the tolerance, or infinity.
    finest: int  #: The most that are allowed.
    missed_variance: float  #: With that many.
    missed_share: float


@dataclass
class SumBuilder:
    """Collects the terms of a sum on some `blocks` of rows."""

    method: Method
    blocks: Sequence[RoleBlock]
    reference: Reference
    planned_at: Tensor | None = None
    #: The columns of every field's plan, where a given `metric` is written for them.
    columns: set[int] | None = None
    portable: bool = False  #: As in `System`.

    def __post_init__(self) -> None:
        self._digest, self._X_now = digest_of(places_of(self.blocks)), self.blocks[0].now
        self._places, self._width = stack_places(self.blocks), self._X_now.shape[1]
        self._X = pt.specify_shape(self._places[:, :-1], (None, self._width))
        self._field_places = self._places
        if self.planned_at is not None:
            self._field_places = stack_places([self.blocks[0]._replace(X=self.planned_at)])
        self._names: list[TermName] = []
        self._values: list[Tensor] = []
        self._loadings: list[Tensor] = []
        self._fields: list[PlannedField] = []
        self._plan_caches: list[Any] = []
        self._missed = 0.0
        self._tolerance = max(_TOLERANCE / 100 ** self.method._detail(), 1e-12)

    def add(self, summands: Sequence[Summand]) -> None:
        """Add a term for each summand. In a split sum, smooths of one column get finite rank."""
        simplify = splits(self.method) and len(summands) > 1
        if simplify:
            summands = [one._replace(component=self._as_series(one.component)) for one in summands]
        knots = self._knot_counts([one.component for one in summands]) if simplify else {}
        for component, roles in summands:
            basis, values = self._basis(component, knots.get(component))
            copies = math.prod(loading.rank for loading in component.loadings)
            self._names.append(TermName(basis, roles, copies if component.loadings else 0))
            self._values.append(values)
            rows = [block.X for block in self.blocks if block.role in roles]
            if component.loadings:
                X = pt.specify_shape(pt.concatenate(rows), (None, self._width))
                self._loadings.append(component.loadings_at(X))

    def add_white(self, white: Tensor | None, jitter: TensorLike) -> None:
        """Make white variance part of the sum. A fixed `jitter` goes to a field, if there is one.

        Without a field nothing needs it, and it is kept only if the user gave it.
        """
        if isinstance(jitter, float | Relative):
            plain = (isinstance(name.basis, AtSites) and not name.copies for name in self._names)
            if (first := next((i for i, found in enumerate(plain) if found), None)) is not None:
                basis = replace(self._names[first].basis, nugget=jitter)  # type: ignore[type-var]
                self._names[first] = self._names[first]._replace(basis=basis)
            if first is not None or isinstance(jitter, Relative) or not jitter:
                jitter = None
        if given := [variance for variance in (white, jitter) if variance is not None]:
            self._names.append(TermName(EachRow(), (Role.DATA,), 0))
            self._values.append(sum(given, pt.zeros(self._places.shape[:1], "float64")))

    def gaussian(self, noise: Tensor, *, signed: bool = False) -> Gaussian:
        """Return the sum of the terms, plus `noise`."""
        places, planned_apart = self._places, self.planned_at is not None
        if planned_apart:
            places = pt.concatenate([self.planned_at, places], axis=1)
        planner = SumPlanner(
            tuple(self._names), self._digest, planned_apart, signed, portable=self.portable
        )
        self._places.tag.plan = self._field_places.tag.plan = self._plan_caches
        places.tag.plan = [planner.plan_cache(), *self._plan_caches]
        approximation = Approximation(self.method, tuple(self._fields), self._missed)
        values = pack([*self._values, *self._loadings])
        return Gaussian(planner, places, values, noise, approximation=approximation)

    def _basis(self, component: Component, knots: int | None) -> tuple[TermBasis, Tensor]:
        if component.is_constant:
            return Labels(), sum(product.amplitude for product in component.products)
        amplitude = component.products[0].amplitude
        if (kernel := component.lone_factor(PartKernel)) is not None:
            return kernel.basis(), kernel.values(amplitude)
        if (kernel := component.lone_factor(cov.Coregion)) is not None:
            B, column = as_float64(kernel.B), int(kernel.active_dims[0])
            if (count := present_shape(B)[0]) is not None:
                independent = is_diagonal(B)
                entries = B.diagonal() if independent else B[np.tril_indices(count)]
                return Labels(column, count, independent), amplitude * entries
        if knots is not None:
            [column] = component.columns(self._width)
            low, extent = self._X_now[:, column].min(), np.ptp(self._X_now[:, column])
            grid = KnotGrid(column, float(low), extent / knots, self._digest)
            self._plan_caches.append(grid.plan_cache())
            return grid, grid.values(component.kernels, self._places)
        planner = self._field_planner(component)
        self._plan_caches.append(planner.plan_cache())
        self._fields.append(PlannedField(planner, component.kernels))
        pairs = PlannedPairs(planner, self._field_places)
        return AtSites(planner), adapter.pair_values(component.kernels, self._X, pairs)

    def _field_planner(self, component: Component) -> Planner:
        planner = find_planner(
            self.method, component.kernels, self.blocks, self.reference, self.columns
        )
        return replace(planner, as_part=True)

    def _as_series(self, component: Component) -> Component:
        """Return a pure season as a constant with loadings, if that is accurate or necessary."""
        kernel = component.lone_factor(cov.Periodic, cov.WrappedPeriodic)
        if kernel is None or len(kernel.active_dims) > 1:
            return component
        season, [product] = Season(kernel, self._width), component.products
        try:
            count, missed = season.harmonics(self._tolerance, self.reference)
            [amplitude] = self.reference.values([product.amplitude])
        except NoReferenceValue:
            return component
        if missed > self._tolerance:
            if len(np.unique(self._X_now[:, kernel.active_dims[0]])) <= MOST_EXACT:
                return component
            self._missed += missed * float(amplitude)
        return Component((Product(product.scalars),), (*component.loadings, season.loading(count)))

    def _fit(self, component: Component) -> _Fit | None:
        """Try knot grids on a component, if it reads one column that has many values."""
        column, *others = component.columns(self._width)
        if others or (distinct := len(np.unique(self._X_now[:, column]))) <= _KNOTS[0]:
            return None
        more = int(min(self.method._detail(), 2))
        counts = np.array([*_KNOTS, *(_KNOTS[-1] << k + 1 for k in range(more))])
        spacings = np.ptp(self._X_now[:, column]) / np.append(counts / MARGIN, counts[-1])
        try:
            miss = interpolation_error(
                component.kernels, self._X_now, column, spacings, self.reference
            )
        except NoReferenceValue:
            return _Fit(column, distinct, np.inf, int(counts[-1]), 0.0, 1.0)
        even = all(isinstance(f, _EVEN) and adapter.kind_of(f) for f in component.factors)
        knots = min(counts[even & (miss.share[:-1] <= self._tolerance)], default=np.inf)
        return _Fit(column, distinct, knots, int(counts[-1]), miss.variance[-1], miss.share[-1])

    def _knot_counts(self, components: Sequence[Component]) -> dict[Component, int]:
        """Return the knots of each component that is better off on a knot grid."""
        fits = {one: self._fit(one) for one in components if one.is_field}
        if not fits:
            return {}

        def detail(component: Component) -> tuple[int, float]:
            fit = fits[component]
            return len(component.columns(self._width)), 0 if fit is None else fit.knots

        # The others have to live in the tree of the field with the most detail.
        lead = max(fits, key=detail)
        has_mesh = any(one.lone_factor(PartKernel) for one in components)
        labels = [factor for factor in lead.factors if adapter.kind_of(factor) is cov.Coregion]
        along = lead.columns(self._width) - {int(factor.active_dims[0]) for factor in labels}
        chosen = {}
        for component, fit in fits.items():
            if fit is None:
                continue
            if not has_mesh and (component is lead or along == {fit.column}):
                # Its own sites cost little, since they lie as the tree does.
                most = _FEW_KNOTS if component is lead else _KNOTS[-1]
                knots = fit.knots if fit.knots <= most else np.inf
            else:
                knots = self._knots_across(fit)
            if knots < fit.distinct:
                chosen[component] = int(knots)
        return chosen

    def _knots_across(self, fit: _Fit) -> float:
        """Return the knots for a column that cuts across the tree, where own sites are costly."""
        if fit.knots < np.inf:
            return fit.knots
        nearly_met = fit.missed_share <= 10 * self._tolerance
        if not (fit.missed_share < np.inf and (nearly_met or fit.distinct > MOST_EXACT)):
            return np.inf
        if fit.finest < fit.distinct:
            self._missed += fit.missed_variance
        return fit.finest
