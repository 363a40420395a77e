"""The step methods by which `pm.sample` runs our chains, and so serves all of its keywords."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from .._numerics import threads
from .exact import ExactSampler
from .explore import Coordinates
from .outputs import Outputs
from .plain import PlainSampler
from .short_cut import ShortCut

_STATS: dict[str, Any] = {
    "accepted": (bool, []),
    "lp": (np.float64, []),
    "log_weight": (np.float64, []),
    "diverging": (bool, []),
    "gradients": (np.int64, []),
}


class _ChainStep(BlockedStep):
    """Hands on the draws of a `sampler`, which keeps its own state."""

    default_blocked = True

    def __init__(self, vars: Any, sampler: Any, tune: int, draws: int) -> None:
        self.vars, self._sampler = vars, sampler
        self._lengths, self.rng = (tune, tune + draws), np.random.default_rng()
        self._chain: Iterator[Any] | None = None

    def reset_tuning(self) -> None:
        """PyMC calls this before each of the chains that it runs one after another."""
        self._chain = None

    @abstractmethod
    def _convert(self, draw: Any) -> tuple[Mapping[str, Any], dict[str, Any]]:
        """Return the values of the variables by name, and the statistics."""

    def step(self, point: Mapping[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        if self._chain is None:
            self._chain = self._sampler.chain(self.rng, *self._lengths)
        with threads.single_blas(), np.errstate(all="ignore"):
            values, stats = self._convert(next(self._chain))
        return {name: values[name].astype(old.dtype) for name, old in point.items()}, [stats]


class SurrogateStep(_ChainStep):
    """For a model in which nothing is integrated out."""

    name = "surrogate"
    stats_dtypes_shapes: ClassVar[Any] = _STATS

    def __init__(
        self,
        vars: Any,
        sampler: PlainSampler,
        coordinates: Coordinates,
        tune: int,
        draws: int,
        **kwargs: Any,
    ) -> None:
        super().__init__(vars, sampler, tune, draws)
        self._coordinates = coordinates

    def _convert(self, draw: Any) -> tuple[Mapping[str, Any], dict[str, Any]]:
        u, stats = draw
        return self._coordinates.point(u), stats


class IntegratedStep(_ChainStep):
    """Gives each draw as the values of `outputs`."""

    name = "integrated"
    stats_dtypes_shapes: ClassVar[Any] = _STATS | {
        "noise_accepted": (bool, []),
        "n_steps": (np.int64, []),
    }

    def __init__(
        self,
        vars: Any,
        sampler: ExactSampler | ShortCut,
        outputs: Outputs,
        tune: int,
        draws: int,
        **kwargs: Any,
    ) -> None:
        super().__init__(vars, sampler, tune, draws)
        self._outputs = outputs

    def _convert(self, draw: Any) -> tuple[Mapping[str, Any], dict[str, Any]]:
        return self._outputs(draw, self.rng), draw.stats


def stand_in(example: Mapping[str, Any]) -> Any:
    """Return a model with one flat variable for each value in `example`, to record them with.

    A trace of the real model would compile it, and compute each field again from its white noise.
    """
    with pm.Model(model=None) as recorder:
        for name, value in example.items():
            pm.Flat(name, shape=value.shape)
    return recorder
