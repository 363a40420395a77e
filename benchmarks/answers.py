"""The time to a posterior and to its predictions beside GPBoost, and whether they are right.

`--data` is a folder with house and kaust2021_nu15, as ``.csv.gz``. Times include building.
"""

import logging
import warnings
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from inference import gaussian_model
from latent_speed import least_ess
from reference import CASES, matern, points, simulate
from running import QUIET, gpboost_model, run_with_data, side_by_side, timed
from tables import report

import pymc_gf as gf

CASE = CASES["B"]
METHODS = {"SparseCholesky": gf.SparseCholesky(), "HMatrix": gf.HMatrix()}


def simulated(n):
    X = points("square", n)
    return X, gf.factorize(CASE.kernel(), X, sigma=CASE.sigma).sample(1, random_seed=0)[0]


def gpboost_fit(X, y):
    model = gpboost_model(X)
    model.fit(y)
    return model


def fit_gaussian(X, y, method):
    model, gp = gaussian_model(X, y, CASE, method)
    return gp, gf.fit(model=model, **QUIET)


def speed(size=100_000, **_):
    """Fit case B, and predict at as many new points."""
    (X, y), Xnew = simulated(size), points("square", size, seed=1)
    peer, fit_time = timed(gpboost_fit, X, y)
    _, predict_time = timed(peer.predict, gp_coords_pred=Xnew, predict_var=True)
    rows = [f"GPBoost | {fit_time:.0f} s | | | {predict_time:.0f} s |"]
    for name, method in METHODS.items():
        (gp, idata), seconds = timed(fit_gaussian, X, y, method)
        found, predicting = timed(gp.predict_posterior, idata, Xnew, progressbar=False)
        rows.append(
            f"`{name}()` | {seconds:.0f} s, {seconds / fit_time:.2f} of that | "
            f"{idata.sample_stats.attrs['evaluations']} | "
            f"{least_ess(idata, ['ls', 'eta', 'sigma']):.0f} | {predicting:.0f} s, "
            f"{predicting / predict_time:.1f} of that | {found.attrs['evaluations']}"
        )
    report("answers-speed", "| fit | evaluations | ESS | prediction | its factorisations", *rows)


def design(size=100_000, plain_draws=200, **_):
    """Compare the default prediction with one that factorises at each of other draws."""
    (X, y), Xnew = simulated(size), points("square", size, seed=1)
    rows = []
    for name, method in METHODS.items():
        gp, idata = fit_gaussian(X, y, method)
        found, plain = (
            gp.predict_posterior(idata, Xnew, draws=draws, random_seed=seed, progressbar=False)
            for seed, draws in enumerate(["auto", plain_draws])
        )
        gap = max(float(one.max()) for one in (abs(found - plain) / plain["sd"]).values())
        rows.append(f"`{name}()` | {gap:.3f} sd")
    report("answers-design", "method | gap at the worst point", *rows)


def house(data, **_):
    """Predict at the published estimates, beside the authors' exact predictions."""
    table = pd.read_csv(data / "house.csv.gz")
    X, known = table[["long", "lat"]].to_numpy(), (table.set == "train").to_numpy()
    y = table.log_price.to_numpy()[known]
    with pm.Model():
        gp = gf.Marginal(cov_func=0.48967779 * pm.gp.cov.Matern32(2, ls=618.21557))
        gp.marginal_likelihood("y", X[known], y - y.mean(), sigma=np.sqrt(0.07871528))
    mean, variance = gp.predict(X[~known], diag=True, pred_noise=True)
    sd = np.sqrt(table.exact_var[~known])
    gaps = (mean - table.exact_mean[~known]) / sd, np.sqrt(variance) / sd - 1
    found = np.sqrt(np.mean(np.square(gaps), axis=1))
    row = f"{known.sum():,} | {len(mean):,} | {found.max():.3f} sd"
    report("answers-house", "known prices | predicted | error", row)
    return found


def kaust(data, size=None, **_):
    """Fit the smoothness too, and compare the 95% intervals with the true values."""
    table = pd.read_csv(data / "kaust2021_nu15.csv.gz").query("train == 1")
    table = table.sample(size or len(table), random_state=0)
    with pm.Model():
        variance, scale = pm.LogNormal("variance", 0, 1), pm.LogNormal("scale", -2.3, 1)
        nu = pm.LogNormal("nu", 0, 0.5)
        # Their argument of the Bessel function is the distance over `scale`.
        cov = variance * gf.cov.Matern(2, ls=scale * pm.math.sqrt(2 * nu), nu=nu)
        gp = gf.Marginal(cov_func=cov, method=gf.SparseCholesky())
        X, y = table[["x", "y"]].to_numpy(), table.Measure.to_numpy()
        gp.marginal_likelihood("y", X, y, sigma=0, jitter=1e-10)
        idata, seconds = timed(gf.fit, 500, **QUIET)
    truth = {"variance": 1.5, "scale": 0.06324, "nu": 1.5}
    ends = {name: np.quantile(idata.posterior[name].values, [0.025, 0.975]) for name in truth}
    held = sum(low < truth[name] < high for name, (low, high) in ends.items())
    row = "{:,} | {:.0f} s | {} of 3 | {:.3f} to {:.3f}".format(len(X), seconds, held, *ends["nu"])
    report("answers-kaust", "points | time | true values covered | interval of `nu`", row)


def free_smoothness(seed, size):
    """Return the model of a field of random smoothness, with a range of up to twice the domain."""
    rng, X = np.random.default_rng(seed), points("square", size, seed=seed)
    nu, ls, sigma = np.exp(rng.uniform(np.log([0.3, 0.05, 0.05]), np.log([2.5, 1.0, 0.6])))
    y = simulate(matern(X, X, nu, ls) + sigma**2 * np.eye(size), seed)
    with pm.Model() as model:
        nu, ls = pm.LogNormal("nu", -0.3, 0.5), pm.LogNormal("ls", -1, 1)
        cov = pm.LogNormal("eta", 0, 1) ** 2 * gf.cov.Matern(2, ls=ls, nu=nu)
        gf.Marginal(cov_func=cov).marginal_likelihood("y", X, y, sigma=pm.HalfNormal("sigma"))
    return model


def fit_free_smoothness(seed, size):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with warnings.catch_warnings(record=True) as caught:
        idata = gf.fit(model=free_smoothness(seed, size), check=False, cores=1, **QUIET)
    summary, route = az.summary(idata, round_to=4), idata.sample_stats.attrs["route"]
    return summary.ess_bulk.min(), summary.r_hat.max(), route, len(caught)


def ridges(size=600, count=20, **_):
    """Fit `count` such fields with the default settings."""
    results = side_by_side(partial(fit_free_smoothness, size=size), range(count))
    effective, r_hat, routes, _ = zip(*results, strict=True)
    short = routes.count("short cut")
    report(
        "answers-ridges",
        "fields | least ESS | largest R-hat | by the short cut | by NUTS",
        f"{count} | {min(effective):.0f} | {max(r_hat):.3f} | {short} | {routes.count('nuts')}",
    )


if __name__ == "__main__":
    run_with_data(
        __doc__,
        {"speed": speed, "design": design, "ridges": ridges},
        {"house": house, "kaust": kaust},
        plain_draws=(int, "to compare the design with"),
    )
