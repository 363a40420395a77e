"""Predictive moments over a posterior."""

from typing import Any, Literal, NamedTuple, Protocol

import xarray as xr

from ..._numerics.jit import Floats, Ints
from ..._numerics.settings import check_number
from ..._numerics.statistics.mixture import Mixture
from ..base import workers
from ..base.posterior import Point, Seed, points_of, with_progress
from .interpolated import interpolated_average
from .prediction import Predictor, join

Draws = int | Literal["auto"] | None
_USUAL_DRAWS = 100


class Averaging(NamedTuple):
    """How a prediction is averaged over a posterior, as in `predict_posterior`."""

    draws: Draws
    random_seed: Seed
    progressbar: bool
    client: Any


class HasMoments(Protocol):
    """Predicts from the variables with these `names`, as a `Predictor` does."""

    names: list[str]

    def tiles(self) -> list[Any]:
        """Split the new points into groups, each an index that `moments` takes."""

    def moments(self, point: Point, rows: Any, /) -> tuple[Floats, Floats]: ...


def _moments(predictor: HasMoments, point: Point, rows: Ints) -> tuple[Floats, Floats]:
    return predictor.moments(point, rows)


def count_of(draws: Any) -> int | None:
    """Return the number of draws that the argument `draws` asks for, or None for all."""
    if isinstance(draws, str) and draws == "auto":
        return _USUAL_DRAWS
    if draws is not None:
        check_number("draws", draws, 1, whole=True)
    return draws


def predict_over(predictor: HasMoments, posterior: xr.Dataset, averaging: Averaging) -> xr.Dataset:
    """Return the mean and sd of the mixture of predictive distributions over posterior draws."""
    draws, random_seed, progressbar, client = averaging
    count = count_of(draws)
    points, tiles = points_of(posterior, predictor.names, count, random_seed), predictor.tiles()
    average = None
    if draws == "auto" and isinstance(predictor, Predictor):
        average = interpolated_average(predictor, points, client, progressbar)
    if average:
        mixtures = [average.mixture(tile) for tile in tiles]
    else:
        mixtures = _draw_by_draw(predictor, points, tiles, progressbar, client)
    mean = join([mixture.mean for mixture in mixtures], tiles)
    sd = join([mixture.sd for mixture in mixtures], tiles)
    leading = ["replicate"] if mean.ndim == 2 else [f"replicate_{i}" for i in range(mean.ndim - 1)]
    dims = (*leading, "point")
    evaluations = average.evaluations if average else len(tiles) * len(points)
    attrs = {"draws": len(points), "evaluations": evaluations}
    return xr.Dataset({"mean": (dims, mean), "sd": (dims, sd)}, attrs=attrs)


def _draw_by_draw(
    predictor: HasMoments, points: list[Point], tiles: list[Ints], shown: bool, client: Any
) -> list[Mixture]:
    mixtures, steps = [Mixture() for _ in tiles], len(tiles) * len(points)
    # Tile by tile, so that a plan serves many draws.
    results = workers.in_order(client, _moments, predictor, ((p, t) for t in tiles for p in points))
    for step, moments in enumerate(with_progress(results, steps, "Predicting", shown)):
        mixtures[step // len(points)].add(*moments)
    return mixtures
