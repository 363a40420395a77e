"""Polynomials through a few draws, and the rules by which they are accepted."""

import numpy as np
import pytest

from pymc_gf._numerics.statistics.interpolation import Acceptance, Interpolator, Memo, interpolate

POINTS = np.random.default_rng(0).normal(size=(60, 2))
A, B = POINTS.T
QUADRATIC = 1 + A - B**2 + A * B


def interpolated(values, rule, most_nodes=20, points=POINTS):
    """Return what stands in for these values, and how many of them were computed."""
    asked = []
    at = Memo(lambda draws: asked.extend(draws) or values[draws])

    def fit(sums):
        return sums.weights @ at(sums.nodes)

    found = interpolate(points, most_nodes, rule, fit, lambda sums, _: np.abs(fit(sums)).max())
    return found, len(asked)


@pytest.mark.parametrize("central", [False, True])
def test_it_is_exact_for_polynomials_on_repeated_and_dependent_draws(central):
    a, b = np.random.default_rng(0).normal(size=(2, 40)).repeat(2, axis=1)
    through = Interpolator(np.column_stack([a, b, a - b, 0 * a]), 12, 5, central=central)
    cubic, values = through.polynomial(3), 1 + a - b**2 + a * a * b
    assert (through.degree, len(set(a[cubic.nodes]))) == (3, 10)
    np.testing.assert_allclose(cubic.weights @ values[cubic.nodes], values, atol=1e-9)


@pytest.mark.parametrize(
    ("rule", "evaluations"),
    [
        (Acceptance(1, 4, tests=2, tolerance=1e-6), 15 + 2),
        (Acceptance(1, 4, settled=1e-6), 10),
        (Acceptance(1, 4, tests=1, tolerance=1e-6, settled=1e-6), 6 + 1),
        (Acceptance(1, 4, tests=1, tolerance=1e-6, settled=1e-6, most_change=0.1), 10),
    ],
    ids=["highest degree", "settled", "tested", "too large a change to test"],
)
def test_each_rule_stops_as_soon_as_it_can_and_refuses_a_kink(rule, evaluations):
    found, count = interpolated(QUADRATIC, rule)
    np.testing.assert_allclose(found, QUADRATIC, atol=1e-9)
    assert count == evaluations
    assert interpolated(np.abs(A), rule)[0] is None
    assert interpolated(np.nan * A, rule)[0] is None


def test_too_few_nodes_for_the_least_degree_cost_nothing():
    assert interpolated(QUADRATIC, Acceptance(3, 4, tests=1, tolerance=1.0), most_nodes=9) == (
        None,
        0,
    )


def test_draws_that_are_all_alike_are_still_tested():
    rule, alike = Acceptance(1, 4, tests=2, tolerance=1e-6), np.ones((60, 2))
    assert interpolated(A, rule, points=alike) == (None, 2)
    np.testing.assert_array_equal(interpolated(np.full(60, 3.0), rule, points=alike)[0], 3.0)
