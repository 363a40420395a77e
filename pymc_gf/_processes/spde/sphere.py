"""The exact spectral form of an isotropic field on the sphere."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..._graph import inputs
from ..._graph.inputs.labelled import in_plane
from ..._graph.pymc_internals import without_gp_warning
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats
from ..._numerics.memory import require
from ..._numerics.settings import check_draws, check_number
from ..base.posterior import Seed
from .expansion import Spectrum, variance_function

# Beyond about 1,900 the recurrence for the harmonics underflows where they are still large.
_MOST_DEGREE = 1800


class SphereField:
    r"""An isotropic field on a sphere of radius :math:`R`, as a sum of spherical harmonics.

    .. math:: f(x) = \frac1R \sum_{l=0}^{L} \sqrt{S\bigl(l (l + 1) / R^2\bigr)}
        \sum_{m=-l}^{l} z_{lm} Y_{lm}(x / R), \qquad z_{lm} \sim N(0, 1)

    It needs no mesh, and its only error is the degrees above :math:`L`. A prior holds a dense
    ``(n, (L + 1)**2)`` matrix, so it suits smooth fields of long range.

    Parameters
    ----------
    spectrum : pymc_gf.spectra.Matern or callable
        As in `MeshField`.
    degree : int
        The highest degree :math:`L`, at most 1,800. Aim for ten times ``radius / ls`` or more.
    radius : float, default 1

    Examples
    --------
    >>> import pymc_gf as gf
    >>> field = gf.SphereField(gf.spectra.Matern(ls=0.5, nu=2.0), degree=30)
    >>> field.simulate(2, gf.sphere_points([0, 90, 180], 45), random_seed=1).shape
    (2, 3)
    """

    def __init__(self, spectrum: Spectrum, degree: int, radius: float = 1.0) -> None:
        check_number("degree", degree, 0, whole=True, most=_MOST_DEGREE)
        check_number("radius", radius, 1e-300)
        self.degree, self.radius, self._degrees = degree, radius, np.arange(degree + 1)
        eigenvalues = self._degrees * (self._degrees + 1) / radius**2
        self._variance = variance_function(spectrum, 2)(eigenvalues) / radius**2
        self._z: Any = None

    def _directions(self, X: Any) -> Floats:
        X = inputs.coordinates(inputs.numbers(in_plane(X), "X"), width=3)[1]
        radii = np.linalg.norm(X, axis=1)
        if (off := np.flatnonzero(np.abs(radii / self.radius - 1) > 1e-5)).size:
            raise ValueError(
                f"Row {off[0]} of `X` is at radius {radii[off[0]]:g}, not {self.radius:g}. Use "
                "`gf.sphere_points` with this field's `radius`."
            )
        return X / radii[:, None]

    @property
    def _sd(self) -> Tensor:
        return pt.sqrt(self._variance + 1e-300)[np.repeat(self._degrees, 2 * self._degrees + 1)]

    def covariance(self, angle: Any) -> Tensor:
        """Return the covariance, as the Legendre series.

        Parameters
        ----------
        angle : array_like, shape (m,)
            In radians.

        Returns
        -------
        tensor, shape (m,)
        """
        angle = inputs.numbers(angle, "angle")
        require(angle.size * self.degree, f"The series at {angle.size} angles", "Give fewer")
        legendre = np.polynomial.legendre.legvander(np.cos(angle), self.degree)
        return pt.dot(legendre, (2 * self._degrees + 1) / (4 * np.pi) * self._variance)

    def prior(self, name: str, X: Any, **kwargs: Any) -> Tensor:
        """Add the field to the model, non-centred on ``name + "_rotated_"``.

        Parameters
        ----------
        name : str
        X : array_like, shape (n, 3)
            As from `sphere_points`.
        **kwargs
            Passed to `pm.Deterministic`: ``dims``, for one.

        Returns
        -------
        tensor, shape (n,)
        """
        self._z = without_gp_warning(pm.Normal(f"{name}_rotated_", shape=(self.degree + 1) ** 2))
        return self.conditional(name, X, **kwargs)

    def conditional(self, name: str, Xnew: Any, **kwargs: Any) -> Tensor:
        """Add the same field at other points, for `pm.sample_posterior_predictive`.

        Parameters
        ----------
        name : str
        Xnew : array_like, shape (m, 3)
        **kwargs
            Passed to `pm.Deterministic`: ``dims``, for one.

        Returns
        -------
        tensor, shape (m,)
        """
        if self._z is None:
            raise AttributeError("There is no field yet. Call `prior` first.")
        directions = self._directions(Xnew)
        require(
            (self.degree + 4) ** 2 * len(directions),
            f"The harmonics up to degree {self.degree} at {len(directions)} points",
            "Lower `degree`, use a `gf.MeshField` on `gf.Mesh.sphere`",
        )
        design = _harmonics(directions, self.degree)
        inputs.check_dims(kwargs, design.shape[1], "X")
        return pm.Deterministic(name, pt.dot(self._sd * self._z, design), **kwargs)

    def simulate(self, size: int, X: Any, random_seed: Seed = None) -> Floats:
        """Return draws for fixed parameters, in bounded memory.

        Parameters
        ----------
        size : int
            The number of draws.
        X : array_like, shape (n, 3)
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        array, shape (size, n)
        """
        if (sd := present_value(self._sd)) is None or not np.isfinite(sd).all():
            raise ValueError("This needs a fixed spectrum that is finite and not negative.")
        X = self._directions(X)
        check_draws(size, 2 * (len(sd) + len(X)))
        weights = sd * np.random.default_rng(random_seed).standard_normal((size, len(sd)))
        parts = np.array_split(X, min(len(X), len(X) * len(sd) // 2**23 + 1))
        return np.hstack([weights @ _harmonics(part, self.degree) for part in parts])


def _harmonics(X: Floats, degree: int) -> Floats:
    """Return the real orthonormal harmonics at unit vectors: a row for each, by degree."""
    values, z, ring = np.empty(((degree + 1) ** 2, len(X))), X[:, 2], np.hypot(X[:, 0], X[:, 1])
    waves = np.sqrt(2) * np.exp(
        1j * np.outer(np.arange(1, degree + 1), np.arctan2(X[:, 1], X[:, 0]))
    )
    before, now = np.zeros((2, degree + 1, len(X)))
    values[0] = now[0] = np.sqrt(1 / (4 * np.pi))
    for l in range(1, degree + 1):
        m = np.arange(l)[:, None]
        back = np.sqrt(((l - 1) ** 2 - m**2) / abs(4 * (l - 1) ** 2 - 1))
        before[:l] = np.sqrt((4 * l**2 - 1) / (l**2 - m**2)) * (z * now[:l] - back * before[:l])
        before[l] = np.sqrt(1 + 0.5 / l) * ring * now[l - 1]
        before, now = now, before
        turning = now[1 : l + 1] * waves[:l]
        values[l * l : (l + 1) ** 2] = np.vstack([now[:1], turning.real, turning.imag])
    return values
