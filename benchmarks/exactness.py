"""Whether the default `gf.fit` ends with the posterior of the model as written.

Gaps are those of the logs of ``ls``, ``eta`` and ``sigma``, in their sds.
"""

import logging
import os
import signal
import threading
import time
import warnings
from functools import partial
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import quadrature
from running import run_with_data, side_by_side
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist
from tables import report

import pymc_gf as gf

QUIET = {"progressbar": False, "random_seed": 1}
KERNELS, NAMES = list(quadrature.PROFILES), ("ls", "eta", "sigma")
#: For each parameter: PyMC's distribution and SciPy's.
PRIORS = {
    "usual": [(partial(pm.Gamma, alpha=2, beta=1), stats.gamma(2))]
    + [(partial(pm.HalfCauchy, beta=5), stats.halfcauchy(scale=5))] * 2,
    "vague": [(partial(pm.LogNormal, mu=0, sigma=2), stats.lognorm(2))] * 3,
    "too short": [(partial(pm.LogNormal, mu=-7, sigma=2), stats.lognorm(2, scale=np.exp(-7)))]
    + [(partial(pm.HalfNormal, sigma=2), stats.halfnorm(scale=2))] * 2,
}


class Gaps(NamedTuple):
    mean: float
    sd: float
    share: float
    modes: int  #: Those with at least 2% of the mass.
    method: str
    warnings: int


def field(X, kernel, ls, rng):
    covariance = quadrature.PROFILES[kernel](cdist(X, X) / ls) + 1e-9 * np.eye(len(X))
    return linalg.cholesky(covariance, lower=True) @ rng.standard_normal(len(X))


def model_of(X, y, kernel, priors, method=None):
    with pm.Model() as model:
        ls, eta, sigma = (prior(name) for name, (prior, _) in zip(NAMES, priors, strict=True))
        cov = eta**2 * getattr(pm.gp.cov, kernel)(X.shape[1], ls=ls)
        gp = gf.Marginal(cov_func=cov, method=method)
        gp.marginal_likelihood("y", X, y, sigma=sigma)
    return model, gp


def fit_and_compare(X, y, kernel, priors, lengths, draws, beyond):
    """Return the process, its fit, and the gaps that lie `beyond` so many Monte Carlo errors."""
    logging.getLogger("pymc").setLevel(logging.ERROR)

    def log_prior(*logs):
        return sum(own.logpdf(np.exp(x)) + x for x, (_, own) in zip(logs, priors, strict=True))

    with warnings.catch_warnings(record=True) as caught:
        model, gp = model_of(X, y, kernel, priors)
        idata = gf.fit(draws, model=model, cores=1, **QUIET)
    exact = quadrature.posterior(X, y, kernel, log_prior, lengths)
    logs = np.log([idata.posterior[name].values for name in NAMES])
    errors = np.array([[az.mcse(x, method=m) for x in logs] for m in ("mean", "sd")]).reshape(2, 3)
    gaps = np.abs([logs.mean(axis=(1, 2)) - exact.mean, logs.std(axis=(1, 2)) - exact.sd])
    mean, sd = (np.maximum(gaps - beyond * errors, 0) / exact.sd).max(axis=1)
    true, ours = exact.shares(logs[0].ravel())
    share = np.abs(true - ours) - beyond * np.sqrt(np.abs(true * (1 - true)) / logs[0].size)
    method = idata.sample_stats.attrs["methods"].removesuffix(" for y")
    return gp, idata, Gaps(mean, sd, max(share.max(), 0), (true > 0.02).sum(), method, len(caught))


def two_scales(seed, size):
    """Compare on a trend and a ripple, whose size is about that at which it starts to show."""
    rng, dim, kernel = np.random.default_rng(seed), 1 + seed % 3, KERNELS[(seed + seed // 12) % 4]
    X, priors = rng.random((size, dim)), list(PRIORS.values())[seed // 3 % 3]
    short = min(0.12, rng.uniform(1, 3) * size ** (-1 / dim))
    y = field(X, kernel, rng.uniform(0.3, 0.6), rng) + rng.normal(0, 0.2, size)
    y += rng.uniform(0.15, 0.6) * field(X, "ExpQuad", short, rng)
    lengths = np.arange(np.log(short / 4), 1.5, 0.6)
    return fit_and_compare(X, y, kernel, priors, lengths, 500, beyond=2)[2]


def _two_scales(case):
    found = two_scales(*case)
    print(case, found, flush=True)
    return found


def modes(count=60, first=0, **_):
    """Models of 50 to 5,000 points in one to three dimensions, with vague or ill-centred priors."""
    sizes = [5000, 3000, 2000, *np.geomspace(1600, 50, 57).astype(int).tolist()][-count:]
    found = list(side_by_side(_two_scales, enumerate(sizes, first)))
    mean, sd, share = np.max([one[:3] for one in found], axis=0)
    several, warned = sum(one.modes > 1 for one in found), sum(one.warnings > 0 for one in found)
    report(
        "exactness-modes",
        "models | with several modes | warned | means | sds | a mode's share",
        f"{count} | {several} | {warned} | {mean:.2f} sd | {sd:.0%} | {share:.2f}",
    )


def hard_field(seed, size, draws=2000):
    """Return the gaps on a precise, smooth or volume-filling field, and that of its predictions."""
    rng = np.random.default_rng(seed)
    dim, kernel, ls, sigma = [
        (2, "Matern32", 0.1, 0.01),
        (2, "ExpQuad", 0.06, 0.01),
        (3, "Matern32", 0.25, 0.1),
        (2, "Matern52", 0.15, 0.01),
        (3, "ExpQuad", 0.2, 0.1),
    ][seed % 5]
    X, Xnew, ls = rng.random((size, dim)), rng.random((300, dim)), ls * rng.uniform(0.8, 1.25)
    y = field(X, kernel, ls, rng) + rng.normal(0, sigma, size)
    priors = [
        (partial(pm.LogNormal, mu=np.log(median), sigma=0.7), stats.lognorm(0.7, scale=median))
        for median in (ls, 1.0, sigma)
    ]
    lengths = np.log(ls) + np.linspace(-0.1, 0.1, 3)
    gp, idata, gaps = fit_and_compare(X, y, kernel, priors, lengths, draws, beyond=0)
    ours, exact = (
        one.predict_posterior(idata, Xnew, draws=2, **QUIET)
        for one in (gp, model_of(X, y, kernel, priors, gf.Dense())[1])
    )
    moved = max(np.sqrt(((ours - exact) ** 2 / exact["sd"] ** 2).mean()).values())
    return gaps, float(moved)


def _hard_field(case):
    found = hard_field(*case)
    print(case, found, flush=True)
    return found


def refinement(count=20, first=0, **_):
    """Fields of 2,000 to 4,000 points, on which the first setting of the default may not do."""
    sizes = (2000 + 2000 * np.linspace(1, 0, count) ** 3).astype(int).tolist()
    gaps, moved = zip(*side_by_side(_hard_field, list(enumerate(sizes, first))), strict=True)
    mean, sd = np.max([one[:2] for one in gaps], axis=0)
    refined = sum(one.method != str(gf.HMatrix()) for one in gaps)
    report(
        "exactness-refinement",
        "fields | refined | means | sds | predictions",
        f"{count} | {refined} | {mean:.2f} sd | {sd:.0%} | {max(moved):.3f} sd",
    )


def separated_groups(seed=0, groups=70, rows=5):
    """Return the ESS of the sd of groups that are all zeros or all ones, and a quantile's error."""
    group, prior = np.repeat(np.arange(groups), rows), stats.halfnorm(scale=10)
    with pm.Model():
        u = pm.Normal("u", 0, pm.HalfNormal("sd", 10), shape=groups)
        pm.Bernoulli("y", logit_p=u[group], observed=group % 2)
        idata = gf.fit(cores=1, progressbar=False, random_seed=seed)
    sds, nodes = np.linspace(0.1, 120, 2400), np.linspace(-8, 8, 4001)
    each = special.expit(np.outer(sds, nodes)) ** rows @ special.softmax(-(nodes**2) / 2)
    exact = np.interp(
        0.975, special.softmax(groups * np.log(each) + prior.logpdf(sds)).cumsum(), sds
    )
    draws = idata.posterior["sd"].values
    error = (np.quantile(draws, 0.975) - exact) / az.mcse(draws, method="quantile", prob=0.975)
    return float(az.ess(draws)), idata.sample_stats.attrs["steps_a_draw"], float(error)


def separation(**_):
    row = "{:.0f} | {} | {:.1f}".format(*separated_groups())
    report("exactness-separation", "ESS | steps a draw | the quantile, in Monte Carlo errors", row)


def interruptions(count=200, **_):
    """Send SIGINT at random moments of a fit, and count the draws that it had finished."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rng, finished = np.random.default_rng(0), []
    X = rng.random((40, 1))
    y = np.sin(6 * X[:, 0]) + rng.normal(0, 0.3, 40)
    model = model_of(X, y, "Matern32", PRIORS["vague"])[0]
    settings = {"model": model, "cores": 1, "exact": True, "tune": 0, **QUIET}
    fit = partial(gf.fit, 150, callback=lambda **_: finished.append(1), **settings)
    first, started = fit().posterior["ls"].values, time.perf_counter()
    fit()
    seconds, late, lost, waits = time.perf_counter() - started, 0, 0, []
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for delay in rng.uniform(0, seconds, count):
        timer, idata = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)), None
        finished.clear()
        started = time.perf_counter()
        try:
            timer.start()
            idata = fit()
            waits.append(time.perf_counter() - started - delay)
            timer.join()
        except KeyboardInterrupt:
            waits.append(time.perf_counter() - started - delay)
        kept = 0 if idata is None else idata.posterior["ls"].size
        late, lost = late + bool(finished), lost + max(len(finished) - kept, 0)
    same = np.array_equal(first, fit().posterior["ls"].values)
    report(
        "exactness-interruptions",
        "interruptions | after the first draw | draws lost | longest wait | the next fit",
        f"{count} | {late} | {lost} | {max(waits):.1f} s | {'the same' if same else 'differs'}",
    )
    return late, lost, same


if __name__ == "__main__":
    run_with_data(
        __doc__,
        {
            "modes": modes,
            "refinement": refinement,
            "separation": separation,
            "interruptions": interruptions,
        },
        {},
        first=(int, "seed"),
        count=(int, "of models or interruptions"),
    )
