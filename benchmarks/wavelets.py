"""`gf.Wavelet`: its entries, its prior, its speed beside FMCA, and the paper's Table 4.

Run it with nothing else on the machine. Name parts to run only those.
"""

import resource
import time

import numpy as np
import pymc as pm
from reference import CASES, matern, points
from speed import apart, build, gradient_seconds, run_parts, seconds

import pymc_gf as gf
from pymc_gf._models.factorize import fixed_problem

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


def entries_a_row(X, wide, method=None):
    """Return the mean entries in a row of the compressed matrix, and in one of its factor."""
    plan = fixed_problem(CASES["A"].kernel(X.shape[1]), X, method or gf.Wavelet(), 0.0)[0].plan
    used, dissection = plan.structure(wide, len(X))
    sizes = [(len(f.boundary), f.owned.stop - f.owned.start) for f in dissection.fronts]
    return 2 * used.sum() / len(X) - 1, sum(o * (s + (o + 1) / 2) for s, o in sizes) / len(X)


def prior_error(X, nu, ls):
    """Return the relative Frobenius error in the covariance of the non-centred prior."""
    kernel, white = gf.cov.Matern(X.shape[1], ls=ls, nu=nu), np.eye(len(X))
    root = gf.ops.color(kernel, X, white, method=gf.Wavelet()).eval(mode="FAST_COMPILE")
    exact = matern(X, X, nu, ls)
    return np.linalg.norm(root @ root.T - exact) / np.linalg.norm(exact)


def prior():
    X, scales = points("square", 4000), [0.02, 0.05, 0.1, 0.3, 1.0]
    for wide in (False, True):
        before, after = entries_a_row(X, wide)
        print(f"4,000 points, wide={wide}: {before:.0f} entries a row; the factor has {after:.0f}")
    print(f"Error of the prior with no noise or jitter, at ls = {scales}")
    for nu in (0.5, 1.5, 2.5):
        print(
            f"| {nu} | " + " | ".join(f"{prior_error(X, nu, ls):.0e}" for ls in scales) + " |",
            flush=True,
        )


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
    print(
        f"20,000 points: compress {ours:.2f} s, error {target:.1e}, {compress().matrix.nnz} entries"
    )
    times, coordinates = [], np.asfortranarray(X.T)
    for moments, eta, threshold in FMCA_SETTINGS:
        start = time.perf_counter()
        tree = FMCA.SampletTree(coordinates, moments)
        kernel = FMCA.CovarianceKernel("MATERN32", case.ls)
        upper = FMCA.SampletKernelCompressor(tree, kernel, coordinates, eta, threshold).matrix()
        elapsed = time.perf_counter() - start
        c = FMCA.sampletTransform(tree, tree.toClusterOrder(probes))
        c = upper @ c + upper.T @ c - upper.diagonal()[:, None] * c
        found = error(tree.toNaturalOrder(FMCA.inverseSampletTransform(tree, c)))
        print(f"  FMCA, {moments, eta, threshold}: {elapsed:.2f} s, error {found:.1e}", flush=True)
        # The peer may be up to twice as far off, so that no gap between its settings counts for us.
        times += [elapsed] * int(found < 2 * target)
    gradient = gradient_seconds(build(len(X), gf.Wavelet()))
    print(f"  compression: {ours / min(times):.2f} of FMCA's best time at that error")
    print(f"  value and gradient: {gradient:.2f} s, {gradient / min(times):.2f} times that time")


def sphere_row(p):
    """Return the percentages of entries and the times of Table 4, and the peak memory in GB."""
    X, method = points("sphere", p) * np.sqrt(4 * np.pi), gf.Wavelet(5e-3, moments=3)
    kernel, clock = gf.cov.GreatCircle(pm.gp.cov.Matern12(3, ls=1.0)), [time.perf_counter()]
    held = gf.ops.logdet(kernel, X, method=method)  # It keeps the plan for the calls below.
    percentages = 100 * np.array(entries_a_row(X, True, method)) / p
    clock.append(time.perf_counter())
    factor = gf.factorize(kernel, X, method=method)
    clock.append(time.perf_counter())
    draws = factor.sample(16, random_seed=0)
    clock.append(time.perf_counter())
    assert 0.5 < draws.var() < 2, held
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return *percentages, *np.diff(clock) / [1, 1, 16], peak


def sphere():
    print("p | % in C | % in L | plan, s | assemble and factorise, s | a draw, s | GB")
    for p in (6144, 24_576, 98_304):
        print(f"| {p} | " + " | ".join(f"{x:.3g}" for x in apart(sphere_row, p)) + " |", flush=True)


if __name__ == "__main__":
    run_parts({"prior": prior, "fmca": against_fmca, "sphere": sphere}, __doc__)
