"""A Matern field whose differential operator changes with the place or with the parameters.

In each cell, lengths are measured in lengthscales. In those units the field solves
``u - div(r**2 * grad(u)) = r**(dim / 2) * noise``, where ``r`` is one, or in a barrier its share of
the range. That is the equation of ``nu + dim / 2 = 2``, and one sparse solve gives a draw.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Constant
from scipy import sparse

from ... import spectra
from ..._engine.parts.base import Part
from ..._engine.parts.operator import OperatorPart
from ..._graph.gaussian.part_kernel import AtDraws
from ..._graph.ops.base import Named
from ..._graph.ops.mesh import CellShapes
from ..._graph.ops.sparse import SparsePattern
from ..._graph.tools.evaluate import present_shape
from ..._graph.tools.tensors import Tensor, as_float64
from ..._numerics.jit import Floats, Ints
from .domain import Domain
from .expansion import Bounds, LogDeterminant, Spectrum, bounds_within
from .kernel import MeshKernel, Vertices
from .pieces import scales_for
from .resolution import UNRESOLVED, Resolution
from .roots import Root


class Barrier(NamedTuple):
    cells: NDArray[np.bool_]
    share: Tensor  #: Of the range elsewhere.


def has_operator(domain: Domain, spectrum: Spectrum) -> bool:
    """Say whether a field with this spectrum solves the equation."""
    nu = spectrum.nu if isinstance(spectrum, spectra.Matern) else None
    return domain.mesh is not None and isinstance(nu, Constant) and nu.data + domain.dim / 2 == 2


def _lower_triangle(domain: Domain) -> tuple[Ints, Ints]:
    lower = sparse.tril(domain.S, format="coo")
    order = np.lexsort((lower.col, lower.row))
    return lower.row[order].astype(np.int64), lower.col[order].astype(np.int64)


def _shapes(domain: Domain, anisotropy: Tensor | None) -> Named:
    """Return the outputs of `CellShapes`: as arrays, unless there is an `anisotropy` to learn."""
    if anisotropy is not None:
        return CellShapes().apply(spans=domain.spans, axes=pt.atleast_3d(anisotropy))
    return Named(**CellShapes().compute(domain.spans, np.eye(domain.spans.shape[2])[None]))


class Operator(Root):
    """The root ``inv(K) @ inv(sqrt(W))``. Its `parameters` are the values of an `OperatorPart`."""

    def __init__(
        self,
        domain: Domain,
        spectrum: Spectrum,
        anisotropy: Tensor | None = None,
        barrier: Barrier | None = None,
    ) -> None:
        assert domain.mesh is not None and isinstance(spectrum, spectra.Matern)
        self.domain, self.barrier, cells, dim = domain, barrier, domain.mesh.cells, domain.dim
        for name in ("ls", "eta"):
            if present_shape(getattr(spectrum, name)) not in [(), (domain.n,), (None,)]:
                raise ValueError(
                    f"`{name}` has shape {present_shape(getattr(spectrum, name))} but the mesh has "
                    f"{domain.n} vertices. Give one number, or one for each vertex."
                )
        self.pattern = SparsePattern(*_lower_triangle(domain), domain.places)
        ls, nu, shapes = spectrum.ls, 2 - dim / 2, _shapes(domain, anisotropy)
        if ls.ndim:
            ls = pt.exp(pt.log(pt.specify_shape(ls, domain.n))[cells].mean(axis=1))
        c, share = ls**2 / (2 * nu), as_float64(1.0)
        if barrier is not None:
            share = pt.switch(barrier.cells, barrier.share, 1.0)
        size = shapes.size / math.factorial(dim)
        volume = size / c ** (dim / 2)
        #: The mean square of each cell's edges, in those units.
        self.squared_edges = (shapes.gram * ((dim + 1) * np.eye(dim) - 1)).sum(axis=(1, 2)) / (
            c * math.comb(dim + 1, 2)
        )
        # One lengthscale is taken out of the sums over cells, which as a rule are then constants.
        inner, outer = (c, as_float64(1.0)) if ls.ndim else (as_float64(1.0), c)
        mass = as_float64(size) / inner ** (dim / 2) / (dim + 1)
        conductance = mass * (dim + 1) * inner * share**2
        if domain.pieces is not None:
            conductance *= domain.pieces.softening[self._corners[0]]
        diagonal = np.flatnonzero(self.pattern.rows == self.pattern.columns)
        stiffness = outer * self._stiffness(conductance, shapes.inverse)
        entries = stiffness[diagonal].inc(self._lumped(mass)) / outer ** (dim / 2)
        noise = self._lumped(mass * share**dim) / outer ** (dim / 2)
        noise *= (4 * np.pi) ** (dim / 2) / math.gamma(nu)
        eta = (spectrum.eta + pt.zeros(domain.n, "float64"))[domain.order]
        if domain.pieces is not None:
            eta *= self._piece_scales(volume, share, noise)[domain.pieces.of_vertex]
        scales = eta[self.pattern.rows] * eta[self.pattern.columns]
        self.parameters = entries / scales, eta**2 / noise

    @cached_property
    def _corners(self) -> Ints:
        """The positions of the cells' vertices, with a row for each corner."""
        return self.domain.position[self.domain.mesh.cells].T  # type: ignore[union-attr]

    def _piece_scales(self, volume: Tensor, share: Tensor, noise: Tensor) -> Tensor:
        """Return the factor on each piece, from the cells' `volume` in lengthscales.

        The variance of a piece's mean is exact. That of the rest is as for an even lengthscale.
        """
        pieces = self.domain.pieces
        assert pieces is not None
        of_cell = pieces.of_vertex[self._corners[0]]
        volumes = pieces.totals(volume, of_cell)
        c = (pieces.volumes / volumes) ** (2 / self.domain.dim)
        c *= pieces.totals(volume * share**2, of_cell) / volumes
        modes = (pieces.counts / (1 + c[:, None] * pieces.nodes) ** 2).sum(axis=1)
        return scales_for(modes * pieces.totals(noise, pieces.of_vertex) / volumes**2)

    def _lumped(self, by_cell: Tensor) -> Tensor:
        every = pt.concatenate([by_cell] * len(self._corners))
        return pt.zeros(self.domain.n, "float64")[self._corners.ravel()].inc(every)

    def _stiffness(self, conductance: Tensor, inverse: Any) -> Tensor:
        n, dim = self.domain.n, self.domain.dim
        # The gradient of each corner's hat function along the edges, and the pairs of corners.
        gradients, (i, j) = np.vstack([-np.ones(dim), np.eye(dim)]), np.triu_indices(dim + 1)
        products = (gradients[i, :, None] * gradients[j, None, :]).reshape(len(i), -1)
        terms = conductance * (products @ inverse.reshape((-1, dim**2)).T)
        ends = self._corners[i], self._corners[j]
        keys = self.pattern.rows * n + self.pattern.columns
        places = np.maximum(*ends) * n + np.minimum(*ends)
        return pt.zeros(len(keys), "float64")[keys.searchsorted(places.ravel())].inc(terms.ravel())

    def color(self, z: Tensor, *parameters: Tensor) -> Tensor:
        K, W = parameters
        return self.pattern.solve(K, z / pt.sqrt(W))

    def whiten(self, x: Tensor, *parameters: Tensor) -> Tensor:
        K, W = parameters
        return self.pattern.times(K, x) * pt.sqrt(W)

    def times_covariance(self, b: Tensor, *parameters: Tensor) -> Tensor:
        K, W = parameters
        return self.pattern.solve(K, self.pattern.solve(K, b) / W)

    def logdet(self) -> LogDeterminant:
        K, W = self.parameters
        return LogDeterminant(-2 * self.pattern.logdet(K) - pt.log(W).sum(), as_float64(0.0))


@dataclass(frozen=True)
class _OperatorVertices(Vertices):
    def part(self) -> Part:
        return OperatorPart(*_lower_triangle(self.domain), self.domain.places)


class _OperatorResolution(Resolution):
    """Judges each cell by its own lengthscale. A barrier has no data, and may be coarse."""

    def __init__(self, operator: Operator, spectrum: Spectrum, bounds: Bounds) -> None:
        excess = pt.sqrt(operator.squared_edges * (UNRESOLVED**-0.5 - 1))
        if operator.barrier is not None:
            excess *= ~operator.barrier.cells
        # It is held for every cell at every draw.
        self._by_cell = excess.astype("float32")
        super().__init__(operator.domain, spectrum, bounds_within(excess, bounds))

    def _excess(self, at_draws: AtDraws) -> Floats:
        return np.median(at_draws(self._by_cell), axis=0)


class OperatorKernel(MeshKernel):
    """The covariance of an `operator`'s field."""

    def __init__(self, operator: Operator, spectrum: Spectrum, bounds: Bounds) -> None:
        super().__init__(operator.domain, spectrum, bounds)
        self._operator, self.resolution = operator, _OperatorResolution(operator, spectrum, bounds)

    def basis(self) -> Vertices:
        return _OperatorVertices(self.domain, self.domain.digest, self._fields)

    def values(self, amplitude: Tensor) -> Tensor:
        K, W = self._operator.parameters
        return pt.concatenate([K, W / amplitude])
