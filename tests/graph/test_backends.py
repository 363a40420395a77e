"""Dask, on a real cluster of processes, and JAX."""

import os
import subprocess
import sys
import threading

import numpy as np
import pymc as pm
import pytest
from distributed import Client, LocalCluster
from reference import points
from scipy import stats
from support import QUICK, posterior

import pymc_gf as gf
from pymc_gf._processes.base import workers
from pymc_gf._processes.kriging import prediction

X = points("square", 400)
Y = np.sin(6 * X[:, 0])


@pytest.mark.slow
def test_dask_gives_the_same_numbers_though_a_worker_dies(monkeypatch):
    monkeypatch.setattr(prediction, "_MOST_TILE", 300)
    with pm.Model():
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls")))
        gp.marginal_likelihood("y", X, Y, sigma=0.3)
    arguments = posterior(ls=np.linspace(0.1, 0.3, 12)), points("square", 900, seed=1)
    samples = np.random.default_rng(0).standard_normal((6, 10, 400))
    estimators = gf.estimate.H2Estimator(X), gf.estimate.H2Estimator(X)
    settings = dict(host="127.0.0.1", dashboard_address=None, silence_logs=50)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        estimators[0].add(iter(samples), client=client)
        with pm.Model():
            pm.Gamma("a", 3, 2)
            idata = gf.fit(
                300, chains=3, client=client, random_seed=0, compile_kwargs={"mode": QUICK}
            )

        pids, in_order, killed = client.run(os.getpid), workers.in_order, threading.Event()

        def with_a_death(*given):
            for step, result in enumerate(in_order(*given)):
                if step == 10:
                    os.kill(min(pids.values()), 9)
                    killed.set()
                yield result

        with monkeypatch.context() as patch:
            patch.setattr(workers, "in_order", with_a_death)
            spread = gp.predict_posterior(*arguments, client=client, progressbar=False)
    assert killed.is_set()
    alone = gp.predict_posterior(*arguments, progressbar=False)
    np.testing.assert_allclose(spread.to_array(), alone.to_array(), rtol=0, atol=1e-12)
    estimators[1].add(iter(samples))
    np.testing.assert_allclose(*(one.estimate() @ Y for one in estimators), atol=1e-10)
    draws = idata.posterior["a"].values
    assert draws.shape == idata.sample_stats["accepted"].shape == (3, 300)
    assert len(np.unique(draws[:, -1])) == 3
    assert stats.kstest(draws.ravel(), stats.gamma(3, scale=0.5).cdf).statistic < 0.06


JAX = """
import jax, numpy as np, pymc as pm, pymc_gf as gf, pytensor, pytensor.tensor as pt, pytest
from pytensor.graph.replace import vectorize_graph
from pymc.sampling.jax import get_jaxified_logp

rng = np.random.default_rng(0)
X, y = rng.random((60, 2)), rng.poisson(2, 60)
with pm.Model() as model:
    ls, eta = pm.LogNormal("ls", -1, 0.3, shape=2), pm.LogNormal("eta", 0, 0.3)
    cov, tree = eta**2 * pm.gp.cov.Matern32(2, ls=ls), gf.HMatrix(leaf_size=16)
    gf.Marginal(cov_func=cov, method=gf.SparseCholesky(5)).marginal_likelihood("a", X, y, eta)
    gf.Laplace(cov_func=cov, method=tree).marginal_likelihood("b", X, y, gf.likelihoods.Poisson())
    pm.Poisson("c", pm.math.exp(gf.Latent(cov_func=cov, method=tree).prior("f", X)), observed=y)
    fixed = eta * pm.gp.cov.Matern12(2, ls=0.3)
    gf.Marginal(cov_func=fixed, method=gf.AdaptiveHMatrix()).marginal_likelihood("d", X, y, 1.0)
    sphere = gf.MeshField(gf.Mesh.sphere(1), gf.spectra.Matern(ls=3.0, nu=1.0, eta=eta))
    pm.Normal("e", sphere.prior("g"), observed=y[:42])
point = [rng.normal(model.initial_point()[v.name], 0.3) for v in model.value_vars]
value, slopes = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(point)
mode = pytensor.compile.mode.Mode("py", "fast_compile")
expected = pytensor.function(model.value_vars, [model.logp(), model.dlogp()], mode=mode)(*point)
np.testing.assert_allclose(value, expected[0])
np.testing.assert_allclose(np.concatenate([np.ravel(s) for s in slopes]), expected[1])

# New coordinates change the number of pairs, with the same number of rows or another.
with pm.Model():
    data, ls, many = pm.Data("X", X[np.arange(60) % 50]), pt.dscalar(), pt.dvector()
cov = pm.gp.cov.Matern32(2, ls) + pm.gp.cov.Linear(2, ls)
logdet = gf.ops.logdet(cov, data, method=tree, sigma=0.3)
outputs = vectorize_graph([logdet, pt.grad(logdet, ls)], {ls: many})
on_jax, plain = (pytensor.function([many], outputs, mode=m) for m in ("JAX", mode))
traced = jax.jit(jax.grad(lambda ls, X: on_jax.vm.jit_fn(ls, X)[0].sum()))
for new in (data.get_value(), X, X[np.arange(60) % 30], rng.random((150, 2))):
    data.set_value(new)
    np.testing.assert_allclose(on_jax([0.2, 0.3]), expected := plain([0.2, 0.3]))
    np.testing.assert_allclose(traced(np.array([0.2, 0.3]), new), expected[1])
data.set_value(np.zeros((40, 2)))
on_jax([0.2, 0.3])
data.set_value(X[:40])
with pytest.raises(Exception, match="Compile again"):
    np.asarray(on_jax([0.2, 0.3]))

with pm.Model() as model:
    spectrum = gf.spectra.Matern(ls=pm.LogNormal("ls", 0, 0.1), nu=1.0)
    gf.MeshField(gf.Mesh.rectangle([0, 0], [1, 1], 8), spectrum).marginal_likelihood("y", X, y, 1.0)
logp = get_jaxified_logp(model)
slope = jax.grad(lambda x: logp([x]))
np.testing.assert_allclose(slope(0.1), (logp([0.10001]) - logp([0.09999])) / 2e-5, rtol=1e-6)
with pytest.raises(pytensor.gradient.NullTypeGradError):
    jax.grad(slope)(0.1)
with pytest.raises(TypeError, match="forward-mode"):
    jax.jacfwd(slope)(0.1)

with pm.Model():
    ls = pm.LogNormal("ls", -1, 1)
    gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=ls))
    gp.marginal_likelihood("y", X, gf.factorize(pm.gp.cov.Matern32(2, 0.2), X).sample(5, 0), 0.01)
    idata = pm.sample(50, tune=50, chains=1, nuts_sampler="numpyro", random_seed=0)
assert 0.17 < idata.posterior["ls"].mean() < 0.23
"""


@pytest.mark.slow
def test_jax_has_the_same_gradient_follows_new_data_and_numpyro_samples():
    # JAX starts threads that would make the forks of other tests unsafe.
    done = subprocess.run([sys.executable, "-c", JAX], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-4000:]
