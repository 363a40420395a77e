"""The engine on arrays: every kind of part, alone and in sums, against dense algebra."""

import gc
import weakref

import numpy as np
import pytest
from scipy import linalg, optimize, sparse
from scipy.spatial.distance import cdist
from support import check_draws

import pymc_gf as gf
from pymc_gf._algebra.elimination import Design
from pymc_gf._engine.mode import Derivatives, Mode, SystemValues
from pymc_gf._engine.parts.base import Copies, DiagonalPart, FieldPart
from pymc_gf._engine.parts.mesh import Laplacian, MeshPart
from pymc_gf._engine.parts.sparse import SparsePart
from pymc_gf._engine.posterior import Posterior
from pymc_gf._engine.system import Priors, System
from pymc_gf._methods.method import PlanInput

N = 400
POINTS = np.random.default_rng(0).random((N, 2))


def field(method):
    plan = method._plan(PlanInput(POINTS, np.zeros(N, np.int8)))
    distance = cdist(*[POINTS[plan.order]] * 2)[plan.pairs.ends()] / 0.2
    return FieldPart(plan), 1.3 * (1 + distance) * np.exp(-distance)


def grid_laplacian(side=20):
    path = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(path, path))


def without_places():
    lower = sparse.tril(grid_laplacian(), format="csr").tocoo()
    return SparsePart(lower.row, lower.col, N), lower.data


def mesh():
    places = np.indices((20, 20)).reshape(2, -1).T.astype(float)
    values = np.array([1.0, 0.7, 1.0, 2.0, 0.5, 0.3])
    part = MeshPart(Laplacian(grid_laplacian(), 1 + POINTS[:, 0], places), 2)
    return part.for_values(values), values


def copies():
    part, values = field(gf.HMatrix(leaf_size=40))
    return Copies(part, 2), values


PARTS = {
    "HMatrix": lambda: field(gf.HMatrix(leaf_size=40)),
    "SparseCholesky": lambda: field(gf.SparseCholesky(9)),
    "Wavelet": lambda: field(gf.Wavelet(0.01, moments=2)),
    "Dense": lambda: field(gf.Dense()),
    "diagonal": lambda: (DiagonalPart(N), 0.5 + POINTS[:, 0]),
    "sparse": without_places,
    "mesh": mesh,
    "copies": copies,
}


@pytest.fixture(params=PARTS.values(), ids=PARTS)
def part_and_values(request):
    return request.param()


def prior_of(part, values):
    return part.prior(values, np.empty(part.state_size), True)


def dense(part, entries):
    matrix = np.zeros((part.size, part.size))
    rows, columns = part.pairs.ends()
    matrix[rows, columns] = matrix[columns, rows] = entries
    return matrix


def change_of(values):
    """Return a direction that keeps a kernel smooth, and a mesh's power whole."""
    change = values * (1 + values / np.abs(values).max())
    return change * (np.arange(len(values)) > 0) if len(values) == 6 else change


def slope(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


def test_a_part_describes_one_gaussian(part_and_values):
    part, values = part_and_values
    prior, identity = prior_of(part, values), np.eye(part.size)
    precision, root = dense(part, prior.entries), prior.color(identity)
    np.testing.assert_allclose(prior.logdet, np.linalg.slogdet(precision)[1], rtol=1e-8)
    np.testing.assert_allclose(prior.times_covariance(precision), identity, atol=1e-6)
    np.testing.assert_allclose(root.T @ root @ precision, identity, atol=1e-6)


def test_a_part_is_revived_from_its_state(part_and_values):
    part, values = part_and_values
    first = part.prior(values, state := np.empty(part.state_size), True)
    again = part.prior(values, state.copy(), False)
    np.testing.assert_array_equal(again.entries, first.entries)
    assert again.logdet == first.logdet


def test_the_adjoints_of_a_part(part_and_values):
    part, values = part_and_values
    rng, change, prior = np.random.default_rng(1), change_of(values), prior_of(part, values)
    Z, X_bar = rng.standard_normal((2, 2, part.size))
    S = (X := prior.color(Z)).T @ X

    def cost(step):
        moved = prior_of(part, values + step * change)
        return np.sum(S * dense(part, moved.entries)) + 0.7 * moved.logdet

    found = prior.pullback(S[part.pairs.ends()], 0.7) @ change
    np.testing.assert_allclose(found, slope(cost, 1e-5), rtol=1e-5)
    values_bar, Z_bar = prior.color_pullback(Z, X, X_bar)
    expected = slope(lambda step: np.sum(prior_of(part, values + step * change).color(Z) * X_bar))
    np.testing.assert_allclose(values_bar @ change, expected, rtol=1e-5)
    np.testing.assert_allclose(np.sum(Z_bar * Z), np.sum(X * X_bar), rtol=1e-8)


def with_groups_and_slopes(part, values, predictors, slopes):
    """Return a system in which each row reads two neighbouring unknowns, a group and slopes."""
    rng, rows = np.random.default_rng(2), 500 * predictors
    first, second = part.pairs.ends()
    chosen = np.repeat(rng.integers(len(first), size=500), predictors)
    columns = np.column_stack(
        [
            first[chosen],
            second[chosen],
            part.size + rng.integers(12, size=rows),
            part.size + 12 + np.tile(np.arange(slopes), (rows, 1)),
        ]
    )
    design = Design(
        np.arange(rows + 1) * columns.shape[1], columns.ravel().astype("i4"), predictors
    )
    system = System([part, DiagonalPart(12), Copies(DiagonalPart(1), slopes)], design)
    every = [values, np.linspace(0.1, 0.4, 12), np.array([0.2 / slopes])]
    return system, every, rng.uniform(-0.2, 0.6, columns.size)


def dense_precision(system, values):
    priors = Priors(system, values, np.empty(system.state_size))
    blocks = [
        dense(part, prior.entries) for part, prior in zip(system.parts, priors.each, strict=True)
    ]
    return priors, linalg.block_diag(*blocks)


@pytest.mark.parametrize(("predictors", "slopes"), [(1, 2), (2, 40)], ids=["narrow", "wide"])
@pytest.mark.parametrize("least_task", [1e5, 8e6], ids=["threads", "compiled"])
def test_a_posterior_matches_dense_algebra(
    part_and_values, predictors, slopes, least_task, monkeypatch
):
    monkeypatch.setattr("pymc_gf._algebra.elimination.dissection._LEAST_TASK", least_task)
    monkeypatch.setattr("pymc_gf._engine.system._CHEAP", 0)
    system, values, coefficients = with_groups_and_slopes(*part_and_values, predictors, slopes)
    rng = np.random.default_rng(3)
    roots = rng.standard_normal((500, predictors, predictors))
    # Some rows have no curvature, and some a negative one.
    weights = roots @ roots.swapaxes(1, 2) * rng.choice([0, -0.01, 2], (500, 1, 1))
    priors, Q = dense_precision(system, values)
    posterior = Posterior(priors, coefficients, weights, np.empty(system.dissection.size))
    A = system.matrix(coefficients).toarray()
    S = np.linalg.inv(Q + A.T @ linalg.block_diag(*weights) @ A)
    expected = -np.linalg.slogdet(S)[1] - np.linalg.slogdet(Q)[1]
    np.testing.assert_allclose(posterior.logdet(), expected, rtol=1e-7)
    for count in (1, 9):
        B = rng.standard_normal((count, system.size))
        np.testing.assert_allclose(posterior.solve(B), B @ S, atol=1e-6)
        np.testing.assert_allclose(posterior.color(posterior.color_transposed(B)), B @ S, atol=1e-6)
    blocks = (A @ S @ A.T).reshape(500, predictors, 500, predictors)[range(500), :, range(500)]
    np.testing.assert_allclose(posterior.covariance.of_rows, blocks, atol=1e-7)


def test_a_posterior_frees_its_memory_without_a_garbage_collection():
    system, values, coefficients = with_groups_and_slopes(*PARTS["HMatrix"](), 1, 2)
    priors, panels = dense_precision(system, values)[0], np.empty(system.dissection.size)
    alive = weakref.ref(panels)
    gc.disable()
    try:
        assert Posterior(
            priors, coefficients, np.ones((500, 1, 1)), panels
        ).covariance.of_rows.all()
        del panels
        assert alive() is None
    finally:
        gc.enable()


def test_posterior_draws():
    system, values, coefficients = with_groups_and_slopes(*PARTS["HMatrix"](), 1, 2)
    priors, Q = dense_precision(system, values)
    posterior = Posterior(
        priors, coefficients, np.ones((500, 1, 1)), np.empty(system.dissection.size)
    )
    assert len(system.dissection.fronts) > 7
    A = system.matrix(coefficients).toarray()
    draws = posterior.color(np.random.default_rng(0).standard_normal((3000, system.size)))
    check_draws(draws, 0.0, np.linalg.inv(Q + A.T @ A))


def test_unknowns_without_a_place_go_to_the_lowest_node_above_their_rows():
    part, _ = PARTS["HMatrix"]()
    leaf = np.arange(N - 5, N)
    columns = np.column_stack([np.arange(N), N + np.isin(np.arange(N), leaf)])
    system = System(
        [part, DiagonalPart(2)], Design(2 * np.arange(N + 1), columns.ravel().astype("i4"))
    )
    fronts = system.dissection.arrays
    node = fronts.first.searchsorted(fronts.position, "right") - 1
    assert node[N] == 0
    assert node[N + 1] == node[leaf].min() > 0


def test_crossed_effects_are_ordered_by_their_links(monkeypatch):
    monkeypatch.setattr("pymc_gf._engine.system._CHEAP", 0)
    rows = np.arange(3000)
    columns = np.column_stack([rows // 3, 1000 + (rows + 1) // 3, np.full(3000, 2001)])
    design = Design(3 * np.arange(3001), columns.ravel().astype("i4"))
    assert System([DiagonalPart(2002)], design).dissection.size < 2002**2 / 10


class Heteroscedastic:
    """Normal data whose mean and log sd are the predictors. The parameter shifts the data."""

    def __init__(self, y):
        self.y = y

    def _terms(self, eta):
        return (self.y - eta[:, 0]) * np.exp(-eta[:, 1]), np.exp(-eta[:, 1])

    def derivatives(self, eta):
        z, e = self._terms(eta)
        curvature = np.array([[e * e, 2 * z * e], [2 * z * e, 2 * z * z]]).transpose(2, 0, 1)
        return Derivatives(-z * z / 2 - eta[:, 1], np.column_stack([z * e, z * z - 1]), curvature)

    def curvature_pullback(self, eta, bar):
        def along(k):
            return slope(lambda h: self.derivatives(eta + h * np.eye(2)[k]).curvature)

        return np.column_stack([(along(k) * bar).sum(axis=(1, 2)) for k in range(2)])

    def parameters_pullback(self, eta, slope_bar, curvature_bar):
        def cost(step):
            rows = Heteroscedastic(self.y + step).derivatives(eta)
            return (
                rows.value.sum()
                + np.sum(rows.gradient * slope_bar)
                + np.sum(rows.curvature * curvature_bar)
            )

        return slope(cost)


def test_the_mode_with_two_predictors_and_its_gradient():
    system, values, coefficients = with_groups_and_slopes(*PARTS["HMatrix"](), 2, 2)
    rng = np.random.default_rng(4)
    y, offset = rng.standard_normal(500), rng.normal(0, 0.1, (500, 2))
    mode = Mode(system, SystemValues(values, coefficients, offset), Heteroscedastic(y))
    Q, A = dense_precision(system, values)[1], system.matrix(coefficients).toarray()
    root = np.linalg.cholesky(np.linalg.inv(Q))

    def rows_at(z):
        return Heteroscedastic(y).derivatives(offset + (A @ (root @ z)).reshape(-1, 2))

    def objective(z):
        return z @ z / 2 - rows_at(z).value.sum(), z - rows_at(z).gradient.ravel() @ A @ root

    options = {"ftol": 1e-15, "gtol": 1e-9}
    best = optimize.minimize(
        objective, np.zeros(len(Q)), jac=True, method="L-BFGS-B", options=options
    )
    curvature = root.T @ A.T @ linalg.block_diag(*rows_at(best.x).curvature) @ A @ root
    expected = -best.fun - np.linalg.slogdet(np.eye(len(Q)) + curvature)[1] / 2
    np.testing.assert_allclose(mode.log_density(), expected, atol=1e-4)

    def moved(step, what):
        model = SystemValues(
            [own + step * change_of(own) * (what == "values") for own in values],
            coefficients + step * np.cos(coefficients * 9) * (what == "coefficients"),
            offset + step * np.cos(offset * 9) * (what == "offset"),
        )
        density = Heteroscedastic(y + step * (what == "parameters"))
        return Mode(system, model, density, start=mode.eta).log_density()

    bar, parameters_bar = mode.gradient()
    found = {
        "values": sum(b @ change_of(own) for b, own in zip(bar.values, values, strict=True)),
        "coefficients": bar.coefficients @ np.cos(coefficients * 9),
        "offset": np.sum(bar.offset * np.cos(offset * 9)),
        "parameters": parameters_bar,
    }
    for what, value in found.items():
        expected = slope(lambda step, what=what: moved(step, what), 2e-4)
        np.testing.assert_allclose(value, expected, rtol=1e-5, err_msg=what)
