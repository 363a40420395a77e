"""Compare posteriors with those of `pm.gp` and `gf.Dense`, on 200 points in a deep tree."""

from functools import partial

import arviz as az
import numpy as np
import pymc as pm
from reference import matern, points, simulate
from speed import run_parts

import pymc_gf as gf


def build(family, n, method=None):
    """Return the model with `pymc_gf` and this `method`, or with `pm.gp` if there is none."""
    rng, X = np.random.default_rng(1), points("square", n)
    f = simulate(matern(X, X, 1.5, 0.25))
    module, settings = (gf, {"method": method}) if method else (pm.gp, {})
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", -1.4, 0.4), pm.LogNormal("eta", 0, 0.4)
        settings.update(
            mean_func=pm.gp.mean.Constant(pm.Normal("level", 0.5, 0.5)),
            cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls),
        )
        if family == "gaussian":
            y, sigma = 0.5 + f + rng.normal(0, 0.3, n), pm.LogNormal("sigma", -1, 0.5)
            module.Marginal(**settings).marginal_likelihood("y", X, y, sigma=sigma)
        else:
            rate = pm.math.exp(module.Latent(**settings).prior("f", X))
            pm.Poisson("y", rate, observed=rng.poisson(np.exp(0.5 + f)))
    return model


def discrepancies(family, n, method, draws, peer=None):
    """Return each parameter's difference in mean and in sd, in Monte Carlo standard errors."""
    names = ["ls", "eta", "level", *(["sigma"] if family == "gaussian" else [])]
    ours, theirs = (
        az.summary(
            pm.sample(
                draws,
                tune=draws // 2,
                chains=2,
                cores=2,
                model=build(family, n, choice),
                nuts_sampler="pymc",
                random_seed=seed,
                progressbar=False,
                compute_convergence_checks=False,
            ),
            var_names=names,
            round_to=8,
        )
        for seed, choice in enumerate((method, peer))
    )
    return {
        moment: (ours[moment] - theirs[moment])
        / np.hypot(ours[f"mcse_{moment}"], theirs[f"mcse_{moment}"])
        for moment in ("mean", "sd")
    }


def report(family, method, peer=None):
    for moment, scores in discrepancies(family, 200, method, 500, peer).items():
        print(family, type(method).__name__, moment, scores.round(1).to_dict(), flush=True)


if __name__ == "__main__":
    tree = gf.HMatrix(leaf_size=16)
    parts = {family: partial(report, family, tree) for family in ("gaussian", "poisson")}
    run_parts(parts | {"wavelet": partial(report, "poisson", gf.Wavelet(), gf.Dense())}, __doc__)
