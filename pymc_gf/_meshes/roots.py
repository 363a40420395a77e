"""Square roots of a mesh field's covariance. Their vectors are in the order of the domain."""

from abc import ABC, abstractmethod

import numpy as np

from .._graph.tensors import Tensor
from .domain import Domain
from .expansion import Expansion, LogDeterminant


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
    """A Chebyshev series in the Laplacian. Its log-determinant is estimated from `probes`."""

    def __init__(self, expansion: Expansion, probes: int) -> None:
        self.domain, self.expansion, self.probes = expansion.domain, expansion, probes
        self.parameters = expansion.root, *([expansion.inverse] if expansion.centred else [])

    def color(self, z: Tensor, *parameters: Tensor) -> Tensor:
        return self.expansion.apply(parameters[0], z) / self.domain.root

    def whiten(self, x: Tensor, *parameters: Tensor) -> Tensor:
        return self.expansion.apply(parameters[1], x * self.domain.root)

    def times_covariance(self, b: Tensor, *parameters: Tensor) -> Tensor:
        return self.color(self.expansion.apply(parameters[0], b / self.domain.root), *parameters)

    def logdet(self) -> LogDeterminant:
        return self.expansion.logdet(self.probes)


def log_density(root: Root, x: Tensor, logdet: Tensor, *parameters: Tensor) -> Tensor:
    """Return that of each field along the last axis of `x`."""
    squares = (root.whiten(x, *parameters) ** 2).sum(axis=-1)
    return -(root.domain.n * np.log(2 * np.pi) + logdet + squares) / 2
