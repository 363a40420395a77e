"""The scores of Heaton et al. (2019), for Gaussian predictions with 95% intervals."""

import arviz as az
import numpy as np
from scipy import stats


def scores(truth, prediction):
    mean, sd = prediction["mean"].values, prediction["sd"].values
    z = (truth - mean) / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    return {
        "MAE": np.mean(np.abs(truth - mean)),
        "RMSE": np.sqrt(np.mean((truth - mean) ** 2)),
        "CRPS": crps.mean(),
        "interval score": np.mean(sd * (2 * 1.96 + 40 * np.maximum(np.abs(z) - 1.96, 0))),
        "coverage": np.mean(np.abs(z) < 1.96),
    }


def in_words(found):
    return ", ".join(f"{name} {value:.3f}" for name, value in found.items())


def summarise(idata, **selection):
    """Print the posterior's summary, and return it."""
    table = az.summary(idata, round_to=4, **selection)
    print(table[["mean", "sd", "ess_bulk", "r_hat"]].to_string())
    return table
