"""A Matern field on a mesh, as a sum of independent Markov fields at its vertices.

Field ``i`` has the precision ``R @ (a[i] + b[i] * S) @ (1 + c * S)**power @ R``, where ``S`` is the
symmetric Laplacian and ``R`` the root of the lumped mass. The values are the power, ``c``, each
``a`` and each ``b``. On a mesh with lone pieces, a factor on the precision of each piece follows.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._algebra.elimination import Tree
from ..._numerics.jit import Floats, Ints
from ..._numerics.tiles import padded
from .base import Part, Prior, repeat_pairs, repeat_tree
from .sparse import SparsePart

MOST_POWER = 8


class Laplacian(NamedTuple):
    S: Any  #: Sparse, with an entry for any two vertices of a cell even if it is zero.
    root: Floats
    places: Floats
    pieces: Ints | None = None  #: The piece of each vertex, if pieces have factors.


class MeshPart(Part):
    """The pattern widens with the power, so this stands for all powers: see `for_values`."""

    def __init__(self, laplacian: Laplacian, fields: int) -> None:
        self.laplacian, self.fields = laplacian, fields
        factors = 0 if laplacian.pieces is None else int(laplacian.pieces.max()) + 1
        self.size, self.count = fields * len(laplacian.root), 2 + 2 * fields + factors
        self._by_power: dict[int, _OnePower] = {}

    def for_values(self, values: Floats) -> Part:
        # A power out of range gets the cheapest pattern, whose prior then fails.
        power = int(values[0]) if 0 <= values[0] <= MOST_POWER else 0
        if power not in self._by_power:
            self._by_power.setdefault(power, _OnePower(self, power))
        return self._by_power[power]

    def prior(self, values: Floats, state: Floats, fresh: bool) -> Prior:
        return self.for_values(values).prior(values, state, fresh)


class _OnePower(Part):
    def __init__(self, every: MeshPart, power: int) -> None:
        S, root, places, pieces = every.laplacian
        self.size, self.count, self.fields = every.size, every.count, every.fields
        n, self.power = len(root), power
        reach = links = sparse.csr_array((np.ones(S.nnz), S.indices, S.indptr), shape=S.shape)
        for _ in range(power):
            reach = reach @ links
        lower = sparse.tril(reach, format="coo")
        keys = np.sort(lower.row.astype(np.int64) * n + lower.col)
        self.one = SparsePart(keys // n, keys % n, n, places)
        #: The piece of each entry.
        self.pieces = None if pieces is None else pieces[keys // n]
        #: The entries of ``R @ S**k @ R``.
        self.terms = np.zeros((power + 2, len(keys)))
        term = sparse.eye_array(n, format="csr")
        for k, entries in enumerate(self.terms):
            term = term @ S if k else term
            half = sparse.tril(term, format="coo")
            found = keys.searchsorted(half.row.astype(np.int64) * n + half.col)
            entries[found] = half.data * root[half.row] * root[half.col]
        self.pairs = repeat_pairs(self.one.pairs, n, self.fields)
        self.state_size = self.fields * int(padded(self.one.state_size))

    def prior(self, values: Floats, state: Floats, fresh: bool) -> Prior:
        return _MeshPrior(self, values, state, fresh)

    def tree(self) -> Tree:
        return repeat_tree(self.one.tree(), self.fields)


class _MeshPrior(Prior):
    def __init__(self, part: _OnePower, values: Floats, state: Floats, fresh: bool) -> None:
        self._part, (power, self._c) = part, values[:2]
        self._a, self._b, self._factors = np.split(values[2:], [part.fields, 2 * part.fields])
        self._binomials = np.array([math.comb(part.power, k) for k in range(part.power + 1)])
        self._common = self._binomials * self._c ** np.arange(part.power + 1)
        entries = np.outer(self._a, self._common @ part.terms[:-1])
        entries += np.outer(self._b, self._common @ part.terms[1:])
        if part.pieces is not None:
            entries *= self._factors[part.pieces]
        states = state.reshape(part.fields, -1)[:, : part.one.state_size]
        self._each = [part.one.prior(*own, fresh) for own in zip(entries, states, strict=True)]
        self.entries = entries.ravel()
        self.logdet = sum(prior.logdet for prior in self._each) if power == part.power else np.nan

    @cached_property
    def _slope(self) -> Floats:
        """The derivative of the common factor's coefficients in ``c``."""
        k = np.arange(self._part.power + 1)
        return self._binomials * k * self._c ** np.maximum(k - 1, 0)

    def _values_bar(self, entries_bar: Any) -> Floats:
        bar, pieces, factors_bar = np.array(entries_bar), self._part.pieces, np.empty(0)
        if pieces is not None:
            products = (bar * self.entries.reshape(bar.shape)).sum(axis=0)
            factors_bar = np.bincount(pieces, products) / self._factors
            bar *= self._factors[pieces]
        bar = bar @ self._part.terms.T
        plain, raised = bar[:, :-1], bar[:, 1:]
        c_bar = (self._a @ plain + self._b @ raised) @ self._slope
        a_bar, b_bar = plain @ self._common, raised @ self._common
        return np.concatenate([[0.0, c_bar], a_bar, b_bar, factors_bar])

    def _by_field(self, *batches: Floats) -> Any:
        pieces = (np.split(batch, len(self._each), axis=-1) for batch in batches)
        return zip(self._each, *pieces, strict=True)

    def pullback(self, entries_bar: Floats, weight: float) -> Floats:
        return self._values_bar([p.pullback(own, weight) for p, own in self._by_field(entries_bar)])

    def times_covariance(self, B: Floats) -> Floats:
        return np.hstack([prior.times_covariance(own) for prior, own in self._by_field(B)])

    def color(self, Z: Floats) -> Floats:
        return np.hstack([prior.color(own) for prior, own in self._by_field(Z)])

    def color_pullback(self, Z: Floats, X: Floats, X_bar: Floats) -> tuple[Floats, Floats]:
        found = [prior.color_pullback(*own) for prior, *own in self._by_field(Z, X, X_bar)]
        entries_bars, Z_bars = zip(*found, strict=True)
        return self._values_bar(entries_bars), np.hstack(Z_bars)
