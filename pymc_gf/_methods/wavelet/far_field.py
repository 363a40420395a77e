"""Polynomial interpolation within each cluster, from a *skeleton* of its own points.

The kernel is then needed at sites only, so it may be defined on a sphere or through a warp, and a
cluster that is flat or small gets a smaller skeleton.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import threads
from ..._numerics.functions.polynomials import exponents, monomials
from ..._numerics.jit import Floats, Ints, compiled
from ..._numerics.pairs import Pairs, running_total
from .basis import Basis

_MOST_TERMS, _TOLERANCE = 126, 1e-8


class Skeletons(NamedTuple):
    start: Ints  #: Where the skeleton of each node starts in `sites`.
    sites: Ints
    #: The Lagrange polynomials of each node, transformed up to it: a row of slots for each site.
    weights: Floats
    weight_start: Ints


def build_skeletons(basis: Basis, degree: int, levels: Ints) -> Skeletons:
    """Return skeletons that reproduce polynomials of this `degree`, for nodes on these `levels`."""
    dim, site_of_slot = basis.points.shape[1], np.cumsum(basis.occupied) - 1
    while math.comb(degree + dim, dim) > _MOST_TERMS and degree > 1:
        degree -= 1
    powers = exponents(dim, math.comb(degree + dim, dim))

    def on_level(level: int) -> tuple[Ints, Ints, Floats]:
        count, width = 1 << level, len(basis.occupied) >> level
        if level not in levels:
            return np.zeros(count, np.int64), np.empty(0, np.int64), np.empty(0)
        features = monomials(basis.local(level), powers) * basis.occupied.reshape(count, width)
        chosen = _interpolate(features)
        rank = (chosen >= 0).sum(axis=1)
        lagrange = features[: rank.max()]
        basis.lift(lagrange.reshape(len(lagrange), -1), level)
        sites = site_of_slot[(chosen + width * np.arange(count)[:, None])[chosen >= 0]]
        return rank, sites, lagrange.swapaxes(0, 1)[chosen[:, : rank.max()] >= 0].ravel()

    # Levels alternate, so that each half of the list has deep and shallow ones.
    every = np.arange(basis.depth + 1)
    mixed = np.argsort(every % 2, kind="stable")
    parts = threads.each(on_level, list(mixed))
    rank, sites, weights = (
        np.concatenate([parts[at][k] for at in np.argsort(mixed)]) for k in range(3)
    )
    width = np.repeat(len(basis.occupied) >> every, 1 << every)
    return Skeletons(running_total(rank), sites, weights, running_total(rank * width))


def value_pairs(
    basis: Basis, skeletons: Skeletons, rows: Ints, columns: Ints
) -> tuple[Pairs, Ints, Ints]:
    """Return the pairs of sites in blocks of `rows` by `columns`, which number lists of sites.

    Those are each node's skeleton, and then each leaf. Also return where each block starts, and
    the pair of each site with itself.
    """
    sites = np.concatenate([skeletons.sites, np.arange(len(basis.points))]).astype(np.int32)
    start = np.concatenate([skeletons.start[:-1], len(skeletons.sites) + basis.leaf_start])
    heights, widths = np.diff(start)[rows], np.diff(start)[columns]
    of_run = np.repeat(np.arange(len(rows)), heights)
    within = np.arange(len(of_run)) - running_total(heights)[of_run]
    runs = running_total(widths[of_run])
    pairs = Pairs(sites[start[rows][of_run] + within], runs, start[columns][of_run], sites)
    return pairs, running_total(heights * widths), (runs[:-1] + within)[(rows == columns)[of_run]]


@compiled
def _interpolate(features: Floats) -> Ints:
    """Turn ``features[:, node]`` into Lagrange polynomials, by elimination with complete pivoting.

    Return the slot at which each is one, or -1 for those that are too small to need.
    """
    terms, nodes, width = features.shape
    chosen, largest = np.full((nodes, terms), -1), np.empty(terms)
    for node in range(nodes):
        for k in range(terms):
            for i in range(k, terms):
                row, total = features[i, node], 0.0
                for j in range(width):
                    total += row[j] * row[j]
                largest[i] = total
            best = k + np.argmax(largest[k:])
            pivot, other = features[k, node], features[best, node]
            slot = 0
            for j in range(width):
                if abs(other[j]) > abs(other[slot]):
                    slot = j
            if abs(other[slot]) < _TOLERANCE:
                break
            chosen[node, k], scale = slot, 1 / other[slot]
            for j in range(width):
                value = other[j] * scale
                other[j] = pivot[j]
                pivot[j] = value
            for i in range(terms):
                row, share = features[i, node], features[i, node, slot]
                if i != k:
                    for j in range(width):
                        row[j] -= share * pivot[j]
    return chosen
