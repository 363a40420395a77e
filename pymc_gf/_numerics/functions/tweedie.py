"""The series in the Tweedie density (Dunn and Smyth, 2005), and its derivatives.

A Tweedie value `y` is the sum of a Poisson number `j` of gamma variables, each of some `shape`.
Let the mean be `y` itself, and `m` the mean of `j` then. The density times `y` is the series::

    sqrt(shape) / (2 pi) * sum over j >= 1 of exp(-(1 + shape) * D(j) - R(j) - R(j * shape))

Here ``D(j) = j log(j / m) - j + m`` is the *divergence*, and `R` the *remainder* of Stirling's
formula for the log of a factorial. In this form no large numbers cancel.

The terms are log-concave in `j`, and make a bell around `m` of width ``sqrt(m / (1 + shape))``. A
wide bell is sampled at a longer stride: the trapezoidal rule, whose error falls exponentially. So
no value costs more than about a hundred terms.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import threads
from ..jit import Floats, compiled_exactly

# A term is negligible if its log is this far below that of the largest.
_NEGLIGIBLE = 31.0
# The stride, in widths of the bell. It is longer than one only if `m` is at least `_FAR_FROM_ZERO`.
_STRIDE, _FAR_FROM_ZERO = 0.7, 40.0
# From here on, five terms of Stirling's series give the remainder to rounding.
_ASYMPTOTIC = 15.0
# The Taylor coefficients of ``((1 + u) log(1 + u) - u) / u**2``, highest first, and their reach.
_TAYLOR, _NEAR = tuple((-1) ** k / (k * (k - 1)) for k in range(13, 1, -1)), 0.05
# What does not depend on `m` is kept from one value to the next for whole `j` below this.
_KEPT = 128
_GRAIN = 2000


class Series(NamedTuple):
    """The log of the series, and its derivatives."""

    value: Floats
    in_log_count: Floats
    in_shape: Floats


def log_series(log_count: Floats, shape: Floats) -> Series:
    """Return the series at each ``m = exp(log_count)`` and `shape`. Invalid entries give NaN."""
    flat = log_count.ravel(), shape.ravel()
    found = np.empty((log_count.size, len(Series._fields)))

    def fill(start: int, stop: int) -> None:
        _fill(flat[0][start:stop], flat[1][start:stop], found[start:stop])

    threads.over_ranges(fill, log_count.size, _GRAIN)
    return Series(*(column.reshape(log_count.shape) for column in found.T))


@compiled_exactly
def _remainder(x: float) -> tuple[float, float]:
    """Return ``R(x)`` and its derivative."""
    far, slope = x, 0.0
    while far < _ASYMPTOTIC:
        slope -= 1 / far
        far += 1
    r = 1 / far
    s = r * r
    slope -= s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    if x >= _ASYMPTOTIC:
        return r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))), slope
    value = math.lgamma(x) - (x - 0.5) * math.log(x) + x - 0.5 * math.log(2 * math.pi)
    return value, slope + math.log(far / x) + 0.5 * (1 / x - r)


@compiled_exactly
def _fixed_parts(j: float, shape: float) -> tuple[float, float, float]:
    """Return ``log(j)``, ``R(j) + R(j * shape)``, and the derivative of that sum in `shape`."""
    remainder, slope = _remainder(j * shape)
    return math.log(j), _remainder(j)[0] + remainder, j * slope


@compiled_exactly
def _divergence(j: float, gap: float, m: float, log_ratio: float) -> float:
    """Return ``D(j)``, given ``gap = j - m`` and ``log_ratio = log(j / m)``."""
    if abs(gap) >= _NEAR * m:
        return j * log_ratio - gap
    u, total = gap / m, 0.0
    for coefficient in _TAYLOR:
        total = total * u + coefficient
    return gap * u * total


@compiled_exactly
def _fill(log_counts: Floats, shapes: Floats, found: Floats) -> None:
    kept, kept_for_shape = np.empty((_KEPT, 3)), np.zeros(_KEPT)
    for row in range(len(log_counts)):
        log_m, shape = log_counts[row], shapes[row]
        m = math.exp(log_m)
        if not (math.isfinite(log_m) and math.isfinite(m) and 0 < shape < math.inf):
            found[row] = math.nan
            continue
        stride = _STRIDE * math.sqrt(m / (1 + shape))
        whole = stride <= 1 or m < _FAR_FROM_ZERO
        start, stride = (max(1.0, np.rint(m)), 1.0) if whole else (m, stride)

        # The sums are in units of the largest term so far, whose log is `peak`.
        peak, total, gap_total, slope_total = -math.inf, 0.0, 0.0, 0.0
        for step in (stride, -stride):
            offset = min(step, 0.0)
            while start + offset >= 1:
                j = start + offset
                if whole and j < _KEPT:
                    at = int(j)
                    if kept_for_shape[at] != shape:
                        kept[at, 0], kept[at, 1], kept[at, 2] = _fixed_parts(j, shape)
                        kept_for_shape[at] = shape
                    log_j, remainders, slope = kept[at, 0], kept[at, 1], kept[at, 2]
                else:
                    log_j, remainders, slope = _fixed_parts(j, shape)
                # Not `j - m`, which rounds the offset away if `m` is huge.
                gap = (start - m) + offset
                divergence = _divergence(j, gap, m, log_j - log_m)
                log_term = -(1 + shape) * divergence - remainders
                if not log_term > peak - _NEGLIGIBLE:
                    break
                if log_term > peak:
                    shrink, peak, term = math.exp(peak - log_term), log_term, 1.0
                    total *= shrink
                    gap_total *= shrink
                    slope_total *= shrink
                else:
                    term = math.exp(log_term - peak)
                total += term
                gap_total += term * gap
                slope_total += term * (divergence + slope)
                offset += step
        found[row, 0] = peak + math.log(total * stride * math.sqrt(shape) / (2 * math.pi))
        found[row, 1] = (1 + shape) * gap_total / total
        found[row, 2] = 0.5 / shape - slope_total / total
