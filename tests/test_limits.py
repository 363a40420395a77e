"""Every size that a user sets is refused beyond its limit, before the memory is taken."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest
from scipy import sparse

import pymc_gf as gf
from pymc_gf._numerics import threads
from pymc_gf.wavelets import PeriodicSplines, Samplets, contour_sqrt

KERNEL = pm.gp.cov.Matern32(2, ls=0.1)
X = np.random.default_rng(0).random((20_000, 2))
ONES = sparse.eye_array(len(X))


def factorize(method):
    return gf.factorize(KERNEL, X, method=method, sigma=0.3)


TOO_LARGE = {
    "size": lambda: gf.factorize_precision(np.eye(3), np.arange(3.0)).sample(np.int64(2**62)),
    "rho": lambda: factorize(gf.HMatrix(rho=1e6)),
    "leaf_size": lambda: factorize(gf.HMatrix(leaf_size=10**30)),
    "n_neighbors": lambda: factorize(gf.SparseCholesky(10**6)),
    "incomplete rho": lambda: factorize(gf.SparseCholesky(rho=500)),
    "precision rho": lambda: gf.factorize_precision(ONES, X, rho=500),
    "rank": lambda: gf.sparse_pca(KERNEL, X, 10_000, rho=500),
    "threshold": lambda: factorize(gf.Wavelet(1e-12)),
    "eta": lambda: factorize(gf.AdaptiveHMatrix(eta=1e-3, leaf_size=2)),
    "moments": lambda: Samplets(X.reshape(-1, 10), 10),
    "reach": lambda: gf.estimate.WaveletEstimator(Samplets(X), reach=100),
    "level": lambda: PeriodicSplines(28),
    "width": lambda: PeriodicSplines(16, width=1e4),
    "nodes": lambda: contour_sqrt(ONES, X, nodes=10**6),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_work_beyond_the_memory_limit_is_refused_before_it_is_allocated(name, monkeypatch):
    monkeypatch.setenv("PYMC_GF_MAX_MEMORY_GB", "0.2")
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=r"limit is 0\.2 GB\. \w+ .*, or set the limit"):
            TOO_LARGE[name]()
        assert tracemalloc.get_traced_memory()[1] < 0.2e9
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "make",
    [
        lambda: gf.HMatrix(rho=1e300),
        lambda: gf.SparseCholesky(rho=1e300),
        lambda: PeriodicSplines(10**9),
        lambda: PeriodicSplines(5, moments=10**6),
    ],
)
def test_a_setting_beyond_its_stated_limit_is_refused(make):
    with pytest.raises(ValueError, match="at most"):
        make()


def test_the_number_of_threads_has_a_limit(monkeypatch):
    monkeypatch.setenv("PYMC_GF_NUM_THREADS", "1000000")
    with pytest.raises(ValueError, match="at most 1024"):
        threads.each(abs, [1, 2])
