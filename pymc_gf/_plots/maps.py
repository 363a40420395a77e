"""Maps of values on points, cells, meshes and the globe, and curves along one column."""

from math import ceil
from typing import Any

import numpy as np

from .._graph import inputs
from .._graph.inputs.systems import require_same_system
from .._mesh.mesh import Mesh
from .._numerics.jit import Floats
from . import pyplot
from .curves import draw_curves
from .layers import Layer, Subplot, Where, find_layers, with_units

_COLOURS = {"sd": "magma", "above": "YlOrRd"}
# The colours span the values between these shares, so that a few extremes do not flatten a map.
_ROBUST = 0.01, 0.99
_MOST_COLUMNS = 5


def _on_globe(X: Floats) -> bool:
    radius = np.linalg.norm(X, axis=1)
    return bool(X.shape[1] == 3 and np.ptp(radius) < 1e-4 * radius.max())


def _on_points(axis: Any, X: Floats, values: Floats, style: dict[str, Any]) -> Any:
    """Draw values at points, or as cells if the points fill most of a grid."""
    (x, column), (y, row) = (np.unique(c.round(12), return_inverse=True) for c in X.T)
    if min(len(x), len(y)) < 2 or len(x) * len(y) > 5 * len(X):
        dots = {"s": np.clip(3e4 / len(X), 1, 36), "linewidths": 0}
        return axis.scatter(*X.T, c=values, **dots | style)
    cells = np.full((len(y), len(x)), np.nan)
    cells[row, column] = values
    return axis.pcolormesh(x, y, cells, shading="nearest", **style)


def _on_mesh(axis: Any, mesh: Mesh, values: Floats, style: dict[str, Any]) -> Any:
    if mesh.vertices.shape[1] == 2:
        return axis.tripcolor(
            *mesh.vertices.T, values, triangles=mesh.cells, shading="gouraud", **style
        )
    smooth = {"linewidth": 0, "antialiased": False}
    surface = axis.plot_trisurf(*mesh.vertices.T, triangles=mesh.cells, **smooth | style)
    surface.set_array(values[mesh.cells].mean(axis=1))
    axis.set_axis_off()
    return surface


def _lines(outline: Any, crs: str | None) -> list[Floats]:
    """Return the lines of arrays, of Shapely's shapes, or of GeoPandas's."""
    if hasattr(outline, "geometry"):
        require_same_system(crs, outline.crs and outline.crs.to_wkt(), "outline")
        outline = list(outline.geometry.dropna())
    if hasattr(outline, "geoms"):
        outline = list(outline.geoms)
    elif hasattr(outline, "exterior"):
        outline = [outline.exterior, *outline.interiors]
    elif hasattr(outline, "geom_type"):
        return [np.array(outline.coords)[:, :2]] if outline.coords else []
    elif np.isscalar(outline[0]):
        raise ValueError("`outline` takes shapes, or arrays with a row of x and y for each corner.")
    elif np.ndim(outline[0]) == 1:
        return [inputs.coordinates(outline, "outline", 2)[1]]
    return [line for part in outline for line in _lines(part, crs)]


def _colouring(layer: Layer, alone: bool, robust: bool, style: dict[str, Any]) -> tuple[Any, str]:
    """Return the style of a layer, and the ends at which its values pass its colours."""
    style = {"cmap": _COLOURS.get(layer.name, "viridis")} | style
    if layer.name in _COLOURS and not alone:
        style = {key: own for key, own in style.items() if key not in ("vmin", "vmax", "norm")}
    values = np.concatenate([panel.values for panel in layer.panels])
    if not (values := values[np.isfinite(values)]).size:
        raise ValueError(f"{layer.name or 'prediction'!r} has no finite value to draw.")
    if not isinstance(style.get("norm", ""), str):
        return style, "neither"
    values = values[values > 0] if style.get("norm") == "log" else values
    low, high = np.quantile(values, _ROBUST, method="nearest")
    low, high = (low, high) if robust and low < high else (values.min(), values.max())
    low, high = (0, 1) if layer.name == "above" else (low, high)
    style = {"vmin": low, "vmax": high} | {k: own for k, own in style.items() if own is not None}
    passed = int(values.min() < style["vmin"]) + 2 * int(values.max() > style["vmax"])
    return style, ("neither", "min", "max", "both")[passed]


def _new_axes(layers: list[Layer], X: Floats, projection: str | None) -> list[Any]:
    """Return an axis for each panel. Layers of equally many panels each start a row."""
    counts = [len(layer.panels) for layer in layers]
    series = min(counts) == max(counts) > 1
    run = counts[0] if series else sum(counts)
    columns = ceil(run / ceil(run / (_MOST_COLUMNS if series else 3)))
    span = ceil(run / columns) * columns
    slots = [first + k for first in range(0, span * sum(counts) // run, span) for k in range(run)]
    rows, width = slots[-1] // columns + 1, min(5.0, 12 / columns)
    extent = np.ptp(X, axis=0) + 1e-300
    aspect = {"3d": 1, "mollweide": 0.5}.get(projection or "", extent[1] / extent[0])
    height = width * np.clip(aspect, 0.3, 1.4)
    size = columns * (width + (0.3 if series else 1.3)) + 0.9 * series, rows * (height + 0.5) + 0.3
    figure = pyplot().figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, slot + 1, projection=projection) for slot in slots]


def _given_axes(ax: Any, layers: list[Layer], projection: str | None) -> list[Any]:
    """Return the user's axes, which must hold one or more whole layers."""
    axes, ends = list(np.ravel(ax)), np.cumsum([len(layer.panels) for layer in layers])
    if len(axes) not in ends and len(axes) < ends[-1]:
        raise ValueError(f"There are {ends[-1]} panels, but `ax` has {len(axes)}. Give one each.")
    if projection == "3d" and axes[0].name != "3d":
        raise ValueError('These places need axes with `projection="3d"`.')
    return axes


def _draw(axis: Any, where: Where, panel: Subplot, style: dict[str, Any]) -> Any:
    X = where.X[panel.rows]
    if where.mesh is not None:
        image = _on_mesh(axis, where.mesh, panel.values, style)
    elif axis.name == "3d":
        image = axis.scatter(*X.T, c=panel.values, **style)
    else:
        image = _on_points(axis, X, panel.values, style)
    if axis.name == "3d":
        axis.set_box_aspect(np.ptp(where.X, axis=0) + 1e-9, zoom=1.35 if where.mesh else 1)
    elif axis.name == "mollweide":
        axis.set_xticks([])
    else:
        if not isinstance(panel.rows, slice):
            axis.update_datalim(where.X)
            axis.autoscale_view()
        axis.set_aspect("equal")
        axis.ticklabel_format(useOffset=False, scilimits=(-4, 8))
        axis.locator_params(nbins=4)
        axis.set(**dict(zip(("xlabel", "ylabel"), where.names, strict=False)))
    return image


def field(
    prediction: Any,
    places: Any = None,
    *,
    ax: Any = None,
    by: Any = None,
    label: str | None = None,
    units: str | None = None,
    outline: Any = None,
    robust: bool = True,
    **style: Any,
) -> Any:
    """Draw a map of each variable in `prediction`, and return the figure.

    Any axis before the places, such as that of years, gives panels with one colour scale. A
    variable may have up to 400.

    Parameters
    ----------
    prediction : array_like of shape (..., m), DataArray, Dataset or dict of arrays
        What `pymc_gf.predict` or `predict_posterior` returned, for one. The draws of a variable,
        such as ``idata.posterior["f"]``, give their mean and sd.
    places : array_like of shape (m, d) or (rows, columns, d), Mesh or GeoDataFrame, optional
        By default the grid or the points that `prediction` has. One column gives a curve, with
        bands between its quantiles, or else of 1.96 sd, and labels give dots with such bars. Two
        give points, or cells if they lie on a grid.
        Three give a world map if they lie on a sphere, and points in space if not.
    ax : matplotlib.axes.Axes or a sequence of those, optional
        One for each panel. With fewer, only the first variables are drawn.
    by : array_like of shape (m,), optional
        A label for each place, such as its year. Each label gets a panel.
    label, units : str, optional
        What the values are. By default the attributes ``name`` and ``units``.
    outline : Shapely shape, GeoDataFrame, or arrays of shape (corners, 2), optional
        Lines to draw over a plane map, such as a coast.
    robust : bool, default True
        End the colours at the lowest and highest 1% of the values. An arrow marks such an end.
    **style
        Passed to matplotlib: ``cmap``, for one. ``vmin``, ``vmax`` and ``norm`` do not reach
        ``sd`` and ``above``, unless that is all there is.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, pymc_gf as gf
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> figure = gf.plot.field(np.sin(6 * X[:, 0]), X, label="height", units="m")
    """
    layers, where, name = find_layers(prediction, places, by, units)
    label, X = label or name or "", where.X
    if outline is not None and X.shape[1] != 2:
        raise ValueError("`outline` needs a map in the plane. Leave it out.")
    if X.shape[1] == 1:
        return draw_curves(layers, where, ax, label, style)
    projection = "3d" if X.shape[1] == 3 else None
    if _on_globe(X) and where.mesh is None and (ax is None or np.ravel(ax)[0].name != "3d"):
        latitude, projection = np.arctan2(X[:, 2], np.hypot(X[:, 0], X[:, 1])), "mollweide"
        angles = np.column_stack([np.arctan2(X[:, 1], X[:, 0]), latitude])
        is_plain = ax is not None and np.ravel(ax)[0].name == "rectilinear"
        where = (
            Where(np.degrees(angles), ["longitude", "latitude"]) if is_plain else Where(angles, [])
        )
    lines = [] if outline is None else _lines(outline, where.crs)
    axes = _new_axes(layers, X, projection) if ax is None else _given_axes(ax, layers, projection)
    unused = iter(axes)
    for layer in layers:
        (own, ends), has_bar = _colouring(layer, len(layers) == 1, robust, style), False
        for panel, axis in zip(layer.panels, unused, strict=False):
            image = _draw(axis, where, panel, own)
            if lines:
                _add_lines(axis, lines)
            is_named = layer.name in ("above", "quantiles") and panel.title
            parts = ["" if is_named else layer.name, panel.title]
            axis.set_title(", ".join(filter(None, parts)) or label)
            if ax is None and len(layer.panels) > 1 and projection is None:
                _thin_labels(axis, axes)
            # The bar stands at the end of the layer's first row.
            ends_row = ax is None and axis.get_subplotspec().is_last_col()
            if not has_bar and (ends_row or panel is layer.panels[-1]):
                text = layer.units if layer.name == "above" else with_units(label, layer.units)
                _add_colour_bar(axis, image, text, ends)
                has_bar = True
    return axes[0].figure


def _add_lines(axis: Any, lines: list[Floats]) -> None:
    """Draw lines that show on any colour, and leave the extent of the map as it is."""
    from matplotlib.patheffects import withStroke

    limits, halo = axis.axis(), [withStroke(linewidth=1.8, foreground="white")]
    for line in lines:
        axis.plot(*line.T, "k", linewidth=0.7, path_effects=halo)
    axis.axis(limits)


def _thin_labels(axis: Any, axes: list[Any]) -> None:
    """Keep the labels of ticks only at the left and at the bottom of the figure."""
    place = axis.get_subplotspec()
    if not place.is_first_col():
        axis.tick_params(labelleft=False)
        axis.set_ylabel("")
    below = place.num1 + place.get_geometry()[1]
    if any(other.get_subplotspec().num1 == below for other in axes):
        axis.tick_params(labelbottom=False)
        axis.set_xlabel("")


def _add_colour_bar(axis: Any, image: Any, text: str | None, ends: str) -> None:
    """Add a bar as an inset, which follows the height of its map."""
    box = (1.03, 0.15, 0.04, 0.7) if axis.name == "3d" else (1.04, 0.0, 0.05, 1.0)
    axis.figure.colorbar(image, cax=axis.inset_axes(box), label=text, extend=ends)
