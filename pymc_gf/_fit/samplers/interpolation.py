"""The short cut's latent variables by interpolation, which spares a factorisation for each draw."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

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
# The mean square that interpolation may add to a part's white noise, at the far ends of the
# posterior. A draw that is right entry by entry can still be far too rough for its lengthscale.
_MOST_ROUGHNESS = 0.1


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


def _is_smooth(
    approximations: Approximations, noise: Floats, predict: Callable[[Floats], Floats], at: Floats
) -> bool:
    """Say whether the error at these parameters is small in the norm of each part's prior."""
    if not (gaussian := approximations.at(at)).ok:
        return False
    wrong = predict(at[None])[0] - np.vstack([gaussian.mean, gaussian.color(noise)])
    system = gaussian.priors.system
    return all(
        np.vdot(part.times_precision(prior, wrong[:, span]), wrong[:, span])
        < _MOST_ROUGHNESS * part.size
        for part, prior, span in zip(
            system.parts, gaussian.priors.each, system.latents, strict=True
        )
    )


def _bounds(sample: Floats, passes: Callable[[Floats], bool]) -> Floats:
    """Return bounds on the parameters, found by testing a `sample` from its ends inwards."""
    bounds = np.outer([-np.inf, np.inf], np.ones(sample.shape[1]))
    # Scales are on a log scale, so one of a narrower range hardly changes a prior.
    for column in np.flatnonzero(np.ptp(sample, axis=0) > 0.5):
        ordered = sample[np.argsort(sample[:, column])]
        for side, inwards in enumerate((ordered, ordered[::-1])):
            extreme, *others = inwards[[0, len(sample) // 32, len(sample) // 8, len(sample) // 2]]
            if not passes(extreme):
                bounds[side, column] = next(filter(passes, others), inwards[-1])[column]
    return bounds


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
        noise = z[:2] / np.sqrt(2)
        candidates = [(count, k) for k in sorted({dim + 1, min(2 * dim + 1, count), count})]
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
            bounds = _bounds(design.sample, partial(_is_smooth, approximations, noise, predict))
            dense, centres = table[:, 1:] if kept else None, table[:, 0].copy()
            return Interpolation(approximations, design, centres, roots, dense, error, bounds)
    return None
