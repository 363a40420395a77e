"""Results depend neither on the processor nor on whether METIS is installed."""

import pickle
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
from pymc_gf._methods.sparse import streamed


@pytest.mark.parametrize("method", [gf.SparseCholesky(), gf.HMatrix()], ids=str)
def test_a_shard_is_the_same_whatever_the_vector_width(method, monkeypatch):
    X = np.random.default_rng(0).random((1203, 2))
    kernels = [pm.gp.cov.Matern32(2, ls=pt.dscalar()), pm.gp.cov.WhiteNoise(0.3)]
    cut = cut_recipe(pm.gp.mean.Zero(), kernels, pt.constant(1e-6), X)
    rows = table.Table(table.observed_rows(X, X[:, 0], np.zeros(1)), None, (0, 1))
    division, request = shard.Division(rows, method, 2), shard.Request(cut.trial, np.ones((1, 1)))
    last = len(division.shares) - 1

    def logdet(one):
        return shard.forward(one, cut.recipe, request).sums.logdet

    expected = logdet(shard.Shard(rows, division, last, cut.recipe))
    monkeypatch.setattr(streamed, "_STRETCH", 100)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(streamed, "LANES", 12 - streamed.LANES)
        sent = pickle.dumps(shard.Shard(rows, division, last, cut.recipe))
    assert logdet(pickle.loads(sent)) == pytest.approx(expected, rel=1e-12)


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


@pytest.mark.parametrize(
    "system, machine, wanted",
    [
        ("linux", "x86_64", True),
        ("darwin", "arm64", True),
        ("linux", "aarch64", False),
        ("win32", "AMD64", False),
    ],
)
def test_pymetis_is_required_only_where_it_has_wheels(system, machine, wanted):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    [pymetis] = (Requirement(line) for line in project["dependencies"] if "pymetis" in line)
    assert pymetis.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == wanted
