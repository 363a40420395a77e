"""Row-wise log densities and their derivatives, against SciPy and finite differences."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import value_of

from pymc_gf._graph.tools.row_function import BoundRows, cut_row_function

RNG = np.random.default_rng(0)
ETA, COUNTS = RNG.normal(0, 0.7, (40, 2)), RNG.integers(0, 3, 40).astype(float)
CUTS = np.array([-0.5, 0.8])

#: For each: the distribution from the two predictors and a parameter, and its log density.
CASES = {
    "student": (
        lambda f, g, a: pm.StudentT.dist(nu=a, mu=f, sigma=pt.exp(g)),
        lambda y, f, g, a: stats.t.logpdf(y, a, f, np.exp(g)),
    ),
    "inflated": (
        lambda f, g, a: pm.ZeroInflatedPoisson.dist(psi=pt.sigmoid(g), mu=a * pt.exp(f)),
        lambda y, f, g, a: np.log(
            special.expit(g) * stats.poisson.pmf(y, a * np.exp(f)) + special.expit(-g) * (y == 0)
        ),
    ),
    "ordinal": (
        lambda f, g, a: pm.OrderedLogistic.dist(eta=f - g, cutpoints=a * CUTS),
        lambda y, f, g, a: np.log(
            np.diff(special.expit(np.r_[-np.inf, a * CUTS, np.inf] - (f - g)[:, None]))[
                range(40), y.astype(int)
            ]
        ),
    ),
}


def difference(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize(("dist", "exact"), CASES.values(), ids=CASES)
def test_value_derivatives_and_pullbacks(dist, exact):
    eta, y, a = pt.tensor(dtype="float64", shape=(None, 2)), pt.dvector(), pt.dscalar()
    variable = dist(eta[:, 0], eta[:, 1], a)
    function, packed = cut_row_function(
        eta, y, pm.logp(variable, y.astype(variable.dtype)), variable
    )
    function, bar = pickle.loads(pickle.dumps(function)), pt.dvector()
    pack, carry = value_of(packed, a), value_of(pt.grad(packed @ bar, a), a, bar)

    def rows(at=ETA, a=3.0):
        return BoundRows(function, COUNTS, pack(a)).derivatives(at)

    bound, found = BoundRows(function, COUNTS, pack(3.0)), rows()
    np.testing.assert_allclose(found.value, exact(COUNTS, *ETA.T, 3.0), rtol=1e-7)
    np.testing.assert_allclose(bound.value(ETA), found.value, rtol=1e-12)
    np.testing.assert_allclose(bound.gradient(ETA), found.gradient, rtol=1e-12)
    weights = np.cos(np.arange(160.0)).reshape(40, 2, 2)
    pulled = bound.curvature_pullback(ETA, weights)
    for k, unit in enumerate(np.eye(2)):
        value, slope, curvature = (
            difference(lambda h, unit=unit, i=i: rows(ETA + h * unit)[i]) for i in range(3)
        )
        np.testing.assert_allclose(found.gradient[:, k], value, atol=1e-7)
        np.testing.assert_allclose(found.curvature[:, k], -slope, atol=1e-7)
        np.testing.assert_allclose(pulled[:, k], (weights * curvature).sum(axis=(1, 2)), atol=1e-6)

    def cost(step):
        value, slope, curvature = rows(a=3.0 + step)
        return value.sum() + np.sum(slope * weights[:, 0]) + np.sum(curvature * weights)

    packed_bar = bound.parameters_pullback(ETA, weights[:, 0], weights)
    np.testing.assert_allclose(carry(3.0, packed_bar), difference(cost), rtol=1e-6)
