"""Kernels made from the pieces of others."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.gp import cov

from ..pymc_internals import factors_of, set_factors
from ..types import Kernel, Operand
from . import adapter

# These read their active columns and no others, so changing those moves them.
_MOVABLE = (
    cov.Stationary,
    cov.Periodic,
    cov.WrappedPeriodic,
    cov.Linear,
    cov.Polynomial,
    cov.Coregion,
    cov.Circular,
    cov.Gibbs,
    cov.ScaledCov,
    cov.WarpedInput,
)


def combined(kind: Any, factors: Sequence[Operand]) -> Kernel:
    """Return the `Add` or `Prod` of `factors`, which need not agree in `input_dim`."""
    sized = [factor for factor in factors if isinstance(factor, cov.Covariance)]
    columns = sorted({int(column) for factor in sized for column in factor.active_dims})
    kernel = kind([cov.Covariance(max((f.input_dim for f in sized), default=1), columns or None)])
    groups = (factors_of(factor) if type(factor) is kind else [factor] for factor in factors)
    set_factors(kernel, (piece for group in groups for piece in group))
    return kernel


def added(summands: Sequence[Kernel]) -> Kernel:
    """Return the sum of some kernels. Each reads its own columns, so their widths may differ."""
    return summands[0] if len(summands) == 1 else combined(cov.Add, summands)


def _moved(kernel: Operand, columns: Sequence[int]) -> Kernel:
    """Return a kernel that reads these `columns` as `kernel` reads its own; None if none does."""
    kind = adapter.kind_of(kernel)
    if not isinstance(kernel, cov.BaseCovariance) or kind in (cov.Constant, cov.WhiteNoise):
        return kernel
    if list(columns) == list(range(len(columns))) and kind is not None:
        return kernel
    if kind in (cov.Add, cov.Prod):
        pieces = [_moved(piece, columns) for piece in factors_of(kernel)]
        return None if any(piece is None for piece in pieces) else combined(kind, pieces)
    if kind is None or not isinstance(kernel, _MOVABLE):
        return None
    moved = copy.copy(kernel)
    moved.input_dim, moved.active_dims = max(columns) + 1, np.take(columns, kernel.active_dims)
    return moved


def as_factors(kernel: Operand) -> list[Operand] | None:
    """Return scalars and kernels of the same `X` whose product is `kernel`, if it is a product."""
    kind = adapter.kind_of(kernel)
    if kind is cov.Prod:
        return factors_of(kernel)
    if kind is cov.Kron:
        pairs = zip(factors_of(kernel), np.cumsum(kernel.input_dims), strict=True)
        factors = [_moved(factor, range(stop - factor.input_dim, stop)) for factor, stop in pairs]
    elif kind is cov.ScaledCov and not is_scaling(kernel):
        scaling = copy.copy(kernel)
        scaling.cov_func = _ONE
        factors = [scaling, _moved(kernel.cov_func, kernel.active_dims)]
    else:
        return None
    return None if any(factor is None for factor in factors) else factors


class _One(cov.Constant):
    pass


_ONE = _One(1.0)


def is_scaling(kernel: Operand) -> bool:
    """Say whether `kernel` is the ``s(x) s(x')`` that `as_factors` makes of a `ScaledCov`."""
    return adapter.kind_of(kernel) is cov.ScaledCov and isinstance(kernel.cov_func, _One)
