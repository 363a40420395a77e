"""Print each method's error against dense algebra, on 4,000 points."""

import numpy as np
import pymc as pm
from reference import CASES, case_divergence, krige, matern, points, simulate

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


def main():
    print("KL in nats for cases A, B, C, D; then the largest kriging errors in mean and sd")
    for name, method in METHODS.items():
        row = [case_divergence(case, points("square", 4000), method) for case in CASES.values()]
        print_row(name, [*row, *kriging_errors(method)])
    for name, method in METHODS.items():
        if method == type(method)():
            print(f"{name}: KL for cases A, B, C on other geometries")
            for geometry in ("clusters", "grid", "tracks", "line", "sphere", "cube"):
                X = points(geometry, 4000)
                print_row(geometry, [case_divergence(CASES[case], X, method) for case in "ABC"])


if __name__ == "__main__":
    main()
