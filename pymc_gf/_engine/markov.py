"""Gaussian data on a sum of independent Markov fields, by sparse Cholesky factors of precisions.

Field ``i`` has the precision ``R @ (a[i] + b[i] * S) @ (1 + c * S)**power @ R``, where ``S`` is the
symmetric Laplacian and ``R`` the root of the lumped mass.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._algebra.elimination import Cholesky, Dissection, dissect
from .._numerics.jit import Floats, Ints


class Points(NamedTuple):
    """The vertices and the weights that give a field at each point."""

    corners: Ints
    weights: Floats

    @classmethod
    def from_floats(cls, corners: Floats, weights: Floats) -> "Points":
        return cls(corners.astype(np.int64), weights)


class MarkovPlan:
    def __init__(self, S: Any, root: Floats, places: Floats, power: int, fields: int) -> None:
        self.n, self.power, self.fields = len(root), power, fields
        # Entries that happen to be zero still join two vertices of a cell.
        links = sparse.csr_array((np.ones(S.nnz), S.indices, S.indptr), shape=S.shape)
        reach, term, terms = links, sparse.eye_array(self.n, format="csr"), []
        for _ in range(power):
            reach = reach @ links
        lower = sparse.tril(reach, format="coo")
        self._keys = np.sort(lower.row.astype(np.int64) * self.n + lower.col)
        self.rows, self.columns = (half.astype(np.int32) for half in np.divmod(self._keys, self.n))
        for _ in range(power + 2):
            part, entries = sparse.tril(term, format="coo"), np.zeros(len(self._keys))
            entries[self.find(part.row, part.col)] = part.data * root[part.row] * root[part.col]
            terms.append(entries)
            term = term @ S if len(terms) < power + 2 else term
        self.terms = np.array(terms)  #: The entries of ``R @ S**k @ R``.
        self.twice = 1.0 + (self.rows != self.columns)
        self.single = self.joint = dissect(self.rows, self.columns, places)

        # The joint pattern: each field's own, and then the cells between any two fields.
        near, own = links.tocoo(), np.arange(len(self._keys))
        parts = [(self.rows + i * self.n, self.columns + i * self.n, own) for i in range(fields)]
        between = self.find(near.row, near.col)
        for i in range(fields):
            parts += [(near.row + i * self.n, near.col + j * self.n, between) for j in range(i)]
        rows, columns, self.source = map(np.concatenate, zip(*parts, strict=True))
        self.joint_twice = 1.0 + (rows != columns)
        if fields > 1:
            every = np.tile(places, (fields, 1))
            self.joint = dissect(rows.astype(np.int32), columns.astype(np.int32), every)

    def find(self, i: Ints, j: Ints) -> Ints:
        """Return where the pattern holds these pairs of vertices."""
        return self._keys.searchsorted(
            np.maximum(i, j).astype(np.int64) * self.n + np.minimum(i, j)
        )

    def pairs(self, points: Points) -> Any:
        """Return the matrix from a weight for each point to the entries of ``A.T @ W @ A``."""
        i, j = np.triu_indices(points.corners.shape[1])
        places = self.find(points.corners[:, i], points.corners[:, j]).ravel()
        products = (points.weights[:, i] * points.weights[:, j]).ravel()
        start = np.arange(0, len(places) + 1, len(i))
        return sparse.csc_array((products, places, start), shape=(len(self._keys), len(start) - 1))


def _factor(dissection: Dissection, entries: Floats) -> Cholesky:
    cholesky = Cholesky(dissection, np.empty(dissection.size))
    if not cholesky.factor(entries, np.zeros(len(dissection.position))):
        raise np.linalg.LinAlgError(
            "The precision is not positive definite in floating point. Check that the parameters "
            "are positive; a smooth field needs a mesh that is not far finer than its lengthscale."
        )
    return cholesky


def _inverse(dissection: Dissection, cholesky: Cholesky) -> Floats:
    nothing = np.empty((0, len(dissection.position)))
    return cholesky.reverse(1.0, nothing, nothing, np.empty(dissection.size))


def at_points(field: Floats, points: Points) -> Floats:
    """Interpolate the last axis of `field`."""
    return (field[..., points.corners] * points.weights).sum(axis=-1)


class Prior:
    def __init__(self, plan: MarkovPlan, a: Floats, b: Floats, c: float) -> None:
        self.plan, self._a, self._b = plan, a, b
        k, binomials = (
            np.arange(plan.power + 1),
            [math.comb(plan.power, k) for k in range(plan.power + 1)],
        )
        self._common, self._slope = binomials * c**k, binomials * k * c ** (k - 1.0)
        self.entries = np.outer(a, self._common @ plan.terms[:-1]) + np.outer(
            b, self._common @ plan.terms[1:]
        )

    def factors(self) -> list[Cholesky]:
        return [_factor(self.plan.single, entries) for entries in self.entries]

    def pullback(self, entries_bar: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the gradients in ``a``, ``b`` and ``c``."""
        bar = entries_bar @ self.plan.terms.T
        plain, raised = bar[:, :-1], bar[:, 1:]
        c_bar = (self._a @ plain + self._b @ raised) @ self._slope
        return plain @ self._common, raised @ self._common, c_bar


class Posterior:
    """The fields given `Y`, of shape ``(r, points)``, with these `noise` variances."""

    def __init__(self, prior: Prior, points: Points, noise: Floats, Y: Floats) -> None:
        plan = self._plan = prior.plan
        self._prior, self._noise, self._Y, self._pairs = prior, noise, Y, plan.pairs(points)
        entries = (self._pairs @ (1 / noise))[plan.source]
        entries[: prior.entries.size] += prior.entries.ravel()
        self._cholesky = _factor(plan.joint, entries)
        spread = (Y / noise)[:, :, None] * points.weights
        pulls = [np.bincount(points.corners.ravel(), row.ravel(), plan.n) for row in spread]
        self._means = self._cholesky.solve(np.tile(pulls, plan.fields)).reshape(len(Y), -1, plan.n)
        self.mean = self._means.sum(axis=1)
        self._misfit = Y - at_points(self.mean, points)

    def _covariance(self) -> tuple[Floats, Floats]:
        """Return the joint covariance on its pattern, and that of the sum, both counted twice."""
        plan = self._plan
        joint = _inverse(plan.joint, self._cholesky) * plan.joint_twice
        return joint, np.bincount(plan.source, joint)

    def variance(self, points: Points) -> Floats:
        return self._covariance()[1] @ self._plan.pairs(points)

    def deviation(self, Z: Floats) -> Floats:
        """Return draws at the vertices, less their mean, from white noise for every field."""
        return self._cholesky.solve_upper(Z).reshape(len(Z), -1, self._plan.n).sum(axis=1)

    def density(self) -> tuple[Any, ...]:
        """Return the log density of `Y`, and its gradients in a, b, c, the noise and `Y`."""
        plan, noise, count, factors = self._plan, self._noise, len(self._Y), self._prior.factors()
        logdet = self._cholesky.logdet() - sum(factor.logdet() for factor in factors)
        logdet += np.log(2 * np.pi * noise).sum()
        logp = -(count * logdet + (self._Y * self._misfit / noise).sum()) / 2
        joint, summed = self._covariance()
        bar = np.array([_inverse(plan.single, factor) for factor in factors]) * plan.twice
        bar = count * (bar - joint[: bar.size].reshape(bar.shape))
        for means in self._means:
            bar -= means[:, plan.rows] * means[:, plan.columns] * plan.twice
        spread = count * (summed @ self._pairs - noise) + (self._misfit**2).sum(axis=0)
        return logp, *self._prior.pullback(bar / 2), spread / (2 * noise**2), -self._misfit / noise
