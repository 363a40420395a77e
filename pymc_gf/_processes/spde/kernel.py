"""The covariance of a Matern field on a mesh, as a kernel that the engine takes as a part."""

import copy
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from ... import spectra
from ..._engine.parts.base import Part
from ..._engine.parts.mesh import MOST_POWER, Laplacian, MeshPart
from ..._engine.sums import Projector
from ..._graph.gaussian.bases import TermBasis
from ..._graph.gaussian.part_kernel import AtDraws, Coarseness, PartKernel
from ..._graph.ops.markov_terms import MarkovTerms, markov_terms
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.tensors import Tensor, as_float64
from ..._numerics.jit import Floats
from ..._numerics.memory import require
from ..._numerics.settings import check_number
from .domain import CornerWeights, Domain
from .expansion import Bounds, piece_scales
from .precision_limits import MOST_ORDER, TOLERANCE, PrecisionLimits
from .resolution import Resolution

# Each of these added to the order of a rational approximation makes it about ten times closer.
_ORDER_STEP = 2


@dataclass(frozen=True)
class Vertices(TermBasis):
    """Some Markov `fields` at the vertices. A row reads their sum, at the corners of its cell."""

    domain: Domain = field(compare=False, repr=False)
    digest: bytes
    fields: int

    def part(self) -> Part:
        domain = self.domain
        pieces = None if domain.pieces is None else domain.pieces.of_vertex
        return MeshPart(Laplacian(domain.S, domain.root, domain.places, pieces), self.fields)

    def projector_at(self, points: CornerWeights) -> Projector:
        corners = np.hstack([points.corners + i * self.domain.n for i in range(self.fields)])
        return Projector(self.part(), corners, np.tile(points.weights, self.fields))

    def read(self, places: Floats) -> Projector:
        domain, roles = self.domain, places[:, -1]
        blocks = np.split(places[:, : domain.width], np.flatnonzero(np.diff(roles)) + 1)
        found = zip(*map(domain.locate_rows, blocks), strict=True)
        return self.projector_at(CornerWeights(*map(np.vstack, found)))


class MeshKernel(PartKernel):
    """It reads the first columns of `X`: the place on the mesh, or the number of a graph's node."""

    #: That of the rational approximation, or None for the least that is accurate enough.
    order: int | None = None

    def __init__(self, domain: Domain, spectrum: Any, bounds: Bounds) -> None:
        super().__init__(domain.width)
        self.domain, self.spectrum = domain, spectrum
        self.resolution = Resolution(domain, spectrum, bounds)
        self.crs = None if domain.mesh is None else domain.mesh.crs
        self._limits = PrecisionLimits(domain, spectrum, bounds)

    @property
    def _is_exact(self) -> bool:
        """Whether the spectrum is one over a polynomial, whatever its parameters are."""
        nu = self.spectrum.nu if isinstance(self.spectrum, spectra.Matern) else None
        return isinstance(nu, Constant) and (nu.data + self.domain.dim / 2) % 1 == 0

    @property
    def _fields(self) -> int:
        """The number of Markov fields. It is refused if no such sum stands for the spectrum."""
        if not isinstance(self.spectrum, spectra.Matern):
            raise TypeError(
                "Only `gf.spectra.Matern` has a sparse precision. For another spectrum, use the "
                "field's own `prior`, with any likelihood."
            )
        nu = present_value(self.spectrum.nu)
        if nu is not None and nu + self.domain.dim / 2 > MOST_POWER:
            raise ValueError("`nu` is too high for a sparse precision. Lower it, or use `prior`.")
        if self._limits.rounding > TOLERANCE:
            raise ValueError(
                "Rounding would spoil this field's sparse precision: its cells, worst at vertex "
                f"{self.domain.bounds.argmax()}, are too thin or small for its `ls` and `nu`. Use "
                "a coarser or more even mesh, a lower `nu`, or the field's own `prior`."
            )
        if self._is_exact:
            return 1
        if (order := self.order or self._limits.order) is None:
            raise ValueError(
                f"A sparse precision for this `nu` would need an `order` above {MOST_ORDER}. Make "
                "`nu + dim / 2` a whole number, use a coarser or more even mesh, or use the "
                "field's own `prior`."
            )
        return order

    def terms(self) -> MarkovTerms:
        """Return the parameters of the Markov fields whose sum has the spectrum."""
        fields = self._fields
        level, c, alpha = self.spectrum._form(self.domain.dim)
        return markov_terms(level, c, alpha, self._is_exact, self.domain.largest, fields)

    def why_no_part(self) -> str | None:
        """Return why it has no sparse precision, if it has none."""
        try:
            self._fields  # noqa: B018
        except (TypeError, ValueError):
            return (
                "only `gf.spectra.Matern` has a sparse precision, and only with a moderate `nu` "
                "and cells that are not vastly smaller than `ls`"
            )
        return None

    def error(self) -> float:
        """Return the largest relative error of the part's variance over the parameters' range."""
        return self._limits.rounding + (0.0 if self._is_exact else self._limits.error(self._fields))

    def warn_if_low_order(self) -> None:
        """Warn if the `order` that was given is below the one that would be chosen."""
        if self.order is None or self._is_exact:
            return
        if (needed := self._limits.needed_order(self.order)) != self.order:
            advice = f"Give `order={needed}`" if needed else "Make `nu + dim / 2` a whole number"
            warnings.warn(
                f"With `order={self.order}`, the field's variance is off by more than "
                f"{TOLERANCE:.0%}. {advice}.",
                stacklevel=2,
            )

    def with_order(self, order: int | None) -> "MeshKernel":
        if order is not None:
            check_number("order", order, 1, whole=True, most=MOST_ORDER)
        if order == self.order or self._is_exact:
            return self
        other = copy.copy(self)
        other.order = order
        return other

    def basis(self) -> Vertices:
        fields = self._fields
        require(
            fields**2 * self.domain.S.nnz,
            f"A sparse precision of order {fields} on {self.domain.n} vertices",
            "Use a coarser mesh or a lower `order`",
        )
        self.warn_if_low_order()
        return Vertices(self.domain, self.domain.digest, fields)

    def values(self, amplitude: Tensor) -> Tensor:
        a, b, c, power = self.terms()
        values = [pt.stack([power, c]), a / amplitude, b / amplitude]
        if self.domain.pieces is not None:
            values.append(piece_scales(self.domain, self.spectrum) ** -2)
        return pt.concatenate(values)

    def nominal_variance(self) -> Tensor:
        return (as_float64(self.spectrum.eta) ** 2).mean()

    def finer(self) -> "MeshKernel":
        if self._is_exact:
            return self
        order = min(self._fields + _ORDER_STEP, MOST_ORDER)
        return self.with_order(self._limits.needed_order(order) or order)

    def _unless_everywhere(self, X_now: Floats) -> Floats | None:
        own = X_now[:, : self.domain.width]
        return None if np.array_equal(own, self.domain.everywhere) else own

    def warn_if_coarse(self, X_now: Floats, name: str) -> None:
        X = self._unless_everywhere(X_now)
        if X is not None or name == "X":
            self.resolution.warn_if_coarse(X, name)

    def coarseness(self, X_now: Floats, at_draws: AtDraws) -> Coarseness:
        return self.resolution.at_draws(self._unless_everywhere(X_now), at_draws)
