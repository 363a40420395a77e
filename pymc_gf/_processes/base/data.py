"""What a process is conditioned on. The attributes of the simple kinds are the keys of `given`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from ..._graph.tools.tensors import Tensor
from ...likelihoods import Likelihood
from ..stacks.stacking import Stacking


@dataclass(frozen=True, eq=False)
class Data:
    """Something that is known at the places `X`. Arrays are kept as the user gave them."""

    X: Any

    def map(self, function: Callable[[Any], Any]) -> Self:
        """Return these data with a `function` applied to each attribute."""
        return replace(self, **{name: function(value) for name, value in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Observations(Data):
    """The data of a marginal likelihood. Missing rows are NaN."""

    y: Any


@dataclass(frozen=True, eq=False)
class GaussianData(Observations):
    sigma: Any  #: The standard deviation of the noise, or its kernel.


@dataclass(frozen=True, eq=False)
class LikelihoodData(Observations):
    likelihood: Likelihood


@dataclass(frozen=True, eq=False)
class FieldData(Data):
    """The field of a prior."""

    f: Tensor


@dataclass(frozen=True, eq=False)
class StoredField(FieldData):
    """A field whose rows are taken from a variable of the model that holds it elsewhere too."""

    stored: Tensor
    stacking: Stacking | None
    index: Any  #: The field of the stack that each row reads, or None if they read all.


@dataclass(frozen=True, eq=False)
class StackData(StoredField):
    """A stack of `Latent` fields, which is stored at the `sites`."""

    stacking: Stacking
    sites: Any
    mean: Tensor  #: The prior mean of what is stored.
