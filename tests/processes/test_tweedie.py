"""The Tweedie distribution, against a compound Poisson-gamma sum in SciPy and closed forms."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from pytensor.gradient import NullTypeGradError
from scipy import integrate, special, stats
from support import QUICK, check_gradients, value_of

import pymc_gf as gf
from pymc_gf._graph.tools.row_function import BoundRows, cut_row_function
from pymc_gf._numerics.functions import tweedie

Y = np.array([0.0, 0.02, 0.7, 0.0, 3.0, 40.0, 900.0])


def logp(y, mu, phi, p):
    return pm.logp(gf.Tweedie.dist(mu=mu, phi=phi, p=p), y)


@functools.cache
def _vectors_to_logp():
    symbols = pt.dvectors(4)
    return value_of(logp(*symbols), *symbols)


def ours(*arguments):
    return _vectors_to_logp()(*(array.ravel() for array in np.broadcast_arrays(*arguments)))


@np.vectorize
def compound(y, mu, phi, p):
    rate = mu ** (2 - p) / (phi * (2 - p))
    if y == 0:
        return -rate
    count = np.arange(1, 200 + 2 * y ** (2 - p) / (phi * (2 - p)))
    sums = stats.gamma.logpdf(y, count * (2 - p) / (p - 1), scale=phi * (p - 1) * mu ** (p - 1))
    return special.logsumexp(stats.poisson.logpmf(count, rate) + sums)


@pytest.mark.parametrize("p", [1.001, 1.03, 1.3, 1.5, 1.8, 1.99])
def test_density_is_the_compound_sum(p):
    # Mean counts on both sides of each change in how the series is summed.
    count = np.r_[1e-30, 1e-6, 0.3, 1.49, np.geomspace(2, 3000, 25), 39.9, 40.1]
    y = np.geomspace(1e-3, 1e3, len(count))
    phi, mu = y ** (2 - p) / (count * (2 - p)), y * np.exp(0.3 * np.cos(count) / (1 + count) ** 0.5)
    # SciPy subtracts numbers as large as this, and its own rounding grows with them.
    rounding = 1e-14 * count / (p - 1)
    expected = compound(y, mu, phi, p)
    error = np.abs(ours(y, mu, phi, p) - expected)
    np.testing.assert_array_less(error, 1e-11 + rounding + 1e-14 * np.abs(expected))
    np.testing.assert_allclose(ours(0.0, mu, phi, p), compound(0.0, mu, phi, p), rtol=1e-13)


def test_rows_may_differ_in_every_parameter():
    p, phi = np.linspace(1.1, 1.9, 7), np.linspace(0.5, 3, 7)
    np.testing.assert_allclose(ours(Y, Y + 1, phi, p), compound(Y, Y + 1, phi, p), atol=1e-11)


def test_limits_that_no_plain_sum_can_reach():
    y, phi = Y[Y > 0], np.array([1e-12, 1e-14, 1e-20, 1e-40, 1e-200])
    normal = -0.5 * np.log(2 * np.pi * phi * y**1.4)
    np.testing.assert_allclose(ours(y, y, phi, 1.4), normal, rtol=0, atol=1e-11)
    gamma = stats.gamma.logpdf(y, 1 / 0.7, scale=0.7 * 30)
    np.testing.assert_allclose(ours(y, 30.0, 0.7, 2 - 1e-13), gamma, rtol=0, atol=1e-10)
    # Near p = 1 there is a narrow normal peak at each multiple of `phi`, with a Poisson weight.
    count, p = np.array([1.0, 4.0, 200.0]), 1 + 2.0**-46
    peaks = stats.poisson.logpmf(count, 3.0) - 0.5 * np.log(2 * np.pi * count * (p - 1))
    np.testing.assert_allclose(ours(count, 3.0, 1.0, p), peaks, rtol=1e-10)


@pytest.mark.parametrize(("mu", "phi", "p"), [(2.5, 1.7, 1.05), (0.4, 3, 1.7), (50, 1e-3, 1.5)])
def test_density_integrates_to_one_and_has_the_stated_moments(mu, phi, p):
    log_y = np.linspace(-80, 7, 40_000)
    y = np.exp(log_y)
    mass = np.exp(ours(y, mu, phi, p) + log_y)
    total, mean, square = (integrate.trapezoid(mass * y**k, log_y) for k in range(3))
    np.testing.assert_allclose(total + np.exp(ours(0.0, mu, phi, p)), 1, rtol=1e-11)
    np.testing.assert_allclose([mean, square - mu**2], [mu, phi * mu**p], rtol=1e-8)


@pytest.mark.parametrize(("phi", "p"), [(1.3, 1.02), (4.0, 1.6), (0.01, 1.4), (0.8, 1.98)])
def test_gradients(phi, p):
    check_gradients(functools.partial(logp, Y), 1.1 * Y + 0.3, phi, p, step=1e-6)


def test_gradient_in_the_value_and_no_second_one_in_the_dispersion():
    check_gradients(lambda y: logp(y, 2.0, 1.3, 1.6), Y[Y > 0])
    phi = pt.dscalar()
    with pytest.raises(NullTypeGradError, match="only first derivatives in `phi`"):
        pt.grad(pt.grad(logp(Y, 2.0, phi, 1.6).sum(), phi), phi)


def test_a_row_function_sums_the_series_once_for_all_means(monkeypatch):
    eta, y, given = pt.tensor(dtype="float64", shape=(None, 1)), pt.dvector(), pt.dvector()
    variable = gf.Tweedie.dist(pt.exp(eta[:, 0]), given[0], given[1])
    function, packed = cut_row_function(eta, y, pm.logp(variable, y))
    calls, series = [], tweedie.log_series
    monkeypatch.setattr(tweedie, "log_series", lambda *args: calls.append(1) or series(*args))
    phi, p = point = np.array([1.7, 1.4])
    rows = BoundRows(function, Y, value_of(packed, given)(point))

    def closed_forms(mu, phi, p):
        """Return the density, its slope, and minus its next two derivatives in ``log(mu)``."""
        falling, rising = Y * mu ** (1 - p) / phi, mu ** (2 - p) / phi
        higher = [(2 - p) ** k * rising - (1 - p) ** k * falling for k in (1, 2)]
        return np.array([compound(Y, mu, phi, p), falling - rising, *higher])

    for mu in Y + 0.5, 3 * Y + 2:
        at = np.log(mu)[:, None]
        found = *rows.derivatives(at), rows.curvature_pullback(at, np.ones((len(Y), 1, 1)))
        np.testing.assert_allclose([x.ravel() for x in found], closed_forms(mu, phi, p), rtol=1e-10)
    assert len(calls) == 1

    bar = rows.parameters_pullback(at, np.ones((len(Y), 1)), np.ones((len(Y), 1, 1)))
    expected = [
        (closed_forms(mu, *point + step) - closed_forms(mu, *point - step))[:3].sum() / 2e-6
        for step in 1e-6 * np.eye(2)
    ]
    found = value_of(pt.grad(packed @ bar, given), given)(point)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_draws_have_the_right_moments_and_share_of_zeros():
    mu, phi, p = np.array([0.5, 3.0, 40.0]), np.array([2.0, 1.5, 0.3]), np.array([1.1, 1.5, 1.9])
    draws = pm.draw(gf.Tweedie.dist(mu, phi, p, size=(100_000, 3)), random_seed=0, mode=QUICK)
    zero = np.exp(compound(0.0, mu, phi, p))
    for values, expected in (draws, mu), ((draws - mu) ** 2, phi * mu**p), (draws == 0, zero):
        error = np.abs(values.mean(axis=0) - expected)
        np.testing.assert_array_less(error, 4 * values.std(axis=0) / len(draws) ** 0.5 + 1e-12)


def test_shapes_and_support_point():
    mu, phi = np.array([[1.0], [4.0]]), np.array([0.5, 1.0, 2.0])
    with pm.Model(coords={"year": range(4), "row": range(2), "column": range(3)}):
        implied = gf.Tweedie("implied", mu, phi, 1.9)
        named = gf.Tweedie("named", mu, phi, 1.9, dims=("year", "row", "column"))
    scalar = gf.Tweedie.dist(2.0, 1.0, 1.9)
    for variable, shape, mean in (implied, (2, 3), mu), (named, (4, 2, 3), mu), (scalar, (), 2.0):
        point = value_of(support_point(variable))
        np.testing.assert_array_equal(point, np.broadcast_to(mean, shape), strict=True)
        draws = pm.draw(variable, random_seed=0, mode=QUICK)
        assert draws.shape == shape
        assert len(np.unique(draws)) == draws.size
    np.testing.assert_allclose(value_of(pm.logp(implied, 2)), compound(2.0, mu, phi, 1.9))
    np.testing.assert_allclose(value_of(pm.logp(scalar, 2)), compound(2.0, 2.0, 1.0, 1.9))


@pytest.mark.parametrize(
    "wrong", [{"mu": -1.0}, {"phi": -1.0}, {"p": 1.0}, {"p": 2}, {"p": np.nan}]
)
def test_invalid_parameters(wrong):
    [(name, value)], valid = wrong.items(), {"mu": 2.0, "phi": 1.0, "p": 1.5}
    with pytest.raises(ValueError, match=f"<=? {name} <"):
        gf.Tweedie.dist(**valid | wrong)
    with pm.Model() as model, np.errstate(all="ignore"):
        y = gf.Tweedie("y", **valid | {name: pm.Data("x", float(value))}, observed=Y)
        assert model.compile_logp(mode=QUICK)({}) == -np.inf
        assert np.isnan(pm.draw(y, mode=QUICK)).all()
        with pytest.raises(ParameterValueError):
            value_of(pm.logp(y, Y))


def test_invalid_missing_and_unobserved_values():
    np.testing.assert_array_equal(ours(np.array([-1e-9, np.inf]), 2.0, 1.0, 1.5), -np.inf)
    with pm.Model() as model:
        with pytest.raises(ValueError, match="1 of the observed values of 'y' are missing"):
            gf.Tweedie("y", 2.0, 1.0, 1.5, observed=[0.0, np.nan])
        gf.Tweedie("z", 2.0, 1.0, 1.5)
    with pytest.raises(ValueError, match="cannot be sampled"):
        model.logp()


@pytest.mark.parametrize("settings", [{}, {"default_transform": None}])
def test_an_unobserved_variable_is_drawn_forwards_and_never_sampled(settings):
    quick = {"random_seed": 0, "compile_kwargs": {"mode": QUICK}}
    with pm.Model():
        mu = pm.LogNormal("mu", 0, 1e-3)
        pm.Normal("y", mu, observed=1.0)
        gf.Tweedie("z", mu, 2.0, 1.5, shape=1000, **settings)
        prior = pm.sample_prior_predictive(8, **quick).prior
        after = pm.sample_posterior_predictive(
            prior["mu"].to_dataset(), var_names=["z"], progressbar=False, **quick
        )
        for sampler in (pm.sample, gf.fit):
            with pytest.raises(ValueError, match="cannot be sampled"):
                sampler(10, cores=1, progressbar=False)
    for draws in (prior["z"], after.posterior_predictive["z"]):
        assert (draws == 0).mean() == pytest.approx(np.exp(-1), abs=0.025)
