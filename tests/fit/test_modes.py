"""`gf.fit` finds every mode that matters, and samples each in proportion to its mass."""

from functools import partial

import exactness
import numpy as np
import pymc as pm
import pytest
import quadrature
from scipy import special, stats
from scipy.spatial.distance import cdist
from support import QUICK

import pymc_gf as gf
from pymc_gf._fit import masses
from pymc_gf._fit.search.shares import shares_of
from pymc_gf._numerics.statistics.optimization import PosteriorMode

QUIET = {"cores": 1, "progressbar": False, "random_seed": 0}
fit = partial(gf.fit, compile_kwargs={"mode": QUICK}, **QUIET)


def test_the_reference_agrees_with_plain_quadrature():
    rng = np.random.default_rng(0)
    X, y, logs = rng.random((12, 1)), rng.normal(size=12), np.linspace(-6, 4, 51)
    found = quadrature.posterior(
        X, y, "Matern32", lambda *x: -sum((one + 1) ** 2 for one in x) / 2, [-3.0, -2.5, -2.0]
    )
    grid, table = np.array(np.meshgrid(logs, logs, logs, indexing="ij")), []
    for length in logs:
        spectrum, axes = np.linalg.eigh(
            quadrature.PROFILES["Matern32"](cdist(X, X) / np.exp(length))
        )
        variance = np.exp(2 * grid[1, 0, ..., None]) * spectrum + np.exp(2 * grid[2, 0, ..., None])
        table.append(stats.norm.logpdf(y @ axes, 0, np.sqrt(variance)).sum(axis=-1))
    weights = special.softmax(table - ((grid + 1) ** 2).sum(axis=0) / 2).ravel()
    mean = grid.reshape(3, -1) @ weights
    np.testing.assert_allclose(found.mean, mean, atol=0.01)
    np.testing.assert_allclose(found.sd**2, grid.reshape(3, -1) ** 2 @ weights - mean**2, rtol=0.03)


def test_the_shares_add_up_to_one_and_have_their_gradients():
    rng = np.random.default_rng(0)
    modes = [PosteriorMode(5 * row, 0.6 * np.tri(3), 0.0, True) for row in np.eye(3)]
    shares, theta = shares_of(modes), 5 / 3 + rng.normal(0, 0.1, 3)
    assert sum(np.exp(share(theta)[0]) for share in shares) == pytest.approx(1)
    for share, mode in zip(shares, modes, strict=True):
        assert share(mode.location)[0] > -0.01
        slopes = [(share(theta + h)[0] - share(theta - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(share(theta)[1], slopes, atol=1e-6)


def two_modes(weight, sd=0.15):
    with pm.Model() as model:
        pm.Mixture("a", [weight, 1 - weight], pm.Normal.dist([-2.5, 0.5], sd), initval=0.4)
        pm.Gamma("b", 30, 10)
    return model


@pytest.mark.parametrize(("sd", "exact"), [(0.15, False), ([0.9, 0.3], False), (0.15, True)])
def test_two_modes_are_sampled_in_proportion(sd, exact):
    model = two_modes(0.8, sd)
    idata = fit(600, exact=exact, model=model)
    a, b = (idata.posterior[name].values.ravel() for name in "ab")
    parts = stats.norm([-2.5, 0.5], sd)
    assert stats.kstest(a, lambda x: parts.cdf(x[:, None]) @ [0.8, 0.2]).statistic < 0.05
    np.testing.assert_allclose(idata.sample_stats.attrs["mode_shares"], [0.8, 0.2], atol=0.03)
    if exact:
        expected = np.log(parts.pdf(a[:, None]) @ [0.8, 0.2] * stats.gamma.pdf(b, 30, 0, 0.1) * b)
        np.testing.assert_allclose(idata.sample_stats["lp"].values.ravel(), expected, atol=1e-5)


def test_shares_are_weighed_until_they_are_precise_or_else_reported(monkeypatch):
    plain = masses._log_weights

    def noisy(mode, count, rng):
        return plain(mode, count, rng) + rng.normal(0, 1, count)

    monkeypatch.setattr(masses, "_log_weights", noisy)
    attrs = fit(100, model=two_modes(0.6)).sample_stats.attrs
    np.testing.assert_allclose(attrs["mode_shares"], [0.6, 0.4], atol=0.045)
    monkeypatch.setattr(masses, "_MOST_BATCHES", 0)
    with pytest.warns(UserWarning, match="shares are only as precise as"):
        assert fit(100, model=two_modes(0.6)).sample_stats.attrs["converged"] == 0


def test_a_negligible_mode_is_left_out():
    idata = fit(50, model=two_modes(1e-5))
    assert list(idata.sample_stats.attrs["mode_shares"]) == [1] and idata.posterior["a"].min() > -1


def test_each_chain_brings_a_search_of_its_own(monkeypatch):
    monkeypatch.setattr(gf._fit.preparation, "_MOST_DATA_TO_SEARCH_WIDELY", -1)
    found = [fit(20, chains=chains, model=two_modes(0.5, 0.5)) for chains in (1, 4)]
    assert [len(one.sample_stats.attrs["mode_shares"]) for one in found] == [1, 2]


def test_each_of_a_list_of_initvals_starts_a_search():
    idata = fit(50, initvals=[{"a": 0.6}, {"a": -2.4}], model=two_modes(0.8))
    assert len(idata.sample_stats.attrs["mode_shares"]) == 2


@pytest.mark.slow
def test_modes_are_weighed_by_the_true_marginal_and_not_by_laplaces():
    y, centres = np.tile([[0, 1, 0, 1, 0], [0, 1, 1, 1, 0]], 12), np.log([0.4, 7.0])
    nodes, logs = np.linspace(-7, 7, 2001), np.linspace(-2, 3, 501)
    each = stats.binom.pmf(y.sum(0)[:, None, None], 2, special.expit(np.outer(np.exp(logs), nodes)))
    likelihood = np.log(each @ special.softmax(-(nodes**2) / 2)).sum(axis=0)
    parts = stats.norm.logpdf(logs[:, None], centres, 0.1)
    # These weights give both modes the same mass.
    weights = special.softmax(-special.logsumexp(likelihood[:, None] + parts, axis=0))
    with pm.Model():
        log_sd = pm.Mixture("log_sd", weights, pm.Normal.dist(centres, 0.1))
        u = pm.Normal("u", 0, pm.math.exp(log_sd), shape=60)
        pm.Bernoulli("y", logit_p=u[np.tile(np.arange(60), 2)], observed=y.ravel())
        idata = gf.fit(50, initvals=[{"log_sd": centre} for centre in centres], **QUIET)
    np.testing.assert_allclose(idata.sample_stats.attrs["mode_shares"], [0.5, 0.5], atol=0.07)


@pytest.mark.parametrize("kind", ["marginal", "metres", "counts", "mesh"])
@pytest.mark.slow
def test_a_short_cycle_is_not_called_noise(kind):
    rng, unit = np.random.default_rng(0), 1e5 if kind == "metres" else 1
    t = np.sort(rng.random(1600))[:, None]
    signal = np.sin(400 * t[:, 0])
    with pm.Model():
        ls = pm.HalfCauchy("ls", 5) if kind == "metres" else pm.Gamma("ls", 2, 1)
        eta, sigma = pm.HalfCauchy("eta", 5), pm.HalfCauchy("sigma", 5)
        cov = eta**2 * pm.gp.cov.Matern52(1, ls=ls)
        if kind == "counts":
            f = gf.Latent(cov_func=cov).prior("f", t) + pm.Normal("u", 2, sigma, shape=1600)
            pm.Poisson("y", pm.math.exp(f), observed=rng.poisson(np.exp(2 + signal)))
        elif kind == "mesh":
            mesh = gf.Mesh(np.linspace(0, 1, 801)[:, None], np.c_[0:800, 1:801])
            gp = gf.MeshField(mesh, gf.spectra.Matern(ls, nu=1.5, eta=eta))
            gp.marginal_likelihood("y", t, rng.normal(signal, 0.3), sigma)
        else:
            gf.Marginal(cov_func=cov).marginal_likelihood(
                "y", unit * t, rng.normal(signal, 0.3), sigma
            )
        idata = gf.fit(30, check=False, var_names=["ls", "sigma"], **QUIET)
    assert 0.002 < idata.posterior["ls"].median() / unit < 0.02
    assert idata.posterior["sigma"].median() < 0.35


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.slow
def test_the_benchmark_at_a_small_size(seed):
    found = exactness.two_scales(seed, 60)
    assert found.mean < 0.15 and found.sd < 0.15 and found.share < 0.07 and not found.warnings
