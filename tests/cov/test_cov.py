"""The kernels of `gf.cov` against formulas in SciPy, in `pm.gp` and through a plan."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from reference import matern, matern_profile, points
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from support import check_gradients, value_of

import pymc_gf as gf
from pymc_gf import cov

X = points("cube", 50)
GLOBE = np.vstack([points("sphere", 48), np.array([[0, 0, 1], [0, 0, -1]]) / np.sqrt(4 * np.pi)])
B = np.random.default_rng(0).standard_normal(50)
R = cdist(X, X)
ARC = np.arctan2(np.linalg.norm(np.cross(GLOBE[:, None], GLOBE), axis=-1), GLOBE @ GLOBE.T)
ARC /= np.sqrt(4 * np.pi)


def turned(Y, rotation, ls):
    return matern(Y @ rotation, Y @ rotation, 1.5, np.array(ls))


def paciorek(ls, nu):
    """Return the general formula, with a diagonal matrix at each point."""
    squares = np.broadcast_to(ls, X.shape) ** 2
    mean = (squares[:, None] + squares) / 2
    root = np.prod(squares, axis=1) ** 0.25
    r = np.sqrt(((X[:, None] - X) ** 2 / mean).sum(axis=-1))
    return np.outer(root, root) / np.sqrt(mean.prod(axis=-1)) * matern_profile(r, nu)


def thesis(a, b, alpha, eta):
    psi = 20 * cdist(X[:, 2:], X[:, 2:]) ** (2 * alpha) / a + 1
    return np.exp(-3 * cdist(X[:, :2], X[:, :2]) / (b * psi ** (eta / 2))) / psi


def wendland(r, power, polynomial):
    return np.maximum(1 - r, 0) ** power * np.polyval(polynomial, r) / polynomial[-1]


# Each kernel as a function of two parameters, and its matrix at 0.6 and 0.8.
KERNELS = {
    "Matern": (lambda a, b: cov.Matern(3, a, b), matern_profile(R / 0.6, 0.8)),
    "Matern by axis": (
        lambda a, b: cov.Matern(3, [a, 0.3], nu=b, active_dims=[0, 2]),
        matern(X[:, ::2], X[:, ::2], 0.8, np.array([0.6, 0.3])),
    ),
    "Matern 5/2": (
        lambda a, b: b * cov.Matern(3, ls_inv=a, nu=2.5),
        0.8 * matern_profile(0.6 * R, 2.5),
    ),
    "stable": (lambda a, b: cov.PoweredExponential(3, a, b), np.exp(-((R / 0.6) ** 0.8))),
    "Cauchy": (
        lambda a, b: cov.GeneralizedCauchy(3, a, b, 2 * a),
        (1 + (R / 0.6) ** 0.8) ** -1.5,
    ),
    "Spherical": (
        lambda a, b: b * cov.Spherical(3, a),
        0.8 * np.where(R < 0.6, 1 - 1.5 * R / 0.6 + 0.5 * (R / 0.6) ** 3, 0),
    ),
    "Wendland 0 and 1": (
        lambda a, b: cov.Wendland(3, a, k=0) + cov.Wendland(3, b),
        wendland(R / 0.6, 2, [1]) + wendland(R / 0.8, 4, [4, 1]),
    ),
    "Wendland 2 and 3": (
        lambda a, b: cov.Wendland(3, a, k=2) + cov.Wendland(3, b, k=3),
        wendland(R / 0.6, 6, [35, 18, 3]) + wendland(R / 0.8, 8, [32, 25, 8, 1]),
    ),
    "turned in a plane": (
        lambda a, b: cov.Rotated(3, cov.Matern(2, [a, 0.2]), b, active_dims=[0, 1]),
        turned(X[:, :2], Rotation.from_euler("z", 0.8).as_matrix()[:2, :2], [0.6, 0.2]),
    ),
    "turned in space": (
        lambda a, b: cov.Rotated(3, cov.Matern(3, [0.9, 0.2, 0.5]), [a, b, 0.3]),
        turned(X, Rotation.from_euler("ZYX", [0.6, 0.8, 0.3]).as_matrix(), [0.9, 0.2, 0.5]),
    ),
    "Paciorek": (
        lambda a, b: cov.NonstationaryMatern(3, lambda x, k: 0.1 + k * x[:, 0], b, args=(a,)),
        paciorek(0.1 + 0.6 * X[:, :1], 0.8),
    ),
    "Paciorek by axis": (
        lambda a, b: cov.NonstationaryMatern(3, lambda x: a + b * x),
        paciorek(0.6 + 0.8 * X, 1.5),
    ),
    "Gneiting": (
        lambda a, b: cov.Gneiting(3, ls_space=a, ls_time=b),
        thesis(16, 1.8, 0.5, 0.5),
    ),
    "Gneiting's shape": (
        lambda a, b: cov.Gneiting(3, [0.5, 0.5], 1.0, alpha=a, beta=b),
        thesis(20, 1.5, 0.6, 0.8),
    ),
    "great circle": (
        lambda a, b: b * cov.GreatCircle(pm.gp.cov.Matern12(3, a)),
        0.8 * np.exp(-ARC / 0.6),
    ),
    "great circle, rough": (
        lambda a, b: cov.GreatCircle(cov.Matern(3, a, b / 2)) + cov.GreatCircle(cov.Wendland(3, b)),
        matern_profile(ARC / 0.6, 0.4) + wendland(ARC / 0.8, 4, [4, 1]),
    ),
}
every_kernel = pytest.mark.parametrize("name", KERNELS)


def places(name):
    return GLOBE if name.startswith("great") else X


@every_kernel
def test_matrices_follow_the_formula(name):
    (make, expected), at = KERNELS[name], places(name)
    kernel = make(0.6, 0.8)
    # An angle near the antipode keeps half the digits of its chord.
    close = dict(atol=1e-7 if at is GLOBE else 1e-11, rtol=0)
    full, cross, diagonal = value_of([kernel(at), kernel(at[:7], at), kernel(at, diag=True)])
    np.testing.assert_allclose(full, expected, **close)
    np.testing.assert_allclose(cross, expected[:7], **close)
    np.testing.assert_allclose(diagonal, expected.diagonal(), **close)
    # Only a kernel with no rule of its own is vectorised from single pairs, which is slow.
    assert "Blockwise" not in gf.ops.logdet(kernel, at).dprint(file="str")
    planned = gf.factorize(kernel, at, method=gf.Dense()).matvec(np.eye(len(at)))
    np.testing.assert_allclose(planned, expected, **close)


@every_kernel
def test_gradients_through_a_plan_and_through_the_matrix(name):
    make, at, method = KERNELS[name][0], places(name), gf.SparseCholesky(8)

    def build(a, b):
        kernel = make(a, b)
        return gf.ops.solve(kernel, at, B, method=method, sigma=0.5) + kernel(at) @ B

    check_gradients(build, 0.6, 0.8)


SMOOTHNESS = [0.1, 0.3, 0.5, 0.5 + 1e-9, 1 - 1e-12, 1, 1 + 1e-6, 1.5, 2, 2.5 - 1e-7, 3, 7.3, 10]


@pytest.mark.parametrize("count", [300, 12_000], ids=["direct", "tabulated"])
def test_matern_and_its_slope_in_nu_follow_the_bessel_function(count):
    r, nu = np.append(np.geomspace(1e-14, 3000, count), 0.0), pt.dscalar()
    weights = pt.dvector()
    values = cov.Matern(1, ls=1.0, nu=nu)(r[:, None], np.zeros((1, 1)))[:, 0]
    function = value_of([values, pt.grad(values @ weights, nu)], nu, weights)
    for order in SMOOTHNESS:
        h = 1e-3 * order
        near = [matern_profile(r, order + k * h) for k in (-2, -1, 1, 2)]
        slope = np.dot([1, -8, 8, -1], near) / (12 * h)
        for chosen in (*np.linspace(0, count, 9, dtype=int), np.searchsorted(r[:-1], 0.5)):
            found, found_slope = function(order, np.arange(len(r)) == chosen)
            assert found_slope == pytest.approx(slope[chosen], abs=1e-8)
        np.testing.assert_allclose(found, matern_profile(r, order), atol=1e-11, rtol=0)


def test_a_very_smooth_matern_is_the_squared_exponential():
    np.testing.assert_allclose(
        value_of(cov.Matern(3, 0.6, 1e7)(X)), np.exp(-(R**2) / 0.72), atol=1e-7
    )


def test_the_spectral_density_is_that_of_pymc():
    kernels = cov.Matern(3, [0.2, 0.5, 1.0], nu=2.5), pm.gp.cov.Matern52(3, [0.2, 0.5, 1.0])
    found, expected = value_of([kernel.power_spectral_density(9 * X) for kernel in kernels])
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_free_smoothness_compiles_alike_in_pymc_and_here():
    results = []
    for process in (pm.gp.Marginal, gf.Marginal):
        with pm.Model() as model:
            kernel = cov.Matern(3, ls=pm.LogNormal("ls"), nu=pm.LogNormal("nu"))
            process(cov_func=kernel).marginal_likelihood("y", X, B, sigma=0.5, jitter=1e-6)
        results.append(model.compile_dlogp()({"ls_log__": -1.0, "nu_log__": 0.0}))
    np.testing.assert_allclose(*results, rtol=1e-7)


def test_one_place_is_one_point_in_any_convention():
    west = np.random.default_rng(0).uniform(-180, 180, 200).round(4)
    np.testing.assert_array_equal(gf.sphere_points(west, 33.3), gf.sphere_points(west + 360, 33.3))
    np.testing.assert_array_equal(*gf.sphere_points([-180, 180], 10))
    assert np.unique(gf.sphere_points(west, -90, radius=2), axis=0).tolist() == [[0, 0, -2]]
    # From London to New York is 5,570 km.
    cities = gf.sphere_points([-0.1278, 285.994], [51.5074, 40.7128], radius=6371)
    correlation = value_of(cov.GreatCircle(pm.gp.cov.Matern12(3, 1000.0))(cities))[0, 1]
    assert -1000 * np.log(correlation) == pytest.approx(5570, abs=1)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: cov.Matern(2, 1.0, nu=0), "`nu` is 0.0. Give a finite value above 0"),
        (lambda: cov.Matern(2, -1.0), "`ls` is -1"),
        (lambda: cov.Matern(2, [1.0, 2.0, 3.0]), "3 lengthscales for 2"),
        (lambda: cov.Matern(2, 1.0, nu=[1, 2]), "Give one number"),
        (lambda: cov.PoweredExponential(2, 1.0, alpha=2.1), "at most 2"),
        (lambda: cov.Spherical(4, 1.0), "not positive definite in 4"),
        (lambda: cov.Wendland(2, 1.0, k=4), "0, 1, 2 or 3"),
        (lambda: cov.Gneiting(3, 1.0, 1.0, beta=1.0, tau=0.9), "`tau` is 0.9.*at least 1"),
        (lambda: cov.Gneiting(1, 1.0, 1.0), "space, then time"),
        (lambda: cov.Rotated(3, cov.Matern(3, 1.0), 0.5), "three for three"),
        (lambda: cov.GreatCircle(pm.gp.cov.Matern32(3, 1.0)), "chordal"),
        (lambda: cov.GreatCircle(cov.Matern(3, 1.0, nu=1)), "at most 0.5"),
        (lambda: cov.GreatCircle(cov.Spherical(2, 1.0)), "three columns"),
        (lambda: cov.GreatCircle(cov.Wendland(3, 1.0))(GLOBE), "at most 0.886"),
        (lambda: gf.factorize(cov.GreatCircle(cov.Spherical(3, 1.0)), X), "one sphere"),
        (lambda: gf.sphere_points([10, 20], [45, 120]), "120.0 at point 1"),
        (lambda: gf.sphere_points([10, 20], [1, 2, 3]), "meshgrid"),
    ],
)
def test_bad_input_is_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_variable_outside_its_range_has_no_density():
    alpha = pt.dscalar()
    logdet = value_of(gf.ops.logdet(cov.PoweredExponential(3, 0.5, alpha), X, sigma=1.0), alpha)
    assert np.isfinite(logdet(2.0))
    assert logdet(2.01) == np.inf


@pytest.mark.parametrize("nu", [1e7, 2e8, 1e40, 1e300])
def test_a_huge_smoothness_is_the_gaussian_limit(nu):
    u = np.array([0.0, 0.3, 2.0, 9.0, 1e200])
    value, log_slope, nu_slope = gf._numerics.functions.matern.matern(u, nu, (0, 1, 2))
    np.testing.assert_allclose(value, np.exp(-u / 2), atol=1e-7)
    np.testing.assert_allclose(log_slope, -u / 2 * np.exp(-u / 2), atol=1e-7)
    np.testing.assert_allclose(nu_slope, 0, atol=1e-11)
