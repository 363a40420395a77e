"""Each mode's share of the true posterior, by importance sampling from its surrogate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._numerics.jit import Floats
from .progress import announce
from .validation import Validation

# The shares are to be as precise as if they were counted among the default number of draws.
_EFFECTIVE = 1000
# Together these cost about as much as the exact sampler's chains.
_MOST_BATCHES, _BATCH = 100, 16


class Masses(NamedTuple):
    shares: Floats
    effective: float  #: So many independent draws would give them as precisely.


def _log_weights(validation: Validation, count: int, rng: np.random.Generator) -> Floats:
    assert validation.surrogate is not None
    theta = validation.surrogate.chain(rng, count)
    return validation.estimator.each(theta)[0] - validation.surrogate.logp(theta)


def _log_constant(validation: Validation, rng: np.random.Generator) -> float:
    assert validation.surrogate is not None
    return validation.surrogate.log_total(rng) + validation.estimator.missing_constant(rng)


def weigh(modes: Sequence[Validation], rng: np.random.Generator) -> Masses:
    """Add points to the mode that makes the shares least certain, until they are precise."""
    announce("Weighing the modes")
    constants = [_log_constant(mode, rng) for mode in modes]
    # One batch says too little about its own error.
    logs = [_log_weights(mode, 2 * _BATCH, rng) for mode in modes]
    for done in range(_MOST_BATCHES + 1):
        means = [np.logaddexp.reduce(own) - np.log(len(own)) for own in logs]
        shares = special.softmax(np.add(means, constants))
        squared_errors = np.nan_to_num([len(own) * special.softmax(own).var() for own in logs])
        # Those errors are relative. These are the shares' variances, over that of one draw.
        variances = squared_errors * shares * (1 - shares)
        if (effective := 1 / (variances.sum() + 1e-300)) > _EFFECTIVE or done == _MOST_BATCHES:
            break
        announce("Weighing the modes", f"{sum(map(len, logs))} points", effective, _EFFECTIVE)
        worst = int(np.argmax(variances / list(map(len, logs))))
        logs[worst] = np.append(logs[worst], _log_weights(modes[worst], _BATCH, rng))
    return Masses(shares, float(effective))
