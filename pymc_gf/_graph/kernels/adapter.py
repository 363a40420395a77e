"""The adapter from a `pm.gp.cov` object to its values at pairs of points.

PyMC's kernels only build whole matrices, so each is restated here pair by pair, from differences of
coordinates.

A kernel is split into a part that is a function of two places, and *white* variance, which a row
has only with itself. They differ where rows repeat a place.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.graph.replace import vectorize_graph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike

from ..ops.pairs import PairSet, Profile, SamePoint
from ..pymc_internals import PRIVATE_KERNEL_METHODS, factors_of
from ..tools.tensors import Tensor, as_float64, safe_power
from ..types import Kernel, Operand


@dataclass(frozen=True)
class Radial:
    """A smooth function of squared distance, not yet evaluated.

    Terms with equal `key` measure the same distance. Their sums and products go into one table.
    """

    points: Tensor
    profile: Profile
    key: Any = None


LABELS = "Number the outputs 0, 1, 2 and so on, with one row of `B` for each."

#: A scalar tensor, a vector with one value a pair, or a `Radial`.
Term = Any
Rule = Callable[[Kernel, Tensor, PairSet], Term]
_rules: dict[type, Rule] = {}

# A subclass that redefines one of these is no longer described by its parent's rule.
_DEFINING = "__call__", "full", "square_dist", "euclidean_dist", "dist", *PRIVATE_KERNEL_METHODS
_SMOOTH = {
    kind.full_from_distance
    for kind in (
        cov.ExpQuad,
        cov.RatQuad,
        cov.Matern12,
        cov.Matern32,
        cov.Matern52,
        cov.Exponential,
        cov.Periodic,
    )
}


def rule_for(*kinds: type) -> Callable[[Rule], Rule]:
    """Register how to evaluate these classes of kernel at pairs."""

    def register(rule: Rule) -> Rule:
        _rules.update(dict.fromkeys(kinds, rule))
        return rule

    return register


def pair_values(summands: list[Kernel], X: Tensor, pairs: PairSet) -> Tensor:
    """Return the sum of some kernels, without their white parts, at `pairs` of rows of `X`."""
    terms = [_term(kernel, X, pairs) for kernel in summands if not is_white(kernel)]
    return evaluated(_combine(operator.add, terms or [as_float64(0.0)], pairs), pairs)


def evaluated(term: Term, pairs: PairSet) -> Tensor:
    """Return `term` as a vector with one value a pair."""
    if isinstance(term, Radial):
        return pairs.radial(term.points, term.profile)
    return pairs.fill(term) if term.ndim == 0 else term


def variance(kernel: Operand, X: Tensor) -> Tensor:
    """Return the variance of each row, without the white part."""
    return pair_values([kernel], X, SamePoint(X))


def white_variance(kernel: Operand, X: Tensor) -> Tensor | None:
    """Return the white variance, a scalar or one value a row, or None if `kernel` has none."""
    kind = kind_of(kernel)
    if kind is cov.WhiteNoise:
        return as_float64(kernel.sigma) ** 2
    if kind is None and isinstance(kernel, cov.BaseCovariance):
        row = _one_row(X)
        excess = (kernel(row) - kernel(row, row)).reshape(())
        return pt.maximum(vectorize_graph(excess, {row: X[:, None, :]}), 0.0)
    parts = parts_of(kernel, X)
    whites = [white_variance(*part) for part in parts]
    if all(white is None for white in whites):
        return None
    if kind in (cov.Add, cov.WarpedInput):
        return sum(white for white in whites if white is not None)
    if kind is cov.ScaledCov:
        return whites[0] * scale_of(kernel, X) ** 2
    if kind is cov.Exponentiated:
        smooth = variance(*parts[0])
        return (smooth + whites[0]) ** kernel.power - smooth**kernel.power
    smooth, white = 1.0, 0.0
    for part, part_white in zip(parts, whites, strict=True):
        part_smooth, part_white = variance(*part), 0.0 if part_white is None else part_white
        white = white * (part_smooth + part_white) + smooth * part_white
        smooth = smooth * part_smooth
    return white


def total_white(cov_funcs: Sequence[Kernel], X: Tensor) -> Tensor:
    """Return the white variance of the kernels, for each row."""
    whites = (white_variance(kernel, X) for kernel in cov_funcs)
    return sum((white for white in whites if white is not None), pt.zeros(X.shape[:1], "float64"))


def split_amplitude(summands: list[Kernel]) -> tuple[Tensor, list[Kernel]]:
    """Return a scalar, and kernels whose sum times it is that of `summands`, white parts aside."""
    smooth = [kernel for kernel in summands if not is_white(kernel)]
    kind = kind_of(smooth[0]) if len(smooth) == 1 else None
    if kind is cov.Add:
        return split_amplitude(factors_of(smooth[0]))
    if kind != cov.Prod:
        return as_float64(1.0), smooth
    factors = factors_of(smooth[0])
    shapes = [factor for factor in factors if isinstance(factor, cov.BaseCovariance)]
    scalars = [scalar(factor) for factor in factors if not isinstance(factor, cov.BaseCovariance)]
    inner, shape = split_amplitude(shapes) if len(shapes) == 1 else (1.0, [cov.Prod(shapes)])
    return reduce(operator.mul, scalars, as_float64(inner)), shape


def is_white(kernel: Operand) -> bool:
    """Say whether `kernel` is white by construction, so that it is zero between different rows."""
    kind = kind_of(kernel)
    if kind is cov.Add:
        return all(map(is_white, factors_of(kernel)))
    if kind is cov.Prod:
        return any(map(is_white, factors_of(kernel)))
    if kind in (cov.ScaledCov, cov.WarpedInput):
        return is_white(kernel.cov_func)
    return kind is cov.WhiteNoise


def has_noise_by_row(kernel: Operand) -> bool:
    """Say whether `kernel` holds white noise that is listed row by row."""
    if kind_of(kernel) is cov.WhiteNoise:
        return any(size != 1 for size in as_float64(kernel.sigma).type.shape)
    inner = [getattr(kernel, name, None) for name in ("cov_func", "kernel")]
    parts = factors_of(kernel) or [part for part in inner if part is not None]
    return any(map(has_noise_by_row, parts))


def used_columns(kernel: Operand, width: int) -> set[int]:
    """Return the columns of an input of this `width` that `kernel` reads."""
    kind = kind_of(kernel)
    if kind in (cov.Add, cov.Prod):
        return columns_of(factors_of(kernel), width)
    if kind in (cov.Constant, cov.WhiteNoise) or not isinstance(kernel, cov.BaseCovariance):
        return set()
    if kind is cov.Exponentiated:
        return used_columns(kernel.kernel, width)
    if not hasattr(kernel, "active_dims"):
        return set(range(width))
    if kernel.active_dims.max() >= width:
        raise ValueError(
            f"{type(kernel).__name__} reads column {kernel.active_dims.max()}, but `X` has "
            f"{width} column(s). `X` must have one row a point and one column an input dimension."
        )
    if kind is None and len(kernel.active_dims) == kernel.input_dim:
        return set(range(width))
    return {int(column) % width for column in kernel.active_dims}


def columns_of(kernels: Iterable[Operand], width: int) -> set[int]:
    """Return the columns that any of these `kernels` reads."""
    return set().union(*(used_columns(kernel, width) for kernel in kernels))


def active(kernel: Kernel, X: Tensor) -> Tensor:
    """Return the columns of `X` that are active in `kernel`."""
    return pt.specify_shape(X[:, kernel.active_dims], (None, len(kernel.active_dims)))


def distance2(points: Tensor, pairs: PairSet) -> Tensor:
    """Return the squared distances between `points`."""
    return pairs.radial(points, lambda u: u)


def positive(parameter: TensorLike) -> Tensor:
    """Return `parameter` if it is positive and NaN if not, so that the factorisation fails."""
    parameter = as_float64(parameter)
    return pt.switch(parameter > 0, parameter, np.nan)


def kind_of(kernel: Operand) -> type | None:
    """Return the class whose rule describes `kernel`, if there is one."""
    for kind in type(kernel).__mro__:
        if kind in _rules:
            same = (getattr(type(kernel), n, None) is getattr(kind, n, None) for n in _DEFINING)
            return kind if all(same) else None
    return None


def parts_of(kernel: Operand, X: Tensor) -> list[tuple[Operand, Tensor]]:
    """Return the kernels that `kernel` is made of, each with its input."""
    kind = kind_of(kernel)
    if kind in (cov.Add, cov.Prod):
        return [(factor, X) for factor in factors_of(kernel)]
    if kind is cov.Kron:
        stops = np.cumsum(kernel.input_dims)
        return [
            (factor, X[:, stop - factor.input_dim : stop])
            for factor, stop in zip(factors_of(kernel), stops, strict=True)
        ]
    if kind is cov.Exponentiated:
        return [(kernel.kernel, X)]
    if kind is cov.ScaledCov:
        return [(kernel.cov_func, active(kernel, X))]
    if kind is cov.WarpedInput:
        return [(kernel.cov_func, as_float64(kernel.w(active(kernel, X), kernel.args)))]
    return []


def _term(kernel: Operand, X: Tensor, pairs: PairSet) -> Term:
    if not isinstance(kernel, cov.BaseCovariance):
        return scalar(kernel)
    kind = kind_of(kernel)
    return _any_kernel(kernel, X, pairs) if kind is None else _rules[kind](kernel, X, pairs)


def scalar(value: Any) -> Tensor:
    """Return a number that a kernel is combined with."""
    value = as_float64(value)
    if any(size != 1 for size in value.type.shape):
        raise ValueError(
            f"A kernel is combined with an array of shape {value.type.shape}, which has no value "
            "at new points. Use a scalar, `pm.gp.cov.ScaledCov`, or `sigma` for a diagonal."
        )
    return value.reshape(())


def _combine(
    operation: Callable[[Tensor, Tensor], Tensor], terms: list[Term], pairs: PairSet
) -> Term:
    """Fold `terms` with a commutative `operation`, in as few tables and vectors as possible."""
    scalars, vectors, tables = [], [], {}  # type: list[Tensor], list[Tensor], dict[Any, list[Radial]]
    for term in terms:
        if isinstance(term, Radial):
            tables.setdefault(term.key or id(term), []).append(term)
        else:
            (vectors if term.ndim else scalars).append(term)

    def merge(group: list[Radial], constants: list[Tensor]) -> Radial:
        return Radial(
            group[0].points,
            lambda u: reduce(operation, [*constants, *(term.profile(u) for term in group)]),
            group[0].key,
        )

    if not tables:
        return reduce(operation, scalars + vectors)
    merged = [merge(group, [] if i else scalars) for i, group in enumerate(tables.values())]
    if len(merged) == 1 and not vectors:
        return merged[0]
    return reduce(operation, [pairs.radial(term.points, term.profile) for term in merged] + vectors)


@rule_for(cov.Add, cov.WarpedInput)
def _sum(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    return _combine(operator.add, [_term(*part, pairs) for part in parts_of(kernel, X)], pairs)


@rule_for(cov.Prod, cov.Kron)
def _product(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    return _combine(operator.mul, [_term(*part, pairs) for part in parts_of(kernel, X)], pairs)


@rule_for(cov.Exponentiated)
def _power(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    def power(base: Tensor) -> Tensor:
        # Where the base has underflowed, the derivatives of a plain power would be NaN.
        return safe_power(base, kernel.power)

    term = _term(kernel.kernel, X, pairs)
    if isinstance(term, Radial):
        return Radial(term.points, lambda u: power(term.profile(u)), term.key)
    return power(term)


@rule_for(cov.Constant)
def _constant(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    return scalar(kernel.c)


@rule_for(cov.WhiteNoise)
def _white(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    return as_float64(0.0)


def scale_of(kernel: Kernel, X: Tensor) -> Tensor:
    """Return the scaling of a `ScaledCov` at each row."""
    return as_float64(kernel.scaling_func(active(kernel, X), kernel.args)).flatten()


@rule_for(cov.ScaledCov)
def _scaled(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    inner = _term(*parts_of(kernel, X)[0], pairs)
    return _combine(operator.mul, [inner, *pairs.ends(scale_of(kernel, X))], pairs)


def scaled(points: Tensor, ls: TensorLike) -> Tensor:
    """Return `points` in units of `ls`. Centring them first keeps the digits of map coordinates."""
    return (points - points[0]) / positive(ls)


def tabulated(profile: Profile, points: Tensor, ls: TensorLike, key: Any = None) -> Radial:
    """Return a smooth `profile` of the squared distance between `points` in units of `ls`."""
    if any(size != 1 for size in as_float64(ls).type.shape):
        return Radial(scaled(points, ls), profile)
    return Radial(points, lambda u: profile(u / positive(ls).reshape(()) ** 2), key)


def _of_distance(
    shape: Any, points: Tensor, ls: TensorLike, pairs: PairSet, key: Any = None
) -> Term:
    """Return the stationary kernel `shape` at the distances between `points`, over `ls`."""
    if type(shape).full_from_distance in _SMOOTH:
        return tabulated(lambda u: shape.full_from_distance(safe_power(u, 0.5)), points, ls, key)
    # It may oscillate or have a kink, which a table would not follow.
    u = evaluated(tabulated(lambda u: u, points, ls), pairs)
    return shape.full_from_distance(u, squared=True)


def check_lengthscales(kernel: Kernel, ls: Tensor, count: int | None = None) -> None:
    """Refuse `ls` unless it has one entry, or `count`: by default one an active dimension."""
    size, count = ls.type.shape[-1] if ls.ndim else 1, count or len(kernel.active_dims)
    if size not in (None, 1, count):
        raise ValueError(
            f"{type(kernel).__name__} has {size} lengthscales for {count} active dimension(s). "
            "Give one, or one for each."
        )


@rule_for(cov.Stationary)
def _stationary(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    check_lengthscales(kernel, kernel.ls)
    return _of_distance(kernel, active(kernel, X), kernel.ls, pairs, (X, *kernel.active_dims))


@rule_for(cov.Periodic, cov.WrappedPeriodic)
def _periodic(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    shape = kernel.cov_func if isinstance(kernel, cov.WrappedPeriodic) else kernel
    check_lengthscales(kernel, shape.ls)
    points = active(kernel, X)
    # The sine of half an angle is half the chord between two points on a circle.
    angle = 2 * np.pi * (points - points[0]) / as_float64(kernel.period)
    radius = 0.5 / positive(shape.ls)
    circle = pt.concatenate([radius * pt.cos(angle), radius * pt.sin(angle)], axis=1)
    return _of_distance(shape, circle, 1.0, pairs)


@rule_for(cov.Linear, cov.Polynomial)
def _linear(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    first, second = pairs.ends((active(kernel, X) - kernel.c).T)
    product = (first * second).sum(axis=0)
    return (product + kernel.offset) ** kernel.d if isinstance(kernel, cov.Polynomial) else product


@rule_for(cov.Gibbs)
def _gibbs(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    points = active(kernel, X)
    first, second = pairs.ends(as_float64(kernel.lfunc(points, kernel.args)).flatten())
    total = first**2 + second**2
    return pt.sqrt(2 * first * second / total) * pt.exp(-distance2(points, pairs) / total)


@rule_for(cov.Circular)
def _circular(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    first, second = pairs.ends(active(kernel, X)[:, 0])
    return kernel.weinland(pt.abs((first - second + kernel.c) % (2 * kernel.c) - kernel.c))


def labels_of(kernel: Kernel, X: Tensor) -> Tensor:
    """Return the label that a `Coregion` reads in each row."""
    count, labels = as_float64(kernel.B).shape[0], active(kernel, X)[:, 0]
    # Compiled code does not check an index, and `pm.set_data` may bring other labels.
    valid = pt.all(pt.eq(labels, pt.floor(labels)) & (labels >= 0) & (labels < count))
    refuse = CheckAndRaise(ValueError, f"A label is not among the outputs of Coregion. {LABELS}")
    return refuse(labels, valid).astype("int64")


@rule_for(cov.Coregion)
def _coregion(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    first, second = pairs.ends(as_float64(labels_of(kernel, X)))
    return as_float64(kernel.B)[first.astype("int64"), second.astype("int64")]


def _one_row(X: Tensor) -> Tensor:
    return pt.tensor(dtype="float64", shape=(1, X.type.shape[1]))


def _any_kernel(kernel: Kernel, X: Tensor, pairs: PairSet) -> Term:
    """Evaluate a kernel that has no rule, by vectorising its matrix for two single points."""
    rows = _one_row(X), _one_row(X)
    batches = (end.T[:, None, :] for end in pairs.ends(X.T))
    entry = as_float64(kernel(*rows)).reshape(())
    return vectorize_graph(entry, dict(zip(rows, batches, strict=True)))
