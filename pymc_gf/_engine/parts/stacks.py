"""Stacks: several fields of one kind, which are independent or correlated with each other."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._algebra import banded
from ..._algebra.elimination import Tree, side_by_side
from ..._numerics.jit import Floats
from ..._numerics.pairs import Pairs, pairs_from_sorted
from .base import Copies, Part, Prior, repeat_pairs, repeat_tree


class Independent(Copies):
    """Copies of which a row, as a rule, reads only one."""

    is_stack = True

    def other_tree(self) -> Tree | None:
        if (tree := self._part.tree()) is None:
            return None
        size = self._part.size
        return side_by_side(
            [tree._replace(order=tree.order + k * size) for k in range(self._copies)]
        )


class Stack(Part):
    """Fields with the precision ``kron(R.T @ R, Q)``, where Q is that of `part`.

    The values are those of `part`, and then the *whitener* ``R``: a lower triangular matrix with
    `band` diagonals below its own, as `_algebra.banded` stores it.
    """

    is_stack = True

    def __init__(self, part: Part, fields: int, band: int) -> None:
        self.one, self.fields, n, width = part, fields, part.size, min(band + 1, fields)
        self.size, self.state_size = fields * n, part.state_size
        self.count, (below, earlier) = part.count + width * fields, np.indices((width, fields))
        #: The places among the bands of the blocks below the diagonal.
        self.linked = (below > 0) & (earlier + below < fields)
        rows, columns = part.pairs.ends()
        self.twice, apart = 1.0 + (rows != columns), np.flatnonzero(rows != columns)
        rows, columns = np.append(rows, columns[apart]), np.append(columns, rows[apart])
        by_row = np.argsort(rows, kind="stable")
        #: Such a block holds both halves of Q. These are their places among the part's entries.
        self.halves = np.append(np.arange(len(self.twice)), apart)[by_row]
        whole = pairs_from_sorted(rows[by_row], columns[by_row], n)
        ends = zip((earlier + below)[self.linked], earlier[self.linked], strict=True)
        blocks = (_moved(whole, n * i, n * j) for i, j in ends)
        self.pairs = _concatenated([repeat_pairs(part.pairs, n, fields), *blocks])

    def prior(self, values: Floats, state: Floats, fresh: bool) -> Prior:
        one = self.one.prior(values[: self.one.count], state, fresh)
        return _StackPrior(self, one, values[self.one.count :].reshape(-1, self.fields))

    def times_precision(self, prior: Prior, X: Floats) -> Floats:
        assert isinstance(prior, _StackPrior)
        pull = prior.across(banded.product, self.one.times_precision(prior.one, prior.apart(X)))
        return prior.across(banded.product, pull, transposed=True)

    def tree(self) -> Tree | None:
        tree = self.one.tree()
        return None if tree is None else repeat_tree(tree, self.fields)


def _moved(pairs: Pairs, down: int, right: int) -> Pairs:
    return pairs._replace(site=pairs.site + int(down), partners=pairs.partners + int(right))


def _concatenated(blocks: list[Pairs]) -> Pairs:
    starts, partner_starts, entries, partners = [], [], 0, 0
    for block in blocks:
        starts.append(block.start[:-1] + entries)
        partner_starts.append(block.partner_start + partners)
        entries, partners = entries + block.start[-1], partners + len(block.partners)
    return Pairs(
        np.concatenate([block.site for block in blocks]),
        np.concatenate([*starts, [entries]]),
        np.concatenate(partner_starts),
        np.concatenate([block.partners for block in blocks]),
    )


class _StackPrior(Prior):
    def __init__(self, stack: Stack, one: Prior, bands: Floats) -> None:
        self._stack, self.one, self._bands = stack, one, bands
        self.logdet = stack.fields * one.logdet + 2 * stack.one.size * np.log(bands[0]).sum()
        if not np.isfinite(self.logdet + bands.sum()):
            self.logdet = np.nan
            return
        self._precision = P = banded.gram(bands)
        between = np.outer(P[stack.linked], self._both_halves)
        self.entries = np.append(np.outer(P[0], one.entries), between)

    @cached_property
    def _both_halves(self) -> Floats:
        return self.one.entries[self._stack.halves]

    def apart(self, batch: Floats) -> Floats:
        """Return a batch with a row for each field of each vector."""
        return np.ascontiguousarray(batch).reshape(-1, self._stack.one.size)

    def across(
        self, apply: Callable[..., Floats], batch: Floats, transposed: bool = False
    ) -> Floats:
        """Multiply or solve with the whitener, across the fields of each vector."""
        fields = batch.reshape(-1, self._stack.fields, self._stack.one.size)
        return apply(self._bands, fields, transposed).reshape(len(fields), -1)

    def pullback(self, entries_bar: Floats, weight: float) -> Floats:
        stack, P = self._stack, self._precision
        own, between = np.split(entries_bar, [stack.fields * len(stack.twice)])
        own, between = own.reshape(stack.fields, -1), between.reshape(-1, len(stack.halves))
        folded = np.bincount(stack.halves, P[stack.linked] @ between) * 2 / stack.twice
        one_bar = self.one.pullback(P[0] @ own + folded, stack.fields * weight)
        P_bar = np.zeros(P.shape)
        P_bar[0] = own @ (stack.twice * self.one.entries)
        P_bar[stack.linked] = 2 * between @ self._both_halves
        bands_bar = banded.gram_pullback(self._bands, P_bar)
        bands_bar[0] += 2 * weight * stack.one.size / self._bands[0]
        return np.append(one_bar, bands_bar)

    def times_covariance(self, B: Floats) -> Floats:
        half = self.across(banded.solve, self.one.times_covariance(self.apart(B)), transposed=True)
        return self.across(banded.solve, half)

    def color(self, Z: Floats) -> Floats:
        return self.across(banded.solve, self.one.color(self.apart(Z)))

    def color_transposed(self, B: Floats) -> Floats:
        return self.across(banded.solve, self.one.color_transposed(self.apart(B)), transposed=True)

    def color_pullback(self, Z: Floats, X: Floats, X_bar: Floats) -> tuple[Floats, Floats]:
        raise NotImplementedError("A model's graph mixes the fields of a stack by itself.")
