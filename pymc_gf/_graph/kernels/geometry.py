"""The geometry of a kernel, read from its parameters at their reference values.

Each factor of a kernel gives some axes, weighted so that one unit along any of them loses the same
share of the correlation. Lengthscales alone would not do: kernels differ in what `ls` means, and a
rough one falls much sooner than a smooth one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from ..._geometry.coordinates import ArcLength, Geometry, MetricAxis, Warp, join, label_positions
from ..._numerics.jit import Floats
from ..pymc_internals import factors_of
from ..tools.evaluate import interpret
from ..tools.reference import FixedFunction, NoReferenceValue, Reference, is_diagonal
from ..tools.tensors import Tensor, as_float64
from ..types import Kernel, Operand
from . import adapter
from .low_rank import LowRank

# The correlation at one unit of distance. It is high because near points decide a plan's error:
# from 0.4 to 0.97 smooth products hardly care, and those with a rough factor do best here.
_LEVEL = 0.9
# The distances, in lengthscales, among which that unit is sought.
_DISTANCES = np.geomspace(1e-6, 1e3, 181)
# The farthest that correlated labels lie apart, and where independent ones lie, in those units.
_LABELS_APART, _LABELS_INDEPENDENT = 1.0, 1e3

Weights = dict[MetricAxis, float]


@dataclass(frozen=True, eq=False)
class KernelScope:
    """What a kernel inside another receives: some `columns` of `X`, or of a `warp` of `X`."""

    reference: Reference
    X_now: Floats
    X: Tensor  #: A symbol for any coordinates.
    source: Tensor  #: `X`, or the warp's expression in it.
    columns: tuple[int, ...]
    warp: Warp | None = None
    level: float = _LEVEL  #: The correlation at one unit, before any power is taken.
    in_sum: bool = False  #: Whether the plan must serve other summands too.

    @property
    def points(self) -> Tensor:
        """The columns, as an expression in `X`."""
        return pt.specify_shape(self.source[:, list(self.columns)], (None, len(self.columns)))

    @property
    def points_now(self) -> Floats:
        """The columns at the present coordinates."""
        return (self.X_now if self.warp is None else self.warp(self.X_now))[:, self.columns]

    def select(self, columns: Any) -> "KernelScope":
        """Return the scope of these among the columns."""
        return replace(self, columns=tuple(self.columns[column] for column in columns))

    def function(self, output: Tensor) -> FixedFunction:
        """Return an expression in `X` as a function, at the reference values."""
        # Data with an entry for each row must stay free to change along with `X`.
        by_row = [
            variable
            for variable in ancestors([output])
            if isinstance(variable, SharedVariable)
            and np.shape(variable.get_value(borrow=True))[:1] == (len(self.X_now),)
        ]
        return FixedFunction(self.X, self.reference.substitute([output], [self.X, *by_row])[0])

    def unit(self, profile: Callable[[Tensor], Tensor]) -> float:
        """Return the distance at which a `profile` of distance falls to the level."""
        [values] = self.reference.values([profile(pt.constant(np.append(0.0, _DISTANCES)))])
        with np.errstate(all="ignore"):
            return min(_first_crossing(_DISTANCES, values[1:] / values[0], self.level), 1e3)

    def lines(self, lengths: Any) -> Weights:
        """Return the columns as lines, with these `lengths` for their units."""
        return self._weighted([MetricAxis(column, self.warp) for column in self.columns], lengths)

    def circles(self, periods: Any, lengths: Any) -> Weights:
        """Return the columns as unit circles, with these `lengths` for their units."""
        periods = np.abs(self._for_each(periods))
        if not np.all((periods > 0) & (periods < np.inf)):
            raise NoReferenceValue("a period")
        pairs = zip(self.columns, periods.tolist(), strict=True)
        return self._weighted([MetricAxis(c, self.warp, period) for c, period in pairs], lengths)

    def varying_line(self, lengthscales: Tensor, unit: float) -> Weights:
        """Return the one column as a line, with `lengthscales` that vary along it."""
        both = pt.stack(pt.broadcast_arrays(self.points[:, 0], lengthscales.flatten()), axis=1)
        return {MetricAxis(0, ArcLength(self.function(both))): 1 / unit}

    def _for_each(self, values: Any) -> Floats:
        if np.size(values) not in (1, len(self.columns)):
            raise NoReferenceValue("a parameter with one entry a column")
        return np.broadcast_to(np.ravel(values), len(self.columns))

    def _weighted(self, axes: list[MetricAxis], lengths: Any) -> Weights:
        lengths = self._for_each(lengths)
        if not np.all(lengths > 0):
            raise NoReferenceValue("a lengthscale")
        pairs = zip(axes, lengths.tolist(), strict=True)
        return join([{axis: 1 / length} for axis, length in pairs], math.hypot)


def geometry_of_sum(
    summands: Sequence[Kernel], X_now: Floats, reference: Reference | None = None
) -> Geometry:
    """Return the coordinates in which the kernels are about isotropic, by default at prior medians.

    Each axis has the finest scale that any of them gives it. If a parameter that matters has no
    usable value, the coordinates are the columns that they read.
    """
    width = X_now.shape[1]
    columns = adapter.columns_of(summands, width)
    if all(_is_isotropic(kernel, columns) for kernel in summands):
        return Geometry.plain(columns)
    X = pt.tensor(dtype="float64", shape=(None, width))
    scope = KernelScope(reference or Reference(), X_now, X, X, tuple(range(width)))
    try:
        return Geometry.from_weights(_summed(summands, scope))
    except NoReferenceValue:
        return Geometry.plain(columns)


def have_one_geometry(cov_funcs: Sequence[Kernel], X_now: Floats, reference: Reference) -> bool:
    """Say whether all the summands of these kernels that have axes share their coordinates."""
    summands = [summand for kernel in cov_funcs for summand in _summands(kernel)]
    if len(summands) < 2:
        return True
    found = [geometry_of_sum([summand], X_now, reference) for summand in summands]
    found = [geometry for geometry in found if geometry.axes]
    return all(geometry.shares_coordinates(found[0]) for geometry in found)


def _summands(kernel: Operand) -> list[Kernel]:
    """Return the terms of a sum or of a multiple of one, without white noise and multipliers."""
    kind = adapter.kind_of(kernel)
    if kind in (cov.Add, cov.Prod) and _is_field(kernel):
        fields = list(filter(_is_field, factors_of(kernel)))
        if kind is cov.Add or len(fields) == 1:
            return [summand for field in fields for summand in _summands(field)]
    return [kernel] if _is_field(kernel) else []


def _summed(summands: Sequence[Kernel], scope: KernelScope) -> Weights:
    fields = dict.fromkeys(filter(_is_field, summands))
    scope = replace(scope, in_sum=scope.in_sum or len(fields) > 1)
    return join([_weights(kernel, scope) for kernel in fields], max)


def _is_field(kernel: Operand) -> bool:
    return isinstance(kernel, cov.BaseCovariance) and not adapter.is_white(kernel)


def _is_isotropic(kernel: Operand, columns: set[int]) -> bool:
    """Say whether `kernel` depends on distance over `columns` alone, whatever its parameters."""
    kind = adapter.kind_of(kernel)
    if kind in (cov.Add, cov.Prod):
        return all(_is_isotropic(factor, columns) for factor in factors_of(kernel))
    if kind is None:
        return not isinstance(kernel, cov.BaseCovariance)
    if _rules.dispatch(type(kernel)) is _stationary:
        one_lengthscale = all(size == 1 for size in kernel.ls.type.shape)
        return one_lengthscale and sorted(kernel.active_dims) == sorted(columns)
    return kind in (cov.Constant, cov.WhiteNoise)


def _weights(kernel: Operand, scope: KernelScope) -> Weights:
    if not _is_field(kernel):
        return {}
    # This refuses a kernel that reads beyond the columns that a warp returns.
    adapter.used_columns(kernel, len(scope.columns))
    return _measured(kernel, scope) if adapter.kind_of(kernel) is None else _rules(kernel, scope)


def _first_crossing(distances: Floats, correlations: Floats, level: float) -> float:
    """Return the distance at which `correlations` first fall to `level`; infinity if never."""
    below = np.flatnonzero(correlations <= level)
    if not below.size:
        return np.inf
    around = [below[0], max(below[0] - 1, 0)]
    return float(np.exp(np.interp(level, correlations[around], np.log(distances[around]))))


def _measured(kernel: Kernel, scope: KernelScope) -> Weights:
    """Find the units of a kernel that has no rule, by stepping along each column from a few points.

    Units within a factor of two are taken as equal, so that an isotropic kernel stays so.
    """
    points = scope.points_now
    read = sorted(adapter.used_columns(kernel, points.shape[1]))
    starts = points[np.lexsort(points.T)[(np.arange(1, 10, 2) * len(points)) // 10]]
    spans = np.ptp(points[:, read], axis=0)
    if not spans.any():
        return {}
    steps = np.geomspace(1e-4 * spans[spans > 0].min(), 1e2 * spans.max(), 60)
    A = pt.tensor(dtype="float64", shape=(None, points.shape[1]))
    matrix = interpret([A], scope.reference.substitute([as_float64(kernel(A, A))], [A]))

    def unit(start: Floats, column: int) -> float:
        path = start + np.outer(np.append(0.0, steps), np.arange(len(start)) == column)
        [K] = matrix(path)
        with np.errstate(all="ignore"):
            correlations = K[0, 1:] / np.sqrt(K[0, 0] * K.diagonal()[1:])
        return _first_crossing(steps, correlations, scope.level)

    try:
        units = np.array([np.median([unit(start, column) for start in starts]) for column in read])
    except (IndexError, ValueError) as error:
        raise NoReferenceValue("a kernel that is undefined between its points") from error
    if np.isnan(units).any() or np.isinf(units).all():
        raise NoReferenceValue("a kernel that does not fall with distance")
    return scope.select(read).lines(np.where(units < 2 * units.min(), units.min(), units))


_rules = singledispatch(_measured)
#: Registers the weighted axes of a class of kernel, or of a union of classes.
rule_for = _rules.register


@rule_for(cov.Constant | cov.Linear | LowRank)
def _finite_rank(kernel: Kernel, scope: KernelScope) -> Weights:
    return {}


@rule_for(cov.Add)
def _sum(kernel: Kernel, scope: KernelScope) -> Weights:
    return _summed(factors_of(kernel), scope)


@rule_for(cov.Prod)
def _product(kernel: Kernel, scope: KernelScope) -> Weights:
    return join([_weights(factor, scope) for factor in factors_of(kernel)], math.hypot)


@rule_for(cov.Kron)
def _kronecker(kernel: Kernel, scope: KernelScope) -> Weights:
    pairs = zip(factors_of(kernel), np.cumsum(kernel.input_dims), strict=True)
    parts = [_weights(k, scope.select(range(stop - k.input_dim, stop))) for k, stop in pairs]
    return join(parts, math.hypot)


@rule_for(cov.Exponentiated)
def _power(kernel: Kernel, scope: KernelScope) -> Weights:
    [power] = scope.reference.values([kernel.power])
    if not power > 0:
        raise NoReferenceValue("a power")
    return _weights(kernel.kernel, replace(scope, level=scope.level ** (1 / float(power))))


@rule_for(cov.ScaledCov)
def _scaled(kernel: Kernel, scope: KernelScope) -> Weights:
    return _weights(kernel.cov_func, scope.select(kernel.active_dims))


@rule_for(cov.WarpedInput)
def _warped(kernel: Kernel, scope: KernelScope) -> Weights:
    source = as_float64(kernel.w(scope.select(kernel.active_dims).points, kernel.args))
    warp = scope.function(source)
    warped = warp(scope.X_now)
    if warped.ndim != 2 or len(warped) != len(scope.X_now):
        raise ValueError(
            f"A warp turned {len(scope.X_now)} points into an array of shape {warped.shape}. It "
            "must compute one row from each row of `X`."
        )
    if not np.isfinite(warped).all() or not np.ptp(warped, axis=0).any():
        raise NoReferenceValue("a warp")
    columns = tuple(range(warped.shape[1]))
    return _weights(kernel.cov_func, replace(scope, source=source, warp=warp, columns=columns))


@rule_for(cov.Stationary)
def _stationary(kernel: Kernel, scope: KernelScope) -> Weights:
    [ls] = scope.reference.values([kernel.ls])
    return scope.select(kernel.active_dims).lines(ls * scope.unit(kernel.full_from_distance))


@rule_for(cov.Periodic | cov.WrappedPeriodic)
def _periodic(kernel: Kernel, scope: KernelScope) -> Weights:
    shape = kernel.cov_func if isinstance(kernel, cov.WrappedPeriodic) else kernel
    period, ls = scope.reference.values([kernel.period, shape.ls])
    # These kernels measure half the chord.
    chord = 2 * ls * scope.unit(shape.full_from_distance)
    return scope.select(kernel.active_dims).circles(period, chord)


@rule_for(cov.Circular)
def _circular(kernel: Kernel, scope: KernelScope) -> Weights:
    [half_period] = scope.reference.values([kernel.c])
    angle = scope.unit(lambda angle: kernel.weinland(angle * kernel.c / np.pi))
    return scope.select(kernel.active_dims[:1]).circles(2 * half_period, angle)


@rule_for(cov.Gibbs)
def _gibbs(kernel: Kernel, scope: KernelScope) -> Weights:
    scope = scope.select(kernel.active_dims)
    lengthscales = as_float64(kernel.lfunc(scope.points, kernel.args))
    return scope.varying_line(lengthscales, math.sqrt(-2 * math.log(scope.level)))


@rule_for(cov.Coregion)
def _coregion(kernel: Kernel, scope: KernelScope) -> Weights:
    [B] = scope.reference.values([kernel.B])
    with np.errstate(all="ignore"):
        correlation = np.abs(np.nan_to_num(B / np.sqrt(np.outer(B.diagonal(), B.diagonal()))))
        distances = np.sqrt(np.abs(np.log(correlation) / np.log(scope.level)))
    # A prior that centres on no correlation does not rule one out.
    independent = not scope.in_sum and is_diagonal(kernel.B)
    distances = np.minimum(distances, _LABELS_INDEPENDENT if independent else _LABELS_APART)
    [column] = scope.select(kernel.active_dims).columns
    return {MetricAxis(column, scope.warp, positions=label_positions(distances)): 1.0}
