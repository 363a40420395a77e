"""A function of squared distance ``u`` as a table of polynomials.

A table holds the function at Chebyshev nodes: 8 nodes on each of 8 equal intervals in each of 72
octaves, and last its value at zero. The bits of ``u`` are then the index of its interval, so a
value costs one polynomial and no root, logarithm or exponential, whatever the function. If that is
analytic between powers of two, the error is about 1e-13 of the largest value.
"""

from typing import Any

import numpy as np

from ..jit import Floats, inline

OCTAVES, SPLIT_BITS, TERMS = 72, 3, 8
INTERVALS = OCTAVES << SPLIT_BITS
TABLE_SIZE = INTERVALS * TERMS + 1

_FRACTION_BITS = 52 - SPLIT_BITS
_PLACE_UNIT = 2.0 ** (1 - _FRACTION_BITS)
_NODES = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True)).T


def first_interval(top: int) -> int:
    """Return the leading bits of the smallest ``u`` in a table that ends at ``2**top``."""
    return (top - OCTAVES + 1023) << SPLIT_BITS


def nodes(first: int) -> Floats:
    """Return the squared distances at which to tabulate."""
    edges = (np.arange(first, first + INTERVALS + 1) << _FRACTION_BITS).view(np.float64)
    return np.append(edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2, 0.0)


def polynomials(table: Floats) -> Floats:
    """Return the coefficients of each interval, after a constant for all that lies below."""
    values = table[:-1].reshape(INTERVALS, TERMS)
    coefficients = np.zeros((INTERVALS + 1, TERMS))
    with np.errstate(all="ignore"):
        # Without the offset, rounding would scale with the function and not with its variation.
        coefficients[1:] = (values - values[:, :1]) @ _TO_POWERS
        coefficients[1:, 0] += values[:, 0]
    coefficients[0, 0] = table[-1]
    return coefficients


def polynomials_adjoint(moments: Floats) -> Floats:
    """Return the transpose of `polynomials` applied to `moments`."""
    return np.append(moments[1:] @ _TO_POWERS.T, moments[0, 0])


@inline
def locate(u: float, first: int) -> tuple[Any, Any, Any]:
    """Return the row of coefficients for `u`, its place there from -1 to 1, and its bits."""
    bits = np.float64(u).view(np.int64)
    row = min(max((bits >> _FRACTION_BITS) - first + 1, 0), INTERVALS)
    return row, (bits & ((1 << _FRACTION_BITS) - 1)) * _PLACE_UNIT - 1.0, bits


@inline
def evaluate(c: Any, t: float) -> float:
    """Return the polynomial with coefficients `c` at the place `t`."""
    t2 = t * t
    low = (c[0] + c[1] * t) + (c[2] + c[3] * t) * t2
    high = (c[4] + c[5] * t) + (c[6] + c[7] * t) * t2
    return low + high * (t2 * t2)
