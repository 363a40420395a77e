"""Which kernels may read longitude and latitude as they are."""

from dataclasses import replace
from typing import Any

import numpy as np
from pymc.gp import cov

from ..._numerics.jit import Floats
from ..inputs.labelled import labelled
from ..pymc_internals import factors_of
from ..tools.reference import NoReferenceValue, Reference
from ..tools.tensors import as_float64
from ..types import Kernel, Operand
from . import adapter
from .low_rank import LowRank

# So many turns of the globe are far on a plane, even for a lengthscale that was meant in metres.
_TURNS = 100_000
# They round a longitude by about a millimetre, which moves a covariance by less than this share.
_ROUNDING = 1e-3
_TRIAL_POINTS = 5


def for_kernel(X: Any, cov_func: Kernel) -> Any:
    """Return `X`. If it is in degrees, and `cov_func` is made for those, it is marked as fit."""
    if (places := labelled(X)) is None or not places.in_degrees:
        return X
    is_fit = _takes_degrees(cov_func, places.X[:: len(places) // _TRIAL_POINTS + 1])
    return replace(places, in_degrees=False) if is_fit else X


def _takes_degrees(kernel: Operand, X: Floats) -> bool:
    """Say whether the kernel knows that longitude goes round, or measures no distance along it."""
    if not isinstance(kernel, cov.BaseCovariance) or isinstance(kernel, LowRank):
        return True
    if adapter.kind_of(kernel) in (cov.Add, cov.Prod):
        return all(_takes_degrees(factor, X) for factor in factors_of(kernel))
    if adapter.is_white(kernel):
        return True
    turned = X + 360.0 * _TURNS * np.eye(1, X.shape[1])
    try:
        matrices = [as_float64(kernel(as_float64(X), as_float64(to))) for to in (X, turned)]
        here, there = Reference().values(matrices)
    except (NoReferenceValue, NotImplementedError, IndexError, TypeError, ValueError):
        # It reads other columns than these, or has no values at pairs, as a mesh field has not.
        return False
    return bool(np.abs(here - there).max() < _ROUNDING * np.abs(here).max())
