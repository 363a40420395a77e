"""The Laplace density at a point is the same whatever was evaluated before."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from support import QUICK
from support.laplace import mode_at

import pymc_gf as gf
from pymc_gf._engine.posterior import Posterior
from pymc_gf._marginalize import marginalize_model

N = 200
RNG = np.random.default_rng(0)
OUTLIERS = RNG.normal(0, 0.3, N) + 6.0 * (np.arange(N) % 10 == 0)
COUNTS = RNG.poisson(np.exp(RNG.normal(2, 1, N)))


def effects(s):
    return pm.Normal("u", 0, pt.exp(s), shape=N)


def student(s):
    pm.StudentT("y", nu=3, mu=effects(s), sigma=0.1, observed=OUTLIERS)


def student_among_counts(s):
    u = effects(s)
    pm.Poisson("counts", pt.exp(u[1:]), observed=COUNTS[1:])
    pm.StudentT("y", nu=3, mu=u[:1], sigma=0.1, observed=OUTLIERS[:1])


def mixture(s):
    """It is log-concave where `s` is far below zero, since its two components then coincide."""
    u, gap = pm.Normal("u", 0, 1, shape=N), 4 * pt.exp(s)
    components = [pm.Normal.dist(u, 0.3), pm.Normal.dist(u + gap, 0.3)]
    pm.Mixture("y", [0.5, 0.5], components, observed=OUTLIERS + 1.5)


def process(s):
    kernel = pt.exp(2 * s) * pm.gp.cov.Matern12(1, ls=0.1)
    gp = gf.Laplace(cov_func=kernel, method=gf.Dense())
    gp.marginal_likelihood("y", np.arange(N)[:, None], OUTLIERS, gf.likelihoods.StudentT(3, 0.1))


def density_of(build):
    """Return the Laplace density as a function of `s`, and the marginalised model if any."""
    with pm.Model() as model:
        build(pm.Flat("s"))
    latent = marginalize_model(model)
    logp = model.logp() if latent is None else latent.laplace_logp
    return pytensor.function([model.rvs_to_values[model["s"]]], logp, mode=QUICK), latent


@pytest.mark.parametrize("build", [student, student_among_counts, mixture, process])
def test_rows_with_several_modes_give_one_value_after_any_history(build):
    (density, _), found = density_of(build), []
    for history in ([-8.0], [3.0], [-8.0, -1.5], [0.3]):
        for s in history:
            density(s)
        found.append(density(0.0))
    assert np.isfinite(found[0])
    np.testing.assert_array_equal(found, found[0])


LOG_CONCAVE = {
    "Poisson": lambda u: pm.Poisson("y", pt.exp(u), observed=COUNTS),
    "negative binomial": lambda u: pm.NegativeBinomial("y", pt.exp(u), 3.0, observed=COUNTS),
    "binomial": lambda u: pm.Binomial("y", 20, logit_p=u, observed=np.minimum(COUNTS, 20)),
    "probit": lambda u: pm.Bernoulli("y", pm.math.invprobit(u), observed=COUNTS > 7),
    "gamma": lambda u: pm.Gamma("y", 2.0, 2.0 / pt.exp(u), observed=COUNTS + 0.5),
    "ordinal": lambda u: pm.OrderedLogistic(
        "y", u, np.array([-1.0, 0.5]), observed=COUNTS % 3, compute_p=False
    ),
}


@pytest.mark.parametrize("family", LOG_CONCAVE)
def test_log_concave_rows_save_solves_by_starting_from_the_last_mode(family, monkeypatch):
    density, latent = density_of(lambda s: LOG_CONCAVE[family](effects(s)))
    solves, solve = [], Posterior.solve
    monkeypatch.setattr(Posterior, "solve", lambda *given: solves.append(1) or solve(*given))
    for s in (0.0, 1.0, -1.0, 0.7):
        density(s)
    solves.clear()
    found, warm = density(0.7001), len(solves)
    solves.clear()
    expected = mode_at(latent, {"s": 0.7001})[1]
    assert warm <= len(solves) / 2
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)
