"""`gf.Marginal` on a `LocalCluster`: time, memory and traffic beside one process, and 10**7 points.

Run it with nothing else on the machine, which needs 22 GB. Name parts to run only those.
"""

import resource
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import pymc as pm
from distributed import Client, LocalCluster
from reference import Case, matern_profile
from running import QUIET, timed
from scipy import fft
from speed import apart, data, run_parts
from tables import report, rounded

import pymc_gf as gf

#: The field of the largest run, whose range is 20 cells of its grid.
TRUTH = Case(1.5, 0.005, 0.1)


@contextmanager
def local_client(workers, memory_limit="auto"):
    """Yield a client of single-threaded workers, which spill nothing to disk."""
    limits = {"target": False, "spill": False, "pause": 0.95, "terminate": False}
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        dask.config.set({f"distributed.worker.memory.{key}": v for key, v in limits.items()}),
        LocalCluster(
            n_workers=workers, threads_per_worker=1, memory_limit=memory_limit, **settings
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def peak():
    """Return this process's largest memory so far, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def build(X, y, method, client=None, ls=0.1):
    with pm.Model() as model:
        scale, eta = pm.LogNormal("ls", np.log(ls), 0.5), pm.LogNormal("eta", 0, 0.5)
        cov = eta**2 * pm.gp.cov.Matern32(2, ls=scale)
        gp = gf.Marginal(cov_func=cov, method=method, client=client)
        gp.marginal_likelihood("y", X, y, sigma=pm.LogNormal("sigma", -1, 0.5))
    return model, gp


def loopback_bytes():
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def evaluate(n, method, client=None, repeats=3):
    """Return a value and gradient, the median seconds and bytes of one, and the peak memory."""
    function = build(*data(n), method, client)[0].logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    costs = []
    # The point moves, since a cluster remembers its last one.
    for step in range(repeats + 1):
        before = loopback_bytes()
        found, seconds = timed(function, np.log([0.1, 1.0, 0.3]) + 1e-3 * step)
        costs.append([seconds, loopback_bytes() - before])
    seconds, sent = np.median(costs[1:], axis=0)
    return {"numbers": np.hstack(found), "seconds": seconds, "bytes": sent, "peak": peak()}


def on_cluster(n, method, workers, repeats=3):
    with local_client(workers) as client:
        found = evaluate(n, method, client, repeats)
        return found | {"peaks": [peak(), *client.run(peak).values()]}


def beside_one_process(method, n, repeats):
    """Return the cells that compare two workers with one process, and its peak memory."""
    alone = apart(evaluate, n, method, None, repeats)
    two, small = (apart(on_cluster, size, method, 2, repeats) for size in (n, n // 10))
    gap = np.abs(two["numbers"] / alone["numbers"] - 1).max()
    return (
        f"{rounded(alone['seconds'])} s, in {alone['peak']:.1f} GB | "
        f"{two['seconds'] / alone['seconds']:.2f} times as long | {gap:.0e} | "
        f"{rounded(two['bytes'] / 1e6)} MB | {rounded(small['bytes'] / 1e6)} MB"
    ), alone["peak"]


def million(n=10**6):
    sparse, _ = beside_one_process(gf.SparseCholesky(), n, 5)
    tree, alone = beside_one_process(gf.HMatrix(), n, 1)
    share = max(apart(on_cluster, n, gf.HMatrix(), 4, 1)["peaks"]) / alone
    report(
        "cluster-million",
        "| one process | two workers | gap | sent | sent for 100,000 points | four workers",
        f"`SparseCholesky()` | {sparse} |",
        f"`HMatrix()` | {tree} | {share:.2f}",
    )


def save_simulation(folder, n, side, case):
    """Save `n` random cells of a square grid, and an exact draw there by circulant embedding."""
    rng, period = np.random.default_rng(0), side + round(20 * case.ls * side)
    lags = np.minimum(np.arange(period), period - np.arange(period)) / side
    spectrum = fft.rfft2(matern_profile(np.hypot(lags[:, None], lags) / case.ls, case.nu)).real
    white = fft.rfft2(rng.standard_normal((period, period)))
    field = fft.irfft2(np.sqrt(np.maximum(spectrum, 0.0)) * white, (period, period))
    cells = np.column_stack(np.divmod(rng.choice(side**2, n, replace=False), side))
    np.save(Path(folder) / "X.npy", cells / side)
    np.save(Path(folder) / "y.npy", field[*cells.T] + rng.normal(0, case.sigma, n))


@contextmanager
def watched_memory():
    """Yield a list that gains the memory of this process and its descendants, twice a second."""
    totals, done = [], threading.Event()

    def watch():
        while not done.wait(0.5):
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            totals.append(sum(one.memory_info().rss for one in family) / 1e9)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield totals
    finally:
        done.set()
        watcher.join()


def posterior_of(folder, n, case, client):
    """Return the fit to the `folder`'s data, the truth's distances in sds, and the build time."""
    X, y = (
        da.from_delayed(dask.delayed(np.load)(Path(folder) / f"{name}.npy"), shape, float)
        for name, shape in (("X", (n, 2)), ("y", (n,)))
    )
    (model, gp), seconds = timed(build, X, y, gf.SparseCholesky(), client, 2 * case.ls)
    idata, truth = gf.fit(model=model, **QUIET), {"ls": case.ls, "eta": 1.0, "sigma": case.sigma}
    draws = idata.posterior
    errors = {k: float((draws[k].mean() - v) / draws[k].std()) for k, v in truth.items()}
    return gp, idata, errors, seconds


def ten_million(n=10**7):
    with tempfile.TemporaryDirectory() as folder:
        apart(save_simulation, folder, n, 4096, TRUTH)
        with local_client(2, "10GB") as client, watched_memory() as totals:
            (gp, idata, errors, building), fitting = timed(posterior_of, folder, n, TRUTH, client)
            row = f"{fitting / 60:.1f} minutes | {building:.0f} s | {max(totals):.1f} GB | "
            row += f"{peak():.1f} GB | {', '.join(f'{abs(one):.2f}' for one in errors.values())}"
            region = 0.4 + 0.05 * np.random.default_rng(1).random((10_000, 2))
            seconds = timed(gp.predict_posterior, idata, region, progressbar=False)[1]
    header = "fit | of which building | peak memory | the client's | errors | prediction"
    report("cluster-ten-million", header, f"{row} | {seconds:.0f} s")


if __name__ == "__main__":
    run_parts({"million": million, "ten_million": ten_million}, __doc__)
