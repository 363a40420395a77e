"""Marginalising models with fields, against dense algebra on the models' own densities."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pymc.gp import cov
from scipy import sparse
from support import value_of
from support.laplace import built, check_gradient, check_marginal, mode_at, point_of

import pymc_gf as gf
from pymc_gf._marginalize import marginalize_model, processes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N = 48
RNG = np.random.default_rng(0)
X, Z, GROUP = RNG.random((N, 2)), RNG.standard_normal((N, 2)), np.arange(N) % 4
COUNTS, REAL = RNG.poisson(2.0, N), RNG.normal(0.5, 1, N)
TREE = gf.HMatrix(leaf_size=6)
PSEUDO = np.log(COUNTS + 0.5), np.where(GROUP, 0.7, np.inf)


def kernel(columns=2, name=""):
    ls, amplitude = pm.LogNormal(f"ls{name}", -1.5, 0.3), pm.HalfNormal(f"amplitude{name}")
    return amplitude**2 * cov.Matern32(columns, ls=ls, active_dims=[0, 1])


def counts(eta):
    pm.Poisson("y", pt.exp(eta), observed=COUNTS)


def linear_mean():
    return pm.gp.mean.Linear(pm.Normal("b", shape=2), pm.Normal("a", 0.3))


FORMS = {
    "white": {},
    "centred": {"reparameterize": False},
    "pseudo": {"pseudo_observations": PSEUDO},
}


def free(form):
    return "f" if form == "centred" else "f_rotated_"


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", [TREE, gf.SparseCholesky(), gf.Wavelet(), gf.Dense()], ids=repr)
@pytest.mark.slow
def test_a_latent_field_with_a_mean(method, form):
    def build():
        gp = gf.Latent(mean_func=linear_mean(), cov_func=kernel(), method=method)
        counts(gp.prior("f", pm.Data("X", X), **FORMS[form]))

    check_marginal(built(build), f"b a {free(form)}")


@pytest.mark.parametrize("form", FORMS)
def test_a_latent_field_with_white_noise_and_repeated_places(form):
    def build():
        rough = kernel() + cov.WhiteNoise(pm.HalfNormal("white", 0.5))
        # The model compresses the white noise along with the kernel, and the reader keeps it apart.
        gp = gf.Latent(cov_func=rough, method=gf.HMatrix(rho=4, leaf_size=6))
        counts(gp.prior("f", X[np.arange(N) % 40], **FORMS[form]))

    check_marginal(built(build), free(form), atol=1e-2 if form == "white" else 1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_a_latent_sum_of_parts(form):
    def build():
        slope = pm.HalfNormal("s") * cov.Linear(4, c=0.1, active_dims=[2])
        groups = cov.Coregion(4, B=np.diag([0.2, 0.3, 0.4, 0.5]), active_dims=[3])
        gp = gf.Latent(cov_func=kernel(4) + slope + groups, method=TREE)
        counts(gp.prior("f", np.column_stack([X, Z[:, 0], GROUP]), **FORMS[form]))

    check_marginal(built(build), free(form), atol=1e-3)


@pytest.mark.parametrize("form", ["white", "centred"])
@pytest.mark.parametrize("is_sum", [False, True])
@pytest.mark.slow
def test_two_outputs_drive_the_mean_and_the_noise(form, is_sum):
    def build():
        whole = kernel(3) + cov.Linear(3, c=0.1, active_dims=[2]) if is_sum else kernel(3)
        places = np.column_stack([X, Z[:, 0]])[:24]
        f = gf.Latent(cov_func=whole, method=TREE).prior("f", places, 2, **FORMS[form])
        pm.Normal("y", f[0], pt.exp(f[1] / 4), observed=REAL.reshape(2, 24))

    check_marginal(built(build), free(form), atol=1e-3)


def test_three_fields_in_a_row_and_sparse_averages_of_one():
    def build():
        f, g, h = (
            gf.Latent(cov_func=cov.Matern32(2, ls), method=TREE).prior(name, X[:16])
            for name, ls in {"f": pm.LogNormal("ls", -1.5, 0.3), "g": 0.2, "h": 0.4}.items()
        )
        psi, observed = pm.math.sigmoid(1 + g), COUNTS.reshape(3, 16)
        pm.ZeroInflatedNegativeBinomial("y", psi, pt.exp(f), pt.exp(2 + h), observed=observed)
        averages = sparse.random(5, 16, 0.3, "csr", random_state=0)
        pm.Normal("z", pytensor.sparse.dot(averages, f[:, None])[:, 0], 0.5, observed=REAL[:5])

    check_marginal(built(build), "f_rotated_ g_rotated_ h_rotated_")


def small_mesh():
    return gf.Mesh.rectangle([0, 0], [1, 1], 5)


@pytest.mark.parametrize(("nu", "outputs", "atol"), [(1.0, 1, 1e-4), (1.0, 2, 1e-4)])
def test_a_mesh_field(nu, outputs, atol):
    def build():
        spectrum = gf.spectra.Matern(ls=pm.LogNormal("ls", -1, 0.1), nu=nu)
        field = gf.MeshField(small_mesh(), spectrum, mean_func=linear_mean(), tol=1e-7)
        f = field.prior("f", X, outputs)
        counts(f if outputs == 1 else f[0] + Z[:, 0] * f[1])

    check_marginal(built(build), "b a f_rotated_", atol)


def dense_covariance(point, places=X):
    ls, amplitude = np.exp(point["ls_log__"]), np.exp(point["amplitude_log__"])
    return value_of(amplitude**2 * cov.Matern32(2, ls=float(ls))(places))


@pytest.mark.parametrize("few", [40, 0], ids=["through_solves", "as_part"])
def test_the_mean_of_a_marginal(few, monkeypatch):
    def build():
        gp = gf.Marginal(mean_func=linear_mean(), cov_func=kernel(), method=TREE)
        gp.marginal_likelihood("y", X, REAL, sigma=pm.HalfNormal("sigma"))

    monkeypatch.setattr(processes, "_FEW", few)
    assert check_marginal(built(build), "b a").is_exact


def test_the_mean_of_a_laplace_process():
    def process():
        gp = gf.Laplace(mean_func=linear_mean(), cov_func=kernel(), method=TREE)
        gp.marginal_likelihood("y", X, COUNTS, gf.likelihoods.NegativeBinomial(pm.HalfNormal("r")))

    def prior():
        f = gf.Latent(mean_func=linear_mean(), cov_func=kernel(), method=TREE).prior("f", X)
        pm.NegativeBinomial("y", mu=pt.exp(f), alpha=pm.HalfNormal("r"), observed=COUNTS)

    latent = marginalize_model(model := built(process))
    assert latent.integrated == ["b", "a"]
    point = point_of(model, latent)
    expected = mode_at(marginalize_model(built(prior)), point)[1]
    for copy in (latent, cloudpickle.loads(cloudpickle.dumps(latent))):
        np.testing.assert_allclose(mode_at(copy, point)[1], expected, atol=1e-6)
    check_gradient(latent, point)
