"""Pareto-smoothed importance weights, from either major version of ArviZ."""

import warnings

import numpy as np

from ..jit import Floats


def smoothed_weights(log_weights: Floats) -> tuple[Floats, float]:
    """Return weights that add up to one, and the Pareto k of their tail; NaN if they have none."""
    logs, k = log_weights - log_weights.max(), np.nan
    if len(np.unique(logs.round(9))) > len(logs) / 2 >= 12:
        import arviz

        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if arviz.__version__.startswith("0."):
                logs, k = arviz.psislw(logs)
            else:
                from arviz_stats.base import array_stats

                # It expects log-likelihoods, whose negatives are the log weights.
                logs, k = array_stats.psislw(-logs)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum(), float(k)
