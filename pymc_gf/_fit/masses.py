"""The true posterior's total mass, which is the marginal likelihood, and each mode's share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._numerics.jit import Floats
from .progress import announce
from .validation import Validation

# The shares are to be as precise as if they were counted among the default number of draws.
_EFFECTIVE = 1000
# In nats. Models that differ by less than twice this are as good as each other.
_TOTAL_ERROR = 0.07
# Together these cost about as much as the exact sampler's chains. The total alone gets a tenth.
_MOST_BATCHES, _BATCH = 100, 16


class Masses(NamedTuple):
    shares: Floats
    effective: float  #: So many independent draws would give them as precisely.
    log_total: float  #: NaN if there is no surrogate to draw from.
    error: float  #: The standard error of that.


def _log_weights(validation: Validation, count: int, rng: np.random.Generator) -> Floats:
    assert validation.surrogate is not None
    theta = validation.surrogate.chain(rng, count)
    return validation.estimator.each(theta)[0] - validation.surrogate.logp(theta)


def _by_sampling(modes: Sequence[Validation], rng: np.random.Generator) -> Masses:
    """Draw from the surrogate of the mode that is least certain, until the result is precise."""
    announce("Weighing the posterior")
    constants, errors = np.transpose([mode.estimator.missing_constant(rng) for mode in modes])
    constants += [mode.surrogate.log_total(rng) for mode in modes if mode.surrogate is not None]
    # One batch says too little about its own error.
    logs = [_log_weights(mode, 2 * _BATCH, rng) for mode in modes]
    for left in reversed(range(1 + _MOST_BATCHES // (1 if len(modes) > 1 else 10))):
        masses = constants + [np.logaddexp.reduce(own) - np.log(len(own)) for own in logs]
        shares = special.softmax(masses)
        squared_errors = np.nan_to_num([len(own) * special.softmax(own).var() for own in logs])
        # Those errors are relative. These are the shares' variances, over that of one draw.
        variances = squared_errors * shares * (1 - shares)
        effective, of_total = 1 / (variances.sum() + 1e-300), squared_errors * shares**2
        if (effective > _EFFECTIVE and of_total.sum() < _TOTAL_ERROR**2) or not left:
            break
        announce("Weighing the posterior", f"{sum(map(len, logs))} points")
        worst = int(np.argmax((variances + of_total) / list(map(len, logs))))
        logs[worst] = np.append(logs[worst], _log_weights(modes[worst], _BATCH, rng))
    error = np.sqrt(of_total.sum() + np.sum((shares * errors) ** 2))
    return Masses(shares, float(effective), float(np.logaddexp.reduce(masses)), float(error))


def weigh(modes: Sequence[Validation], rng: np.random.Generator) -> Masses:
    """Return the masses of these modes. One that has passed its audit needs no more estimates."""
    audit, surrogate, estimator = modes[0].audit, modes[0].surrogate, modes[0].estimator
    if len(modes) > 1 or (audit is not None and audit.faults):
        return _by_sampling(modes, rng)
    if audit is None or surrogate is None:
        if len(centre := estimator.approximations.centre):
            return Masses(np.ones(1), np.inf, np.nan, np.nan)
        total, error = estimator(centre)[0], 0.0
    else:
        total, error = surrogate.without_tails().log_total(rng), audit.error
    constant, other = estimator.missing_constant(rng)
    return Masses(np.ones(1), np.inf, total + constant, float(np.hypot(error, other)))
