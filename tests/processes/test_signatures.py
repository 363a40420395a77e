"""All processes take the same arguments in the same order, and those of `pm.gp` among them."""

import inspect

import numpy as np
import pymc as pm
import pytest

import pymc_gf as gf
from pymc_gf._processes.process import Process

MESH = gf.Mesh.rectangle([0, 0], [1, 1], 20)
KINDS = [gf.Marginal, gf.Latent, gf.Laplace, gf.MeshField]


def defaults(method):
    return {name: one.default for name, one in inspect.signature(method).parameters.items()}


def positional(method):
    parameters = inspect.signature(method).parameters.values()
    return [one.name for one in parameters if one.kind is one.POSITIONAL_OR_KEYWORD]


def starts(names, first):
    return names[: len(first)] == first


def test_mesh_fields_and_their_sums_are_processes():
    field = gf.MeshField(MESH, gf.spectra.Matern(0.3))
    for process in (field, field + field, gf.Latent() + field):
        assert isinstance(process, Process)


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("name", ["conditional", "predict", "predict_posterior", "check"])
def test_the_shared_methods_have_one_signature(kind, name):
    own, usual = getattr(kind, name), getattr(gf.Marginal, name)
    assert defaults(own) == defaults(usual)
    # PyMC's two classes differ in this one, and each of ours follows its namesake.
    ordered_as = pm.gp.Latent.conditional if (kind, name) == (gf.Latent, "conditional") else usual
    assert positional(own) == positional(ordered_as)


@pytest.mark.parametrize("name", ["conditional", "predict"])
def test_marginal_has_the_order_of_pymc(name):
    assert positional(getattr(gf.Marginal, name)) == positional(getattr(pm.gp.Marginal, name))


@pytest.mark.parametrize(
    ("own", "usual"),
    [
        (gf.MeshField.prior, gf.Latent.prior),
        (gf.MeshField.marginal_likelihood, gf.Marginal.marginal_likelihood),
        (gf.MeshField.log_likelihood, gf.Marginal.log_likelihood),
        (gf.SphereField.prior, gf.Latent.prior),
        (gf.SphereField.conditional, gf.Marginal.conditional),
        (gf.SphereField.simulate, gf.MeshField.simulate),
    ],
    ids=lambda method: method.__qualname__,
)
def test_fields_with_fewer_arguments_keep_their_order(own, usual):
    assert starts(positional(usual), positional(own))


def test_a_periodic_prior_starts_with_the_name_and_the_places():
    splines = gf.wavelets.PeriodicSplines
    for method in (splines.prior, splines.precision_prior):
        assert starts(positional(method), ["self", "name", "t"])


def test_only_a_mesh_has_places_of_its_own():
    with pm.Model():
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(1, 0.3), method=gf.Dense())
        gp.marginal_likelihood("y", np.arange(3.0)[:, None], np.arange(3.0), 0.1)
    with pytest.raises(TypeError, match="Give `Xnew`"):
        gp.predict()
