"""The summary of a variable's draws, which arrive one at a time."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._graph import inputs
from ..._numerics import memory
from ..._numerics.jit import Floats, Ints
from ..._numerics.statistics.mixture import Mixture

# Beyond this many numbers, the draws that quantiles need are kept in single precision.
_MOST_DOUBLES = 10_000_000


def _levels(
    given: ArrayLike | None, name: str, low: float, high: float, kind: str
) -> Floats | None:
    if given is None:
        return None
    levels = inputs.numbers(given, name)
    if levels.ndim > 1 or not levels.size or not np.all((low <= levels) & (levels <= high)):
        raise ValueError(f"`{name}` is {given!r}. Give {kind}, or a list of them.")
    return levels


class RunningSummary:
    """Keeps the moments, counts above thresholds, and only for `quantiles` the draws themselves."""

    def __init__(self, draws: int, quantiles: ArrayLike | None, above: ArrayLike | None) -> None:
        self._quantiles = _levels(quantiles, "quantiles", 0, 1, "a share from 0 to 1")
        self._thresholds = _levels(above, "above", -np.inf, np.inf, "a number")
        self._draws, self._count, self._moments = draws, 0, Mixture()
        self._exceeding: Ints | int = 0

    def add(self, draw: Floats) -> None:
        if not self._count:
            levels = sum(x.size for x in (self._quantiles, self._thresholds) if x is not None)
            what = f"A summary at {levels:,} levels"
            memory.require(2 * levels * draw.size, what, "Give fewer `quantiles` or `above`")
        self._moments.add(draw, np.zeros(()))
        if self._thresholds is not None:
            self._exceeding = self._exceeding + np.less.outer(self._thresholds, draw)
        if self._quantiles is not None:
            if not self._count:
                self._start_keeping(draw)
            self._kept[self._count] = draw.ravel() - self._origin
        self._count += 1

    def _start_keeping(self, first: Floats) -> None:
        numbers = self._draws * first.size
        memory.require(numbers / 2, "Keeping the draws for `quantiles`", "Use `above`, or fewer")
        large = numbers > _MOST_DOUBLES
        self._kept = np.empty((self._draws, first.size), np.float32 if large else np.float64)
        # Single precision would lose small differences between large values.
        self._origin = np.nan_to_num(first.ravel(), posinf=0, neginf=0) if large else 0.0

    def dataset(self, dims: list[str]) -> xr.Dataset:
        mean = self._moments.mean
        found = xr.Dataset({"mean": (dims, mean), "sd": (dims, self._moments.sd)})
        if (shares := self._quantiles) is not None:
            blocks = np.array_split(self._kept, self._kept.size // 2_000_000 + 1, axis=1)
            values = np.concatenate([np.quantile(one, shares, axis=0) for one in blocks], axis=-1)
            values = (values + self._origin).reshape(shares.shape + np.shape(mean))
            found["quantiles"] = _along("quantile", shares, dims, values)
        if (thresholds := self._thresholds) is not None:
            chances = np.where(np.isnan(mean), np.nan, self._exceeding / self._count)
            found["above"] = _along("threshold", thresholds, dims, chances)
        return found


def _along(name: str, levels: Floats, dims: list[str], values: Floats) -> xr.DataArray:
    """Label `values`, which have a first axis for the `levels` if those are a list."""
    own = [name] * levels.ndim
    return xr.DataArray(values, {name: (own, levels)}, own + dims)
