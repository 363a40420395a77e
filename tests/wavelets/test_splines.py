"""Spline wavelets on loops: twins of the tables of Harbrecht et al., and the priors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace
from reference import matern, matern_profile
from scipy import linalg
from splines import (
    condition_and_percentage,
    dense_covariance,
    level_ratios,
    near_circle,
    root_errors,
)
from support import QUICK, check_gradients, value_of

import pymc_gf as gf
from pymc_gf._graph.ops.splines import Tapered
from pymc_gf.wavelets import PeriodicSplines

T = np.linspace(-0.3, 0.69, 23)


@pytest.mark.parametrize("order, moments", [(2, 2), (2, 6), (3, 5), (4, 8)])
def test_wavelets_are_a_basis_with_vanishing_moments(order, moments):
    basis = PeriodicSplines(7, order=order, moments=moments)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    t = ((np.arange(128)[:, None] + (nodes + 1) / 2) / 128).ravel()
    values, weights = basis.design(t).toarray(), np.tile(weights, 128) / 256
    assert np.linalg.cond(values) < 1e3
    # This is the wavelet on the finest level that lies in the middle.
    found = [(weights * values[:, 96]) @ (32 * (t - 0.5)) ** k for k in range(moments + 1)]
    np.testing.assert_allclose(found[:-1], 0, atol=1e-12)
    assert abs(found[-1]) > 1e-5


@pytest.mark.parametrize("nu, moments, paper", [(0.5, 6, (190, 42)), (1.5, 8, (2.6e4, 51))])
def test_the_condition_is_bounded_and_the_entries_are_the_papers(nu, moments, paper):
    (small, _, _), (large, _, percentage) = (
        condition_and_percentage(j, nu, moments) for j in (6, 8)
    )
    assert 1 < large < min(1.2 * small, paper[0])
    assert percentage == pytest.approx(paper[1], rel=0.2)


@pytest.mark.parametrize("nu, ratio", [(0.5, 4), (1.5, 16), (2.5, 64)])
def test_variances_fall_by_the_order_of_the_operator(nu, ratio):
    np.testing.assert_allclose(level_ratios(8, nu)[-2:], ratio, rtol=0.04)


@pytest.mark.parametrize(
    "order, moments, nu", [(2, 6, 0.5), (2, 6, 1.2), (3, 7, 0.8), (4, 12, 1.5)]
)
def test_the_entries_are_those_of_dense_quadrature(order, moments, nu):
    basis = PeriodicSplines(9, near_circle, order=order, moments=moments)
    found = basis.covariance(gf.cov.Matern(2, ls=0.2, nu=nu), nu).toarray()
    exact = dense_covariance(basis, lambda X, Y: matern(X, Y, nu, 0.2))
    sd = np.sqrt(exact.diagonal())
    assert np.abs((found - exact) / sd / sd[:, None])[found != 0].max() < 1e-4
    assert np.abs(linalg.eigvalsh(found, exact) - 1).max() < 0.05


def test_the_root_converges_with_the_nodes():
    few, many = root_errors(7, 1.5, 8, [4, 40])
    assert many < 1e-12 < 1e-6 < few


def field_of(add_prior, z):
    with pm.Model() as model:
        return graph_replace(add_prior(), {model["f_rotated_"]: pt.specify_shape(z, z.type.shape)})


def covariance_of(add_prior, size):
    z = pt.tensor(dtype="float64", shape=(size,))
    root = np.array(list(map(value_of(field_of(add_prior, z), z), np.eye(size))))
    return root.T @ root


def test_the_prior_has_the_kernel_on_a_curve():
    basis = PeriodicSplines(7, near_circle, moments=8)
    found = covariance_of(lambda: basis.prior("f", T, gf.cov.Matern(2, 0.5), nu=1.5), 128)
    np.testing.assert_allclose(found, matern(near_circle(T), near_circle(T), 1.5, 0.5), atol=2e-3)


@pytest.mark.parametrize("order, nu, tolerance", [(2, 0.5, 0.03), (3, 1.0, 2e-3), (4, 1.5, 1e-3)])
def test_the_precision_prior_is_a_wrapped_matern_field(order, nu, tolerance):
    basis = PeriodicSplines(8, period=12.0, order=order)
    found = covariance_of(lambda: basis.precision_prior("f", 12 * T, 2.0, nu), 256)
    lags = 12 * np.abs(T[:, None, None] - T[:, None] + np.arange(-5, 6))
    np.testing.assert_allclose(found, matern_profile(lags / 2, nu).sum(axis=-1), atol=tolerance)
    design = basis.design(12 * T).toarray()
    inverse = design @ np.linalg.solve(basis.precision(2.0, nu).toarray(), design.T)
    np.testing.assert_allclose(found, inverse, atol=1e-8)


@pytest.mark.parametrize("precision", [False, True])
def test_gradients_of_the_priors(precision):
    basis = PeriodicSplines(8, near_circle)

    def build(ls, eta, z):
        if precision:
            return field_of(lambda: basis.precision_prior("f", T, ls, eta=eta), z)
        return field_of(lambda: basis.prior("f", T, eta**2 * gf.cov.Matern(2, ls, 0.5), 0.5), z)

    check_gradients(build, 0.4, 1.3, np.random.default_rng(0).standard_normal(256))


def test_a_gradient_takes_one_factorisation(monkeypatch):
    made, make = [], Tapered.state_of
    monkeypatch.setattr(Tapered, "state_of", lambda *a: made.append(1) or make(*a))
    with pm.Model() as model:
        f = PeriodicSplines(5).precision_prior("f", T, pm.LogNormal("ls", -1, 0.1))
        pm.Normal("y", f, observed=T)
    point, both = model.initial_point(), model.compile_fn([model.logp(), model.dlogp()], mode=QUICK)
    made.clear()
    assert np.isfinite(both(point)[1]).all() and len(made) == 1


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: PeriodicSplines(5, moments=5), "sum even"),
        (lambda: PeriodicSplines(5, near_circle, period=0.5), "does not close"),
        (lambda: PeriodicSplines(5).covariance(gf.cov.Matern(1, 0.3), 1.5), "WrappedPeriodic"),
        (lambda: PeriodicSplines(5).covariance(gf.cov.Matern(1, 0.3), 2.5), "at least 8"),
        (lambda: PeriodicSplines(5).precision(0.3, nu=1.5), "`order` above 2.5"),
        (lambda: PeriodicSplines(5).precision(pt.dscalar()), "fixed numbers"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
