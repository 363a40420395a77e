"""Predictive moments as numbers: at one point of the parameters, or over a posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from .._geometry.cluster_tree import cluster_tree
from .._graph import inputs
from .._graph.reference import Reference
from .._graph.tensors import Tensor
from .._methods.method import Method
from .._methods.plan import Problem
from .._numerics import memory
from .._numerics.jit import Floats, Ints
from . import workers
from .conditioning import Evidence, Target, joint_gaussian, white_at_new
from .factorize import NOT_POSITIVE_DEFINITE
from .means import mean_at
from .posterior import Evaluator, points_of, with_progress

# New points are planned with the data in tiles as large as the data, but within these bounds.
_LEAST_TILE, _MOST_TILE = 50_000, 250_000


class Predictor:
    """Moments at fixed new points, as functions of the model variables that have these `names`.

    One plan serves all their values. Its geometry is that of the `reference` values.
    """

    def __init__(
        self,
        method: Method,
        mean_func: Any,
        evidence: Evidence,
        target: Target,
        Xnew: Any,
        jitter: Tensor,
        model: Any,
        names: Sequence[str],
        reference: Reference | None = None,
    ) -> None:
        Xnew, self.points = inputs.coordinates(Xnew, "Xnew", evidence.X.type.shape[1])
        tile = pt.tensor(dtype="float64", shape=(None, self.points.shape[1]))
        gaussian = joint_gaussian(
            method, evidence, target, tile, self.points, jitter, None, reference
        )
        by_point = [mean_at(mean_func, Xnew), white_at_new(evidence, target, Xnew, self.points)]
        self._by_tile = Evaluator([*gaussian.tensors, evidence.residual], model, names, tile)
        self._by_point = Evaluator(by_point, model, names)
        self.names = list(dict.fromkeys(self._by_tile.names + self._by_point.names))
        self._planner, self._kept_plans = gaussian.planner, gaussian.places.tag.plan
        self._tile_size = min(max(_LEAST_TILE, len(inputs.coordinates(evidence.X)[1])), _MOST_TILE)
        if gaussian.approximation is not None and not gaussian.approximation.fields:
            # New points add no unknowns, so each tile would repeat all the work.
            self._tile_size = max(self._tile_size, len(self.points))

    def tiles(self) -> list[Ints]:
        """Split the new points into compact groups."""
        tree = cluster_tree(self.points, self._tile_size)
        leaves = range(len(tree.start) // 2, len(tree.start))
        return [np.sort(tree.order[tree.start[leaf] : tree.stop[leaf]]) for leaf in leaves]

    def moments(
        self, point: Mapping[str, Any], rows: Ints, full: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the mean, and the variance or `full` covariance, at these `rows` of new points."""
        places, values, noise, residual = self._by_tile(point, self.points[rows])
        prior_mean, white = self._by_point(point)
        factor = self._planner.factor(self._planner.layout(places), Problem(values, noise))
        if not factor.ok or factor.singular:
            raise np.linalg.LinAlgError(NOT_POSITIVE_DEFINITE)
        known = np.zeros((residual[..., 0].size, len(noise)))
        known[:, : residual.shape[-1]] = residual.reshape(len(known), -1)
        mean = prior_mean[..., rows] + factor.predict(known).reshape(*residual.shape[:-1], -1)
        if full:
            return mean, factor.predict_covariance() + np.diag(white[rows])
        return mean, np.maximum(factor.predict_variance(), 0.0) + white[rows]


def predict_at(predictor: Predictor, point: Mapping[str, Any], diag: bool) -> tuple[Floats, Floats]:
    """Return the mean, and the variance or the covariance."""
    if not diag:
        count = len(predictor.points)
        memory.require(3.0 * count**2, f"The covariance of {count} points", "Pass `diag=True`")
        return predictor.moments(point, np.arange(len(predictor.points)), full=True)
    tiles = predictor.tiles()
    means, variances = zip(*(predictor.moments(point, rows) for rows in tiles), strict=True)
    return _join(means, tiles), _join(variances, tiles)


def _join(parts: Sequence[Floats], tiles: list[Ints]) -> Floats:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(tiles))]


def _moments(predictor: Any, point: Mapping[str, Any], rows: Any) -> tuple[Floats, Floats]:
    return predictor.moments(point, rows)


def predict_over(
    predictor: Any,
    posterior: Any,
    draws: int | None,
    random_seed: Any,
    progressbar: bool,
    client: Any,
) -> xr.Dataset:
    """Return the mean and sd of the mixture of predictive distributions over posterior draws."""
    points, tiles = points_of(posterior, predictor.names, draws, random_seed), predictor.tiles()
    mixtures = [_Mixture() for _ in tiles]
    # Tile by tile, so that a plan serves many draws.
    results = workers.in_order(client, _moments, predictor, ((p, t) for t in tiles for p in points))
    steps = len(tiles) * len(points)
    for step, moments in enumerate(with_progress(results, steps, "Predicting", progressbar)):
        mixtures[step // len(points)].add(*moments)
    mean = _join([mixture.mean for mixture in mixtures], tiles)
    sd = _join([mixture.sd for mixture in mixtures], tiles)
    leading = ["replicate"] if mean.ndim == 2 else [f"replicate_{i}" for i in range(mean.ndim - 1)]
    dims = (*leading, "point")
    return xr.Dataset({"mean": (dims, mean), "sd": (dims, sd)}, attrs={"draws": len(points)})


class _Mixture:
    """The running mean and spread of equally weighted Gaussians, by Welford's update."""

    def __init__(self) -> None:
        self._count = 0
        self.mean: Any = 0.0
        self._spread: Any = 0.0

    def add(self, mean: Floats, variance: Floats) -> None:
        self._count += 1
        step = mean - self.mean
        self.mean = self.mean + step / self._count
        self._spread = self._spread + step * (mean - self.mean) + variance

    @property
    def sd(self) -> Floats:
        return np.sqrt(self._spread / self._count)
