"""Ctrl-C, on whichever line it lands, leaves later calls right and the process as it was."""

import itertools
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_gf as gf
from pymc_gf._graph.tools.evaluate import interpret
from pymc_gf._numerics import blas, threads
from pymc_gf._numerics.jit import compiled

PACKAGE = str(Path(gf.__file__).parent)


def interrupt(call, step, files):
    """Raise at that `step` of `call` in these `files`. Return the error, or the count of steps."""
    steps = itertools.count()

    def hook(frame, event, _):
        if not frame.f_code.co_filename.startswith(files):
            return None
        if event in ("call", "line") and next(steps) == step:
            raise KeyboardInterrupt
        return hook

    previous = sys.gettrace()
    try:
        sys.settrace(hook)
        call()
    except KeyboardInterrupt as error:
        return error
    finally:
        sys.settrace(previous)
    return next(steps)


@pytest.mark.parametrize("shared", [True, False])
def test_the_pool_and_blas_recover_from_every_line(shared, monkeypatch):
    state = SimpleNamespace() if shared else threading.local()

    class Control:
        num_threads = property(lambda _: getattr(state, "limit", 8))

        def set_num_threads(self, limit):
            state.limit = limit

    def work():
        with threads.at_most(3), threads.single_blas():
            return threads.each(lambda k: k * k, range(3))

    def uses_a_helper():
        started = threading.Event()
        return threads.both(lambda: started.wait(60), started.set)[0]

    monkeypatch.setenv("PYMC_GF_NUM_THREADS", "2")
    monkeypatch.setattr(
        blas, "_controller", lambda: SimpleNamespace(limit=lambda **_: nullcontext())
    )
    monkeypatch.setattr(blas, "_found", lambda: libraries)
    files, errors = (PACKAGE, sys.modules["contextlib"].__file__), []
    for step in itertools.count():
        libraries = [blas.Library(control := Control())]
        # A notebook keeps the traceback, and with it all that was left open.
        errors.append(interrupt(work, step, files))
        assert work() == [0, 1, 4]
        assert uses_a_helper()
        # A helper of the interrupted call may still be on its way out.
        assert any(control.num_threads == 8 or time.sleep(0.01) for _ in range(3000))
        assert not threads._pool.jobs.values()
        if isinstance(errors[-1], int):
            break
    assert step > 200


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_density_is_right_after_an_interruption_on_any_line(method, monkeypatch):
    monkeypatch.setenv("PYMC_GF_NUM_THREADS", "2")
    rng, ls = np.random.default_rng(0), pt.dscalar()
    places = rng.random((2, 280, 2))
    X = pytensor.shared(places[0])
    logdet = gf.ops.logdet(pm.gp.cov.Matern12(2, ls=ls), X, method=method, sigma=0.5)
    function = interpret([ls], [logdet])

    def evaluate(which):
        X.set_value(places[which])
        return float(function(0.1)[0])

    expected = [evaluate(0), evaluate(1)]
    gaps = np.linalg.norm(places[0][:, None] - places[0], axis=2)
    exact = stats.multivariate_normal(cov=np.exp(-gaps / 0.1) + 0.25 * np.eye(280)).cov_object
    assert expected[0] == pytest.approx(exact.log_pdet, abs=1.0)
    # Each call is at other points than the last, so that planning is interrupted too.
    count, errors = interrupt(lambda: evaluate(0), -1, PACKAGE), []
    with ThreadPoolExecutor(1) as other:
        for step in [*rng.integers(count, size=12), *range(count - 12, count)]:
            assert other.submit(evaluate, 1).result(60) == pytest.approx(expected[1], rel=1e-10)
            errors.append(interrupt(lambda: evaluate(0), step, PACKAGE))
            assert evaluate(0) == pytest.approx(expected[0], rel=1e-10)
    assert sum(isinstance(error, KeyboardInterrupt) for error in errors) >= 10


def test_the_compiler_never_runs_where_ctrl_c_lands():
    def double(x):
        return 2 * x

    double.__code__ = double.__code__.replace(co_filename="<not cached>")
    function, folder = compiled(double), Path(sys.modules["numba"].__file__).parent
    assert interrupt(lambda: function(1.5), 0, str(folder / "core" / "compiler")) == 0
    assert function(1.5) == 3.0
