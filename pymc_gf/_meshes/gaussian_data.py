"""Gaussian observations of a Matern field on a mesh, with the field integrated out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .. import spectra
from .._engine.markov import Points, at_points
from .._graph.evaluate import present_value
from .._graph.host import Tensor, as_float64
from .._graph.markov_ops import MarkovDensity, markov_terms, posterior_of, prior_of
from .._numerics.jit import Floats
from .domain import Domain


def terms_of(spectrum: Any, domain: Domain, order: int) -> list[Tensor]:
    """Return the parameters of the Markov fields whose sum has this spectrum."""
    if not isinstance(spectrum, spectra.Matern):
        raise TypeError(
            "Only `gf.spectra.Matern` has a sparse precision. For another spectrum, use `prior` "
            "with a normal likelihood."
        )
    level, c, alpha = spectrum._form(domain.dim)
    fixed = present_value(alpha)
    if fixed is not None and fixed > 8:
        raise ValueError("`nu` is too high for a sparse precision. Lower it, or use `prior`.")
    whole = hasattr(spectrum.nu, "data") and fixed % 1 == 0
    return markov_terms(level, c, alpha, whole, domain.largest, order)


def _observed(
    fields: Floats,
    corners: Floats,
    weights: Floats,
    noise: Floats,
    mean: Floats,
    rng: Any,
    size: Any,
) -> Floats:
    """Return draws at points, with their mean and noise, from a batch of fields at the vertices."""
    values = at_points(fields, Points.from_floats(corners, weights))
    values += mean + np.sqrt(noise) * rng.standard_normal(values.shape)
    return values.reshape(*(size or ()), -1)


@dataclass(frozen=True, eq=False)
class GaussianData:
    """The functions of a distribution. Their parameters start with a, b, c and the power."""

    domain: Domain

    def observe(self, name: str, parameters: list[Tensor], **kwargs: Any) -> Tensor:
        """Add the variable. The parameters go on with the points, the noise and the mean."""
        return pm.CustomDist(
            name,
            *parameters,
            logp=self._logp,
            random=self._random,
            signature="(f),(f),(),(),(n,k),(n,k),(n),(n)->(n)",
            class_name="MeshData",
            **kwargs,
        )

    def _logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        # PyMC pads the parameters with an axis for the replicates.
        ranks = 1, 1, 0, 0, 2, 2, 1
        *rest, mean = parameters
        rest = [p[(0,) * (p.ndim - rank)] for p, rank in zip(rest, ranks, strict=True)]
        Y = pt.atleast_2d(as_float64(value - mean))
        total = MarkovDensity(self.domain.digest)(*self.domain.arrays, *rest, Y)[0]
        return total if value.ndim == 1 else pt.alloc(total / Y.shape[0], Y.shape[0])

    def _random(self, *parameters: Floats, rng: Any = None, size: Any = None) -> Floats:
        *terms, corners, weights, noise, mean = _unpadded(parameters, (1, 1, 0, 0, 2, 2, 1, 1))
        factors = prior_of(self.domain.digest, *self.domain.arrays, *terms).factors()
        shape = int(np.prod(size or ())), self.domain.n
        field = sum(factor.solve_upper(rng.standard_normal(shape)) for factor in factors)
        return _observed(np.asarray(field), corners, weights, noise, mean, rng, size)

    def moments(self, *parameters: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance, from terms, points, noise, residual and new points."""
        *known, corners, weights = parameters
        posterior = posterior_of(self.domain.digest, *self.domain.arrays, *known)
        points = Points.from_floats(corners, weights)
        mean = at_points(posterior.mean, points).reshape(*known[-1].shape[:-1], -1)
        return mean, posterior.variance(points)

    def conditional(self, name: str, parameters: list[Tensor], **kwargs: Any) -> Tensor:
        """Add the field at new points: the parameters of `moments`, then their noise and mean."""
        signature = "(f),(f),(),(),(n,k),(n,k),(n),(n),(m,l),(m,l),(m),(m)->(m)"
        return pm.CustomDist(
            name,
            *parameters,
            random=self._random_new,
            signature=signature,
            class_name="MeshConditional",
            **kwargs,
        )

    def _random_new(self, *parameters: Floats, rng: Any = None, size: Any = None) -> Floats:
        ranks = 1, 1, 0, 0, 2, 2, 1, 1, 2, 2, 1, 1
        *known, corners, weights, noise, mean = _unpadded(parameters, ranks)
        posterior = posterior_of(self.domain.digest, *self.domain.arrays, *known)
        white = rng.standard_normal((int(np.prod(size or ())), len(known[0]) * self.domain.n))
        fields = posterior.mean + posterior.deviation(white)
        return _observed(fields, corners, weights, noise, mean, rng, size)


def _unpadded(parameters: Any, ranks: tuple[int, ...]) -> list[Floats]:
    arrays = map(np.asarray, parameters)
    return [p.reshape(p.shape[p.ndim - rank :]) for p, rank in zip(arrays, ranks, strict=True)]
