"""The interface of every kind of Gaussian prior that can be integrated out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import pymc as pm

from ..._engine.parts.base import DiagonalPart
from ..._graph.tools.tensors import Tensor
from ..affine import steps
from ..affine.tracing import Tracer
from ..latent.problem import PlainPart, PlannedPart
from ..latent.variables import WhiteNoise
from ..rows import TermRows

#: Returns the model's tensors with a symbol for each free variable and each field.
InSymbols = Callable[[Sequence[Tensor]], list[Tensor]]


class LatentPrior(NamedTuple):
    """The prior of some latent variables. Its tensors are in symbols."""

    parts: Sequence[PlainPart | PlannedPart]
    #: With the parts' own densities and the `terms`, it makes up the log density.
    constant: Tensor = 0.0
    #: Log densities that involve other latent variables or an offset, and so become rows.
    terms: Sequence[Tensor] = ()
    zero_sum_axes: int = 0
    #: By how much that log density exceeds PyMC's, which may be that of another vector.
    excess: Tensor = 0.0
    #: The values of each `PlannedPart`.
    values: Sequence[Tensor] = ()
    #: The affine tensors that a field has in the trace, by name.
    stored: Mapping[str, Tensor] = {}
    white_noise: WhiteNoise | None = None
    #: Rows that are known as such.
    rows: Sequence[TermRows] = ()


class Candidate(ABC):
    """A free variable `rv` that may be integrated out, under the `name` that its user knows."""

    #: Whether its density in the model may be that of white noise, or of an approximation. It is
    #: then compared with the model apart from all other terms, and is never drawn forward.
    is_field = False
    #: The error, relative to the field, to which its white noise is found.
    tolerance = 0.0

    def __init__(self, rv: Tensor) -> None:
        self.name: str = rv.name
        self.rv = rv
        #: The tensor that is affine in the latent variables: `rv`, or what its noise drives.
        self.value = rv

    @classmethod
    @abstractmethod
    def find(cls, model: pm.Model) -> Iterable["Candidate"]:
        """Return the model's variables of this kind."""

    def approximation(self) -> float:
        """Return the known relative gap between the variances of its parts and of the model."""
        return 0.0

    def why_not(self, model: pm.Model) -> str | None:
        """Return why it cannot be integrated out however it is used, and what will work."""
        if model.rvs_to_transforms[self.rv] is not None:
            return "it has a transform of its own. Leave that out, if it is not a constraint"
        return None

    def shape(self, noise: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of `value`, given that of `rv`."""
        return noise

    @abstractmethod
    def prior(self, in_symbols: InSymbols, tracer: Tracer) -> LatentPrior:
        """Return the prior, and tell `tracer` what the symbol of `value` stands for."""


def independent(variances: Tensor, shape: Sequence[int], tracer: Tracer) -> PlainPart:
    """Return the part of independent effects, to whose `shape` the `variances` broadcast."""
    spread = steps.broadcasting(tracer.example.shape(variances), shape)
    values = tracer.terms.parametric(spread @ tracer.affine_map(variances)).offset
    return PlainPart(DiagonalPart(spread.shape[0]), values)
