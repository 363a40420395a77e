"""Stage 3: the audit of a surrogate against the true marginal density, and its correction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._numerics.jit import Floats
from .._numerics.statistics.design import DesignPoints
from .._numerics.statistics.optimization import PosteriorMode
from .approximations import Approximations
from .audit import Estimates, MarginalEstimator
from .choice import Audit, Thresholds
from .progress import announce
from .surrogate.density import Surrogate
from .target import Target

# A correction that has not passed after so many rounds of estimates seldom does later.
_MOST_ROUNDS = 4
# A correction that moves a mean by more sds, or an sd by a larger share, leaves the design points
# in the wrong place.
_FAR = 0.8, 0.5
_STAGE = "Auditing the approximation"


@dataclass(frozen=True)
class Validation:
    """All that the samplers need. Without a surrogate there is no audit."""

    estimator: MarginalEstimator
    surrogate: Surrogate | None = None  #: With its correction.
    estimates: Estimates | None = None
    audit: Audit | None = None


class _Moments(NamedTuple):
    """The means and sds of a surrogate, as two rows."""

    of_parameters: Floats
    along_axes: Floats  #: Of the mode, so that a move across a ridge counts too.

    @classmethod
    def of(cls, surrogate: Surrogate, seed: int) -> "_Moments":
        """Two surrogates share most of their Monte Carlo error if they share the `seed`."""
        theta, log_weights = surrogate.without_tails().weighted_sample(np.random.default_rng(seed))
        weights = special.softmax(log_weights)

        def moments(points: Floats) -> Floats:
            return np.array([mean := weights @ points, np.sqrt(weights @ (points - mean) ** 2)])

        return cls(moments(theta), moments(surrogate.mode.standardize(theta)))


def _shift(old: Floats, new: Floats) -> tuple[float, float]:
    """Return the largest change of a mean, in sds, and that of an sd, as a share."""
    (old_mean, old_sd), (mean, sd) = old, new
    return float(np.abs((old_mean - mean) / sd).max()), float(np.abs(old_sd / sd - 1).max())


def _estimator(target: Target, surrogate: Surrogate, rng: np.random.Generator) -> MarginalEstimator:
    design = DesignPoints(surrogate.without_tails().draws(rng, 400))
    return MarginalEstimator(Approximations(target, design.points[0], design), rng)


def validate(
    target: Target, mode: PosteriorMode, surrogate: Surrogate | None, rng: np.random.Generator
) -> Validation:
    """Correct the `surrogate` until it agrees with the true density at points it has not seen."""
    announce(_STAGE)
    if surrogate is None:
        return Validation(MarginalEstimator(Approximations(target, mode.location, None), rng))
    corrected, count, seed = surrogate, 0, int(rng.integers(2**32))
    first = designed_for = _Moments.of(surrogate, seed)
    estimator, estimates = _estimator(target, surrogate, rng), None
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        fresh = Estimates.at_fresh_points(estimator, corrected, rng)
        estimates = fresh if estimates is None else estimates.joined(fresh)
        count += len(fresh.theta)
        corrected, error = estimates.corrected(surrogate, rng)
        moments = _Moments.of(corrected, seed)
        if np.greater(_shift(designed_for.along_axes, moments.along_axes), _FAR).any():
            # The estimates cannot vouch for a surrogate that has moved away from them.
            error = np.inf
            if rounds_left:
                designed_for, estimator = moments, _estimator(target, corrected, rng)
                # Unless they are exact, they hold a constant that belongs to the old centre.
                estimates = estimates if target.is_exact else None
        detail = f"error {error:.2f} at {count} points, to be under {Thresholds.error}"
        announce(_STAGE, detail, _MOST_ROUNDS - rounds_left, _MOST_ROUNDS)
        if error < Thresholds.error:
            break
    assert estimates is not None
    dependence = float(np.sqrt(estimates.weights() @ estimates.dependence**2))
    audit = Audit(count, error, dependence, *_shift(first.of_parameters, moments.of_parameters))
    return Validation(estimator, corrected, estimates, audit)
