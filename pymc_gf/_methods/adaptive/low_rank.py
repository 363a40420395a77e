"""Low-rank forms ``u.T @ v``: of a kernel from a few crosses, and of a matrix from its products."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsm

from ..._numerics.jit import Floats, Ints, compiled
from .blocks import Leaf

#: Returns the kernel between two lists of sites.
Entries = Callable[[Ints, Ints], Floats]

# Lines that a round of cross approximation takes from each of its three sources.
_LINES = 10
# Random products beyond the rank, and in the first batch.
_SPARE, _FIRST = 8, 40


def cross(entries: Entries, sites: list[Ints], queues: list[list[Ints]], threshold: float) -> Leaf:
    """Approximate the kernel between two lists of `sites` until no entry is off by `threshold`.

    Following the last pivot alone stops early where parts of a block do not see each other. So
    each round pivots fully among new rows, or new columns, from three sources: the side's two
    `queues`, which list its positions nearest to the other side first and well spread first, and
    the places where the last crosses were largest. It ends when both sides come up clean.
    """
    factors = [np.empty((0, len(side))) for side in sites]
    fresh = [np.ones(len(side), bool) for side in sites]
    largest = [np.zeros(len(side)) for side in sites]
    side, clean = 0, 0
    while clean < 2 and len(factors[0]) < min(map(len, sites)):
        other, picks = 1 - side, []
        count = max(_LINES, len(factors[0]) // 8)
        for queue in (*queues[side], np.argsort(-largest[side])):
            picks.append(queue[fresh[side][queue]][:count])
            fresh[side][picks[-1]] = False
        lines = np.concatenate(picks)
        residual = entries(sites[side][lines], sites[other])
        residual -= factors[side][:, lines].T @ factors[other]
        rows, pivots = _eliminate(residual, threshold)
        if len(pivots):
            columns = entries(sites[other][pivots], sites[side])
            columns -= factors[other][:, pivots].T @ factors[side]
            columns = dtrsm(1.0, rows[:, pivots], columns.T, side=True).T
            largest[side], largest[other] = np.abs(columns).max(axis=0), np.abs(rows).sum(axis=0)
            fresh[other][pivots] = False
            factors[side] = np.concatenate([factors[side], columns])
            factors[other] = np.concatenate([factors[other], rows])
        side, clean = other, 0 if len(pivots) else clean + 1
    return Leaf(*factors)


@compiled
def _eliminate(a: Floats, threshold: float) -> tuple[Floats, Ints]:
    """Pivot fully in `a`. Return the pivots' rows, each scaled to one there, and their columns."""
    m, n = a.shape
    rows, pivots, norms = np.empty((m, n)), np.empty(m, np.int64), _norms2(a)
    for k in range(m):
        best = a[np.argmax(norms)]
        j = np.argmax(np.abs(best))
        if not abs(best[j]) > threshold:
            return rows[:k], pivots[:k]
        row, pivots[k] = rows[k], j
        row[:] = best / best[j]
        for i in range(m):
            if norms[i] > 0:
                norms[i] = _subtract(a[i], a[i, j], row)
    return rows, pivots


@compiled
def _norms2(a: Floats) -> Floats:
    norms = np.empty(len(a))
    for i in range(len(a)):
        norms[i] = _dot(a[i], a[i])
    return norms


@compiled
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@compiled
def _subtract(a: Floats, scale: float, b: Floats) -> float:
    """Take ``scale * b`` from `a`, and return the squared norm of what is left."""
    total = 0.0
    for j in range(len(a)):
        a[j] -= scale * b[j]
        total += a[j] * a[j]
    return total


@compiled
def row_space(a: Floats, threshold: float, sampled: bool) -> tuple[Floats, Floats]:
    """Return ``u`` and orthonormal ``v`` with `a` within `threshold` of ``u.T @ v``. Spoils `a`.

    If the rows are `sampled` with standard normal weights, it is the sampled matrix's error.
    """
    m, n = a.shape
    most = min(m, n)
    u, v, norms = np.zeros((most, m)), np.empty((most, n)), _norms2(a)
    rank = 0
    while rank < most and norms.sum() > threshold**2 * ((m - rank) if sampled else 1):
        row = v[rank]
        row[:] = a[np.argmax(norms)]
        for k in range(rank):
            _subtract(row, _dot(row, v[k]), v[k])
        row /= np.sqrt(_dot(row, row))
        for i in range(m):
            u[rank, i] = _dot(a[i], row)
            norms[i] = _subtract(a[i], u[rank, i], row)
        rank += 1
    return u[:rank].copy(), v[:rank].copy()


@functools.cache
def _normal_pool() -> Floats:
    return np.random.default_rng(0).standard_normal(1 << 18)


def _probes(first: int, last: int, size: int) -> Floats:
    """Return these rows of a fixed standard normal matrix."""
    if last * size <= len(_normal_pool()):
        return _normal_pool()[first * size : last * size].reshape(-1, size)
    return np.random.default_rng(first + 1).standard_normal((last - first, size))


def sketch(
    product: Callable[[Floats, bool], Floats], shape: tuple[int, int], threshold: float
) -> Leaf:
    """Compress ``A``, given ``product(B, True) = B @ A`` and ``product(B, False) = B @ A.T``."""
    samples = product(_probes(0, _FIRST, shape[0]), True)
    while True:
        _, v = row_space(samples.copy(), threshold, True)
        if len(v) <= len(samples) - _SPARE or len(v) >= min(shape):
            return Leaf(product(v, False), v)
        more = _probes(len(samples), len(samples) + max(2 * _SPARE, len(samples) // 2), shape[0])
        samples = np.concatenate([samples, product(more, True)])
