"""The everyday benchmarks and those of other samplers, at a small size."""

import everyday
import numpy as np
import pymc as pm
import pytest
import samplers
from scipy import stats
from support import QUICK

import pymc_gf as gf
from pymc_gf._marginalize import marginalize_model


def test_crossed_groups_have_the_dense_marginal():
    rng = np.random.default_rng(0)
    pupil, teacher, y = np.arange(900) // 3, rng.integers(40, size=900), rng.normal(size=900)
    with pm.Model() as model:
        pupils = pm.Normal("pupils", 0, pm.LogNormal("tau"), shape=300)
        pm.Normal("y", pupils[pupil] + pm.Normal("teachers", shape=40)[teacher], observed=y)
    latent = marginalize_model(model)
    found = pm.compile(latent.sampled, latent.laplace_logp, mode=QUICK)(-0.5)
    cov = np.exp(-1) * (pupil[:, None] == pupil) + (teacher[:, None] == teacher) + np.eye(900)
    true = stats.multivariate_normal.logpdf(y, cov=cov) + stats.norm.logpdf(-0.5)
    np.testing.assert_allclose(found, true, rtol=1e-9)


@pytest.mark.slow
def test_a_long_stack_recovers_its_correlation():
    idata = gf.fit(model=everyday.days_model(300), cores=1, progressbar=False, random_seed=0)
    rho = idata.posterior["rho"]
    assert abs(rho.mean() - 0.7) < 3 * rho.std() < 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_poor_variational_fit_is_recovered():
    model, settings = samplers.build("counts", 300), samplers.SEED
    exact = gf.fit(exact=True, model=model, cores=1, **settings)
    with gf.marginalize(model, progressbar=False):
        found = gf.recover(pm.fit(200, **settings).sample(random_seed=1), **settings)
    assert found.sample_stats.attrs["given_mean_shift"] > 0.5
    assert samplers.gaps(*(samplers.moments(one.posterior) for one in (found, exact))).max() < 0.2
