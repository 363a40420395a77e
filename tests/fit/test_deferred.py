"""White noise is in the trace, and costs nothing until it is read."""

import pickle

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from reference import points
from scipy import stats
from support import QUICK

import pymc_gf as gf
from pymc_gf._fit.chains.deferred import Deferred

X = points("square", 60)
Y = np.random.default_rng(0).poisson(np.exp(1 + np.sin(4 * X[:, 0])))
QUIET = {"progressbar": False, "random_seed": 0}


@pytest.fixture(params=["points", "series"])
def fitted(request, monkeypatch):
    computed, compute = [], Deferred.compute
    monkeypatch.setattr(Deferred, "compute", lambda *a: computed.append(1) or compute(*a))
    with pm.Model() as model:
        ls = pm.Data("unit", 1.0) * pm.LogNormal("ls", -0.3, 0.2)
        gp = gf.Latent(cov_func=pm.gp.cov.Matern32(2, ls=ls), method=gf.HMatrix(leaf_size=16))
        if request.param == "series":
            gp = gf.MeshField(gf.Mesh.rectangle([0, 0], [1, 1], 8), gf.spectra.Matern(ls, 0.8))
        pm.Poisson("y", pm.math.exp(1 + gp.prior("f", X)), observed=Y)
        idata = gf.fit(100, cores=1, **QUIET)
    return model, gp, idata, computed


def test_only_what_reads_the_noise_computes_it_and_once(fitted):
    model, gp, idata, computed = fitted
    assert list(idata.posterior.data_vars) == [v.name for v in model.unobserved_RVs]
    with model:
        repr(idata.posterior), idata.posterior.isel(draw=slice(3))
        gp.predict_posterior(idata, X[:3] / 2, progressbar=False)
        assert not computed
        quick = {"progressbar": False, "compile_kwargs": {"mode": QUICK}}
        logs = pm.compute_log_likelihood(idata, extend_inferencedata=False, **quick)["y"]
    expected = stats.poisson.logpmf(Y, np.exp(1 + idata.posterior["f"]))
    np.testing.assert_allclose(logs, expected, atol=1e-4)
    assert idata.posterior["f_rotated_"].std() == pytest.approx(1, abs=0.1) and computed == [1]


def test_the_noise_survives_new_data_files_and_pickles(fitted, tmp_path):
    model, _, idata, _ = fitted
    with model:
        same = gf.fit(100, cores=1, idata_kwargs={"include_transformed": False}, **QUIET)
        pm.set_data({"unit": 3.0})
    pickled = pickle.loads(pickle.dumps(idata))
    idata.to_netcdf(tmp_path / "fit.nc")
    for found in (pickled.posterior, xr.load_dataset(tmp_path / "fit.nc", group="posterior")):
        for name in same.posterior.data_vars:
            xr.testing.assert_allclose(found[name], same.posterior[name])
