"""The white noise of large fields, for a block of draws.

Finding a field's white noise takes a factorisation of its prior at each draw's parameters, which
would take longer than the fit. But the noise is smooth in the kernel's few parameters. So the whole
block is whitened at a few of its draws, and each draw gets a polynomial through the results.
"""

from collections.abc import Collection

import numpy as np

from ..._marginalize import LatentModel
from ..._numerics.jit import Floats
from ..._numerics.statistics.interpolation import Acceptance, Combination, interpolate
from ..._processes.base.posterior import Point, as_rows
from ..target import Target

# Smaller fields factorise too quickly to gain.
_LEAST_SIZE = 2000
# No entry of the noise may err by more at the tests.
_RULE = Acceptance(least_degree=3, most_degree=4, tests=2, tolerance=1e-3)
_DRAWS_A_NODE = 5


def interpolated_noise(
    target: Target, names: Collection[str], thetas: Floats, X: Floats
) -> dict[str, Floats]:
    """Return the costly noises among `names` for each row of parameters and latent variables.

    One that cannot be interpolated accurately is left out.
    """
    assert target.latent is not None
    points, found = [*map(target.point, thetas)], {}
    for name, parameters in target.latent.costly_noise(_LEAST_SIZE).items():
        if name in names:
            rows = as_rows(points, parameters, logs=False)
            found[name] = _interpolated(target.latent, name, points, rows, X)
    return {name: noise for name, noise in found.items() if noise is not None}


def _interpolated(
    latent: LatentModel, name: str, points: list[Point], rows: Floats, X: Floats
) -> Floats | None:
    def whiten(draw: int, X: Floats) -> Floats:
        return latent.variables(points[draw], X, names=[name])[name]

    def fit(polynomial: Combination) -> Floats:
        # Each term is as large as the block, so only one is held at a time.
        noise = np.zeros(())
        for node, weights in zip(polynomial.nodes, polynomial.weights.T, strict=True):
            term = whiten(node, X)
            term *= weights.reshape(-1, *[1] * (term.ndim - 1))
            noise = np.add(term, noise, out=term)
        return noise

    def norm(error: Combination, noise: Floats) -> float:
        return np.max([np.abs(whiten(k, X[[k]]) - noise[k]).max() for k in error.draws])

    return interpolate(rows, len(points) // _DRAWS_A_NODE, _RULE, fit, norm)
