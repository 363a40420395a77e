"""Dense references for a model whose Gaussian variables are integrated out."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_gf._engine.mode import Mode
from pymc_gf._graph.tools.programs import program
from pymc_gf._marginalize import marginalize_model
from pymc_gf._marginalize.affine.symbols import Symbols
from support import QUICK


def built(build, *arguments):
    with pm.Model() as model:
        build(*arguments)
    return model


def point_of(model, latent):
    """Return a value near the initial one for each sampled variable."""
    rng, symbols = np.random.default_rng(1), Symbols(model)
    starts = ((value.name, symbols.start(model.values_to_rvs[value])) for value in latent.sampled)
    return {name: np.asarray(rng.normal(start, 0.2)) for name, start in starts}


def mode_at(latent, point):
    """Return the mode, and the Laplace marginal."""
    at = latent.at(point)
    mode = Mode(at.system, at.model, at.density)
    assert mode.ok
    return mode, at.log_prior + mode.log_density()


def dense_laplace(model, point, near):
    """Return Laplace's approximation of the model's own density, over the variables of `near`.

    Also return the Newton step from `near` to the mode, in posterior sds.
    """
    values = {value.name: value for value in model.value_vars}
    free, logp = [values[name] for name in near], model.logp()
    function = program([*free, *(values[n] for n in point)], [logp, *pt.grad(logp, free)])
    ends = np.cumsum([own.size for own in near.values()])

    def cost(x):
        pieces = zip(np.split(x, ends[:-1]), near.values(), strict=True)
        value, *slopes = function(*(a.reshape(like.shape) for a, like in pieces), *point.values())
        return -float(value), -np.concatenate([np.ravel(slope) for slope in slopes])

    x = np.concatenate([own.ravel() for own in near.values()])
    H = np.array([cost(x + step)[1] - cost(x - step)[1] for step in 1e-5 * np.eye(len(x))]) / 2e-5
    (value, slope), root = cost(x), np.linalg.cholesky((H + H.T) / 2)
    step = np.linalg.solve(root, slope)
    return step @ step / 2 - value - np.log(np.diag(root) / np.sqrt(2 * np.pi)).sum(), step


def check_marginal(model, integrated, atol=1e-5):
    """Compare the mode, the marginal and its gradient with those of the model's own density."""
    latent = marginalize_model(model)
    assert latent.integrated == integrated.split(), latent.refusals
    mode, found = mode_at(latent, point := point_of(model, latent))
    peak, symbols = latent.variables(point, mode.x[None]), Symbols(model)
    near = {
        model.rvs_to_values[model[name]].name: symbols.start(model[name], peak[name][0])
        for name in latent.integrated
    }
    expected, step = dense_laplace(model, point, near)
    np.testing.assert_allclose(step, 0, atol=atol)
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)
    check_gradient(latent, point)
    return latent


def check_gradient(latent, point, rtol=1e-5):
    """Compare `laplace_logp` and its gradient with the engine's value and its differences."""
    logp = latent.laplace_logp
    outputs = [logp, *pt.grad(logp, latent.sampled, disconnected_inputs="ignore")]
    function = pytensor.function(latent.sampled, outputs, mode=QUICK, on_unused_input="ignore")
    value, *slopes = function(*point.values())
    np.testing.assert_allclose(value, mode_at(latent, point)[1], rtol=1e-9)
    for (name, own), slope in zip(point.items(), slopes, strict=True):
        direction = np.where(slope < 0, -1.0, 1.0) * np.linspace(1, 2, own.size).reshape(own.shape)
        ahead, behind = (
            mode_at(latent, point | {name: own + step * direction})[1] for step in (1e-4, -1e-4)
        )
        expected = (ahead - behind) / 2e-4
        np.testing.assert_allclose(np.sum(slope * direction), expected, rtol, 1e-6, err_msg=name)
