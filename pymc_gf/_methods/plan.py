"""What a method must provide: a plan from points, and a factor from kernel values.

Everything here works on distinct *sites*, numbered as the plan likes. A batch of vectors has shape
``(r, n_sites)``. ``Sigma`` is the method's approximation of ``K + diag(noise)``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from .._algebra.elimination import Tree
from .._numerics.jit import Floats, Ints
from .._numerics.pairs import Pairs
from .._numerics.recycling import Recycler


class Role(IntEnum):
    """Why a site is in a plan. Sites of different roles may share a place."""

    DATA = 0
    NEW = 1


class KernelAtPairs(Protocol):
    """A kernel on some sites, with its numbers."""

    def at(self, pairs: Pairs) -> Floats:
        """Return the values at `pairs`."""

    def add_adjoint(self, pairs: Pairs, values_bar: Floats, vector_bar: Floats) -> None:
        """Add the gradient of ``values_bar @ at(pairs)`` in the numbers to `vector_bar`."""


class KernelProgram(Protocol):
    """A kernel that a plan calls. Its numbers are one `vector`, and the sites are at its `rows`."""

    def bind(self, vector: Floats, rows: Ints) -> tuple[Callable[[Ints, Ints], Floats], Floats]:
        """Return the kernel between two lists of sites, and the variances."""

    def at_sites(self, vector: Floats, rows: Ints) -> KernelAtPairs:
        """Return the kernel at any pairs of sites."""


class Problem(NamedTuple):
    """The numbers that a plan is asked to factorise."""

    values: Floats  #: The kernel at the plan's pairs.
    noise: Floats  #: A variance for each site.
    #: Sites up to this role are observed. Densities and solves concern those alone.
    observed: Role = Role.DATA
    #: Treat the noise as part of the kernel, which makes a square root available.
    noise_in_kernel: bool = False
    #: A reverse pass is likely to follow, so it pays to keep more.
    for_gradient: bool = False
    #: For each site, its row among the points that the kernel was given. `RowFactor` sets it.
    rows: Ints | None = None
    #: For a method with exact noise: a variance that joins the kernel, so that none of the noise
    #: has to, and the approximation of the kernel does not depend on the noise.
    nugget: float | None = None
    #: For a sum, or `noise_in_kernel` in a `PrecisionPlan`: where to put the state.
    room: Floats | None = None
    #: For the latter: receives the latent precision, at the plan's `precision_pairs`.
    precision: Floats | None = None
    #: For a shard of a tree: what the shards below it hand up.
    fronts: tuple[Floats, ...] = ()


class Adjoints(NamedTuple):
    """The gradients of ``weight * logdet() + sum(left * solve(right))``."""

    values: Floats
    noise: Floats
    left: Floats
    right: Floats


class ColorAdjoints(NamedTuple):
    """The gradients of ``sum(cotangent * color(Z))``."""

    values: Floats
    noise: Floats
    Z: Floats


class JointAdjoints(NamedTuple):
    """The gradients of a log-determinant, a solve and a posterior draw, from one reverse pass."""

    values: Floats
    noise: Floats
    left: Floats
    right: Floats
    Z: Floats


class Factor(ABC):
    """A factorisation of ``Sigma``. If `ok` is false, nothing else may be used."""

    #: All that was computed, as one flat array from which `Plan.factor` revives the factor.
    state: Floats
    ok: bool

    @abstractmethod
    def logdet(self) -> float:
        """Return the log-determinant of ``Sigma`` on the observed sites."""

    @abstractmethod
    def solve(self, B: Floats) -> Floats:
        """Return ``B @ inv(Sigma)`` on the observed sites, and zero elsewhere."""

    @abstractmethod
    def inverse_diagonal(self) -> Floats:
        """Return the diagonal of ``inv(Sigma)``. All sites are data sites."""

    @abstractmethod
    def pullback(self, weight: float, left: Floats, right: Floats) -> Adjoints:
        """Differentiate ``weight * logdet() + sum(left * solve(right))``."""

    @abstractmethod
    def matvec(self, B: Floats) -> Floats:
        """Return ``B @ Sigma``. All sites are data sites."""

    @abstractmethod
    def color(self, Z: Floats) -> Floats:
        """Return ``Z @ C.T``, where ``C @ C.T = Sigma``. The problem has `noise_in_kernel`."""

    @abstractmethod
    def color_pullback(self, Z: Floats, X: Floats, cotangent: Floats) -> ColorAdjoints:
        """Differentiate ``sum(cotangent * X)``, where ``X = color(Z)``."""

    def color_transposed(self, B: Floats) -> Floats:
        """Return ``B @ C``. A method can spare the reverse pass that this makes."""
        zeros = np.zeros(B.shape)
        return self.color_pullback(zeros, zeros, B).Z

    def whiten(self, X: Floats) -> Floats:
        """Return the least noise `Z` for which ``color(Z)`` is `X`."""
        return self.color_transposed(np.ascontiguousarray(self.solve(X)))

    def draw(self, Z: Floats, spare: Floats) -> Floats:
        """Return draws with covariance ``Sigma`` from two batches of white noise."""
        return self.color(Z)

    # A method that `_predicts_as_part` is never asked for the rest.

    def predict(self, B: Floats) -> Floats:
        """Return the mean at new sites, given `B` at data sites. Other entries are arbitrary."""
        raise NotImplementedError

    def predict_variance(self) -> Floats:
        """Return the variance at new sites given the data, without their own noise."""
        raise NotImplementedError

    def times_conditional(self, B: Floats) -> Floats:
        """Multiply `B` by the covariance of new sites given the data, without their own noise."""
        raise NotImplementedError

    def predict_deviation(self, Z: Floats, spare: Floats) -> Floats:
        """Return draws at new sites, less their mean and with their noise, from white noise."""
        raise NotImplementedError


class ExactNoiseFactor(Factor):
    """A factor of a problem with a `nugget`, which also knows a square root of the posterior."""

    @abstractmethod
    def color_posterior(self, Z: Floats) -> Floats:
        """Return ``Z @ C.T``, where ``C @ C.T`` is the noise-free field's covariance given data."""

    @abstractmethod
    def pullback_colored(
        self, weight: float, left: Floats, right: Floats, X: Floats, X_bar: Floats
    ) -> JointAdjoints:
        """Differentiate ``weight * logdet() + sum(left * solve(right)) + sum(X_bar * X)``.

        Here ``X = color_posterior(Z)``.
        """


class PrecisionFactor(Factor):
    """A factor of a `PrecisionPlan`."""

    @abstractmethod
    def precision_pullback(self, precision_bar: Floats, weight: float) -> Floats:
        """Return the gradient in the values of ``trace(S @ Q) + weight * logdet()``.

        ``Q`` is the latent precision, and `precision_bar` the symmetric matrix ``S`` at
        the plan's `precision_pairs`. The problem has `noise_in_kernel`.
        """


class Plan(ABC):
    """All that a method fixes from geometry alone. It is never changed, so threads can share it.

    If there are new sites, only their distribution given the data has to be accurate.
    """

    order: Ints  #: For each site, its row among the points that were planned.
    roles: Ints  #: For each site, its role.
    pairs: Pairs  #: Absent if the method adapts.

    @cached_property
    def memory(self) -> Recycler:
        """Where the large arrays of an evaluation come from."""
        return Recycler()

    @abstractmethod
    def factor(self, problem: Problem, state: Floats | None = None) -> Factor:
        """Factorise `problem`, or revive its factor from `state`."""

    @abstractmethod
    def footprint(self) -> float:
        """Estimate how many numbers a factorisation and its gradient hold at once."""

    def blocks(self) -> tuple[Ints, Ints]:
        """Return the stored blocks of one triangle, and the blocks of low rank, for a picture.

        Each is a list of first rows, last rows plus one, and the same for the columns.
        """
        return single_entries(*self.pairs.ends())


class PrecisionPlan(Plan):
    """A plan whose precision is sparse, so that it can serve as a part of a sum.

    Its latent variables are the field at the sites, or its coefficients in an orthonormal basis.
    """

    diagonal: Ints  #: Where the pairs have each site with itself.

    @property
    def precision_pairs(self) -> Pairs:
        """The pairs of latent variables at which the precision has entries."""
        return self.pairs

    @property
    def synthesis(self) -> tuple[Ints, Floats] | None:
        """For a basis: the latent variables that each site is a sum of, and their weights."""
        return None

    def to_sites(self, latent: Floats) -> Floats:
        """Return the values at the sites, for a batch of latent variables."""
        return latent

    def to_latent(self, batch: Floats) -> Floats:
        """Return the inverse of `to_sites`, which is also its transpose."""
        return batch

    @abstractmethod
    def factor(self, problem: Problem, state: Floats | None = None) -> PrecisionFactor: ...

    @abstractmethod
    def state_size(self, problem: Problem) -> int:
        """Return the length of the state with `noise_in_kernel`. No array of `problem` is read."""

    def state_for(self, problem: Problem, size: int) -> Floats:
        """Return an array for a new state."""
        return self.memory.empty(size) if problem.room is None else problem.room

    @abstractmethod
    def elimination_tree(self) -> Tree:
        """Return a tree of the latent variables in which the precision has little fill."""


def single_entries(rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
    """Return `Plan.blocks` for a sparse pattern."""
    return np.array([rows, rows + 1, columns, columns + 1]), np.zeros((4, 0), np.int64)
