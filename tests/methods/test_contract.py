"""What every method must do. 300 points are enough for a tree of several levels."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from reference import CASES, case_divergence, krige, matern, points, simulate
from scipy import stats
from support import METHODS, QUICK, check_draws, check_gradients, value_of

import pymc_gf as gf

N = 300
rng = np.random.default_rng(1)
SCATTERED = points("square", N)
REPEATED = SCATTERED[np.concatenate([np.arange(270), rng.integers(20, size=30)])]
SIGMA = rng.uniform(0.2, 0.6, N)
VECTORS = rng.standard_normal((N, 3))
both_layouts = pytest.mark.parametrize("X", [SCATTERED, REPEATED], ids=["scattered", "repeated"])
# A method that adapts is stabilised, and has fewer gradients. Its own module tests those.
SMOOTH = {name: method for name, method in METHODS.items() if not method._adapts}
smooth_methods = pytest.mark.parametrize("method", SMOOTH.values(), ids=SMOOTH)


def kernel(ls=0.15, eta=1.3):
    return eta**2 * pm.gp.cov.Matern32(2, ls=ls)


def exact(X, Y):
    return 1.3**2 * matern(X, Y, 1.5, 0.15)


@both_layouts
def test_the_operations_describe_one_gaussian_close_to_the_exact_one(method, X):
    factor = gf.factorize(kernel(), X, method=method, sigma=SIGMA)
    implied = factor.matvec(np.eye(N))
    np.testing.assert_allclose(implied, implied.T, atol=1e-9)
    np.testing.assert_allclose(factor.logdet(), np.linalg.slogdet(implied)[1], rtol=1e-9)
    np.testing.assert_allclose(factor.solve(VECTORS), np.linalg.solve(implied, VECTORS), atol=1e-7)
    assert factor.solve(VECTORS[:, 0]).shape == (N,)
    assert factor.nbytes > 8 * N
    target = exact(X, X) + np.diag(SIGMA**2)
    assert np.linalg.norm(implied - target) < 0.03 * np.linalg.norm(target)


@both_layouts
def test_samples_have_the_covariance(method, X):
    factor = gf.factorize(kernel(), X, method=method, sigma=SIGMA)
    draws = factor.sample(6000, random_seed=2)
    check_draws(draws, 0.0, factor.matvec(np.eye(N)))
    np.testing.assert_allclose(factor.sample(3, random_seed=2), draws[:3], atol=1e-12)


@pytest.mark.parametrize("geometry", ["line", "grid", "clusters", "tracks", "sphere", "cube"])
def test_any_geometry_is_close_to_exact(method, geometry):
    assert -1e-8 < case_divergence(CASES["A"], points(geometry, N), method) < 0.1


@pytest.mark.parametrize("n", [1, 2, 3, 9])
def test_a_few_points_are_exact(method, n):
    assert abs(case_divergence(CASES["B"], SCATTERED[:n], method)) < 1e-9


def test_map_coordinates_and_row_order_change_nothing(method):
    X = np.round(SCATTERED * 1e4)
    order = np.random.default_rng(3).permutation(N)
    near = gf.factorize(kernel(1500), X, method=method, sigma=SIGMA)
    shifted = X[order] + np.array([5e5, 5e6])
    far = gf.factorize(kernel(1500), shifted, method=method, sigma=SIGMA[order])
    np.testing.assert_allclose(far.solve(VECTORS[order]), near.solve(VECTORS)[order], atol=1e-9)


@both_layouts
def test_ops_equal_the_factorisation(method, X):
    settings = dict(method=method, sigma=SIGMA)
    factor = gf.factorize(kernel(), X, **settings)
    np.testing.assert_allclose(value_of(gf.ops.logdet(kernel(), X, **settings)), factor.logdet())
    solved = value_of(gf.ops.solve(kernel(), X, VECTORS, **settings))
    np.testing.assert_allclose(solved, factor.solve(VECTORS), atol=1e-10)


@both_layouts
@pytest.mark.parametrize("sigma", [0.0, SIGMA], ids=["no noise", "noise"])
def test_color_is_a_square_root(method, X, sigma):
    root = value_of(gf.ops.color(kernel(), X, np.eye(N), method=method, sigma=sigma))
    target = exact(X, X) + np.eye(N) * sigma**2
    assert np.linalg.norm(root @ root.T - target) < 0.03 * np.linalg.norm(target)


@both_layouts
@smooth_methods
def test_gradients_of_logdet(method, X):
    def build(ls, eta, sigma):
        return gf.ops.logdet(kernel(ls, eta), X, method=method, sigma=sigma)

    check_gradients(build, 0.15, 1.3, SIGMA)


@both_layouts
@pytest.mark.parametrize("op", [gf.ops.solve, gf.ops.color])
@smooth_methods
def test_gradients_of_solve_and_color(method, X, op):
    def build(ls, eta, sigma, B):
        return op(kernel(ls, eta), X, B, method=method, sigma=sigma)

    check_gradients(build, [0.15, 0.2], 1.3, SIGMA, VECTORS)


@pytest.mark.parametrize("sigma", [0.0, 1e-3])
@smooth_methods
def test_gradients_with_little_noise(method, sigma):
    def build(ls, eta):
        settings = dict(method=method, sigma=sigma)
        solved = gf.ops.solve(kernel(ls, eta), SCATTERED, VECTORS[:, 0], **settings)
        return gf.ops.logdet(kernel(ls, eta), SCATTERED, **settings) + 1e-4 * solved @ VECTORS[:, 0]

    check_gradients(build, 0.15, 1.3, step=1e-4)


@both_layouts
def test_marginal_density_with_replicates_and_its_gradient(method, X):
    def build(ls, eta, sigma, level, y):
        with pm.Model():
            gp = gf.Marginal(
                mean_func=pm.gp.mean.Constant(level), cov_func=kernel(ls, eta), method=method
            )
            return pm.logp(gp.marginal_likelihood("y", X, VECTORS.T, sigma=sigma, jitter=0), y)

    implied = gf.factorize(kernel(), X, method=method, sigma=SIGMA).matvec(np.eye(N))
    expected = stats.multivariate_normal(np.full(N, 2.5), implied).logpdf(VECTORS.T)
    np.testing.assert_allclose(value_of(build(0.15, 1.3, SIGMA, 2.5, VECTORS.T)), expected)
    if method._adapts:
        check_gradients(lambda *rest: build(0.15, *rest), 1.3, SIGMA, 2.5, VECTORS.T)
    else:
        check_gradients(build, 0.15, 1.3, SIGMA, 2.5, VECTORS.T)


@pytest.mark.parametrize("ls", [np.nan, -1.0, 0.0])
def test_a_failed_factorisation_has_no_density(method, ls):
    symbol = pt.dscalar()
    with pm.Model():
        gp = gf.Marginal(cov_func=kernel(symbol), method=method)
        logp = pm.logp(gp.marginal_likelihood("y", SCATTERED, SIGMA, sigma=0.3), SIGMA)
    slopes = [] if method._adapts else [pt.grad(logp, symbol)]
    function = pytensor.function([symbol], [logp, *slopes], mode=QUICK)
    with np.errstate(all="ignore"):
        assert function(ls)[0] == -np.inf
    assert np.isfinite(function(0.2)).all()


@pytest.mark.parametrize("method", [m for m in SMOOTH.values() if m != gf.Wavelet()], ids=str)
def test_factorize_reports_a_failure(method):
    with pytest.raises(np.linalg.LinAlgError, match="larger `sigma`"):
        gf.factorize(pm.gp.cov.ExpQuad(2, ls=5.0), SCATTERED, method=method)


def fitted(method, X):
    covariance = exact(X, X) + np.diag(SIGMA**2)
    y = 2.5 + simulate(covariance)
    Xnew = np.vstack([points("square", 40, seed=5), X[:3], [[3.0, 3.0]]])
    with pm.Model() as model:
        gp = gf.Marginal(mean_func=pm.gp.mean.Constant(2.5), cov_func=kernel(), method=method)
        gp.marginal_likelihood("y", X, y, sigma=SIGMA)
    mean, spread = krige(covariance, exact(Xnew, X), exact(Xnew, Xnew), y - 2.5)
    return model, gp, Xnew, 2.5 + mean, spread


@both_layouts
def test_prediction_is_close_to_dense_kriging(method, X):
    _, gp, Xnew, mean, covariance = fitted(method, X)
    found_mean, found_covariance = gp.predict(Xnew)
    np.testing.assert_allclose(found_mean, mean, atol=0.06)
    np.testing.assert_allclose(found_covariance, covariance, atol=0.01)
    same_mean, variance = gp.predict(Xnew, diag=True)
    np.testing.assert_allclose(same_mean, found_mean, atol=1e-9)
    np.testing.assert_allclose(variance + 1.3**2 * 1e-6, found_covariance.diagonal(), rtol=1e-5)


@both_layouts
def test_conditional_draws_and_density_match_predict(method, X):
    model, gp, Xnew, _, _ = fitted(method, X)
    mean, covariance = gp.predict(Xnew)
    with model:
        f = gp.conditional("f", Xnew, shape=(3000, len(Xnew)))
    draws = pm.draw(f, random_seed=4, mode=QUICK)
    check_draws(draws, mean, covariance)
    expected = stats.multivariate_normal(mean, covariance).logpdf(draws[:2])
    np.testing.assert_allclose(value_of(pm.logp(f, draws[:2])), expected, atol=1e-2)


@pytest.mark.filterwarnings("ignore:Near points screen")
def test_one_summand_is_predicted_from_the_sum(method):
    X, Xnew = SCATTERED, points("square", 30, seed=5)
    covariance = exact(X, X) + matern(X, X, 2.5, 0.6) + 0.09 * np.eye(N)
    y = simulate(covariance)
    with pm.Model():
        trend = gf.Marginal(cov_func=pm.gp.cov.Matern52(2, ls=0.6))
        gp = trend + gf.Marginal(cov_func=kernel(), method=method)
        gp.marginal_likelihood("y", X, y, sigma=0.3)
    mean, spread = krige(covariance, matern(Xnew, X, 2.5, 0.6), matern(Xnew, Xnew, 2.5, 0.6), y)
    found_mean, variance = trend.predict(Xnew, diag=True, given={"gp": gp})
    np.testing.assert_allclose(found_mean, mean, atol=0.06)
    np.testing.assert_allclose(variance, spread.diagonal(), rtol=0.05)


def check_against_dense(method, cov, sigma, X, Xnew, signal, noise):
    """Compare a density and predictions with those from dense functions of two sets of points."""
    covariance = signal(X, X) + noise(X)
    y = simulate(covariance)
    with pm.Model() as model:
        gp = gf.Marginal(cov_func=cov, method=method)
        gp.marginal_likelihood("y", X, y, sigma=sigma)
    expected = stats.multivariate_normal(cov=covariance).logpdf(y)
    np.testing.assert_allclose(value_of(model.logp()), expected, atol=0.05)
    mean, spread = krige(covariance, signal(Xnew, X), signal(Xnew, Xnew), y)
    for pred_noise in (False, True):
        found_mean, found = gp.predict(Xnew, pred_noise=pred_noise)
        np.testing.assert_allclose(found_mean, mean, atol=0.02)
        np.testing.assert_allclose(found, spread + pred_noise * noise(Xnew), atol=0.005)


#: Each is approximate on 300 points, but fine enough to show a term that is wrong or missing.
FINE = [gf.HMatrix(7, leaf_size=24), gf.SparseCholesky(120)]
fine_methods = pytest.mark.parametrize("method", FINE, ids=str)


@fine_methods
@pytest.mark.filterwarnings("ignore:Near points screen")
def test_correlated_noise(method):
    def rough(ls=0.04, eta=0.5):
        return eta**2 * pm.gp.cov.Matern32(2, ls=ls) + pm.gp.cov.WhiteNoise(0.2)

    def noise(X):
        return 0.25 * matern(X, X, 1.5, 0.04) + 0.04 * np.eye(len(X))

    def density(ls, eta):
        with pm.Model() as model:
            gp = gf.Marginal(cov_func=kernel(), method=method)
            gp.marginal_likelihood("y", SCATTERED, VECTORS[:, 0], sigma=rough(ls, eta))
        return model.logp()

    check_against_dense(method, kernel(), rough(), SCATTERED, points("square", 30, 5), exact, noise)
    check_gradients(density, 0.04, 0.5)


@fine_methods
@pytest.mark.parametrize("kind", ["Coregion", "Kron"])
def test_several_outputs_and_separable_kernels(method, kind):
    W, kappa = np.array([[1.0], [-0.6], [0.4]]), np.array([0.2, 0.5, 0.9])
    rows = np.arange(N + 30)
    third = rows % 3 if kind == "Coregion" else rows * 0.618 % 1
    # Outputs share their places, as they do when one station measures them all.
    X, Xnew = np.split(np.column_stack([points("square", N)[rows // 2], third]), [N])

    def cov(ls, W):
        if kind == "Kron":
            return pm.gp.cov.Kron([kernel(ls), pm.gp.cov.Matern52(1, ls=2 * W[0, 0])])
        outputs = pm.gp.cov.Coregion(3, W=W, kappa=kappa, active_dims=[2])
        return 1.3**2 * pm.gp.cov.Matern32(3, ls=ls, active_dims=[0, 1]) * outputs

    def signal(A, B):
        if kind == "Kron":
            return exact(A[:, :2], B[:, :2]) * matern(A[:, 2:], B[:, 2:], 2.5, 2.0)
        labels = np.ix_(A[:, 2].astype(int), B[:, 2].astype(int))
        return exact(A[:, :2], B[:, :2]) * (W @ W.T + np.diag(kappa))[labels]

    check_against_dense(method, cov(0.15, W), 0.3, X, Xnew, signal, lambda A: 0.09 * np.eye(len(A)))
    check_gradients(lambda *p: gf.ops.logdet(cov(*p), X, method=method, sigma=0.3), 0.15, W)


def test_settings_are_values(method):
    assert pickle.loads(pickle.dumps(method)) == method
    assert len({method, pickle.loads(pickle.dumps(method))}) == 1
    with pytest.raises(AttributeError):
        method.metric = (1.0, 2.0)
