"""Time the compiled log density and gradient beside `pm.gp` and GPBoost, in one run.

Run it with nothing else on the machine. Name parts to run only those.
"""

import argparse
import inspect
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
from reference import CASES, points
from running import gpboost_model
from tables import report, rounded

import pymc_gf as gf

METHODS = {"HMatrix": gf.HMatrix(), "SparseCholesky": gf.SparseCholesky()}


def seconds(task, repeats=5):
    """Return the median time of `task`, after one call to warm up."""
    task()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def data(n):
    X = points("square", n)
    return X, np.sin(9 * X[:, 0]) + np.random.default_rng(1).normal(0, CASES["B"].sigma, n)


def build(n, method, latent=False, free_nu=False):
    """Return a Matern 3/2 model with free parameters; with `pm.gp` if `method` is None."""
    X, y = data(n)
    module, settings = (gf, {"method": method}) if method else (pm.gp, {})
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", np.log(0.1), 0.1), pm.LogNormal("eta", 0, 0.1)
        sigma = pm.LogNormal("sigma", np.log(CASES["B"].sigma), 0.1)
        if free_nu:
            kernel = gf.cov.Matern(2, ls=ls, nu=pm.LogNormal("nu", np.log(1.5), 0.1))
        else:
            kernel = pm.gp.cov.Matern32(2, ls=ls)
        settings["cov_func"] = eta**2 * kernel
        if latent:
            pm.Normal("y", module.Latent(**settings).prior("f", X), sigma, observed=y)
        else:
            module.Marginal(**settings).marginal_likelihood("y", X, y, sigma=sigma)
    return model


def gradient_task(model):
    """Return a call of the function that NUTS uses."""
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    start = pm.blocking.DictToArrayBijection.map(model.initial_point()).data
    start = start + np.random.default_rng(2).normal(0, 0.01, len(start))
    value, gradient = function(start)
    assert np.isfinite(value) and np.isfinite(gradient).all()
    return lambda: function(start)


def gradient_seconds(model, repeats=5):
    return seconds(gradient_task(model), repeats)


def apart(task, *arguments):
    """Run `task` in a process of its own, so that the peak memory is its own and is given back."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(task, *arguments).result()


def _pymc_seconds(latent):
    return gradient_seconds(build(4000, None, latent), 3)


def against_pymc():
    rows = []
    for latent, name in (False, "Marginal"), (True, "Latent"):
        peer = apart(_pymc_seconds, latent)
        rows.append(f"`{name}` | {peer:.2f} s")
        for method in *METHODS.values(), gf.Wavelet():
            ours = gradient_seconds(build(4000, method, latent), 21)
            rows[-1] += f" | {ours * 1e3:.0f} ms, {rounded(peer / ours)} times faster"
    report("speed-pymc", "4,000 points | `pm.gp` | `HMatrix` | `SparseCholesky` | `Wavelet`", *rows)


def small_fields():
    rows = []
    for n in (65, 250):
        rows.append(f"{n} sites")
        for latent in (False, True):
            peer, ours = (gradient_seconds(build(n, m, latent), 301) for m in (None, gf.HMatrix()))
            rows[-1] += f" | {ours * 1e3:.2f} ms, {ours / peer:.2f} of `pm.gp`'s"
    report("speed-small", "| `Marginal` | `Latent`", *rows)


def against_gpboost():
    X, y = data(100_000)

    peer_set_up, model = seconds(lambda: gpboost_model(X), 3), gpboost_model(X)
    peer = seconds(lambda: model.neg_log_likelihood(np.array([0.1, 1.0, 0.1]), y))
    rows = [f"GPBoost | {peer:.2f} s | {peer_set_up:.2f} s | |"]
    for name, method in METHODS.items():
        # Shifted points have no plan yet.
        shifts = iter(range(100))
        planning = seconds(
            lambda m=method, s=shifts: gf.ops.logdet(CASES["B"].kernel(), X + next(s), method=m), 3
        )
        ours = gradient_seconds(build(100_000, method))
        prior = gradient_seconds(build(100_000, method, latent=True))
        free = gradient_seconds(build(100_000, method, free_nu=True))
        rows.append(
            f"`{name}` | {ours:.2f} s, {ours / peer:.2f} of that | {planning:.2f} s, "
            f"{planning / peer_set_up:.2f} of that | {prior / ours:.2f} | {free / ours:.2f}"
        )
    header = "100,000 points | evaluation | set-up | `Latent` / `Marginal` | free / fixed `nu`"
    report("speed-gpboost", header, *rows)


def _at_scale(name):
    small = gradient_seconds(build(100_000, METHODS[name]))
    large = gradient_seconds(build(1_000_000, METHODS[name]), 1 if small > 1 else 5)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return f"{large:.2f} s, {large / small:.1f} times that of 100,000; peak memory {peak:.1f} GB"


def a_million():
    for name in METHODS:
        print(f"1,000,000 points, {name}: {apart(_at_scale, name)}")


def run_parts(parts, description, **options):
    """Run the parts that the command line names, each with those of the `options` that it takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    for name, text in options.items():
        parser.add_argument(f"--{name}", help=text)
    given = vars(parser.parse_args())
    for part in given["parts"] or parts:
        taken = options.keys() & inspect.signature(parts[part]).parameters
        parts[part](**{name: given[name] for name in taken})


if __name__ == "__main__":
    parts = {"pymc": against_pymc, "small": small_fields, "gpboost": against_gpboost}
    run_parts(parts | {"million": a_million}, __doc__)
