"""From the latent variables back to the model's own variables."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from ..._engine.system import Priors
from ..._graph.ops.base import PlannedOp
from ..._graph.tools.evaluate import Simulator
from ..._graph.tools.programs import program
from ..._graph.tools.tensors import Program, Tensor
from ..._numerics.jit import Floats, Ints
from ..affine.maps import Coefficients, ParametricMap


class Affine(NamedTuple):
    """A tensor that is affine in the latent variables."""

    map: ParametricMap
    shape: tuple[int, ...]
    dtype: str
    zero_sum_axes: int = 0

    def __call__(self, coefficients: Floats, X: Floats) -> Floats:
        values = self.map(coefficients, X).reshape(len(X), *self.shape)
        for axis in range(-self.zero_sum_axes, 0):
            values = values - values.mean(axis=axis, keepdims=True)
        return values.astype(self.dtype, copy=False)


class _OnDemand:
    """Stands for the coefficients. Those that are NaN among the `cheap` ones need the `whole`."""

    def __init__(self, cheap: Floats, whole: Callable[[], Floats]) -> None:
        self._cheap, self._whole = cheap, cache(whole)

    def __getitem__(self, used: Ints) -> Floats:
        found = self._cheap[used]
        return self._whole()[used] if np.isnan(found).any() else found


class Batch(NamedTuple):
    """Some draws of the latent variables at one value of the parameters."""

    X: Floats
    coefficients: Floats
    priors: Callable[[], Priors]
    priors_are_ready: bool  #: Otherwise asking for them costs a factorisation of each part.


class WhiteNoise(ABC):
    """Finds the white noise that drives a field."""

    #: What it needs of the parameters.
    tensors: Sequence[Tensor] = ()
    #: Whether it takes a factorisation, which depends on `tensors` alone, and is quick after that.
    is_costly = False

    @abstractmethod
    def __call__(self, batch: Batch, *arrays: Any) -> Floats:
        """Return the noise of each draw, given the values of `tensors`."""


class Noise(NamedTuple):
    """A free variable that is white noise."""

    find: WhiteNoise
    tensors: Sequence[Tensor]  #: Those of `find`, in the value variables.
    shape: tuple[int, ...]
    dtype: str


@dataclass
class Variables:
    """Computes the variables that are not sampled. Its tensors are in the `sampled` ones."""

    sampled: Sequence[Tensor]
    free: list[str]  #: The names of the free variables among them.
    coefficients: Coefficients
    factors: Sequence[Tensor]
    affine: dict[str, Affine]
    noise: dict[str, Noise]
    #: The variables that no data depend on. They also read the symbols in `parents`.
    draws: dict[str, Tensor]
    parents: dict[Tensor, Affine]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _factors(self) -> Program:
        return program(self.sampled, self.factors)

    @cached_property
    def _cheap_factors(self) -> Program:
        """Gives NaN for those that take a factorisation, which as a rule only the data read."""

        def is_costly(factor: Tensor) -> bool:
            return any(isinstance(node.op, PlannedOp) for node in toposort([factor]))

        cheap = [pt.constant(np.nan) if is_costly(one) else one for one in self.factors]
        return program(self.sampled, cheap)

    @cached_property
    def _for_noise(self) -> dict[str, Program]:
        return {name: program(self.sampled, own.tensors) for name, own in self.noise.items()}

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator([*self.sampled, *self.parents], list(self.draws.values()))

    def __call__(
        self,
        point: Sequence[Any],
        X: Floats,
        priors: Callable[[], Priors],
        priors_are_ready: bool,
        names: Collection[str] | None,
        rng: np.random.Generator | None,
    ) -> dict[str, Any]:
        wanted = {*self.affine, *self.noise, *self.draws} if names is None else set(names)
        evaluate = self.coefficients.evaluate
        coefficients: Any = _OnDemand(
            evaluate(self._cheap_factors(*point)), lambda: evaluate(self._factors(*point))
        )
        found = {name: own(coefficients, X) for name, own in self.affine.items() if name in wanted}
        batch = Batch(X, coefficients, priors, priors_are_ready)
        for name, own in self.noise.items():
            if name in wanted:
                white = own.find(batch, *self._for_noise[name](*point))
                found[name] = white.reshape(len(X), *own.shape).astype(own.dtype, copy=False)
        if not wanted.isdisjoint(self.draws):
            rng = np.random.default_rng(rng)
            parents = [own(coefficients, X) for own in self.parents.values()]
            draws = [
                self._simulator(rng, *point, *(parent[i] for parent in parents))
                for i in range(len(X))
            ]
            stacked = zip(self.draws, map(np.stack, zip(*draws, strict=True)), strict=True)
            found.update((name, values) for name, values in stacked if name in wanted)
        return found
