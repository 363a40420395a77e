"""The default jitter follows the kernel, and one that is given stays absolute."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import QUICK, check_gradients, value_of

import pymc_gf as gf

rng = np.random.default_rng(0)
X, XNEW = rng.random((40, 2)), rng.random((5, 2))
Y = np.sin(5 * X[:, 0]) + rng.normal(0, 0.1, 40)
TREE = gf.HMatrix(rho=6, leaf_size=8)
ONE = np.eye(40)


def gaussian_kernel(A, B):
    return np.exp(-((A[:, None] - B) ** 2).sum(axis=-1) / (2 * 0.3**2))


def kernel(eta):
    return eta**2 * pm.gp.cov.ExpQuad(2, ls=0.3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(
    ("sigma", "jitter", "total"), [(0.1, None, 0.01 + 4e-8), (0, None, 4e-6), (0.1, 5e-4, 0.0105)]
)
def test_the_covariance_of_data_in_any_unit(unit, sigma, jitter, total):
    with pm.Model() as model:
        # The prior is far from the data's scale, which must not matter.
        gp = gf.Marginal(
            cov_func=kernel(pm.HalfNormal("eta", default_transform=None)), method=gf.Dense()
        )
        gp.marginal_likelihood("y", X, unit * Y, unit * sigma, jitter and jitter * unit**2)
    K = 4 * gaussian_kernel(X, X) + total * ONE
    found = model.compile_logp(model["y"], mode=QUICK)({"eta": 2 * unit})
    assert found + 40 * np.log(unit) == pytest.approx(stats.multivariate_normal(cov=K).logpdf(Y))
    mean = gp.predict(XNEW, {"eta": 2 * unit}, diag=True)[0]
    np.testing.assert_allclose(
        mean / unit, 4 * gaussian_kernel(XNEW, X) @ np.linalg.solve(K, Y), 1e-6
    )


def test_a_field_has_a_share_of_its_variance_with_exact_gradients():
    def logp(eta):
        with pm.Model():
            gp = gf.Latent(cov_func=kernel(1e-4 * eta), method=gf.Dense())
            return pm.logp(gp.prior("f", X, reparameterize=False), 1e-4 * Y)

    K = 4 * (gaussian_kernel(X, X) + 1e-6 * ONE)
    expected = stats.multivariate_normal(cov=K).logpdf(Y) - 40 * np.log(1e-4)
    assert value_of(logp(2.0)) == pytest.approx(expected)
    check_gradients(logp, 2.0, rtol=1e-4, step=1e-3)


def test_a_vague_intercept_does_not_drown_the_field():
    with pm.Model() as model:
        gp = gf.Marginal(cov_func=kernel(1.0) + pm.gp.cov.Constant(1e6), method=gf.Dense())
        gp.marginal_likelihood("y", X, Y, 0.1)
    root = np.linalg.cholesky(gaussian_kernel(X, X) + 1e6 + 0.01 * ONE)
    expected = stats.norm.logpdf(np.linalg.solve(root, Y)).sum() - np.log(root.diagonal()).sum()
    assert model.compile_logp(mode=QUICK)({}) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("form", ["plain", "sum", "whitened", "repeats"])
def test_a_field_scales_with_its_unit(form):
    def field(unit):
        cov = kernel(unit) + unit**2 * pm.gp.cov.Linear(2, 0.0) if form == "sum" else kernel(unit)
        sd = unit * np.where(np.arange(40) % 9, 0.1, np.inf)
        pseudo = (unit * Y, sd) if form == "whitened" else None
        at = X[np.arange(40) % 30] if form == "repeats" else X
        with pm.Model() as model:
            f = gf.Latent(cov_func=cov, method=TREE).prior("f", at, pseudo_observations=pseudo)
        [f], [start] = model.replace_rvs_by_values([f]), model.initial_point().values()
        noise = np.random.default_rng(1).standard_normal(start.shape)
        return value_of(f, *model.value_vars)(noise) / unit

    np.testing.assert_allclose(field(1e-6), field(1e6), atol=1e-5)


def test_a_field_that_is_integrated_out_keeps_its_scale(short_chains):
    unit, at = 1e-5, X[np.arange(40) % 30]
    with pm.Model():
        gp = gf.Latent(cov_func=kernel(pm.LogNormal("eta", np.log(unit), 0.01)), method=TREE)
        pm.Normal("y", gp.prior("f", at), 0.1 * unit, observed=unit * Y)
        found = gf.fit().posterior["f"].mean(("chain", "draw")) / unit
    K = gaussian_kernel(at, at)
    # Thirty draws of a field whose posterior sd is below 0.1.
    np.testing.assert_allclose(found, K @ np.linalg.solve(K + 0.01 * ONE, Y), atol=0.08)
