"""Results depend neither on the processor nor on whether METIS is installed."""

import os
import pickle
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from packaging.requirements import Requirement
from scipy import sparse, spatial

import pymc_gf as gf
from pymc_gf._algebra import elimination
from pymc_gf._algebra.elimination import links
from pymc_gf._cluster import shard, table
from pymc_gf._cluster.recipe import cut_recipe
from pymc_gf._engine import system
from pymc_gf._methods.sparse import streamed
from pymc_gf._numerics import reproducible


@pytest.mark.parametrize("method", [gf.SparseCholesky(), gf.HMatrix()], ids=str)
def test_a_shard_is_the_same_whatever_the_vector_width(method, monkeypatch):
    X = np.random.default_rng(0).random((1203, 2))
    kernels = [pm.gp.cov.Matern32(2, ls=pt.dscalar()), pm.gp.cov.WhiteNoise(0.3)]
    cut = cut_recipe(pm.gp.mean.Zero(), kernels, pt.constant(1e-6), X)
    rows = table.SiteTable(table.observed_rows(X, X[:, 0], np.zeros(1)), None, (0, 1))
    division, request = (
        shard.Division(rows, method, 2),
        shard.ShardInput(cut.trial, np.ones((1, 1))),
    )
    last = len(division.shares) - 1

    def logdet(one):
        return shard.forward(one, cut.recipe, request).sums.logdet

    expected = logdet(shard.Shard(rows, division, last, cut.recipe))
    monkeypatch.setattr(streamed, "_CHUNK", 100)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(streamed, "LANES", 12 - streamed.LANES)
        sent = pickle.dumps(shard.Shard(rows, division, last, cut.recipe))
    assert logdet(pickle.loads(sent)) == pytest.approx(expected, rel=1e-12)


def test_reproducible_algebra_is_lapacks_to_rounding():
    A, B = np.random.default_rng(0).standard_normal((2, 5, 8, 8))
    A[0, 0, 0] = 0.0
    np.testing.assert_allclose(reproducible.solve(A[0], B[0]), np.linalg.solve(A[0], B[0]))
    np.testing.assert_allclose(reproducible.matmul(A, B[..., :3]), A @ B[..., :3])
    q = np.linalg.qr(B[..., :4], "complete")[0]
    np.testing.assert_allclose(reproducible.complete_q(B[..., :4]), q, atol=1e-13)


def draws_on_a_grid():
    X = np.stack(np.meshgrid(*[np.linspace(0, 1, 22)] * 2), -1).reshape(-1, 2)
    methods = gf.HMatrix(metric=[[1.0, 0.3], [-0.2, 0.7]]), gf.SparseCholesky(), gf.Wavelet()
    factors = (gf.factorize(pm.gp.cov.Matern32(2, 0.2), X, method=m, sigma=0.1) for m in methods)
    return [factor.sample(1, random_seed=1) for factor in factors]


@pytest.mark.slow
def test_white_noise_means_the_same_field_under_another_blas(tmp_path):
    # Nehalem has no fused multiply-add, so OpenBLAS rounds otherwise. Numba compiles nothing anew.
    script = (
        f"import runpy, numpy; found = runpy.run_path({__file__!r})['draws_on_a_grid']()\n"
        f"numpy.save({str(tmp_path / 'draws.npy')!r}, found)"
    )
    expected, environment = draws_on_a_grid(), os.environ | {"OPENBLAS_CORETYPE": "Nehalem"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "draws.npy"), expected, atol=1e-8)


def areas(n):
    corners = spatial.Delaunay(np.random.default_rng(0).random((n, 2))).simplices
    ends = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    graph = sparse.csr_array((np.ones(corners.size), ends), (n, n))
    return graph + graph.T + sparse.eye_array(n)


def path(n):
    return sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


PATTERNS = {
    "areas": lambda: areas(1500),
    "islands": lambda: sparse.block_diag([areas(700), sparse.eye_array(100), areas(500)]),
    "stack": lambda: sparse.kron(path(8), areas(200)),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_without_metis_a_factor_is_exact_and_sparse(name, monkeypatch):
    monkeypatch.setattr(links, "pymetis", None)
    pattern = sparse.csr_array(PATTERNS[name]() != 0)
    Q = sparse.diags_array(pattern.sum(axis=1) + 0.5) - pattern.astype(float)
    lower, n = sparse.tril(Q, format="coo"), Q.shape[0]
    ends = lower.row.astype(np.int32), lower.col.astype(np.int32)
    for tree in elimination.by_separators(pattern), elimination.bisect(*ends, n):
        fronts = elimination.find_fronts(tree, *ends)
        plan = elimination.Dissection(fronts, *ends)
        factor = elimination.Cholesky(plan, np.empty(plan.size))
        assert factor.factor(lower.data, np.zeros(n))
        assert factor.logdet() == pytest.approx(np.linalg.slogdet(Q.toarray())[1])
        assert fronts.work().sum() < n**3 / 6 / 15


def test_stored_noise_of_a_whitened_sum_does_not_depend_on_metis(monkeypatch):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random((600, 2)), rng.integers(400, size=600)])
    groups = pm.gp.cov.Coregion(3, B=np.eye(400), active_dims=[2])
    kernel = pm.gp.cov.Matern32(3, 0.1, active_dims=[0, 1]) + groups
    orderings, by_separators = [], elimination.by_separators
    monkeypatch.setattr(system, "_CHEAP", 0)
    monkeypatch.setattr(system, "_TOLERATED", 0)
    monkeypatch.setattr(
        elimination, "by_separators", lambda *a: orderings.append(a) or by_separators(*a)
    )
    # Any use of this stand-in for METIS is an error.
    monkeypatch.setattr(links, "pymetis", object())
    with pm.Model():
        gf.Latent(cov_func=kernel).prior("f", X, pseudo_observations=(X[:, 0], 0.5))
    assert orderings


@pytest.mark.parametrize(
    "platform, machine, wanted",
    [
        ("linux", "x86_64", True),
        ("darwin", "arm64", True),
        ("linux", "aarch64", False),
        ("win32", "AMD64", False),
    ],
)
def test_pymetis_is_required_only_where_it_has_wheels(platform, machine, wanted):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    [pymetis] = (Requirement(line) for line in project["dependencies"] if "pymetis" in line)
    assert (
        pymetis.marker.evaluate({"sys_platform": platform, "platform_machine": machine}) == wanted
    )
