"""The base of priors that are one PyMC distribution, and the tools that they are built with."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import Op

from ..._engine.parts.constraints import Constraints
from ..._engine.parts.sparse import GivenPart
from ..._graph.tools.substitution import with_inputs
from ..._graph.tools.tensors import Tensor, as_float64
from ..affine.maps import AffineMap
from ..affine.tracing import Tracer
from ..latent.problem import PlainPart
from .base import Candidate, InSymbols, LatentPrior


def parameters(rv: Tensor) -> list[Tensor]:
    """Return the parameters of a distribution."""
    return list(rv.owner.op.dist_params(rv.owner))


def unless(valid: Tensor) -> Tensor:
    """Return a log density that is zero if all entries are `valid`, and otherwise ``-inf``."""
    return pt.switch(pt.all(valid), 0.0, -np.inf)


class Latents:
    """New latent variables `x`, in the shape of the distribution `rv` whose value is `symbol`."""

    def __init__(self, name: str, rv: Tensor, symbol: Tensor, tracer: Tracer) -> None:
        self.name, self.rv, self._symbol, self.tracer = name, rv, symbol, tracer
        self.example, self.terms = tracer.example, tracer.terms
        self.shape, self.size = self.example.shape(symbol), self.example.size(symbol)
        self.span = slice(self.terms.size, self.terms.size + self.size)
        self.x = tracer.symbol_for(self.terms.new_latents(self.size), self.shape, [name])

    def require(self, means: Sequence[Tensor], scales: Sequence[Tensor]) -> None:
        """Refuse other Gaussian variables that set `scales`, or in which `means` are not affine."""
        self.tracer.require(self.name, means, scales)

    def define(self, value: Tensor) -> None:
        """Say what the variable is: an affine function of `x`."""
        self.tracer.define(self._symbol, value)

    def given(
        self, left: AffineMap, right: AffineMap, constraints: Any = None, pinned: Any = ()
    ) -> PlainPart:
        """Return the part whose precision is ``left.T @ right``, for two affine maps."""
        rows, columns, entries = self.terms.gram(left, right, self.span)
        if constraints is not None:
            pinned = np.array(pinned, np.int64)
            constraints = Constraints(constraints, pinned, np.flatnonzero(rows == columns)[pinned])
        return PlainPart(GivenPart(rows, columns, self.size, constraints), entries)

    def from_innovations(self, innovations: Sequence[tuple[Tensor, Tensor]]) -> LatentPrior:
        """Return the prior under which each of these deviations is normal with its sd."""
        self.define(self.x)
        maps, terms, constant = [self.terms.constant([])], [], 0.0
        for deviation, sd in innovations:
            mapping = self.tracer.affine_map(white := deviation / sd)
            latents = self.terms.latent[mapping.indices]
            if (latents >= self.span.start).all():
                maps.append(mapping)
            else:
                terms.append(-(white**2) / 2)
            repeats = self.example.size(white) // self.example.size(sd)
            constant += unless(sd > 0) - repeats * pt.log(as_float64(sd)).sum()
        mapping = self.terms.stacked(maps)
        return LatentPrior([self.given(mapping, mapping)], constant, terms)

    def times(self, mapping: AffineMap, scalar: Tensor) -> AffineMap:
        """Return `mapping` times a number, which may depend on the parameters."""
        if self.example.is_fixed(scalar):
            return mapping * self.example.value(scalar).item()
        return self.terms.scaled(mapping, self.terms.factor(scalar, 1).repeat(mapping.shape[0]))


class Distribution(Candidate):
    """A free variable whose Op is an `op_type`. A subclass sets that, and writes `build`."""

    op_type: ClassVar[type[Op]]

    @classmethod
    def find(cls, model: pm.Model) -> Iterator[Candidate]:
        return (cls(rv) for rv in model.free_RVs if isinstance(rv.owner.op, cls.op_type))

    def prior(self, in_symbols: InSymbols, tracer: Tracer) -> LatentPrior:
        symbol, *inputs = in_symbols([self.rv, *self.rv.owner.inputs])
        return self.build(Latents(self.name, with_inputs(self.rv, inputs), symbol, tracer))

    @abstractmethod
    def build(self, own: Latents) -> LatentPrior:
        """Define the variable by ``own.x``, and return the prior of that, given ``own.rv``."""
