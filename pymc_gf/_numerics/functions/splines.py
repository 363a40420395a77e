"""Periodic B-splines, and the biorthogonal wavelets of Cohen, Daubechies and Feauveau on them.

The period is one. Spline ``k`` of ``p`` starts at ``k / p``, and is scaled by ``sqrt(p)``.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse
from scipy.interpolate import BSpline

from ..jit import Floats, Ints


def design(t: Floats, size: int, order: int) -> Any:
    """Return the sparse matrix of the splines' values, with a row for each place in `t`."""
    cell, offset = np.divmod(t * size, 1.0)
    spline = BSpline.basis_element(np.arange(order + 1))
    values = np.sqrt(size) * spline(offset[:, None] + np.arange(order))
    columns = (cell.astype(np.int64)[:, None] - np.arange(order)) % size
    rows = np.repeat(np.arange(len(t)), order)
    return sparse.csr_array((values.ravel(), (rows, columns.ravel())), shape=(len(t), size))


def pieces(order: int, count: int) -> tuple[Floats, Floats]:
    """Return `count` Gauss nodes from 0 to 1, and their weights under each piece of a spline."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    nodes, spline = (nodes + 1) / 2, BSpline.basis_element(np.arange(order + 1))
    return nodes, weights / 2 * spline(nodes + np.arange(order)[:, None])


def _filters(order: int, moments: int) -> tuple[Any, Any, int]:
    """Return the masks of the spline and of the wavelet, and where the latter starts."""
    half = (order + moments) // 2
    bezout = np.zeros(2 * half - 1)
    for k in range(half):
        term = math.comb(half - 1 + k, k) * polynomial.polypow([-0.25, 0.5, -0.25], k)
        bezout[half - 1 - k : half + k] += term
    dual = np.convolve(polynomial.polypow([0.5, 0.5], moments), bezout)
    alternating = dual * (-1.0) ** np.arange(len(dual))
    return 2**0.5 * polynomial.polypow([0.5, 0.5], order), 2**0.5 * alternating, 2 - 2 * half


def decimation(mask: Floats, first: int, size: int) -> Any:
    """Return the matrix of ``out[k] = sum(mask[t] * x[2 * k + first + t])``, round the loop."""
    rows = np.repeat(np.arange(size // 2), len(mask))
    columns = (2 * rows + first + np.tile(np.arange(len(mask)), size // 2)) % size
    return sparse.csr_array((np.tile(mask, size // 2), (rows, columns)), shape=(size // 2, size))


class SplineWavelets:
    """The splines on the `coarsest` level, then the wavelets on each level up to `depth`.

    A function on level ``j`` is a spline with knots at multiples of ``2**-j``.
    """

    def __init__(self, depth: int, order: int, moments: int, coarsest: int) -> None:
        self.depth, self.order, self.moments, self.coarsest = depth, order, moments, coarsest
        #: The masks of a spline and of a wavelet in the next finer splines, and the latter's start.
        self.low, self.high, self.first = _, high, first = _filters(order, moments)
        counts = [1 << coarsest, *(1 << np.arange(coarsest, depth))]
        self.levels = np.repeat(np.arange(coarsest, depth + 1), counts)
        index, coarse = (
            np.concatenate([np.arange(count) for count in counts]),
            self.levels == coarsest,
        )
        self.start = np.where(coarse, index, 2 * index + first) * 0.5**self.levels
        self.length = np.where(coarse, order, len(high) - 1 + order) * 0.5**self.levels

    def synthesis_on(self, depth: int) -> Any:
        """Return each function up to the level `depth`, in the splines of that level."""
        splines, parts = sparse.eye_array(1 << depth, format="csr"), list[Any]()
        for level in range(depth, self.coarsest, -1):
            parts.insert(0, decimation(self.high, self.first, 1 << level) @ splines)
            splines = decimation(self.low, 0, 1 << level) @ splines
        return sparse.vstack([splines, *parts], format="csr")

    @cached_property
    def synthesis(self) -> Any:
        """Each function as a combination of the finest splines."""
        return self.synthesis_on(self.depth)

    def taper(self, r: float, a: float) -> tuple[Ints, Ints]:
        """Return the lower triangle of the a-priori pattern, for an operator of order `r`.

        This is (3.18) to (3.20) of Harbrecht, Herrmann, Kirchner and Schwab, with their ``d'``.
        """
        dual, found = self.moments, []
        between = self.order + (dual - self.order + r) / 4
        # Harbrecht et al. give the finest wavelets the level ``depth - 1``: one less than ours.
        top = 2 * self.depth * (between - r / 2) + 2 * between
        for j in range(self.coarsest, self.depth + 1):
            fine = np.flatnonzero(self.levels == j)
            for i in range(self.coarsest, j + 1):
                coarse = np.flatnonzero(self.levels == i)
                far = a * 2 ** max(
                    1 - i, (top + 2 * dual - (i + j) * (between + dual)) / (2 * dual + r)
                )
                smooth = a * 2 ** max(
                    1 - j, (top - (i + j) * between - (j - 1) * dual) / (dual + r)
                )
                # Shifting both by a step of the coarser changes nothing, so one column tells all.
                start, length = self.start[fine], self.length[fine[0]]
                centres = start + length / 2 - self.start[coarse[0]] - self.length[coarse[0]] / 2
                gap = np.abs((centres + 0.5) % 1 - 0.5) - (length + self.length[coarse[0]]) / 2
                knots = self.start[coarse[0]] + np.arange(0, self.length[coarse[0]] + 1e-9, 0.5**i)
                to_knot = np.abs((start[:, None] + length / 2 - knots + 0.5) % 1 - 0.5).min(axis=1)
                dropped = (gap > far) & (i > self.coarsest)
                dropped |= (gap <= 0.5 ** (i - 1)) & (to_knot - length / 2 > smooth) & (j > i)
                shifts = np.arange(len(coarse)) * (len(fine) // len(coarse))
                rows = fine[(np.flatnonzero(~dropped)[:, None] + shifts) % len(fine)]
                found.append(np.array(np.broadcast_arrays(rows, coarse))[:, rows >= coarse])
        rows, columns = np.hstack(found).astype(np.int32)
        return rows, columns
