"""A part whose precision is given entry by entry, and is never factorised by itself."""

from functools import cached_property
from typing import NoReturn

from ..._algebra import elimination
from ..._algebra.elimination import Tree
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import pairs_from_sorted
from .base import Part, Prior
from .constraints import Constraints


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
