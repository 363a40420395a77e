"""With no `metric`, a plan takes its geometry from the kernel."""

import pickle

import geometry as problems
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from geometry import kl, on
from pymc.gp import cov
from pytensor.tensor.random.op import RandomVariable
from reference import krige, matern, points, simulate
from scipy import stats
from scipy.spatial.distance import pdist
from support import posterior, public_data, value_of

import pymc_gf as gf
from pymc_gf._graph.gaussian.one_field import RoleBlock, find_planner
from pymc_gf._graph.kernels.geometry import geometry_of_sum
from pymc_gf._graph.tools.reference import NoReferenceValue, Reference

SQUARE, CUBE = points("square", 600), points("cube", 40)
ONE_GEOMETRY = problems.one_geometry(700)


class OwnKernel(cov.Covariance):
    def __init__(self, ls):
        super().__init__(len(ls))
        self.ls = np.array(ls)

    def full(self, X, Xs=None):
        gaps = (X[:, None, :] - (X if Xs is None else Xs)[None, :, :]) / self.ls
        return 1 / (1 + (gaps**2).sum(axis=-1))


def planned_method(kernel, X):
    return find_planner(gf.HMatrix(), [kernel], [RoleBlock(None, X)]).method


@pytest.mark.parametrize(("kernel", "X"), ONE_GEOMETRY.values(), ids=ONE_GEOMETRY)
def test_the_default_is_accurate_without_a_metric(kernel, X):
    ours, euclidean = kl(kernel, X, None, gf.HMatrix(metric=np.ones(X.shape[1])))
    assert ours < min(0.2, euclidean / 5)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_outputs_are_placed_by_their_correlation(correlation):
    X = np.column_stack([SQUARE, np.arange(600) % 3])
    B = correlation + (1 - correlation) * np.eye(3)
    kernel = on(cov.Matern32, 3, 0.2, 0, 1) * cov.Coregion(3, B=B, active_dims=[2])
    assert kl(kernel, X, None)[0] < 0.1


def test_wind_speeds_with_time_in_hours_are_within_a_nat():
    assert abs(problems.jason3_error(public_data("jason3.csv.gz"))) < 1


def circle(x, period):
    return np.column_stack([np.cos(2 * np.pi * x / period), np.sin(2 * np.pi * x / period)])


ARD = cov.Matern32(3, ls=[1.0, 2.0, 4.0])
COORDINATES = {
    "Exponential": (
        on(cov.Matern12, 3, 1.0, 0) * on(cov.Exponential, 3, 1.0, 2),
        lambda X: X[:, [0, 2]] / [1, 2],
    ),
    "power": (
        on(cov.ExpQuad, 3, 1.0, 0) ** 4 * on(cov.ExpQuad, 3, 1.0, 1),
        lambda X: X[:, :2] * [2, 1],
    ),
    "Kron": (cov.Kron([cov.ExpQuad(1, 3.0), cov.ExpQuad(2, [1, 2])]), lambda X: X / [3, 1, 2]),
    "ScaledCov": (cov.ScaledCov(3, ARD, lambda x: 1 + x[:, 0]), lambda X: X / [1, 2, 4]),
    "plus Linear": (ARD + cov.Linear(3, 0.0) + 1.0, lambda X: X / [1, 2, 4]),
    "Circular": (cov.Circular(3, 0.3, active_dims=[1]), lambda X: circle(X[:, 1], 0.3)),
    "helix": (
        on(cov.Periodic, 3, 0.5, 0, period=0.3) * on(cov.ExpQuad, 3, 0.2, 0),
        lambda X: np.column_stack([circle(X[:, 0], 0.3), X[:, 0] / 0.2]),
    ),
    "Gibbs": (cov.Gibbs(3, lambda x: 1 + x, active_dims=[2]), lambda X: np.log1p(X[:, 2:])),
    "NonstationaryMatern": (
        gf.cov.NonstationaryMatern(3, lambda x: (1 + x[:, :1]) * np.array([1, 5, 2])),
        lambda X: X / [1, 5, 2],
    ),
    "Gneiting": (
        gf.cov.Gneiting(3, [1.0, 3.0], 7.0),
        lambda X: X / [-np.log(0.9), -3 * np.log(0.9), 7 / 9],
    ),
    "own class": (OwnKernel([1.0, 30.0, 0.1]), lambda X: X / [1, 30, 0.1]),
}


@pytest.mark.parametrize(("kernel", "expected"), COORDINATES.values(), ids=COORDINATES)
def test_coordinates_are_those_of_the_formula_at_other_points_too(kernel, expected):
    geometry, other = (
        pickle.loads(pickle.dumps(geometry_of_sum([kernel], CUBE))),
        2 * SQUARE[:, [0, 1, 0]],
    )
    assert {geometry} == {geometry_of_sum([kernel], CUBE)}
    ratios = pdist(geometry(other)) / pdist(expected(other))
    np.testing.assert_allclose(ratios, np.median(ratios), rtol=0.05)


def test_an_isotropic_kernel_keeps_the_plain_plan():
    with pm.Model():
        ls, each = pm.Gamma("ls", 2, 1), pm.LogNormal("each", 0, 1, shape=3)
        isotropic = [
            2 * cov.Matern32(3, ls) + gf.cov.Matern(3, 0.1) + cov.WhiteNoise(1.0),
            cov.Matern32(3, each) * cov.ExpQuad(3, 0.3),
            gf.cov.GreatCircle(cov.Matern12(3, ls)),
            OwnKernel([0.3, 0.3, 0.3]),
            cov.Matern32(3, pt.vector("without_a_prior")),
        ]
    for kernel in isotropic:
        assert planned_method(kernel, CUBE) == gf.HMatrix()
    assert str(planned_method(ARD, CUBE)) == "gf.HMatrix()"


def test_proportional_coordinates_are_shared():
    def turned(ls, angle=0.3):
        return geometry_of_sum([gf.cov.Rotated(2, cov.Matern32(2, ls), angle)], SQUARE)

    assert turned([1, 3]).shares_coordinates(turned([0.2, 0.6]))
    assert not turned([1, 3]).shares_coordinates(turned([1, 4]))
    assert not turned([1, 3]).shares_coordinates(turned([1, 3], angle=0.4))


def test_reference_values_are_prior_medians_unless_given():
    with pm.Model():
        centre = pm.Exponential("centre", 2.0)
        ls = pm.LogNormal("ls", centre, 1.0, shape=2)
        shares, flat = pm.Dirichlet("shares", [1.0, 3.0]), pm.HalfFlat("flat")
        chol, *_ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0))
    found = Reference().values([2 * ls, shares, flat, chol])
    np.testing.assert_allclose(found[0], [2 * np.exp(stats.expon(scale=0.5).median())] * 2)
    np.testing.assert_allclose(np.hstack(found[1:3]), [0.25, 0.75, 1.0])
    np.testing.assert_allclose(found[3], np.eye(2))
    np.testing.assert_allclose(Reference({"centre": 3.0}).values([ls])[0], [np.exp(3.0)] * 2)
    with pytest.raises(NoReferenceValue):
        Reference().values([ls * pt.scalar()])


class WithoutSummaries(RandomVariable):
    name, signature, dtype = "without_summaries", "->()", "float64"

    @classmethod
    def rng_fn(cls, rng, size):
        return rng.uniform(2.0, 4.0, size)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_prior_with_no_summary_is_drawn_with_a_fixed_seed():
    first, second = (Reference().values([WithoutSummaries()(size=())])[0] for _ in range(2))
    assert first == second == pytest.approx(3.0, abs=0.3)


def test_prediction_plans_at_the_fitted_lengthscales():
    ls, Xnew = np.array([0.02, 2.0]), points("square", 50, seed=1)
    covariance = matern(SQUARE, SQUARE, 1.5, ls) + 0.01 * np.eye(600)
    y = simulate(covariance)
    mean, spread = krige(covariance, matern(Xnew, SQUARE, 1.5, ls), matern(Xnew, Xnew, 1.5, ls), y)
    with pm.Model():
        gp = gf.Marginal(cov_func=cov.Matern32(2, pm.LogNormal("ls", [0, -3], 2, shape=2)))
        gp.marginal_likelihood("y", SQUARE, y, sigma=0.1)
    at_point = gp.predict(Xnew, point={"ls": ls}, diag=True)[0]
    over_draws = gp.predict_posterior(posterior(ls=[ls, ls]), Xnew, progressbar=False)["mean"]
    for found in at_point, over_draws.values:
        assert np.abs((found - mean) / np.sqrt(spread.diagonal())).max() < 0.05


def test_the_geometry_follows_new_data():
    kernel, X = ONE_GEOMETRY["warp"]
    with pm.Model():
        data = pm.Data("X", X[:300])
        logdet = gf.ops.logdet(kernel, data, sigma=0.3)
        pm.set_data({"X": X})
    assert value_of(logdet) == pytest.approx(gf.factorize(kernel, X, sigma=0.3).logdet(), rel=1e-10)


def test_days_that_coincide_on_a_circle_are_not_one_dense_block():
    days, kernel = np.arange(7000.0)[:, None], cov.Periodic(1, 7.0, 0.7)
    factor = gf.factorize(kernel, days, sigma=0.3)
    assert kl(kernel, days[:700], None)[0] < 0.05
    assert factor.nbytes < 8 * 7 * 1000**2 / 2


@pytest.mark.parametrize("metric", [[1.0, 9.0], np.diag([1.0, 9.0]), [1.0, 5.0, 9.0]])
def test_a_given_metric_wins_and_may_skip_unread_columns(metric):
    X, kernel = np.insert(SQUARE, 1, 7.0, axis=1), on(cov.Matern32, 3, [0.3, 0.1], 0, 2)
    found, expected, derived = (
        gf.factorize(kernel, X, method=gf.HMatrix(metric=m), sigma=0.3).logdet()
        for m in (metric, lambda X: X[:, [0, 2]] / [1, 9], None)
    )
    assert found == pytest.approx(expected, rel=1e-10)
    assert abs(found - derived) > 0.1
