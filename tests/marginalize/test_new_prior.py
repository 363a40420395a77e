"""A Gaussian prior that the package does not know is added by one class and one registration."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from support.laplace import built, check_marginal

from pymc_gf._marginalize import marginalize_model, priors
from pymc_gf._marginalize.priors.distribution import Distribution, parameters

COUNTS = np.random.default_rng(0).poisson(3, (4, 3))


class MatrixNormal(Distribution):
    """``inv(row_root) @ (x - mu) @ inv(column_root).T`` is white noise."""

    op_type = pm.MatrixNormal.rv_type

    def build(self, own):
        mu, *roots = parameters(own.rv)
        own.require(means=[mu], scales=roots)
        left, right = map(pt.linalg.inv, roots)
        # Taking the roots' diagonals out as the sds leaves a map whose determinant is one.
        sd = pt.outer(*map(pt.diagonal, roots))
        return own.from_innovations([(left @ (own.x - mu) @ right.T * sd, sd)])


def two_way_table():
    lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    rows, columns = pm.Beta("rho", 2, 2) ** lags, pm.HalfNormal("s") * (np.eye(3) + 0.5)
    mu = pm.HalfNormal("level") * np.ones((4, 3))
    u = pm.MatrixNormal("u", mu, rowcov=rows, colcov=columns)
    pm.Poisson("y", pt.exp(u), observed=COUNTS)


def test_a_prior_from_outside_is_integrated_out_once_it_is_registered(monkeypatch):
    assert marginalize_model(built(two_way_table)) is None
    monkeypatch.setattr(priors, "KINDS", [*priors.KINDS, MatrixNormal])
    check_marginal(built(two_way_table), "u")
