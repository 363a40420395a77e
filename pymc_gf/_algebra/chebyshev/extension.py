"""Chebyshev series on the unit interval, and longer ones for functions that outgrow their degree.

A graph has fixed shapes, so it cannot evaluate a spectrum at ever more Chebyshev nodes. It gives
the spectrum at the fixed `TABLE_NODES` instead, from which any number of nodes are interpolated.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from ..._numerics.jit import Floats

#: Evenly spaced in the logarithm, from below the least Chebyshev node of the longest series.
TABLE_NODES = np.geomspace(1e-14, 1.0, 646)
# The table's values in one interpolating polynomial. A Matern spectrum then keeps twelve digits.
_STENCIL = 8
# A series aims at this share of its allowed error, so that a change of its degree leaves no step
# in a density. It never aims below the given share of the largest value, which is rounding.
_AIM, _ROUNDING = 1e-4, 1e-13


def cosine_coefficients(values: Floats) -> Floats:
    """Return the Chebyshev coefficients of a function from its values at `chebyshev_nodes`."""
    coefficients = fft.dct(values) / len(values)
    coefficients[0] /= 2
    return coefficients


def cosine_transposed(bar: Floats) -> Floats:
    """Apply the transpose of the linear map `cosine_coefficients`."""
    return fft.dct(bar, 3) / len(bar)


def chebyshev_nodes(count: int) -> Floats:
    """Return the nodes, falling from 1 to 0 on the unit interval."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2


def tails(coefficients: Floats) -> Floats:
    """Return, for each degree, the sum of the sizes of all later coefficients."""
    return np.cumsum(np.abs(coefficients)[:0:-1])[::-1]


def from_table(nodes: Floats) -> sparse.csr_array:
    """Return the matrix from a function's values at `TABLE_NODES` to those at `nodes`."""
    place = np.log(nodes / TABLE_NODES[0]) / np.log(TABLE_NODES[1] / TABLE_NODES[0])
    first = np.clip(place.astype(int) + 1 - _STENCIL // 2, 0, len(TABLE_NODES) - _STENCIL)
    weights, place = np.ones((_STENCIL, len(nodes))), place - first
    for i in range(_STENCIL):
        for j in set(range(_STENCIL)) - {i}:
            weights[i] *= (place - j) / (i - j)
    columns = first[:, None] + np.arange(_STENCIL)
    start = np.arange(0, columns.size + 1, _STENCIL)
    shape = len(nodes), len(TABLE_NODES)
    return sparse.csr_array((weights.T.ravel(), columns.ravel(), start), shape)


class AdaptiveSeries(NamedTuple):
    """A series of a fixed degree plus that of a table, whose degree is as high as it needs."""

    coefficients: Floats  #: NaN if no degree within the limit is enough.
    degree: int  #: The fixed one.
    interpolation: sparse.csr_array | None = None  #: From the table, unless that is zero.

    @classmethod
    def of(cls, packed: Floats, most: int) -> "AdaptiveSeries":
        """Unpack the fixed coefficients, the table and its allowed error. `most` limits degrees."""
        fixed, table, [allowed] = np.split(packed, [-1 - len(TABLE_NODES), -1])
        degree, failed = len(fixed) - 1, np.full(len(fixed), np.nan)
        if not np.isfinite(packed).all():
            return cls(failed, degree)
        if not table.any():
            return cls(fixed.copy(), degree)
        aim, count = max(_AIM * allowed, _ROUNDING * np.abs(table).max()), 4 << degree.bit_length()
        while True:
            interpolation = from_table(chebyshev_nodes(count))
            every = cosine_coefficients(interpolation @ table)
            # All nodes may miss a narrow peak at zero, so the value there is compared too.
            missed = abs(every[::2].sum() - every[1::2].sum() - table[0])
            errors = np.maximum(tails(every), missed)[: count // 2]
            if errors[-1] <= aim or count >= 2 * most:
                break
            count *= 2
        if errors[-1] > max(allowed, aim):
            return cls(failed, degree)
        coefficients = every[: max(degree, int((errors > aim).sum())) + 1]
        coefficients[: degree + 1] += fixed
        return cls(coefficients, degree, interpolation)

    def pullback(self, bar: Floats) -> Floats:
        """Return the adjoint of the packed vector, from that of the `coefficients`."""
        table_bar = np.zeros(len(TABLE_NODES))
        if self.interpolation is not None:
            padded = np.pad(bar, (0, self.interpolation.shape[0] - len(bar)))
            table_bar = cosine_transposed(padded) @ self.interpolation
        return np.concatenate([bar[: self.degree + 1], table_bar, [0.0]])
