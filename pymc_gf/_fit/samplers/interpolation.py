"""The short cut's latent variables by interpolation, which spares a factorisation for each draw."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from ..._numerics import threads
from ..._numerics.jit import Bools, Floats
from ..._numerics.statistics.design import DesignPoints
from ..approximations import Approximations
from ..audit import Estimates, MarginalEstimator
from .draw import BATCH

# The root mean square error, in posterior sds, that interpolation may add to any part or the rows.
# That changes a variance by a quarter of one per cent.
_TOLERANCE = 0.05
# For up to so many latent variables the roots are kept as dense matrices.
_FEW = 64
# A root costs each draw one solve in a batch. So many of those cost as much as a factorisation.
_MOST_ROOTS = 40
# The mean square that interpolation may add to a part's white noise, at the far ends of the
# posterior. A draw that is right entry by entry can still be far too rough for its lengthscale.
_MOST_ROUGHNESS = 0.1
# So many tests find a rough region that holds a tenth of the draws, nineteen times in twenty.
_TESTS_INSIDE = 30


@dataclass(frozen=True)
class Interpolation:
    """``x = mean + root @ z``, with both interpolated between the first few design points."""

    approximations: Approximations
    design: DesignPoints
    means: Floats
    root_count: int
    roots: Floats | None  #: Transposed, or None if they are factorised again for each block.
    error: float
    bounds: Floats  #: The lowest and the highest value of each parameter at which it serves.

    def covers(self, thetas: Floats) -> Bools:
        """Say for each row of parameters whether it may be interpolated."""
        inside = (self.bounds[0] <= thetas) & (thetas <= self.bounds[1])
        return inside.all(axis=1) & self.design.reach(thetas)

    def __call__(self, thetas: Floats, Z: Floats) -> Floats:
        """Return ``x`` for each row of parameters and white noise."""
        X = self.design.weights(thetas, len(self.means)) @ self.means
        for k, weights in enumerate(self.design.weights(thetas, self.root_count).T):
            if self.roots is not None:
                X += weights[:, None] * (Z @ self.roots[k])
                continue
            gaussian = self.approximations.at(self.design.points[k])
            for rows in (slice(first, first + 2 * BATCH) for first in range(0, len(Z), 2 * BATCH)):
                X[rows] += weights[rows, None] * gaussian.color(Z[rows])
            del gaussian
        return X


def _table(approximations: Approximations, points: Floats, noise: Floats) -> Floats:
    """Return, for each of `points`, the mean and then what `noise` adds to it. NaN on failure."""

    def at(theta: Floats) -> Floats:
        if not (gaussian := approximations.at(theta)).ok:
            return np.full((1 + len(noise), noise.shape[1]), np.nan)
        return np.vstack([gaussian.mean, gaussian.color(noise)])

    return np.reshape(threads.each(at, list(points)), (-1, 1 + len(noise), noise.shape[1]))


def _predicted(design: DesignPoints, table: Floats, root_count: int, thetas: Floats) -> Floats:
    """Return what interpolating the `table` gives for the rows of `_table` at `thetas`."""
    found = np.tensordot(design.weights(thetas, root_count), table[:root_count], 1)
    found[:, 0] = design.weights(thetas, len(table)) @ table[:, 0]
    return found


def _roughness(
    approximations: Approximations, noise: Floats, predict: Callable[[Floats], Floats], at: Floats
) -> float:
    """Return the mean square that the error at these parameters adds to any part's white noise."""
    if not (gaussian := approximations.at(at)).ok:
        return np.inf
    wrong = predict(at[None])[0] - np.vstack([gaussian.mean, gaussian.color(noise)])
    system = gaussian.priors.system
    each = zip(system.parts, gaussian.priors.each, system.latents, strict=True)
    return max(
        float(np.vdot(part.times_precision(prior, wrong[:, span]), wrong[:, span])) / part.size
        for part, prior, span in each
    )


def _bounds(sample: Floats, roughness: Callable[[Floats], float]) -> Floats | None:
    """Return bounds within which a `sample` of the parameters is smooth, if there are any."""
    bounds, found = np.outer([-np.inf, np.inf], np.ones(sample.shape[1])), [0.0]

    def passes(theta: Floats) -> bool:
        found.append(roughness(theta))
        return found[-1] < _MOST_ROUGHNESS

    ranks = [0, len(sample) // 32, len(sample) // 8, len(sample) // 2]
    # Scales are on a log scale, so one of a narrower range hardly changes a prior.
    for column in np.flatnonzero(np.ptp(sample, axis=0) > 0.5):
        ordered = sample[np.argsort(sample[:, column])]
        for side, inwards in enumerate((ordered, ordered[::-1])):
            bounds[side, column] = next(filter(passes, inwards[ranks]), inwards[-1])[column]
    if max(found) < _MOST_ROUGHNESS:
        return bounds
    # The error vanishes at each design point, so where one test has failed, others pass by luck.
    inside = sample[((bounds[0] <= sample) & (sample <= bounds[1])).all(axis=1)]
    return bounds if len(inside) and all(map(passes, inside[:_TESTS_INSIDE])) else None


def find_interpolation(
    estimator: MarginalEstimator, estimates: Estimates, rng: np.random.Generator
) -> Interpolation | None:
    """Return the cheapest interpolation that is accurate at some of the audit's points, if any."""
    approximations, (z, x, _) = estimator.approximations, estimator.states
    design, size = approximations.design, z.shape[1]
    if not size or design is None:
        return None
    if not (weights := estimates.weights() * design.reach(estimates.theta)).any():
        return None
    drawn = rng.choice(estimates.theta, 8, p=weights / weights.sum())
    tests, repeats = np.unique(drawn, axis=0, return_counts=True)
    # Each candidate is a number of means and one of roots. Kept roots cost nothing to use.
    count, dim = design.points.shape
    if kept := size <= _FEW:
        noise, design = np.eye(size), design.extended(4 * count)
        candidates = [(k * count, k * count) for k in range(1, 5)]
    else:
        noise, design = z[:2] / np.sqrt(2), design.extended(3 * count)
        candidates = [(count, k) for k in sorted({dim + 1, min(2 * dim + 1, count), count})]
        if count < _MOST_ROOTS:
            candidates += [(k * count, min(2 * count, _MOST_ROOTS)) for k in (2, 3)]
    true, central = _table(approximations, tests, noise), approximations.at(approximations.centre)
    variance, rows_variance = x.var(axis=0), central.to_rows(x).var(axis=0)

    def squared_errors(wrong: Floats) -> list[float]:
        """Return the mean over each part, and over the rows, in units of the posterior variance."""
        entries = np.nan_to_num((wrong**2).sum(axis=0) / variance, posinf=0.0)
        rows = np.nan_to_num((central.to_rows(wrong) ** 2).sum(axis=0) / rows_variance, posinf=0.0)
        parts = [entries[part].mean() for part in central.priors.system.latents]
        return [*parts, rows.sum() / max(rows.size, 1)]

    table = true[:0]
    for means, roots in candidates:
        fresh = _table(approximations, design.points[len(table) : means], noise)
        if not np.isfinite(table := np.concatenate([table, fresh])).all() or np.isnan(true).any():
            return None
        predict = partial(_predicted, design, table, roots)
        error = np.sqrt(np.average([*map(squared_errors, predict(tests) - true)], 0, repeats).max())
        if error < _TOLERANCE:
            unseen = design.sample[cdist(design.sample, design.points).min(axis=1) > 1e-9]
            bounds = _bounds(unseen, partial(_roughness, approximations, noise, predict))
            if bounds is None:
                return None
            dense, centres = table[:, 1:] if kept else None, table[:, 0].copy()
            return Interpolation(approximations, design, centres, roots, dense, error, bounds)
    return None
