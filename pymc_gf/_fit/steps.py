"""The step methods by which `pm.sample` runs our chains, and so serves all of its keywords."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import BlockedStep

from .._numerics import threads
from .._numerics.jit import Floats
from .exact import Draw, ExactSampler
from .mode import Peak
from .outputs import Outputs
from .short_cut import ShortCut
from .surrogate import Surrogate


class SurrogateStep(ArrayStepShared):
    """Proposes by a move that is reversible for the surrogate, and corrects by the true density."""

    name = "surrogate"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[Any] = {
        "accepted": (bool, []),
        "lp": (np.float64, []),
        "log_weight": (np.float64, []),
    }

    def __init__(
        self, vars: Any, value: Any, peak: Peak, surrogate: Surrogate, **kwargs: Any
    ) -> None:
        super().__init__(vars, {})
        self._value, self._peak, self._surrogate = value, peak, surrogate
        self._last: tuple[Any, float, float] = (None, 0.0, 0.0)

    def _weigh(self, x: Floats, u: Floats) -> tuple[Floats, float, float]:
        with np.errstate(all="ignore"):
            lp = float(
                np.nan_to_num(self._value(x)[0], nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
            )
        return x, lp, lp - self._peak.height - self._surrogate.logp(u[None])[0]

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, list[dict[str, Any]]]:
        centre, axes, _, _ = self._peak
        u = np.linalg.solve(axes, q0.data - centre)
        if not np.array_equal(self._last[0], q0.data):
            self._last = self._weigh(q0.data, u)
        with threads.single_blas():
            moved = self._surrogate.move(u, self.rng)
        proposal, accepted = self._last, False
        if not np.array_equal(moved, u):
            proposal = self._weigh((centre + axes @ moved).astype(q0.data.dtype), moved)
            accepted = -self.rng.exponential() < proposal[2] - self._last[2]
        self._last = proposal if accepted else self._last
        stats = {"accepted": accepted, "lp": self._last[1], "log_weight": proposal[2]}
        return RaveledVars(self._last[0], q0.point_map_info), [stats]


class IntegratedStep(BlockedStep):
    """Hands on the draws of a `sampler`, which keeps its own state, as the values of `outputs`."""

    name = "integrated"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[Any] = SurrogateStep.stats_dtypes_shapes | {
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
        self.vars, self._sampler, self._outputs = vars, sampler, outputs
        self._lengths, self.rng = (tune, tune + draws), np.random.default_rng()
        self._chain: Iterator[Draw] | None = None

    def reset_tuning(self) -> None:
        """PyMC calls this before each of the chains that it runs one after another."""
        self._chain = None

    def step(self, point: Mapping[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        if self._chain is None:
            self._chain = self._sampler.chain(self.rng, *self._lengths)
        with threads.single_blas(), np.errstate(all="ignore"):
            draw = next(self._chain)
            values = self._outputs(draw, self.rng)
        return {name: values[name].astype(old.dtype) for name, old in point.items()}, [draw.stats]


def stand_in(example: Mapping[str, Any]) -> Any:
    """Return a model with one flat variable for each value in `example`, to record them with.

    A trace of the real model would compile it, and compute each field again from its white noise.
    """
    with pm.Model(model=None) as recorder:
        for name, value in example.items():
            pm.Flat(name, shape=value.shape)
    return recorder
