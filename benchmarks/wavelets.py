"""`gf.Wavelet`: its prior, its speed, compression beside FMCA, and Table 4 of Harbrecht et al.

Run it with nothing else on the machine. Name parts to run only those.
"""

import resource
import time
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.gp.cov import WhiteNoise
from reference import CASES, Case, case_divergence, matern, points, simulate
from running import QUIET, timed
from scipy import sparse
from speed import apart, build, data, gradient_seconds, run_parts, seconds
from tables import cells, report

import pymc_gf as gf
from pymc_gf._algebra.elimination import dissect
from pymc_gf._engine.layout import RowFactor
from pymc_gf._factorize.covariance import fixed_problem
from pymc_gf._methods.plan import Problem
from pymc_gf._numerics.recycling import free_idle
from pymc_gf._processes.kriging.conditioning import Evidence, Predictand, joint_gaussian

#: Vanishing moments, the admissibility parameter and the threshold.
FMCA_SETTINGS = [
    (2, 0.3, 1e-3),
    (3, 0.5, 1e-5),
    (3, 0.5, 1e-3),
    (3, 0.7, 1e-3),
    (3, 1.0, 1e-3),
    (4, 0.8, 1e-3),
    (4, 1.0, 1e-3),
]


def little_noise():
    X = points("square", 4000)
    row = cells(case_divergence(Case(nu, 0.1, 1e-6), X, gf.Wavelet()) for nu in (0.5, 1.5, 2.5))
    report("wavelets-little-noise", "`nu` | 0.5 | 1.5 | 2.5", f"KL | {row}")


def along_lengthscales(nu, n, count):
    """Return the largest gap between a step of the prior's density and its gradient's integral.

    It is a share of the step that the gradient's size implies. The integral is by Simpson's rule.
    """
    X, log_ls = points("square", n), pt.dscalar()
    field = simulate(Case(nu, 0.1, 1e-6).covariance(X))
    with pm.Model():
        gp = gf.Latent(cov_func=gf.cov.Matern(2, ls=pt.exp(log_ls), nu=nu), method=gf.Wavelet())
        logp = pm.logp(gp.prior("f", X, reparameterize=False), field)
    density = pytensor.function([log_ls], [logp, pt.grad(logp, log_ls)], mode="FAST_COMPILE")
    grid, step = np.linspace(np.log(0.02), 0.0, count, retstep=True)
    with warnings.catch_warnings(action="error"):
        values, slopes = np.array([density(at) for at in grid]).T
    integrals = step / 3 * (slopes[:-2] + 4 * slopes[1:-1] + slopes[2:])
    return np.max(
        np.abs(values[2:] - values[:-2] - integrals) / (2 * step * (abs(slopes[1:-1]) + n))
    )


def smoothness():
    gap = max(along_lengthscales(nu, 2000, 1000) for nu in (0.5, 1.5, 2.5))
    report("wavelets-smoothness", "points | largest gap", f"2,000 | {gap:.0e}")


def against_fmca():
    import FMCA

    X, case = points("square", 20_000), CASES["B"]
    probes = np.random.default_rng(1).standard_normal((len(X), 20))
    exact = np.vstack([matern(part, X, case.nu, case.ls) @ probes for part in np.split(X, 100)])

    def error(product):
        return np.linalg.norm(product - exact) / np.linalg.norm(exact)

    def compress():
        return gf.wavelets.compress(case.kernel(), X)

    ours, target = seconds(compress, 3), error(compress().matvec(probes))
    times, coordinates = [], np.asfortranarray(X.T)
    for order, eta, threshold in FMCA_SETTINGS:
        start = time.perf_counter()
        tree = FMCA.SampletTree(coordinates, order)
        kernel = FMCA.CovarianceKernel("MATERN32", case.ls)
        upper = FMCA.SampletKernelCompressor(tree, kernel, coordinates, eta, threshold).matrix()
        elapsed = time.perf_counter() - start
        c = FMCA.sampletTransform(tree, tree.toClusterOrder(probes))
        c = upper @ c + upper.T @ c - upper.diagonal()[:, None] * c
        found = error(tree.toNaturalOrder(FMCA.inverseSampletTransform(tree, c)))
        # The peer may be up to twice as far off, so that no gap between its settings counts for us.
        times += [elapsed] * int(found < 2 * target)
    row = f"{len(X):,} | {ours:.2f} s | {target:.1e} | {ours / min(times):.2f}"
    report("wavelets-fmca", "points | time | error | time over FMCA's", row)


def speed():
    ours, peer = (gradient_seconds(build(20_000, m)) for m in (gf.Wavelet(), gf.HMatrix()))
    row = f"20,000 | {ours:.2f} s | {ours / peer:.1f}"
    report("wavelets-speed", "points | value and gradient | over `HMatrix()`'s", row)


def variances(n=10_000):
    """Time the variances at `n` new points from `n` data, beside two factorisations."""
    (X, y), case = data(n), CASES["B"]
    alone = fixed_problem(case.kernel(), X, gf.Wavelet(), case.sigma)
    evidence = Evidence(pt.constant(X), pt.constant(y), case.kernel(), WhiteNoise(case.sigma))
    target, new = Predictand(evidence.cov_func, False), points("square", n, seed=1)
    jitter = pt.constant(0.0, dtype="float64")
    joint = joint_gaussian(gf.Wavelet(), evidence, target, pt.constant(new), new, jitter, None)
    places, values, noise = (tensor.eval(mode="FAST_COMPILE") for tensor in joint.tensors)

    def factorise():
        return joint.planner.factor(joint.planner.layout(places), Problem(values, noise))

    first, both = seconds(factorise, 2), seconds(lambda: factorise().predict_variance(), 2)
    marginal = seconds(lambda: RowFactor(*alone))
    header = "time | over factorising their posterior | over factorising the data's covariance"
    row = f"{both - first:.1f} s | {both / first - 1:.1f} | {(both - first) / marginal:.0f}"
    report("wavelets-variances", header, row)


def counts_posterior(method, n, draws):
    X = points("square", n)
    rates = np.exp(1 + simulate(Case(1.5, 0.1, 1e-6).covariance(X)))
    observed = np.random.default_rng(1).poisson(rates)
    with pm.Model():
        ls, eta = pm.LogNormal("ls", np.log(0.1), 0.5), pm.LogNormal("eta", 0, 0.5)
        f = gf.Latent(cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls), method=method).prior("f", X)
        pm.Poisson("y", pt.exp(pm.Normal("level", 0, 2) + f), observed=observed)
        idata, elapsed = timed(gf.fit, draws, **QUIET)
    return idata.posterior, elapsed


def counts(n=5000, draws=1000):
    """Return the largest gaps to `HMatrix`: of a mean in sds, and of an sd as a share.

    Those of the field are root mean squares over its sites.
    """
    (ours, elapsed), (peer, theirs) = (
        counts_posterior(method, n, draws) for method in (gf.Wavelet(), gf.HMatrix(4))
    )
    gaps, over = {"mean": 0.0, "sd": 0.0}, ("chain", "draw")
    for one, other in ((ours[name], peer[name]) for name in ("ls", "eta", "level", "f")):
        shift, ratio = (one - other).mean(over) / other.std(over), one.std(over) / other.std(over)
        for kind, gap in (("mean", shift), ("sd", ratio - 1)):
            gaps[kind] = max(gaps[kind], float((gap**2).mean()) ** 0.5)
    row = f"{n:,} | {gaps['mean']:.2f} sd | {gaps['sd']:.0%} | {elapsed:.0f} s"
    header = "counts | means | sds | time | over `HMatrix(rho=4)`'s"
    report("wavelets-counts", header, f"{row} | {elapsed / theirs:.1f}")
    return gaps


def on_sphere(p):
    return points("sphere", p) * np.sqrt(4 * np.pi)


def entry_percentages(p):
    """Return the percentages of Table 4: in the compressed matrix, and in its Cholesky factor."""
    kernel = gf.cov.GreatCircle(pm.gp.cov.Matern12(3, ls=1.0))
    field = gf.wavelets.compress(kernel, on_sphere(p), method=gf.Wavelet(1e-3, moments=3))
    half = sparse.tril(field.matrix)
    fronts = dissect(half.row, half.col, field.basis._basis.places).fronts
    sizes = [(len(f.boundary), f.owned.stop - f.owned.start) for f in fronts]
    return 100 * np.array([field.matrix.nnz, sum(o * (s + (o + 1) / 2) for s, o in sizes)]) / p**2


def sphere_costs(p):
    """Return the seconds to plan, for value and gradient and for a draw, and the peak in GB."""
    X, ls, method = on_sphere(p), pt.dscalar(), gf.Wavelet()
    with pm.Model():
        gp = gf.Latent(cov_func=gf.cov.GreatCircle(pm.gp.cov.Matern12(3, ls=ls)), method=method)
        f, planning = timed(gp.prior, "f", X, reparameterize=False)
    logp = pm.logp(f, X[:, 0])
    density = pytensor.function([ls], [logp, pt.grad(logp, ls)])
    assert np.isfinite(density(1.0)).all()
    gradient = seconds(lambda: density(1.0), 2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    free_idle()
    kernel = gf.cov.GreatCircle(pm.gp.cov.Matern12(3, ls=1.0))
    draws, drawing = timed(gf.factorize(kernel, X, method=method).sample, 16, random_seed=0)
    assert 0.5 < draws.var() < 2
    return planning, gradient, drawing / 16, peak


def sphere():
    print("p | % in C | % in L | plan, s | value and gradient, s | a draw, s | GB")
    for p in (6144, 24_576, 98_304):
        row = *apart(entry_percentages, p), *apart(sphere_costs, p)
        print(f"| {p} | " + " | ".join(f"{x:.3g}" for x in row) + " |", flush=True)


if __name__ == "__main__":
    parts = little_noise, smoothness, speed, variances, counts, sphere
    run_parts({part.__name__: part for part in parts} | {"fmca": against_fmca}, __doc__)
