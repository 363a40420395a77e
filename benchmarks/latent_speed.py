"""`gf.fit` on large models with latent fields, and on public data, beside its peers.

`--data` is a folder with bei_trees, bei_covariates, dogfish, nyc and nyc_edges, as ``.csv.gz``.
Times include building the model and compiling.
"""

import resource
import time
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from running import QUIET, run_with_data
from scipy import sparse, spatial, stats
from speed import apart
from tables import cells, report, rounded

import pymc_gf as gf


def least_ess(idata, names):
    effective = az.ess(idata, var_names=list(names))
    return min(float(effective[name].min()) for name in names)


def described(idata):
    attrs = idata.sample_stats.attrs
    accepted = float(idata.sample_stats["accepted"].mean())
    return f"{attrs['route']}, audit {attrs['audit_mean_shift']:.2f} sd, {accepted:.0%} accepted"


def survey(n, poisson):
    """Return sites, an intercept and 10 covariates, 200 groups, and counts."""
    rng = np.random.default_rng(0)
    X, group = rng.random((n, 2)), rng.permutation(n) % 200
    Z = np.column_stack([np.ones(n), rng.standard_normal((n, 10))])
    [f] = gf.factorize(pm.gp.cov.Matern32(2, ls=0.1), X, sigma=1e-3).sample(1, random_seed=0)
    mean = np.exp(Z @ np.append(0.5, rng.normal(0, 0.2, 10)) + rng.normal(0, 0.4, 200)[group] + f)
    return X, Z, group, rng.poisson(mean if poisson else rng.gamma(3, mean / 3))


def survey_model(X, Z, group, y, poisson):
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", -2, 1), pm.LogNormal("eta", 0, 1)
        f = gf.Latent(cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls)).prior("f", X)
        u, b = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=200), pm.Normal("b", shape=11)
        mu = pm.math.exp(Z @ b + u[group] + f)
        if poisson:
            pm.Poisson("y", mu, observed=y)
        else:
            pm.NegativeBinomial("y", mu=mu, alpha=pm.LogNormal("alpha", 1, 1), observed=y)
    return model


def fit_survey(n, poisson=False, draws=300):
    """Return the seconds with every variable stored, the least ESS, and the peak memory in GB."""
    data, start = survey(n, poisson), time.perf_counter()
    idata = gf.fit(draws, model=survey_model(*data, poisson), **QUIET)
    seconds = time.perf_counter() - start
    effective = least_ess(idata, ["ls", "eta", "tau", "b", *([] if poisson else ["alpha"])])
    who = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    return seconds, effective, max(resource.getrusage(one).ru_maxrss for one in who) * 1024 / 1e9


def counts(size=20_000, **_):
    """Fit `size` negative binomial counts, and five times as many Poisson counts."""
    row = "{:,} {} | {:.0f} s | {:.0f} | {:.1f} GB"
    few = row.format(size, "negative binomial", *apart(fit_survey, size))
    many = row.format(5 * size, "Poisson", *apart(fit_survey, 5 * size, True))
    report("latent-counts", "counts | time | ESS | memory", few, many)


def trees_model(X, Z, y, pseudo=None):
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", np.log(50), 0.7), pm.LogNormal("eta", 0, 0.5)
        beta = pm.Normal("beta", shape=3)
        # In the mean, the slopes are whitened along with the field, which helps NUTS.
        gp = gf.Latent(
            mean_func=lambda _: beta[0] + Z @ beta[1:],
            cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls),
        )
        f = gp.prior("f", X, pseudo_observations=pseudo)
        pm.Poisson("trees", y.mean() * pm.math.exp(f), observed=y)
    return model


def binned_trees(data, size):
    """Return the centres of about `size` cells, the mean elevation and slope there, and counts."""
    trees, covariates = (pd.read_csv(data / f"bei_{n}.csv.gz") for n in ("trees", "covariates"))
    rows = round(np.sqrt(size / 2))
    edges = np.linspace(0, 1000, 2 * rows + 1), np.linspace(0, 500, rows + 1)
    y = np.histogram2d(trees.x, trees.y, edges)[0].ravel()
    columns = covariates[["x", "y", "elev", "grad"]].to_numpy().T
    Z = stats.binned_statistic_2d(*columns[:2], columns[2:], bins=edges).statistic
    centres = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    return np.reshape(centres, (2, -1)).T, Z.reshape(2, -1).T, y


def bei(data, size=5000, draws=300, peer_draws=120, **_):
    """Return the effective draws of the lengthscale a second: ours, and those of whitened NUTS."""
    X, Z, y = binned_trees(data, size)
    Z, start = stats.zscore(Z), time.perf_counter()
    ours = gf.fit(draws, exact=True, check=False, model=trees_model(X, Z, y), **QUIET)
    rates = [_report_rate(f"gf.fit ({described(ours)})", ours, "ls", start)]
    if peer_draws:
        # The peer gets its pseudo-observations, and a start in the posterior, for nothing.
        f = ours.posterior["f"].values
        mean, precision = f.mean(axis=(0, 1)), y.mean() * np.exp(f).mean(axis=(0, 1))
        pseudo = mean + (y - precision) / precision, precision**-0.5
        centre = {
            n: ours.posterior[n].mean(("chain", "draw")).values for n in ("ls", "eta", "beta")
        }
        start, model = time.perf_counter(), trees_model(X, Z, y, pseudo)
        # A limit on the depth spares it long trajectories while it tunes.
        step = pm.NUTS(model=model, max_treedepth=6, early_max_treedepth=5)
        settings = {"chains": 1, "initvals": centre, "step": step, "model": model}
        peer = pm.sample(peer_draws, tune=2 * peer_draws // 3, **settings, **QUIET)
        rates.append(_report_rate("Whitened NUTS", peer, "ls", start))
        steps = peer.sample_stats
        tuned = least_ess(peer, ["ls"]) / float(steps["perf_counter_diff"].sum())
        report(
            "latent-bei",
            "`gf.fit` | whitened NUTS | without its tuning | its gradients a draw | its ESS",
            f"{cells([*rates, tuned, float(steps['n_steps'].mean())])} | "
            f"{least_ess(peer, ['ls']):.0f}",
        )
    return rates


def _report_rate(label, idata, name, start):
    seconds, effective = time.perf_counter() - start, least_ess(idata, [name])
    draws = idata.posterior[name].values
    print(
        f"{label}: {name} {draws.mean():.3g} (sd {draws.std():.2g}), ESS {effective:.0f} in "
        f"{seconds:.0f} s, {effective / seconds:.2f} a second.",
        flush=True,
    )
    return effective / seconds


def _gaps(published, idata):
    """Return how far the posterior means are from `published` values, in their scales."""
    means = {name: idata.posterior[name].values.mean() for name in published}
    return {name: (means[name] - value) / scale for name, (value, scale) in published.items()}


def coarse_mesh(X, cutoff):
    """Return a mesh like sdmTMB's: on each row that is `cutoff` from all that were kept before."""
    kept = X[:1]
    for place in X:
        if np.linalg.norm(kept - place, axis=1).min() > cutoff:
            kept = np.vstack([kept, place])
    return mesh_on(kept, X, 2 * cutoff)


def mesh_on(knots, X, longest):
    """Return a mesh on the `knots`, and on a ring round `X` whose sides are at most `longest`."""
    # The ring's sides touch the data from 16 directions, moved out by a tenth of their diameter.
    angles = np.arange(16) * np.pi / 8
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    along = X @ normals.T
    reach = along.max(axis=0) + 0.1 * np.ptp(along, axis=0).max()
    ring = np.array([np.linalg.solve(normals[[k - 1, k]], reach[[k - 1, k]]) for k in range(16)])
    # Long sides are split, so that no triangle is a sliver.
    for start, end in zip(ring, np.roll(ring, 1, axis=0), strict=True):
        pieces = int(np.ceil(np.linalg.norm(end - start) / longest))
        knots = np.vstack([knots, np.linspace(start, end, pieces, endpoint=False)])
    return gf.Mesh.mended(knots, spatial.Delaunay(knots).simplices)


def dogfish_model(tows, mesh=None):
    """A spatial field and yearly ones: on the `mesh`, or else at the tows themselves."""
    with pm.Model() as model:
        # The range of the SPDE literature is twice the lengthscale.
        ls = pm.LogNormal("range", np.log(40), 1) / 2
        sds = {name: pm.LogNormal(name, 0.5, 1) for name in ("spatial sd", "yearly sd")}

        def field(name, sd, rows):
            if mesh is None:
                process = gf.Latent(cov_func=sd**2 * gf.cov.Matern(2, ls=ls, nu=1))
            else:
                process = gf.MeshField(mesh, gf.spectra.Matern(ls=ls, nu=1.0, eta=sd))
            return process.prior(name, rows[["X", "Y"]].to_numpy())

        years = [field(f"year {year}", sds["yearly sd"], own) for year, own in tows.groupby("year")]
        fields = field("spatial", sds["spatial sd"], tows) + pm.math.concatenate(years)
        depth = np.log(tows.depth.to_numpy())
        trend = pm.Normal("intercept", 0, 100) + pm.Normal("slope", 0, 20) * depth
        gf.Tweedie(
            "catch",
            mu=tows.area_swept.to_numpy() * pm.math.exp(trend + fields),
            phi=pm.LogNormal("dispersion", 1.5, 1),
            p=pm.Uniform("power", 1, 2),
            observed=tows.catch_weight.to_numpy(),
        )
    return model


def dogfish(data, size=None, draws=300, cutoff=10.0, **_):
    """A Tweedie model beside sdmTMB's, whose mesh has a `cutoff` of 10 km. With 0 there is none."""
    tows = pd.read_csv(data / "dogfish.csv.gz")
    mesh = coarse_mesh(tows[["X", "Y"]].to_numpy(), cutoff) if cutoff else None
    tows = tows.sample(size or len(tows), random_state=0).sort_values("year", kind="stable")
    published = {"intercept": (15.23, 1.54), "slope": (-2.37, 0.29), "power": (1.59, 0.05)}
    names = [*published, "dispersion", "range"]
    with warnings.catch_warnings():
        # It is coarse on purpose.
        warnings.filterwarnings("ignore", "The mesh is too coarse")
        model = dogfish_model(tows, mesh)
    idata = gf.fit(draws, check=False, var_names=names, model=model, **QUIET)
    forms = "{:.2f} ± {:.2f}", "{:.2f} ± {:.2f}", "{:.2f}", "{:.2f}", "{:.1f} ± {:.1f}"
    found = zip(forms, (idata.posterior[name].values for name in names), strict=True)
    report(
        "latent-dogfish",
        "| intercept | slope | power | dispersion | range, km",
        "sdmTMB, published | 15.23 ± 1.54 | -2.37 ± 0.29 | 1.59 | 5.84 | 39.5",
        "`gf.fit` | " + " | ".join(form.format(one.mean(), one.std()) for form, one in found),
    )
    return _gaps(published, idata)


def bym2_model(areas, edges):
    n = len(areas)
    W = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (n, n)).toarray().astype(int)
    W += W.T
    variances = np.linalg.inv(np.diag(W.sum(axis=1)) - W + 1 / n).diagonal() - 1 / n
    scale = np.exp(np.log(variances).mean())
    with pm.Model() as model:
        sigma, rho = pm.HalfNormal("sigma"), pm.Beta("rho", 0.5, 0.5)
        theta, phi = pm.Normal("theta", shape=n), pm.ICAR("phi", W=W)
        effect = sigma * (pm.math.sqrt(1 - rho) * theta + pm.math.sqrt(rho / scale) * phi)
        exposure = np.maximum(areas.population.to_numpy(), 10)
        mu = exposure * pm.math.exp(pm.Normal("intercept") + effect)
        pm.Poisson("events", mu, observed=areas.events.to_numpy())
    return model


def new_york(data, draws=1000, peer_draws=1000, **_):
    """The BYM2 model of traffic injuries, beside Stan's published posterior and nutpie's speed."""
    areas, edges = pd.read_csv(data / "nyc.csv.gz"), pd.read_csv(data / "nyc_edges.csv.gz")
    published = {"intercept": (-6.61, 0.0232), "rho": (0.54, 0.04), "sigma": (1.18, 0.0335)}
    model, rates, gaps = bym2_model(areas, edges.to_numpy()), [], []
    for exact in (None, True):
        start = time.perf_counter()
        ours = gf.fit(draws, exact=exact, cores=2, model=model, **QUIET)
        rates.append(_report_rate(f"gf.fit, exact={exact} ({described(ours)})", ours, "rho", start))
        gaps += _gaps(published, ours).values()
    if peer_draws:
        import nutpie

        start = time.perf_counter()
        compiled = nutpie.compile_pymc_model(model)
        peer = nutpie.sample(compiled, draws=peer_draws, chains=2, seed=1, progress_bar=False)
        theirs = _report_rate("nutpie", peer, "rho", start)
        row = cells(rates, lambda rate: f"{rate:.0f}, or {rounded(rate / theirs)} times as many")
        header = "nutpie | `gf.fit` | with `exact=True` | largest gap of either"
        report("latent-nyc", header, f"{theirs:.0f} | {row} | {np.abs(gaps).max():.2f} sd")


if __name__ == "__main__":
    run_with_data(
        __doc__,
        {"counts": counts},
        {"bei": bei, "dogfish": dogfish, "nyc": new_york},
        cutoff=(float, "of the dogfish mesh in km; 0 for no mesh"),
        draws=(int, "for each of our chains, on the public data"),
        peer_draws=(int, "for each chain of NUTS; 0 skips it"),
    )
