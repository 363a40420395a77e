import gc
import os
import warnings

import pymc as pm
import pytensor
import pytest
from pytensor.compile.mode import get_default_mode
from support import METHODS, QUICK
from threadpoolctl import threadpool_limits

import pymc_gf as gf

# Workers share the cores, and BLAS threads that wait by spinning would slow all of them down.
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1, "blas")
    os.environ.setdefault("PYMC_GF_NUM_THREADS", "2")


@pytest.fixture(scope="module", autouse=True)
def _spare_the_collector():
    """Keep what earlier modules left, such as compiled code, out of every garbage collection."""
    gc.collect()
    gc.freeze()


@pytest.fixture(params=METHODS.values(), ids=METHODS)
def method(request):
    return request.param


@pytest.fixture
def short_chains(monkeypatch):
    """Make every sampler take a few dozen cheap steps, with no compiler. Return that mode."""
    sample, fit, small = pm.sample, gf.fit, {"cores": 1, "compile_kwargs": {"mode": QUICK}}

    def short_sample(*_, **settings):
        if "step" not in settings:
            settings.update(
                small, chains=1, draws=30, tune=30, nuts_sampler="pymc", max_treedepth=4
            )
        return sample(**{"random_seed": 0} | settings | {"progressbar": False})

    monkeypatch.setattr(pm, "sample", short_sample)
    monkeypatch.setattr(gf, "fit", lambda *_, **kw: fit(15, **{"random_seed": 0} | kw | small))
    return QUICK


# PyTensor 2 hides its C compiler while it infers shapes. If the default mode is first made just
# then, or if the compiler is not put back, every later test of that process runs interpreted.
get_default_mode()


@pytest.fixture(autouse=True)
def _keep_the_compiler():
    compiler = pytensor.config.cxx
    yield
    if pytensor.config.cxx != compiler:
        pytensor.config.cxx = compiler
        warnings.warn("This test left PyTensor without its C compiler.", stacklevel=1)
