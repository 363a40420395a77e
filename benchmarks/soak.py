"""Memory over 10,000 evaluations and over 100 models, and the delay after Ctrl-C."""

import gc
import signal
import threading
import time
import tracemalloc
from functools import partial

import numpy as np
import pymc as pm
import pytensor
from reference import CASES, points
from speed import build, gradient_task, run_parts
from tables import report

import pymc_gf as gf
from pymc_gf._graph.tools.evaluate import QUICK


def growth(task, count):
    """Return the bytes that `count` calls add to what a fifth as many leave behind."""
    tracemalloc.start()
    sizes = []
    for calls in (-(-count // 5), count):
        for _ in range(calls):
            task()
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return sizes[1] - sizes[0]


def one_model(n, method, rng):
    with pm.Model() as model:
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls")), method=method)
        gp.marginal_likelihood("y", rng.random((n, 2)), rng.random(n), 0.3)
    return pytensor.function(model.value_vars, model.logp(), mode=QUICK)(-2.0)


def memory():
    rng, methods = np.random.default_rng(0), (gf.HMatrix(), gf.SparseCholesky())
    gradients = max(growth(gradient_task(build(600, method)), 10_000) for method in methods)
    models = max(growth(partial(one_model, 5000, method, rng), 100) for method in methods)
    row = f"{gradients / 1e6:.1f} MB | {models / 1e6:.1f} MB"
    report("soak-memory", "10,000 gradients | 100 models of 5,000 points", row)


def interruption():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sizes = {gf.HMatrix(): 10**6, gf.SparseCholesky(): 10**6, gf.Wavelet(): 30_000}
    delays = []
    for method, n in (sizes | {gf.AdaptiveHMatrix(): 10**5}).items():
        gf.factorize(CASES["B"].kernel(), points("square", 3000), method=method, sigma=0.3)
        X = points("square", n)
        for after in (1.0, 3.0, 7.0):
            timer, start = threading.Timer(after, signal.raise_signal, [signal.SIGINT]), time.time()
            try:
                timer.start()
                gf.factorize(CASES["B"].kernel(), X + after, method=method, sigma=0.3)
                timer.cancel()
            except KeyboardInterrupt:
                delays.append(time.time() - start - after)
    report("soak-interruption", "most points | longest delay", f"1,000,000 | {max(delays):.1f} s")


if __name__ == "__main__":
    run_parts({"memory": memory, "interruption": interruption}, __doc__)
