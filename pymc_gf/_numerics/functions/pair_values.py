"""Functions of distance at the pairs of a plan, through a table, and their adjoints.

The table spans the 72 octaves below the largest squared distance ``u``, so points closer than about
1e-11 of the diameter count as coincident.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import recycling, threads
from ..jit import Floats, Ints, compiled, inline
from ..recycling import Recycler
from ..simd import address, keep, shift
from . import tables
from .tables import INTERVALS, SPLIT_BITS, TABLE_SIZE, TERMS

_GRAIN, _CHUNK = 100_000, 256


def _first_interval(Z: Floats) -> int | None:
    """Return where the table for the points `Z` starts, or None if they are not usable."""
    with np.errstate(all="ignore"):
        largest = sum(np.ptp(column) ** 2 for column in Z.T)
    if not largest < 1e300:
        return None
    return tables.first_interval(int(np.frexp(max(largest, 1e-250))[1]) + 1)


def _over_runs(routine: Callable[..., Any], pairs: Any, *arguments: Any) -> list[Any]:
    """Share the runs of `pairs` among the threads, and return what `routine` makes of each part."""
    return threads.over_ranges(lambda *span: routine(pairs, *span, *arguments), pairs.start, _GRAIN)


def table_nodes(Z: Floats) -> Floats:
    """Return the squared distances at which to tabulate a function for the points `Z`."""
    first = _first_interval(Z)
    return np.full(TABLE_SIZE, np.nan) if first is None else tables.nodes(first)


def interpolate(pairs: Any, Z: Floats, table: Floats, memory: Recycler) -> Floats:
    """Return the tabulated function of ``|Z[i] - Z[j]|**2`` at each pair."""
    values, first = memory.empty(pairs.start[-1]), _first_interval(Z)
    if first is None:
        return np.full_like(values, np.nan)
    coefficients, rank = tables.polynomials(table), (0,) * Z.shape[1]
    _over_runs(_interpolate, pairs, Z, rank, first, coefficients, values)
    return values


class Tabulated:
    """A tabulated function of the squared distance between the points `Z`, at any pairs."""

    def __init__(self, Z: Floats, table: Floats) -> None:
        self._arguments = Z, (0,) * Z.shape[1], _first_interval(Z), tables.polynomials(table)
        self.at_zero = table[-1]

    def between(self, rows: Ints, columns: Ints) -> Floats:
        """Return the matrix of its values between two lists of points."""
        return _between(rows, columns, *self._arguments)

    def at(self, pairs: Any) -> Floats:
        """Return its values at some `pairs`, on this thread."""
        values = recycling.shared.empty(pairs.start[-1])
        if self._arguments[2] is None:
            return np.full_like(values, np.nan)
        _interpolate(pairs, 0, len(pairs.site), *self._arguments, values)
        return values

    def table_adjoint(self, pairs: Any, cotangent: Floats) -> Floats:
        """Return the gradient of ``cotangent @ at(pairs)`` in the table."""
        moments = _moments(pairs, 0, len(pairs.site), *self._arguments[:3], cotangent)
        return tables.polynomials_adjoint(moments)

    def points_adjoint(self, pairs: Any, cotangent: Floats) -> Floats:
        """Return the same in the points."""
        return _forces(pairs, 0, len(pairs.site), *self._arguments, cotangent)


def table_adjoint(pairs: Any, Z: Floats, cotangent: Floats) -> Floats:
    """Return the gradient of ``cotangent @ interpolate(...)`` in the table."""
    first, rank = _first_interval(Z), (0,) * Z.shape[1]
    if first is None:
        return np.zeros(TABLE_SIZE)
    parts = _over_runs(_moments, pairs, Z, rank, first, cotangent)
    return tables.polynomials_adjoint(np.sum(parts, axis=0))


def points_adjoint(pairs: Any, Z: Floats, table: Floats, cotangent: Floats) -> Floats:
    """Return the gradient of ``cotangent @ interpolate(...)`` in `Z`."""
    first, rank = _first_interval(Z), (0,) * Z.shape[1]
    if first is None:
        return np.zeros_like(Z)
    parts = _over_runs(_forces, pairs, Z, rank, first, tables.polynomials(table), cotangent)
    return np.sum(parts, axis=0)


def gather(pairs: Any, partner: bool, features: Floats) -> Floats:
    """Return `features`, of shape ``(k, n_sites)``, at the first or second site of each pair."""
    out = np.empty((len(features), pairs.start[-1]))
    _over_runs(_gather, pairs, partner, features, out)
    return out


def gather_adjoint(pairs: Any, partner: bool, n_sites: int, cotangent: Floats) -> Floats:
    """Return the transpose of `gather` applied to `cotangent`."""
    return np.sum(_over_runs(_scatter, pairs, partner, n_sites, cotangent), axis=0)


@inline
def _locate(z: Any, i: int, j: int, dim: int, first: int) -> tuple[Any, Any, Any]:
    """Locate the squared distance between two sites in the table."""
    u = 0.0
    for axis in range(dim):
        gap = z[i * dim + axis] - z[j * dim + axis]
        u += gap * gap
    return tables.locate(u, first)


# `rank` is a tuple with one entry an axis: its length is part of its type, so loops over it unroll.


@compiled
def _interpolate(
    pairs: Any,
    start: int,
    stop: int,
    Z: Floats,
    rank: Any,
    first: int,
    coefficients: Floats,
    values: Floats,
) -> None:
    z, table = address(Z), address(coefficients)
    for run in range(start, stop):
        site, out = pairs.site[run], shift(address(values), pairs.start[run])
        partners = shift(address(pairs.partners), pairs.partner_start[run])
        for k in range(pairs.start[run + 1] - pairs.start[run]):
            row, t, _ = _locate(z, site, partners[k], len(rank), first)
            out[k] = tables.evaluate(shift(table, row * TERMS), t)
    keep((Z, coefficients, values))


@compiled
def _between(
    rows: Ints, columns: Ints, Z: Floats, rank: Any, first: int, coefficients: Floats
) -> Floats:
    values, z, table = np.empty((len(rows), len(columns))), address(Z), address(coefficients)
    partners = address(columns)
    for i in range(len(rows)):
        site, out = rows[i], shift(address(values), i * len(columns))
        for k in range(len(columns)):
            row, t, _ = _locate(z, site, partners[k], len(rank), first)
            out[k] = tables.evaluate(shift(table, row * TERMS), t)
    keep((Z, coefficients, columns))
    return values


@compiled
def _moments(
    pairs: Any, start: int, stop: int, Z: Floats, rank: Any, first: int, cotangent: Floats
) -> Floats:
    moments, rows, places = (
        np.zeros((INTERVALS + 1, TERMS)),
        np.empty(_CHUNK, np.int64),
        np.empty(_CHUNK),
    )
    z, table, row_of, place_of = address(Z), address(moments), address(rows), address(places)
    for run in range(start, stop):
        site, length = pairs.site[run], pairs.start[run + 1] - pairs.start[run]
        for done in range(0, length, _CHUNK):
            given, count = (
                shift(address(cotangent), pairs.start[run] + done),
                min(_CHUNK, length - done),
            )
            partners = shift(address(pairs.partners), pairs.partner_start[run] + done)
            # A load may wait until the places of all earlier stores are known, so those come first.
            for k in range(count):
                row_of[k], place_of[k], _ = _locate(z, site, partners[k], len(rank), first)
            for k in range(count):
                c, even, t = shift(table, row_of[k] * TERMS), given[k], place_of[k]
                for power in range(0, TERMS, 2):
                    c[power] += even
                    c[power + 1] += even * t
                    even *= t * t
    keep((Z, cotangent, rows, places))
    return moments


@compiled
def _forces(
    pairs: Any,
    start: int,
    stop: int,
    Z: Floats,
    rank: Any,
    first: int,
    coefficients: Floats,
    cotangent: Floats,
) -> Floats:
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
            c, slope = shift(table, row * TERMS), 0.0
            for power in range(TERMS - 1, 0, -1):
                slope = slope * t + power * c[power]
            # An interval is an eighth of its octave wide, and the place runs over two units.
            per_octave = np.int64((2046 - (bits >> 52)) << 52).view(np.float64)
            pull = given[k] * slope * per_octave * (4 << SPLIT_BITS)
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


@compiled
def _gather(
    pairs: Any, start: int, stop: int, partner: bool, features: Floats, out: Floats
) -> None:
    for k in range(len(features)):
        for run in range(start, stop):
            for position in range(pairs.start[run], pairs.start[run + 1]):
                out[k, position] = features[k, _site(pairs, run, position, partner)]


@compiled
def _scatter(
    pairs: Any, start: int, stop: int, partner: bool, n_sites: int, cotangent: Floats
) -> Floats:
    out = np.zeros((len(cotangent), n_sites))
    for k in range(len(cotangent)):
        for run in range(start, stop):
            for position in range(pairs.start[run], pairs.start[run + 1]):
                out[k, _site(pairs, run, position, partner)] += cotangent[k, position]
    return out
