"""From predictions at single values of the parameters to those over each fold's own posterior.

Without a fold, a draw of the parameters has a weight of one over that fold's joint density.
"""

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..._engine.variational import Marginals
from ..._numerics.jit import Bools, Floats, Ints
from ..._numerics.statistics.importance import smoothed_weights
from ..._numerics.statistics.interpolation import Combination, Interpolator
from ..._processes.base.posterior import with_progress
from .cavities import Cavities, LeftOut
from .folds import Folds

# The polynomial is a quadratic, or has any higher degree that this many nodes allow. It is tested
# at a few random draws.
_LEAST_NODES, _TESTS = 10, 3
# Log weights with a smaller sd have no tail to speak of, and Pareto's k would only measure noise.
_FLAT = 0.25
# A fold is safe if its k, its effective draws, and the error of its log weights are within these.
_MOST_K, _LEAST_EFFECTIVE, _MOST_ERROR = 0.7, 20, 0.5
# An outlier's density may come from the few draws furthest out in a tail. It is then too low, by
# more than their scatter shows.
_LEAST_BEHIND_AN_ENTRY = 4
# In sds: the most by which the last refinement may move the predictions of a safe fold.
_MOST_UNSETTLED = 0.05
# In those sds: the most by which a safe fold's nonlinear predictors scatter around their stand-ins.
# That is a tenth of the variance, of which two moments are corrected.
_MOST_NONLINEAR = 0.3
# The draws are summed in this many runs, so that the error allows for their autocorrelation.
_BATCHES = 25
# The most draws that the PIT values are simulated from.
_PIT_DRAWS = 400


class Scores(NamedTuple):
    """Of each fold."""

    score: Floats
    mcse: Floats
    pareto_k: Floats
    effective_draws: Floats
    safe: Bools


def _adding(folds: Folds) -> sparse.csr_array:
    count = len(folds.of_entry)
    return sparse.csr_array((np.ones(count), (np.arange(count), folds.of_entry)))


def scores_of(logs: Floats, weights: Floats, folds: Folds) -> Scores:
    """Return the scores from each entry's log density at some draws, and each fold's `weights`."""
    adding, own = _adding(folds), weights[:, folds.of_entry]
    log_density = special.logsumexp(logs, 0, own)
    # What each draw adds to the error of a fold's score, to first order.
    influence = weights * (np.expm1(logs - log_density) @ adding)
    batches = np.array([one.sum(axis=0) for one in np.array_split(influence, _BATCHES)])
    score, mcse = log_density @ adding, np.sqrt((batches**2).sum(axis=0))
    effective = 1 / (weights**2).sum(axis=0)
    behind = 1 / ((own * np.exp(logs - log_density)) ** 2).sum(axis=0)
    safe = np.isfinite(score + mcse) & (effective >= min(_LEAST_EFFECTIVE, len(logs) / 2))
    safe &= 1.0 * (behind < min(_LEAST_BEHIND_AN_ENTRY, len(logs) / 10)) @ adding == 0
    return Scores(score, mcse, np.full(len(score), np.nan), effective, safe)


def _interpolant(draws: Sequence[Sequence[Floats]], interpolate: bool) -> tuple[Combination, Ints]:
    """Return each draw as a combination of nodes, and the draws at which to test that."""
    rows = np.array([np.concatenate([[], *map(np.ravel, values)]) for values in draws])
    if not interpolate:
        _, nodes, same = np.unique(rows, True, True, axis=0)
        return Combination(np.arange(len(rows)), nodes, np.eye(len(nodes))[same.ravel()]), nodes[:0]
    through = Interpolator(rows, max(comb(rows.shape[1] + 2, 2), _LEAST_NODES), 4, central=True)
    polynomial = through.polynomial(through.degree)
    others = np.setdiff1d(polynomial.draws, polynomial.nodes)
    return polynomial, np.random.default_rng(0).permutation(others)[: _TESTS if rows.size else 0]


class Reweighting:
    """The predictions at all `draws`, each a list of the sampled variables' values.

    If it may `interpolate`, they are computed at a few of those. Draws that `have_seen_folds` are
    weighted for each fold. The others come from a refit.
    """

    def __init__(
        self,
        cavities: Cavities,
        folds: Folds,
        draws: Sequence[Sequence[Floats]],
        interpolate: bool,
        shown: bool,
        have_seen_folds: bool = True,
    ) -> None:
        self._cavities, self._folds, self._draws = cavities, folds, draws
        polynomial, tests = _interpolant(draws, interpolate)
        error, self._mixing = polynomial.error_at(tests), polynomial.weights
        #: The values of the parameters at which the folds were left out.
        self.evaluations = len(error.nodes)
        nodes = with_progress(error.nodes, self.evaluations, "Leaving out", shown)
        found = LeftOut(*map(np.array, zip(*(self._at(draws[i]) for i in nodes), strict=True)))
        if not have_seen_folds:
            found = found._replace(of_fold=np.zeros(found.of_fold.shape))
        self._known = LeftOut(*(array[: len(polynomial.nodes)] for array in found))
        self._logs = self._mixing @ self._known.of_entry
        log_weights = -self._mixing @ self._known.of_fold
        # The squared errors of the interpolation: in each fold's score, and in its log weights.
        errors = error.weights @ found.of_entry @ _adding(folds), error.weights @ found.of_fold
        self._errors = np.square(errors).sum(axis=1) / max(len(tests), 1)
        self._weights = special.softmax(log_weights, axis=0)
        self._k = np.full(len(folds.labels), np.nan)
        for fold in np.flatnonzero(log_weights.std(axis=0) > _FLAT):
            self._weights[:, fold], self._k[fold] = smoothed_weights(log_weights[:, fold])
        #: Of each entry, given the other folds.
        self.log_density = special.logsumexp(self._logs, 0, self._weights[:, folds.of_entry])

    def _at(self, values: Sequence[Floats]) -> LeftOut:
        try:
            return self._cavities.at(values)
        except np.linalg.LinAlgError as error:
            raise np.linalg.LinAlgError(
                "At a draw of the posterior, the integrated variables have no Gaussian "
                "approximation, with all data or without a fold. Give every effect a proper prior, "
                "or fit again without each fold."
            ) from error

    def scores(self) -> Scores:
        found = scores_of(self._logs, self._weights, self._folds)
        mcse, typical = np.sqrt(found.mcse**2 + self._errors[0]), self._mixing.mean(axis=0)
        safe = found.safe & ~(self._k > _MOST_K) & (self._errors[1] < _MOST_ERROR**2)
        safe &= typical @ self._known.unsettled < _MOST_UNSETTLED
        safe &= typical @ self._known.nonlinear < _MOST_NONLINEAR
        return found._replace(mcse=mcse, pareto_k=self._k, safe=safe & np.isfinite(mcse))

    def pit(self, y: Floats, rng: np.random.Generator) -> Floats:
        """Return the rank of each datum among weighted draws of it, with ties broken at random."""
        below, ties, total, squares = np.zeros((4, len(y)))
        cavities = self._known.mean, self._known.root
        for draw in np.resize(rng.permutation(len(self._draws)), _PIT_DRAWS).tolist():
            used = np.flatnonzero(mixing := self._mixing[draw])
            moments = (np.tensordot(mixing[used], own[used], 1) for own in cavities)
            drawn = self._cavities.draw(self._draws[draw], Marginals(*moments), rng)
            weight = np.where(np.isnan(drawn), np.nan, self._weights[draw, self._folds.of_entry])
            below, ties = below + weight * (drawn < y), ties + weight * (drawn == y)
            total, squares = total + weight, squares + weight**2
        # The datum counts as one more draw, which makes its rank exactly uniform.
        own = squares / total
        return (below + rng.random(len(y)) * (ties + own)) / (total + own)
