"""Moves of the parameters that are reversible for a cheap or approximate density."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt, QuadPotentialFullAdapt
from pytensor.graph.op import Op

from ..._graph.tools.evaluate import QUICK
from ..._numerics.jit import Floats
from ..._numerics.statistics.optimization import LogDensity, PosteriorMode
from ..choice import Thresholds
from ..surrogate.density import Surrogate

#: NUTS doubles a trajectory at most so often, as in PyMC.
MOST_DEPTH = 10
# In sds at the mode. A scale that the data hardly bound from below has a tail about this wide.
_LONGEST_STEP = 6.0


class Proposal(NamedTuple):
    theta: Floats
    log_density: float = 0.0  #: That for which the move is reversible, at `theta`.
    log_odds: float = 0.0  #: That, less the same at the start.
    diverging: bool = False
    gradients: int = 0  #: How many it took.


class Resampling:
    """Nearly independent draws from the surrogate."""

    def __init__(self, surrogate: Surrogate, rng: np.random.Generator) -> None:
        self._surrogate, self._rng = surrogate, rng

    def __call__(self, theta: Floats, tuning: bool) -> Proposal:
        moved = self._surrogate.resample(theta, self._rng)
        here, there = self._surrogate.logp(np.array([theta, moved]))
        return Proposal(moved, there, there - here)


def step_in_one(
    theta: Floats, mode: PosteriorMode, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Return a point that differs in one parameter, and the log odds of the step to its reverse.

    A chain sticks in a tail that the surrogate lacks. So the further a parameter is from the
    `mode`, the likelier it is to be chosen.
    """
    sds = np.linalg.norm(mode.axes, axis=1)

    def chances(point: Floats) -> Floats:
        squares = 1 + ((point - mode.location) / sds) ** 2
        return squares / squares.sum()

    moved, column = theta.copy(), rng.choice(len(theta), p=chances(theta))
    moved[column] += sds[column] * _LONGEST_STEP ** rng.random() * rng.standard_normal()
    return moved, float(np.log(chances(theta)[column] / chances(moved)[column]))


class _ValueAndGradient(Op):
    """Only the value is to be used, and differentiated once."""

    itypes, otypes = (pt.dvector,), (pt.dscalar, pt.dvector)

    def __init__(self, density: LogDensity, mode: PosteriorMode) -> None:
        self._density, self._mode = density, mode

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    # PyTensor 2 knows it by this name.
    L_op = pullback

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        found = self._mode.standardized(self._density, inputs[0])
        outputs[0][0], outputs[1][0] = map(np.asarray, found)


class NoUTurn:
    """PyMC's NUTS on a `density`. Its mass matrix starts as the curvature at the `mode`."""

    def __init__(self, density: LogDensity, mode: PosteriorMode, rng: np.random.Generator) -> None:
        self._density, self._mode, dim = density, mode, len(mode.location)
        self._to_standard = np.linalg.inv(mode.axes)
        with pm.Model(model=None), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
            u = pm.Flat("u", shape=dim)
            pm.Potential("logp", _ValueAndGradient(density, mode)(pt.cast(u, "float64"))[0])
            # Tuning is too short to learn the correlations of more parameters.
            full = dim <= Thresholds.surrogate_parameters
            kind = QuadPotentialFullAdapt if full else QuadPotentialDiagAdapt
            unit = np.eye(dim) if full else np.ones(dim)
            self._step = pm.NUTS(
                potential=kind(dim, np.zeros(dim), unit, 10, rng=rng.spawn(1)[0]),
                target_accept=0.9,
                max_treedepth=MOST_DEPTH,
                early_max_treedepth=MOST_DEPTH - 2,
                rng=rng,
                compile_kwargs={"mode": QUICK},
            )
        self._dtype = u.dtype

    def __call__(self, theta: Floats, tuning: bool) -> Proposal:
        # Another kind of move can lead to where the density fails, and NUTS cannot start there.
        if not np.isfinite(here := self._density(theta)[0]):
            return Proposal(theta, gradients=1)
        self._step.tune = tuning
        start = (self._to_standard @ (theta - self._mode.location)).astype(self._dtype)
        point, [stats] = self._step.step({"u": start})
        moved = theta if np.array_equal(point["u"], start) else self._mode.parameters(point["u"])
        there = float(stats["model_logp"]) + self._mode.log_density
        gradients = int(stats["tree_size"]) + 2
        return Proposal(moved, there, there - here, bool(stats["diverging"]), gradients)
