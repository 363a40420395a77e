"""Kernels that are known by a sparse precision, as a mesh field's is, and not by their values."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from pymc.gp import cov

from ..._numerics.jit import Floats
from ..kernels import adapter
from ..ops.pairs import SamePoint
from ..pymc_internals import factors_of, set_factors
from ..tools.tensors import Tensor
from ..types import Operand
from .bases import TermBasis

#: Returns the values of a tensor at several draws of the model's variables, along a first axis.
AtDraws = Callable[[Tensor], Floats]


class Coarseness(NamedTuple):
    """How much of a field is used where its mesh is too coarse."""

    share: float
    allowed: float
    of: str  #: What it is a share of, in words.
    #: That of a mesh with no coarse cells, if this has some and one would do.
    spacing: float | None


class PartKernel(cov.Covariance, ABC):
    """The kernel of a field that is a part by itself, and needs no method."""

    crs: str | None = None  #: The reference system of its mesh, if that has one.

    @abstractmethod
    def basis(self) -> TermBasis:
        """Return the basis of the field."""

    @abstractmethod
    def values(self, amplitude: Tensor) -> Tensor:
        """Return the values of its part, for the kernel times a scalar."""

    @abstractmethod
    def nominal_variance(self) -> Tensor:
        """Return about what the variance at a point is."""

    @abstractmethod
    def finer(self) -> "PartKernel":
        """Return a more accurate version, or the kernel itself if it is exact."""

    @abstractmethod
    def warn_if_coarse(self, X_now: Floats, name: str) -> None:
        """Warn if the mesh is too coarse at these points, for the parameters' priors."""

    @abstractmethod
    def coarseness(self, X_now: Floats, at_draws: AtDraws) -> Coarseness:
        """Return how coarse the mesh is at these points, for some draws of the parameters."""


@adapter.rule_for(PartKernel)
def _no_pairs(kernel: PartKernel, X: Tensor, pairs: Any) -> adapter.Term:
    if isinstance(pairs, SamePoint):
        return kernel.nominal_variance()
    raise ValueError(
        "A mesh field's covariance has no values at pairs of points. Add it to other kernels, "
        "multiply it by a number or by `Linear`, and use `gf.HMatrix`, `gf.SparseCholesky()` or "
        "`gf.Dense` for the rest."
    )


def _is_combination(kernel: Operand) -> bool:
    return adapter.kind_of(kernel) in (cov.Add, cov.Prod)


def part_kernels(kernel: Operand) -> list[PartKernel]:
    """Return those that `kernel` is made of, by sums and products."""
    if _is_combination(kernel):
        return [found for piece in factors_of(kernel) for found in part_kernels(piece)]
    return [kernel] if isinstance(kernel, PartKernel) else []


def with_finer_parts(kernel: Operand) -> Operand:
    """Return `kernel` with the `finer` version of each part kernel in it."""
    if _is_combination(kernel):
        pieces, kernel = factors_of(kernel), copy.copy(kernel)
        set_factors(kernel, map(with_finer_parts, pieces))
    return kernel.finer() if isinstance(kernel, PartKernel) else kernel
