"""The covariance of a Matern field on a mesh, as a kernel that the engine takes as a part."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from .. import spectra
from .._engine.mesh_part import MOST_POWER, Laplacian, MeshPart
from .._engine.parts import Part
from .._engine.sums import Reading
from .._graph.evaluate import present_value
from .._graph.markov_terms import MarkovTerms, markov_terms
from .._graph.sums.bases import Basis
from .._graph.sums.part_kernel import AtDraws, Coarseness, PartKernel
from .._graph.tensors import Tensor, as_float64
from .._numerics.jit import Floats
from .domain import Domain, Points
from .resolution import Resolution

# Each of these added to the order of a rational approximation makes it about ten times closer.
_ORDER_STEP = 2


@dataclass(frozen=True)
class Vertices(Basis):
    """Some Markov `fields` at the vertices. A row reads their sum, at the corners of its cell."""

    domain: Domain = field(compare=False, repr=False)
    digest: bytes
    fields: int

    def part(self) -> Part:
        return MeshPart(Laplacian(self.domain.S, self.domain.root, self.domain.places), self.fields)

    def reading(self, points: Points) -> Reading:
        corners = np.hstack([points.corners + i * self.domain.n for i in range(self.fields)])
        return Reading(self.part(), corners, np.tile(points.weights, self.fields))

    def read(self, places: Floats) -> Reading:
        domain, roles = self.domain, places[:, -1]
        blocks = np.split(places[:, : domain.width], np.flatnonzero(np.diff(roles)) + 1)
        found = zip(*map(domain.locate_rows, blocks), strict=True)
        return self.reading(Points(*map(np.vstack, found)))


class MeshKernel(PartKernel):
    """It reads the first columns of `X`: the place on the mesh, or the number of a graph's node."""

    def __init__(self, domain: Domain, spectrum: Any, resolution: Resolution, order: int) -> None:
        super().__init__(domain.width)
        self.domain, self._spectrum, self.resolution = domain, spectrum, resolution
        self.order = order

    @property
    def _is_exact(self) -> bool:
        """Whether the spectrum is one over a polynomial, whatever its parameters are."""
        nu = self._spectrum.nu if isinstance(self._spectrum, spectra.Matern) else None
        return isinstance(nu, Constant) and (nu.data + self.domain.dim / 2) % 1 == 0

    def terms(self) -> MarkovTerms:
        """Return the parameters of the Markov fields whose sum has the spectrum."""
        if not isinstance(self._spectrum, spectra.Matern):
            raise TypeError(
                "Only `gf.spectra.Matern` has a sparse precision. For another spectrum, use the "
                "field's own `prior`, with any likelihood."
            )
        level, c, alpha = self._spectrum._form(self.domain.dim)
        if (fixed := present_value(alpha)) is not None and fixed > MOST_POWER:
            raise ValueError("`nu` is too high for a sparse precision. Lower it, or use `prior`.")
        return markov_terms(level, c, alpha, self._is_exact, self.domain.largest, self.order)

    def why_no_part(self) -> str | None:
        """Return why it has no sparse precision, if it has none."""
        try:
            self.values(as_float64(1.0))
        except (TypeError, ValueError):
            return "only `gf.spectra.Matern` with a moderate `nu` has a sparse precision"
        return None

    def with_order(self, order: int) -> "MeshKernel":
        if order == self.order or self._is_exact:
            return self
        return MeshKernel(self.domain, self._spectrum, self.resolution, order)

    def basis(self) -> Vertices:
        return Vertices(self.domain, self.domain.digest, 1 if self._is_exact else self.order)

    def values(self, amplitude: Tensor) -> Tensor:
        a, b, c, power = self.terms()
        return pt.concatenate([pt.stack([power, c]), a / amplitude, b / amplitude])

    def nominal_variance(self) -> Tensor:
        return (as_float64(self._spectrum.eta) ** 2).mean()

    def finer(self) -> "MeshKernel":
        return self.with_order(self.order + _ORDER_STEP)

    def _unless_everywhere(self, X_now: Floats) -> Floats | None:
        own = X_now[:, : self.domain.width]
        return None if np.array_equal(own, self.domain.everywhere) else own

    def warn_if_coarse(self, X_now: Floats, name: str) -> None:
        X = self._unless_everywhere(X_now)
        if X is not None or name == "X":
            self.resolution.warn_if_coarse(X, name)

    def coarseness(self, X_now: Floats, at_draws: AtDraws) -> Coarseness:
        return self.resolution.at_draws(self._unless_everywhere(X_now), at_draws)
