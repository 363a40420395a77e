"""Stacks of fields beside published fits in space and time.

`--data` is a folder with dogfish, snowy_owls and jura, as ``.csv.gz``. Times include building.
"""

import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from latent_speed import coarse_mesh, least_ess, mesh_on
from running import QUIET, run_with_data
from scipy.cluster.vq import kmeans2
from tables import cells, report

import pymc_gf as gf


def fit_beside(mesh, build, published, shown, draws):
    """Return a table of the first `shown` of the `published` values. Name any that is far off."""
    start = time.perf_counter()
    with warnings.catch_warnings():
        # The published meshes are coarse.
        warnings.filterwarnings("ignore", "The mesh is too coarse")
        model = build()
    settings = QUIET | {"compute_convergence_checks": True, "var_names": list(published)}
    idata = gf.fit(draws, check=False, cores=2, model=model, **settings)
    print(f"The modes' shares: {idata.sample_stats.attrs['mode_shares']}")
    seconds, effective = time.perf_counter() - start, least_ess(idata, published)
    found = {n: np.quantile(idata.posterior[n].values, [0.5, 0.05, 0.95]) for n in published}
    outside = [name for name, (_, low, high) in found.items() if not low < published[name] < high]
    print(f"Published values outside our 90% intervals: {outside}")
    names = list(published)[:shown]
    ours = cells(names, lambda name: "{:.3g} ({:.3g} to {:.3g})".format(*found[name]))
    return (
        f"| vertices | time | ESS | {' | '.join(names)}",
        f"`gf.fit` | {len(mesh.vertices)} | {seconds:.0f} s | {effective:.0f} | {ours}",
        f"sdmTMB, published | | | | {cells(map(published.get, names), str)}",
    )


def delta_model(tows, mesh):
    """The Poisson-link delta-lognormal model, with a spatial field and AR1 fields in each part."""
    X, year = tows[["X", "Y"]].to_numpy(), (tows.year - tows.year.min()).to_numpy()
    depth, steps = np.log(tows.depth.to_numpy()), year.max()
    depth = (depth - depth.min()) / np.ptp(depth)
    # Cosines whose sds fall as a second-order random walk's do, as a penalised spline's.
    waves = np.cos(np.pi * depth[:, None] * np.arange(1, 9)) / np.arange(1, 9) ** 2
    waves -= waves.mean(axis=0)

    def predictor(part, axes):
        def scale(name, median=1.0):
            return pm.LogNormal(f"{name} {part}", np.log(median), 1)

        # The range of the SPDE literature is twice the lengthscale.
        ls, rho = scale("range", 30) / 2, pm.Uniform(f"rho {part}", -1, 1)
        spatial, yearly = (
            gf.MeshField(mesh, gf.spectra.Matern(ls, eta=scale(name)), anisotropy=axes)
            for name in ("spatial sd", "yearly sd")
        )
        fields = spatial.prior(f"spatial {part}", X)
        fields += yearly.prior(f"yearly {part}", X, steps + 1, across=gf.AR1(rho), index=year)
        sd, memory = scale("trend sd", 0.3), pm.Uniform(f"trend rho {part}", -1, 1)
        settings = {"sigma": sd * pm.math.sqrt(1 - memory**2), "init_dist": pm.Normal.dist(0, sd)}
        trend = pm.AR(f"trend {part}", memory[None], steps=steps, **settings)
        smooth = waves @ pm.Normal(f"waves {part}", 0, scale("smooth sd"), shape=8)
        smooth += pm.Normal(f"slope {part}", 0, 5) * (depth - depth.mean())
        return pm.Normal(f"intercept {part}", 0, 10) + smooth + trend[year] + fields

    with pm.Model() as model:
        v = pm.Normal("stretch", 0, 1.5, shape=2)
        length = pm.math.sqrt((v**2).sum())
        pm.Deterministic("ratio of the axes", (pm.math.sqrt(1 + length**2) + length) ** 2)
        pm.Deterministic("angle", pt.arctan2(v[1], v[0]) * 90 / np.pi % 180)
        log_groups = np.log(tows.area_swept.to_numpy()) + predictor(1, gf.stretch(v))
        groups, catch = pm.math.exp(log_groups), tows.catch_weight.to_numpy()
        log_met, sigma = pt.log1mexp(-groups), pm.LogNormal("dispersion", 0, 1)
        pm.Bernoulli("met", logit_p=groups + log_met, observed=catch > 0)
        mu = log_groups + predictor(2, gf.stretch(v)) - log_met - sigma**2 / 2
        pm.LogNormal("catch", mu[catch > 0], sigma, observed=catch[catch > 0])
    return model


def dogfish(data, size=None, knots=200, draws=500, **_):
    """Beside sdmTMB's fit, whose mesh has 200 knots from k-means."""
    tows = pd.read_csv(data / "dogfish.csv.gz")
    X = tows[["X", "Y"]].to_numpy()
    mesh = mesh_on(kmeans2(X, knots, minit="++", seed=0)[0], X, 40.0)
    # sdmTMB prints the axes of the squared stretch, whose ratio is 10.5.
    published = {"rho 1": 0.74, "rho 2": 0.22, "dispersion": 1.10, "angle": 130}
    published |= {"ratio of the axes": 3.24, "range 1": 56.7, "range 2": 13.3}
    published |= {"spatial sd 1": 0.82, "spatial sd 2": 0.41, "yearly sd 1": 1.34}
    published |= {"yearly sd 2": 0.82, "intercept 1": 2.35, "intercept 2": 2.20}
    tows = tows.sample(size or len(tows), random_state=0)
    table = fit_beside(mesh, lambda: delta_model(tows, mesh), published, 2, draws)
    report("stacks-dogfish", *table)


def owls_model(counts, mesh):
    X, nao = counts[["X", "Y"]].to_numpy(), counts.nao.to_numpy()
    year = (counts.year - counts.year.min()).to_numpy()
    with pm.Model() as model:
        ls = pm.LogNormal("range", np.log(15), 0.7) / 2

        def field(name):
            eta = pm.LogNormal(f"{name} sd", 0, 1.5)
            return gf.MeshField(mesh, gf.spectra.Matern(ls, eta=eta))

        slope = pm.Normal("slope", 0, 5) + field("coefficient's").prior("coefficient", X)
        fields = field("spatial").prior("spatial", X)
        fields += field("yearly").prior("yearly", X, year.max() + 1, index=year)
        effects = pm.Normal("year", 0, pm.LogNormal("year sd", -1, 1), shape=int(year.max()) + 1)
        mu = pm.math.exp(pm.Normal("intercept", 0, 20) + slope * nao + effects[year] + fields)
        alpha = pm.LogNormal("dispersion", 0, 1)
        pm.NegativeBinomial("count", mu=mu, alpha=alpha, observed=counts["count"].to_numpy())
    return model


def owls(data, size=None, cutoff=1.5, draws=250, **_):
    """Beside sdmTMB's fit, whose mesh has a `cutoff` of 150 km."""
    counts = pd.read_csv(data / "snowy_owls.csv.gz")
    mesh = coarse_mesh(counts[["X", "Y"]].drop_duplicates().to_numpy(), cutoff)
    published = {"slope": 0.356, "dispersion": 0.46, "coefficient's sd": 0.17, "range": 25.21}
    published |= {"spatial sd": 6.97, "yearly sd": 0.79, "year sd": 0.30, "intercept": -3.23}
    counts = counts.tail(size or len(counts))
    report("stacks-owls", *fit_beside(mesh, lambda: owls_model(counts, mesh), published, 3, draws))


def metals_model(soil, known, ranges, logs):
    """Return the model of cadmium's `known` rows and all nickel and zinc, by range."""
    values = soil[["Cd", "Ni", "Zn"]].to_numpy().T
    values, sites = np.log(values) if logs else values, soil[["Xloc", "Yloc"]].to_numpy()
    seen = np.array([known, *np.ones((2, len(soil)), bool)])
    centre, sd = values.mean(axis=1, where=seen), values.std(axis=1, where=seen)
    (metal, site), level = np.indices(values.shape).reshape(2, -1), (values.T - centre) / sd
    with pm.Model() as model:
        total = pm.Normal("mean", shape=3)[metal]
        for k, typical in enumerate(ranges):
            kernel = pm.gp.cov.Matern12(2, pm.LogNormal(f"ls {k}", np.log(typical), 0.7))
            chol, *_ = pm.LKJCholeskyCov(f"B {k}", n=3, eta=2, sd_dist=pm.LogNormal.dist(-0.5, 0.5))
            gp = gf.Latent(cov_func=kernel, method=gf.SparseCholesky())
            total += gp.prior(f"f {k}", sites[site], 3, across=chol @ chol.T, index=metal)
        pm.Deterministic("cadmium", centre[0] + sd[0] * total[: len(soil)])
        sigma, rows = pm.LogNormal("sigma", -1.5, 0.5, shape=3), np.flatnonzero(seen)
        pm.Normal("y", total[rows], sigma[metal[rows]], observed=level.T[seen])
    return model


def jura(data, size=None, draws=200, **_):
    """Choose a model by a third of the training rows. Report its mean absolute test error."""
    soil = pd.read_csv(data / "jura.csv.gz")
    soil = soil.sample(size or len(soil), random_state=0)
    train = soil[soil.train == 1]

    def error(table, known, ranges, logs):
        model = metals_model(table, known, ranges, logs)
        idata = gf.fit(draws, check=False, var_names=["cadmium"], model=model, **QUIET)
        mean = idata.posterior["cadmium"].values.mean(axis=(0, 1))
        return np.abs((np.exp(mean) if logs else mean) - table.Cd)[~known].mean()

    candidates, known = (
        [((0.5,), False), ((0.5,), True), ((0.1, 1.5), True)],
        np.arange(len(train)) % 3 > 0,
    )
    ranges, logs = min(candidates, key=lambda candidate: error(train, known, *candidate))
    mae = error(soil, (soil.train == 1).to_numpy(), ranges, logs)
    row = f"{len(ranges)} | {'logarithms' if logs else 'raw values'} | {mae:.2f} | 0.46"
    report("stacks-jura", "stacks | on | our error | Alvarez and Lawrence (2011)", row)


if __name__ == "__main__":
    run_with_data(
        __doc__,
        {},
        {"dogfish": dogfish, "owls": owls, "jura": jura},
        draws=(int, "for each chain"),
    )
