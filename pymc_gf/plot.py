"""Pictures of fields, of covariances and of a method's structure. They need matplotlib."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial import KDTree

from ._graph import inputs, kernels
from ._graph.one_field import Block, find_planner, places_of
from ._graph.pair_ops import ListedPairs
from ._meshes.mesh import Mesh
from ._models.posterior import Evaluator, points_of, posterior_of
from ._numerics.jit import Floats
from ._numerics.settings import check_number

__all__ = ["blocks", "covariance", "field"]

_COLOURS = {"mean": "viridis", "sd": "magma"}


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "gf.plot needs matplotlib. Install pymc_gf with its `plot` extra."
        ) from error
    return pyplot


def _moments(prediction: Any, count: int) -> dict[str, Floats]:
    if hasattr(prediction, "sizes") and {"chain", "draw"} <= set(prediction.sizes):
        draws = ("chain", "draw")
        prediction = {"mean": prediction.mean(draws), "sd": prediction.std(draws)}
    try:
        moments = {name: inputs.numbers(prediction[name], name).ravel() for name in _COLOURS}
    except (KeyError, IndexError, TypeError):
        raise TypeError(
            "`prediction` must have 'mean' and 'sd', as from `predict_posterior`, or be the draws "
            "of one variable, such as `idata.posterior['f']`."
        ) from None
    if any(len(values) != count for values in moments.values()):
        raise ValueError(
            f"`prediction` has {len(moments['mean'])} values for {count} places. Give the places "
            "that were predicted, and select one replicate."
        )
    return moments


def _on_globe(X: Floats) -> bool:
    radius = np.linalg.norm(X, axis=1)
    return bool(X.shape[1] == 3 and np.ptp(radius) < 1e-4 * radius.max())


def _on_points(axis: Any, X: Floats, values: Floats, style: dict[str, Any]) -> Any:
    """Draw values at points, or as cells if the points fill most of a grid."""
    (x, column), (y, row) = (np.unique(c.round(12), return_inverse=True) for c in X.T)
    if min(len(x), len(y)) < 2 or len(x) * len(y) > 5 * len(X):
        return axis.scatter(*X.T, c=values, s=np.clip(3e4 / len(X), 1, 36), linewidths=0, **style)
    cells = np.full((len(y), len(x)), np.nan)
    cells[row, column] = values
    return axis.pcolormesh(x, y, cells, shading="nearest", **style)


def _on_mesh(axis: Any, mesh: Mesh, values: Floats, style: dict[str, Any]) -> Any:
    if mesh.vertices.shape[1] == 2:
        return axis.tripcolor(
            *mesh.vertices.T, values, triangles=mesh.cells, shading="gouraud", **style
        )
    x, y, z = mesh.vertices.T
    surface = axis.plot_trisurf(x, y, z, triangles=mesh.cells, linewidth=0, **style)
    surface.set_array(values[mesh.cells].mean(axis=1))
    surface.autoscale()
    return surface


def field(prediction: Any, places: Any, **style: Any) -> Any:
    """Draw maps of the mean and the sd, and return the figure.

    Parameters
    ----------
    prediction
        What `predict_posterior` returned, or the draws of a variable: ``idata.posterior["f"]``.
    places : array_like of shape (m, d) or (rows, columns, d), or Mesh
        One column gives a curve with a 95% band. Two give points, or cells if they lie on a grid.
        Three give a world map if they lie on a sphere, and points in space if not.
    **style
        Passed to matplotlib: ``cmap``, for one.

    Examples
    --------
    >>> gf.plot.field(gp.predict_posterior(idata, Xnew), Xnew).savefig("map.png")  # doctest: +SKIP
    """
    pyplot, is_mesh = _pyplot(), isinstance(places, Mesh)
    X = inputs.numbers(places.vertices if is_mesh else places, "places")
    X = inputs.coordinates(X.reshape(-1, X.shape[-1]) if X.ndim > 2 else X, "places")[1]
    moments, is_mesh = _moments(prediction, len(X)), is_mesh and places.cells.shape[1] == 3
    if X.shape[1] > 3:
        raise ValueError(f"`places` has {X.shape[1]} columns. Select up to three, at one time.")
    if X.shape[1] == 1:
        figure, axis = pyplot.subplots(figsize=(8, 4), layout="constrained")
        x, mean, sd = (values[np.argsort(X[:, 0])] for values in (X[:, 0], *moments.values()))
        axis.fill_between(x, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.3)
        axis.plot(x, mean, **style)
        return figure
    projection = "mollweide" if _on_globe(X) and not is_mesh else "3d" if X.shape[1] == 3 else None
    if projection == "mollweide":
        latitude = np.arctan2(X[:, 2], np.hypot(X[:, 0], X[:, 1]))
        X = np.column_stack([np.arctan2(X[:, 1], X[:, 0]), latitude])
    figure, axes = pyplot.subplots(
        1, 2, figsize=(12, 4.5), layout="constrained", subplot_kw={"projection": projection}
    )
    for axis, (name, values) in zip(axes, moments.items(), strict=True):
        chosen = {"cmap": _COLOURS[name], **style}
        if is_mesh:
            image = _on_mesh(axis, places, values, chosen)
        elif projection == "3d":
            image = axis.scatter(*X.T, c=values, **chosen)
        else:
            image = _on_points(axis, X, values, chosen)
        figure.colorbar(image, shrink=0.7)
        axis.set_title(name)
        if projection == "mollweide":
            axis.set_xticks([])
        else:
            axis.set_aspect("equal")
    return figure


def covariance(
    gp: Any,
    idata: Any,
    *,
    max_distance: float | None = None,
    bins: int = 20,
    draws: int = 100,
    ax: Any = None,
) -> Any:
    r"""Draw the posterior's variogram over the data's, and return the axes.

    Both are averages over the same pairs of points in each bin of distance: of
    :math:`(r_i - r_j)^2 / 2` for the residuals :math:`r` from the mean function, and of its
    expectation under the kernel and the noise. So the kernel need not be isotropic.

    Parameters
    ----------
    gp : Marginal, Laplace or Latent
        The data of `Laplace` are its pseudo-observations, and those of `Latent` the field's draws.
    idata
        What the sampler returned.
    max_distance : float, optional
        By default a third of the diameter.
    bins : int, default 20
    draws : int, default 100
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> gf.plot.covariance(gp, idata)  # doctest: +SKIP
    """
    check_number("bins", bins, 1, whole=True)
    basis, posterior = gp._basis(idata=idata), posterior_of(idata)
    evidence = basis.evidence
    X, X_now = inputs.coordinates(evidence.X)
    reach = np.linalg.norm(np.ptp(X_now, axis=0)) / 3 if max_distance is None else max_distance
    check_number("max_distance", reach, 1e-300)
    # Partners are found near random offsets, so short distances get as many pairs as long ones.
    rng = np.random.default_rng(0)
    first = rng.integers(len(X_now), size=100_000)
    offsets = rng.standard_normal((len(first), X_now.shape[1]))
    offsets *= rng.uniform(0, reach, (len(first), 1)) / np.linalg.norm(offsets, axis=1)[:, None]
    second = KDTree(X_now).query(X_now[first] + offsets)[1]
    distance = np.linalg.norm(X_now[first] - X_now[second], axis=1)
    first, second, distance = (
        a[(first != second) & (distance < reach)] for a in (first, second, distance)
    )
    if not len(distance):
        raise ValueError(f"No two points are within {reach:g}. Raise `max_distance`.")
    which = np.unique((distance / reach * bins).astype(int), return_inverse=True)[1]

    summands = [evidence.cov_func, evidence.noise]
    variance = kernels.variance(pm.gp.cov.Add(summands), X) + kernels.total_white(summands, X)
    shared = kernels.pair_values(summands, X, ListedPairs(first, second))
    residual = pt.atleast_2d(evidence.residual)
    outputs = [
        pt.sqr(residual[:, first] - residual[:, second]).mean(axis=0) / 2,
        (variance[first] + variance[second]) / 2 - shared,
    ]
    evaluator = Evaluator(outputs, basis.scope, list(posterior.data_vars))

    def binned(values: Floats) -> Floats:
        return np.bincount(which, values) / np.bincount(which)

    points = points_of(posterior, evaluator.names, draws, 0)
    data, model = np.array([list(map(binned, evaluator(point))) for point in points]).swapaxes(0, 1)
    ax, lag = ax or _pyplot().subplots(layout="constrained")[1], binned(distance)
    ax.fill_between(
        lag, *np.quantile(model, [0.025, 0.975], axis=0), alpha=0.3, label="95% interval"
    )
    ax.plot(lag, np.median(model, axis=0), label="posterior")
    ax.plot(lag, data.mean(axis=0), "k.", label="data")
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    ax.legend()
    return ax


def blocks(method: Any, X: Any, *, ax: Any = None) -> Any:
    """Draw which entries a method stores for the points `X`, in its own order. Return the axes.

    Stored entries are dark, and blocks of low rank are outlined.

    Examples
    --------
    >>> gf.plot.blocks(gf.HMatrix(), X)  # doctest: +SKIP
    """
    method, X = inputs.check_method(method), inputs.coordinates(X)[1]
    everything = pm.gp.cov.ExpQuad(X.shape[1], 1.0)
    rows = [Block(None, X)]
    plan = find_planner(method, [everything], rows).layout(places_of(rows)).plan
    (stored, low_rank), n = plan.blocks(), len(plan.order)
    size = min(n, 500)
    # Each block marks its corners, and running sums fill it in.
    top, bottom, left, right = (stored - np.array([[0], [1], [0], [1]])) * size // n + np.array(
        [[0], [1], [0], [1]]
    )
    marks = np.zeros((size + 1, size + 1))
    for rows, columns, sign in [
        (top, left, 1),
        (top, right, -1),
        (bottom, left, -1),
        (bottom, right, 1),
    ]:
        np.add.at(marks, (rows, columns), sign)
    counts = marks.cumsum(axis=0).cumsum(axis=1)[:-1, :-1]
    ax = ax or _pyplot().subplots(layout="constrained")[1]
    ax.imshow(np.sqrt(np.maximum(counts, counts.T)), cmap="Blues", vmin=0, extent=(0, n, n, 0))
    for a, b, c, d in low_rank.T:
        ax.plot(
            [c, d, d, c, c], [a, a, b, b, a], [a, a, b, b, a], [c, d, d, c, c], c="grey", lw=0.4
        )
    ax.set(title=str(method), xlim=(0, n), ylim=(n, 0))
    return ax
