"""Pictures of fields, of covariances and of a method's structure. They need matplotlib."""

from typing import Any

import numpy as np
import pymc as pm

from ._graph import inputs
from ._graph.gaussian.one_field import RoleBlock, one_field, places_of
from ._plots import pyplot as _pyplot
from ._plots.maps import field
from ._plots.variogram import covariance

__all__ = ["blocks", "covariance", "field"]


def blocks(method: Any, X: Any, *, ax: Any = None) -> Any:
    """Draw which entries a method stores, in its own order.

    Stored entries are dark, and blocks of low rank are outlined.

    Parameters
    ----------
    method
        Such as ``gf.HMatrix()``.
    X : array_like, shape (n, d)
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, pymc_gf as gf
    >>> ax = gf.plot.blocks(gf.HMatrix(), np.random.default_rng(0).random((1000, 2)))
    """
    method, rows = inputs.check_method(method), RoleBlock(*inputs.coordinates(X))
    everything = pm.gp.cov.ExpQuad(rows.now.shape[1], 1.0)
    plan = one_field(method, [everything], rows).planner.layout(places_of([rows])).plan
    (stored, low_rank), n = plan.blocks(), len(plan.order)
    size = min(n, 500)
    top, left = stored[::2].astype(np.int64) * size // n
    bottom, right = (stored[1::2].astype(np.int64) - 1) * size // n + 1
    # Each block marks its corners, and running sums fill it in.
    marks = np.zeros((size + 1, size + 1))
    np.add.at(marks, ([top, bottom], [left, right]), 1)
    np.add.at(marks, ([top, bottom], [right, left]), -1)
    counts = marks.cumsum(axis=0).cumsum(axis=1)[:-1, :-1]
    ax = ax or _pyplot().subplots(layout="constrained")[1]
    ax.imshow(np.sqrt(np.maximum(counts, counts.T)), cmap="Blues", vmin=0, extent=(0, n, n, 0))
    for a, b, c, d in low_rank.T:
        x, y = [c, d, d, c, c], [a, a, b, b, a]
        ax.plot(x, y, y, x, c="grey", lw=0.4)
    ax.set(title=str(method), xlim=(0, n), ylim=(n, 0))
    return ax
