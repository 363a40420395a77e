"""Print each method's error against dense algebra, on 4,000 points, and at a large size."""

from functools import partial

import numpy as np
import pymc as pm
from reference import CASES, case_divergence, krige, matern, points, simulate
from speed import run_parts

import pymc_gf as gf

METHODS = {f"HMatrix(rho={rho})": gf.HMatrix(rho=rho) for rho in (2, 3, 4)}
METHODS |= {f"SparseCholesky({m})": gf.SparseCholesky(m) for m in (10, 30, 60)}
METHODS |= {"SparseCholesky(rho=6)": gf.SparseCholesky(rho=6), "Wavelet()": gf.Wavelet()}


def kriging_errors(method, n=4000):
    """Return the largest errors in mean and sd at 500 new points, for case B."""
    case, X, Xnew = CASES["B"], points("square", n), points("square", 500, seed=1)
    covariance = case.covariance(X)
    y = simulate(covariance)
    cross, prior = (matern(Xnew, other, case.nu, case.ls) for other in (X, Xnew))
    mean, spread = krige(covariance, cross, prior, y)
    with pm.Model():
        gp = gf.Marginal(cov_func=case.kernel(), method=method)
        gp.marginal_likelihood("y", X, y, sigma=case.sigma)
        found, variance = gp.predict(Xnew, diag=True)
    return np.abs(found - mean).max(), np.abs(np.sqrt(variance) - np.sqrt(spread.diagonal())).max()


def print_row(label, numbers):
    print(f"| {label} | " + " | ".join(f"{number:.2g}" for number in numbers) + " |", flush=True)


def cases():
    print("KL in nats for cases A, B, C, D; then the largest kriging errors in mean and sd")
    for name, method in METHODS.items():
        row = [case_divergence(case, points("square", 4000), method) for case in CASES.values()]
        print_row(name, [*row, *kriging_errors(method)])


def geometries():
    for name, method in METHODS.items():
        if method == type(method)():
            print(f"{name}: KL for cases A, B, C on other geometries")
            for geometry in ("clusters", "grid", "tracks", "line", "sphere", "cube"):
                X = points(geometry, 4000)
                print_row(geometry, [case_divergence(CASES[case], X, method) for case in "ABC"])


def estimated_divergence(case, X, method, reference, draws):
    """Return half the variance of the log density ratio, which is KL while errors are slight."""
    factorize = partial(gf.factorize, case.kernel(), X, sigma=case.sigma)
    finer, ours = factorize(method=reference), factorize(method=method)
    Y = finer.sample(draws, random_seed=0).T
    return np.var(np.sum(Y * (ours.solve(Y) - finer.solve(Y)), axis=0) / 2, ddof=1) / 2


def large():
    print("HMatrix() against rho=4 on 100,000 points, from 40 draws: cases A, B, C, D")
    settings = points("square", 100_000), gf.HMatrix(), gf.HMatrix(rho=4), 40
    print_row("KL", [estimated_divergence(case, *settings) for case in CASES.values()])


if __name__ == "__main__":
    run_parts({"cases": cases, "geometries": geometries, "large": large}, __doc__)
