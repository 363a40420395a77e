"""A system: some parts, and the design that turns their latent variables into the rows' predictors.

With ``x`` all the latent variables, part after part, the predictors are ``eta = offset + A @ x``.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._algebra import elimination
from .._algebra.elimination import Design, Dissection, Fronts, Tree
from .._numerics.jit import Floats, Ints
from .._numerics.pairs import running_total, with_entries
from .._numerics.recycling import Recycler
from .._numerics.tiles import padded
from .parts.base import Part
from .woodbury import WideRows

# In multiply-adds: below this, a better order of elimination is not worth looking for.
_CHEAP = 3e7
# How much more work than its own a part's tree may come to, for each variable of another part.
_TOLERATED = 10
# In multiply-adds: about what it takes to order a pattern by its links, for each entry.
_ORDERING = 2000
# A row with no more entries makes a clique that any front has room for.
_NARROW = 12
# Under Woodbury's identity, a gradient takes each dense row through the factor so many times.
_SOLVES = 3.0
# The time of a multiply-add in its dense products, over that of one in the factor.
_DENSE = 0.5


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(*span) for span in pairwise(running_total(np.array(sizes)).tolist())]


def _work(fronts: Fronts) -> float:
    return float(fronts.work().sum())


class System:
    """What geometry fixes of a posterior. It is never changed, so threads can share it.

    The order of elimination changes no density, but it does change the root. So a system whose
    white noise is stored must be `portable`: ordered alike, whatever is installed. One that
    `spares_wide` rows may keep them out of the sparse factor, and then its draws have no adjoint.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        design: Design,
        portable: bool = False,
        spares_wide: bool = False,
    ) -> None:
        self._portable, self._spares_wide = portable, spares_wide
        self.parts, self.design, self.memory = list(parts), design, Recycler()
        #: Where each part has its latent variables, its entries of Q and its state.
        self.latents = _spans([part.size for part in parts])
        self.entries = _spans([part.pairs.start[-1] for part in parts])
        self.states = _spans([padded(part.state_size) for part in parts])
        self.size, self.state_size = self.latents[-1].stop, self.states[-1].stop

    def matrices(self, coefficients: Floats) -> tuple[sparse.csr_array, sparse.csc_array]:
        """Return ``A`` with these entries, and its transpose."""
        A, transposed = self._patterns
        return with_entries(A, coefficients), with_entries(transposed, coefficients)

    def matrix(self, coefficients: Floats) -> sparse.csr_array:
        """Return ``A`` with these entries."""
        return with_entries(self._patterns[0], coefficients)

    @cached_property
    def _patterns(self) -> tuple[sparse.csr_array, sparse.csc_array]:
        kind = np.int32 if self.design.start[-1] < 2**31 else np.int64
        start, columns = self.design.start.astype(kind), self.design.columns.astype(kind)
        unset = np.broadcast_to(np.nan, len(columns))
        A = sparse.csr_array((unset, columns, start), (len(start) - 1, self.size))
        return A, A.T

    @cached_property
    def row_of_entry(self) -> Ints:
        """The row of ``A`` that each of its entries is in."""
        return np.repeat(np.arange(len(self.design.start) - 1), np.diff(self.design.start))

    @cached_property
    def constraints(self) -> Floats:
        """The rows ``C`` of all parts' constraints, as a batch. Q includes ``C.T @ C``."""
        batches = [np.empty((0, self.size))]
        for part, latents in zip(self.parts, self.latents, strict=True):
            if part.constraints is not None:
                batches.append(np.zeros((part.constraints.rows.shape[0], self.size)))
                batches[-1][:, latents] = part.constraints.rows.toarray()
        return np.vstack(batches)

    @property
    def wide(self) -> WideRows | None:
        """The rows that are better added to the factor by Woodbury's identity, if any are."""
        return self._elimination[0]

    @property
    def dissection(self) -> Dissection:
        """The symbolic factor of ``Q + A.T @ W @ A``. Drawing from the prior does not need it."""
        return self._elimination[1]

    @cached_property
    def _elimination(self) -> tuple[WideRows | None, Dissection]:
        design, ends = self.design, self._ends()
        lengths = np.diff(design.start[:: design.predictors])
        rows = np.flatnonzero(lengths > _NARROW)
        if not (
            self._spares_wide and 0 < (count := len(rows) * design.predictors) <= self.size / 2
        ):
            return None, Dissection(self._best_fronts(ends, design), ends[0], ends[1], design)
        wide = WideRows.of(design, rows)
        narrow = self._best_fronts(ends, wide.rest)
        apart = _SOLVES * count * float(narrow.panel_start[-1])
        apart += _DENSE * count**2 * (self.size / 2 + 2 * count)
        # An order for the rows' cliques is worth a search if they are smaller than the dense rows.
        if np.square(lengths[rows], dtype=float).sum() < count * self.size:
            whole = self._best_fronts(ends, design)
        else:
            whole = self._fronts(self._leading_tree()[1], ends, design)
        if _work(whole) < _work(narrow) + apart:
            return None, Dissection(whole, ends[0], ends[1], design)
        return wide, Dissection(narrow, ends[0], ends[1], wide.rest)

    def _ends(self) -> Ints:
        """Return the rows and the columns of the entries of Q."""
        ends = np.empty((2, self.entries[-1].stop), np.int32)
        for part, entries, latents in zip(self.parts, self.entries, self.latents, strict=True):
            ends[0, entries], ends[1, entries] = (end + latents.start for end in part.pairs.ends())
        return ends

    def _fronts(self, tree: Tree, ends: Ints, design: Design) -> Fronts:
        rows, columns = ends
        whole = elimination.extend(tree, self.size, rows, columns, design)
        return elimination.find_fronts(whole, rows, columns, design)

    def _best_fronts(self, ends: Ints, design: Design) -> Fronts:
        fronts_from = partial(self._fronts, ends=ends, design=design)
        lead, tree = self._leading_tree()
        fronts = fronts_from(tree)
        if _work(fronts) > _CHEAP and (other := self.parts[lead].other_tree()) is not None:
            fronts = min(fronts, fronts_from(self._moved(other, lead)), key=_work)
        if _work(fronts) > _CHEAP and _work(fronts) > self._expected_work(lead):
            fronts = min(fronts, fronts_from(self._tree_from_links(ends, design)), key=_work)
        return fronts

    def _moved(self, tree: Tree, part: int) -> Tree:
        return tree._replace(order=tree.order + self.latents[part].start)

    def _leading_tree(self) -> tuple[int, Tree]:
        """Return the largest part that has a tree, and that tree. It is empty if none has."""
        for lead in sorted(range(len(self.parts)), key=lambda i: -self.parts[i].size):
            if (tree := self.parts[lead].tree()) is not None:
                return lead, self._moved(tree, lead)
        return 0, elimination.one_node(0)

    def _expected_work(self, lead: int) -> float:
        """Return the work up to which the tree of the part `lead` suits the other parts too."""
        if (tree := self.parts[lead].tree()) is None or 4 * len(tree.order) < self.size:
            return 0.0
        if self.parts[lead].is_stack:
            return _ORDERING * float(self.entries[-1].stop)
        if len(tree.order) == self.size:
            return np.inf
        own = _work(elimination.find_fronts(tree, *self.parts[lead].pairs.ends()))
        return _TOLERATED * own * self.size / len(tree.order)

    def _tree_from_links(self, ends: Ints, design: Design) -> Tree:
        """Return a tree from the pattern alone, for parts whose geometries do not agree.

        Variables that many rows touch would link everything, and are left for `extend` to place.
        """
        rows, columns = ends
        touches = np.bincount(design.columns, minlength=self.size)
        local = np.flatnonzero(touches <= max(50, design.rows / 50))
        if not len(local):
            return elimination.one_node(0)
        pattern = np.ones(len(design.columns), bool), design.columns
        by_row = (*pattern, design.start[:: design.predictors])
        touched = sparse.csr_array(by_row, (design.rows, self.size))[:, local]
        own = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (self.size,) * 2)
        own = own[local][:, local]
        links = sparse.csr_array(touched.T @ touched + own + own.T)
        tree = elimination.by_separators(links, self._portable)
        return tree._replace(order=local[tree.order])


class Priors:
    """The priors of all parts, side by side. If `ok` is false, nothing else may be used.

    Any `state` has ``system.state_size`` numbers, which are computed if `fresh`, or else read.
    """

    def __init__(
        self,
        system: System,
        values: Sequence[Floats],
        state: Floats | None = None,
        fresh: bool = True,
    ) -> None:
        state = system.memory.empty(system.state_size) if state is None else state
        self.system = system
        with np.errstate(all="ignore"):
            self.each = [
                part.prior(own, state[kept][: part.state_size], fresh)
                for part, own, kept in zip(system.parts, values, system.states, strict=True)
            ]
        self.logdet = float(sum(prior.logdet for prior in self.each))
        self.ok = bool(np.isfinite(self.logdet))

    def _by_part(self, *batches: Floats) -> Iterator[tuple[Any, ...]]:
        for prior, span in zip(self.each, self.system.latents, strict=True):
            yield prior, *(np.ascontiguousarray(batch[:, span]) for batch in batches)

    def times_precision(self, X: Floats) -> Floats:
        """Return ``X @ Q``, with the constraints."""
        system, constraints = self.system, self.system.constraints
        each = zip(system.parts, self._by_part(X), strict=True)
        pulls = [part.times_precision(prior, own) for part, (prior, own) in each]
        return np.hstack(pulls) + X @ constraints.T @ constraints

    def times_covariance(self, B: Floats) -> Floats:
        """Return ``B @ inv(Q)``."""
        return np.hstack([prior.times_covariance(own) for prior, own in self._by_part(B)])

    def color(self, Z: Floats) -> Floats:
        """Return draws of the latent variables, from white noise."""
        return np.hstack([prior.color(own) for prior, own in self._by_part(Z)])

    def color_pullback(self, Z: Floats, X: Floats, X_bar: Floats) -> tuple[list[Floats], Floats]:
        """Return the gradients of ``sum(X_bar * X)``, ``X = color(Z)``, in the values and in Z."""
        found = [prior.color_pullback(*own) for prior, *own in self._by_part(Z, X, X_bar)]
        values_bars, Z_bars = zip(*found, strict=True)
        return list(values_bars), np.hstack(Z_bars)
