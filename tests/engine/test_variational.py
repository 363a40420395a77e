"""The variational approximation does not depend on the units of the predictors."""

import numpy as np
import pytest

from pymc_gf._algebra.elimination import Design
from pymc_gf._engine import variational
from pymc_gf._engine.approximation import Conditional
from pymc_gf._engine.mode import Derivatives, SystemValues
from pymc_gf._engine.parts.base import DiagonalPart
from pymc_gf._engine.system import System

COUNTS = np.array([0.0, 1, 3, 0, 12, 40])


class Counts:
    """Poisson rows, whose log mean is the sum of their predictors, each over its unit."""

    def __init__(self, units):
        self.weights = 1 / units

    def derivatives(self, eta):
        rate, weights = np.exp(log_rate := eta @ self.weights), self.weights
        curvature = rate[:, None, None] * np.outer(weights, weights)
        return Derivatives(COUNTS * log_rate - rate, np.outer(COUNTS - rate, weights), curvature)


def solved(units, runs=1):
    """Return the means and variances of the log rates, from a start far below the large counts."""
    size, rows = len(COUNTS) * len(units), (len(COUNTS), len(units))
    design = Design(np.arange(size + 1), np.arange(size, dtype="i4"), len(units))
    values = SystemValues([np.ones(size)], np.tile(units, len(COUNTS)), np.zeros(rows))
    conditional = Conditional(System([DiagonalPart(size)], design), values, Counts(units), 0.0)
    covariance = np.broadcast_to(np.diag(0.25 * units**2), (*rows, len(units)))
    found = variational.marginals_of(np.zeros(rows), covariance)
    for _ in range(runs):
        found = variational.fixed_point(conditional, found, variational.at_mode(conditional)[1])
        assert found is not None
    return found.mean @ (1 / units), (((1 / units) @ found.root) ** 2).sum(axis=1)


@pytest.mark.parametrize("units", [[1e-6], [1e6], [1e-6, 1e-6], [1e6, 1e6]], ids=str)
def test_the_fixed_point_is_the_same_in_any_units(units):
    np.testing.assert_allclose(solved(np.array(units)), solved(np.ones(len(units))), rtol=1e-6)


@pytest.mark.parametrize("units", [[1e-3], [1e2, 1e-2]], ids=str)
def test_the_precision_is_that_of_the_prior_plus_the_expected_rate(units):
    mean, variance = solved(np.array(units), runs=3)
    np.testing.assert_allclose(1 / variance, 1 / len(units) + np.exp(mean + variance / 2), 0.03)
