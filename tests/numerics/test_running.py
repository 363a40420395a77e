"""Threads, forks, interruptions, memory, and a package that cannot be written to."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import soak
from reference import CASES, points
from support import QUICK, value_of
from threadpoolctl import threadpool_limits

import pymc_gf as gf
from pymc_gf._numerics import blas, memory, recycling, threads
from pymc_gf._numerics.jit import compiled
from pymc_gf._numerics.numba_internals import has_null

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
    with pm.Model(), threadpool_limits(2, "blas"):
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls")))
        gp.marginal_likelihood("y", X[:30], X[:30, 0], 0.3)
        monkeypatch.setattr(threads._Pool, "_choose_size", lambda p: sizes.add(choose(p)) or 1)
        gf.fit(5, cores=1, progressbar=False, compile_kwargs={"mode": QUICK})
    assert sizes == {1}


class FakeBlas:
    """A library whose limit is 8 at first, for the process or for each thread."""

    def __init__(self, shared):
        self._state = SimpleNamespace() if shared else threading.local()

    @property
    def num_threads(self):
        return getattr(self._state, "limit", 8)

    def set_num_threads(self, limit):
        self._state.limit = limit


@pytest.fixture
def eight_cores(monkeypatch):
    for name in ("PYMC_GF_NUM_THREADS", *threads._VARIABLES):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    config = SimpleNamespace(NUMBA_NUM_THREADS=8)
    monkeypatch.setattr(threads, "numba", SimpleNamespace(config=config))


def pool_size():
    with threads.working() as job:
        return job.size


@pytest.mark.parametrize("shared", [True, False])
def test_limits_that_overlap_on_two_threads_hold_and_are_undone(shared, eight_cores, monkeypatch):
    fake = FakeBlas(shared)
    libraries = [blas.Library(fake)]
    monkeypatch.setattr(blas, "_found", lambda: libraries)
    entered, leave = threading.Event(), threading.Event()

    def overlap():
        with blas.limited(3):
            entered.set()
            leave.wait(60)
            return fake.num_threads

    with ThreadPoolExecutor(1) as other:
        with threads.single_blas():
            later = other.submit(overlap)
            entered.wait(60)
            assert (fake.num_threads, pool_size()) == (1, 8)
            started = threading.Event()
            _, helper = threads.both(
                lambda: started.wait(60), lambda: started.set() or fake.num_threads
            )
            assert helper == 1
        leave.set()
        assert later.result() == 3
        assert fake.num_threads == other.submit(lambda: fake.num_threads).result() == 8


def test_the_pool_is_limited_when_no_blas_is_seen(eight_cores, monkeypatch):
    monkeypatch.setattr(blas, "_found", list)
    with threads.at_most(2):
        assert pool_size() == 2
    assert pool_size() == 8
    monkeypatch.setenv("OMP_NUM_THREADS", "3,2")
    assert pool_size() == 3


BLAS = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from alone import blas

def limits():
    return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

def lowered(context):
    with context():
        return limits()

found = limits()
with ThreadPoolExecutor(1) as other:
    assert lowered(lambda: blas.limited(1)) <= {1}
    assert other.submit(lowered, lambda: threadpool_limits(1)).result() <= {1}
    assert other.submit(lowered, lambda: blas.limited(1)).result() <= {1}
    assert lowered(lambda: threadpool_limits(1)) <= {1}
assert limits() == found
"""


def test_other_threads_can_still_limit_the_real_blas(tmp_path):
    # In a new process no thread controls BLAS yet. The copy spares importing PyMC.
    shutil.copytree(Path(blas.__file__).parent, tmp_path / "alone")
    (tmp_path / "script.py").write_text(BLAS)
    settings = {"env": os.environ | dict.fromkeys(threads._VARIABLES, "2"), "capture_output": True}
    done = subprocess.run([sys.executable, tmp_path / "script.py"], **settings)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("container, limit", [(None, 16), ("max\n", 16), ("4000000000\n", 4)])
def test_the_memory_is_the_machines_or_the_containers(container, limit, monkeypatch, tmp_path):
    if container:
        (tmp_path / "memory.max").write_text(container)
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "memory.max"])
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(total=16 * 10**9))
    monkeypatch.setattr(memory, "_installed", memory._installed.__wrapped__)
    monkeypatch.delenv("PYMC_GF_MAX_MEMORY_GB", raising=False)
    memory.require(0.12e9 * limit, "This", "Use less")
    with pytest.raises(MemoryError, match=f"the limit is {limit} GB"):
        memory.require(0.13e9 * limit, "This", "Use less")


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


@pytest.fixture
def interrupted():
    """Return a function for Numba that sends Ctrl-C to its own process."""
    send, number = numba.types.ExternalFunction("raise", numba.intc(numba.intc)), int(signal.SIGINT)

    def function():
        send(number)
        return np.zeros(1), np.zeros(1)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield function
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_in_compiled_code_is_a_keyboard_interrupt(interrupted):
    function = compiled(interrupted)
    for _ in range(2):  # The first call takes another path through Numba.
        with pytest.raises(KeyboardInterrupt):
            function()


def test_numba_still_needs_our_patch_for_ctrl_c(interrupted):
    function, outcomes = numba.njit(interrupted), []
    for _ in range(2):
        try:
            outcomes.append("null" if has_null(function()) else "returned")
        except (SystemError, KeyboardInterrupt) as error:
            outcomes.append(type(error).__name__)
    assert {"null", "SystemError"} & set(outcomes), "Numba is mended: delete the patch of calls."


@pytest.mark.slow
def test_memory_is_flat_over_evaluations_and_models(method):
    def is_flat(task, count, limit):
        # A leak shows in every round. A table of Python's that happens to double shows in one.
        return any(soak.growth(task, count) < limit for _ in range(3))

    ls, rng = pt.dscalar(), np.random.default_rng(0)
    logdet = gf.ops.logdet(pm.gp.cov.Matern32(2, ls=ls), X[:200], method=method, sigma=0.3)
    evaluate = value_of(logdet, ls)
    evaluate(0.1)
    # One evaluation allocates hundreds of kilobytes, and one plan about as much.
    assert is_flat(lambda: evaluate(rng.uniform(0.05, 0.1)), 25, 50_000)
    soak.one_model(200, method, rng)
    # PyTensor's rewriters keep each model's Ops for ever. That does not depend on the points.
    ops = soak.growth(lambda: soak.one_model(5, method, rng), 3)
    assert is_flat(lambda: soak.one_model(200, method, rng), 3, ops + 120_000)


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
        "with gf._numerics.threads.working() as job: print(gf.__file__, job.size)\n"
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
    assert done.stderr.count("pymc_gf is compiling") == 1
    file, cores, logdet = done.stdout.split()
    assert (Path(file).parent, cores) == (copy, "1")
    assert float(logdet) == pytest.approx(np.log(1 - np.exp(-2)))


def test_idle_blocks_can_be_freed_and_lent_ones_stay():
    recycler = recycling.Recycler()
    lent = recycler.empty(1 << 20)
    lent[:] = 1.0
    tracemalloc.start()
    try:
        recycler.empty(1 << 20)
        assert tracemalloc.get_traced_memory()[0] > 8e6
        recycling.free_idle()
        assert tracemalloc.get_traced_memory()[0] < 1e6
    finally:
        tracemalloc.stop()
    assert lent.sum() == 1 << 20


def test_python_cannot_call_a_routine_that_has_no_wrapper():
    with pytest.raises(TypeError, match="Only compiled code"):
        gf._numerics.tiles.cholesky(8, None, 8)
