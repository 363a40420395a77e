"""Fields that the data see through sums, products and solvers.

`--data` is a folder with aristoff_bangerth.json. `--release` is another checkout. Times are CPU
seconds on one thread.
"""

import json
import logging
import os
import signal
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import arviz as az
import forward_models as models
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from everyday import peak_bytes
from latent_speed import least_ess
from reference import matern
from running import run_with_data, side_by_side
from samplers import gaps, moments
from scipy import linalg
from tables import report, rounded

import pymc_gf as gf

KINDS = "groundwater", "district_counts", "district_prevalence", "product"
# Ctrl-C then ends the fit, which returns its last whole run.
MEMBRANE_SECONDS = 120


def fitted(model, **settings):
    """Return the default fit of a model, and its CPU seconds."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    start = time.process_time()
    idata = gf.fit(model=model, cores=1, progressbar=False, random_seed=1, **settings)
    return idata, time.process_time() - start


def _dense_field(root, seen, kernel, X):
    """Return the field by dense algebra, driven by noise that is nearly white after the data.

    The noise would be white if ``root.T @ (level + f)`` were `seen` with unit errors. Whatever
    those are, this only changes variables. In the prior's own white noise, NUTS needs 25 draws or
    more for an effective one of `ls`.
    """
    L = pt.linalg.cholesky(kernel(X) + 1e-8 * np.eye(len(X)))
    S, one, z = root.T @ L, np.eye(len(seen)), pm.Flat("z", shape=len(X))
    R, solve = pt.linalg.cholesky(one + S @ S.T), pt.linalg.solve_triangular
    residual = seen - root.sum(axis=0) * pm.modelcontext(None).named_vars.get("level", 0)
    # The square root of a Kalman update, after Andrews (1968). Its determinant is that of 1 / R.
    gain = solve(R, residual, lower=True) - solve(R + one, S @ z, lower=True)
    white = z + solve(R.T, gain, lower=False) @ S
    pm.Potential("prior", -white @ white / 2 - pt.log(pt.diag(R)).sum())
    return pm.Deterministic("f", L @ white)


def for_nuts(build, idata, step=1e-4):
    """Return the model with a `_dense_field`, from the data's curvature at the posterior mean."""
    flat = build(method=lambda kernel, X: pm.Flat("f", shape=len(X)))
    means = idata.posterior.mean(["chain", "draw"])
    point = {n: means[n].values if n in means else one for n, one in flat.initial_point().items()}
    slope, f = flat.compile_dlogp([flat["f"]]), point["f"]
    hessian = np.array([slope(point | {"f": f + step * e}) for e in np.eye(len(f))]) - slope(point)
    values, vectors = linalg.eigh(-(hessian + hessian.T) / (2 * step))
    kept = values > 1e-3
    root = vectors[:, kept] * np.sqrt(values[kept])
    seen = slope(point) @ root / values[kept] + (f + point.get("level", 0)) @ root
    return build(method=partial(_dense_field, root, seen))


def _against_nuts(kind, side, draws):
    import nutpie

    idata, seconds = fitted(model := (build := partial(getattr(models, kind), side))())
    with warnings.catch_warnings(action="ignore"):
        compiled, start = nutpie.compile_pymc_model(for_nuts(build, idata)), time.process_time()
    settings = {"tune": min(draws, 300), "chains": 1, "seed": 1, "progress_bar": False}
    peer = nutpie.sample(compiled, draws=draws, **settings)
    peer_rate = least_ess(peer, ["ls"]) / (time.process_time() - start)
    names = [name for name in ("ls", "eta", "level", "f") if name in model.named_vars]
    errors = gaps(*(moments(one.posterior, names) for one in (idata, peer)))
    ratio = rounded(least_ess(idata, ["ls"]) / seconds / peer_rate)
    row = (
        f"{kind.replace('_', ' ')} | {idata.sample_stats.attrs['route']} | {seconds:.0f} s | "
        f"{errors[0]:.2f} sd, {errors[1]:.0%} | {least_ess(peer, names[:-1]):.0f} | {ratio}"
    )
    print(row, flush=True)
    return row


def nuts(size=20, draws=1500, **_):
    rows = side_by_side(partial(_against_nuts, side=size, draws=draws), KINDS)
    header = (
        "model | route | time | largest gap | NUTS's least ESS | times NUTS's ESS of `ls` a second"
    )
    report("forward-nuts", header, *rows)


def _large(arguments):
    idata, seconds = fitted(arguments[0](*arguments[1:]))
    effective = least_ess(idata, ["ls", "eta", "level"])
    return f"{seconds:.0f} s | {peak_bytes() / 1e9:.1f} GB | {effective:.0f}"


def districts(size=200, **_):
    each = (models.district_counts, size, 3 * size // 2), (models.cell_counts, size)
    rows = map("{} | {}".format, ("by district", "by cell"), side_by_side(_large, each))
    report("forward-districts", "counts | time | memory | ESS", *rows)


def ray_error(idata, G, y):
    """Return the gap in sds between the field's mean and that of exact algebra, at 40 draws."""
    found, X = idata.posterior, models.cells(round(G.shape[1] ** 0.5))
    rows = np.column_stack([found[name].values.ravel() for name in ("ls", "eta", "sigma")])
    means = []
    for ls, eta, sigma in rows[:: len(rows) // 40]:
        cross = eta**2 * matern(X, X, 1.5, ls) @ G.T
        means.append(cross @ linalg.solve(G @ cross + sigma**2 * np.eye(len(y)), y, assume_a="pos"))
    mean, sd = moments(found, ["ls", "f"])[1]
    return np.sqrt(np.mean(((mean - np.mean(means, axis=0)) / sd) ** 2))


def _rays(size, checkout):
    if checkout is not None:
        code = f"import forward as f; print(f.fitted(f.models.rays({size}, {size // 2})[0])[1])"
        paths = {"PYTHONPATH": os.pathsep.join([str(checkout), str(Path(__file__).parent)])}
        return float(subprocess.check_output([sys.executable, "-Pc", code], env=os.environ | paths))
    model, G, y = models.rays(size, size // 2)
    idata, seconds = fitted(model)
    return seconds, ray_error(idata, G, y)


def rays(size=50, release=None, **_):
    checkouts = [None] if release is None else [None, release]
    (seconds, error), *theirs = side_by_side(partial(_rays, size), checkouts)
    for other in theirs:
        print(f"{seconds / other:.2f} of {other:.0f} s")
    report("forward-rays", "time | the field's gap", f"{seconds:.0f} s | {error:.3f} sd")


def _solves(side):
    idata, seconds = fitted(model := models.groundwater(side, 100))
    effective = least_ess(idata, ["ls", "eta"])
    row = f"{side} x {side} | {seconds:.0f} s | {model.flow.solves:,} | {effective:.0f}"
    print(row, flush=True)
    return row


def groundwater(size=64, **_):
    rows = side_by_side(_solves, [size // 2, size])
    report("forward-groundwater", "cells | time | solves | ESS", *rows)


def membrane(data, **_):
    """The published entries 1 and 8 should agree by symmetry, and do not. They are left out."""
    given, flow = (
        json.loads((data / "aristoff_bangerth.json").read_text("utf-8")),
        models.membrane(),
    )
    with pm.Model() as model:
        logs = pm.Normal("logs", 4, 2, shape=64)
        pm.Deterministic("theta", pm.math.exp(logs))
        heads = models.Function(flow.heads, adjoint=flow.adjoint)(logs)
        pm.Normal("z", heads, 0.05, observed=given["z_hat"])
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.setitimer(signal.ITIMER_PROF, MEMBRANE_SECONDS)
    idata, seconds = fitted(model, integrate=["logs"])
    signal.setitimer(signal.ITIMER_PROF, 0)
    errors = np.hypot(
        az.mcse(idata, var_names=["theta"])["theta"], np.divide(given["two_sigma"], 2)
    )
    found = idata.posterior["theta"].mean(["chain", "draw"])
    scores = np.delete(np.abs((found - given["posterior_mean"]) / errors).values, [1, 8])
    row = (
        f"{seconds:.0f} s | {flow.solves:,} | {least_ess(idata, ['logs']):.0f} | "
        f"{idata.sample_stats.attrs['converged']} | {(scores < 2).sum()} | {scores.max():.1f}"
    )
    header = "time | solves | ESS | `converged` | means within two errors | worst, in errors"
    report("forward-membrane", header, row)


if __name__ == "__main__":
    run_with_data(
        __doc__,
        {"nuts": nuts, "districts": districts, "rays": rays, "groundwater": groundwater},
        {"membrane": membrane},
        release=(Path, "a checkout to compare with"),
        draws=(int, "those of NUTS"),
    )
