"""Penalised-complexity priors have the stated tails and densities."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import QUICK, value_of

import pymc_gf as gf


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_range(dim):
    with pm.Model() as model:
        variable = gf.priors.pc_range("range", below=0.3, probability=0.1, dim=dim, shape=4000)
    exact = stats.invweibull(dim / 2, scale=0.3 * np.log(10) ** (2 / dim))
    assert exact.cdf(0.3) == pytest.approx(0.1)
    draws = pm.draw(variable, random_seed=1, mode=QUICK)
    assert stats.kstest(draws, exact.cdf).pvalue > 0.001
    np.testing.assert_allclose(value_of(pm.logp(variable, draws)), exact.logpdf(draws), rtol=1e-6)
    assert 0.1 < exact.cdf(np.exp(model.initial_point()["range_log__"][0])) < 0.9


def test_amplitude():
    with pm.Model():
        variable = gf.priors.pc_amplitude("eta", above=3.0, probability=0.02)
    assert np.exp(value_of(pm.logcdf(variable, 3.0))) == pytest.approx(0.98)


def test_bad_input_is_explained():
    with pm.Model():
        with pytest.raises(ValueError, match="between 0 and 1"):
            gf.priors.pc_range("range", 1.0, probability=5)
        with pytest.raises(ValueError, match="`above` is -1"):
            gf.priors.pc_amplitude("eta", -1)
