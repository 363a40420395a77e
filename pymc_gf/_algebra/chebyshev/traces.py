"""The traces of the Chebyshev polynomials of a matrix, by probing."""

import numpy as np

from ..._geometry.neighbors import nearest_earlier
from ..._numerics.jit import Floats, Ints, compiled
from .recurrence import series
from .tiling import Tiles


def probe_traces(tiles: Tiles, places: Floats, degree: int, probes: int) -> Floats:
    """Return two independent estimates of each ``trace(T_k)``, in shares: ``(2, shares, k)``.

    A probe has random signs on the rows of one colour. Those are far apart, so their cross terms
    are small. With two probes a row, the traces are exact.
    """
    n, rng = len(places), np.random.default_rng(0)
    shares, found = min(n, probes // 2), []
    colour = np.arange(n)
    if shares < n:
        colour = _colour(nearest_earlier(places, min(shares - 1, 255))[0], shares)
    for first in range(0, 2 * shares, 64):
        chosen = np.arange(first, min(first + 64, 2 * shares)) % shares
        Z = (colour == chosen[:, None]) * rng.choice([-1.0, 1.0], (len(chosen), n))
        found.append(series(tiles, np.zeros(degree + 1), Z, Z)[1])
    return np.vstack(found).reshape(2, shares, -1)


@compiled
def _colour(nearest: Ints, count: int) -> Ints:
    """Give each row the next colour in turn that none of its `nearest` earlier rows has."""
    colour, taken_for, turn = np.empty(len(nearest), np.int64), np.full(count, -1), 0
    for row in range(len(nearest)):
        for other in nearest[row]:
            if other >= 0:
                taken_for[colour[other]] = row
        while taken_for[turn] == row:
            turn = (turn + 1) % count
        colour[row], turn = turn, (turn + 1) % count
    return colour
