"""The term ``A.T @ W @ A`` of a matrix, which is never formed but added front by front.

The variables that a data row touches lie on one path of the tree, so the front of the lowest holds
them all. A front is given as its boundary block `outer`, of shape ``(s, s)``, and its `panel` of
owned rows, of shape ``(o, s + o)``.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics import tiles
from ..._numerics.jit import Floats, Ints, compiled, inline
from ..._numerics.simd import address, keep, shift
from ..._numerics.tiles import ONE, matrix, padded

# Data rows that fill much of their front are made dense, this many at a time. A scattered
# multiply-add costs about as much as `_SCATTERED` dense ones.
_CHUNK, _SCATTERED = 64, 12


class Design(NamedTuple):
    """The pattern of ``A`` by compressed rows. Each data row has `predictors` of them in a run."""

    start: Ints
    columns: Ints
    predictors: int = 1

    @property
    def rows(self) -> int:
        """The number of data rows."""
        return (len(self.start) - 1) // self.predictors


NO_DESIGN = Design(np.zeros(1, np.int64), np.zeros(0, np.int32))


class DataRows(NamedTuple):
    """A design as the fronts see it, with its numbers."""

    node_start: Ints  #: Where each node's data rows start in `listed`.
    listed: Ints
    start: Ints  #: As in the design.
    place: Ints  #: For each entry of ``A``, where its row's front has its column.
    coefficients: Floats  #: The entries of ``A``.
    weights: Floats  #: The blocks of ``W``, of shape (data rows, predictors, predictors).


@inline
def _pays_to_fill(data: DataRows, rows: Ints, m: int) -> bool:
    p, scattered = data.weights.shape[1], 0
    for row in rows:
        scattered += (data.start[(row + 1) * p] - data.start[row * p]) ** 2
    return _SCATTERED * scattered > padded(len(rows) * p) * m * m


@compiled
def add_rows(data: DataRows, node: int, outer: Floats, panel: Floats) -> None:
    """Add the node's share of ``A.T @ W @ A`` to the upper triangle of its front."""
    rows = data.listed[data.node_start[node] : data.node_start[node + 1]]
    (o, m), s, p = panel.shape, len(outer), data.weights.shape[1]
    start, place, a = data.start, data.place, data.coefficients
    if not _pays_to_fill(data, rows, m):
        for row in rows:
            for k in range(p):
                for i in range(start[row * p + k], start[row * p + k + 1]):
                    here = place[i]
                    target = address(outer[here]) if here < s else address(panel[here - s])
                    limit = s if here < s else m
                    for l in range(p):
                        scale = a[i] * data.weights[row, k, l]
                        for j in range(start[row * p + l], start[row * p + l + 1]):
                            if here <= place[j] < limit or place[j] < s <= here:
                                target[place[j]] += scale * a[j]
        return
    for first in range(0, len(rows), _CHUNK):
        chunk = rows[first : first + _CHUNK]
        depth = len(chunk) * p
        plain, weighted = matrix(depth, m), matrix(depth, m)
        for r, row in enumerate(chunk):
            for k in range(p):
                for i in range(start[row * p + k], start[row * p + k + 1]):
                    plain[r * p + k, place[i]] += a[i]
                    for l in range(p):
                        weighted[r * p + l, place[i]] += data.weights[row, l, k] * a[i]
        left, right = address(plain), address(weighted)
        tiles.multiply_upper(s, depth, 1.0, left, m, right, m, address(outer), s)
        left, out = shift(left, s), address(panel)
        tiles.multiply(o, s, depth, 1.0, left, ONE, m, right, m, out, m)
        tiles.multiply_upper(o, depth, 1.0, left, m, shift(right, s), m, shift(out, s), m)
        keep((plain, weighted, outer, panel))


@compiled
def read_rows(data: DataRows, node: int, outer: Floats, panel: Floats, products: Floats) -> None:
    """Write ``A @ S`` to `products` for the node's data rows, given the whole front of ``S``.

    ``products[i, l]`` is for the column of entry ``i``, and predictor ``l`` of its data row.
    """
    rows = data.listed[data.node_start[node] : data.node_start[node + 1]]
    (o, m), s, p = panel.shape, len(outer), products.shape[1]
    start, place, a = data.start, data.place, data.coefficients
    if not _pays_to_fill(data, rows, m):
        for row in rows:
            for i in range(start[row * p], start[(row + 1) * p]):
                for l in range(p):
                    total = 0.0
                    for j in range(start[row * p + l], start[row * p + l + 1]):
                        low, high = min(place[i], place[j]), max(place[i], place[j])
                        total += a[j] * (outer[high, low] if high < s else panel[high - s, low])
                    products[i, l] = total
        return
    for first in range(0, len(rows), _CHUNK):
        chunk = rows[first : first + _CHUNK]
        width = padded(len(chunk) * p)
        plain, product = matrix(m, width), matrix(m, width)
        for r, row in enumerate(chunk):
            for k in range(p):
                for i in range(start[row * p + k], start[row * p + k + 1]):
                    plain[place[i], r * p + k] += a[i]
        b, c, own = address(plain), address(product), address(panel)
        tiles.multiply(s, width, s, 1.0, address(outer), s, ONE, b, width, c, width)
        tiles.multiply(s, width, o, 1.0, own, ONE, m, shift(b, s * width), width, c, width)
        tiles.multiply(o, width, m, 1.0, own, m, ONE, b, width, shift(c, s * width), width)
        for r, row in enumerate(chunk):
            for i in range(start[row * p], start[(row + 1) * p]):
                for l in range(p):
                    products[i, l] = product[place[i], r * p + l]
        keep((plain, outer, panel))
