"""The data that a tile of new points is predicted from: all near it, and ever fewer far away.

A row's distance to the nearest new point is measured in its site's maximin scale, or in the data's
spacing if that is larger.
"""

from collections.abc import Iterator
from operator import attrgetter

import numpy as np
from scipy.spatial import cKDTree

from .._geometry.cluster_tree import cluster_tree
from .._geometry.metric import measure
from .._methods.plan import Role
from .._numerics.jit import Floats, Ints
from .evaluation import Evaluation
from .recipe import RowBlock
from .shard import Shard
from .spread import Distance

# A tile takes the rows up to this distance, or up to twice and twice that until it has the least.
_REACH, _LEAST_ROWS = 40.0, 20_000
MOST_ROWS, _MOST_NEW = 250_000, 100_000


def _distances(X: Floats, Xnew: Floats, distance: Distance, most: float = np.inf) -> Floats:
    points = measure(np.vstack([X, Xnew]), *distance)
    return cKDTree(points[len(X) :]).query(points[: len(X)], distance_upper_bound=most)[0]


def _rows_near(shard: Shard, Xnew: Floats, distance: Distance, reach: float) -> RowBlock:
    distances = _distances(shard.rows.X, Xnew, distance, 1.01 * reach * shard.facts.scale)
    near = (distances <= reach * shard.scale) & (shard.layout.row_roles == Role.DATA)
    return shard.rows.take(near)


def rows_near(evaluation: Evaluation, Xnew: Floats) -> RowBlock | None:
    """Return the data for these new points, from the shards near them. None if too many."""
    session, distance, reach = evaluation.session(), evaluation.spread.distance, _REACH
    marks = [facts.landmarks for facts in evaluation.facts]
    cuts = np.cumsum(list(map(len, marks)))[:-1]
    distances = np.split(_distances(np.vstack(marks), Xnew, distance), cuts)
    shards = list(zip(evaluation.shards, evaluation.facts, distances, strict=True))
    while True:
        found = [
            session.submit(_rows_near, shard, Xnew, distance, reach)
            for shard, facts, own in shards
            if len(own) and own.min() - facts.radius <= reach * facts.scale
        ]
        sizes = [session.submit(attrgetter("y.size"), rows) for rows in found]
        count = sum(session.client.gather(sizes))
        if count > MOST_ROWS and reach == _REACH and len(Xnew) > 1:
            return None
        if count >= min(_LEAST_ROWS, evaluation.spread.summary.size):
            return RowBlock(*map(np.concatenate, zip(*session.client.gather(found), strict=True)))
        reach *= 2


def tiles(evaluation: Evaluation, Xnew: Floats) -> Iterator[tuple[Ints, RowBlock]]:
    """Yield compact groups of the new points, each with its data."""
    pending, points = [np.arange(len(Xnew))], measure(Xnew, *evaluation.spread.distance)
    while pending:
        tile = pending.pop()
        if len(tile) <= _MOST_NEW and (rows := rows_near(evaluation, Xnew[tile])):
            yield tile, rows
        else:
            order = cluster_tree(points[tile], depth=1).order
            pending += [np.sort(half) for half in np.split(tile[order], [len(tile) // 2])]
