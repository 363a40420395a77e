"""Sums of unlike parts: their error beside dense algebra, and their time beside one field.

Time it with nothing else on the machine. Name parts to run only those.
"""

import numpy as np
import pymc as pm
from pymc.gp import cov
from reference import divergence, krige, simulate
from speed import METHODS, gradient_task, run_parts, seconds
from tables import report

import pymc_gf as gf
from pymc_gf._graph.tools.evaluate import QUICK

SIGMA = 0.3


def problems(n):
    """Return kernels, each with `n` points and then a tenth as many new ones."""
    rng, rows = np.random.default_rng(0), n + n // 10
    place, covariates = rng.random((rows, 2)), rng.standard_normal((rows, 10))
    days = np.arange(float(rows))[:, None]

    def space(width):
        return cov.Matern32(width, 0.15, active_dims=[0, 1])

    def beside(*columns):
        return np.column_stack([place, *columns])

    curve = cov.Matern32(2, 0.1, active_dims=[0])
    return {
        "a smooth of a covariate": (
            space(3) + cov.ExpQuad(3, 400.0, active_dims=[2]),
            beside(800 + 300 * covariates[:, 0]),
        ),
        "a rough function of one": (
            space(3) + cov.Matern32(3, 1.0, active_dims=[2]),
            beside(covariates[:, 0]),
        ),
        "10 slopes": (
            space(12) + cov.Linear(12, c=0.0, active_dims=range(2, 12)),
            beside(covariates),
        ),
        "30 groups": (
            space(3) + cov.Coregion(3, B=np.eye(30), active_dims=[2]),
            beside(rng.integers(30, size=rows)),
        ),
        "a varying coefficient": (
            space(3)
            + cov.Linear(3, c=0.0, active_dims=[2]) * cov.Matern32(3, 0.3, active_dims=[0, 1]),
            beside(covariates[:, 0]),
        ),
        "two seasons and a trend": (
            0.5 * cov.Periodic(1, 7.0, 0.7) + cov.Periodic(1, 365.25, 0.5) + cov.ExpQuad(1, 1e3),
            days,
        ),
        "two fading seasons": (
            cov.Periodic(1, 7.0, 0.7) * cov.ExpQuad(1, 300.0)
            + cov.Periodic(1, 91.3, 0.5) * cov.Matern52(1, 1e3),
            days,
        ),
        "a shared curve and 20 group curves": (
            cov.Matern52(2, 0.3, active_dims=[0])
            + 0.3 * cov.Coregion(2, B=np.eye(20), active_dims=[1]) * curve,
            np.column_stack([place[:, 0], rng.integers(20, size=rows)]),
        ),
        "three correlated outputs": (
            cov.Coregion(
                3, W=np.array([[1.0], [0.7], [-0.5]]), kappa=np.full(3, 0.2), active_dims=[2]
            )
            * space(3),
            beside(rng.integers(3, size=rows)),
        ),
    }


def errors(kernel, points, n, method=None):
    """Return the KL divergence, and the largest errors of predicted means and sds, in sds."""
    K, X, Xnew = kernel(points).eval(mode=QUICK), points[:n], points[n:]
    exact = K[:n, :n] + (SIGMA**2 + 1e-6) * np.eye(n)
    y = simulate(exact)
    mean, covariance = krige(exact, K[n:, :n], K[n:, n:], y)
    gp = gf.Marginal(cov_func=kernel, method=method)
    found, variance = gp.predict(Xnew, diag=True, given={"X": X, "y": y, "sigma": SIGMA})
    sd = np.sqrt(covariance.diagonal())
    kl = divergence(exact, gf.factorize(kernel, X, method=method, sigma=SIGMA))
    return kl, np.abs((found - mean) / sd).max(), np.abs(np.sqrt(variance) / sd - 1).max()


def accuracy(n=2000):
    rows = []
    for name, method in METHODS.items():
        found = {label: errors(*problem, n, method) for label, problem in problems(n).items()}
        kl, mean, _ = np.max(list(found.values()), axis=0)
        others = max(one[0] for label, one in found.items() if label != "two fading seasons")
        rows.append(f"`{name}()` | {kl:.1g} | {others:.1g} | {mean:.1g} sd")
    report("sums-accuracy", "largest | KL | without fading seasons | error of a mean", *rows)


def model(n, slopes, groups, method=None):
    """Return a field with free parameters, beside these numbers of slopes and group effects."""
    rng, width = np.random.default_rng(0), 3 + slopes
    X = np.column_stack(
        [rng.random((n, 2)), rng.integers(groups or 1, size=n), rng.normal(size=(n, slopes))]
    )
    with pm.Model() as built:
        ls, sigma = pm.LogNormal("ls", np.log(0.1), 0.1), pm.LogNormal("sigma", np.log(SIGMA), 0.1)
        kernel = pm.LogNormal("eta") ** 2 * cov.Matern32(width, ls, active_dims=[0, 1])
        if slopes:
            kernel += pm.LogNormal("spread") ** 2 * cov.Linear(width, 0.0, range(3, width))
        if groups:
            kernel += pm.LogNormal("tau") ** 2 * cov.Coregion(
                width, B=np.eye(groups), active_dims=[2]
            )
        y = np.sin(9 * X[:, 0]) + rng.normal(0, SIGMA, n)
        gf.Marginal(cov_func=kernel, method=method).marginal_likelihood("y", X, y, sigma)
    return built


def speed(n=100_000):
    alone, together = (seconds(gradient_task(model(n, *sizes))) for sizes in ((0, 0), (10, 200)))
    header = "points | time with 10 slopes and 200 groups, over space alone"
    report("sums-speed", header, f"{n:,} | {together / alone:.2f}")


if __name__ == "__main__":
    run_parts({"accuracy": accuracy, "speed": speed}, __doc__)
