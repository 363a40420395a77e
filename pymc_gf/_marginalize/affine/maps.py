"""Tensors that are affine in the latent variables, for fixed values of the parameters.

Take ``sigma * u[[1, 1, 0]] + 2``, for a latent ``u``. Its *terms* are ``1``, ``sigma * u[0]`` and
``sigma * u[1]``, and its *affine map* is the constant sparse matrix from those to its entries::

    [[2, 0, 1],
     [2, 0, 1],
     [2, 1, 0]]

A term is a coefficient times one latent variable, or a coefficient alone. A coefficient is the
number one, or a product of entries of tensors that depend on the parameters. So whatever the steps
that made a tensor, its offset and its matrix are linear in the short vector of coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import running_total, with_entries

#: The coefficient that is the number one, and the latent variable of a term that has none.
ONE, NO_LATENT = 0, -1

#: It has a row for each entry of a tensor, and a column for each term.
AffineMap: TypeAlias = sparse.csr_array


class Coefficients:
    """The coefficients as products of entries of the *factors*, which are some arrays."""

    def __init__(self) -> None:
        self.count = 1
        self.factors: list[slice] = []  #: The coefficients that are the entries of each.
        self._products: list[tuple[slice, Ints, Ints]] = []

    def _reserve(self, size: int) -> slice:
        self.count += size
        return slice(self.count - size, self.count)

    def add_factor(self, size: int) -> Ints:
        """Return the coefficients that are the entries of one more factor."""
        self.factors.append(span := self._reserve(size))
        return np.arange(span.start, span.stop)

    def multiply(self, left: Ints, right: Ints) -> Ints:
        """Return the coefficients that are the products of these."""
        products, both = left + right, (left != ONE) & (right != ONE)
        if both.any():
            *pairs, which = distinct_pairs(left[both], right[both])
            self._products.append((span := self._reserve(len(pairs[0])), pairs[0], pairs[1]))
            products[both] = span.start + which
        return products

    def evaluate(self, factors: Sequence[Floats]) -> Floats:
        values = np.ones(self.count)
        for span, factor in zip(self.factors, factors, strict=True):
            values[span] = np.ravel(factor)
        for span, left, right in self._products:
            values[span] = values[left] * values[right]
        return values

    def pullback(self, values: Floats, bar: Floats) -> list[Floats]:
        """Return the adjoints of the factors. That of the `values`, `bar`, is overwritten."""
        for span, left, right in reversed(self._products):
            bar += np.bincount(left, bar[span] * values[right], self.count)
            bar += np.bincount(right, bar[span] * values[left], self.count)
        return [bar[span] for span in self.factors]


def distinct_pairs(first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the distinct pairs in order, as two arrays, and which of them each given pair is."""
    width = int(second.max(initial=0)) + 1
    keys, which = np.unique(first.astype(np.int64) * width + second, return_inverse=True)
    return keys // width, keys % width, which


class Linear:
    """A vector that is a constant matrix times the coefficients."""

    def __init__(self, size: int, entries: Ints, coefficients: Ints, weights: Floats) -> None:
        fixed = coefficients == ONE
        self.fixed = np.bincount(entries[fixed], weights[fixed], size).astype(np.float64)
        self._used, column = np.unique(coefficients[~fixed], return_inverse=True)
        where = entries[~fixed], column
        self._matrix = sparse.csc_array((weights[~fixed], where), (size, len(self._used)))

    def __call__(self, coefficients: Floats) -> Floats:
        """Return the vector, which must not be changed."""
        if not len(self._used):
            return self.fixed
        return self.fixed + self._matrix @ coefficients[self._used]

    def add_pullback(self, bar: Floats, coefficients_bar: Floats) -> None:
        if len(self._used):
            coefficients_bar[self._used] += bar.ravel() @ self._matrix


@dataclass(frozen=True)
class ParametricMap:
    """The vector ``offset + A @ x``, with the pattern of ``A`` by compressed rows."""

    start: Ints
    columns: Ints
    entries: Linear
    offset: Linear

    @cached_property
    def _pattern(self) -> sparse.csr_array:
        shape = len(self.start) - 1, int(self.columns.max(initial=-1)) + 1
        return sparse.csr_array((self.entries.fixed, self.columns, self.start), shape)

    def matrix(self, coefficients: Floats) -> sparse.csr_array:
        """Return ``A``, up to its last column that has an entry."""
        return with_entries(self._pattern, self.entries(coefficients))

    def __call__(self, coefficients: Floats, X: Floats) -> Floats:
        """Return the vector for each row of `X`."""
        A = self.matrix(coefficients)
        return self.offset(coefficients) + (A @ X.T[: A.shape[1]]).T


class Terms:
    """All terms of one model. A map may lack the columns of terms that were made after it."""

    def __init__(self) -> None:
        self.coefficients, self.size = Coefficients(), 0
        #: The tensor of each factor, and its coefficients.
        self.factors: dict[Tensor, Ints] = {}
        self.latent, self.coefficient = np.array([NO_LATENT]), np.array([ONE])

    def _add(self, latents: Ints, coefficients: Ints) -> Ints:
        first = len(self.latent)
        self.latent = np.concatenate([self.latent, latents])
        self.coefficient = np.concatenate([self.coefficient, coefficients])
        return np.arange(first, len(self.latent))

    def _map(self, weights: Floats, terms: Ints, start: Ints) -> AffineMap:
        return sparse.csr_array((weights, terms, start), (len(start) - 1, len(self.latent)))

    def whole(self, mapping: AffineMap) -> AffineMap:
        """Return `mapping` with a column for every term."""
        return self._map(mapping.data, mapping.indices, mapping.indptr)

    def new_latents(self, size: int) -> AffineMap:
        """Return the affine map of the next `size` latent variables."""
        terms = self._add(self.size + np.arange(size), np.full(size, ONE))
        self.size += size
        return self._map(np.ones(size), terms, np.arange(size + 1))

    def constant(self, array: Any) -> AffineMap:
        """Return the affine map of fixed numbers."""
        return sparse.csr_array(np.reshape(array, (-1, 1)).astype(np.float64))

    def factor(self, tensor: Tensor, size: int) -> Ints:
        """Return the coefficients that are the entries of a tensor of parameters."""
        if tensor not in self.factors:
            self.factors[tensor] = self.coefficients.add_factor(size)
        return self.factors[tensor]

    def scaled(self, mapping: AffineMap, coefficients: Ints) -> AffineMap:
        """Return `mapping` with each row times one of `coefficients`."""
        of_entry = np.repeat(coefficients, np.diff(mapping.indptr))
        terms, by, which = distinct_pairs(mapping.indices, of_entry)
        new = self._add(self.latent[terms], self.coefficients.multiply(self.coefficient[terms], by))
        return self._map(mapping.data, new[which], mapping.indptr)

    def total(self, maps: Sequence[AffineMap]) -> AffineMap:
        return sum(map(self.whole, maps[1:]), self.whole(maps[0]))

    def stacked(self, maps: Sequence[AffineMap]) -> AffineMap:
        return sparse.csr_array(sparse.vstack([self.whole(mapping) for mapping in maps], "csr"))

    def parametric(self, mapping: AffineMap) -> ParametricMap:
        size, terms = mapping.shape[0], mapping.indices
        rows = np.repeat(np.arange(size), np.diff(mapping.indptr))
        coefficients = self.coefficient[terms]
        free = self.latent[terms] != NO_LATENT
        offset = Linear(size, rows[~free], coefficients[~free], mapping.data[~free])
        rows, columns, which = distinct_pairs(rows[free], self.latent[terms[free]])
        entries = Linear(len(rows), which, coefficients[free], mapping.data[free])
        start = running_total(np.bincount(rows, minlength=size))
        return ParametricMap(start, columns.astype(np.int32), entries, offset)

    def gram(self, left: AffineMap, right: AffineMap, own: slice) -> tuple[Ints, Ints, Linear]:
        """Return the rows, columns and entries of the lower triangle of ``left.T @ right``.

        The affine maps are linear in the latent variables `own`, and the product is symmetric.
        """
        product = (self.whole(left).T @ self.whole(right)).tocoo()
        lower = self.latent[product.row] >= self.latent[product.col]
        a, b, diagonal = product.row[lower], product.col[lower], np.arange(own.stop - own.start)
        ends = (np.concatenate([self.latent[end] - own.start, diagonal]) for end in (a, b))
        rows, columns, which = distinct_pairs(*ends)
        coefficients = self.coefficients.multiply(self.coefficient[a], self.coefficient[b])
        return rows, columns, Linear(len(rows), which[: len(a)], coefficients, product.data[lower])
