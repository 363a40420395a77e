"""The precision of the coefficients, entry by entry, and its adjoint.

A scaling function is a sum of its ancestors' wavelets and the root's scaling functions. So a
clique's panel becomes one on its *span*, the halves of coefficients that it is made from, and the
precision is the sum of those panels' outer products.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._algebra.elimination import Tree, bisect
from ..._numerics import memory, threads
from ..._numerics.jit import Floats, Ints, compiled_bare, helper, pasted
from ..._numerics.pairs import Pairs, running_total
from ..._numerics.simd import address, shift
from ..._numerics.tiles import ONE, aligned, multiply_short, padded
from .cliques import Cliques
from .levels import Levels


class _Lists(NamedTuple):
    """Rising lists of halves."""

    start: Ints
    halves: Ints

    @classmethod
    def of(cls, matrix: Any) -> "_Lists":
        matrix = sparse.csr_array(matrix).sorted_indices()
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))


class _Table(NamedTuple):
    cliques: Cliques
    spans: _Lists
    #: For each clique, the scaling halves but the root's on the way to its span.
    paths: _Lists
    links: _Lists  #: For each half, itself and the earlier ones that share a span with it.
    first: Ints  #: The first coefficient of each half, and then their number.
    run_start: Ints  #: The first entry of each coefficient.
    rotation: Floats


class Precision:
    def __init__(self, levels: Levels, cliques: Cliques) -> None:
        self._levels, halves = levels, np.arange(2 * levels.nodes)
        scaling = halves[2::2]
        parent = (scaling // 2 - 1) // 2
        ends = np.repeat(scaling, 2), (2 * parent[:, None] + [0, 1]).ravel()
        made_of = sparse.csr_array((np.ones(len(ends[0]), bool), ends), (len(halves),) * 2)
        members = np.ones(len(cliques.halves), bool), cliques.halves.copy(), cliques.start
        reached = step = sparse.csr_array(members, (levels.nodes + 1, len(halves)))
        while (step := step @ made_of).nnz:
            reached = reached + step
        is_path = np.isin(halves, scaling)
        spans, paths = (reached * chosen for chosen in (~is_path & (levels.counts > 0), is_path))
        for matrix in (spans := spans.tocsr(), paths := paths.tocsr()):
            matrix.eliminate_zeros()
        links = _Lists.of(sparse.tril(spans.T @ spans))

        counts, first = levels.counts, running_total(levels.counts)
        partner_start = running_total(counts[links.halves])
        partners = np.repeat(first[links.halves] - partner_start[:-1], counts[links.halves])
        half, sites = np.repeat(halves, counts), np.arange(first[-1], dtype=np.int32)
        begin, end = partner_start[links.start[half]], partner_start[links.start[half + 1]]
        run_start = running_total(end - begin - (first[half + 1] - 1 - sites))
        memory.require(3 * run_start[-1], "The wavelet precision", "Raise `threshold`")
        partners = (partners + np.arange(len(partners))).astype(np.int32)
        #: Its entries, on and below the diagonal.
        self.pairs = Pairs(sites, run_start, begin, partners)
        lists = _Lists.of(spans), _Lists.of(paths), links
        self._table = _Table(cliques, *lists, first, run_start, levels.rotation)
        self._sizes = padded(levels.m * np.diff(self._table.spans.start))

    def tree(self) -> Tree:
        """Return a tree of the coefficients in which the precision has little fill."""
        basis, node = self._levels.basis, self._levels.rows // (2 * self._levels.m)
        return bisect(*self.pairs.ends(), len(node), (basis.low + basis.high)[node])

    def _room(self) -> tuple[Floats, Floats]:
        m, size = self._levels.m, int(self._sizes.max())
        return np.zeros((2 * self._levels.nodes, m, padded(m))), aligned(size * (size + 2 * m))

    def fill(self, panels: Floats, entries: Floats) -> None:
        """Write the `entries`."""
        entries[:] = 0.0
        for first in range(0, len(self._sizes), 2048):
            stop = min(first + 2048, len(self._sizes))
            _add_products(self._table, first, stop, panels, entries, *self._room())

    def adjoint(self, panels: Floats, symmetric: Floats, panels_bar: Floats) -> None:
        """Add the gradient of ``trace(S @ Q)``, for a `symmetric` ``S`` at the pairs."""
        arrays = panels, symmetric, panels_bar
        threads.over_ranges(
            lambda *span: _pull_back(self._table, *span, *arrays, *self._room()),
            running_total(self._sizes**2),
            1_000_000,
        )


@pasted
def _listed(lists: Any, k: int) -> Ints:
    return lists.halves[lists.start[k] : lists.start[k + 1]]


@helper
def _through_parent(table: _Table, half: int, work: Floats, down: bool) -> None:
    """Add the weights of a scaling `half` to those of its parent's halves, or do the transpose."""
    (parent, side), (m, wide) = divmod(half // 2 - 1, 2), work.shape[1:]
    rotation = shift(address(table.rotation[parent]), side * m)
    mine, above = address(work[half]), address(work[2 * parent])
    if down:
        multiply_short(m, wide, 2 * m, rotation, ONE, 2 * m, above, wide, mine, wide)
    else:
        multiply_short(2 * m, wide, m, rotation, 2 * m, ONE, mine, wide, above, wide)


@helper
def _tidy(table: _Table, clique: int, work: Floats) -> None:
    for halves in (_listed(table.cliques, clique), _listed(table.paths, clique)):
        for half in halves:
            work[half] = 0.0
    for half in _listed(table.spans, clique):
        work[half] = 0.0


@helper
def _widen(table: _Table, clique: int, panels: Floats, work: Floats, rows: Any, size: int) -> None:
    """Write the transpose of the panel on the span to `rows`. `work` is zero, and is left so."""
    m, wide = work.shape[1:]
    for k in range(table.cliques.start[clique], table.cliques.start[clique + 1]):
        source, target = address(panels[k]), address(work[table.cliques.halves[k]])
        for i in range(m * wide):
            target[i] = source[i]
    for half in _listed(table.paths, clique)[::-1]:
        _through_parent(table, half, work, np.bool_(False))
    span = _listed(table.spans, clique)
    for i in range(size):
        for k in range(m):
            rows[k * size + i] = work[span[i // m], i % m, k] if i < len(span) * m else 0.0
    _tidy(table, clique, work)


@helper
def _exchange(table: _Table, span: Ints, entries: Floats, front: Any, size: int, add: bool) -> None:
    """Add the lower triangle of the `front` to the `entries`, or fill both triangles from them."""
    m, first, links = table.rotation.shape[1] // 2, table.first, table.links
    for a in range(len(span)):
        link, offset = links.start[span[a]], 0
        for b in range(a + 1):
            while links.halves[link] != span[b]:
                offset += first[links.halves[link] + 1] - first[links.halves[link]]
                link += 1
            for i in range(first[span[a] + 1] - first[span[a]]):
                run = shift(address(entries), table.run_start[first[span[a]] + i] + offset)
                row = shift(front, (a * m + i) * size + b * m)
                count = i + 1 if a == b else first[span[b] + 1] - first[span[b]]
                if add:
                    for j in range(count):
                        run[j] += row[j]
                else:
                    for j in range(count):
                        row[j] = front[(b * m + j) * size + a * m + i] = run[j]


@compiled_bare
def _add_products(
    table: _Table,
    first: int,
    stop: int,
    panels: Floats,
    entries: Floats,
    work: Floats,
    room: Floats,
) -> None:
    m = work.shape[1]
    for clique in range(first, stop):
        span = _listed(table.spans, clique)
        size, front = padded(len(span) * m), address(room)
        rows = shift(front, size * size)
        _widen(table, clique, panels, work, rows, size)
        for i in range(0, size, 4):
            length, out = padded(i + 4), shift(front, i * size)
            for k in range(4):
                for j in range(length):
                    out[k * size + j] = 0.0
            multiply_short(4, length, m, shift(rows, i), ONE, size, rows, size, out, size)
        _exchange(table, span, entries, front, size, np.bool_(True))


@compiled_bare
def _pull_back(
    table: _Table,
    first: int,
    stop: int,
    panels: Floats,
    symmetric: Floats,
    panels_bar: Floats,
    work: Floats,
    room: Floats,
) -> None:
    m, wide = work.shape[1:]
    for clique in range(first, stop):
        span = _listed(table.spans, clique)
        size, front = padded(len(span) * m), address(room)
        product, rows = shift(front, size * size), shift(front, size * (size + m))
        for i in range(size * (size + m)):
            front[i] = 0.0
        _widen(table, clique, panels, work, rows, size)
        _exchange(table, span, symmetric, front, size, np.bool_(False))
        multiply_short(m, size, size, rows, size, ONE, front, size, product, size)
        for i in range(len(span) * m):
            for k in range(m):
                work[span[i // m], i % m, k] = product[k * size + i]
        for half in _listed(table.paths, clique):
            _through_parent(table, half, work, np.bool_(True))
        for k in range(table.cliques.start[clique], table.cliques.start[clique + 1]):
            source, target = address(work[table.cliques.halves[k]]), address(panels_bar[k])
            for i in range(m * wide):
                target[i] += 2 * source[i]
        _tidy(table, clique, work)
