"""What several test modules share."""

from pathlib import Path

import arviz as az
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_gf as gf
from pymc_gf._graph.tools.evaluate import QUICK
from pymc_gf._methods.method import Method

#: Every exported method at its default settings. The contract tests take up a new one from here.
METHODS = {
    name: kind()
    for name in gf.__all__
    if isinstance(kind := getattr(gf, name), type) and issubclass(kind, Method)
}
# By default a problem of the tests' size would be one leaf.
METHODS["HMatrix"] = gf.HMatrix(leaf_size=56)
METHODS["incomplete"] = gf.SparseCholesky(rho=6)


def public_data(name):
    """Return the path of a data set that lies beside the checkout, or skip the test."""
    path = Path(__file__).parents[3] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return path


def value_of(expression, *symbols):
    """Return the value of `expression`, or a function for it if it has free `symbols`."""
    function = pytensor.function(symbols, expression, mode=QUICK, on_unused_input="ignore")
    return function if symbols else function()


def check_gradients(build, *values, mode=QUICK, rtol=1e-5, step=1e-5):
    """Compare the gradient of `build` in each argument with a central difference."""
    rng = np.random.default_rng(0)
    values = [np.asarray(value, dtype=float) for value in values]
    symbols = [pt.tensor(dtype="float64", shape=value.shape) for value in values]
    output = build(*symbols)
    weights = pt.cos(pt.arange(output.size, dtype="float64") * 2.4)
    cost = (output.flatten() * weights).sum()
    function = pytensor.function(symbols, [cost, *pt.grad(cost, symbols)], mode=mode)
    _, *gradients = function(*values)
    for i, (value, gradient) in enumerate(zip(values, gradients, strict=True)):
        direction = np.where(value == 0, 1.0, value) * rng.uniform(0.5, 1.5, value.shape)
        # Following the gradient's signs keeps the directional derivative from cancelling.
        direction = np.abs(direction) * np.where(gradient < 0, -1, 1)
        ahead, behind = (
            function(*values[:i], np.asarray(value + move * direction), *values[i + 1 :])[0]
            for move in (step, -step)
        )
        expected = (ahead - behind) / (2 * step)
        assert abs(expected) > 0, f"argument {i} has no effect"
        np.testing.assert_allclose(
            np.sum(gradient * direction), expected, rtol=rtol, err_msg=f"argument {i}"
        )


def check_draws(draws, mean, covariance):
    """Check that independent `draws`, one a row, have these moments."""
    count, n = draws.shape
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 5 / np.sqrt(count)
    assert abs((white**2).mean() - 1) < 5 * np.sqrt(2 / white.size)
    # The eigenvalues of a sample covariance of white noise lie within these edges.
    spectrum, width = np.linalg.eigvalsh(white @ white.T / count), np.sqrt(n / count)
    slack = 4 / np.sqrt(count)
    assert (1 - width - slack) ** 2 < spectrum[0]
    assert spectrum[-1] < (1 + width + slack) ** 2


def posterior(**draws):
    """Return what a sampler would, for one chain with these draws of each variable."""
    arrays = {name: np.asarray(values)[None] for name, values in draws.items()}
    if az.__version__.startswith("0."):
        return az.from_dict(posterior=arrays)
    return az.from_dict({"posterior": arrays})
