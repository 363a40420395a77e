"""Barriers, learned anisotropy and covariates of range and amplitude, beside dense algebra."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import shapely
from meshes import dense_covariance, matern_spectrum
from pytensor.graph.replace import graph_replace
from scipy import linalg, stats
from support import QUICK, check_draws, check_gradients, posterior, value_of
from support.laplace import check_gradient, check_marginal, mode_at, point_of

import pymc_gf as gf
from pymc_gf._graph.tools.substitution import substitute
from pymc_gf._marginalize import marginalize_model

MESH, LS, P = gf.Mesh.rectangle([0, 0], [1, 1], 12), 0.35, 0.4
N, DEPTH = len(MESH.vertices), np.sin(3 * MESH.vertices).sum(axis=1) - 1
WALL = shapely.box(5 / 12, 0, 7 / 12, 0.75)
LAND = shapely.contains_xy(WALL, *MESH.centres.T)
rng = np.random.default_rng(0)
X, Y = rng.random((60, 2)), rng.standard_normal(60)
AT = MESH.interpolation(X).toarray()


def by_eigenvectors(axes, mesh=MESH, nu=1.0):
    mass, stiffness = mesh.mass(True, axes).toarray(), mesh.stiffness(axes).toarray()
    eigenvalues, vectors = linalg.eigh(stiffness, mass)
    return vectors * matern_spectrum(eigenvalues, LS, nu, mesh.dim) @ vectors.T


def turned(ratio, angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return turn * [ratio**0.5, ratio**-0.5]


def with_barrier():
    """Bakka et al.'s equation, with each triangle's matrices from a mesh of that one alone."""
    A, C = MESH.mass().toarray(), np.zeros(N)
    for cell, land in zip(MESH.cells, LAND, strict=True):
        one, r = gf.Mesh(MESH.vertices[cell], [[0, 1, 2]]), 2 * LS * (P if land else 1)
        A[np.ix_(cell, cell)] += r**2 / 8 * one.stiffness().toarray()
        C[cell] += r**2 * np.pi / 2 * one.volume / 3
    return np.linalg.solve(A, np.linalg.solve(A, np.diag(C)).T)


def by_covariate():
    factors = np.exp(P * DEPTH[MESH.cells].mean(axis=1))[:, None, None] * np.eye(2)
    return by_eigenvectors(factors) * np.outer(*[np.exp(-P * DEPTH)] * 2)


#: The field for a lengthscale and one more parameter, and its covariance at `LS` and `P`.
FIELDS = {
    "barrier": (
        lambda ls, p: gf.MeshField(MESH, gf.spectra.Matern(ls), barrier=WALL, barrier_range=p),
        with_barrier,
    ),
    "anisotropy": (
        lambda ls, p: gf.MeshField(
            MESH, gf.spectra.Matern(ls), anisotropy=gf.stretch(p * np.array([0.6, 0.8]))
        ),
        lambda: by_eigenvectors(turned((np.hypot(1, P) + P) ** 2, np.arctan2(0.8, 0.6) / 2)),
    ),
    "covariates": (
        lambda ls, p: gf.MeshField(
            MESH, gf.spectra.Matern(ls * pt.exp(p * DEPTH), eta=pt.exp(-p * DEPTH))
        ),
        by_covariate,
    ),
}
POINT = {"ls_log__": np.log(np.array(LS)), "p_log__": np.log(np.array(P))}


@pytest.fixture(params=FIELDS.values(), ids=FIELDS)
def kind(request):
    return request.param


def parameters():
    return pm.LogNormal("ls", np.log(LS), 0.1), pm.LogNormal("p", np.log(P), 0.1)


def log_prior(model):
    return model.compile_logp(model.free_RVs[:2], mode=QUICK)(model.initial_point() | POINT)


def test_fixed_numbers_give_the_dense_covariance(kind):
    field, exact = kind[0](LS, P), kind[1]()
    np.testing.assert_allclose(field.matvec(np.eye(N)), exact, atol=3e-3 if field.degree else 1e-9)
    check_draws(field.simulate(1500, random_seed=0), 0.0, exact)


@pytest.mark.parametrize("centred", [False, True])
def test_the_prior_has_the_dense_density_and_exact_gradients(kind, centred):
    with pm.Model() as model:
        f = kind[0](*parameters()).prior("f", X, reparameterize=not centred)
        pm.Normal("y", f, 0.5, observed=Y)
    exact, free = kind[1](), model.free_RVs[2]
    if centred:
        value = np.random.default_rng(1).multivariate_normal(np.zeros(N), exact)
        found = model.compile_logp([free], mode=QUICK)(POINT | {free.name: value})
        assert found == pytest.approx(stats.multivariate_normal(cov=exact).logpdf(value))
    else:
        color, value = (
            value_of(model["f_vertices_"], *model.free_RVs),
            np.random.default_rng(1).standard_normal(N),
        )
        root = np.array([color(LS, P, unit) for unit in np.eye(N)])
        np.testing.assert_allclose(root.T @ root, exact, atol=1e-9)

    def logp(*values):
        return graph_replace(model.logp(), dict(zip(model.value_vars, values, strict=True)))

    check_gradients(logp, *POINT.values(), value)
    latent, total = marginalize_model(model), AT @ exact @ AT.T + 0.25 * np.eye(len(X))
    expected = stats.multivariate_normal(cov=total).logpdf(Y) + log_prior(model)
    assert mode_at(latent, POINT)[1] == pytest.approx(expected)
    check_gradient(latent, point_of(model, latent))


def test_the_marginal_likelihood_and_predictions_are_the_dense_ones(kind):
    with pm.Model() as model:
        field = kind[0](*parameters())
        field.marginal_likelihood("y", X, Y, 0.5)
    exact = kind[1]()
    total = AT @ exact @ AT.T + 0.25 * np.eye(len(X))
    expected = stats.multivariate_normal(cov=total).logpdf(Y) + log_prior(model)
    assert model.compile_logp(mode=QUICK)(POINT) == pytest.approx(expected)
    check_gradients(
        lambda *v: graph_replace(model.logp(), dict(zip(model.value_vars, v, strict=True))),
        *POINT.values(),
    )
    weights = np.linalg.solve(total, AT @ exact).T
    moments = weights @ Y, (exact - weights @ AT @ exact).diagonal()
    np.testing.assert_allclose(field.predict(point={"ls": LS, "p": P}), moments, atol=1e-8)


def test_a_sum_with_a_slope_has_exact_draws_and_gradients():
    def prior(ls, p, z):
        with pm.Model() as model:
            slope = gf.Latent(cov_func=pm.gp.cov.Linear(2, 0.0, active_dims=[0]))
            f = (FIELDS["covariates"][0](*parameters()) + slope).prior("f", X)
        return substitute([f], dict(zip(model.free_RVs, (ls, p, z), strict=True)))[0]

    check_gradients(prior, LS, P, np.random.default_rng(1).standard_normal(N + 1))
    symbols = pt.dscalar(), pt.dscalar(), pt.tensor(shape=(N + 1,), dtype="float64")
    color = value_of(prior(*symbols), *symbols)
    root = np.array([color(LS, P, unit) for unit in np.eye(N + 1)])
    np.testing.assert_allclose(
        root.T @ root, AT @ by_covariate() @ AT.T + np.outer(X[:, 0], X[:, 0]), atol=1e-8
    )


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize(
    ("mesh", "nu"),
    [
        (gf.Mesh.interval(0, 2, 40), 1.5),
        (gf.Mesh.sphere(2), 1.0),
        (gf.Mesh.rectangle([0] * 3, [1] * 3, 4), 0.5),
    ],
)
def test_anisotropy_is_learned_on_curves_surfaces_and_volumes(mesh, nu):
    space = mesh.vertices.shape[1]
    axes = np.eye(space) + 0.3 * np.cos(np.arange(space**2)).reshape(space, space)
    with pm.Model():
        field = gf.MeshField(mesh, gf.spectra.Matern(LS, nu), anisotropy=pm.Data("axes", axes))
    exact = by_eigenvectors(axes, mesh, nu)
    np.testing.assert_allclose(field.matvec(np.eye(len(exact))), exact, atol=1e-9)
    fixed = gf.MeshField(mesh, gf.spectra.Matern(LS, nu), anisotropy=axes, tol=0)
    np.testing.assert_allclose(fixed.matvec(np.eye(len(exact))), exact, atol=1e-9)
    assert value_of(field.logdet()[0]) == pytest.approx(np.linalg.slogdet(exact)[1])


def test_an_anisotropy_for_each_cell_has_exact_gradients():
    def logdet(v):
        with pm.Model():
            field = gf.MeshField(MESH, gf.spectra.Matern(LS), anisotropy=gf.stretch(v))
            return field.logdet()[0]

    check_gradients(logdet, 0.3 * np.sin(5 * MESH.centres))


def test_a_barrier_parts_its_two_sides():
    left, right = MESH.interpolation([[4 / 12, 0.25], [8 / 12, 0.25]]).toarray()
    plain = dense_covariance(MESH, lambda x: matern_spectrum(x, LS, 1.0))
    for barrier in (LAND, lambda centres: shapely.contains_xy(WALL, *centres.T)):
        field = gf.MeshField(MESH, gf.spectra.Matern(LS), barrier=barrier, barrier_range=0.05)
        assert left @ field.matvec(right) < left @ plain @ right / 4


def test_coarse_cells_are_judged_by_their_own_lengthscale():
    with pm.Model():
        p = pm.LogNormal("p", -3, 0.1)
        field = gf.MeshField(MESH, gf.spectra.Matern(LS), anisotropy=[[1.0, 0.0], [0.0, p]])
        with pytest.warns(UserWarning, match="too coarse"):
            field.prior("f", X)
    assert not field.check(posterior(p=np.full(25, 0.05))).ok
    assert field.check(posterior(p=np.linspace(0.9, 1, 25))).ok


@pytest.mark.parametrize(
    ("spectrum", "settings", "message"),
    [
        (gf.spectra.Matern(LS, 2.0), {"tol": 0}, "with `nu=1`"),
        (lambda x: 1 / (1 + x) ** 2, {"barrier": LAND}, "with `nu=1`"),
        (gf.spectra.Matern(LS), {"barrier": np.flatnonzero(LAND)}, "True or False for each"),
        (gf.spectra.Matern(LS), {"barrier": MESH.outside}, "holds no cell"),
        (gf.spectra.Matern(LS), {"barrier": LAND, "barrier_range": 0}, "above 0"),
        (gf.spectra.Matern(np.ones(len(X))), {}, "one for each vertex"),
        (gf.spectra.Matern(LS), {"anisotropy": pt.dvector()}, "gf.stretch"),
    ],
)
def test_bad_settings_are_refused(spectrum, settings, message):
    with pytest.raises(ValueError, match=message):
        gf.MeshField(MESH, spectrum, **settings)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_delta_model_with_stacks_and_a_varying_coefficient_has_the_dense_laplace_marginal():
    mesh, year = gf.Mesh.rectangle([0, 0], [1, 1], 3), np.arange(len(X)) % 3
    with pm.Model() as model:
        ls, rho = pm.LogNormal("ls", -1, 0.1), pm.Uniform("rho", -1, 1)
        field = gf.MeshField(mesh, gf.spectra.Matern(ls), anisotropy=gf.stretch([rho, 0.2]))
        met, amount = (field.prior(n, X, 3, False, across=gf.AR1(rho), index=year) for n in "ab")
        amount += X[:, 0] * field.prior("slope", X, reparameterize=False)
        catch = np.exp(Y) * (Y > -0.3)
        pm.HurdleLogNormal("y", pm.math.sigmoid(met), amount, pm.LogNormal("sd"), observed=catch)
    check_marginal(model, "a_vertices_ b_vertices_ slope_vertices_")
