"""`gf.fit`'s short cut against `exact=True`, on varied models of Gaussian data.

Kernels, geometries, noise and means change from seed to seed. Seeds go on until the audit has
passed `--count` of them; the others take the exact sampler by default, and have nothing to show.
"""

import argparse
import itertools
import logging
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
from reference import matern, points, simulate
from running import QUIET, side_by_side
from tables import report

import pymc_gf as gf

GEOMETRIES = "square", "clusters", "grid", "tracks", "line", "sphere", "cube"
KERNELS = {0.5: pm.gp.cov.Matern12, 1.5: pm.gp.cov.Matern32, 2.5: pm.gp.cov.Matern52}


class Gaps(NamedTuple):
    """The largest differences among the parameters, on their natural scale and in their sds."""

    mean: float
    sd: float
    quantile: float


def varied_model(seed, size=250):
    rng, X = np.random.default_rng(seed), points(GEOMETRIES[seed % 7], size, seed)
    nu, dim = list(KERNELS)[seed % 3], X.shape[1]
    ls, sigma = np.exp(rng.uniform(np.log([0.05, 0.1]), np.log([0.3, 0.6])))
    y = simulate(matern(X, X, nu, ls) + sigma**2 * np.eye(len(X)), seed)
    extra = ("free nu", "a lengthscale an axis", "a trend", "nothing")[seed % 4]
    with pm.Model() as model:
        ls = pm.LogNormal("ls", -2, 0.7, shape=dim if extra == "a lengthscale an axis" else ())
        kernel, mean = KERNELS[nu](dim, ls=ls), pm.gp.mean.Zero()
        if extra == "free nu":
            kernel = gf.cov.Matern(dim, ls=ls, nu=pm.LogNormal("nu", 0, 0.4))
        if extra == "a trend":
            mean = pm.gp.mean.Linear(pm.Normal("slopes", shape=dim), pm.Normal("level"))
        noise = pm.HalfNormal("sigma") if seed % 5 < 2 else pm.LogNormal("sigma", -1, 0.7)
        gp = gf.Marginal(mean_func=mean, cov_func=pm.LogNormal("eta", 0, 0.5) ** 2 * kernel)
        gp.marginal_likelihood("y", X, y, sigma=noise)
    return model


def fit(seed, draws, exact=None):
    """Return the route, and the draws with a column for each parameter."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    settings = {"chains": 1, "cores": 1, "check": False, "exact": exact, **QUIET}
    idata = gf.fit(draws, model=varied_model(seed), **settings)
    columns = [values.values.reshape(draws, -1) for values in idata.posterior.data_vars.values()]
    return idata.sample_stats.attrs["route"], np.hstack(columns)


def gaps(ours, exact):
    ends = partial(np.quantile, q=[0.025, 0.975], axis=0)
    measures = partial(np.mean, axis=0), partial(np.std, axis=0), ends
    return Gaps(*(float(np.abs((f(ours) - f(exact)) / exact.std(axis=0)).max()) for f in measures))


def compare(seed, draws):
    """Return the gaps, and those that chance gives; None if the short cut is not taken."""
    if fit(seed, 2)[0] != "short cut":
        return None
    ours, exact = fit(seed, 2 * draws)[1], fit(seed, draws, exact=True)[1]
    # Two halves of one chain differ by twice as much as the whole does from the truth.
    return gaps(ours, exact), np.array(gaps(*np.split(exact, 2))) / 2


def main(count, draws):
    found, seeds = [], itertools.count()
    while len(found) < count:
        batch = list(itertools.islice(seeds, count - len(found)))
        found += filter(None, side_by_side(partial(compare, draws=draws), batch))
    (median, _), (largest, chance) = np.median(found, axis=0), np.max(found, axis=0)
    rows = {"median": median, "largest": largest, "largest Monte Carlo error": chance}
    report(
        "short-cut",
        f"{count} of {next(seeds)} models | means | sds | quantiles",
        *("{} | {:.2f} sd | {:.0%} | {:.2f} sd".format(name, *row) for name, row in rows.items()),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20, help="of models")
    parser.add_argument("--draws", type=int, default=6000, help="exact; the short cut has twice")
    main(**vars(parser.parse_args()))
