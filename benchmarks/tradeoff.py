"""Error against time for every method, beside GPBoost and `pm.gp.HSGP`: the manual's figure.

The error is that of the log-likelihood, as a root mean square over exact draws. The time is that of
one log-likelihood, with no gradient and after planning.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from reference import CASES, points
from running import gpboost_model
from scipy import linalg
from speed import seconds

import pymc_gf as gf
from pymc_gf._graph.tools.evaluate import QUICK

DRAWS = 4
SETTINGS = {
    "HMatrix": [gf.HMatrix(rho) for rho in (1, 2, 3, 4)],
    "SparseCholesky": [gf.SparseCholesky(count) for count in (10, 30, 60)],
    "SparseCholesky(rho)": [gf.SparseCholesky(rho=rho) for rho in (5, 7)],
    "Wavelet": [gf.Wavelet(threshold) for threshold in (2e-3, 5e-4)],
    "AdaptiveHMatrix": [gf.AdaptiveHMatrix(tol) for tol in (1e-1, 1e-2, 1e-4)],
}


def ours(method, case, X):
    ls, y = pt.dscalar(), pt.dvector()
    with pm.Model():
        gp = gf.Marginal(cov_func=type(case.kernel())(2, ls=ls), method=method)
        variable = gp.marginal_likelihood("y", X, X[:, 0], case.sigma, jitter=0)
    function, rng = (
        pytensor.function([ls, y], pm.logp(variable, y), mode=QUICK),
        np.random.default_rng(0),
    )
    # A lengthscale that differs in its last digits keeps any method from reusing its factor.
    return lambda y: function(case.ls * (1 + 1e-13 * rng.random()), y)


def by_gpboost(count, case, X):
    model = gpboost_model(X, case.nu, count)
    return lambda y: -model.neg_log_likelihood(np.array([case.noise_variance, 1.0, case.ls]), y)


def by_hsgp(m, case, X):
    """PyMC's basis with its coefficients integrated out, and the basis's Gram matrix kept."""
    kernel = gf.cov.Matern(2, ls=case.ls, nu=case.nu)
    with pm.Model():
        parts = pm.gp.HSGP(m=[m, m], c=1 + 4 * case.ls, cov_func=kernel).prior_linearized(X)
    basis, scale = pytensor.function([], parts, mode=QUICK)()
    gram, noise = basis.T @ basis, case.noise_variance

    def log_likelihood(y):
        root = linalg.cholesky(scale * gram * scale[:, None] / noise + np.eye(m * m), lower=True)
        white = linalg.solve_triangular(root, scale * (y @ basis) / noise, lower=True)
        logdet = len(y) * np.log(2 * np.pi * noise) + 2 * np.log(root.diagonal()).sum()
        return -(logdet + y @ y / noise - white @ white) / 2

    return log_likelihood


def measure(case, n, contenders):
    """Return the seconds and the error of each setting of each contender."""
    X = points("square", n)
    root = linalg.cholesky(case.covariance(X), lower=True)
    white = np.random.default_rng(0).standard_normal((DRAWS, n))
    exact = -(n * np.log(2 * np.pi) + (white**2).sum(axis=1)) / 2 - np.log(root.diagonal()).sum()
    Y, found = white @ root.T, {}
    for name, (make, settings) in contenders.items():
        for setting in settings:
            function = make(setting, case, X)
            with np.errstate(all="ignore"):
                error = np.sqrt(np.mean(([function(y) for y in Y] - exact) ** 2))
            time = seconds(lambda function=function: function(Y[0]), 1)
            found.setdefault(name, []).append((time, error))
            print(f"{name}, {setting}: {time:.3f} s, error {error:.2g}", flush=True)
    return found


def main(n=8000, output=Path(__file__).parents[1] / "docs" / "tradeoff.png"):
    contenders = {name: (ours, settings) for name, settings in SETTINGS.items()}
    contenders |= {"GPBoost": (by_gpboost, [10, 30, 60]), "pm.gp.HSGP": (by_hsgp, [20, 40, 60])}
    figure, axes = plt.subplots(
        1, 4, figsize=(14, 4), sharex=True, sharey=True, layout="constrained"
    )
    for axis, (label, case) in zip(axes, CASES.items(), strict=True):
        print(f"Case {label}")
        for name, results in measure(case, n, contenders).items():
            axis.loglog(*np.transpose(results), "o-" if name in SETTINGS else "s--", label=name)
        title = f"{label}: nu {case.nu}, ls {case.ls},\nnoise variance {case.noise_variance}"
        axis.set(title=title, xlabel="seconds", ylim=(1e-4, 1e4))
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("error in the log-likelihood")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(output, dpi=90)


if __name__ == "__main__":
    main()
