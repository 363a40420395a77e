"""Moves of the parameters that are reversible for a cheap or approximate density."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt, QuadPotentialFullAdapt
from pytensor.graph.op import Op

from .._graph.evaluate import QUICK
from .._numerics.jit import Floats
from .mode import Target
from .surrogate import MOST_FOR_SURROGATE, Surrogate

#: With a larger sd of its log weights, a surrogate has under a third of its draws accepted.
HOPELESS = 1.3
#: NUTS doubles a trajectory at most so often.
MOST_DEPTH = 10


class Move(NamedTuple):
    """A proposal."""

    u: Floats
    log_source: float  #: The log density of its source there.
    log_odds: float  #: That, less the same at the start.
    diverging: bool = False
    gradients: int = 0  #: How many it took.

    @property
    def stats(self) -> dict[str, Any]:
        return {"diverging": self.diverging, "gradients": self.gradients}


#: The statistics of a draw that took no move.
NO_MOVE = Move(np.empty(0), 0.0, 0.0).stats
#: Those of a draw of the short cut.
UNCORRECTED = {"accepted": True, "log_weight": 0.0} | NO_MOVE
#: Takes the chain's ``u``, and whether it is still tuning.
Proposer = Callable[[Floats, bool], Move]


def proposer(surrogate: Surrogate, target: Target | None, rng: np.random.Generator) -> Proposer:
    """Return one chain's moves: by NUTS on `target`, or without one from the `surrogate`."""
    if target is not None:
        return _NoUTurn(target, surrogate.dim, rng)

    def propose(u: Floats, tuning: bool) -> Move:
        moved = surrogate.move(u, rng)
        here, there = surrogate.logp(np.array([u, moved]))
        return Move(moved, there, there - here)

    return propose


class _ValueAndSlope(Op):
    """Only the value is to be used, and differentiated once."""

    itypes, otypes = (pt.dvector,), (pt.dscalar, pt.dvector)

    def __init__(self, target: Target) -> None:
        self._target = target

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    # PyTensor 2 knows it by this name.
    L_op = pullback

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        for cell, found in zip(outputs, self._target(inputs[0]), strict=True):
            cell[0] = np.asarray(found)


class _NoUTurn:
    """PyMC's NUTS. In ``u``, a unit mass is the curvature at the mode."""

    def __init__(self, target: Target, dim: int, rng: np.random.Generator) -> None:
        self._target = target
        with pm.Model(model=None), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
            u = pm.Flat("u", shape=dim)
            pm.Potential("logp", _ValueAndSlope(target)(pt.cast(u, "float64"))[0])
            # Tuning is too short to learn the correlations of more parameters.
            full = dim <= MOST_FOR_SURROGATE
            kind = QuadPotentialFullAdapt if full else QuadPotentialDiagAdapt
            unit = np.eye(dim) if full else np.ones(dim)
            mass = kind(dim, np.zeros(dim), unit, 10, rng=rng.spawn(1)[0])
            self._step = pm.NUTS(
                potential=mass,
                target_accept=0.9,
                max_treedepth=MOST_DEPTH,
                early_max_treedepth=MOST_DEPTH - 2,
                rng=rng,
                compile_kwargs={"mode": QUICK},
            )
        self._dtype = u.dtype

    def __call__(self, u: Floats, tuning: bool) -> Move:
        # Another kind of move can lead to where the target fails, and NUTS cannot start there.
        if not np.isfinite(here := self._target(u)[0]):
            return Move(u, 0.0, 0.0, gradients=1)
        self._step.tune = tuning
        point, [stats] = self._step.step({"u": u.astype(self._dtype)})
        moved, there = point["u"].astype(np.float64), float(stats["model_logp"])
        gradients = int(stats["tree_size"]) + 2
        return Move(moved, there, there - here, bool(stats["diverging"]), gradients)
