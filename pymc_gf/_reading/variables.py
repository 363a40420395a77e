"""From the unknowns back to the model's own variables."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from .._graph.evaluate import interpret
from .._graph.host import Tensor
from .._numerics.jit import Floats
from .forms import AffineMap
from .graphs import rebuilt


class Affine(NamedTuple):
    """A variable that is affine in the unknowns."""

    map: AffineMap
    symbol: Tensor
    shape: tuple[int, ...]
    zero_sum_axes: int = 0

    def __call__(self, monomials: Floats, X: Floats) -> Floats:
        values = self.map(monomials, X).reshape(len(X), *self.shape)
        for axis in range(-self.zero_sum_axes, 0):
            values = values - values.mean(axis=axis, keepdims=True)
        return values.astype(self.symbol.dtype, copy=False)


class Variables:
    """Computes the `affine` variables, and then the `draws` of those that no data depend on.

    The draws are tensors in the `sampled` value variables and the symbols of the affine ones.
    """

    def __init__(
        self,
        sampled: Sequence[Tensor],
        free: Sequence[str],
        affine: dict[str, Affine],
        draws: dict[str, Tensor],
    ) -> None:
        self._arguments = sampled, free, affine, draws
        self._sampled, self.affine, self._draws = sampled, affine, draws
        self.free, self.predicted = list(free), list(draws)

    def __reduce__(self) -> tuple[Any, ...]:
        return Variables, self._arguments

    @cached_property
    def _simulator(self) -> tuple[Callable[..., list[Any]], int]:
        draws = list(self._draws.values())
        shared = [v for v in ancestors(draws) if isinstance(v.type, RandomType) and not v.owner]
        generators = [generator.type() for generator in shared]
        inputs = [*self._sampled, *(own.symbol for own in self.affine.values()), *generators]
        draws = rebuilt(draws, dict(zip(shared, generators, strict=True)))
        return interpret(inputs, draws), len(generators)

    def __call__(
        self,
        point: Sequence[Any],
        monomials: Floats,
        X: Floats,
        names: Collection[str] | None,
        rng: np.random.Generator | None,
    ) -> dict[str, Any]:
        wanted = [name for name in (*self.affine, *self._draws) if names is None or name in names]
        drawing = any(name in self._draws for name in wanted)
        found = {
            name: own(monomials, X)
            for name, own in self.affine.items()
            if drawing or name in wanted
        }
        if drawing:
            (simulate, generators), rng = self._simulator, np.random.default_rng(rng)
            each = zip(*found.values(), strict=True)
            draws = [simulate(*point, *given, *rng.spawn(generators)) for given in each]
            found.update(zip(self._draws, map(np.stack, zip(*draws, strict=True)), strict=True))
        return {name: found[name] for name in wanted}
