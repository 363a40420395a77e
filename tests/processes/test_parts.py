"""What every kind of part must do in every model class, beside dense algebra.

Each part is added to a slope, so that the engine has a sum to work on.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from meshes import dense_covariance, matern_spectrum
from pymc.distributions.shape_utils import change_dist_size
from pymc.gp import cov
from pytensor.graph.replace import graph_replace
from reference import krige, laplace, matern, simulate
from scipy import stats
from support import QUICK, check_draws, check_gradients, posterior, value_of

import pymc_gf as gf

N, LS, SIGMA = 200, 0.4, 0.3
rng = np.random.default_rng(0)
#: A place, a covariate, one of three labels, and the covariate of the slope.
ROWS = np.column_stack(
    [
        rng.random((N + 12, 2)),
        rng.standard_normal(N + 12),
        rng.integers(3, size=N + 12),
        rng.standard_normal(N + 12),
    ]
)
PLACES, COVARIATE, LABEL = ROWS[:, :2], ROWS[:, 2:3], ROWS[:, 3].astype(int)
X, XNEW = ROWS[:N], ROWS[N:]
SLOPE = 0.25 * np.outer(ROWS[:, 4], ROWS[:, 4])
B = np.array([[1.0, 0.6, -0.3], [0.6, 0.8, 0.1], [-0.3, 0.1, 0.7]])
MESH = gf.Mesh.rectangle([0, 0], [1, 1], 12)
#: On 200 points this has several levels.
TREE = gf.HMatrix(7, leaf_size=24)


class Part(NamedTuple):
    #: From a model class and a parameter to a process.
    process: Callable
    #: Its covariance at all the rows, with that parameter at `LS`.
    exact: Callable
    #: The step and the tolerance of a difference quotient.
    step: float = 1e-4
    rtol: float = 1e-5


def by_kernel(kernel, exact, method=TREE):
    return Part(lambda kind, p: kind(cov_func=kernel(p), method=method), exact)


def in_space(ls):
    return cov.Matern32(5, ls, active_dims=[0, 1])


def space():
    return matern(PLACES, PLACES, 1.5, LS)


def on_mesh(nu):
    def exact():
        at = MESH.interpolation(PLACES).toarray()
        return at @ dense_covariance(MESH, lambda x: matern_spectrum(x, LS, nu)) @ at.T

    return Part(lambda kind, ls: gf.MeshField(MESH, gf.spectra.Matern(ls, nu), order=7), exact)


LOADINGS = np.sin(PLACES @ B[:2] * 5)
ESTIMATE = gf.estimate.Repaired(ROWS, LOADINGS, np.zeros(len(ROWS)), 0.0, 0.0)


def season():
    return np.exp(-(np.sin(np.pi * (COVARIATE - COVARIATE.T) / 1.5) ** 2) / (2 * (2 * LS) ** 2))


PARTS = {
    "HMatrix": by_kernel(in_space, space),
    "SparseCholesky": by_kernel(in_space, space, gf.SparseCholesky(60)),
    "Dense": by_kernel(in_space, space, gf.Dense()),
    "mesh": on_mesh(1.0),
    "fractional mesh": on_mesh(0.8),
    "estimate": by_kernel(lambda p: p * ESTIMATE, lambda: LS * LOADINGS @ LOADINGS.T),
    "groups": by_kernel(
        lambda p: p * cov.Coregion(5, B=np.eye(3), active_dims=[3]),
        lambda: LS * (LABEL[:, None] == LABEL),
    ),
    "correlated groups": by_kernel(
        lambda p: p * cov.Coregion(5, B=B, active_dims=[3]), lambda: LS * B[np.ix_(LABEL, LABEL)]
    ),
    "smooth": by_kernel(
        lambda p: cov.ExpQuad(5, 3 * p, active_dims=[2]),
        lambda: np.exp(-((COVARIATE - COVARIATE.T) ** 2) / (2 * (3 * LS) ** 2)),
        # Its precision is nearly singular, so its log density is rounded at about 1e-7.
    )._replace(step=2e-3, rtol=2e-4),
    "season": by_kernel(lambda p: cov.Periodic(5, 1.5, 2 * p, active_dims=[2]), season),
    "varying coefficient": by_kernel(
        lambda p: cov.Linear(5, 0.0, active_dims=[2]) * in_space(p),
        lambda: COVARIATE * COVARIATE.T * space(),
    ),
}


@pytest.fixture(params=PARTS.values(), ids=PARTS)
def part(request):
    return request.param


def processes(kind, part, parameter=LS, slope=0.25):
    """Return the part's own process, and its sum with the slope."""
    own = part.process(kind, parameter)
    return own, own + kind(cov_func=slope * cov.Linear(5, 0.0, active_dims=[4]))


def with_parameters(build):
    """Return `build` as a function of symbols, which are planned at their values."""

    def at(parameter, slope, *others):
        with pm.Model():
            free = pm.LogNormal("p", np.log(LS), 0.1), pm.LogNormal("s", np.log(0.25), 0.1)
            output = build(*free, *others)
        return graph_replace(output, dict(zip(free, (parameter, slope), strict=True)))

    return at


def test_marginal(part):
    own = part.exact()
    K = own + SLOPE
    covariance = K[:N, :N] + (SIGMA**2 + 1e-6) * np.eye(N)
    y = simulate(covariance)
    with pm.Model() as model:
        summand, gp = processes(gf.Marginal, part)
        observed = gp.marginal_likelihood("y", X, y, SIGMA)
        expected = stats.multivariate_normal(cov=covariance).logpdf(y)
        np.testing.assert_allclose(value_of(model.logp()), expected, atol=0.05)
        new = gp.conditional("new", XNEW, shape=(1500, len(XNEW)), pred_noise=True)
    draws = pm.draw([change_dist_size(observed, 1500), new], random_seed=0, mode=QUICK)
    check_draws(draws[0][:, :40], 0.0, covariance[:40, :40])
    mean, spread = krige(covariance, K[N:, :N], K[N:, N:], y)
    check_draws(draws[1], mean, spread + SIGMA**2 * np.eye(len(XNEW)))

    mean, spread = krige(covariance, own[N:, :N], own[N:, N:], y)
    found, variance = summand.predict(XNEW, given={"gp": gp}, diag=True)
    np.testing.assert_allclose(found, mean, atol=0.01)
    np.testing.assert_allclose(variance, spread.diagonal(), rtol=0.03)

    precision = np.linalg.inv(covariance)
    each = stats.norm.logpdf(precision @ y / precision.diagonal(), 0, precision.diagonal() ** -0.5)
    found = gp.log_likelihood(posterior(unused=[0.0]), progressbar=False).log_likelihood["y"]
    np.testing.assert_allclose(found[0, 0], each, atol=0.02)

    def logp(parameter, slope, sigma):
        gp = processes(gf.Marginal, part, parameter, slope)[1]
        return pm.logp(gp.marginal_likelihood("y", X, y, sigma), y, warn_rvs=False)

    check_gradients(with_parameters(logp), LS, 0.25, SIGMA, step=part.step, rtol=part.rtol)


@pytest.mark.slow
def test_laplace(part):
    K = part.exact() + SLOPE + 1e-6 * np.eye(len(ROWS))
    y = np.random.default_rng(2).poisson(np.exp(simulate(K[:N, :N])))

    def observed(parameter, slope):
        gp = processes(gf.Laplace, part, parameter, slope)[1]
        return gp, gp.marginal_likelihood("y", X, y, gf.likelihoods.Poisson())

    with pm.Model() as model:
        gp, _ = observed(LS, 0.25)
    value, mode, _ = laplace(K[:N, :N], np.zeros(N), lambda f: stats.poisson.logpmf(y, np.exp(f)))
    np.testing.assert_allclose(value_of(model.logp()), value, atol=0.02)
    pseudo = mode + y * np.exp(-mode) - 1
    mean, spread = krige(K[:N, :N] + np.diag(np.exp(-mode)), K[N:, :N], K[N:, N:], pseudo)
    found, covariance = gp.predict(XNEW)
    np.testing.assert_allclose(found, mean, atol=0.01)
    np.testing.assert_allclose(covariance, spread, atol=0.003)

    def logp(parameter, slope):
        return pm.logp(observed(parameter, slope)[1], y, warn_rvs=False)

    check_gradients(with_parameters(logp), LS, 0.25, step=part.step, rtol=part.rtol)


@pytest.mark.parametrize("whitened", [False, True], ids=["plain", "whitened"])
def test_latent(part, whitened):
    K, weights = (part.exact() + SLOPE)[:N, :N], np.cos(np.arange(N))
    pseudo = {"pseudo_observations": (weights, 0.7)} if whitened else {}

    def field(parameter, slope):
        f = processes(gf.Latent, part, parameter, slope)[1].prior("f", X, **pseudo)
        return f, pm.modelcontext(None)["f_rotated_"]

    with pm.Model():
        f, noise = field(LS, 0.25)
    # The field is affine in its noise, so its derivatives give its covariance.
    symbol = noise.type()
    f, shape = graph_replace(f, {noise: symbol}), value_of(noise.shape)
    row = pt.dvector()
    slope = value_of(pt.grad(f @ row, symbol), row, symbol)
    root = np.array([slope(unit, np.zeros(shape)).ravel() for unit in np.eye(N)[:20]])
    if whitened:
        K, root = K - K @ np.linalg.solve(K + 0.49 * np.eye(N), K), 0.25 * root
    np.testing.assert_allclose(root @ root.T, K[:20, :20], atol=0.005)

    def colored(parameter, slope):
        f, noise = field(parameter, slope)
        white = np.random.default_rng(3).standard_normal(value_of(noise.shape))
        return graph_replace(f, {noise: pt.constant(white)})

    check_gradients(with_parameters(colored), LS, 0.25, step=part.step, rtol=10 * part.rtol)


def test_check_passes_a_sum_with_a_mesh_and_a_field():
    y = simulate((PARTS["mesh"].exact() + SLOPE)[:N, :N] + SIGMA**2 * np.eye(N))
    with pm.Model():
        mesh = PARTS["fractional mesh"].process(gf.Marginal, pm.LogNormal("ls", np.log(LS), 0.1))
        gp = mesh + gf.Marginal(cov_func=0.1 * in_space(LS), method=TREE)
        gp.marginal_likelihood("y", X, y, SIGMA)
    report = gp.check(posterior(ls=np.linspace(0.3, 0.5, 25)), Xnew=XNEW, progressbar=False)
    assert report.ok
    assert report.order.spread > 0
    assert report.effect.spread > 0
