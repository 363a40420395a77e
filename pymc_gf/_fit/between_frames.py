"""The short cut's unknowns by interpolation between frames, which spares a factorisation a draw."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics import threads
from .._numerics.jit import Floats, Ints
from .anchors import Anchors, usual_count
from .audit import Audit
from .guide import Guide

# The root mean square error, in posterior sds, that interpolation may add to any part or the rows.
_TOLERANCE = 0.05
_TESTS, _BATCH = 8, 64
# The frames of so few unknowns are kept as dense matrices.
_FEW = 64


class _Tests(NamedTuple):
    points: Floats
    weights: Ints


@dataclass(frozen=True)
class KeptFrames:
    """For few unknowns: a mean, and below it the rows of a root, at each of the first anchors.

    The rare parameters that the anchors do not reach get a frame of their own.
    """

    guide: Guide
    anchors: Anchors
    table: Floats
    error: float  #: In posterior sds, as for `_TOLERANCE`.

    def unknowns(self, U: Floats, Z: Floats) -> Floats:
        """Return those for each row of parameters `U` and white noise `Z`."""
        frames = np.tensordot(self.anchors.weights(U, len(self.table)), self.table, 1)
        X = frames[:, 0] + np.einsum("dk,dkl->dl", Z, frames[:, 1:])
        for far in np.flatnonzero(~self.anchors.reach(U)):
            if (frame := self.guide.frame(U[far])).ok:
                X[far] = frame.unknowns(Z[far, None])[0]
        return X


@dataclass(frozen=True)
class RemadeFrames:
    """For many: the `means` at all anchors, and roots that are made again at the first `used`."""

    guide: Guide
    anchors: Anchors
    means: Floats
    used: int
    error: float

    def unknowns(self, U: Floats, Z: Floats) -> Floats:
        """Return those for each row of parameters `U` and white noise `Z`."""
        X, by_anchor = self.anchors.weights(U) @ self.means, self.anchors.weights(U, self.used).T
        for u, weights in zip(self.anchors.points, by_anchor, strict=False):
            posterior = self.guide.frame(u).posterior
            for first in range(0, len(Z), _BATCH):
                rows = slice(first, first + _BATCH)
                X[rows] += weights[rows, None] * posterior.color(Z[rows])
            del posterior
        return X


Interpolation = KeptFrames | RemadeFrames


def find_interpolation(
    audit: Audit, anchors: Anchors, rng: np.random.Generator
) -> Interpolation | None:
    """Return the cheapest interpolation that reproduces frames at fresh parameters, if any does."""
    shares = audit.readings.shares()
    if keeps := audit.walkers.z.shape[1] <= _FEW:
        shares = shares * anchors.reach(audit.readings.points)
    if not shares.any():
        return None
    drawn = rng.choice(len(shares), _TESTS, p=shares / shares.sum())
    chosen, repeats = np.unique(drawn, return_counts=True)
    tests = _Tests(audit.readings.points[chosen], repeats)
    return (_keep_frames if keeps else _remake_frames)(audit, anchors, tests)


def _table(guide: Guide, points: Floats, noise: Floats) -> Floats:
    """Return, for each of `points`, the mean and then what `noise` adds to it. NaN on failure."""

    def at(u: Floats) -> Floats:
        if not (frame := guide.frame(u)).ok:
            return np.full((1 + len(noise), noise.shape[1]), np.nan)
        return np.vstack([frame.mean, frame.posterior.color(noise)])

    return np.array(threads.each(at, list(points)))


def _keep_frames(audit: Audit, anchors: Anchors, tests: _Tests) -> KeptFrames | None:
    unit, usual = np.eye(audit.walkers.z.shape[1]), usual_count(tests.points.shape[1])
    true, anchors = _table(audit.guide, tests.points, unit), anchors.extended(4 * usual)
    if not np.isfinite(true).all():
        return None
    # A sum to zero makes a root singular.
    table, to_white = true[:0], np.linalg.pinv(true[:, 1:] / audit.sd, 1e-8) / audit.sd[:, None]
    for count in range(usual, 5 * usual, usual):
        fresh = _table(audit.guide, anchors.points[len(table) : count], unit)
        table = np.concatenate([table, fresh])
        wrong = (np.tensordot(anchors.weights(tests.points, count), table, 1) - true) @ to_white
        error = np.sqrt(np.average((wrong**2).sum(axis=1), 0, tests.weights).max())
        if error < _TOLERANCE:
            return KeptFrames(audit.guide, anchors, table, float(error))
        if not np.isfinite(error):
            break
    return None


def _remake_frames(audit: Audit, anchors: Anchors, tests: _Tests) -> RemadeFrames | None:
    guide, noise, (most, dim) = audit.guide, audit.walkers.z[:2], anchors.points.shape
    if not np.isfinite(table := _table(guide, anchors.points, noise)).all():
        return None
    counts = sorted({min(count, most) for count in (dim + 1, 2 * dim + 1, most)})

    def squared_errors(u: Floats) -> Floats:
        frame, errors = guide.frame(u), []
        wrong_mean = anchors.weights(u[None])[0] @ table[:, 0] - frame.unknowns(noise)
        for count in counts:
            wrong = wrong_mean + np.tensordot(
                anchors.weights(u[None], count)[0], table[:count, 1:], 1
            )
            scaled = (wrong / audit.sd) ** 2
            errors.append([scaled[:, part].mean() for part in frame.priors.system.unknowns])
            errors[-1].append(
                np.sum((frame.to_rows(wrong) / audit.rows_sd) ** 2) / max(2 * frame.eta.size, 1)
            )
        return np.array(errors)

    squares = np.average(threads.each(squared_errors, list(tests.points)), 0, tests.weights)
    for count, error in zip(counts, np.sqrt(squares.max(axis=1)), strict=True):
        if error < _TOLERANCE:
            return RemadeFrames(guide, anchors, table[:, 0].copy(), count, float(error))
    return None
