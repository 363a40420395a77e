"""Which draws of a posterior may share a factorisation.

A field is drawn twice from the same noise: with its own kernel parameters, and with those of a
central draw. How far the two lie apart says into how many groups the draws must be divided.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ..._numerics.jit import Floats, Ints
from ..._numerics.statistics.interpolation import whitened
from ..._processes.base.posterior import Point, as_rows
from .simulation import Simulation

# In posterior sds: the root mean square by which sharing may move a draw of a field, or of its
# mean. The moves cancel to first order, so means and sds change by about the square of this.
_MOST_MOVE = 0.12
_TRIALS = 6
# A smaller field is factorised about as fast as it is drawn, and fewer draws do not repay a trial.
_LEAST_SIZE, _LEAST_DRAWS = 2000, 8 * _TRIALS
# A trial looks at no more of a field's entries than this.
_MOST_ENTRIES = 20_000


def _groups(white: Floats, count: int) -> Ints:
    """Return for each point the central one of its group, by Lloyd's iteration."""
    centres = white[:: len(white) // count][:count].copy()
    for _ in range(20):
        group = cdist(white, centres).argmin(axis=1)
        for k in np.unique(group):
            centres[k] = white[group == k].mean(axis=0)
    return cdist(centres, white).argmin(axis=1)[group]


def _looked_at(fields: list[Floats]) -> list[Floats]:
    some = [field.ravel()[:: field.size // _MOST_ENTRIES + 1] for field in fields]
    return some + [field.mean(axis=-1).ravel() for field in fields]


def _move(own: list[list[Floats]], shared: list[list[Floats]]) -> float:
    """Return the largest root mean square difference between these draws, in their sds."""
    moves = []
    for one, other in zip(zip(*own, strict=True), zip(*shared, strict=True), strict=True):
        variance = np.var(one, axis=0, ddof=1) + 1e-100
        moves.append(np.sqrt(np.mean(np.square(np.subtract(one, other)) / variance)))
    return max(moves)


def share_factorizations(simulation: Simulation, points: list[Point], seeds: Ints) -> Ints:
    """Return for each of the `points` the one whose factorisation it uses."""
    alone = np.arange(len(points))
    if not simulation.kernel_names:
        return 0 * alone
    if len(points) < _LEAST_DRAWS:
        return alone
    white = whitened(as_rows(points, simulation.kernel_names))
    if not white.size:
        return 0 * alone
    # Even the most groups that would gain leave too much of so many parameters.
    if 2 ** white.shape[1] > len(points):
        return alone
    trials, own = np.linspace(0, len(points) - 1, _TRIALS).astype(int), []
    for i in trials:
        fields = simulation(points[i], seeds[i], points[i]).fields
        if sum(field.size for field in fields) < _LEAST_SIZE:
            return alone
        own.append(_looked_at(fields))
    centre = _groups(white, 1)[0]
    shared = [_looked_at(simulation(points[i], seeds[i], points[centre]).fields) for i in trials]
    move_per_sd = _move(own, shared) / np.sqrt(np.mean((white[trials] - white[centre]) ** 2))
    count = 1
    while count <= len(points) / 3:
        leaders = _groups(white, count)
        # The move may all come from the direction in which the groups are widest.
        widest = np.linalg.norm(white - white[leaders], 2) / np.sqrt(len(points))
        if move_per_sd * widest < _MOST_MOVE:
            return leaders
        count *= 2
    return alone
