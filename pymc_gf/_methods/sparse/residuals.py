"""Products and solves with ``A``, the unit triangular matrix that maps a field to its residuals.

Row ``first + i`` of ``A`` is one on the diagonal and ``-weights[i]`` at the neighbours. Each
routine overwrites a batch of shape ``(r, n)``.
"""

from typing import Any

import numpy as np

from ..._numerics.jit import Floats, compiled, inline
from ..._numerics.simd import address, keep, shift
from .cliques import Cliques, run_of

# A path of weights is followed until what it adds is below this fraction of the residual's sd.
_NEGLIGIBLE = 1e-4


@inline
def _fitted(cliques: Cliques, weights: Floats, i: int, vector: Floats) -> float:
    m, total = weights.shape[1], 0.0
    members, mine = shift(address(cliques.neighbors), i * m), shift(address(weights), i * m)
    x = address(vector)
    for a in range(m):
        total += mine[a] * x[members[a]]
    return total


@inline
def _spread(cliques: Cliques, weights: Floats, i: int, scale: float, vector: Floats) -> None:
    m = weights.shape[1]
    members, mine = shift(address(cliques.neighbors), i * m), shift(address(weights), i * m)
    x = address(vector)
    for a in range(m):
        x[members[a]] += scale * mine[a]


@compiled
def multiply(cliques: Cliques, weights: Floats, batch: Floats) -> None:
    """Apply ``A``."""
    for vector in batch:
        for i in range(len(weights) - 1, -1, -1):
            vector[cliques.first + i] -= _fitted(cliques, weights, i, vector)


@compiled
def solve(cliques: Cliques, weights: Floats, batch: Floats) -> None:
    """Apply ``inv(A)``."""
    for vector in batch:
        for i in range(len(weights)):
            vector[cliques.first + i] += _fitted(cliques, weights, i, vector)


@compiled
def multiply_transposed(cliques: Cliques, weights: Floats, batch: Floats) -> None:
    """Apply ``A.T``."""
    for vector in batch:
        for i in range(len(weights)):
            _spread(cliques, weights, i, -vector[cliques.first + i], vector)
    keep(batch)


@compiled
def solve_transposed(cliques: Cliques, weights: Floats, batch: Floats) -> None:
    """Apply ``inv(A.T)``."""
    for vector in batch:
        for i in range(len(weights) - 1, -1, -1):
            _spread(cliques, weights, i, vector[cliques.first + i], vector)
    keep(batch)


@inline
def _highest_bit(word: int) -> Any:
    return (np.float64(word).view(np.int64) >> 52) - 1023


@compiled
def variances(cliques: Cliques, weights: Floats, residual: Floats) -> Floats:
    """Return the variance of each site from `first` on, given the sites before it.

    A site is a sum of the independent residuals of its ancestors, which are visited latest first.
    Their queue is a bit for each site in `words` of 32, and a bit for each word in `groups`.
    """
    first, (count, m) = cliques.first, weights.shape
    total, share = np.zeros(first + count), np.zeros(count)
    words, groups = np.zeros((count >> 5) + 1, np.int64), np.zeros((count >> 10) + 1, np.int64)
    for own in range(count):
        least, variance, group = _NEGLIGIBLE**2 * residual[first + own], 0.0, own >> 10
        share[own], words[own >> 5], groups[group] = 1.0, 1 << (own & 31), 1 << (own >> 5 & 31)
        while group >= 0:
            if groups[group] == 0:
                group -= 1
                continue
            word = (group << 5) + _highest_bit(groups[group])
            ancestor = (word << 5) + _highest_bit(words[word])
            words[word] ^= 1 << (ancestor & 31)
            groups[group] ^= np.int64(words[word] == 0) << (word & 31)
            part, share[ancestor] = share[ancestor], 0.0
            variance += part * part * residual[first + ancestor]
            if ancestor < own and part * part * total[first + ancestor] < least:
                continue
            # Members rise, so the sites that are given come last in this order.
            for a in range(m - 1, -1, -1):
                parent = cliques.neighbors[ancestor, a] - first
                if parent < 0:
                    break
                if parent < ancestor:
                    words[parent >> 5] |= 1 << (parent & 31)
                    groups[parent >> 10] |= 1 << (parent >> 5 & 31)
                    share[parent] += part * weights[ancestor, a]
        total[first + own] = variance
    return total


@compiled
def precision(cliques: Cliques, weights: Floats, variance: Floats, entries: Floats) -> None:
    """Write ``A.T @ diag(1 / variance) @ A`` to the `entries` at the pairs. No site is left out."""
    m = weights.shape[1]
    entries[:], row = 0.0, np.ones(m + 1)
    for i in range(len(weights)):
        for a in range(m):
            row[a] = -weights[i, a]
        slots, done = cliques.slots[i], 0
        for a in range(m + 1):
            scale, run = row[a] / variance[i], shift(address(entries), run_of(cliques, i, a))
            for b in range(a + 1):
                run[slots[done + b]] += scale * row[b]
            done += a + 1


@compiled
def precision_pullback(
    cliques: Cliques,
    start: int,
    stop: int,
    weights: Floats,
    variance: Floats,
    entries_bar: Floats,
    weights_bar: Floats,
    variance_bar: Floats,
) -> None:
    """For some sites, write `weights_bar` and add to `variance_bar`: the adjoint of `precision`."""
    m = weights.shape[1]
    row, product = np.ones(m + 1), np.empty(m + 1)
    for i in range(start, stop):
        for a in range(m):
            row[a] = -weights[i, a]
        slots, done = cliques.slots[i], 0
        for a in range(m + 1):
            run = shift(address(entries_bar), run_of(cliques, i, a))
            total = run[slots[done + a]] * row[a]
            for b in range(a):
                entry = run[slots[done + b]]
                total += entry * row[b]
                product[b] += entry * row[a]
            product[a], done = total, done + a + 1
        for a in range(m + 1):
            variance_bar[i] -= row[a] * product[a] / variance[i] ** 2
        for a in range(m):
            weights_bar[i, a] = -2 * product[a] / variance[i]
