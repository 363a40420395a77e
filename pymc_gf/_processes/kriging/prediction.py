"""Predictive moments at fixed new points, as a function of the parameters."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..._factorize.covariance import NOT_POSITIVE_DEFINITE
from ..._geometry.cluster_tree import cluster_tree
from ..._graph import inputs
from ..._graph.gaussian.jitter import at_new_points
from ..._graph.tools.reference import Reference
from ..._graph.tools.tensors import Tensor
from ..._methods.method import Method
from ..._methods.plan import Problem
from ..._numerics import memory
from ..._numerics.jit import Floats, Ints
from ..base.means import MeanFunction, mean_at
from ..base.posterior import Evaluator
from .conditional import PredictionBasis
from .conditioning import Predictand, joint_gaussian, white_at_new

# New points are planned with the data in tiles as large as the data, but within these bounds.
_LEAST_TILE, _MOST_TILE = 50_000, 250_000


class Predictor:
    """Moments at fixed new points, as functions of the model variables that have these `names`.

    One plan serves all their values. Its geometry is that of the `reference` values.
    """

    def __init__(
        self,
        method: Method,
        mean_func: MeanFunction,
        basis: PredictionBasis,
        target: Predictand,
        Xnew: Any,
        names: Sequence[str],
        reference: Reference,
    ) -> None:
        evidence, self._jitter = basis.evidence, basis.jitter
        self._scope, self._known, self._residual = basis.scope, names, evidence.residual
        Xnew, self.points = inputs.coordinates(Xnew, "Xnew", evidence.X.type.shape[1])
        self._tile = tile = pt.tensor(dtype="float64", shape=(None, self.points.shape[1]))
        self._gaussian = gaussian = joint_gaussian(
            method, evidence, target, tile, self.points, basis.jitter, None, reference
        )
        by_point = [mean_at(mean_func, Xnew), white_at_new(evidence, target, Xnew, self.points)]
        self._by_tile = self._evaluator([*gaussian.tensors, evidence.residual], tile)
        self._by_point = self._evaluator(by_point)
        self.names = list(dict.fromkeys(self._by_tile.names + self._by_point.names))
        self.data_count = len(inputs.coordinates(evidence.X)[1])
        self.has_replicates = evidence.residual.ndim > 1
        self.tile_size = min(max(_LEAST_TILE, self.data_count), _MOST_TILE, len(self.points))
        if gaussian.approximation is not None and not gaussian.approximation.fields:
            # New points add no latent variables, so each tile would repeat all the work.
            self.tile_size = len(self.points)

    def _evaluator(self, outputs: list[Tensor], *symbols: Tensor) -> Evaluator:
        return Evaluator(outputs, self._scope, self._known, *symbols)

    @cached_property
    def kernel_names(self) -> list[str]:
        """The variables on which the covariance of data and new points depends."""
        return self._evaluator(list(self._gaussian.tensors), self._tile).names

    @cached_property
    def residual(self) -> Evaluator:
        """Gives the data less their prior mean."""
        return self._evaluator([self._residual])

    @cached_property
    def jitter(self) -> Evaluator:
        return self._evaluator([at_new_points(self._jitter)])

    def tiles(self) -> list[Ints]:
        """Split the new points into compact groups."""
        tree = cluster_tree(self.points, self.tile_size)
        leaves = range(len(tree.start) // 2, len(tree.start))
        return [np.sort(tree.order[tree.start[leaf] : tree.stop[leaf]]) for leaf in leaves]

    def given_data(
        self,
        point: Mapping[str, Any],
        rows: Ints,
        full: bool = False,
        residual: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """As `moments`, less the prior mean and white noise, perhaps for another `residual`."""
        places, values, noise, own = self._by_tile(point, self.points[rows])
        planner, residual = self._gaussian.planner, own if residual is None else residual
        factor = planner.factor(planner.layout(places), Problem(values, noise))
        if not factor.ok or factor.singular:
            raise np.linalg.LinAlgError(NOT_POSITIVE_DEFINITE)
        known = np.zeros((residual[..., 0].size, len(noise)))
        known[:, : residual.shape[-1]] = residual.reshape(len(known), -1)
        deviation = factor.predict(known).reshape(*residual.shape[:-1], -1)
        return deviation, factor.predict_covariance() if full else factor.predict_variance()

    def with_prior(
        self, point: Mapping[str, Any], rows: Ints, deviation: Floats, spread: Floats
    ) -> tuple[Floats, Floats]:
        """Add the prior mean and white noise to what `given_data` returns."""
        mean, white = (array[..., rows] for array in self._by_point(point))
        spread = spread + np.diag(white) if spread.ndim == 2 else np.maximum(spread, 0.0) + white
        return mean + deviation, spread

    def moments(
        self, point: Mapping[str, Any], rows: Ints, full: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the mean, and the variance or `full` covariance, at these `rows` of new points."""
        return self.with_prior(point, rows, *self.given_data(point, rows, full))


def predict_at(predictor: Predictor, point: Mapping[str, Any], diag: bool) -> tuple[Floats, Floats]:
    """Return the mean, and the variance or the covariance."""
    if not diag:
        count = len(predictor.points)
        memory.require(3.0 * count**2, f"The covariance of {count} points", "Pass `diag=True`")
        return predictor.moments(point, np.arange(len(predictor.points)), full=True)
    tiles = predictor.tiles()
    means, variances = zip(*(predictor.moments(point, rows) for rows in tiles), strict=True)
    return join(means, tiles), join(variances, tiles)


def join(parts: Sequence[Floats], tiles: list[Ints]) -> Floats:
    """Return the results for these `tiles` in the order of the new points."""
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(tiles))]
