"""Values along one column, with their uncertainty."""

from typing import Any, NamedTuple

import numpy as np

from .._numerics.jit import Floats
from . import pyplot
from .layers import Layer, Subplot, Where

#: The sds on either side of the mean that hold 95% of a normal distribution.
_SDS = 1.96
# The share of the gap between two labels over which the dots of several curves are spread.
_DODGE = 0.4


class _Bands(NamedTuple):
    """What is drawn around each curve. Each array has one row for each curve."""

    bands: list[tuple[list[Floats], list[Floats]]]  #: Lower and upper edges, the widest first.
    middle: list[Floats] | None  #: A quantile that has no partner.
    title: str


def _percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def _from_quantiles(name: str, quantiles: Layer) -> _Bands:
    """Pair the lowest quantile with the highest, and so on inwards."""
    count = len(quantiles.panels) // len(quantiles.shares)
    values = [panel.values for panel in quantiles.panels]
    curves = {share: values[k * count :][:count] for k, share in enumerate(quantiles.shares)}
    shares, bands, words, middle = sorted(curves), [], [name], None
    for low, high in zip(shares[: len(shares) // 2], shares[::-1], strict=False):
        bands.append((curves[low], curves[high]))
        is_central = np.isclose(low + high, 1)
        span = _percent(high - low) if is_central else f"{_percent(low)} to {_percent(high)}"
        words.append(f"{span} band")
    if len(shares) % 2:
        share = shares[len(shares) // 2]
        middle = curves[share]
        words.insert(1, ("median" if share == 0.5 else f"{_percent(share)} quantile") + " (dashed)")
    return _Bands(bands, middle, f"{', '.join(words[:-1])} and {words[-1]}")


def _spread(first: Layer, others: list[Layer]) -> _Bands:
    if quantiles := next((layer for layer in others if layer.shares), None):
        return _from_quantiles(first.name, quantiles)
    if (sd := next((layer for layer in others if layer.name == "sd"), None)) is None:
        return _Bands([], None, first.name)
    pairs = list(zip(first.panels, sd.panels, strict=True))
    low, high = ([m.values + sign * _SDS * s.values for m, s in pairs] for sign in (-1, 1))
    return _Bands([(low, high)], None, f"mean ± {_SDS} sd")


def _draw_bars(
    axis: Any, labels: Any, shift: float, panel: Subplot, k: int, spread: _Bands, style: Any
) -> None:
    """Draw the `k`th curve as dots with bars, since nothing lies between labels."""
    x = np.arange(len(labels)) + shift
    [dots] = axis.plot(x, panel.values, "o", **{"label": panel.title} | style)
    for width, (low, high) in enumerate(spread.bands, 1):
        axis.vlines(x, low[k], high[k], dots.get_color(), lw=1.5 * width)
    if spread.middle is not None:
        axis.plot(x, spread.middle[k], "_", color=dots.get_color(), markersize=12)
    axis.set_xticks(range(len(labels)), [str(label) for label in labels], parse_math=False)


def draw_curves(
    layers: list[Layer], where: Where, ax: Any, label: str, style: dict[str, Any]
) -> Any:
    """Draw the first layer, with bands from any quantiles or else from any sd."""
    axis = ax or pyplot().subplots(figsize=(8, 4), layout="constrained")[1]
    first, spread = layers[0], _spread(layers[0], layers[1:])
    for k, panel in enumerate(first.panels):
        order = where.X[panel.rows, 0].argsort()
        x = (where.X[:, 0] if where.ticks is None else where.ticks)[panel.rows][order]
        if x.dtype.kind in "OUT":
            shift = _DODGE * ((k + 0.5) / len(first.panels) - 0.5)
            _draw_bars(axis, x, shift, panel, k, spread, style)
            continue
        [line] = axis.plot(x, panel.values[order], **{"label": panel.title} | style)
        colour = line.get_color()
        for low, high in spread.bands:
            axis.fill_between(x, low[k][order], high[k][order], alpha=0.3, color=colour, lw=0)
        if spread.middle is not None:
            axis.plot(x, spread.middle[k][order], "--", color=colour, lw=1)
    if len(first.panels) > 1:
        axis.legend()
    units = f"({first.units})" if first.units else ""
    axis.set(xlabel="".join(where.names), ylabel=f"{label} {units}".strip(), title=spread.title)
    return axis.figure
