"""The accuracy of `SparseCholesky`, and the other uses of the multiscale factorisation."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from multiscale import TABLE, pca_errors, table
from reference import CASES, Case, case_divergence, divergence, matern, points
from scipy import sparse
from scipy.spatial.distance import cdist
from support import check_draws, value_of

import pymc_gf as gf
from pymc_gf._geometry.maximin import maximin
from pymc_gf._methods.method import PlanInput


@pytest.mark.parametrize("case, limit", [("B", 6), ("D", 4.5)])
def test_divergence_on_the_standard_cases(case, limit):
    assert 0 < case_divergence(CASES[case], points("square", 4000), gf.SparseCholesky()) < limit


def test_divergence_falls_as_neighbours_are_added():
    X, counts = points("square", 500), [1, 5, 15, 30, 61]
    found = [case_divergence(CASES["B"], X, gf.SparseCholesky(count)) for count in counts]
    assert np.all(np.diff(found) < 0)
    assert abs(case_divergence(CASES["B"], X[:90], gf.SparseCholesky(200))) < 1e-9


@pytest.mark.parametrize("count", [3, 10])
def test_the_factor_is_that_of_the_definition(count):
    X = points("clusters", 203)
    X = X[maximin(X)[0]]
    exact, distances, inverse = CASES["B"].covariance(X), cdist(X, X), np.zeros((203, 203))
    for i in range(len(X)):
        clique = [*np.argsort(distances[i, :i])[:count], i]
        column = np.linalg.inv(exact[np.ix_(clique, clique)])[-1]
        inverse[i, clique] = column / np.sqrt(column[-1])
    method = gf.SparseCholesky(count)
    factor = gf.factorize(CASES["B"].kernel(), X, method=method, sigma=CASES["B"].sigma)
    np.testing.assert_allclose(factor.solve(np.eye(len(X))), inverse.T @ inverse, atol=1e-8)


def test_the_thread_count_changes_no_gradient(monkeypatch):
    X, ls, results = points("square", 5000), pt.dvector(), []
    cov = pm.gp.cov.Matern32(2, ls=ls)
    total = gf.ops.solve(cov, X, X[:, 0], method=gf.SparseCholesky(), sigma=0.3) @ X[:, 1]
    gradient = value_of(pt.grad(total, ls), ls)
    for count in "13":
        monkeypatch.setenv("PYMC_GF_NUM_THREADS", count)
        results.append(gradient([0.1, 0.2]))
    np.testing.assert_allclose(*results, rtol=1e-8)


def test_a_metric_finds_the_neighbours_in_space_and_time():
    X, ls = points("cube", 600) * [1.0, 1.0, 500.0], np.array([0.3, 0.3, 150.0])
    exact, kernel = matern(X, X, 1.5, ls) + 0.01 * np.eye(len(X)), pm.gp.cov.Matern32(3, ls)
    plain, measured = (
        divergence(exact, gf.factorize(kernel, X, method=gf.SparseCholesky(metric=m), sigma=0.1))
        for m in (np.ones(3), ls)
    )
    assert measured < plain / 10


def test_a_summand_is_predicted_by_another_method_only_with_a_warning():
    X = points("square", 50)
    with pm.Model():
        part = gf.Marginal(cov_func=CASES["A"].kernel(), method=gf.SparseCholesky(rho=6))
        whole = part + gf.Marginal(cov_func=CASES["C"].kernel())
        whole.marginal_likelihood("y", X, X[:, 0], sigma=0.3)
        with pytest.warns(UserWarning, match="`gf.HMatrix` predicts"):
            part.predict(X[:2], given={"gp": whole})


def test_the_incomplete_factor_has_the_errors_of_the_paper_on_a_smaller_grid():
    # With fewer levels the error is no larger at the same rho.
    for rho, operator, frobenius, entries in table(5, [2, 4]):
        assert 0 < operator < 3 * TABLE[rho][0]
        assert frobenius < 3 * TABLE[rho][1]
        assert entries < 0.5 * 33**4


def test_sparse_components_are_near_the_best():
    ours, best = pca_errors(5, 1.0, 6, [10, 100, 300])
    assert np.all((best < ours) & (ours < 4 * best))


def stiffness(side):
    """Return finite differences for ``-div(a grad u)``, where ``a`` is rough, and the nodes."""
    step = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side))
    same = sparse.eye_array(side)
    gradient = sparse.vstack([sparse.kron(step, same), sparse.kron(same, step)])
    a = np.random.default_rng(0).uniform(0.1, 10, gradient.shape[0])
    return (gradient.T @ sparse.diags_array(a) @ gradient).tocsr(), points("grid", side**2)


def test_the_error_of_a_precision_factor_falls_exponentially():
    A, X = stiffness(31)
    b, errors = np.cos(5 * X[:, 0]), []
    exact = np.linalg.solve(A.toarray(), b)
    for rho in (2, 4, 6):
        factor = gf.factorize_precision(A, X, rho=rho)
        errors.append(np.linalg.norm(factor.solve(b) - exact) / np.linalg.norm(exact))
    assert errors[2] < errors[1] / 10 < errors[0] / 100
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(A.toarray())[1], abs=1e-2)
    assert factor.lower.nnz < len(X) ** 2 / 4
    np.testing.assert_allclose(factor.matvec(factor.solve(b)), b, atol=1e-9)


def test_a_precision_factor_draws_from_the_inverse():
    A, X = stiffness(12)
    draws = gf.factorize_precision(A, X).sample(4000, random_seed=1)
    check_draws(draws, 0.0, np.linalg.inv(A.toarray()))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda A, X: gf.SparseCholesky(0), "whole number of at least 1"),
        (lambda A, X: gf.SparseCholesky(10, rho=3), "Give one of them"),
        (lambda A, X: gf.sparse_pca(CASES["A"].kernel(), X, 17), "16 distinct points"),
        (lambda A, X: gf.factorize_precision(sparse.tril(A), X), "both of its triangles"),
        (lambda A, X: gf.factorize_precision(A, X[1:]), "15 unknowns"),
        (lambda A, X: gf.factorize_precision(-A, X), "not positive"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(*stiffness(4))


KERNELS = {
    "table": lambda a: pm.gp.cov.Matern32(2, ls=a),
    "moving points": lambda a: pm.gp.cov.Matern32(2, ls=a * np.array([1.0, 2.0])),
    "pair by pair": lambda a: pm.gp.cov.ScaledCov(
        2, pm.gp.cov.Matern12(2, ls=0.2), lambda X, b: 1 + b * X[:, :1], a
    ),
}


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_a_streamed_kernel_gives_the_same_density_and_gradient(kernel, monkeypatch):
    rng, found = np.random.default_rng(0), []
    X, y = points("square", 1500)[rng.integers(1500, size=2000)], rng.normal(size=2000)
    monkeypatch.setattr("pymc_gf._methods.sparse.streamed._CHUNK", 200)
    for least in (10**6, 1000):
        monkeypatch.setattr("pymc_gf._methods.sparse._LEAST_TO_STREAM", least)
        a, sigma = pt.dscalars(2)
        with pm.Model():
            gp = gf.Marginal(cov_func=kernel(a), method=gf.SparseCholesky())
            variable = gp.marginal_likelihood("y", X, y, sigma=sigma)
        assert (variable.owner.op.setting.planner.program is not None) == (least == 1000)
        logp = pm.logp(variable, y)
        found.append(value_of([logp, *pt.grad(logp, [a, sigma])], a, sigma)(0.1, 0.5))
    np.testing.assert_allclose(*found, rtol=1e-10)


def test_runs_too_long_for_a_byte_get_wider_slots():
    # In five dimensions a site shares a clique with hundreds of others.
    X, case = np.random.default_rng(0).random((2500, 5)), Case(0.5, 0.1, 0.1)
    plan = gf.SparseCholesky(40)._plan(PlanInput(X, np.zeros(len(X), np.int8)))
    assert np.diff(plan.pairs.start).max() > 256
    assert 0 < case_divergence(case, X, gf.SparseCholesky(40)) < 1
