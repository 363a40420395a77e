"""The white noise of large fields, for a block of the short cut's draws.

Finding a field's white noise takes a factorisation of its prior at each draw's parameters, which
would be most of a fit's time. But the noise is smooth in the kernel's few parameters. So the whole
block is whitened at a few of its draws, and each draw gets a polynomial through the results.
"""

from collections.abc import Collection

import numpy as np

from ..._numerics.jit import Floats
from ..._numerics.statistics.interpolation import Acceptance, Combination, interpolate
from ..._processes.base.posterior import as_rows
from ..target import Target

# Smaller fields factorise too quickly to gain.
_LEAST_SIZE = 2000
# No entry of the noise may err by more at the tests.
_RULE = Acceptance(least_degree=3, most_degree=4, tests=2, tolerance=1e-3)
_DRAWS_A_NODE = 5


class BlockNoise:
    """Finds those variables among `names` that are costly white noise, where that is accurate."""

    def __init__(self, target: Target, names: Collection[str]) -> None:
        assert target.latent is not None
        self._latent, self._point = target.latent, target.point
        costly = target.latent.costly_noise(_LEAST_SIZE)
        self._parameters = {name: own for name, own in costly.items() if name in names}

    def __call__(self, thetas: Floats, X: Floats) -> dict[str, Floats]:
        """Return the noise for each row of parameters and latent variables, by name."""
        found = {name: self._interpolated(name, thetas, X) for name in self._parameters}
        return {name: noise for name, noise in found.items() if noise is not None}

    def _interpolated(self, name: str, thetas: Floats, X: Floats) -> Floats | None:
        def whiten(draw: int, X: Floats) -> Floats:
            return self._latent.variables(self._point(thetas[draw]), X, names=[name])[name]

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

        rows = as_rows([*map(self._point, thetas)], self._parameters[name], logs=False)
        return interpolate(rows, len(thetas) // _DRAWS_A_NODE, _RULE, fit, norm)
