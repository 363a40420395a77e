"""Compare posteriors with those of `pm.gp` and `gf.Dense`, on 200 points in a deep tree."""

import arviz as az
import numpy as np
import pymc as pm
from reference import matern, points, simulate
from tables import report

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


def largest_gap(families, method, peer=None):
    found = [discrepancies(family, 200, method, 500, peer) for family in families]
    return max(scores.abs().max() for one in found for scores in one.values())


if __name__ == "__main__":
    tree = largest_gap(["gaussian", "poisson"], gf.HMatrix(leaf_size=16))
    wavelet = largest_gap(["poisson"], gf.Wavelet(), gf.Dense())
    report(
        "posterior",
        "data | method | against | largest gap",
        f"Gaussian and Poisson | `HMatrix` | `pm.gp` | {tree:.1f}",
        f"Poisson | `Wavelet` | `Dense` | {wavelet:.1f}",
    )
