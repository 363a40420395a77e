"""Predictive moments as numbers: at one point of the parameters, or over a posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors
from rich.console import Console
from rich.progress import track

from .._geometry.cluster_tree import cluster_tree
from .._graph import inputs
from .._graph.evaluate import interpret, unknowns
from .._graph.host import Tensor
from .._methods.layout import RowFactor
from .._methods.protocol import Method, Problem, check_number
from .._numerics.jit import Floats, Ints
from .conditioning import Evidence, Target, joint_gaussian, mean_at, white_at_new
from .factorize import NOT_POSITIVE_DEFINITE

# New points are planned with the data in tiles as large as the data, but within these bounds.
_LEAST_TILE, _MOST_TILE = 50_000, 250_000


class Predictor:
    """Moments at fixed new points, as functions of the model variables that have these `names`."""

    def __init__(
        self, method: Method, mean_func: Any, evidence: Evidence, target: Target, Xnew: Any,
        jitter: Tensor, model: Any, names: Sequence[str],
    ) -> None:  # fmt: skip
        Xnew, self.points = inputs.coordinates(Xnew, "Xnew", evidence.X.type.shape[1])
        tile = pt.tensor(dtype="float64", shape=(None, self.points.shape[1]))
        gaussian = joint_gaussian(method, evidence, target, tile, self.points, jitter, None)
        by_tile = [*gaussian.tensors, evidence.residual]
        by_point = [mean_at(mean_func, Xnew), white_at_new(evidence, target, Xnew, self.points)]

        given = needed_variables(by_tile + by_point, model, names, tile)
        self.names = [variable.name for variable in given]
        self._keeper = gaussian.planner.keeper()
        self._by_tile = interpret([tile, *given], by_tile)
        self._by_point = interpret(given, by_point)
        self._tile_size = min(max(_LEAST_TILE, len(inputs.coordinates(evidence.X)[1])), _MOST_TILE)

    def tiles(self) -> list[Ints]:
        """Split the new points into compact groups."""
        tree = cluster_tree(self.points, self._tile_size)
        leaves = range(len(tree.start) // 2, len(tree.start))
        return [np.sort(tree.order[tree.start[leaf] : tree.stop[leaf]]) for leaf in leaves]

    def moments(
        self, point: Mapping[str, Any], rows: Ints, full: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the mean, and the variance or `full` covariance, at these `rows` of new points."""
        arguments = [np.asarray(point[name]) for name in self.names]
        places, values, noise, residual = self._by_tile(self.points[rows], *arguments)
        prior_mean, white = self._by_point(*arguments)
        factor = RowFactor(self._keeper.layout(places), Problem(values, noise))
        if not factor.ok or factor.singular:
            raise np.linalg.LinAlgError(NOT_POSITIVE_DEFINITE)
        known = np.zeros((residual[..., 0].size, len(noise)))
        known[:, : residual.shape[-1]] = residual.reshape(len(known), -1)
        mean = prior_mean[..., rows] + factor.predict(known).reshape(*residual.shape[:-1], -1)
        if full:
            return mean, factor.predict_covariance() + np.diag(white[rows])
        return mean, np.maximum(factor.predict_variance(), 0.0) + white[rows]


def needed_variables(
    outputs: list[Tensor], model: Any, names: Sequence[str], *symbols: Tensor
) -> list[Tensor]:
    """Return the variables of `model` with these `names` that `outputs` need, besides `symbols`."""
    variables = [] if model is None else [*model.basic_RVs, *model.deterministics]
    known = [variable for variable in variables if variable.name in names]
    needed = set(ancestors(outputs, blockers=known))
    given = [variable for variable in known if variable in needed]
    if missing := unknowns(outputs, [*given, *symbols]):
        # Only the nearest are listed: their own parents are not needed once they are given.
        nearest = set(ancestors(outputs, blockers=[*given, *missing])) & set(missing)
        listed = ", ".join(sorted(str(variable.name or variable) for variable in nearest))
        raise ValueError(
            f"Prediction needs values for {listed}. Include them in `point` or the posterior."
        )
    return given


def predict_at(predictor: Predictor, point: Mapping[str, Any], diag: bool) -> tuple[Floats, Floats]:
    """Return the mean, and the variance or the covariance."""
    if not diag:
        return predictor.moments(point, np.arange(len(predictor.points)), full=True)
    tiles = predictor.tiles()
    means, variances = zip(*(predictor.moments(point, rows) for rows in tiles), strict=True)
    return _join(means, tiles), _join(variances, tiles)


def _join(parts: Sequence[Floats], tiles: list[Ints]) -> Floats:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(tiles))]


def posterior_of(idata: Any) -> Any:
    """Return the posterior draws in what `pm.sample` returned, or in a dataset of them."""
    posterior = getattr(idata, "posterior", idata)
    if not {"chain", "draw"} <= set(getattr(posterior, "sizes", ())):
        raise TypeError(
            "`idata` has no posterior with dimensions `chain` and `draw`. Pass what `pm.sample` "
            "returned; for a single point, use `predict`."
        )
    return posterior


def predict_over(
    predictor: Any, posterior: Any, draws: int | None, random_seed: Any, progressbar: bool
) -> xr.Dataset:
    """Return the mean and sd of the mixture of predictive distributions over posterior draws."""
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    chosen = np.arange(total)
    if draws is not None:
        check_number("draws", draws, 1, whole=True)
        chosen = np.sort(np.random.default_rng(random_seed).permutation(total)[:draws])
    arrays = {
        name: posterior[name].transpose("chain", "draw", ...).values for name in predictor.names
    }
    tiles = predictor.tiles()
    mixtures = [_Mixture() for _ in tiles]
    steps = [(tile, index) for tile in range(len(tiles)) for index in chosen]
    for tile, index in track(
        steps, "Predicting", console=Console(stderr=True), disable=not progressbar
    ):
        at = divmod(index, posterior.sizes["draw"])
        point = {name: array[at] for name, array in arrays.items()}
        mixtures[tile].add(*predictor.moments(point, tiles[tile]))
    mean = _join([mixture.mean for mixture in mixtures], tiles)
    sd = _join([mixture.sd for mixture in mixtures], tiles)
    leading = ["replicate"] if mean.ndim == 2 else [f"replicate_{i}" for i in range(mean.ndim - 1)]
    dims = (*leading, "point")
    return xr.Dataset({"mean": (dims, mean), "sd": (dims, sd)}, attrs={"draws": len(chosen)})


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
