"""Tensors that are affine in the unknowns, with coefficients that depend on the parameters.

A *monomial* is a product of entries of tensors that depend on the parameters, or the number one.
An *atom* is a monomial times one unknown, or a monomial alone. The *form* of an affine tensor is a
constant sparse matrix, from atoms to the tensor's entries. So whatever the steps that made it, its
offset and its coefficients are constant matrices times the short vector of monomials.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import running_total

#: The monomial that is the number one, and the unknown of an atom that has none.
ONE, NO_UNKNOWN = 0, -1


class Monomials:
    """How the monomials follow from some arrays, the *factors*. All entries of those are some."""

    def __init__(self) -> None:
        self.count = 1
        self._factors: list[slice] = []
        self._products: list[tuple[slice, Ints, Ints]] = []

    @property
    def factors(self) -> int:
        """The number of factors."""
        return len(self._factors)

    def _reserve(self, size: int) -> slice:
        self.count += size
        return slice(self.count - size, self.count)

    def add_factor(self, size: int) -> Ints:
        """Return the monomials that are the entries of one more factor."""
        self._factors.append(span := self._reserve(size))
        return np.arange(span.start, span.stop)

    def multiply(self, left: Ints, right: Ints) -> Ints:
        """Return the monomials that are the products of these."""
        products, both = left + right, (left != ONE) & (right != ONE)
        if both.any():
            *pairs, which = distinct_pairs(left[both], right[both])
            self._products.append((span := self._reserve(len(pairs[0])), pairs[0], pairs[1]))
            products[both] = span.start + which
        return products

    def evaluate(self, factors: Sequence[Floats]) -> Floats:
        values = np.ones(self.count)
        for span, factor in zip(self._factors, factors, strict=True):
            values[span] = np.ravel(factor)
        for span, left, right in self._products:
            values[span] = values[left] * values[right]
        return values

    def pullback(self, values: Floats, bar: Floats) -> list[Floats]:
        """Return the adjoints of the factors. That of the `values`, `bar`, is overwritten."""
        for span, left, right in reversed(self._products):
            bar += np.bincount(left, bar[span] * values[right], self.count)
            bar += np.bincount(right, bar[span] * values[left], self.count)
        return [bar[span] for span in self._factors]


def distinct_pairs(first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the distinct pairs in order, as two arrays, and which of them each given pair is."""
    width = int(second.max(initial=0)) + 1
    keys, which = np.unique(first.astype(np.int64) * width + second, return_inverse=True)
    return keys // width, keys % width, which


class Linear:
    """A vector that is a constant matrix times the monomials."""

    def __init__(self, size: int, entries: Ints, monomials: Ints, weights: Floats) -> None:
        fixed = monomials == ONE
        self._fixed = np.bincount(entries[fixed], weights[fixed], size).astype(np.float64)
        self._used, column = np.unique(monomials[~fixed], return_inverse=True)
        where = entries[~fixed], column
        self._matrix = sparse.csc_array((weights[~fixed], where), (size, len(self._used)))

    def __call__(self, monomials: Floats) -> Floats:
        """Return the vector, which must not be changed."""
        if not len(self._used):
            return self._fixed
        return self._fixed + self._matrix @ monomials[self._used]

    def add_pullback(self, bar: Floats, monomials_bar: Floats) -> None:
        if len(self._used):
            monomials_bar[self._used] += bar.ravel() @ self._matrix


class AffineMap(NamedTuple):
    """The vector ``offset + A @ x``, with the pattern of ``A`` by compressed rows."""

    start: Ints
    columns: Ints
    coefficients: Linear
    offset: Linear

    def __call__(self, monomials: Floats, X: Floats) -> Floats:
        """Return the vector for each row of `X`."""
        entries = self.coefficients(monomials), self.columns, self.start
        A = sparse.csr_array(entries, (len(self.start) - 1, X.shape[1]))
        return self.offset(monomials) + (A @ X.T).T


class Atoms:
    """All atoms of one model. A form may lack the columns of atoms that were made after it."""

    def __init__(self) -> None:
        self.monomials, self.size = Monomials(), 0
        #: The tensor of each factor, and its monomials.
        self.factors: dict[Tensor, Ints] = {}
        self.unknown, self.monomial = np.array([NO_UNKNOWN]), np.array([ONE])

    def _add(self, unknowns: Ints, monomials: Ints) -> Ints:
        first = len(self.unknown)
        self.unknown = np.concatenate([self.unknown, unknowns])
        self.monomial = np.concatenate([self.monomial, monomials])
        return np.arange(first, len(self.unknown))

    def _form(self, weights: Floats, atoms: Ints, start: Ints) -> Any:
        return sparse.csr_array((weights, atoms, start), (len(start) - 1, len(self.unknown)))

    def whole(self, form: Any) -> Any:
        """Return `form` with a column for every atom."""
        return self._form(form.data, form.indices, form.indptr)

    def new_unknowns(self, size: int) -> Any:
        """Return the form of the next `size` unknowns."""
        atoms = self._add(self.size + np.arange(size), np.full(size, ONE))
        self.size += size
        return self._form(np.ones(size), atoms, np.arange(size + 1))

    def constant(self, array: Any) -> Any:
        """Return the form of fixed numbers."""
        return sparse.csr_array(np.reshape(array, (-1, 1)).astype(np.float64))

    def factor(self, tensor: Tensor, size: int) -> Ints:
        """Return the monomials that are the entries of a tensor of parameters."""
        if tensor not in self.factors:
            self.factors[tensor] = self.monomials.add_factor(size)
        return self.factors[tensor]

    def scaled(self, form: Any, monomials: Ints) -> Any:
        """Return `form` with each row times one of `monomials`."""
        atoms, by, which = distinct_pairs(form.indices, np.repeat(monomials, np.diff(form.indptr)))
        new = self._add(self.unknown[atoms], self.monomials.multiply(self.monomial[atoms], by))
        return self._form(form.data, new[which], form.indptr)

    def total(self, forms: Sequence[Any]) -> Any:
        return sum(map(self.whole, forms[1:]), self.whole(forms[0]))

    def stacked(self, forms: Sequence[Any]) -> Any:
        return sparse.csr_array(sparse.vstack([self.whole(form) for form in forms], "csr"))

    def as_map(self, form: Any) -> AffineMap:
        size, atoms = form.shape[0], form.indices
        rows, monomials = np.repeat(np.arange(size), np.diff(form.indptr)), self.monomial[atoms]
        free = self.unknown[atoms] != NO_UNKNOWN
        offset = Linear(size, rows[~free], monomials[~free], form.data[~free])
        rows, columns, which = distinct_pairs(rows[free], self.unknown[atoms[free]])
        coefficients = Linear(len(rows), which, monomials[free], form.data[free])
        start = running_total(np.bincount(rows, minlength=size))
        return AffineMap(start, columns.astype(np.int32), coefficients, offset)

    def gram(self, left: Any, right: Any, own: slice) -> tuple[Ints, Ints, Linear]:
        """Return the rows, columns and entries of the lower triangle of ``left.T @ right``.

        The forms are linear in the unknowns `own`, and the product is symmetric.
        """
        product = (self.whole(left).T @ self.whole(right)).tocoo()
        lower = self.unknown[product.row] >= self.unknown[product.col]
        a, b, diagonal = product.row[lower], product.col[lower], np.arange(own.stop - own.start)
        ends = (np.concatenate([self.unknown[end] - own.start, diagonal]) for end in (a, b))
        rows, columns, which = distinct_pairs(*ends)
        monomials = self.monomials.multiply(self.monomial[a], self.monomial[b])
        return rows, columns, Linear(len(rows), which[: len(a)], monomials, product.data[lower])
