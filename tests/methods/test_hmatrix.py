"""The accuracy of `HMatrix`, and the order of its white noise."""

import accuracy
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from accuracy import kriging_errors
from reference import CASES, case_divergence, divergence, matern, points
from support import check_gradients, public_data, value_of

import pymc_gf as gf
from pymc_gf._methods.hmatrix import factor


@pytest.mark.parametrize(
    "case, rho, limit",
    [("A", 2, 0.1), ("C", 2, 0.1), ("B", 4, 0.002), ("D", 4, 0.3)],
)
def test_divergence_on_the_standard_cases(case, rho, limit):
    assert 0 < case_divergence(CASES[case], points("square", 4000), gf.HMatrix(rho=rho)) < limit


@pytest.mark.parametrize("geometry", ["clusters", "grid", "line", "sphere", "tracks"])
def test_divergence_is_as_small_on_other_geometries(geometry):
    assert case_divergence(CASES["B"], points(geometry, 1500), gf.HMatrix()) < 0.1


def test_kriging_is_within_a_hundredth_of_the_field_sd():
    assert max(kriging_errors(gf.HMatrix())) < 0.01


@pytest.mark.parametrize(
    "metric", [[1.0, 0.01], [[1.0, 0.0], [0.0, 0.01]], lambda X: X / [1.0, 0.01]]
)
def test_a_metric_restores_accuracy_under_anisotropy(metric):
    X, ls = points("square", 1000) * [1.0, 0.01], np.array([0.1, 0.001])
    exact = matern(X, X, 1.5, ls) + 0.1 * np.eye(len(X))
    plain, measured = (
        divergence(exact, gf.factorize(pm.gp.cov.Matern32(2, ls), X, method=m, sigma=0.1**0.5))
        for m in (gf.HMatrix(metric=[1.0, 1.0]), gf.HMatrix(metric=metric))
    )
    assert measured < 0.1
    assert plain > 1


def test_large_fronts_are_exact_with_exact_gradients():
    # Fronts of this size take the blocked paths of the dense routines.
    X, method = points("square", 900), gf.HMatrix(rho=100, leaf_size=700)
    assert abs(case_divergence(CASES["B"], X, method)) < 1e-8

    def build(ls, sigma):
        cov = pm.gp.cov.Matern32(2, ls=ls)
        solved = gf.ops.solve(cov, X, X[:, 0], method=method, sigma=sigma)
        return solved @ X[:, 1] + gf.ops.logdet(cov, X, method=method, sigma=sigma)

    check_gradients(build, 0.1, 0.3)


@pytest.mark.parametrize("sigma", [0.3, 0.0])
def test_the_reverse_pass_is_the_same_when_factors_are_not_kept(sigma, monkeypatch):
    X, method = points("square", 400), gf.HMatrix(rho=6, leaf_size=24)
    y, parameters = np.sin(7 * X[:, 0]), pt.dvector()

    def dense(ls, eta):
        covariance = eta**2 * matern(X, X, 0.5, ls) + sigma**2 * np.eye(400)
        return np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)

    def gradients():
        cov = parameters[1] ** 2 * pm.gp.cov.Matern12(2, ls=parameters[0])
        settings = {"method": method, "sigma": sigma}
        density = gf.ops.logdet(cov, X, **settings) + y @ gf.ops.solve(cov, X, y, **settings)
        draw = y @ gf.ops.color(cov, X, X[:, 1], **settings)
        slopes = value_of([pt.grad(cost, parameters) for cost in (density, draw)], parameters)
        return slopes(at)

    at, sizes, build = np.array([0.15, 1.3]), [], factor.HMatrixFactor.__init__

    def recording(self, *arguments):
        build(self, *arguments)
        sizes.append(self.state.size)

    monkeypatch.setattr(factor.HMatrixFactor, "__init__", recording)
    kept, largest = gradients(), max(sizes)
    sizes.clear()
    monkeypatch.setattr(factor, "_MOST_KEPT", 0)
    recomputed = gradients()
    assert max(sizes) < largest
    np.testing.assert_allclose(recomputed, kept, rtol=1e-9)
    expected = [(dense(*(at + step)) - dense(*(at - step))) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(recomputed[0], expected, rtol=1e-4)


@pytest.mark.parametrize("leaf_size", [None, 16])
def test_loaloa_has_the_published_likelihood(leaf_size):
    villages = pd.read_csv(public_data("loaloa.csv.gz"))
    X = villages[["longitude", "latitude"]].to_numpy()
    y = np.log((villages.npos + 0.5) / (villages.ntot - villages.npos + 0.5))
    with pm.Model() as model:
        gp = gf.Marginal(
            mean_func=pm.gp.mean.Constant(-2.2986),
            cov_func=2.45148 * pm.gp.cov.Matern12(2, ls=0.84398),
            method=gf.HMatrix(rho=4, leaf_size=leaf_size),
        )
        gp.marginal_likelihood("y", X, y, sigma=np.sqrt(0.36865))
    assert value_of(model.logp()) == pytest.approx(-275.3712, abs=0.05)


def square_root(X, method):
    """Return the matrix that turns the white noise of a prior into its field."""
    cov = 0.3 * pm.gp.cov.Matern32(2, ls=0.3)
    return value_of(gf.ops.color(cov, X, np.eye(len(X)), method=method, sigma=1e-3))


@pytest.mark.parametrize("geometry", ["square", "grid"])
def test_the_posterior_of_the_white_noise_is_nearly_a_product(geometry):
    X = points(geometry, 600)

    def difficulty(root):
        """Return the KL of ADVI's best product, and the narrowest sd under a diagonal mass."""
        precision = np.eye(len(X)) + 3 * root.T @ root
        kl = (np.log(np.diag(precision)).sum() - np.linalg.slogdet(precision)[1]) / 2
        sd = np.sqrt(np.diag(np.linalg.inv(precision)))
        return kl, np.linalg.eigvalsh(sd[:, None] * precision * sd)[-1] ** -0.5

    kl, narrowest = difficulty(square_root(X, gf.HMatrix()))
    peer_kl, peer_narrowest = difficulty(square_root(X, gf.SparseCholesky()))
    assert kl < 1.4 * peer_kl
    assert narrowest > 0.85 * peer_narrowest


@pytest.mark.parametrize("geometry", ["square", "grid"])
def test_each_row_keeps_its_own_white_noise_when_rows_are_shuffled(geometry):
    X = points(geometry, 400)
    shuffle = np.random.default_rng(0).permutation(len(X))
    root = square_root(X, gf.HMatrix())
    np.testing.assert_array_equal(square_root(X[shuffle], gf.HMatrix()), root[shuffle][:, shuffle])
    # In some order the root is triangular: an entry moves its own row, and none that comes before.
    assert (np.diag(root) > 0).all()
    assert not np.triu(root * root.T, 1).any()


def test_the_estimate_of_the_divergence_for_large_problems():
    case, X, method = CASES["D"], points("square", 900), gf.HMatrix()
    estimate = accuracy.estimated_divergence(case, X, method, gf.Dense(), 1500)
    assert estimate == pytest.approx(case_divergence(case, X, method), rel=0.2)
