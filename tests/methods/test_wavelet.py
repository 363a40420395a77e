"""The accuracy of `Wavelet`, the validity of its prior, and its work as a part."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from reference import CASES, Case, case_divergence, divergence, krige, matern, points, simulate
from scipy import stats
from scipy.spatial.distance import cdist
from support import check_gradients, value_of
from wavelets import along_lengthscales, counts, entry_percentages

import pymc_gf as gf
from pymc_gf._methods.method import PlanInput
from pymc_gf._methods.plan import Problem

pytestmark = pytest.mark.filterwarnings("error:The wavelet compression")


@pytest.mark.parametrize(
    ("case", "most"),
    [*zip(CASES.values(), (0.5, 0.5, 0.5, 3), strict=True), (Case(1.5, 0.1, 1e-6), 3)],
    ids=[*CASES, "no noise"],
)
def test_divergence_on_the_standard_cases(case, most):
    assert 0 < case_divergence(case, points("square", 1500), gf.Wavelet()) < most * 1500 / 4000


@pytest.mark.parametrize("geometry", ["line", "clusters", "tracks", "sphere", "cube"])
def test_divergence_is_as_small_on_other_geometries(geometry):
    assert case_divergence(CASES["B"], points(geometry, 1200), gf.Wavelet()) < 0.15


@pytest.mark.parametrize("moments", [2, 4])
def test_the_error_falls_with_the_threshold(moments):
    X, methods = (
        points("square", 1200),
        (gf.Wavelet(t, moments=moments) for t in (3e-3, 3e-4, 3e-5)),
    )
    found = [case_divergence(CASES["B"], X, method) for method in methods]
    assert found[2] < found[1] / 5 < found[0] / 25


def test_noise_that_varies_is_exact():
    X, sigma = points("square", 1000), np.random.default_rng(0).uniform(0.1, 3, 1000)
    factor = gf.factorize(1e-12 * CASES["A"].kernel(), X, method=gf.Wavelet(), sigma=sigma)
    assert abs(divergence(np.diag(sigma**2), factor)) < 1e-8


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, np.inf])
def test_the_prior_is_close_at_every_lengthscale_with_no_jitter(nu):
    X, ls = points("square", 800), pt.dscalar()
    kernel = gf.cov.Matern(2, ls=ls, nu=nu) if nu < np.inf else pm.gp.cov.ExpQuad(2, ls=ls)
    jitter = 0.0 if nu < np.inf else 1e-3
    root = value_of(gf.ops.color(kernel, X, np.eye(len(X)), method=gf.Wavelet(), sigma=jitter), ls)
    for scale in (0.02, 0.06, 0.2, 1.0):
        exact = (
            matern(X, X, nu, scale) if nu < np.inf else np.exp(-((cdist(X, X) / scale) ** 2) / 2)
        )
        found = root(scale)
        assert np.linalg.norm(found @ found.T - exact) < 1e-2 * np.linalg.norm(exact)


def test_the_density_has_no_step_along_the_lengthscale():
    assert along_lengthscales(2.5, 400, 60) < 1e-3


def test_a_kernel_that_does_not_compress_gives_a_gaussian_and_a_warning():
    X, kernel = points("line", 600), pm.gp.cov.Cosine(1, ls=0.01)
    with pytest.warns(UserWarning, match="too coarse for this kernel"):
        field = value_of(gf.ops.color(kernel, X, X[:, 0], method=gf.Wavelet()))
    assert np.isfinite(field).all()


def test_the_gradient_is_right_where_pivots_are_raised(monkeypatch):
    # A large ridge keeps the repair gentle enough for a difference quotient.
    monkeypatch.setattr("pymc_gf._methods.wavelet.factor._ROUNDING", 0.02)
    X = points("square", 200)
    plan, y = (
        gf.Wavelet(moments=2)._plan(PlanInput(X, np.zeros(200, np.int8))),
        X[None, :, 0].copy(),
    )
    distance = cdist(*[X[plan.order]] * 2)[plan.pairs.ends()]
    indefinite, change = np.exp(-((distance / 0.1) ** 2.15)), np.exp(-distance / 0.03)

    def factor(step):
        return plan.factor(Problem(indefinite + step * change, np.full(200, 1e-3)))

    def cost(step):
        return factor(step).logdet() + (y * factor(step).solve(y)).sum()

    assert factor(0.0)._numbers.soundness.min() < 1
    slope = factor(0.0).pullback(1.0, y, y).values @ change
    assert slope == pytest.approx((cost(1e-8) - cost(-1e-8)) / 2e-8, rel=1e-6)


@pytest.mark.parametrize("moments", [2, 3, 4])
def test_gradients_on_threads(moments):
    X, method = points("square", 1500), gf.Wavelet(moments=moments)

    def build(ls, eta, sigma):
        kernel = eta**2 * pm.gp.cov.Matern32(2, ls=ls)
        settings = dict(cov_func=kernel, X=X, method=method, sigma=sigma)
        return gf.ops.logdet(**settings) + gf.ops.solve(B=X[:, 0], **settings) @ X[:, 1]

    check_gradients(build, 0.1, 1.0, 0.02, rtol=1e-6)


def test_a_sum_of_parts_has_the_dense_density_gradient_and_predictions():
    rows = np.column_stack([points("square", 650), np.random.default_rng(1).normal(size=650)])
    K = matern(rows[:, :2], rows[:, :2], 1.5, 0.2) + 0.25 * np.outer(rows[:, 2], rows[:, 2])
    (X, new), covariance = np.split(rows, [600]), K[:600, :600] + 0.09 * np.eye(600)
    y = simulate(covariance)

    def fitted(ls=0.2, eta=1.0, sigma=0.3):
        space = eta**2 * pm.gp.cov.Matern32(3, ls=ls, active_dims=[0, 1])
        slope = 0.25 * pm.gp.cov.Linear(3, c=0.0, active_dims=[2])
        with pm.Model() as model:
            gp = gf.Marginal(cov_func=space + slope, method=gf.Wavelet())
            gp.marginal_likelihood("y", X, y, sigma=sigma)
        return gp, model.logp()

    gp, logp = fitted()
    assert value_of(logp) == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(y), abs=0.1
    )
    check_gradients(lambda *parameters: fitted(*parameters)[1], 0.2, 1.0, 0.3)
    mean, spread = krige(covariance, K[600:, :600], K[600:, 600:], y)
    found_mean, variance = gp.predict(new, diag=True)
    np.testing.assert_allclose(found_mean, mean, atol=0.02)
    np.testing.assert_allclose(variance, spread.diagonal(), rtol=0.02)


@pytest.mark.slow
def test_counts_have_the_posterior_of_an_hmatrix():
    gaps = counts(300, 600)
    assert max(gaps.values()) < 0.15, gaps


def test_the_sphere_is_compressed_and_factorised_sparsely():
    assert np.all(entry_percentages(4000) < [0.5, 0.8] * entry_percentages(1000))


@pytest.mark.parametrize("settings", [dict(threshold=0), dict(threshold=2), dict(moments=0)])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match="Give a"):
        gf.Wavelet(**settings)
