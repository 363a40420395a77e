"""`gf.fit`'s surrogate and audit on curved posteriors, against importance sampling.

The posteriors are those of Matern fields under Whittle's likelihood, which has the ridges of the
true one and costs next to nothing. Two in three have a free smoothness, and ranges go up to twice
the domain.
"""

import argparse
from typing import NamedTuple

import numpy as np
import tables
from scipy import special

from pymc_gf._fit.search.modes import Search
from pymc_gf._fit.stages import prepare


class Whittle:
    """A target for `gf.fit`'s stages: the logs of ``eta``, ``ls``, ``sigma`` and perhaps ``nu``."""

    latent, is_exact, evaluations = None, True, 0

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.n = rng.choice([200, 1500, 10_000])
        self.truth = rng.uniform([0, -2.5, -3, -1.4], [0, 0.7, -0.5, 0.7])
        edges = np.unique(np.geomspace(1, self.n, 60).astype(int))
        self.counts, self.frequency2 = np.diff(edges), 2 * np.pi * (edges[1:] + edges[:-1] - 1.5)
        self.squares = self.spectrum(self.truth) * rng.chisquare(self.counts)
        self.start = np.array([0, -1, 0, -0.3])[: 3 + (seed % 3 > 0)]

    def spectrum(self, x):
        eta, ls, sigma, *nu = np.exp(x.T)[..., None]
        [nu] = nu or [np.exp(self.truth[3])]
        kappa2 = 2 * nu / ls**2
        field = 4 * np.pi * nu * kappa2**nu * (kappa2 + self.frequency2) ** (-nu - 1)
        return self.n * eta**2 * field + sigma**2

    def value(self, x):
        """`x` is one point, or one a row. ``sigma`` is half-normal, and the others log-normal."""
        spectrum, (eta, ls, sigma, *nu) = self.spectrum(x), x.T
        squares = eta**2 + (ls + 1) ** 2 + np.exp(2 * sigma) + sum(4 * (v + 0.3) ** 2 for v in nu)
        data = (self.counts * np.log(spectrum) + self.squares / spectrum).sum(axis=-1)
        return sigma - (squares + data) / 2

    def laplace_value(self, x):
        self.evaluations += 1
        return self.value(x)

    def laplace(self, x):
        self.evaluations += 1
        found = self.value(x + 1e-20j * np.eye(len(x)))
        return found[0].real, found.imag * 1e20


class Outcome(NamedTuple):
    """The route, and the largest errors of the surrogate alone, in sds of the parameters."""

    route: str
    evaluations: int
    mean: float
    sd: float
    quantile: float


def summary(x, log_weights):
    """Return means, sds, and the 2.5% and 97.5% quantiles."""
    weights = special.softmax(np.nan_to_num(log_weights, nan=-np.inf))
    mean = weights @ x
    ends = np.quantile(x, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")
    return mean, np.sqrt(weights @ (x - mean) ** 2), ends


def measure(seed, repeats=10):
    """Return the outcome for one posterior. Its reference has `repeats` times 10,000 points."""
    target, rng = Whittle(seed), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        prepared = prepare(target, Search([target.start]), None, rng)
        route, evaluations = prepared.route, target.evaluations
        if route == "nuts":
            return Outcome(route, evaluations, 0.0, 0.0, 0.0)
        # These points come from a Student's t, whose tails are far heavier than the surrogate's.
        surrogate = prepared.sampler.samplers[0].surrogate.without_tails()
        samples = [surrogate.weighted_sample(rng) for _ in range(repeats)]
        x, claimed = map(np.concatenate, zip(*samples, strict=True))
        true = claimed - surrogate.logp(x) + target.value(x)
    natural = np.exp(np.minimum(x, 50))
    mean, sd, ends = summary(natural, true)
    our_mean, our_sd, our_ends = summary(natural, claimed)
    gaps = (np.abs(gap / sd).max() for gap in (our_mean - mean, our_sd - sd, our_ends - ends))
    return Outcome(route, evaluations, *gaps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=60, help="of posteriors")
    parser.add_argument("--first", type=int, default=0, help="seed")
    options = parser.parse_args()
    outcomes = [measure(options.first + seed) for seed in range(options.count)]
    own = np.array([outcome[1:] for outcome in outcomes if outcome.route == "short cut"])
    row = "{0} | {2:.2f} sd | {3:.0%} | {4:.2f} sd | {1:.0f}".format
    tables.report(
        "ridges",
        f"{len(own)} of {len(outcomes)} posteriors | means | sds | quantiles | evaluations",
        row("median", *np.median(own, axis=0)),
        row("largest", *own.max(axis=0)),
    )
