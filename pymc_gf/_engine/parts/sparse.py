"""Parts whose precision is given entry by entry. Only a `SparsePart` is factorised by itself."""

from functools import cached_property
from typing import NoReturn

import numpy as np

from ..._algebra import elimination
from ..._algebra.elimination import Cholesky, Dissection, Tree
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import pairs_from_sorted
from .base import Part, Prior
from .constraints import Constraints


class SparsePart(Part):
    """The values are Q at these entries: one of each pair and all the diagonal, sorted by row.

    The latent variables' `places`, if they have any, speed up planning.
    """

    def __init__(self, rows: Ints, columns: Ints, size: int, places: Floats | None = None) -> None:
        self.size, self.count, self.pairs = size, len(rows), pairs_from_sorted(rows, columns, size)
        rows, columns = self.pairs.ends()
        self.twice = 1.0 + (rows != columns)
        self._tree = elimination.bisect(rows, columns, size, places)
        fronts = elimination.find_fronts(self._tree, rows, columns)
        self.dissection = Dissection(fronts, rows, columns)
        self.state_size = self.dissection.size

    def prior(self, values: Floats, state: Floats, fresh: bool) -> Prior:
        return _SparsePrior(self, values, state, fresh)

    def tree(self) -> Tree:
        return self._tree

    def products(self, left: Floats, right: Floats) -> Floats:
        """Return the gradient in the values of ``sum(left @ Q * right)``, for two batches."""
        (rows, columns), total = self.pairs.ends(), np.zeros(self.count)
        for one, other in zip(left, right, strict=True):
            total += one[rows] * other[columns] + one[columns] * other[rows]
        return total * self.twice / 2


class _SparsePrior(Prior):
    def __init__(self, part: SparsePart, entries: Floats, state: Floats, fresh: bool) -> None:
        self._part, self.entries = part, entries
        self._cholesky = Cholesky(part.dissection, state)
        if fresh:
            self._cholesky.load([entries])
            if not self._cholesky.eliminate():
                state[part.dissection.pivots[0]] = np.nan
        self.logdet = self._cholesky.logdet()

    @cached_property
    def _scratch(self) -> Floats:
        return np.empty(self._part.state_size)

    def pullback(self, entries_bar: Floats, weight: float) -> Floats:
        nothing = np.empty((0, self._part.size))
        inverse = self._cholesky.reverse(1.0, nothing, nothing, self._scratch)
        return (entries_bar + weight * inverse) * self._part.twice

    def times_covariance(self, B: Floats) -> Floats:
        return self._cholesky.solve(B)

    def color(self, Z: Floats) -> Floats:
        return self._cholesky.solve_upper(Z)

    def color_pullback(self, Z: Floats, X: Floats, X_bar: Floats) -> tuple[Floats, Floats]:
        Z_bar = self._cholesky.solve_lower(X_bar)
        return self._cholesky.reverse(0.0, -X, Z_bar, self._scratch) * self._part.twice, Z_bar


class GivenPart(Part):
    """The values are Q at these entries: one of each pair and all the diagonal, sorted by row.

    Q may be singular. Its prior reports a log-determinant of zero, so the caller must supply the
    normalising constant, and only the posterior can be drawn from.
    """

    has_covariance = False

    def __init__(
        self, rows: Ints, columns: Ints, size: int, constraints: Constraints | None = None
    ) -> None:
        self.size, self.count, self.pairs = size, len(rows), pairs_from_sorted(rows, columns, size)
        self.twice, self.constraints = 1.0 + (rows != columns), constraints

    def prior(self, values: Floats, state: Floats, fresh: bool) -> Prior:
        return _GivenPrior(values, self.twice)

    def tree(self) -> Tree | None:
        return self._tree if self.count > self.size else None

    @cached_property
    def _tree(self) -> Tree:
        return elimination.bisect(*self.pairs.ends(), self.size)


class _GivenPrior(Prior):
    def __init__(self, entries: Floats, twice: Floats) -> None:
        # Entries that are not finite make this NaN, which marks a failure.
        self.entries, self.logdet, self._twice = entries, 0.0 * entries.sum(), twice

    def pullback(self, entries_bar: Floats, weight: float) -> Floats:
        return entries_bar * self._twice

    def _refuse(self, *batches: Floats) -> NoReturn:
        raise TypeError("This prior may be improper, so it has no covariance. Use the posterior.")

    times_covariance = color = color_pullback = _refuse  # type: ignore[assignment]
