"""Print the error of the default method, with no `metric`, on kernels that are not isotropic."""

import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.gp import cov
from reference import CASES, divergence, points
from running import run_with_data
from tables import cells, report, rounded

import pymc_gf as gf
from pymc_gf._graph.tools.evaluate import QUICK

SIGMA = 0.3


def on(kind, width, ls, *columns, **settings):
    return kind(width, ls=ls, active_dims=list(columns), **settings)


def one_geometry(n):
    """Return kernels that are isotropic in some coordinates, each with `n` points."""
    square, cube = points("square", n), points("cube", n)
    days = np.sort(np.random.default_rng(0).uniform(0, 3650, n))[:, None]
    return {
        "unequal units": (cov.Matern32(2, ls=[100.0, 0.1]), square * [1000, 1]),
        "rotated, 30:1": (gf.cov.Rotated(2, cov.Matern32(2, ls=[0.6, 0.02]), 0.6), square),
        "Matern 5/2 times ExpQuad": (
            on(cov.Matern52, 2, 0.1, 0) * on(cov.ExpQuad, 2, 20.0, 1),
            square * [1, 100],
        ),
        "space times time": (
            on(cov.Matern52, 3, 0.3, 0, 1) * on(cov.ExpQuad, 3, 100.0, 2),
            cube * [1, 1, 240],
        ),
        "warp": (
            cov.WarpedInput(2, cov.Matern32(2, ls=0.5), lambda x: pt.log(x) * np.array([1, 0.2])),
            np.exp(square * [5, 25]),
        ),
        "fading season": (cov.Periodic(1, 365.25, 0.3) * cov.ExpQuad(1, 1500.0), days),
        "fading week": (cov.Periodic(1, 7.0, 0.7) * cov.Matern52(1, 200.0), days),
    }


def rough_product(n):
    """Return a product with an exponential factor, its points, and a good `metric`."""
    kernel = on(cov.Matern32, 3, 0.2, 0, 1) * on(cov.Exponential, 3, 30.0, 2)
    return kernel, points("cube", n) * [1, 1, 100], [0.2, 0.2, 60.0]


def sums(n):
    """Return sums of kernels that share no geometry, each with `n` points."""
    rng, square = np.random.default_rng(0), points("square", n)
    space = on(cov.Matern32, 3, 0.15, 0, 1)
    seasons = 0.5 * cov.Periodic(1, 7.0, 0.7) + cov.Periodic(1, 365.25, 0.5)
    return {
        "space plus a smooth": (
            space + on(cov.ExpQuad, 3, 400.0, 2),
            np.column_stack([square, rng.normal(800, 300, n)]),
        ),
        "space plus groups": (
            space + cov.Coregion(3, B=np.eye(30), active_dims=[2]),
            np.column_stack([square, rng.integers(30, size=n)]),
        ),
        "seasons plus a trend": (seasons + cov.ExpQuad(1, 1000.0), np.arange(1.0 * n)[:, None]),
    }


def kl(kernel, X, *methods):
    """Return the KL divergence of each method from PyMC's own matrix."""
    exact = kernel(X).eval(mode=QUICK) + SIGMA**2 * np.eye(len(X))
    return [divergence(exact, gf.factorize(kernel, X, method=m, sigma=SIGMA)) for m in methods]


def build(kernel, X, method=None, sigma=SIGMA):
    """Return the warnings from building a model, and the seconds that it takes."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as seen, pm.Model():
        warnings.simplefilter("always")
        gf.Marginal(cov_func=kernel, method=method).marginal_likelihood("y", X, X[:, 0], sigma)
    return [str(warning.message) for warning in seen], time.process_time() - start


def jason3_error(path):
    """Return the error in the log-likelihood of 1,500 wind speeds, with time in hours."""
    data = pd.read_csv(path)
    data = data.iloc[np.linspace(0, len(data) - 1, 1500).astype(int)]
    X = np.column_stack([gf.sphere_points(data["lon"], data["lat"]), data["time"] / 3600])
    y = (data["windspeed"] - data["windspeed"].mean()).to_numpy()
    kernel = 10 * cov.Matern12(4, ls=[0.19, 0.19, 0.19, 52])
    ours, exact = (gf.factorize(kernel, X, method=m, sigma=0.05) for m in (None, gf.Dense()))
    return (exact.logdet() + y @ exact.solve(y) - ours.logdet() - y @ ours.solve(y)) / 2


def kernels(size=2000, **_):
    kernel, X, metric = rough_product(size)
    rows = []
    for name, problem in (one_geometry(size) | {"rough product": (kernel, X)}).items():
        plain = gf.HMatrix(metric=np.ones(problem[1].shape[1]))
        rows.append(f"{name} | {cells(kl(*problem, gf.HMatrix(), plain))}")
    given, finer = map(rounded, kl(kernel, X, gf.HMatrix(metric=metric), gf.HMatrix(rho=4)))
    rows += f"the same with a given `metric` | {given} |", f"the same with `rho=4` | {finer} |"
    report("geometry-kernels", "kernel | KL | with Euclidean distance", *rows)


def building(size=100_000, **_):
    cases, places = [CASES[name] for name in "ABC"], [points("square", n) for n in (4000, size)]
    found = [build(case.kernel(), X, sigma=case.sigma) for X in places for case in cases]
    seen, times = zip(*found, strict=True)
    row = f"4,000 and {size:,} | {sum(map(len, seen))} | {max(times):.2f} s"
    report("geometry-building", "points | warnings | longest time", row)


def jason3(data, **_):
    row = f"1,500 | {abs(jason3_error(data / 'jason3.csv.gz')):.2f}"
    report("geometry-jason3", "rows | error in the log-likelihood", row)


if __name__ == "__main__":
    run_with_data(__doc__, {"kernels": kernels, "building": building}, {"jason3": jason3})
