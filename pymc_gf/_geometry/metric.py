"""The user's notion of which points are near, applied before anything is planned."""

from typing import Any

import numpy as np

from .._numerics.jit import Floats

_FORMS = (
    "Give one positive lengthscale for each column of `X`, a square matrix whose columns are the "
    "principal axes scaled by their lengthscales, or a function from `X` to new coordinates."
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
        if len(scale) != X.shape[1]:
            raise ValueError(
                f"`metric` is for {len(scale)} columns, but `X` has {X.shape[1]}. {_FORMS}"
            )
        if scale.ndim == 2:
            return np.linalg.solve(scale, points.T).T
        points /= scale
    return points[:, used or [0]]
