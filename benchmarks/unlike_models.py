"""Eight unlike models with a latent field. Each takes the number of points and makes its data."""

import numpy as np
import pymc as pm
from reference import matern, points, simulate
from scipy import special

import pymc_gf as gf


def truth(n, seed, ls=0.2, nu=1.5):
    """Return points, a field of unit variance at them, and a generator for the data."""
    X, rng = points("square", n), np.random.default_rng(seed)
    return X, simulate(matern(X, X, nu, ls) + 1e-6 * np.eye(n), rng), rng


def field(X, name="f", kernel=pm.gp.cov.Matern32, method=None, sd=1.0):
    """Return a field on a tree of several levels."""
    ls, eta = pm.LogNormal(f"{name}_ls", -1.6, 0.5), pm.LogNormal(f"{name}_sd", np.log(sd), 0.5)
    method = method or gf.HMatrix(leaf_size=len(X) // 10)
    return gf.Latent(cov_func=eta**2 * kernel(2, ls=ls), method=method).prior(name, X)


def counts(n):
    """Negative binomial counts with covariates and groups."""
    X, f, rng = truth(n, 1)
    Z, group = rng.standard_normal((n, 2)), rng.integers(15, size=n)
    mean = np.exp(Z @ [0.4, -0.3] + rng.normal(0, 0.5, 15)[group] + 0.7 * f)
    with pm.Model() as model:
        u, b = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=15), pm.Normal("b", shape=2)
        mu, alpha = pm.math.exp(Z @ b + u[group] + field(X)), pm.LogNormal("alpha", 1, 0.7)
        pm.NegativeBinomial("y", mu=mu, alpha=alpha, observed=rng.poisson(rng.gamma(3, mean / 3)))
    return model


def binary(n):
    """Presence and absence on a rough field, where the Laplace approximation is weakest."""
    X, f, rng = truth(n, 2, nu=0.5)
    with pm.Model() as model:
        logit = pm.Normal("b") + field(X, kernel=pm.gp.cov.Matern12, sd=2.0)
        pm.Bernoulli("y", logit_p=logit, observed=rng.random(n) < special.expit(2.5 * f))
    return model


def zero_inflated(n):
    """Counts with extra zeros, whose log density is not concave."""
    X, f, rng = truth(n, 3)
    y = rng.poisson(np.exp(0.5 + 0.6 * f)) * (rng.random(n) < 0.7)
    with pm.Model() as model:
        mu = pm.math.exp(pm.Normal("b") + field(X, method=gf.SparseCholesky()))
        pm.ZeroInflatedPoisson("y", psi=pm.Beta("psi", 2, 2), mu=mu, observed=y)
    return model


def outliers(n):
    """Student's t, with a covariate."""
    X, f, rng = truth(n, 4)
    z = rng.standard_normal(n)
    with pm.Model() as model:
        mu, y = pm.Normal("b") * z + field(X), 0.5 * z + f + rng.standard_t(4, n)
        pm.StudentT("y", nu=4, mu=mu, sigma=pm.LogNormal("sigma", 0, 0.5), observed=y)
    return model


def shares(n):
    """Proportions, with a random walk over the years that is scaled by hand."""
    X, f, rng = truth(n, 5)
    year = rng.integers(12, size=n)
    p = special.expit(0.6 * f + rng.normal(0, 0.2, 12).cumsum()[year])
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk("walk", sigma=1, init_dist=pm.Normal.dist(), shape=12)
        mu = pm.math.sigmoid(pm.LogNormal("step", -1.5, 0.5) * walk[year] + field(X))
        nu = pm.LogNormal("nu", 1.5, 0.5)
        pm.Beta("y", mu=mu, nu=nu, observed=rng.beta(5 * p, 5 * (1 - p)).clip(1e-6, 1 - 1e-6))
    return model


def varying_noise(n):
    """Two predictors a row: a second field drives the noise."""
    (X, f, rng), g = truth(n, 6), truth(n, 7, ls=0.3)[1]
    y = rng.normal(0.7 * f, np.exp(0.4 * g))
    with pm.Model() as model:
        pm.Normal("y", field(X), pm.math.exp(field(X, "g", sd=0.4)), observed=y)
    return model


def censored(n):
    """Measurements with a limit of detection."""
    X, f, rng = truth(n, 8)
    with pm.Model() as model:
        normal = pm.Normal.dist(pm.Normal("b") + field(X), pm.LogNormal("sigma", 0, 0.5))
        pm.Censored("y", normal, lower=-0.3, upper=None, observed=rng.normal(f).clip(-0.3))
    return model


def two_surveys(n):
    """Sparse counts and binomial trials that share a field, with effects that sum to zero."""
    X, f, rng = truth(n, 9)
    half, crew = n // 2, rng.integers(5, size=n // 2)
    caught = rng.poisson(np.exp(f[:half] - 0.7 + np.linspace(-0.5, 0.5, 5)[crew]))
    seen = rng.binomial(3, special.expit(0.8 * f[half:]))
    with pm.Model() as model:
        shared, effect = field(X), pm.ZeroSumNormal("crew", 0.5, shape=5)
        rate = pm.math.exp(pm.Normal("b") + effect[crew] + shared[:half])
        pm.Poisson("caught", rate, observed=caught)
        pm.Binomial("seen", 3, logit_p=pm.LogNormal("k", 0, 0.4) * shared[half:], observed=seen)
    return model


MODELS = {
    build.__name__: build
    for build in (
        counts,
        binary,
        zero_inflated,
        outliers,
        shares,
        varying_noise,
        censored,
        two_surveys,
    )
}
