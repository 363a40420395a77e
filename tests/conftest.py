import gc
import os

import pymc as pm
import pytensor
import pytest
from support import METHODS, QUICK
from threadpoolctl import threadpool_limits

import pymc_gf as gf
from pymc_gf._fit import stages
from pymc_gf._fit.audit import Estimates
from pymc_gf._fit.surrogate.density import Surrogate

# Workers share the cores, and BLAS threads that wait by spinning would slow all of them down.
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1, "blas")
    os.environ.setdefault("PYMC_GF_NUM_THREADS", "2")
    # Noting where each variable was made takes 5% of the time. A run without workers keeps that.
    pytensor.config.traceback__limit = 0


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
    usual = {"random_seed": 0, "tune": 15}
    monkeypatch.setattr(gf, "fit", lambda *_, **settings: fit(15, **usual | settings | small))
    monkeypatch.setattr(gf._formula.api, "fit", gf.fit)
    monkeypatch.setattr(gf._fit.samplers.proposals, "MOST_DEPTH", 4)
    return QUICK


@pytest.fixture
def poor_surrogate(monkeypatch):
    """Return a function that leaves `gf.fit` the Gaussian at the mode, with this audited error."""

    def spoil(error):
        monkeypatch.setattr(
            stages, "learn_surrogate", lambda _, mode, rng: Surrogate.gaussian(mode)
        )
        monkeypatch.setattr(Estimates, "corrected", lambda _, surrogate, rng: (surrogate, error))

    return spoil


@pytest.fixture(autouse=True)
def _leave_the_default_mode():
    """A test that changed it would have all later ones in its process run without a compiler."""
    before = pytensor.config.mode
    yield
    after, pytensor.config.mode = pytensor.config.mode, before
    assert after is before
