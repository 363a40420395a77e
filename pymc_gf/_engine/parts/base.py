"""Parts: the independent Gaussian vectors ``x ~ N(0, inv(Q))`` that a model is a sum of.

A `Part` is what geometry fixes, and its `Prior` what follows from one vector of *values*, such as
the kernel at a plan's pairs. A batch of vectors has shape ``(r, size)``.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._algebra.elimination import Tree
from ..._methods.plan import PrecisionPlan, Problem, Role
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import Pairs, pairs_from_sorted
from .constraints import Constraints

# A field has no noise of its own, and a smooth one has no precision in floating point. This share
# of its variance is added to its diagonal.
LEAST_NUGGET = 1e-9
# Stands in for a variance of zero.
_LEAST_VARIANCE = 1e-100


class Prior(ABC):
    """A part's Gaussian. If `logdet` is not finite, nothing else may be used."""

    entries: Floats  #: Q at the part's pairs.
    logdet: float  #: Of Q.
    #: The mean variance of the latent variables, or zero if that is costly to find.
    variance: float = 0.0

    @abstractmethod
    def pullback(self, entries_bar: Floats, weight: float) -> Floats:
        """Return the gradient in the values of ``trace(S @ Q) + weight * logdet``.

        `entries_bar` is the symmetric matrix ``S`` at the part's pairs.
        """

    @abstractmethod
    def times_covariance(self, B: Floats) -> Floats:
        """Return ``B @ inv(Q)``."""

    @abstractmethod
    def color(self, Z: Floats) -> Floats:
        """Return ``Z @ C.T``, where ``C @ C.T = inv(Q)``."""

    @abstractmethod
    def color_pullback(self, Z: Floats, X: Floats, X_bar: Floats) -> tuple[Floats, Floats]:
        """Return the gradients of ``sum(X_bar * X)``, ``X = color(Z)``, in the values and in Z."""

    def color_transposed(self, B: Floats) -> Floats:
        """Return ``B @ C``."""
        return self.color_pullback(np.zeros(B.shape), np.zeros(B.shape), B)[1]


class Part(ABC):
    """The pattern of a precision. It is never changed, so threads can share it."""

    size: int  #: The number of latent variables.
    count: int  #: The number of values.
    pairs: Pairs  #: One of each pair of entries that Q may have, and all of its diagonal.
    state_size: int = 0  #: The numbers that a prior keeps.
    constraints: Constraints | None = None  #: Dense terms of Q that its entries leave out.
    has_covariance = True  #: Otherwise its prior may be improper, and cannot be drawn from.
    is_stack = False  #: Whether it has several fields, so that its tree cuts only through space.

    @abstractmethod
    def prior(self, values: Floats, state: Floats, fresh: bool) -> Prior:
        """Return the prior. If `fresh`, compute it into `state`; otherwise `state` has it."""

    def times_precision(self, prior: Prior, X: Floats) -> Floats:
        """Return ``X @ Q`` for one of this part's priors, without any `constraints`."""
        rows, columns = self.pairs.ends()
        entries = prior.entries / (1 + (rows == columns))
        half = sparse.coo_array((entries, (rows, columns)), (self.size,) * 2)
        return np.ascontiguousarray((half @ X.T + half.T @ X.T).T)

    def tree(self) -> Tree | None:
        """Return an elimination tree in which Q has little fill, if the part knows one."""
        return None

    def other_tree(self) -> Tree | None:
        """Return a second tree, if the part has one that may suit a system better."""
        return None

    def for_values(self, values: Floats) -> "Part":
        """Return the part to use. Only a mesh field's pattern changes, with its smoothness."""
        return self

    def in_latents(self, corners: Ints, weights: Floats) -> tuple[Ints, Floats]:
        """Return weighted sums of sites as sums of latent variables. They differ for a basis."""
        return corners, weights

    def to_sites(self, X: Floats) -> Floats:
        """Return the values at the sites, for a batch of latent variables."""
        return X


class DiagonalPart(Part):
    """Independent effects, such as slopes or groups. The values are their variances."""

    def __init__(self, size: int) -> None:
        self.size = self.count = size
        self.pairs = pairs_from_sorted(np.arange(size), np.arange(size), size)

    def prior(self, values: Floats, state: Floats, fresh: bool) -> Prior:
        return _DiagonalPrior(values)


class _DiagonalPrior(Prior):
    def __init__(self, variances: Floats) -> None:
        self._variances = variances + _LEAST_VARIANCE
        self.entries, self.logdet = 1 / self._variances, -np.log(self._variances).sum()
        self.variance = float(variances.mean())

    def pullback(self, entries_bar: Floats, weight: float) -> Floats:
        return -(entries_bar * self.entries + weight) * self.entries

    def times_covariance(self, B: Floats) -> Floats:
        return B * self._variances

    def color(self, Z: Floats) -> Floats:
        return Z * np.sqrt(self._variances)

    def color_pullback(self, Z: Floats, X: Floats, X_bar: Floats) -> tuple[Floats, Floats]:
        return (X * X_bar).sum(axis=0) * self.entries / 2, self.color(X_bar)


class Relative(NamedTuple):
    """A nugget that is this `share` of each site's variance."""

    share: float


class FieldPart(Part):
    """A field at the sites of a method's `plan`. The values are the kernel at the plan's pairs.

    At least `nugget` is added to each variance.
    """

    def __init__(self, plan: PrecisionPlan, nugget: float | Floats | Relative = 0.0) -> None:
        self.plan, self.pairs = plan, plan.precision_pairs
        self.share, self.nugget = (
            (nugget.share, 0.0) if isinstance(nugget, Relative) else (LEAST_NUGGET, nugget)
        )
        self.size, self.count = len(plan.order), int(plan.pairs.start[-1])
        # A plan with new sites is nearly always for draws or moments.
        self.problem = Problem(np.empty(0), np.empty(0), Role.NEW, True, not plan.roles.any())
        self.state_size = plan.state_size(self.problem) + int(self.pairs.start[-1])

    def prior(self, values: Floats, state: Floats, fresh: bool) -> Prior:
        return _FieldPrior(self, values, state, fresh)

    def times_precision(self, prior: Prior, X: Floats) -> Floats:
        assert isinstance(prior, _FieldPrior)
        solved = prior._factor.solve(self.to_sites(np.ascontiguousarray(X)))
        return self.plan.to_latent(np.ascontiguousarray(solved))

    def in_latents(self, corners: Ints, weights: Floats) -> tuple[Ints, Floats]:
        if (synthesis := self.plan.synthesis) is None:
            return corners, weights
        latents, values = (array[corners] for array in synthesis)
        shape = len(corners), corners.shape[1] * latents.shape[2]
        return latents.reshape(shape), (weights[:, :, None] * values).reshape(shape)

    def to_sites(self, X: Floats) -> Floats:
        return self.plan.to_sites(X)

    def tree(self) -> Tree:
        return self.plan.elimination_tree()


class _FieldPrior(Prior):
    def __init__(self, part: FieldPart, values: Floats, state: Floats, fresh: bool) -> None:
        self._plan, (room, self.entries) = part.plan, np.split(state, [-part.pairs.start[-1]])
        variances = values[part.plan.diagonal]
        least, self.variance = part.share * variances, float(variances.mean())
        self._relative, self._share = part.plan.diagonal[least > part.nugget], part.share
        nugget = np.maximum(least, part.nugget + _LEAST_VARIANCE)
        problem = part.problem._replace(
            values=values, noise=nugget, room=room, precision=self.entries
        )
        self._factor = part.plan.factor(problem, None if fresh else room)
        self.logdet = -self._factor.logdet() if self._factor.ok else np.nan

    def _with_nugget(self, values_bar: Floats) -> Floats:
        values_bar[self._relative] *= 1 + self._share
        return values_bar

    def pullback(self, entries_bar: Floats, weight: float) -> Floats:
        return self._with_nugget(self._factor.precision_pullback(entries_bar, -weight))

    def times_covariance(self, B: Floats) -> Floats:
        return self._plan.to_latent(self._factor.matvec(self._plan.to_sites(B)))

    def color(self, Z: Floats) -> Floats:
        return self._plan.to_latent(self._factor.color(Z))

    def color_transposed(self, B: Floats) -> Floats:
        return self._factor.color_transposed(self._plan.to_sites(B))

    def color_pullback(self, Z: Floats, X: Floats, X_bar: Floats) -> tuple[Floats, Floats]:
        values_bar, _, Z_bar = self._factor.color_pullback(Z, *map(self._plan.to_sites, (X, X_bar)))
        return self._with_nugget(values_bar), Z_bar


def repeat_pairs(pairs: Pairs, size: int, copies: int) -> Pairs:
    """Return the pattern of a block-diagonal matrix of `copies` blocks with these `pairs`."""

    def tiled(indices: Floats, step: int) -> Floats:
        return (indices + step * np.arange(copies, dtype=indices.dtype)[:, None]).ravel()

    start = np.append(tiled(pairs.start[:-1], pairs.start[-1]), copies * pairs.start[-1])
    partner_start = tiled(pairs.partner_start, len(pairs.partners))
    return Pairs(tiled(pairs.site, size), start, partner_start, tiled(pairs.partners, size))


def repeat_tree(tree: Tree, copies: int) -> Tree:
    """Return the tree in which each node owns all `copies` of its latent variables."""
    order = (tree.order[:, None] + len(tree.order) * np.arange(copies)).ravel()
    return Tree(tree.end, copies * tree.owned, order)


class Copies(Part):
    """Independent copies of a part, one after another. They share its values and its prior."""

    def __init__(self, part: Part, copies: int) -> None:
        self._part, self._copies = part, copies
        self.size, self.count, self.state_size = copies * part.size, part.count, part.state_size
        self.pairs = repeat_pairs(part.pairs, part.size, copies)

    def prior(self, values: Floats, state: Floats, fresh: bool) -> Prior:
        return _CopiesPrior(self._part.prior(values, state, fresh), self._copies, self._part.size)

    def times_precision(self, prior: Prior, X: Floats) -> Floats:
        assert isinstance(prior, _CopiesPrior)
        return self._part.times_precision(prior._one, prior._apart(X)).reshape(X.shape)

    def tree(self) -> Tree | None:
        tree = self._part.tree()
        return None if tree is None else repeat_tree(tree, self._copies)


class _CopiesPrior(Prior):
    def __init__(self, one: Prior, copies: int, size: int) -> None:
        self._one, self._copies, self._size = one, copies, size
        self.entries, self.logdet = np.tile(one.entries, copies), copies * one.logdet
        self.variance = one.variance

    def _apart(self, batch: Floats) -> Floats:
        return batch.reshape(-1, self._size)

    def pullback(self, entries_bar: Floats, weight: float) -> Floats:
        total = entries_bar.reshape(self._copies, -1).sum(axis=0)
        return self._one.pullback(total, self._copies * weight)

    def times_covariance(self, B: Floats) -> Floats:
        return self._one.times_covariance(self._apart(B)).reshape(B.shape)

    def color(self, Z: Floats) -> Floats:
        return self._one.color(self._apart(Z)).reshape(Z.shape)

    def color_transposed(self, B: Floats) -> Floats:
        return self._one.color_transposed(self._apart(B)).reshape(B.shape)

    def color_pullback(self, Z: Floats, X: Floats, X_bar: Floats) -> tuple[Floats, Floats]:
        values_bar, Z_bar = self._one.color_pullback(*map(self._apart, (Z, X, X_bar)))
        return values_bar, Z_bar.reshape(Z.shape)
