"""Stacks: several fields of one kind, which are independent or correlated with each other."""

from functools import cached_property

import numpy as np
from scipy import linalg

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
    """Fields with the covariance ``kron(L @ L.T, inv(Q))``, where Q is the precision of `part`.

    The values are those of `part`, and then all of the lower triangular matrix ``L``. The inverse
    of ``L @ L.T`` must have no entry more than `band` places from its diagonal.
    """

    is_stack = True

    def __init__(self, part: Part, fields: int, band: int) -> None:
        self.one, self.fields, n = part, fields, part.size
        self.size, self.count, self.state_size = fields * n, part.count + fields**2, part.state_size
        later, earlier = np.tril_indices(fields, -1)
        #: The two fields of each block below the diagonal.
        self.linked = later[later - earlier <= band], earlier[later - earlier <= band]
        rows, columns = part.pairs.ends()
        self.twice, apart = 1.0 + (rows != columns), np.flatnonzero(rows != columns)
        rows, columns = np.append(rows, columns[apart]), np.append(columns, rows[apart])
        by_row = np.argsort(rows, kind="stable")
        #: Such a block holds both halves of Q. These are their places among the part's entries.
        self.halves = np.append(np.arange(len(self.twice)), apart)[by_row]
        whole = pairs_from_sorted(rows[by_row], columns[by_row], n)
        blocks = (_moved(whole, n * i, n * j) for i, j in zip(*self.linked, strict=True))
        self.pairs = _concatenated([repeat_pairs(part.pairs, n, fields), *blocks])

    def prior(self, values: Floats, state: Floats, fresh: bool) -> Prior:
        one = self.one.prior(values[: self.one.count], state, fresh)
        return _StackPrior(self, one, values[self.one.count :].reshape(self.fields, -1))

    def times_precision(self, prior: Prior, X: Floats) -> Floats:
        assert isinstance(prior, _StackPrior)
        return prior.mixed(prior.precision, self.one.times_precision(prior.one, prior.apart(X)))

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
    def __init__(self, stack: Stack, one: Prior, root: Floats) -> None:
        self._stack, self.one, self._root = stack, one, root
        self.logdet = stack.fields * one.logdet - 2 * stack.one.size * np.log(root.diagonal()).sum()
        self.variance = one.variance * float((root**2).sum()) / stack.fields
        if not np.isfinite(self.logdet + root.sum()):
            self.logdet = np.nan
            return
        self.precision = linalg.cho_solve((root, True), np.eye(stack.fields))
        own = np.outer(self.precision.diagonal(), one.entries)
        self.entries = np.append(own, np.outer(self.precision[stack.linked], self._both_halves))

    @cached_property
    def _both_halves(self) -> Floats:
        return self.one.entries[self._stack.halves]

    def apart(self, batch: Floats) -> Floats:
        """Return a batch with a row for each field of each vector."""
        return np.ascontiguousarray(batch).reshape(-1, self._stack.one.size)

    def mixed(self, matrix: Floats, batch: Floats) -> Floats:
        """Apply a `matrix` across the fields of each vector."""
        fields = batch.reshape(-1, self._stack.fields, self._stack.one.size)
        return (matrix @ fields).reshape(len(fields), -1)

    def pullback(self, entries_bar: Floats, weight: float) -> Floats:
        stack, P, root = self._stack, self.precision, self._root
        own, between = np.split(entries_bar, [stack.fields * len(stack.twice)])
        own, between = own.reshape(stack.fields, -1), between.reshape(-1, len(stack.halves))
        folded = np.bincount(stack.halves, P[stack.linked] @ between) * 2 / stack.twice
        one_bar = self.one.pullback(P.diagonal() @ own + folded, stack.fields * weight)
        P_bar = np.diag(own @ (stack.twice * self.one.entries))
        P_bar[stack.linked] = P_bar.T[stack.linked] = between @ self._both_halves
        root_bar = P @ P_bar @ P @ root + np.diag(weight * stack.one.size / root.diagonal())
        return np.append(one_bar, -2 * np.tril(root_bar))

    def times_covariance(self, B: Floats) -> Floats:
        return self.mixed(self._root @ self._root.T, self.one.times_covariance(self.apart(B)))

    def color(self, Z: Floats) -> Floats:
        return self.mixed(self._root, self.one.color(self.apart(Z)))

    def color_transposed(self, B: Floats) -> Floats:
        return self.mixed(self._root.T, self.one.color_transposed(self.apart(B)))

    def color_pullback(self, Z: Floats, X: Floats, X_bar: Floats) -> tuple[Floats, Floats]:
        raise NotImplementedError("A model's graph mixes the fields of a stack by itself.")
