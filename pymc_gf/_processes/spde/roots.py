"""Square roots of a mesh field's covariance. Their vectors are in the order of the domain."""

from abc import ABC, abstractmethod

import numpy as np
import pytensor.tensor as pt

from ..._graph.tools.tensors import Tensor
from .domain import Domain
from .expansion import Expansion, LogDeterminant, piece_scales


class Root(ABC):
    """A matrix ``C`` with ``C @ C.T`` the covariance at the vertices.

    Its methods take the `parameters` as arguments, as those of a PyMC distribution must.
    """

    domain: Domain
    #: The vectors that fix it.
    parameters: tuple[Tensor, ...]

    @abstractmethod
    def color(self, z: Tensor, *parameters: Tensor) -> Tensor:
        """Return ``C @ z`` along the last axis."""

    @abstractmethod
    def whiten(self, x: Tensor, *parameters: Tensor) -> Tensor:
        """Return ``inv(C) @ x`` along the last axis."""

    @abstractmethod
    def times_covariance(self, b: Tensor, *parameters: Tensor) -> Tensor:
        """Return ``C @ C.T @ b`` along the last axis."""

    @abstractmethod
    def logdet(self) -> LogDeterminant:
        """Return that of the covariance."""

    @property
    def ok(self) -> Tensor:
        return sum(abs(vector).sum() for vector in self.parameters) < np.inf


class SeriesRoot(Root):
    """A Chebyshev series in the Laplacian. Its log-determinant is estimated from `probes`.

    Its `parameters` are the series, if centred that of the inverse, and on a mesh with lone pieces
    the factor on each piece.
    """

    def __init__(self, expansion: Expansion, probes: int) -> None:
        self.domain, self.expansion, self.probes = expansion.domain, expansion, probes
        self.parameters = expansion.root, *([expansion.inverse] if expansion.centred else [])
        if self.domain.pieces is not None:
            self.parameters += (piece_scales(self.domain, expansion.spectrum),)

    def scale(self, *parameters: Tensor) -> Tensor | None:
        """Return the factor on each vertex, if any. No series mixes pieces, so the two commute."""
        pieces = self.domain.pieces
        return None if pieces is None else parameters[-1][pieces.of_vertex]

    def _scaled(self, x: Tensor, power: int, parameters: tuple[Tensor, ...]) -> Tensor:
        return x if (scale := self.scale(*parameters)) is None else x * scale**power

    def color(self, z: Tensor, *parameters: Tensor) -> Tensor:
        scaled = self._scaled(z, 1, parameters)
        return self.expansion.apply(parameters[0], scaled) / self.domain.root

    def color_at_fixed_degree(self, z: Tensor) -> Tensor:
        """Return the field that the noise stands for in a trace that has no values at vertices.

        Such traces were sampled with no longer series, and with lone pieces as they are.
        """
        domain, expansion = self.domain, self.expansion
        if domain.pieces is not None:
            domain = Domain(domain.mesh, domain.anisotropy, None, in_pieces=False)
            expansion = Expansion(
                domain, expansion.spectrum, expansion.tol, expansion.bounds, False
            )
        return expansion.apply(expansion.root_at_fixed_degree, z) / domain.root

    def whiten(self, x: Tensor, *parameters: Tensor) -> Tensor:
        white = self.expansion.apply(parameters[1], x * self.domain.root)
        return self._scaled(white, -1, parameters)

    def times_covariance(self, b: Tensor, *parameters: Tensor) -> Tensor:
        half = self.expansion.apply(parameters[0], b / self.domain.root)
        return self.color(self._scaled(half, 1, parameters), *parameters)

    def logdet(self) -> LogDeterminant:
        value, error = self.expansion.logdet(self.probes)
        if (scale := self.scale(*self.parameters)) is not None:
            value += 2 * pt.log(scale).sum()
        return LogDeterminant(value, error)
