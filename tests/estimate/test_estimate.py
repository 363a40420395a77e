"""Covariances from samples."""

from pathlib import Path

import estimation
import numpy as np
import pymc as pm
import pytest
from pytensor.graph.replace import graph_replace
from reference import krige, matern, points
from scipy.sparse.linalg import eigsh
from support import QUICK, check_gradients, value_of

import pymc_gf as gf
from pymc_gf.estimate import H2Estimator, MultilevelH2Estimator, WaveletEstimator

X = points("square", 500)
EXACT = matern(X, X, 2.5, 0.4)
ROOT = np.linalg.cholesky(EXACT + 1e-10 * np.eye(len(X)))
SAMPLES = 1e6 * X[:, 0] + np.random.default_rng(0).standard_normal((60, len(X))) @ ROOT.T
KINDS = {
    "h2": lambda **settings: H2Estimator(X, leaf_size=16, **settings),
    "samplets": lambda **settings: WaveletEstimator(gf.wavelets.Samplets(X, 3), **settings),
}
each_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


def dense(operator):
    return operator @ np.eye(operator.shape[0])


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.mark.parametrize("geometry", ["line", "square", "sphere", "clusters"])
def test_a_kernel_converges_with_the_degree(geometry):
    X = points(geometry, 1500)
    exact, cov = matern(X, X, 1.0, 0.3), gf.cov.Matern(X.shape[1], ls=0.3, nu=1.0)
    low, high = (
        distance(dense(gf.estimate.h2_matrix(cov, X, degree=degree, leaf_size=32)), exact)
        for degree in (1, 4)
    )
    assert high < min(low / 30, 1e-4)


def test_memory_is_linear():
    small, large = (
        gf.estimate.h2_matrix(pm.gp.cov.Matern12(1, ls=1.0), points("line", n)).nbytes
        for n in (2000, 16000)
    )
    assert large < 9 * small


@each_kind
def test_an_estimate_is_a_projection_of_the_sample_covariance(make):
    estimate, sample = make().add(SAMPLES).estimate(), np.cov(SAMPLES.T)
    found = dense(estimate)
    assert 1e-9 < distance(found, sample) < 0.01
    assert abs(np.sum(found * (found - sample))) < 1e-9 * np.sum(found**2)
    np.testing.assert_allclose(estimate.mean, SAMPLES.mean(axis=0), atol=1e-7)
    values, vectors = estimate.eigenpairs(4)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(found)[:-5:-1])
    np.testing.assert_allclose(found @ vectors, vectors * values, atol=1e-6)
    np.testing.assert_allclose(eigsh(estimate, 1)[0], values[0])


@each_kind
def test_streams_and_merges_equal_one_array(make):
    whole = dense(make().add(SAMPLES).estimate())
    stream = make().add(part for part in (SAMPLES[:1], SAMPLES[1], SAMPLES[2:20]))
    merged = stream.merge(make().add(SAMPLES[20:].tolist())).merge(make())
    np.testing.assert_allclose(dense(merged.estimate()), whole, atol=1e-8)
    known = make(remove_mean=False).add(SAMPLES - SAMPLES.mean(axis=0)).estimate()
    np.testing.assert_allclose(dense(known) * 60 / 59, whole, atol=1e-8)


@each_kind
def test_bad_samples_are_refused_and_leave_no_trace(make):
    estimator = make().add(SAMPLES)
    before = dense(estimator.estimate())
    with pytest.raises(ValueError, match="NaN"):
        estimator.add([SAMPLES, SAMPLES * np.nan])
    with pytest.raises(ValueError, match=r"shape \(samples, 500\)"):
        estimator.add(SAMPLES.T)
    with pytest.raises(ValueError, match="differ"):
        estimator.merge(make(remove_mean=False))
    with pytest.raises(ValueError, match="at least 2"):
        make().add(SAMPLES[0]).estimate()
    np.testing.assert_array_equal(dense(estimator.estimate()), before)


@pytest.mark.parametrize("coupled", [False, True])
def test_the_reduction_equals_the_dense_sum_projected(coupled):
    rng = np.random.default_rng(1)
    levels, weights = [X[:30], X[:130], X], rng.uniform(0.5, 2, len(X))
    estimator = MultilevelH2Estimator(levels, weights=weights, leaf_size=8, degree=1)
    parents, spaces, roots = estimator._parents, estimator._spaces, estimator._roots
    cells = [parents[0][parents[1]], parents[1], np.arange(len(X))]

    def projected(level, values, sign=1.0):
        """Project a covariance of weighted values with dense algebra on the level's own bases."""
        space, eye = spaces[level], np.eye(len(values))
        bases, out = space.basis.forward(space.basis.to_slots(eye)), np.zeros_like(values)
        for pairs, basis in zip(space.pairs, bases, strict=True):
            for t, s in pairs.T:
                block = basis[t] @ (basis[t].T @ values @ basis[s]) @ basis[s].T
                out += block + (t != s) * block.T
        return (sign * out / np.outer(roots[level], roots[level]))[np.ix_(*[cells[level]] * 2)]

    total = 0.0
    for level, points_ in enumerate(levels):
        fine, coarse = rng.standard_normal((7 + level, len(points_))), None
        total += projected(level, np.cov((fine * roots[level]).T))
        if level:
            sums = [np.bincount(parents[level - 1], row * roots[level] ** 2) for row in fine]
            coarse = sums / roots[level - 1] ** 2 + coupled * rng.standard_normal(np.shape(sums))
            total += projected(level - 1, np.cov((coarse * roots[level - 1]).T), -1.0)
        estimator.add(fine, level, coarse if coupled else None)
    expected = projected(2, total * np.outer(roots[2], roots[2]))
    np.testing.assert_allclose(dense(estimator.estimate()), expected, atol=1e-10)
    assert estimator.counts.tolist() == [7, 8, 9]


def test_wavelet_blocks_use_every_sample_that_resolves_them():
    basis = gf.wavelets.Samplets(X, 3)
    coefficients, coarse = basis.transform(SAMPLES.T).T, basis.levels <= 2
    estimator = WaveletEstimator(basis).add(SAMPLES[:10]).add(SAMPLES[10:30], 2)
    found = (
        estimator.add_coefficients(coefficients[30:, coarse], 2).estimate().coefficients.toarray()
    )
    expected = np.where(
        np.outer(coarse, coarse), np.cov(coefficients.T), np.cov(coefficients[:10].T)
    )
    np.testing.assert_allclose(found, expected * (found != 0), atol=1e-6)
    assert 0.1 < np.mean(found != 0) < 0.7


def test_spline_samples_give_their_covariance_at_the_knots():
    estimator = WaveletEstimator(gf.wavelets.PeriodicSplines(7, period=2 * np.pi))
    samples = 3 + np.cos(estimator.points.T + np.arange(20.0)[:, None])
    estimate = estimator.add(samples).estimate()
    assert distance(dense(estimate), np.cov(samples.T)) < 1e-4
    np.testing.assert_allclose(estimate.mean, samples.mean(axis=0))


def test_table_3():
    for level in (4, 7):
        assert estimation.wavelet_error(level, 5)[0] < 2 * estimation.TABLE_3[level]


def test_the_h2_experiment_converges():
    experiment, rng = estimation.Experiment(4, 1e-3), np.random.default_rng(0)
    coarse, fine = (np.mean([experiment.error(j, rng) for _ in range(3)]) for j in (1, 3))
    assert fine < coarse / 4
    assert gf.estimate.h2_allocation(5).tolist() == [25600, 6400, 1600, 400, 100, 25]


@pytest.fixture(scope="module")
def estimate():
    return H2Estimator(X, degree=1, leaf_size=16).add(SAMPLES).estimate()


@pytest.mark.parametrize("rank", [None, 3, 400])
def test_a_repair_reports_what_it_changed(estimate, rank):
    before, repaired = dense(estimate), estimate.repair(rank)
    after, spectrum = value_of(repaired(X)), np.linalg.eigvalsh(before)
    assert spectrum[0] < -1e-4 * spectrum[-1]
    np.testing.assert_allclose(repaired.most_negative, spectrum[0] / spectrum[-1], rtol=1e-2)
    np.testing.assert_allclose(repaired.change, distance(after, before), rtol=0.2)
    np.testing.assert_allclose(
        np.linalg.eigvalsh(after)[-repaired.rank :], spectrum[-repaired.rank :], atol=1e-7
    )
    assert f"rank {repaired.rank}" in repr(repaired)


def test_a_prior_has_the_repaired_covariance_and_predicts(estimate):
    kernel = estimate.repair(12)

    def prior(eta, z):
        with pm.Model() as model:
            f = gf.Latent(cov_func=eta**2 * kernel).prior("f", X[::-1])
        return graph_replace(f, {model["f_rotated_"]: z})

    check_gradients(prior, 1.5, np.arange(1.0, 13))
    with pm.Model():
        gp = gf.Latent(mean_func=kernel.mean_func, cov_func=2.25 * kernel)
        f = gp.prior("f", X[:400])
    draws = pm.draw(f, 2000, random_seed=0, mode=QUICK) - kernel.mean[:400]
    target = 2.25 * kernel.loadings @ kernel.loadings.T
    assert distance(draws.T @ draws / 2000, target[:400, :400]) < 0.1
    field = kernel.mean + kernel.loadings @ np.cos(np.arange(12))
    mean, _ = gp.predict(X[400:], {"f": field[:400]}, diag=True)
    np.testing.assert_allclose(mean, field[400:], atol=0.02, rtol=0)


def test_a_repaired_kernel_adds_to_others(estimate):
    kernel, y = estimate.repair(12), ROOT[:200, 3]
    with pm.Model():
        gp = gf.Marginal(cov_func=kernel + pm.gp.cov.Matern12(2, ls=0.1))
        gp.marginal_likelihood("y", X[:200], y, sigma=0.3, jitter=0)
    total = kernel.loadings @ kernel.loadings.T + matern(X, X, 0.5, 0.1)
    mean, _ = krige(total[:200, :200] + 0.09 * np.eye(200), total[200:230, :200], 0.0, y)
    np.testing.assert_allclose(gp.predict(X[200:230], diag=True)[0], mean, atol=1e-6)


def test_a_model_asks_for_the_repair(estimate):
    with pm.Model(), pytest.raises(TypeError, match="repair"):
        gf.Latent(cov_func=pm.HalfNormal("eta") ** 2 * estimate)


@each_kind
def test_saving_and_loading(make, tmp_path):
    estimate, path = make().add(SAMPLES).estimate(), tmp_path / "ensemble"
    estimate.save(path)
    np.testing.assert_array_equal(dense(gf.estimate.load(path)), dense(estimate))
    with pytest.raises(FileExistsError, match="overwrite"):
        estimate.save(path)
    (repaired := estimate.repair(3)).save(path, overwrite=True)
    assert repr(gf.estimate.load(path)) == repr(repaired)
    np.testing.assert_array_equal(gf.estimate.load(path).loadings, repaired.loadings)
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_save_keeps_the_old_file(estimate, tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    (path := tmp_path / "a.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        estimate.save(path, overwrite=True)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_damaged_and_newer_files(estimate, tmp_path):
    estimate.save(path := tmp_path / "a.npz")
    good, arrays = path.read_bytes(), dict(np.load(path))
    flipped = bytearray(good)
    flipped[len(good) // 2] ^= 1
    for content in (b"", b"text", good[:-40], good[: len(good) // 2], flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            gf.estimate.load(path)
    np.savez(path, **{**arrays, "mean": np.array([object()])})
    with pytest.raises(ValueError, match="damaged"):
        gf.estimate.load(path)
    np.savez(path, **{**arrays, "version": 2})
    with pytest.raises(ValueError, match="Upgrade"):
        gf.estimate.load(path)


@pytest.mark.parametrize("kind", ["h2", "wavelet", "repaired"])
def test_stored_formats_still_open(kind):
    # Each file is of the samples t, -t at 32 places t from 0 to 1.
    stored = gf.estimate.load(Path(__file__).parents[1] / "formats" / f"{kind}_1.npz")
    t = stored.points
    found = value_of(stored(t)) if kind == "repaired" else dense(stored)
    np.testing.assert_allclose(found, 2 * t * t.T, atol=1e-9)
