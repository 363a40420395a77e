"""The samplet transform, and simulation and kriging with a compressed covariance."""

import numpy as np
import pytensor.tensor as pt
import pytest
from reference import CASES, krige, matern, points, simulate
from scipy import linalg
from support import check_draws, check_gradients, value_of

import pymc_gf as gf
from pymc_gf.wavelets import Samplets, compress, contour_sqrt, local_averages

X = points("square", 600)
K = matern(X, X, 0.5, 0.1)


@pytest.mark.parametrize("seed", range(12))
def test_the_transform_is_orthogonal_with_vanishing_moments(seed):
    rng = np.random.default_rng(seed)
    geometry = ["line", "square", "cube", "sphere", "clusters", "grid"][seed % 6]
    at, moments = points(geometry, int(400 ** rng.random()) + 1, seed), int(rng.integers(1, 6))
    basis = Samplets(at, moments)
    T = basis.transform(np.eye(len(at)))
    np.testing.assert_allclose(T @ T.T, np.eye(len(at)), atol=1e-12)
    np.testing.assert_allclose(basis.inverse(np.eye(len(at))), T.T, atol=1e-12)
    polynomial = (1 + at @ rng.standard_normal(at.shape[1])) ** (moments - 1)
    np.testing.assert_allclose((T @ polynomial)[basis.levels >= 0], 0, atol=1e-10)


def test_scales_add_up_and_tell_a_trend_from_a_ripple():
    t = np.linspace(0, 1, 1024)
    trend, ripple = 3 * t**2, 0.1 * (-1.0) ** np.arange(1024)
    parts = Samplets(t).scales(trend + ripple)
    np.testing.assert_allclose(parts.sum(axis=0), trend + ripple, atol=1e-12)
    np.testing.assert_allclose(parts[0], trend, atol=0.01)
    assert np.linalg.norm(parts[-1]) > 0.9 * np.linalg.norm(ripple)


@pytest.mark.parametrize("geometry", ["line", "square", "sphere"])
@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_smoothness_is_estimated(geometry, nu):
    at = points(geometry, 2000)
    root = linalg.cholesky(matern(at, at, nu, 1.0) + 1e-13 * np.eye(len(at)), lower=True)
    draws = root @ np.random.default_rng(1).standard_normal((len(at), 4))
    assert Samplets(at).smoothness(draws) == pytest.approx(nu, abs=0.12)


def test_noise_does_not_pass_for_roughness():
    at, rng = points("square", 2000), np.random.default_rng(1)
    root = linalg.cholesky(matern(at, at, 1.5, 1.0) + 1e-13 * np.eye(len(at)), lower=True)
    draws, noise = root @ rng.standard_normal((2000, 4)), rng.standard_normal((2000, 4))
    basis = Samplets(at)
    assert basis.smoothness(draws + 0.003 * noise) == pytest.approx(1.5, abs=0.2)
    with pytest.raises(ValueError, match="Noise hides"):
        basis.smoothness(draws + noise)


def test_kept_entries_are_those_of_the_dense_transform():
    field = compress(CASES["A"].kernel(), X, sigma=0.2)
    exact = field.basis.transform(field.basis.transform(K + 0.04 * np.eye(len(X))).T)
    found, sd = field.matrix.toarray(), np.sqrt(exact.diagonal())
    np.testing.assert_allclose(found[found != 0], exact[found != 0], atol=gf.Wavelet().threshold)
    assert np.abs((found - exact) / sd / sd[:, None]).max() < 1e-3
    assert field.matrix.nnz < 0.6 * K.size


def test_draws_have_the_covariance():
    draws = compress(CASES["A"].kernel(), X[:60]).sample(400, random_seed=1, nodes=10)
    check_draws(draws, 0.0, K[:60, :60])


@pytest.mark.parametrize("bounds", [None, (1e-4, 3.0)])
def test_the_contour_root_is_the_symmetric_root(bounds):
    rng = np.random.default_rng(0)
    vectors, spectrum = linalg.qr(rng.standard_normal((80, 80)))[0], np.geomspace(1e-3, 1, 80)
    found = contour_sqrt(vectors * spectrum @ vectors.T, np.eye(80, 3), bounds=bounds)
    np.testing.assert_allclose(found, vectors * np.sqrt(spectrum) @ vectors[:3].T, atol=1e-13)


@pytest.mark.parametrize("averages", [False, True])
def test_kriging_equals_the_dense_formula(averages):
    G = local_averages(X, points("square", 50, seed=1), 0.08) if averages else np.arange(0, 600, 12)
    dense = G.toarray() if averages else np.eye(len(X))[G]
    np.testing.assert_allclose(dense.sum(axis=1), 1)
    covariance = dense @ K @ dense.T + 0.01 * np.eye(50)
    y = simulate(covariance)
    found = compress(CASES["A"].kernel(), X, method=gf.Wavelet(1e-5)).krige(G, y, sigma=0.1)
    np.testing.assert_allclose(found, krige(covariance, K @ dense.T, K, y)[0], atol=1e-3)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: compress(CASES["A"].kernel(), X[[0, 1, 0]]), "Row 0 of `X` is repeated"),
        (lambda: compress(CASES["A"].kernel(), X[:9]).krige([9], [1.0], 0.1), "from 0 to 8"),
        (lambda: compress(CASES["A"].kernel(), X[:9]).krige([1], [1.0], 0.0), "positive"),
        (lambda: compress(CASES["A"].kernel(), X[:9]).krige([1], [1, 2], 1), "`G` has 1 rows"),
        (lambda: local_averages(X, [[0.5, 0.5], [4, 4]], 0.1), "centre 1"),
        (lambda: contour_sqrt(np.diag([1.0, -1.0]), np.ones(2)), "must be positive"),
        (lambda: Samplets(X[:20]).smoothness(X[:20, 0]), "more points"),
        (lambda: Samplets(X).transform(X[1:]), "`values` has shape"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_scales_and_averages_of_a_tensor():
    X = points("clusters", 300)
    basis, G = gf.wavelets.Samplets(X, 2), gf.wavelets.local_averages(X, X[:7], 0.1)
    y, symbol = np.random.default_rng(0).standard_normal(300), pt.dvector()
    np.testing.assert_allclose(
        value_of(basis.scales(symbol), symbol)(y), basis.scales(y), atol=1e-12
    )
    np.testing.assert_allclose(value_of(G @ symbol, symbol)(y), G.toarray() @ y)
    check_gradients(lambda f: basis.scales(f) ** 2, y)
    with pytest.raises(ValueError, match="has 300 rows"):
        G @ pt.zeros(299)


def test_each_scale_is_half_as_wide_on_a_line():
    widths = gf.wavelets.Samplets(np.arange(1024.0), 2).widths
    np.testing.assert_array_equal(widths + 1, [1024, *1024 / 2 ** np.arange(8)])
