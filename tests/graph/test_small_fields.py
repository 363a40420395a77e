"""Small fields become PyTensor's own algebra, with the density and gradient of `pm.gp`."""

import numpy as np
import pymc as pm
import pytest

import pymc_gf as gf
from pymc_gf._graph.ops.base import PlannedOp

RNG = np.random.default_rng(0)
X, Y = RNG.random((40, 2)), RNG.normal(size=40)


def compiled(library):
    with pm.Model() as model:
        kernel = pm.LogNormal("eta") ** 2 * pm.gp.cov.Matern52(2, ls=pm.LogNormal("ls", shape=2))
        gp = library.Marginal(cov_func=kernel)
        gp.marginal_likelihood("y", X, Y, sigma=pm.LogNormal("sigma"), jitter=1e-6)
    return model.compile_fn([model.logp(), model.dlogp()])


@pytest.mark.slow
def test_no_op_of_ours_is_left_and_nothing_else_changes():
    ours, theirs = compiled(gf), compiled(pm.gp)
    assert not any(isinstance(node.op, PlannedOp) for node in ours.f.maker.fgraph.apply_nodes)
    point = {"eta_log__": 0.2, "ls_log__": np.array([-1.0, -0.4]), "sigma_log__": -0.5}
    for found, true in zip(ours(point), theirs(point), strict=True):
        np.testing.assert_allclose(found, true, rtol=1e-6)
