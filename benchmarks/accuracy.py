"""Print each method's error against dense algebra, on 4,000 points, and at a large size."""

from functools import partial

import numpy as np
import pymc as pm
from reference import CASES, case_divergence, krige, matern, points, simulate
from speed import run_parts
from tables import cells, report

import pymc_gf as gf

METHODS = {"HMatrix()": gf.HMatrix()} | {f"HMatrix(rho={r})": gf.HMatrix(rho=r) for r in (3, 4)}
METHODS |= {"SparseCholesky(10)": gf.SparseCholesky(10), "SparseCholesky()": gf.SparseCholesky()}
METHODS |= {"SparseCholesky(60)": gf.SparseCholesky(60)}
METHODS |= {"SparseCholesky(rho=6)": gf.SparseCholesky(rho=6), "Wavelet()": gf.Wavelet()}
GEOMETRIES = "clusters", "grid", "tracks", "line", "sphere", "cube"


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


def cases():
    rows = []
    for name, method in METHODS.items():
        row = [case_divergence(case, points("square", 4000), method) for case in CASES.values()]
        rows.append(f"`{name}` | {cells([*row, kriging_errors(method)[0]])}")
    report("accuracy-cases", "method | A | B | C | D | kriging", *rows)


def geometries():
    rows, places = [], [points(geometry, 4000) for geometry in GEOMETRIES]
    for name in "HMatrix()", "SparseCholesky()":
        row = [max(case_divergence(CASES[c], X, METHODS[name]) for c in "ABC") for X in places]
        rows.append(f"`{name}` | {cells(row)}")
    report("accuracy-geometries", f"largest of A, B, C | {' | '.join(GEOMETRIES)}", *rows)


def estimated_divergence(case, X, method, reference, draws):
    """Return half the variance of the log density ratio, which is KL while errors are slight."""
    factorize = partial(gf.factorize, case.kernel(), X, sigma=case.sigma)
    finer, ours = factorize(method=reference), factorize(method=method)
    Y = finer.sample(draws, random_seed=0).T
    return np.var(np.sum(Y * (ours.solve(Y) - finer.solve(Y)), axis=0) / 2, ddof=1) / 2


def large():
    settings = points("square", 100_000), gf.HMatrix(), gf.HMatrix(rho=4), 40
    row = cells(estimated_divergence(case, *settings) for case in CASES.values())
    report("accuracy-large", "100,000 points | A | B | C | D", f"`HMatrix()` | {row}")


if __name__ == "__main__":
    run_parts({"cases": cases, "geometries": geometries, "large": large}, __doc__)
