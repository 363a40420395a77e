"""Stacks of fields, at points and on meshes, beside the dense Kronecker product."""

from collections.abc import Callable
from typing import NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from meshes import dense_covariance, matern_spectrum
from pymc.gp import cov
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph.replace import graph_replace
from reference import matern
from scipy import linalg, stats
from support import QUICK, check_draws, check_gradients, posterior, value_of
from support.laplace import check_gradient, mode_at, point_of

import pymc_gf as gf
from pymc_gf._graph.tools.substitution import substitute
from pymc_gf._marginalize import marginalize_model

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")

T, LS, RHO = 5, 0.4, -0.6
rng = np.random.default_rng(0)
MESH = gf.Mesh.rectangle([0, 0], [1, 1], 10)
#: The first 30 places are visited twice. No row reads field 2.
X = rng.random((90, 2))[np.arange(120) % 90]
INDEX, Y = rng.choice([0, 1, 3, 4], len(X)), rng.standard_normal(len(X))
XNEW, NEW_INDEX = rng.random((7, 2)), np.array([0, 2, 2, 4, 5, 7, 7])
B = np.cov(rng.standard_normal((T, 12)))
TREE = gf.HMatrix(7, leaf_size=16)


class Kind(NamedTuple):
    process: Callable  #: Of the lengthscale and a mean function.
    exact: Callable  #: The covariance between two sets of points.
    white: float = 0.0


def at_points(method, more=None, white=0.0):
    def process(ls, mean=None):
        kernel = cov.Matern12(2, ls) + (cov.WhiteNoise(white**0.5) if white else 0)
        kernel = kernel + more * cov.Linear(2, 0.0, active_dims=[0]) if more else kernel
        return gf.Latent(mean_func=mean or pm.gp.mean.Zero(), cov_func=kernel, method=method)

    def exact(A, C):
        return matern(A, C, 0.5, LS) + (more or 0) * np.outer(A[:, 0], C[:, 0])

    return Kind(process, exact, white)


def on_mesh(nu):
    def process(ls, mean=None):
        return gf.MeshField(MESH, gf.spectra.Matern(ls, nu), mean_func=mean, tol=1e-9)

    def exact(A, C):
        whole = dense_covariance(MESH, lambda x: matern_spectrum(x, LS, nu))
        return MESH.interpolation(A) @ whole @ MESH.interpolation(C).T

    return Kind(process, exact)


KINDS = {
    "HMatrix": at_points(TREE),
    "SparseCholesky with white noise": at_points(gf.SparseCholesky(120), white=0.2),
    "sum": at_points(TREE, more=0.5),
    "mesh": on_mesh(1.0),
    "series": on_mesh(2.0),
}
#: What is given as `across`, from one parameter, and the covariance of any labels at `RHO`.
ACROSS = {
    "AR1": (gf.AR1, lambda s, t: RHO ** np.abs(s - t)),
    "walk": (lambda _: gf.RandomWalk(), lambda s, t: 1 + np.minimum(s, t)),
    "matrix": (lambda r: B + r**2 * np.eye(T), lambda s, t: B[s, t] + RHO**2 * (s == t)),
    "independent": (lambda _: None, lambda s, t: 1.0 * (s == t)),
}
PAIRS = [(kind, "AR1") for kind in KINDS] + [
    (kind, across) for kind in ("HMatrix", "mesh") for across in list(ACROSS)[1:]
]


def dense(kind, across, A, index, C=None, other=None):
    white = KINDS[kind].white * np.eye(len(A)) if C is None else 0.0
    C, other = (A, index) if C is None else (C, other)
    return ACROSS[across][1](index[:, None], other) * (KINDS[kind].exact(A, C) + white)


def parameters():
    return pm.LogNormal("ls", np.log(LS), 0.1), pm.Uniform("rho", -0.9, 0.9)


def observed(kind, across, centred=False):
    with pm.Model() as model:
        ls, rho = parameters()
        process, stack = KINDS[kind].process(ls), {"across": ACROSS[across][0](rho), "index": INDEX}
        f = process.prior("f", X, T, not centred, **stack)
        pm.Normal("y", f, 0.5, observed=Y)
    return model, process


def at_truth():
    ends = (RHO + 0.9) / (0.9 - RHO)
    return {"ls_log__": np.log(np.array(LS)), "rho_interval__": np.log(np.array(ends))}


@pytest.mark.parametrize(("kind", "across"), PAIRS)
def test_the_prior_has_the_dense_covariance(kind, across):
    model, _ = observed(kind, across)
    ls, rho, z = model.free_RVs
    color = value_of(model["f"], ls, rho, z)
    shape = model.initial_point()[z.name].shape
    assert shape[0] == 4
    root = np.array([color(LS, RHO, unit.reshape(shape)) for unit in np.eye(np.prod(shape))])
    exact = dense(kind, across, X, INDEX)
    np.testing.assert_allclose(root.T @ root, exact, atol=2e-4 * exact.max())


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize(("kind", "across"), PAIRS)
def test_integrating_out_gives_the_dense_marginal(kind, across, centred):
    model, _ = observed(kind, across, centred)
    latent, point = marginalize_model(model), at_truth()
    assert not latent.refusals
    total = dense(kind, across, X, INDEX) + 0.25 * np.eye(len(X))
    mode, found = mode_at(latent, point)
    priors = model.compile_logp(model.free_RVs[:2], mode=QUICK)(model.initial_point() | point)
    expected = stats.multivariate_normal(cov=total).logpdf(Y) + priors
    # Rows at one site share a thousandth of their white noise.
    np.testing.assert_allclose(found, expected, atol=1e-2 if KINDS[kind].white else 2e-3)
    check_gradient(latent, point_of(model, latent))
    # The free variable that goes with the mode gives the kriged field.
    free = model.free_RVs[2]
    value = latent.variables(point, mode.x[None])[free.name][0]
    f = value_of(model["f"], *model.free_RVs)(LS, RHO, value)
    np.testing.assert_allclose(f, Y - 0.25 * np.linalg.solve(total, Y), atol=1e-3)


@pytest.mark.parametrize(("kind", "across"), [p for p in PAIRS if p[1] != "independent"])
def test_the_centred_stack_has_the_dense_density_and_draws(kind, across):
    places = MESH.vertices if kind in ("mesh", "series") else X[:60]
    one = dense(kind, "independent", places, np.zeros(len(places), int))
    exact = np.kron(ACROSS[across][1](*np.indices((T, T))), one)
    with pm.Model() as model:
        KINDS[kind].process(LS).prior("f", places, T, False, across=ACROSS[across][0](RHO))
    [free] = model.free_RVs
    draws = pm.draw(pm.distributions.shape_utils.change_dist_size(free, 2500), 1, 0, mode=QUICK)
    check_draws(draws.reshape(len(draws), -1), 0.0, exact)
    found = value_of(pm.logp(free, draws[:2]))
    expected = stats.multivariate_normal(cov=exact).logpdf(draws[:2].reshape(2, -1))
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("kind", ["HMatrix", "mesh", "series"])
@pytest.mark.parametrize("rho", [0.0, RHO])
@pytest.mark.slow
def test_the_gradients_of_nuts(kind, centred, rho):
    model, _ = observed(kind, "AR1", centred)
    free = np.random.default_rng(1).standard_normal(
        model.initial_point()[model.free_RVs[2].name].shape
    )

    def logp(*values):
        return graph_replace(model.logp(), dict(zip(model.value_vars, values, strict=True)))

    check_gradients(logp, np.log(LS), rho, free)


def drawn_stack(kind, across):
    """Return a model, its process, a draw, and the points and labels of what the draw stores."""
    model, process = observed(kind, across)
    name = "f_vertices_" if "f_vertices_" in model.named_vars else "f_sites_"
    ls, rho, z = model.free_RVs
    white = np.random.default_rng(1).standard_normal(model.initial_point()[z.name].shape)
    stack = value_of(model[name], ls, rho, z)(LS, RHO, white)
    places = MESH.vertices if name == "f_vertices_" else X[: stack.shape[1]]
    known = np.tile(places, (4, 1)), np.unique(INDEX).repeat(len(places))
    point = {"ls": LS, "rho": RHO, name: stack, z.name: white}
    return model, process, point, known, stack.ravel()


@pytest.mark.parametrize(("kind", "across"), [p for p in PAIRS if "white" not in p[0]])
@pytest.mark.slow
def test_gaps_and_forecasts_follow_the_dense_conditional(kind, across):
    model, process, point, known, values = drawn_stack(kind, across)
    index = np.minimum(NEW_INDEX, T - 1) if across == "matrix" else NEW_INDEX
    between = dense(kind, across, XNEW, index, *known)
    weights = linalg.solve(dense(kind, across, *known), between.T).T
    mean, spread = weights @ values, dense(kind, across, XNEW, index) - weights @ between.T
    found = process.predict(XNEW, point, diag=True, index=index)
    np.testing.assert_allclose(found, [mean, spread.diagonal()], atol=2e-3)
    every = process.predict(XNEW, point, diag=True)
    within = np.flatnonzero(index < T)
    np.testing.assert_allclose(
        np.array(every)[:, index[within], within], np.array(found)[:, within]
    )
    idata = posterior(**{name: [value] * 3 for name, value in point.items()})
    summary = process.predict_posterior(idata, XNEW, index=index, progressbar=False)
    np.testing.assert_allclose([summary["mean"], summary["sd"] ** 2], found, atol=1e-6)
    if across in ("AR1", "independent") and kind != "sum":
        with model:
            new = process.conditional("new", XNEW, index=index)
        fixed = {model[name]: pt.as_tensor(value, dtype="float64") for name, value in point.items()}
        draws = pm.draw(substitute([new], fixed)[0], 400, 0, mode=QUICK)
        check_draws(
            draws + 0.01 * np.random.default_rng(1).standard_normal(draws.shape),
            mean,
            spread + 1e-4 * np.eye(7),
        )


@pytest.mark.parametrize("kind", ["HMatrix", "mesh"])
@pytest.mark.slow
def test_a_fit_with_lkj_is_stored_checked_and_predicted(kind, short_chains):
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("B", n=2, eta=2, sd_dist=pm.LogNormal.dist(0, 0.3))
        process = KINDS[kind].process(LS, pm.gp.mean.Constant(pm.Normal("level")))
        f = process.prior("f", X, 2, across=chol @ chol.T, index=INDEX % 2)
        pm.Normal("y", f, 0.1, observed=3 + np.sin(3 * X[:, 0]) * (-1) ** INDEX)
    with freeze_dims_and_data(model):
        idata = gf.fit(progressbar=False)
        process.conditional("again", X, index=INDEX % 2)
        settings = {"progressbar": False, "compile_kwargs": {"mode": QUICK}}
        again = pm.sample_posterior_predictive(idata, var_names=["again"], **settings)
    assert idata.sample_stats.attrs["integrated"].endswith("level; sampling B (3).")
    assert "'f'" in idata.sample_stats.attrs["check"]
    assert idata.posterior["B_corr"].values[..., 0, 1].mean() < -0.1
    np.testing.assert_allclose(again.posterior_predictive["again"], idata.posterior["f"], atol=0.02)


@pytest.mark.parametrize("kind", ["HMatrix", "mesh"])
def test_an_index_can_be_data(kind):
    with pm.Model():
        index = pm.Data("index", INDEX)
        process = KINDS[kind].process(LS, lambda A: np.arange(T)[:, None] + 0 * A[:, 0])
        f = process.prior("f", X, T, across=1e-12 * B, index=index)
        pm.set_data({"index": np.full(len(X), 2)})
        np.testing.assert_allclose(pm.draw(f, mode=QUICK), 2, atol=1e-4)
        pm.set_data({"index": np.full(len(X), -1)})
        with pytest.raises(AssertionError, match="must stay among 0 to 4"):
            pm.draw(f, mode=QUICK)


@pytest.mark.parametrize("kind", ["HMatrix", "mesh"])
def test_a_correlation_beyond_one_has_no_density(kind):
    with pm.Model() as model:
        KINDS[kind].process(LS).prior("f", X, T, across=gf.AR1(pm.Normal("rho")), index=INDEX)
    logp, start = model.compile_logp(mode=QUICK), model.initial_point()
    assert np.isfinite(logp(start))
    assert logp(start | {"rho": np.array(1.2)}) == -np.inf


def test_given_chooses_among_stacks():
    model, process, point, *_ = drawn_stack("HMatrix", "AR1")
    expected = process.predict(XNEW, point, diag=True, index=NEW_INDEX)
    with model:
        process.prior("later", X[:9], 2, across=gf.RandomWalk())
    given = {"X": X, "f": model["f"]}
    found = process.predict(XNEW, point, diag=True, given=given, index=NEW_INDEX)
    np.testing.assert_allclose(found, expected)


def test_a_pickled_stack_has_the_same_gradient():
    model, _ = observed("mesh", "AR1")
    point = {
        name: np.asarray(np.random.default_rng(1).normal(value, 0.3))
        for name, value in model.initial_point().items()
    }
    expected = model.compile_dlogp(mode=QUICK)(point)
    found = cloudpickle.loads(cloudpickle.dumps(model)).compile_dlogp(mode=QUICK)(point)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_stack_under_counts_has_a_mode_in_single_precision():
    def marginal():
        with pm.Model() as model:
            f = on_mesh(1.0).process(LS).prior("f", X, T, across=gf.AR1(RHO), index=INDEX)
            pm.Poisson("y", pm.math.exp(1 + f), observed=np.round(Y**2))
        return mode_at(marginalize_model(model), {})[1]

    with pytensor.config.change_flags(floatX="float32"):
        single = marginal()
    assert single == pytest.approx(marginal(), abs=1e-2)


def test_a_long_autoregression_costs_in_proportion_to_its_years():
    def work(years):
        with pm.Model() as model:
            index = np.arange(400) % years
            f = (
                on_mesh(1.0)
                .process(LS)
                .prior("f", X[index % 90], years, across=gf.AR1(0.5), index=index)
            )
            pm.Normal("y", f, observed=np.zeros(400))
        return marginalize_model(model).at({}).system.dissection.arrays.work().sum()

    assert work(400) < 4.4 * work(100)


@pytest.mark.parametrize("kind", ["HMatrix", "mesh"])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"index": INDEX + 2004}, "`n_outputs` is 5. Count the fields from zero"),
        ({"index": INDEX - 1}, "`index` is -1 in row"),
        ({"index": INDEX + 0.5}, r"\.5 in row 0"),
        ({"index": INDEX[1:]}, "there are 120 points"),
        ({"across": B[1:, 1:]}, r"shape \(5, 5\)"),
        ({"across": np.linalg.cholesky(B)}, "chol @ chol.T"),
        ({"across": np.ones((T, T))}, "not positive definite"),
        ({"across": gf.AR1(0.5), "n_outputs": 1}, "several fields"),
    ],
)
def test_a_bad_stack_is_refused(kind, settings, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        KINDS[kind].process(LS).prior("f", X, **{"n_outputs": T} | settings)
    assert not model.named_vars


@pytest.mark.parametrize("kind", ["HMatrix", "mesh"])
def test_a_bad_index_of_new_points_is_refused(kind):
    with pm.Model():
        process, plain = KINDS[kind].process(LS), KINDS[kind].process(LS)
        process.prior("f", X, T, across=B)
        plain.prior("g", X)
        with pytest.raises(ValueError, match="`across` covers 5 fields"):
            process.conditional("new", XNEW, index=NEW_INDEX)
        with pytest.raises(ValueError, match="needs a stack"):
            plain.conditional("new", XNEW, index=NEW_INDEX)
    with pytest.raises(ValueError, match="RandomWalk"):
        gf.AR1(1.0)
