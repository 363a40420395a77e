"""The marginal likelihood that `gf.fit` reports, against quadrature and importance sampling.

Each reference integrates the parameters on a grid, with SciPy's densities.
"""

import logging

import numpy as np
import pymc as pm
from reference import matern, points, simulate
from running import QUIET
from scipy import special, stats
from tables import report

import pymc_gf as gf

NODES = np.linspace(-7, 7, 141)
LOG_WEIGHTS = special.log_softmax(-(NODES**2) / 2)
#: A standard normal at a coarser step, for the parameters.
GRID, LOG_PRIOR = NODES[30:-30:2], special.log_softmax(-(NODES[30:-30:2] ** 2) / 2)


def groups(family):
    """Return 60 groups with a common level, and the log marginal likelihood."""
    rng = np.random.default_rng(0)
    u = rng.normal(0, 1.2, (60, 1)) + np.zeros(3)
    y = rng.poisson(np.exp(u)) if family == "counts" else rng.random(u.shape) < special.expit(u)
    with pm.Model() as model:
        effects = pm.Normal("u", pm.Normal("level", 0, 0.5), pm.LogNormal("tau", 0, 0.3), shape=60)
        eta = effects[np.arange(180) // 3]
        if family == "counts":
            pm.Poisson("y", pm.math.exp(eta), observed=y.ravel())
        else:
            pm.Bernoulli("y", logit_p=eta, observed=y.ravel())
    logs = []
    for tau in np.exp(0.3 * GRID):
        eta = (0.5 * GRID[:, None] + tau * NODES)[..., None]
        if family == "counts":
            each = eta * y.sum(axis=1) - 3 * np.exp(eta) - special.gammaln(y + 1).sum(axis=1)
        else:
            each = eta * y.sum(axis=1) - 3 * np.logaddexp(0, eta)
        logs.append(special.logsumexp(each + LOG_WEIGHTS[:, None], axis=1).sum(axis=1))
    return model, special.logsumexp(logs + LOG_PRIOR[:, None] + LOG_PRIOR)


def gaussian_field(latent):
    """Return a field on 120 points under Gaussian noise, and the log marginal likelihood."""
    X = points("square", 120)
    y = simulate(matern(X, X, 1.5, 0.3) + 0.09 * np.eye(120))
    with pm.Model() as model:
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1.2, 0.4))
        sigma, method = pm.LogNormal("sigma", -1.2, 0.2), gf.HMatrix(rho=4, leaf_size=32)
        if latent:
            pm.Normal("y", gf.Latent(cov_func=cov, method=method).prior("f", X), sigma, observed=y)
        else:
            gf.Marginal(cov_func=cov, method=method).marginal_likelihood("y", X, y, sigma)
    logs = []
    for ls in np.exp(-1.2 + 0.4 * GRID):
        spectrum, axes = np.linalg.eigh(matern(X, X, 1.5, ls))
        sds = np.sqrt(spectrum + np.exp(-1.2 + 0.2 * GRID)[:, None] ** 2)
        logs.append(stats.norm.logpdf(y @ axes, 0, sds).sum(axis=1))
    return model, special.logsumexp(logs + LOG_PRIOR[:, None] + LOG_PRIOR)


def counted_field(draws=5000):
    """Return a field on 60 points under counts, and the log marginal likelihood."""
    X, rng = points("square", 60), np.random.default_rng(0)
    y = rng.poisson(np.exp(0.5 + simulate(matern(X, X, 1.5, 0.3))))
    with pm.Model() as model:
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1.2, 0.4))
        gp = gf.Latent(cov_func=cov, method=gf.HMatrix(rho=4, leaf_size=16))
        pm.Poisson("y", pm.math.exp(0.5 + gp.prior("f", X)), observed=y)
    logs = []
    for ls in np.exp(-1.2 + 0.4 * GRID):
        prior, f = stats.multivariate_normal(cov=matern(X, X, 1.5, ls) + 1e-6 * np.eye(60)), 0 * y
        for _ in range(30):
            covariance = np.linalg.inv(np.linalg.inv(prior.cov) + np.diag(rate := np.exp(0.5 + f)))
            f = covariance @ (y - rate + rate * f)
        proposal = stats.multivariate_normal(f, (covariance + covariance.T) / 2)
        F = proposal.rvs(draws, rng)
        weights = stats.poisson.logpmf(y, np.exp(0.5 + F)).sum(axis=1) + prior.logpdf(F)
        logs.append(special.logsumexp(weights - proposal.logpdf(F)) - np.log(draws))
    return model, special.logsumexp(logs + LOG_PRIOR)


MODELS = {
    "binary groups": lambda: groups("binary"),
    "counts in groups": lambda: groups("counts"),
    "`Marginal`": lambda: gaussian_field(False),
    "`Latent`, Gaussian data": lambda: gaussian_field(True),
    "`Latent`, counts": counted_field,
}


def measure(name, **settings):
    """Return the reference, our gap to it, and the standard error that we report."""
    model, true = MODELS[name]()
    found = gf.fit(5, model=model, cores=1, check=False, **QUIET | settings).sample_stats.attrs
    return true, found["log_marginal_likelihood"] - true, found["log_marginal_likelihood_error"]


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rows = ("{} | {:.2f} | {:+.2f} | {:.2f}".format(name, *measure(name)) for name in MODELS)
    report("evidence", "model | reference | gap | our standard error", *rows)
