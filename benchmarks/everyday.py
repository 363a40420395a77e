"""Everyday fits with default settings, beside those of another checkout.

`--data` is a folder with dogfish.csv.gz. `--release` is the other checkout. Each figure is the CPU
time of a new process with one thread and warm caches, for building the model and fitting it.
"""

import json
import logging
import os
import re
import resource
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from latent_speed import coarse_mesh, least_ess
from running import QUIET, run_with_data
from scipy import signal, spatial, special
from tables import report

import pymc_gf as gf

HERE = Path(__file__).resolve().parent
EFFECTIVE = 400
SURVEYS = "presence", "Tweedie", "yearly fields", "AR1 fields"


def survey_model(kind, data, size=None, cutoff=10.0):
    """Return one of the `SURVEYS` models of the dogfish, each with a spatial field."""
    tows = pd.read_csv(Path(data) / "dogfish.csv.gz")
    mesh = coarse_mesh(tows[["X", "Y"]].to_numpy(), cutoff)
    tows = tows.sample(size or len(tows), random_state=0)
    X, depth = tows[["X", "Y"]].to_numpy(), np.log(tows.depth.to_numpy())
    with pm.Model() as model:
        # The range of the SPDE literature is twice the lengthscale.
        ls = pm.LogNormal("range", np.log(40), 1) / 2

        def field(name, *arguments, **keywords):
            spectrum = gf.spectra.Matern(ls=ls, nu=1.0, eta=pm.LogNormal(f"{name} sd", 0.5, 1))
            return gf.MeshField(mesh, spectrum).prior(name, X, *arguments, **keywords)

        total = pm.Normal("intercept", 0, 100) + pm.Normal("slope", 0, 20) * depth
        total += field("spatial")
        if kind == "yearly fields":
            years, index = np.unique(tows.year, return_inverse=True)
            total += field("yearly", len(years), index=index)
        elif kind == "AR1 fields":
            index, across = (tows.year - tows.year.min()).to_numpy(), pm.Uniform("rho", -1, 1)
            total += field("yearly", index.max() + 1, across=gf.AR1(across), index=index)
        if kind == "presence":
            pm.Bernoulli("present", logit_p=total, observed=tows.present.to_numpy())
        else:
            gf.Tweedie(
                "catch",
                mu=tows.area_swept.to_numpy() * pm.math.exp(total),
                phi=pm.LogNormal("dispersion", 1.5, 1),
                p=pm.Uniform("power", 1, 2),
                observed=tows.catch_weight.to_numpy(),
            )
    return model


def crossed_data(size=73_000):
    """Return covariates, each row's pupil and teacher, and binary marks. Groups vary in size."""
    rng, counts = np.random.default_rng(0), (size * 3000 // 73_000, size * 1100 // 73_000)
    Z = np.column_stack([np.ones(size), rng.normal(size=(size, 3))])
    total, groups = Z @ [0.2, 0.3, -0.2, 0.1], []
    for count, evenness, sd in zip(counts, (3, 1), (0.5, 0.8), strict=True):
        groups.append(rng.choice(count, size, p=rng.dirichlet(np.full(count, evenness))))
        total += rng.normal(0, sd, count)[groups[-1]]
    return Z, np.transpose(groups), rng.random(size) < special.expit(total)


def crossed_model(size):
    Z, groups, y = crossed_data(size)
    with pm.Model() as model:
        total = Z @ pm.Normal("slopes", 0, 2, shape=4)
        for name, group in zip(("pupil", "teacher"), groups.T, strict=True):
            sd = pm.HalfNormal(f"{name} sd")
            total += pm.Normal(name, 0, sd, shape=int(group.max()) + 1)[group]
        pm.Bernoulli("y", logit_p=total, observed=y)
    return model


def years_model(years, side=21, rows=200):
    """Return the model of so many counts a year, on ``(side + 1) * (side + 2)`` vertices."""
    rng, mesh = np.random.default_rng(0), gf.Mesh.rectangle([0, 0], [1, 1], [side, side + 1])
    X, year = rng.random((years * rows, 2)), np.arange(years).repeat(rows)
    steps = gf.MeshField(mesh, gf.spectra.Matern(ls=0.2, eta=0.5)).simulate(years, None, rng)
    fields = signal.lfilter([1], [1, -0.7], steps, axis=0)
    truth = fields[year, spatial.KDTree(mesh.vertices).query(X)[1]]
    with pm.Model() as model:
        spectrum = gf.spectra.Matern(pm.LogNormal("ls", -1.5, 0.5), eta=pm.LogNormal("eta", 0, 1))
        across = gf.AR1(pm.Uniform("rho", -1, 1))
        f = gf.MeshField(mesh, spectrum).prior("f", X, years, across=across, index=year)
        y = rng.poisson(np.exp(1 + truth))
        pm.Poisson("y", pm.math.exp(pm.Normal("level") + f), observed=y)
    return model


def days_model(days):
    """Return the model of five counts a day, on a line of six vertices."""
    rng, day = np.random.default_rng(0), np.arange(5 * days) // 5
    X, steps = rng.random((5 * days, 1)), rng.normal(0, 0.4, (2, days))
    level, slope = signal.lfilter([1], [1, -0.7], steps)[:, day]
    with pm.Model() as model:
        spectrum = gf.spectra.Matern(pm.LogNormal("ls", 0, 0.3), 1.5, pm.LogNormal("eta"))
        field = gf.MeshField(gf.Mesh.interval(0, 1, 5), spectrum)
        f = field.prior("f", X, days, across=gf.AR1(pm.Uniform("rho", -1, 1)), index=day)
        y = rng.poisson(np.exp(1 + level + slope * (X[:, 0] - 0.5)))
        pm.Poisson("y", pm.math.exp(pm.Normal("level") + f), observed=y)
    return model


def cpu_seconds():
    """Return those of this process and of its children."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def peak_bytes():
    """That of `getrusage` would include the parent's."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


class Cost(NamedTuple):
    seconds: float  #: A fit with fewer than `EFFECTIVE` draws is charged in proportion.
    effective: float
    gigabytes: float  #: That the fit adds to the peak of its process.


def measure(builder, *arguments):
    """Fit the model of the function that has this name."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    start, idle = cpu_seconds(), peak_bytes()
    with warnings.catch_warnings():
        # The published meshes are coarse.
        warnings.filterwarnings("ignore", "(?s).*(too coarse|NOT fine enough)")
        model = globals()[builder](*arguments)
        idata = gf.fit(model=model, cores=1, **QUIET | {"compute_convergence_checks": True})
    seconds, added = cpu_seconds() - start, peak_bytes() - idle
    effective = least_ess(idata, [rv.name for rv in model.free_RVs if not rv.ndim])
    return Cost(seconds * max(1.0, EFFECTIVE / effective), effective, added / 1e9)


def measure_in(checkout, *arguments):
    """Return what `measure` does, in a new process with the package of this `checkout`."""
    script = f"import everyday, json; print(json.dumps(everyday.measure(*{arguments!r})))"
    settings = {"PYTHONPATH": f"{checkout}{os.pathsep}{HERE}", "OMP_NUM_THREADS": "1"}
    command, env = [sys.executable, "-P", "-c", script], os.environ | settings
    printed = subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout
    return Cost(*json.loads(printed.splitlines()[-1]))


def warm(checkout, *arguments):
    """As `measure_in`, after a first run that fills the caches."""
    measure_in(checkout, *arguments)
    return measure_in(checkout, *arguments)


def dogfish(data, release=None, size=None, **_):
    """Four models on a mesh of sdmTMB's kind, whose vertices are 10 km apart."""
    rows = []
    for kind in SURVEYS:
        ours = warm(HERE.parent, *(arguments := ("survey_model", kind, str(data), size)))
        rows.append(f"{kind} | {ours.seconds:.1f} s | {ours.effective:.0f}")
        if release:
            theirs = (measure_in if len(rows) > 1 else warm)(release, *arguments).seconds
            print(f"{kind}: {ours.seconds / theirs:.2f} of {theirs:.1f} s", flush=True)
    report("everyday-dogfish", "model | time | ESS", *rows)


def crossed(size=73_000, **_):
    """Pupils and teachers, beside GPBoost's point estimate."""
    import gpboost

    (Z, groups, y), start = crossed_data(size), cpu_seconds()
    settings = {"likelihood": "bernoulli_logit", "num_parallel_threads": 1}
    gpboost.GPModel(group_data=groups, **settings).fit(y=1.0 * y, X=Z)
    peer, ours = cpu_seconds() - start, warm(HERE.parent, "crossed_model", size)
    row = f"{peer:.1f} s | {ours.seconds:.0f} s, {ours.seconds / peer:.1f} times that"
    report("everyday-crossed", "GPBoost | `gf.fit` | ESS", f"{row} | {ours.effective:.0f}")


def lengths(**_):
    """AR1 stacks of two lengths each."""
    rows = []
    for label, builder, few, many in (
        ("506 vertices, {} years", "years_model", 30, 100),
        ("6 vertices, {} days", "days_model", 300, 3000),
    ):
        short, long = (measure_in(HERE.parent, builder, count) for count in (few, many))
        rows += [
            f"{label.format(few)} | {short.seconds:.1f} s | {short.gigabytes:.2f} GB",
            f"{label.format(many)} | {long.seconds / short.seconds:.1f} times that | "
            f"{long.gigabytes / short.gigabytes:.1f} times that",
        ]
    report("everyday-lengths", "stack | time | memory", *rows)


if __name__ == "__main__":
    run_with_data(
        __doc__,
        {"crossed": crossed, "lengths": lengths},
        {"dogfish": dogfish},
        release=(Path, "a checkout to compare with"),
    )
