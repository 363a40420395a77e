"""Building a model replaces a poor default method, and warns of a poor one that was named."""

import re
import warnings

import numpy as np
import pymc as pm
import pytest
from geometry import SIGMA, build, kl, on, rough_product, sums
from pymc.gp import cov
from reference import CASES, points
from scipy import stats
from support import QUICK

import pymc_gf as gf
from pymc_gf._processes.accuracy import probe

POOR = "approximates this kernel poorly"


def recommended(message):
    return eval(re.search(r"Use method=(.*)\.$", message)[1], {"gf": gf})


@pytest.mark.parametrize("method", [None, gf.SparseCholesky()], ids=str)
@pytest.mark.parametrize("case", "ABC")
def test_it_is_silent_on_the_standard_cases(case, method):
    assert build(CASES[case].kernel(), points("square", 4000), method, CASES[case].sigma)[0] == []


def test_it_is_silent_on_a_smooth_latent_field():
    with warnings.catch_warnings(), pm.Model():
        warnings.simplefilter("error")
        kernel = pm.HalfNormal("eta") ** 2 * cov.ExpQuad(2, pm.Gamma("ls", 4, 40))
        f = gf.Latent(cov_func=kernel).prior("f", pm.Data("X", points("clusters", 2000)))
    assert f.name == "f"


def test_the_remedy_for_a_rough_factor_works():
    kernel, X, metric = rough_product(1500)
    [message], _ = build(kernel, X, gf.HMatrix())
    default, by_hand, remedy = kl(kernel, X, None, gf.HMatrix(metric=metric), recommended(message))
    assert remedy < 0.5 < default < by_hand
    assert not isinstance(recommended(message), gf.Dense)


@pytest.mark.slow
@pytest.mark.filterwarnings(f"error:.*{POOR}")
def test_a_poor_default_is_replaced_by_one_that_gives_the_exact_density():
    kernel, X, _ = rough_product(1500)
    K = kernel(X).eval(mode=QUICK) + SIGMA**2 * np.eye(len(X))
    y = np.linalg.cholesky(K) @ np.random.default_rng(0).standard_normal(len(X))
    with pm.Model() as model:
        gp = gf.Marginal(cov_func=kernel)
        gp.marginal_likelihood("y", X, y, SIGMA, jitter=0.0)
    assert gp.method.rho > gf.HMatrix().rho
    exact = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(K)))
    assert model.logp().eval(mode=QUICK) == pytest.approx(exact.logpdf(y), abs=1.5)


@pytest.mark.parametrize("kind", [gf.Marginal, gf.Latent, gf.Laplace])
def test_if_no_setting_passes_the_default_is_dense_or_refused(kind, monkeypatch):
    X = points("square", 300)

    def add():
        gp = kind(cov_func=cov.Matern32(2, ls=0.1))
        with pm.Model():
            if kind is gf.Latent:
                gp.prior("f", X)
            else:
                rest = 0.3 if kind is gf.Marginal else gf.likelihoods.Poisson()
                gp.marginal_likelihood("y", X, np.arange(300) % 4, rest)
        return gp

    monkeypatch.setattr(probe, "_tolerated", lambda *_: -np.inf)
    assert add().method == gf.Dense()
    monkeypatch.setattr(probe, "MOST_ROWS", 299)
    with pytest.raises(ValueError, match=f"{POOR}.*accept the error instead, pass method=gf.HMat"):
        add()


@pytest.mark.parametrize(
    "method, remedy",
    [
        (gf.SparseCholesky(rho=6), "Use gf.HMatrix()"),
        (gf.HMatrix(metric=[1.0] * 3), "Leave out `metric`"),
    ],
    ids=["incomplete", "metric"],
)
def test_unlike_parts_in_one_geometry_are_reported(method, remedy):
    kernel, X = sums(1200)["space plus a smooth"]
    assert any(remedy in message for message in build(2.0 * kernel, X, method)[0])
    assert build(2.0 * kernel, X)[0] == []


def test_every_model_class_warns_of_group_effects_in_one_geometry():
    kernel, X = sums(600)["space plus groups"]
    settings = {"cov_func": kernel, "method": gf.HMatrix(metric=[1.0, 1.0, 1.0])}
    for add in (
        lambda: gf.Marginal(**settings).marginal_likelihood("y", X, X[:, 0], 0.3),
        lambda: gf.Latent(**settings).prior("f", X),
        lambda: gf.Laplace(**settings).marginal_likelihood(
            "y", X, X[:, 2], gf.likelihoods.Poisson()
        ),
    ):
        with pm.Model(), pytest.warns(UserWarning, match=POOR) as seen:
            add()
        assert seen[0].filename == __file__


def test_a_fault_at_the_spacing_of_many_points_is_found():
    # No two of a thousand random points are correlated under this kernel.
    kernel = cov.Matern32(2, ls=[0.02, 0.0005])
    [message], _ = build(kernel, points("square", 60_000), gf.HMatrix(metric=[1.0, 30.0]))
    assert "Leave out `metric`" in message


def test_a_metric_is_trusted_against_priors_but_not_against_numbers():
    X, method = points("square", 1000), gf.HMatrix(metric=[1.0, 0.02])
    with pm.Model():
        free = pm.LogNormal("ls", np.log([0.02, 1.0]), 3.0)
    assert build(cov.Matern32(2, free), X, method)[0] == []
    assert POOR in build(cov.Matern32(2, [0.02, 1.0]), X, method)[0][0]


def test_a_fault_between_distant_points_is_found():
    # No patch of a thousand neighbours holds two periods.
    kernel, X = cov.Periodic(1, 2000.0, 0.01), np.arange(40_000.0)[:, None]
    [message], _ = build(kernel, X, gf.HMatrix(metric=[1.0]))
    assert "Leave out `metric`" in message


def test_a_kernel_that_holds_an_array_by_row_is_probed():
    X = points("square", 1200)
    scale = 1 + X[:, 0]
    kernel = cov.ScaledCov(2, on(cov.Matern32, 2, [0.3, 0.02], 0, 1), lambda _: scale)
    assert build(kernel, X)[0] == []
    assert POOR in build(kernel, X, gf.HMatrix(metric=[0.02, 0.3]))[0][0]
