"""A latent field with white noise at repeated places is read as the model has it."""

import numpy as np
import pymc as pm
import pytest

import pymc_gf as gf
from pymc_gf._marginalize import comparison, marginalize_model
from pymc_gf._marginalize.priors.repeats import contrasts_within


def test_contrasts_are_an_orthonormal_basis_within_sites():
    sites = np.random.default_rng(0).permutation(np.repeat(np.arange(6), [1, 2, 3, 5, 8, 21]))
    basis, rows = contrasts_within(sites)
    same, dense = sites[:, None] == sites, basis.toarray()
    np.testing.assert_allclose(dense @ dense.T, np.eye(40) - same / same.sum(axis=1), atol=1e-14)
    np.testing.assert_allclose(dense.T @ dense, np.eye(34), atol=1e-14)
    assert not dense[~same[:, rows]].any()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"reparameterize": False},
        {"n_outputs": 2},
        {"n_outputs": 2, "across": gf.AR1(0.5)},
    ],
)
def test_an_approximate_field_keeps_its_own_prior(settings, monkeypatch):
    # The reader compares with the model's own density, and raises an error beyond this share.
    monkeypatch.setattr(comparison, "_FIELD_TOLERANCE", 1e-6)
    rng = np.random.default_rng(0)
    X = rng.random((150, 2))[rng.integers(150, size=300)]
    with pm.Model() as model:
        kernel = pm.gp.cov.ExpQuad(2, 0.3) + pm.gp.cov.WhiteNoise(pm.LogNormal("white", -2, 0.3))
        f = gf.Latent(cov_func=kernel, method=gf.SparseCholesky(5)).prior("f", X, **settings)
        pm.Poisson("y", pm.math.exp(f), observed=rng.poisson(2, (2, 300)))
    assert len(marginalize_model(model).integrated) == 1
