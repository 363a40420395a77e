"""What a method must provide: a plan from points, and a factor from kernel values.

Everything here works on distinct *sites*, numbered as the plan likes. A batch of vectors has shape
``(r, n_sites)``. ``Sigma`` is the method's approximation of ``K + diag(noise)``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from enum import IntEnum
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._geometry.metric import freeze_metric
from .._numerics.jit import Floats, Ints
from .._numerics.recycling import Recycler


class Role(IntEnum):
    """Why a site is in a plan. Sites of different roles may share a place."""

    DATA = 0
    NEW = 1
    #: One additive part of the field, at the place of a data site. Conditioning on the data screens
    #: the sum but not its parts, unless the parts are carried along.
    PART = 2


class Pairs(NamedTuple):
    """The pairs of sites at which a plan needs the kernel, as runs that share their first site.

    Run ``k`` fills ``values[start[k]:start[k + 1]]``. It pairs ``site[k]`` with as many entries of
    `partners`, from ``partner_start[k]`` on.
    """

    site: Ints
    start: Ints
    partner_start: Ints
    partners: Ints


class Problem(NamedTuple):
    """The numbers that a plan is asked to factorise."""

    values: Floats  #: The kernel at the plan's pairs.
    noise: Floats  #: A variance for each site.
    #: Sites up to this role are observed. Densities and solves concern those alone.
    observed: Role = Role.DATA
    #: Treat the noise as part of the kernel, which makes a square root available.
    folded: bool = False
    #: A reverse pass is likely to follow, so it pays to keep more.
    for_gradient: bool = False
    #: For each site, its row among the points that the kernel was given. `RowFactor` sets it.
    rows: Ints | None = None
    #: For a method with exact noise: a variance that joins the kernel, so that none of the noise
    #: has to, and the approximation of the kernel does not depend on the noise.
    nugget: float | None = None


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
    def pullback(
        self, weight: float, left: Floats, right: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Differentiate ``weight * logdet() + sum(left * solve(right))``.

        Return its gradients in the values, the noise, `left` and `right`.
        """

    @abstractmethod
    def matvec(self, B: Floats) -> Floats:
        """Return ``B @ Sigma``. All sites are data sites."""

    @abstractmethod
    def color(self, Z: Floats) -> Floats:
        """Return ``Z @ C.T``, where ``C @ C.T = Sigma``. The problem is folded."""

    @abstractmethod
    def color_pullback(
        self, Z: Floats, X: Floats, cotangent: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the gradients of ``sum(cotangent * X)``, ``X = color(Z)``, in values, noise, Z."""

    def draw(self, Z: Floats, spare: Floats) -> Floats:
        """Return draws with covariance ``Sigma`` from two batches of white noise."""
        return self.color(Z)

    @abstractmethod
    def predict(self, B: Floats) -> Floats:
        """Return the mean at new sites, given `B` at data sites. Other entries are arbitrary."""

    @abstractmethod
    def predict_variance(self) -> Floats:
        """Return the variance at new sites given the data, without their own noise."""

    @abstractmethod
    def times_conditional(self, B: Floats) -> Floats:
        """Multiply `B` by the covariance of new sites given the data, without their own noise."""

    @abstractmethod
    def predict_deviation(self, Z: Floats, spare: Floats) -> Floats:
        """Return draws at new sites, less their mean and with their noise, from white noise."""


class ExactNoiseFactor(Factor):
    """A factor of a problem with a `nugget`, which also knows a square root of the posterior."""

    @abstractmethod
    def color_posterior(self, Z: Floats) -> Floats:
        """Return ``Z @ C.T``, where ``C @ C.T`` is the noise-free field's covariance given data."""

    @abstractmethod
    def pullback_colored(
        self, weight: float, left: Floats, right: Floats, X: Floats, X_bar: Floats
    ) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """As `pullback`, plus ``sum(X_bar * X)`` for ``X = color_posterior(Z)``. Z's is last."""


def diagonal_by_solves(factor: Factor, n: int) -> Floats:
    """Return the diagonal of the inverse, at the cost of a solve for each of the `n` sites."""
    firsts = range(0, n, 128)
    return np.concatenate([factor.solve(np.eye(min(128, n - i), n, i)).diagonal(i) for i in firsts])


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
        site, start, partner_start, partners = self.pairs
        counts = np.diff(start)
        rows = np.repeat(site, counts)
        columns = partners[np.arange(start[-1]) + np.repeat(partner_start - start[:-1], counts)]
        return single_entries(rows, columns)


def single_entries(rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
    """Return `Plan.blocks` for a sparse pattern."""
    return np.array([rows, rows + 1, columns, columns + 1]), np.zeros((4, 0), np.int64)


@dataclass(frozen=True)
class Method(ABC):
    """Immutable settings from which plans are made."""

    metric: Any | Callable[[Floats], Floats] | None = field(default=None, kw_only=True)

    #: Whether the plan can use sites of `Role.PART`.
    _carries_parts: ClassVar[bool] = False
    #: Whether it chooses its pairs while it factorises. It then gets the kernel as a program.
    _adapts: ClassVar[bool] = False
    #: Whether it adds noise after compressing the kernel, and so takes a problem's `nugget`.
    _exact_noise: ClassVar[bool] = False
    #: Whether it relies on points being near or far.
    _geometric: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "metric", freeze_metric(self.metric))

    @abstractmethod
    def _plan(self, points: Floats, roles: Ints) -> Plan:
        """Plan for `points`, which are sorted by role and already measured in the metric.

        The sites of `Role.PART`, if any, repeat those of `Role.DATA` in the same order.
        """

    @abstractmethod
    def _finer(self) -> "Method":
        """Return a setting that is several times more accurate."""

    def __str__(self) -> str:
        """Return the call that makes this setting."""
        shown = [f for f in fields(self) if f.repr and getattr(self, f.name) != f.default]
        listed = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in shown)
        return f"gf.{type(self).__name__}({listed})"

    def _for_parts(self) -> "Method":
        """Return the method that predicts one summand of a field from data on the sum."""
        return self

    def _with_program(self, program: Any) -> "Method":
        """Return a method that adapts, with the kernel that its plans will call."""
        raise NotImplementedError


def running_total(sizes: Ints) -> Ints:
    """Return the offsets at which blocks of these sizes start, and their total."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def check_number(
    name: str, value: Any, minimum: float, *, whole: bool = False, most: float = np.inf
) -> None:
    """Refuse a setting that is not a finite number from `minimum` to `most`."""
    kinds = (int, np.integer) if whole else (int, float, np.integer, np.floating)
    is_number = isinstance(value, kinds) and not isinstance(value, bool)
    if not (is_number and minimum <= value < np.inf and value <= most):
        kind = "whole number" if whole else "finite number"
        bound = f" and at most {most}" if most < np.inf else ""
        raise ValueError(f"`{name}` is {value!r}. Give a {kind} of at least {minimum}{bound}.")
