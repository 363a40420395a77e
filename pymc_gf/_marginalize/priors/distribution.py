"""The base of priors that are one PyMC distribution, and the tools that they are built with."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import Op

from ..._engine.parts.constraints import Constraints
from ..._engine.parts.given import GivenPart
from ..._graph.tools.substitution import with_inputs
from ..._graph.tools.tensors import Tensor, as_float64
from ..affine.tracing import Tracer
from ..latent.problem import PlainPart
from .base import Candidate, InSymbols, Prior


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
        self.example, self.atoms = tracer.example, tracer.atoms
        self.shape, self.size = self.example.shape(symbol), self.example.size(symbol)
        self.span = slice(self.atoms.size, self.atoms.size + self.size)
        self.x = tracer.symbol_for(self.atoms.new_unknowns(self.size), self.shape, [name])

    def require(self, means: Sequence[Tensor], scales: Sequence[Tensor]) -> None:
        """Refuse other Gaussian variables that set `scales`, or in which `means` are not affine."""
        self.tracer.require(self.name, means, scales)

    def define(self, value: Tensor) -> None:
        """Say what the variable is: an affine function of `x`."""
        self.tracer.define(self._symbol, value)

    def given(self, left: Any, right: Any, constraints: Any = None, anchors: Any = ()) -> PlainPart:
        """Return the part whose precision is ``left.T @ right``, for two forms."""
        rows, columns, entries = self.atoms.gram(left, right, self.span)
        if constraints is not None:
            anchors = np.array(anchors, np.int64)
            constraints = Constraints(
                constraints, anchors, np.flatnonzero(rows == columns)[anchors]
            )
        return PlainPart(GivenPart(rows, columns, self.size, constraints), entries)

    def from_innovations(self, innovations: Sequence[tuple[Tensor, Tensor]]) -> Prior:
        """Return the prior under which each of these deviations is normal with its sd."""
        self.define(self.x)
        forms, terms, constant = [self.atoms.constant([])], [], 0.0
        for deviation, sd in innovations:
            form = self.tracer.form(white := deviation / sd)
            unknowns = self.atoms.unknown[form.indices]
            if (unknowns >= self.span.start).all():
                forms.append(form)
            else:
                terms.append(-(white**2) / 2)
            repeats = self.example.size(white) // self.example.size(sd)
            constant += unless(sd > 0) - repeats * pt.log(as_float64(sd)).sum()
        form = self.atoms.stacked(forms)
        return Prior([self.given(form, form)], constant, terms)

    def times(self, form: Any, scalar: Tensor) -> Any:
        """Return `form` times a number, which may depend on the parameters."""
        if self.example.is_fixed(scalar):
            return form * self.example.value(scalar).item()
        return self.atoms.scaled(form, self.atoms.factor(scalar, 1).repeat(form.shape[0]))


class Distribution(Candidate):
    """A free variable whose Op is an `op_type`. A subclass sets that, and writes `build`."""

    op_type: ClassVar[type[Op]]

    @classmethod
    def find(cls, model: pm.Model) -> Iterator[Candidate]:
        return (cls(rv) for rv in model.free_RVs if isinstance(rv.owner.op, cls.op_type))

    def read(self, in_symbols: InSymbols, tracer: Tracer) -> Prior:
        symbol, *inputs = in_symbols([self.rv, *self.rv.owner.inputs])
        return self.build(Latents(self.name, with_inputs(self.rv, inputs), symbol, tracer))

    @abstractmethod
    def build(self, own: Latents) -> Prior:
        """Define the variable by ``own.x``, and return the prior of that, given ``own.rv``."""
