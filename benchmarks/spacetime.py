"""The two space-time set-ups of Gorshechnikova's thesis, section 5.2.2, from exact draws.

The covariance is ``exp(-3 h / (b psi**0.25)) / psi`` with ``psi = 1 + 20 u / a``, plus a nugget.
"""

import argparse

import numpy as np
import pymc as pm
from scipy import interpolate, linalg, stats
from scipy.spatial.distance import cdist

import pymc_gf as gf

NUGGET, METHOD = 0.1, gf.SparseCholesky(60, metric=[5.0, 5.0, 0.4])
LEVELS = [0.025, 0.5, 0.975]
#: The ranges a and b, and Gorshechnikova's mean estimates and RMSPE with H-matrices (Table 5.1).
SET_UPS = {(10, 20): (10.08, 20.1, 0.42), (5, 10): (5.09, 10.05, 0.32)}


def simulate(a, b, sites, times, replicates):
    """Return shuffled points, draws, and the errors of exact kriging for the last tenth."""
    rng = np.random.default_rng(0)
    places, instants = rng.uniform(0, 20, (sites, 2)), 0.1 * np.arange(times)
    X = rng.permutation(np.column_stack([places.repeat(times, axis=0), np.tile(instants, sites)]))
    matrix = np.empty((len(X), len(X)))
    for row, point in zip(matrix, X, strict=True):
        psi = 1 + 20 * np.abs(X[:, 2] - point[2]) / a
        row[:] = np.exp(-3 * cdist([point[:2]], X[:, :2])[0] / (b * psi**0.25)) / psi
    matrix.flat[:: len(X) + 1] += NUGGET
    root = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    white, used = rng.standard_normal((replicates, len(X))), len(X) * 9 // 10
    return X, white @ root.T, white[:, used:] @ root[used:, used:].T


def kernel(a, b):
    return gf.cov.Gneiting(3, ls_space=b / 3, ls_time=a / 20)


def by_nuts(X, y, draws):
    """Return the posterior's `LEVELS` for a and for b, and the errors on the last tenth."""
    used = len(X) * 9 // 10
    with pm.Model():
        ranges = pm.LogNormal("ranges", np.log(10), 1.0, shape=2)
        gp = gf.Marginal(cov_func=kernel(ranges[0], ranges[1]), method=METHOD)
        gp.marginal_likelihood("y", X[:used], y[:used], sigma=np.sqrt(NUGGET))
        idata = pm.sample(draws, tune=100, chains=2, random_seed=0, progressbar=False)
    found = gp.predict_posterior(idata, X[used:], draws=10, random_seed=0, progressbar=False)
    quantiles = np.quantile(idata.posterior["ranges"], LEVELS, axis=(0, 1)).T
    return quantiles, y[used:] - found["mean"].values


def by_quadrature(X, Y, truth, method=METHOD):
    """Return the same posterior's levels for each row of `Y`: shape (replicates, 2, 3)."""
    used, (knots, fine) = len(X) * 9 // 10, (np.linspace(-0.25, 0.25, k) for k in (6, 501))
    X, Y, logp = X[:used], Y[:, :used].T, []
    for ranges in truth * np.exp(
        np.stack(np.meshgrid(knots, knots, indexing="ij"), -1).reshape(-1, 2)
    ):
        factor = gf.factorize(kernel(*ranges), X, method=method, sigma=np.sqrt(NUGGET))
        prior = stats.norm.logpdf(np.log(ranges / 10)).sum()
        logp.append(prior - (factor.logdet() + (Y * factor.solve(Y)).sum(axis=0)) / 2)
    quantiles = []
    for surface in np.transpose(logp).reshape(-1, 6, 6):
        surface = interpolate.RectBivariateSpline(knots, knots, surface)(fine, fine)
        weights = np.exp(surface - surface.max())
        totals = (weights.sum(axis=axis).cumsum() / weights.sum() for axis in (1, 0))
        quantiles.append([np.interp(LEVELS, total, fine) for total in totals])
    return np.array(truth)[:, None] * np.exp(quantiles)


def intervals(quantiles):
    return ", ".join(f"{mid:.2f} ({low:.2f} to {high:.2f})" for low, mid, high in quantiles)


def main(nuts):
    for truth, published in SET_UPS.items():
        X, Y, exact_errors = simulate(*truth, sites=80, times=200, replicates=100)
        low, mid, high = (found := by_quadrature(X, Y, truth)).transpose(2, 0, 1)
        print(f"a, b = {truth}; published estimates and RMSPE: {published}")
        print("  100 draws: mean estimates", mid.mean(axis=0).round(2), end="; ")
        print("95% intervals cover", ((low < truth) & (truth < high)).sum(axis=0))
        print("  first draw, by quadrature:", intervals(found[0]), flush=True)
        used = len(X) * 9 // 10
        with pm.Model():
            gp = gf.Marginal(cov_func=kernel(*mid[0]), method=METHOD)
            gp.marginal_likelihood("y", X[:used], Y[0, :used], sigma=np.sqrt(NUGGET))
            errors = Y[0, used:] - gp.predict(X[used:], diag=True)[0]
        ours, exact = (np.sqrt(np.mean(e**2)) for e in (errors, exact_errors[0]))
        print(
            f"  its RMSPE {ours:.3f}; of exact kriging at the true ranges {exact:.3f}", flush=True
        )
        if nuts:
            print("  by NUTS:", intervals(by_nuts(X, Y[0], 300)[0]), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nuts", action="store_true", help="sample the first draw's posterior too")
    main(parser.parse_args().nuts)
