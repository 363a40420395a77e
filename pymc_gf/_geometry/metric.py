"""The `metric`, which says which points are near, and is applied before anything is planned."""

from typing import Any

import numpy as np

from .._numerics import reproducible
from .._numerics.jit import Floats, Ints
from .coordinates import Geometry
from .sites import distinct_rows

# More sites than this in one spot are spread over this fraction of the extent of all.
_MOST_COINCIDENT, _SPREAD = 16, 1e-6
_FORMS = (
    "Give one positive lengthscale for each column that the kernel reads, a square matrix whose "
    "columns are the principal axes scaled by their lengthscales, or a function from `X` to new "
    "coordinates."
)


def freeze_metric(metric: Any) -> Any:
    """Check `metric` and return it in a form that is hashable and cannot be changed."""
    if metric is None or callable(metric):
        return metric
    try:
        array = np.array(metric, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`metric` must hold fixed numbers, not {metric!r}. {_FORMS}") from error
    if array.ndim == 1 and np.all(array > 0) and np.isfinite(array).any():
        return tuple(array.tolist())
    square = array.ndim == 2 and array.shape[0] == array.shape[1] and np.isfinite(array).all()
    if square and np.linalg.matrix_rank(array) == len(array):
        return tuple(map(tuple, array.tolist()))
    raise ValueError(f"`metric` {array.tolist()} does not define a distance. {_FORMS}")


def measure(X: Floats, metric: Any, columns: tuple[int, ...]) -> Floats:
    """Return coordinates in which Euclidean distance is `metric`, given the kernel's `columns`."""
    if callable(metric):
        points = np.asarray(metric(X), dtype=np.float64)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or len(points) != len(X) or not np.isfinite(points).all():
            raise ValueError(
                f"`metric` turned {len(X)} points into an array of shape {points.shape}. It must "
                "return one row of finite coordinates for each row it is given."
            )
        return points - points.min(axis=0)
    points = np.zeros_like(X)
    used = list(columns)
    points[:, used] = X[:, used] - X[:, used].min(axis=0)
    if metric is not None:
        scale = np.array(metric)
        if len(scale) == len(used):
            points, used = points[:, used], list(range(len(used)))
        elif len(scale) != X.shape[1]:
            raise ValueError(
                f"`metric` is for {len(scale)} columns, but `X` has {X.shape[1]} and the kernel "
                f"reads {len(used)}. {_FORMS}"
            )
        if scale.ndim == 2:
            return reproducible.solve(scale, points.T).T
        points /= scale
    return points[:, used or [0]]


def measure_sites(X: Floats, rows: Ints, metric: Any, columns: tuple[int, ...]) -> Floats:
    """As `measure`, for the `rows` of `X` that stand for its distinct sites."""
    if not isinstance(metric, Geometry):
        return measure(X[rows], metric, columns)
    # A warp inside a kernel is written for all the rows, in their own order.
    points = metric(X)[rows]
    is_one_to_one = metric.axes == Geometry.plain(columns).axes
    return points if is_one_to_one else _spread_coincident(points)


def _spread_coincident(points: Floats) -> Floats:
    """Add a very short axis if many sites share a spot, as every Monday does on a weekly circle.

    No tree could split them otherwise, and they would be one dense block.
    """
    length = _SPREAD * (points.max() or 1.0)
    spot = distinct_rows(np.round(points * (1e3 / length)))[1]
    counts = np.bincount(spot)
    if counts.max() <= _MOST_COINCIDENT:
        return points
    rank = np.empty(len(points))
    starts = np.repeat(np.cumsum(counts) - counts, counts)
    rank[np.argsort(spot, kind="stable")] = np.arange(len(points)) - starts
    return np.column_stack([length * rank / counts.max(), points])
