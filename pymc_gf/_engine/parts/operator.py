"""A field that solves ``K @ x = noise`` on a mesh, for a sparse operator ``K`` with any entries.

With ``W`` the diagonal precision of the noise, the field's is ``K @ W @ K``. The values are ``K``
at one of each pair of its entries, and then the diagonal of ``W``.
"""

import numpy as np

from ..._algebra import elimination
from ..._algebra.elimination import Tree
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import pairs_from_sorted, running_total
from .base import Part, Prior
from .sparse import SparsePart


class OperatorPart(Part):
    """``K`` has entries at these `rows` and `columns`, as in a `SparsePart`."""

    def __init__(self, rows: Ints, columns: Ints, places: Floats) -> None:
        self.size = n = len(places)
        self.operator = SparsePart(rows, columns, n, places)
        self.count, self.state_size = len(rows) + n, self.operator.state_size
        apart = np.flatnonzero(rows != columns)
        middle, end = np.append(rows, columns[apart]), np.append(columns, rows[apart])
        order = np.lexsort((end, middle))
        middle, end, entry = middle[order], end[order], np.append(range(len(rows)), apart)[order]
        # Each entry of a row of K is paired with itself and with those before it.
        row_start = running_total(np.bincount(middle))[middle]
        counts = np.arange(len(middle)) - row_start + 1
        left = np.repeat(np.arange(len(middle)), counts)
        right = row_start[left] + np.arange(len(left)) - running_total(counts)[left]
        keys, target = np.unique(end[left].astype(np.int64) * n + end[right], return_inverse=True)
        #: Each product ``K[left] * W[middle] * K[right]`` adds to the `target` entry of Q.
        self.left, self.middle, self.right = entry[left], middle[left], entry[right]
        self.target, self.twice = target, 1.0 + (keys // n != keys % n)
        self.pairs = pairs_from_sorted(keys // n, keys % n, n)
        self._tree = elimination.bisect(*self.pairs.ends(), n, places)

    def prior(self, values: Floats, state: Floats, fresh: bool) -> Prior:
        return _OperatorPrior(self, values, state, fresh)

    def tree(self) -> Tree:
        return self._tree


class _OperatorPrior(Prior):
    def __init__(self, part: OperatorPart, values: Floats, state: Floats, fresh: bool) -> None:
        self._part, (self._K, self._W) = part, np.split(values, [part.operator.count])
        self._operator = part.operator.prior(self._K, state, fresh)
        products = self._K[part.left] * self._W[part.middle] * self._K[part.right]
        self.entries = np.bincount(part.target, products)
        self.logdet = 2 * self._operator.logdet + np.log(self._W).sum()

    def _solve(self, B: Floats) -> Floats:
        return self._operator.times_covariance(B)

    def pullback(self, entries_bar: Floats, weight: float) -> Floats:
        part, count = self._part, len(self._K)
        bar = (entries_bar * part.twice)[part.target]
        left, right = self._K[part.left], self._K[part.right]
        weighted = bar * self._W[part.middle]
        K_bar = self._operator.pullback(np.zeros(count), 2 * weight)
        K_bar += np.bincount(part.left, weighted * right, count)
        K_bar += np.bincount(part.right, weighted * left, count)
        return np.append(K_bar, np.bincount(part.middle, bar * left * right) + weight / self._W)

    def times_covariance(self, B: Floats) -> Floats:
        return self._solve(self._solve(B) / self._W)

    def color(self, Z: Floats) -> Floats:
        return self._solve(Z / np.sqrt(self._W))

    def color_transposed(self, B: Floats) -> Floats:
        return self._solve(B) / np.sqrt(self._W)

    def color_pullback(self, Z: Floats, X: Floats, X_bar: Floats) -> tuple[Floats, Floats]:
        solved = self._solve(X_bar)
        Z_bar = solved / np.sqrt(self._W)
        K_bar = -self._part.operator.products(solved, X)
        return np.append(K_bar, -(Z * Z_bar).sum(axis=0) / (2 * self._W)), Z_bar
