"""PyMC's samplers with their defaults, between `gf.marginalize` and `gf.recover`.

Each runs in a new process, and is compared with a long run of `gf.fit(exact=True)`. Pathfinder
needs pymc-extras, which may need an environment of its own with an earlier PyMC.
"""

import logging
import time
import warnings

import numpy as np
import pymc as pm
from everyday import peak_bytes
from latent_speed import least_ess
from running import QUIET, run_with_data, timed
from scipy import special
from speed import apart
from tables import report, rounded

import pymc_gf as gf

SIZES = {"counts": 1500, "binary": 2500, "Tweedie": 20_000}
SEED = {"random_seed": 1, "progressbar": False}


def build(family, size):
    """Return a model with a field and 40 groups. The Tweedie's field lies on a mesh."""
    rng = np.random.default_rng(0)
    X, group = rng.random((size, 2)), rng.integers(40, size=size)
    [f] = gf.factorize(pm.gp.cov.Matern32(2, ls=0.2), X, sigma=1e-3).sample(1, random_seed=0)
    truth = 0.5 + f + rng.normal(0, 0.5, 40)[group]
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", -1.5, 0.5), pm.LogNormal("eta", 0, 0.5)
        gp = gf.Latent(cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls))
        if family == "Tweedie":
            mesh = gf.Mesh.rectangle([-0.2, -0.2], [1.2, 1.2], 24)
            gp = gf.MeshField(mesh, gf.spectra.Matern(ls, eta=eta))
        u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=40)
        total = pm.Normal("level") + u[group] + gp.prior("f", X)
        if family == "counts":
            pm.Poisson("y", pm.math.exp(total), observed=rng.poisson(np.exp(truth)))
        elif family == "binary":
            pm.Bernoulli("y", logit_p=total, observed=rng.random(size) < special.expit(truth))
        else:
            y = rng.gamma(rng.poisson(np.exp(truth / 2)), np.exp(truth / 2))
            phi, p = pm.LogNormal("phi", 0.5, 0.5), pm.Uniform("p", 1, 2)
            gf.Tweedie("y", pm.math.exp(total), phi, p, observed=y)
    return model


def pathfinder():
    import pymc_extras

    return pymc_extras.fit(method="pathfinder", **SEED)


WAYS = {
    "`gf.fit`": None,
    "NUTS": lambda: pm.sample(nuts_sampler="pymc", **SEED),
    "nutpie": lambda: pm.sample(nuts_sampler="nutpie", **SEED),
    "mean-field ADVI": lambda: pm.fit(**SEED).sample(random_seed=1),
    "full-rank ADVI": lambda: pm.fit(method="fullrank_advi", **SEED).sample(random_seed=1),
    "Pathfinder": pathfinder,
}


def moments(found, names=None):
    """Return the means and sds of the scalars, and those of the field."""
    scalars = np.array([found[n].values for n in names or found.data_vars if found[n].ndim == 2])
    return [np.array([x.mean(axis=(0, 1)), x.std(axis=(0, 1))]) for x in (scalars.T, found["f"])]


def run(way, family, size, exact_draws=None):
    """Return the moments, the seconds, the GB added, the ESS of `ls`, and the attributes."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    idle, start, model = peak_bytes(), time.perf_counter(), build(family, size)
    if WAYS[way] is None:
        idata = gf.fit(exact_draws or 500, exact=bool(exact_draws) or None, model=model, **SEED)
    else:
        with gf.marginalize(model, progressbar=False):
            idata = gf.recover(WAYS[way](), **SEED)
    cost = time.perf_counter() - start, (peak_bytes() - idle) / 1e9
    return moments(idata.posterior), *cost, least_ess(idata, ["ls"]), dict(idata.sample_stats.attrs)


def gaps(found, exact):
    """Return the errors of means, in sds, and of sds: the largest, or the field's mean square."""
    scalars, field = (np.abs(one - true) / true[1] for one, true in zip(found, exact, strict=True))
    return np.maximum(scalars.max(axis=1), np.sqrt(np.mean(field**2, axis=1)))


def ways(size=None, **_):
    rows = []
    for family, own in SIZES.items():
        exact = apart(run, "`gf.fit`", family, size or own, 1200)[0]
        for way in WAYS:
            found, seconds, memory, _, attrs = apart(run, way, family, size or own)
            given = "{given} | {given_mean_shift:.2f} sd, {given_sd_change:.0%}"
            rows.append(
                f"{size or own:,} {family} | {way} | {seconds:.0f} s | {memory:.2f} GB | "
                + (given.format_map(attrs) if "given" in attrs else "|")
                + " | {:.2f} sd, {:.0%}".format(*gaps(found, exact))
            )
            print(rows[-1], flush=True)
    header = "data | way | time | memory | its draws were | their error | the result's"
    report("samplers-ways", header, *rows)


def whole(size=1500, draws=30, **_):
    """nutpie on the whole model is too slow for an ESS, so all its draws count as effective."""
    _, seconds, _, effective, _ = apart(run, "nutpie", "counts", size)
    settings = {"nuts_sampler": "nutpie", "chains": 2, "model": build("counts", size), **QUIET}
    rate, peer = effective / seconds, 2 * draws / timed(pm.sample, draws, tune=draws, **settings)[1]
    row = f"under {rounded(peer)} | {rate:.0f}, over {rounded(rate / peer)} times as many"
    report("samplers-whole", "on the whole model | on the marginalised one", row)


if __name__ == "__main__":
    run_with_data(__doc__, {"ways": ways, "whole": whole}, {})
