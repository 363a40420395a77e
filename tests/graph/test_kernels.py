"""Every kind of `pm.gp.cov` kernel gives PyMC's own matrix, and gradients in its parameters."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.gp import cov
from reference import matern, points
from support import check_gradients, value_of

import pymc_gf as gf

X = points("cube", 60)
B = np.random.default_rng(0).standard_normal(60)
TREE = gf.HMatrix(leaf_size=8)


class OwnKernel(cov.Covariance):
    def __init__(self, a, b):
        super().__init__(3)
        self.a, self.b = a, b

    def diag(self, X):
        return self.b + (X**2).sum(axis=1)

    def full(self, X, Xs=None):
        Xs = X if Xs is None else Xs
        gaps = ((X[:, None, :] - Xs[None, :, :]) ** 2).sum(axis=-1)
        return self.b / (1 + gaps / self.a) + pt.dot(X, Xs.T)


class OwnProfile(cov.Stationary):
    def full_from_distance(self, dist, squared=False):
        return 1 / (1 + (dist if squared else dist**2))


class RedefinedMatern(cov.Matern32):
    def full(self, X, Xs=None):
        return 2 * super().full(X, Xs)


KERNELS = {
    "ExpQuad": lambda a, b: b * cov.ExpQuad(3, ls=a),
    "ls_inv": lambda a, b: cov.Matern52(3, ls_inv=a) * b,
    "Matern12": lambda a, b: b * cov.Matern12(3, ls=a),
    "Exponential": lambda a, b: b * cov.Exponential(3, ls=a),
    "RatQuad": lambda a, b: cov.RatQuad(3, alpha=b, ls=a),
    "one ls an axis": lambda a, b: cov.Matern32(3, ls=pt.stack([a, b, 0.7])),
    "active_dims": lambda a, b: (
        cov.Matern32(3, ls=a, active_dims=[0, 2]) * cov.Matern12(3, ls=b, active_dims=[1])
    ),
    "sum": lambda a, b: cov.Matern32(3, ls=a) + 0.5 * cov.ExpQuad(3, ls=b) + cov.Constant(0.3) + b,
    "power": lambda a, b: (cov.Matern32(3, ls=a) + b) ** 2,
    "Cosine": lambda a, b: cov.Cosine(3, ls=a, active_dims=[1]) * cov.Matern32(3, ls=b),
    "Periodic": lambda a, b: cov.Periodic(3, period=b, ls=a),
    "WrappedPeriodic": lambda a, b: cov.WrappedPeriodic(cov.Matern52(3, ls=a), period=b),
    "Linear": lambda a, b: b * cov.Linear(3, c=a),
    "Polynomial": lambda a, b: cov.Polynomial(3, c=a, d=3, offset=b),
    "WarpedInput": lambda a, b: cov.WarpedInput(
        3, cov.Matern32(3, ls=a), lambda x, k: pt.tanh(k * x), args=(b,)
    ),
    "ScaledCov": lambda a, b: cov.ScaledCov(
        3, cov.Matern32(3, ls=a), lambda x, k: 1 + k * x[:, :1], args=(b,)
    ),
    "Gibbs": lambda a, b: cov.Gibbs(3, lambda x, p, q: p + q * x**2, args=(a, b), active_dims=[0]),
    "Circular": lambda a, b: cov.Circular(3, period=b, tau=4 + a, active_dims=[2]),
    "WhiteNoise": lambda a, b: cov.Matern32(3, ls=a) + cov.WhiteNoise(b),
    "noise times": lambda a, b: (cov.Matern32(3, ls=a) + cov.WhiteNoise(b)) * cov.Linear(3, 2),
    "own class": OwnKernel,
    "own profile": lambda a, b: b * OwnProfile(3, ls=a),
    "redefined": lambda a, b: b * RedefinedMatern(3, ls=a),
}
every_kernel = pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)


@every_kernel
def test_values_equal_those_of_pymc(make):
    kernel = make(np.float64(0.4), np.float64(1.2))
    found = gf.factorize(kernel, X, method=gf.Dense(), sigma=0.5).matvec(np.eye(len(X)))
    # PyMC adds 1e-12 under the root of each distance.
    np.testing.assert_allclose(found, value_of(kernel(X)) + 0.25 * np.eye(len(X)), atol=3e-6)


@every_kernel
def test_gradients_reach_the_parameters(make):
    check_gradients(lambda a, b: gf.ops.solve(make(a, b), X, B, method=TREE, sigma=0.5), 0.4, 1.2)


@pytest.mark.parametrize("ls", [3e-7, 0.2, 4e5, [0.1, 2.0, 0.5]])
@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_tabulated_values_keep_twelve_digits(nu, ls):
    scales = X * 10.0 ** np.linspace(-7, 0, len(X))[:, None]
    kernel = {0.5: cov.Matern12, 2.5: cov.Matern52}[nu](3, ls=ls)
    found = gf.factorize(kernel, scales, method=gf.Dense(), sigma=1.0).matvec(np.eye(len(X)))
    expected = matern(scales, scales, nu, np.array(ls)) + np.eye(len(X))
    np.testing.assert_allclose(found, expected, atol=2e-12, rtol=0)


def test_white_noise_is_independent_at_a_repeated_site():
    twice = np.vstack([X[:5], X[:5]])
    kernel = cov.Matern32(3, ls=0.4) + cov.WhiteNoise(0.5)
    found = gf.factorize(kernel, twice).matvec(np.eye(10))
    np.testing.assert_allclose(found, matern(twice, twice, 1.5, 0.4) + 0.25 * np.eye(10), atol=1e-9)


def test_columns_that_the_kernel_ignores_do_not_enter_the_plan():
    wide = np.column_stack([X[:, :2], 1e6 * X[:, 2]])
    kernels = cov.Matern32(3, ls=0.4, active_dims=[0, 1]), cov.Matern32(2, ls=0.4)
    first, second = (
        gf.factorize(kernel, at, method=TREE, sigma=0.1).logdet()
        for kernel, at in zip(kernels, (wide, X[:, :2]), strict=True)
    )
    assert first == pytest.approx(second, rel=1e-12)


def test_a_matrix_inside_a_kernel_is_refused():
    with pytest.raises(ValueError, match="no value at new points"):
        gf.factorize(cov.Matern32(3, ls=0.4) + np.eye(len(X)), X)


class CentredLinear(cov.Covariance):
    def full(self, X, Xs=None):
        centre = X.mean(axis=0)
        return pt.dot(X - centre, ((X if Xs is None else Xs) - centre).T)


class ScaledToTheData(cov.ExpQuad):
    def full(self, X, Xs=None):
        return super().full(X / X.max(), None if Xs is None else Xs / X.max())


@pytest.mark.parametrize("kernel", [CentredLinear(3), ScaledToTheData(3, 0.5)])
def test_a_subclass_that_looks_at_all_rows_is_refused(kernel):
    with pm.Model(), pytest.raises(ValueError, match="looks at all rows"):
        gp = gf.Marginal(cov_func=pm.HalfNormal("eta") * kernel + cov.Matern32(3, 0.3))
        gp.marginal_likelihood("y", X, B, sigma=0.5)


ALL_ROWS = {
    "warp": cov.WarpedInput(3, cov.Matern32(3, 2.0), lambda x: x / x.std(axis=0)),
    "scale": cov.ScaledCov(3, cov.Matern32(3, 0.4), lambda x: x[:, 0] - x[:, 0].mean()),
    "array": cov.ScaledCov(3, cov.Matern32(3, 0.4), lambda x: pt.constant(1 + B**2)),
    "Gibbs": cov.Gibbs(3, lambda x: 0.2 + x / x.max(), active_dims=[0]),
}


@pytest.mark.parametrize("kernel", ALL_ROWS.values(), ids=ALL_ROWS)
def test_a_function_of_all_rows_is_right_on_the_data_and_refused_at_new_points(kernel):
    found = gf.factorize(kernel, X, method=gf.HMatrix(), sigma=0.5).matvec(np.eye(len(X)))
    np.testing.assert_allclose(found, value_of(kernel(X)) + 0.25 * np.eye(len(X)), atol=3e-6)
    with pm.Model():
        gp = gf.Marginal(cov_func=kernel)
        gp.marginal_likelihood("y", X, B, sigma=0.5)
        for predict in gp.predict, lambda Xnew: gp.conditional("f", Xnew):
            with pytest.raises(ValueError, match="no value at new points"):
                predict(X[:5] + 0.01)


@pytest.mark.parametrize("label", [3, -1, 0.5])
def test_a_label_that_coregion_lacks_is_refused(label):
    good = np.column_stack([X[:, :2], np.arange(len(X)) % 3])
    bad = np.vstack([good[:-1], [0.5, 0.5, label]])
    with pm.Model():
        outputs = cov.Coregion(3, W=pm.Normal("W", shape=(3, 1)), kappa=np.ones(3), active_dims=[2])
        gp = gf.Marginal(cov_func=cov.Matern32(3, 0.3, active_dims=[0, 1]) * outputs)
        with pytest.raises(ValueError, match=f"holds the label {label}, but Coregion has 3"):
            gp.marginal_likelihood("y", bad, B, sigma=0.5)
        y = gp.marginal_likelihood("y", pm.Data("X", good), B, sigma=0.5)
        with pytest.raises(ValueError, match="holds the label"):
            gp.conditional("f", bad[-2:])
        logp = value_of(pm.logp(y, B), pm.modelcontext(None)["W"])
        assert np.isfinite(logp(np.ones((3, 1))))
        pm.set_data({"X": bad})
        with pytest.raises(ValueError, match="not among the outputs"):
            logp(np.ones((3, 1)))
