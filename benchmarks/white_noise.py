"""How well the white noise of `gf.Latent`'s prior suits ADVI, and NUTS with a diagonal mass.

The figures are errors and counts of gradients, so they need no idle machine.
"""

import arviz as az
import numpy as np
import nutpie
import pymc as pm
from nutpie.compiled_pyfunc import from_pyfunc
from reference import points
from scipy import linalg, sparse
from speed import run_parts
from tables import cells, report

import pymc_gf as gf
from pymc_gf._engine.layout import RowFactor
from pymc_gf._factorize.covariance import fixed_problem

METHODS = gf.HMatrix(), gf.SparseCholesky()


def data(n):
    """Return `n` points, a field, and Poisson counts."""
    X = points("square", n)
    truth = np.sin(6 * X[:, 0]) * np.cos(5 * X[:, 1])
    return X, truth, np.random.default_rng(1).poisson(np.exp(1 + truth))


def build(n, method):
    """Return a model of the counts, and the field that made them."""
    X, truth, counts = data(n)
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", -1.2, 0.5), pm.LogNormal("eta", 0, 0.5)
        gp = gf.Latent(cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls), method=method)
        pm.Poisson("y", pm.math.exp(pm.Normal("level", 0, 2) + gp.prior("f", X)), observed=counts)
    return model, truth


def shape(n, method):
    """Return how far the noise's posterior is from a product, at fixed parameters.

    It is the Gaussian for data of precision 3, by dense algebra. ADVI is worse the larger the KL
    divergence of the best product, and NUTS's steps shrink with the narrowest sd.
    """
    cov, X = 0.2 * pm.gp.cov.Matern32(2, ls=0.3), points("square", n)
    root = gf.ops.color(cov, X, np.eye(n), method=method, sigma=1e-3).eval()
    precision = 3 * root.T @ root + np.eye(n)
    del root
    factor = linalg.cholesky(precision)
    divergence = np.log(precision.diagonal()).sum() / 2 - np.log(factor.diagonal()).sum()
    sd = np.linalg.norm(linalg.lapack.dtrtri(factor, overwrite_c=True)[0], axis=1)
    precision *= sd
    precision *= sd[:, None]
    [stiffest] = sparse.linalg.eigsh(precision, 1, return_eigenvectors=False)
    return divergence, stiffest**-0.5


def advi(n, method, seed, steps=5000):
    """Return the sd of the error in the field's mean. A shift belongs to `level`."""
    model, truth = build(n, method)
    with model:
        adam = pm.adam(learning_rate=0.01)
        fit = pm.fit(steps, obj_optimizer=adam, random_seed=seed, progressbar=False)
        field = fit.sample(200, random_seed=seed).posterior["f"]
    return (field.mean(("chain", "draw")).values - truth).std()


def nuts(n, method, seed=1, steps=600):
    """Return the gradients, after tuning, for an effective draw of `ls` and of the field."""
    idata = pm.sample(
        steps,
        tune=300,
        chains=1,
        model=build(n, method)[0],
        nuts_sampler="nutpie",
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
    )
    gradients, posterior = idata.sample_stats["n_steps"].values.sum(), idata.posterior
    # About 100 points stand for the field, which the data see together with the level.
    log_rate = (
        posterior["f"].values[..., :: max(1, n // 100)] + posterior["level"].values[..., None]
    )
    field = np.median([az.ess(one) for one in np.moveaxis(log_rate, -1, 0)])
    return gradients / float(az.ess(posterior["ls"].values)), gradients / field


def nuts_fixed(n, method, seed=1, steps=300):
    """As `nuts` for the field, with `ls` 0.3 and `eta` 0.5, so that one factorisation serves."""
    X, _, counts = data(n)
    layout, problem = fixed_problem(0.25 * pm.gp.cov.Matern32(2, ls=0.3), X, method, 1e-3)
    factor = RowFactor(layout, problem._replace(noise_in_kernel=True))

    def log_rate(v):
        return 2 * v[0] + factor.color(v[None, 1:].copy())[0]

    def logp(v):
        rate = np.exp(eta := np.minimum(log_rate(v), 100))
        pull = counts - rate
        slope = np.append(2 * pull.sum(), factor.color_transposed(pull[None])) - v
        return counts @ eta - rate.sum() - v @ v / 2, slope

    kept = np.linspace(0, n - 1, 100).astype(int)
    compiled = from_pyfunc(
        n + 1,
        lambda: logp,
        lambda *_: lambda v: {"rate": log_rate(v)[kept]},
        [np.dtype(float)],
        [kept.shape],
        ["rate"],
        make_initial_point_fn=lambda own: np.random.default_rng(own).normal(0, 0.1, n + 1),
    )
    idata = nutpie.sample(compiled, draws=steps, tune=300, chains=1, seed=seed, progress_bar=False)
    gradients = idata.sample_stats["n_steps"].values.sum()
    return gradients / np.median(az.ess(idata)["rate"])


def shapes():
    rows = []
    for n in 1200, 4000, 10_000:
        divergences, sds = np.transpose([shape(n, method) for method in METHODS])
        rows.append(f"{n:,} | {cells(divergences)} | {cells(sds)}")
    header = "points | KL, `HMatrix()` | `SparseCholesky()` | sd, `HMatrix()` | `SparseCholesky()`"
    report("white-noise-shape", header, *rows)


def advi_errors():
    rows = []
    for n, seeds in (1200, range(1, 7)), (10_000, [1]):
        errors = np.array([[advi(n, method, seed) for seed in seeds] for method in METHODS])
        ratios = errors[0] / errors[1]
        rows.append(
            f"{n:,} | {len(seeds)} | {errors.min():.3f} to {errors.max():.3f} | "
            f"{ratios.min():.2f} to {ratios.max():.2f}"
        )
    report("white-noise-advi", "counts | seeds | error | `HMatrix` over `SparseCholesky`", *rows)


def nuts_costs():
    low, high = sorted(nuts_fixed(10_000, method) for method in METHODS)
    report(
        "white-noise-nuts",
        "counts | the kernel's parameters | method | `ls` | the field",
        f"1,200 | free | `HMatrix()` | {cells(nuts(1200, gf.HMatrix()))}",
        f"10,000 | fixed | either | | {low:.0f} to {high:.0f}",
    )


if __name__ == "__main__":
    run_parts({"shape": shapes, "advi": advi_errors, "nuts": nuts_costs}, __doc__)
