"""A Matern field whose differential operator changes with the place or with the parameters.

In each cell, lengths are measured in lengthscales. In those units the field solves
``u - div(r**2 * grad(u)) = r**(dim / 2) * noise``, where ``r`` is one, or in a barrier its share of
the range. That is the equation of ``nu + dim / 2 = 2``, and one sparse solve gives a draw.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Constant
from scipy import sparse

from .. import spectra
from .._engine.operator_part import OperatorPart
from .._engine.parts import Part
from .._graph.evaluate import interpret, present_shape
from .._graph.sparse_ops import SparsePattern
from .._graph.sums.part_kernel import AtDraws
from .._graph.tensors import Tensor, as_float64
from .._numerics.jit import Ints
from .domain import Domain
from .expansion import LogDeterminant, parameter_range
from .kernel import MeshKernel, Vertices
from .resolution import UNRESOLVED, Resolution
from .roots import Root


class Barrier(NamedTuple):
    cells: NDArray[np.bool_]
    share: Tensor  #: Of the range elsewhere.


def has_operator(domain: Domain, spectrum: Any) -> bool:
    """Say whether a field with this spectrum solves the equation."""
    nu = spectrum.nu if isinstance(spectrum, spectra.Matern) else None
    return domain.mesh is not None and isinstance(nu, Constant) and nu.data + domain.dim / 2 == 2


def _lower_triangle(domain: Domain) -> tuple[Ints, Ints]:
    lower = sparse.tril(domain.S, format="coo")
    order = np.lexsort((lower.col, lower.row))
    return lower.row[order].astype(np.int64), lower.col[order].astype(np.int64)


def _determinant(entries: list[list[Any]]) -> Any:
    """Return it for a small matrix, whose entries are arrays or tensors."""
    if not entries:
        return 1.0
    return sum(entry * _cofactor(entries, 0, j) for j, entry in enumerate(entries[0]))


def _cofactor(entries: list[list[Any]], i: int, j: int) -> Any:
    minor = [row[:j] + row[j + 1 :] for row in entries[:i] + entries[i + 1 :]]
    return -_determinant(minor) if (i + j) % 2 else _determinant(minor)


def _inverse(entries: list[list[Any]]) -> list[list[Any]]:
    determinant, indices = _determinant(entries), range(len(entries))
    return [[_cofactor(entries, j, i) / determinant for j in indices] for i in indices]


def _gram(domain: Domain, anisotropy: Tensor | None) -> list[list[Any]]:
    """Return the products of the edges at each cell's first vertex, with an entry for each cell."""
    edges = [list(edge) for edge in domain.spans.transpose(1, 2, 0)]
    if anisotropy is not None:
        axes = range(len(edges[0]))
        inverse = _inverse([[anisotropy[..., i, j] for j in axes] for i in axes])
        edges = [[sum(row[k] * edge[k] for k in axes) for row in inverse] for edge in edges]
    return [[sum(a * b for a, b in zip(u, v, strict=True)) for v in edges] for u in edges]


class Operator(Root):
    """The root ``inv(K) @ inv(sqrt(W))``. Its `parameters` are the values of an `OperatorPart`."""

    def __init__(
        self,
        domain: Domain,
        spectrum: spectra.Matern,
        anisotropy: Tensor | None = None,
        barrier: Barrier | None = None,
    ) -> None:
        assert domain.mesh is not None
        self.domain, self.barrier, cells, dim = domain, barrier, domain.mesh.cells, domain.dim
        for name in ("ls", "eta"):
            if present_shape(getattr(spectrum, name)) not in [(), (domain.n,), (None,)]:
                raise ValueError(
                    f"`{name}` has shape {present_shape(getattr(spectrum, name))} but the mesh has "
                    f"{domain.n} vertices. Give one number, or one for each vertex."
                )
        self.pattern = SparsePattern(*_lower_triangle(domain), domain.places)
        ls, nu, gram = spectrum.ls, 2 - dim / 2, _gram(domain, anisotropy)
        if ls.ndim:
            ls = pt.exp(pt.log(pt.specify_shape(ls, domain.n))[cells].mean(axis=1))
        c, share = ls**2 / (2 * nu), as_float64(1.0)
        if barrier is not None:
            share = pt.switch(barrier.cells, barrier.share, 1.0)
        volume = _determinant(gram) ** 0.5 / math.factorial(dim) / c ** (dim / 2)
        #: The mean square of each cell's edges, in those units.
        self.squared_edges = (
            (dim + 1) * sum(gram[i][i] for i in range(dim)) - sum(map(sum, gram))
        ) / (c * math.comb(dim + 1, 2))
        entries = self._assembled(volume / (dim + 1), volume * c * share**2, _inverse(gram))
        noise = self._lumped(volume * share**dim / (dim + 1))
        noise *= (4 * np.pi) ** (dim / 2) / math.gamma(nu)
        eta = (spectrum.eta + pt.zeros(domain.n, "float64"))[domain.order]
        scales = eta[self.pattern.rows] * eta[self.pattern.columns]
        self.parameters = entries / scales, eta**2 / noise

    @cached_property
    def _corners(self) -> Ints:
        """The positions of the cells' vertices, with a row for each corner."""
        return self.domain.position[self.domain.mesh.cells].T  # type: ignore[union-attr]

    def _lumped(self, by_cell: Tensor) -> Tensor:
        every = pt.concatenate([by_cell] * len(self._corners))
        return pt.zeros(self.domain.n, "float64")[self._corners.ravel()].inc(every)

    def _assembled(self, mass: Tensor, conductance: Tensor, inverse: list[list[Any]]) -> Tensor:
        """Return the entries of the lumped mass plus the stiffness."""
        rest = [[-sum(row), *row] for row in inverse]
        local = [[-sum(column) for column in zip(*rest, strict=True)], *rest]
        n, places, terms = self.domain.n, [], []
        for i, j in itertools.combinations_with_replacement(range(len(local)), 2):
            ends = self._corners[[i, j]]
            places.append(ends.max(axis=0) * n + ends.min(axis=0))
            terms.append(conductance * local[i][j] + (mass if i == j else 0.0))
        keys = self.pattern.rows * n + self.pattern.columns
        total = pt.zeros(len(keys), "float64")
        return total[keys.searchsorted(np.concatenate(places))].inc(pt.concatenate(terms))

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

    def __init__(self, operator: Operator, spectrum: Any, bounds: Mapping[Any, Any]) -> None:
        super().__init__(operator.domain, spectrum, bounds)
        self._coarse = (1 + 1 / operator.squared_edges) ** -2 > UNRESOLVED
        if operator.barrier is not None:
            self._coarse &= ~operator.barrier.cells

    def _coarse_in_range(self) -> NDArray[np.bool_]:
        given, samples = parameter_range(self._coarse, [], self._bounds)
        evaluate = interpret(given, [self._coarse])
        return np.mean([evaluate(*sample)[0] for sample in samples], axis=0) > 0.5

    def _coarse_at(self, at_draws: AtDraws) -> NDArray[np.bool_]:
        return at_draws(self._coarse).mean(axis=0) > 0.5


class OperatorKernel(MeshKernel):
    """The covariance of an `operator`'s field."""

    def __init__(self, operator: Operator, spectrum: Any, bounds: Mapping[Any, Any]) -> None:
        resolution = _OperatorResolution(operator, spectrum, bounds)
        super().__init__(operator.domain, spectrum, resolution, 1)
        self._operator = operator

    def basis(self) -> Vertices:
        return _OperatorVertices(self.domain, self.domain.digest, 1)

    def values(self, amplitude: Tensor) -> Tensor:
        K, W = self._operator.parameters
        return pt.concatenate([K, W / amplitude])
