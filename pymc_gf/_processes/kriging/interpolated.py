"""Predictive moments over many draws, from factorisations at a few of them.

The variance, and the weights that turn data into a mean, are smooth in the kernel's parameters. So
they are interpolated by polynomials, whose degree rises until the answer settles. The data less
their mean, which may be a whole field, enter linearly, and are those of each draw.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.jit import Floats, Ints
from ..._numerics.statistics.interpolation import Acceptance, Combination, Memo, interpolate
from ..._numerics.statistics.mixture import Mixture
from ..base import workers
from ..base.posterior import Point, as_rows, with_progress
from .prediction import Predictor

#: What the data add to the mean, and the variance.
_Moments = tuple[Floats, Floats]

# With fewer rows of data and new points, or fewer draws, there is too little to gain.
_LEAST_ROWS, _LEAST_DRAWS = 1000, 25
_MOST_NUMBERS = 2e8
# These sizes are those of any point's mean or sd, in sds and in root mean square over the draws.
# The error that is left in their average is far smaller.
_RULE = Acceptance(1, 4, central=True, tests=1, tolerance=0.05, settled=0.06, most_change=0.3)
# The draws whose means are computed together.
_BATCH = 16


class _Residuals(NamedTuple):
    """The residual of each draw is its row of `loadings` times the `basis`."""

    loadings: Floats
    basis: Floats | None  #: None if the kernel's parameters fix the residual.


def _residuals(predictor: Predictor, points: Sequence[Point]) -> _Residuals:
    if set(predictor.residual.names) <= set(predictor.kernel_names):
        return _Residuals(np.ones((len(points), 1)), None)
    found = np.array([predictor.residual(point)[0] for point in points])
    flat = found.reshape(len(points), -1)
    # A mean with a few coefficients gives a few directions, and so few solves.
    spectrum, loadings = np.linalg.eigh(flat @ flat.T)
    loadings = loadings[:, spectrum >= 1e-14 * spectrum[-1]]
    return _Residuals(loadings, np.tensordot(loadings.T, found, 1))


def _at_node(shared: tuple[Predictor, Floats | None], point: Point, rows: Ints) -> _Moments:
    predictor, basis = shared
    deviation, variance = predictor.given_data(point, rows, residual=basis)
    return deviation[None] if basis is None else deviation, variance


class InterpolatedAverage:
    """Averages the `predictor` over the `points`. Use `interpolated_average` to make one."""

    def __init__(
        self,
        predictor: Predictor,
        points: Sequence[Point],
        replicates: int,
        client: Any,
        shown: bool,
    ) -> None:
        self._predictor, self._points, self._client, self._shown = predictor, points, client, shown
        self._residuals = _residuals(predictor, points)
        basis = self._residuals.basis
        vectors = replicates if basis is None else basis[..., 0].size
        most = min(len(points) * 2 // 5, _MOST_NUMBERS / ((vectors + 1) * predictor.tile_size))
        self._most_nodes, self._parameters = int(most), as_rows(points, predictor.kernel_names)
        #: The factorisations so far.
        self.evaluations = 0

    def mixture(self, rows: Ints) -> Mixture:
        """Return the mixture at these `rows` of the new points."""
        at_nodes = Memo(partial(self._evaluate, rows))
        combine = partial(_combine, at_nodes, self._residuals.loadings)
        mixture = interpolate(
            self._parameters,
            self._most_nodes,
            _RULE,
            lambda polynomial: self._mix(rows, combine(polynomial)),
            lambda difference, mixture: _largest_in_sds(combine(difference), mixture),
        )
        return mixture or self._mix(rows, self._each_draw(rows, at_nodes.known))

    def _evaluate(self, rows: Ints, draws: list[int], whole: bool = True) -> Iterator[_Moments]:
        """Yield the moments at some draws: for the `whole` basis, or for their own residual."""
        shared = self._predictor, self._residuals.basis if whole else None
        work = ((self._points[draw], rows) for draw in draws)
        self.evaluations += len(draws)
        results = workers.in_order(self._client, _at_node, shared, work)
        return iter(with_progress(results, len(draws), "Predicting", self._shown))

    def _each_draw(self, rows: Ints, known: Mapping[int, _Moments]) -> Iterator[_Moments]:
        """Yield the moments of every draw, with no interpolation."""
        loadings = self._residuals.loadings
        others = self._evaluate(rows, [k for k in range(len(loadings)) if k not in known], False)
        for draw, own in enumerate(loadings):
            deviations, variance = known[draw] if draw in known else next(others)
            yield np.tensordot(own, deviations, 1) if draw in known else deviations[0], variance
        # The progress bar ends only when it is asked for more.
        next(others, None)

    def _mix(self, rows: Ints, draws: Iterable[_Moments]) -> Mixture:
        mixture = Mixture()
        for point, moments in zip(self._points, draws, strict=True):
            mixture.add(*self._predictor.with_prior(point, rows, *moments))
        return mixture


def _combine(at_nodes: Memo[_Moments], loadings: Floats, sums: Combination) -> Iterator[_Moments]:
    """Yield the weighted `sums` of the moments at the nodes, each for its own draw's residual."""
    found, weights, loadings = at_nodes(sums.nodes), sums.weights, loadings[sums.draws]
    variances = np.array([variance for _, variance in found])
    for first in range(0, len(weights), _BATCH):
        own = weights[first : first + _BATCH]
        means: Any = sum(
            np.tensordot(column[:, None] * loadings[first : first + _BATCH], deviations, 1)
            for column, (deviations, _) in zip(own.T, found, strict=True)
        )
        yield from zip(means, own @ variances, strict=True)


def _largest_in_sds(changes: Iterable[_Moments], mixture: Mixture) -> float:
    """Return the root mean square of some changes, for the mean or sd where it is largest."""
    sd, squares, count = mixture.sd + 1e-300, np.zeros((2, *mixture.sd.shape)), 0
    for mean, variance in changes:
        squares[0] += (mean / sd) ** 2
        squares[1] += (variance / sd / (2 * sd)) ** 2
        count += 1
    return float(np.sqrt(squares.max() / count))


def interpolated_average(
    predictor: Predictor, points: Sequence[Point], client: Any, shown: bool
) -> InterpolatedAverage | None:
    """Return an average, or None if the problem is too small to gain, or too large to hold."""
    rows = predictor.data_count + len(predictor.points)
    if rows < _LEAST_ROWS or len(points) < _LEAST_DRAWS:
        return None
    replicates = predictor.residual(points[0])[0][..., 0].size if predictor.has_replicates else 1
    if len(points) * replicates * predictor.data_count > _MOST_NUMBERS:
        return None
    return InterpolatedAverage(predictor, points, replicates, client, shown)
