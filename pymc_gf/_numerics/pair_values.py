"""Functions of distance at the pairs of a plan, through a table, and their adjoints.

A table holds a function of squared distance ``u`` at Chebyshev nodes: 8 nodes on each of 8 equal
intervals in every octave. The bits of ``u`` are then the index of its interval, so a value costs
one polynomial and no root, logarithm or exponential, whatever the kernel. For functions that are
analytic between powers of two the error is about 1e-13 of the largest value.

The table spans the 72 octaves below the largest ``u``, so points closer than about 1e-11 of the
diameter count as coincident. The last entry is the value at zero.
"""

from typing import Any

import numpy as np

from . import threads
from .jit import Floats, Ints, inline, kernel
from .recycling import Recycler
from .simd import address, keep, shift

_OCTAVES, _SPLIT_BITS, _TERMS = 72, 3, 8
_INTERVALS = _OCTAVES << _SPLIT_BITS
_FRACTION_BITS = 52 - _SPLIT_BITS
_PLACE_UNIT = 2.0 ** (1 - _FRACTION_BITS)
_NODES = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True)).T
_GRAIN = 100_000

TABLE_SIZE = _INTERVALS * _TERMS + 1


def _first_interval(Z: Floats) -> int | None:
    """Return the leading bits of the table's smallest ``u``, or None if `Z` is not usable."""
    with np.errstate(all="ignore"):
        largest = sum(np.ptp(column) ** 2 for column in Z.T)
    if not largest < 1e300:
        return None
    top = int(np.frexp(max(largest, 1e-250))[1]) + 1
    return (top - _OCTAVES + 1023) << _SPLIT_BITS


def table_nodes(Z: Floats) -> Floats:
    """Return the squared distances at which to tabulate a function for the points `Z`."""
    first = _first_interval(Z)
    if first is None:
        return np.full(TABLE_SIZE, np.nan)
    edges = (np.arange(first, first + _INTERVALS + 1) << _FRACTION_BITS).view(np.float64)
    nodes = edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2
    return np.append(nodes, 0.0)


def _polynomials(table: Floats) -> Floats:
    """Return the coefficients of each interval, after a constant for all that lies below."""
    nodes = table[:-1].reshape(_INTERVALS, _TERMS)
    coefficients = np.zeros((_INTERVALS + 1, _TERMS))
    with np.errstate(all="ignore"):
        # Without the offset, rounding would scale with the function and not with its variation.
        coefficients[1:] = (nodes - nodes[:, :1]) @ _TO_POWERS
        coefficients[1:, 0] += nodes[:, 0]
    coefficients[0, 0] = table[-1]
    return coefficients


def interpolate(pairs: Any, Z: Floats, table: Floats, memory: Recycler) -> Floats:
    """Return the tabulated function of ``|Z[i] - Z[j]|**2`` at each pair."""
    values, first = memory.empty(pairs.start[-1]), _first_interval(Z)
    if first is None:
        return np.full_like(values, np.nan)
    coefficients, rank = _polynomials(table), (0,) * Z.shape[1]
    threads.over_ranges(
        lambda start, stop: _interpolate(pairs, start, stop, Z, rank, first, coefficients, values),
        pairs.start,
        _GRAIN,
    )
    return values


def table_adjoint(pairs: Any, Z: Floats, cotangent: Floats) -> Floats:
    """Return the gradient of ``cotangent @ interpolate(...)`` in the table."""
    first, rank = _first_interval(Z), (0,) * Z.shape[1]
    if first is None:
        return np.zeros(TABLE_SIZE)
    parts = threads.over_ranges(
        lambda start, stop: _moments(pairs, start, stop, Z, rank, first, cotangent),
        pairs.start,
        _GRAIN,
    )
    moments = np.sum(parts, axis=0)
    return np.append(moments[1:] @ _TO_POWERS.T, moments[0, 0])


def points_adjoint(pairs: Any, Z: Floats, table: Floats, cotangent: Floats) -> Floats:
    """Return the gradient of ``cotangent @ interpolate(...)`` in `Z`."""
    first, rank = _first_interval(Z), (0,) * Z.shape[1]
    if first is None:
        return np.zeros_like(Z)
    coefficients = _polynomials(table)
    parts = threads.over_ranges(
        lambda start, stop: _forces(pairs, start, stop, Z, rank, first, coefficients, cotangent),
        pairs.start,
        _GRAIN,
    )
    return np.sum(parts, axis=0)


def gather(pairs: Any, partner: bool, features: Floats) -> Floats:
    """Return `features`, of shape ``(k, n_sites)``, at the first or second site of each pair."""
    out = np.empty((len(features), pairs.start[-1]))
    threads.over_ranges(
        lambda start, stop: _gather(pairs, start, stop, partner, features, out), pairs.start, _GRAIN
    )
    return out


def gather_adjoint(pairs: Any, partner: bool, n_sites: int, cotangent: Floats) -> Floats:
    """Return the transpose of `gather` applied to `cotangent`."""
    parts = threads.over_ranges(
        lambda start, stop: _scatter(pairs, start, stop, partner, n_sites, cotangent),
        pairs.start,
        _GRAIN,
    )
    return np.sum(parts, axis=0)


@inline
def _locate(z: Any, i: int, j: int, dim: int, first: int) -> tuple[Any, Any, Any]:
    """Return the row of coefficients for two sites, their place from -1 to 1, and the bits of u."""
    u = 0.0
    for axis in range(dim):
        gap = z[i * dim + axis] - z[j * dim + axis]
        u += gap * gap
    bits = np.float64(u).view(np.int64)
    row = min(max((bits >> _FRACTION_BITS) - first + 1, 0), _INTERVALS)
    place = (bits & ((1 << _FRACTION_BITS) - 1)) * _PLACE_UNIT - 1.0
    return row, place, bits


# `rank` is a tuple with one entry an axis: its length is part of its type, so loops over it unroll.


@kernel
def _interpolate(
    pairs: Any, start: int, stop: int, Z: Floats, rank: Any, first: int,
    coefficients: Floats, values: Floats,
) -> None:  # fmt: skip
    z, table = address(Z), address(coefficients)
    for run in range(start, stop):
        site, out = pairs.site[run], shift(address(values), pairs.start[run])
        partners = shift(address(pairs.partners), pairs.partner_start[run])
        for k in range(pairs.start[run + 1] - pairs.start[run]):
            row, t, _ = _locate(z, site, partners[k], len(rank), first)
            c, t2 = shift(table, row * _TERMS), t * t
            low = (c[0] + c[1] * t) + (c[2] + c[3] * t) * t2
            high = (c[4] + c[5] * t) + (c[6] + c[7] * t) * t2
            out[k] = low + high * (t2 * t2)
    keep((Z, coefficients, values))


@kernel
def _moments(
    pairs: Any, start: int, stop: int, Z: Floats, rank: Any, first: int, cotangent: Floats
) -> Floats:
    moments = np.zeros((_INTERVALS + 1, _TERMS))
    z, table = address(Z), address(moments)
    for run in range(start, stop):
        site, given = pairs.site[run], shift(address(cotangent), pairs.start[run])
        partners = shift(address(pairs.partners), pairs.partner_start[run])
        for k in range(pairs.start[run + 1] - pairs.start[run]):
            row, t, _ = _locate(z, site, partners[k], len(rank), first)
            c, even, t2 = shift(table, row * _TERMS), given[k], t * t
            for power in range(0, _TERMS, 2):
                c[power] += even
                c[power + 1] += even * t
                even *= t2
    keep((Z, cotangent))
    return moments


@kernel
def _forces(
    pairs: Any, start: int, stop: int, Z: Floats, rank: Any, first: int,
    coefficients: Floats, cotangent: Floats,
) -> Floats:  # fmt: skip
    forces = np.zeros_like(Z)
    z, out, table, dim = address(Z), address(forces), address(coefficients), len(rank)
    for run in range(start, stop):
        site, given = pairs.site[run], shift(address(cotangent), pairs.start[run])
        partners = shift(address(pairs.partners), pairs.partner_start[run])
        for k in range(pairs.start[run + 1] - pairs.start[run]):
            other = partners[k]
            row, t, bits = _locate(z, site, other, dim, first)
            if row == 0:
                continue
            c, slope = shift(table, row * _TERMS), 0.0
            for power in range(_TERMS - 1, 0, -1):
                slope = slope * t + power * c[power]
            # An interval is an eighth of its octave wide, and the place runs over two units.
            per_octave = np.int64((2046 - (bits >> 52)) << 52).view(np.float64)
            pull = given[k] * slope * per_octave * (4 << _SPLIT_BITS)
            for axis in range(dim):
                force = pull * (z[site * dim + axis] - z[other * dim + axis])
                out[site * dim + axis] += force
                out[other * dim + axis] -= force
    keep((Z, coefficients, cotangent))
    return forces


@inline
def _site(pairs: Any, run: int, position: int, partner: bool) -> Ints:
    if partner:
        return pairs.partners[pairs.partner_start[run] + position - pairs.start[run]]
    return pairs.site[run]


@kernel
def _gather(
    pairs: Any, start: int, stop: int, partner: bool, features: Floats, out: Floats
) -> None:
    for k in range(len(features)):
        for run in range(start, stop):
            for position in range(pairs.start[run], pairs.start[run + 1]):
                out[k, position] = features[k, _site(pairs, run, position, partner)]


@kernel
def _scatter(
    pairs: Any, start: int, stop: int, partner: bool, n_sites: int, cotangent: Floats
) -> Floats:
    out = np.zeros((len(cotangent), n_sites))
    for k in range(len(cotangent)):
        for run in range(start, stop):
            for position in range(pairs.start[run], pairs.start[run + 1]):
                out[k, _site(pairs, run, position, partner)] += cotangent[k, position]
    return out
