"""Threads, forks, interruptions, memory, and a package that cannot be written to."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import soak
from reference import CASES, points
from support import QUICK, value_of

import pymc_gf as gf
from pymc_gf._numerics import threads
from pymc_gf._numerics.jit import compiled

X = points("square", 2000)


def density(method, n=2000):
    factor = gf.factorize(CASES["B"].kernel(), X[:n], method=method, sigma=0.3)
    return factor.logdet() + X[:n, 0] @ factor.solve(X[:n, 0])


def test_threads_change_no_density_and_a_fork_does_not_hang(method, monkeypatch):
    found = []
    for count in "13":
        monkeypatch.setenv("PYMC_GF_NUM_THREADS", count)
        found.append(density(method))
    with multiprocessing.get_context("fork").Pool(1) as pool:
        found.append(pool.apply_async(density, [method]).get(200))
    np.testing.assert_allclose(found, found[0], rtol=1e-11)


def test_one_core_means_one_thread(monkeypatch):
    monkeypatch.delenv("PYMC_GF_NUM_THREADS", raising=False)
    sizes, choose = set(), threads._Pool._choose_size
    with pm.Model(), threads.threadpool_limits(2, "blas"):
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls")))
        gp.marginal_likelihood("y", X[:30], X[:30, 0], 0.3)
        monkeypatch.setattr(threads._Pool, "_choose_size", lambda p: sizes.add(choose(p)) or 1)
        gf.fit(5, cores=1, progressbar=False, compile_kwargs={"mode": QUICK})
    assert sizes == {1}


def test_an_interruption_stops_the_helpers(monkeypatch):
    monkeypatch.setenv("PYMC_GF_NUM_THREADS", "2")
    started, interrupted, finished, steps = *(threading.Event() for _ in range(3)), []

    def main():
        started.wait(60)
        raise KeyboardInterrupt

    def helper():
        try:
            started.set()
            interrupted.wait(60)
            threads.each(steps.append, range(100))
        finally:
            finished.set()

    with pytest.raises(KeyboardInterrupt):
        threads.both(main, helper)
    interrupted.set()
    assert finished.wait(60)
    assert steps == []
    assert threads.each(abs, [-1, -2]) == [1, 2]


def test_ctrl_c_inside_a_kernel_is_a_keyboard_interrupt():
    send, number = numba.types.ExternalFunction("raise", numba.intc(numba.intc)), int(signal.SIGINT)

    @compiled
    def interrupted():
        send(number)
        return np.zeros(1), np.zeros(1)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for _ in range(2):  # The first call takes another path through Numba.
            with pytest.raises(KeyboardInterrupt):
                interrupted()
    finally:
        signal.signal(signal.SIGINT, previous)


def test_memory_is_flat_over_evaluations_and_models(method):
    def is_flat(task, count, limit):
        # A leak shows in every round. A table of Python's that happens to double shows in one.
        return any(soak.growth(task, count) < limit for _ in range(3))

    ls, rng = pt.dscalar(), np.random.default_rng(0)
    logdet = gf.ops.logdet(pm.gp.cov.Matern32(2, ls=ls), X[:200], method=method, sigma=0.3)
    evaluate = value_of(logdet, ls)
    evaluate(0.1)
    # One evaluation allocates hundreds of kilobytes, and one plan about as much.
    assert is_flat(lambda: evaluate(rng.uniform(0.05, 0.1)), 50, 50_000)
    soak.one_model(200, method, rng)
    # PyTensor's rewriters keep each model's Ops for ever. That does not depend on the points.
    ops = soak.growth(lambda: soak.one_model(5, method, rng), 5)
    assert is_flat(lambda: soak.one_model(200, method, rng), 5, ops + 200_000)


def test_a_read_only_install_runs_and_obeys_the_thread_variables(tmp_path):
    # Permissions do not bind root, but nobody can make a folder where a file is.
    copy = tmp_path / "pymc_gf"
    shutil.copytree(Path(gf.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for package in copy.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    blocked = str(copy / "__pycache__" / "cache")
    ours = ("PYMC_GF_NUM_THREADS", "NUMBA_CACHE_DIR", "OPENBLAS_NUM_THREADS")
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    script = (
        "import os, pymc as pm\n"  # ArviZ 0 cannot be imported without a cache folder.
        f"os.environ['XDG_CACHE_HOME'] = {blocked!r}\n"
        "import pymc_gf as gf\n"
        "with gf._numerics.threads.working() as cores: print(gf.__file__, cores)\n"
        "print(gf.factorize(pm.gp.cov.Matern12(1, 1.0), [0, 1], method=gf.Dense()).logdet())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        env=environment | {"OMP_NUM_THREADS": "1"},
    )
    assert done.returncode == 0, done.stderr
    file, cores, logdet = done.stdout.split()
    assert (Path(file).parent, cores) == (copy, "1")
    assert float(logdet) == pytest.approx(np.log(1 - np.exp(-2)))
