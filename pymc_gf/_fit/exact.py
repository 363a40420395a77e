"""The exact sampler: a Markov chain for the true posterior of parameters and unknowns.

It alternates Hamiltonian Monte Carlo on the white noise at fixed parameters, which takes solves
only, with a move of the parameters at fixed noise, which takes one factorisation. The surrogate
and the guide only make it efficient: every move is accepted by the true density.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._engine.system import Priors
from .._numerics.jit import Floats
from . import hamiltonian
from .frame import Frame, Walkers
from .guide import Guide
from .mode import Target
from .proposals import NO_MOVE, proposer
from .surrogate import Surrogate

# If tuning accepts fewer of the surrogate's proposals than this, each draw adds a random walk.
_POOR = 0.45
_WALK_ACCEPTANCE = 0.35


class Draw(NamedTuple):
    """One joint draw."""

    u: Floats
    x: Floats
    priors: Priors | None  #: Those at `u`, if they are at hand.
    stats: dict[str, Any]
    noise: Mapping[str, Floats] = {}  #: Those of the model's white noises that are known already.


class _State(NamedTuple):
    u: Floats
    frame: Frame
    walker: Walkers

    @property
    def logp(self) -> float:
        """The joint log density, but for the noise's standard normal."""
        return self.frame.level + float(self.walker.remainder[0])


@dataclass(frozen=True)
class ExactSampler:
    """Chains start from the `surrogate` and from a row of `noise`, and tune `pace` further."""

    guide: Guide
    surrogate: Surrogate | None  #: None if there are no parameters.
    noise: Floats
    pace: float
    #: The Laplace approximation, if NUTS on it is to propose in place of the surrogate.
    target: Target | None = None

    def _state(self, u: Floats, z: Floats) -> _State | None:
        frame = self.guide.frame(u)
        state = _State(u, frame, frame.walkers(z)) if frame.ok else None
        return state if state is not None and np.isfinite(state.logp) else None

    def _start(self, rng: np.random.Generator) -> _State:
        places = [self.guide.centre] * 20
        if self.surrogate is not None and self.target is None:
            places[:3] = self.surrogate.without_tails().draws(rng, 3)
        for u in places:
            if (state := self._state(u, rng.choice(self.noise)[None])) is not None:
                return state
        raise ValueError(
            "No draw of the integrated variables has a finite density. Use `pm.sample`."
        )

    def _try(
        self, state: _State, u: Floats, log_odds: float, rng: np.random.Generator
    ) -> tuple[_State, float]:
        """Move to `u` or stay. Also return the log ratio of the densities, less `log_odds`."""
        if np.array_equal(u, state.u):
            return state, 0.0
        if (proposal := self._state(u, state.walker.z)) is None:
            return state, -np.inf
        gain = proposal.logp - state.logp - log_odds
        return proposal if -rng.exponential() < gain else state, gain

    def chain(self, rng: np.random.Generator, tune: int, total: int) -> Iterator[Draw]:
        """Yield `total` draws. The first `tune` of them adapt the moves."""
        state, pace, surrogate = self._start(rng), self.pace, self.surrogate
        chances, stride, walks = [], 1.0, False
        propose = None if surrogate is None else proposer(surrogate, self.target, rng)
        for index in range(total):
            rate = 1.5 / (index + 10) ** 0.75 if index < tune else 0.0
            walker, [chance], [moved], steps = hamiltonian.move(
                state.frame, state.walker, pace, rng
            )
            state = before = state._replace(walker=walker)
            if pace:
                pace *= np.exp(2 * rate * (hamiltonian.ACCEPTANCE - chance))
                pace = float(np.clip(pace, 1.0, hamiltonian.MOST_PACE))
            stats = {"accepted": moved, "log_weight": 0.0} | NO_MOVE
            if surrogate is not None and propose is not None:
                move = propose(state.u, index < tune)
                state, gain = self._try(state, move.u, move.log_odds, rng)
                weight = before.logp + gain + move.log_odds - move.log_source
                stats = {"accepted": state is not before, "log_weight": weight} | move.stats
                if index < tune:
                    chances.append(np.exp(min(gain, 0.0)))
                    walks = index >= 10 and bool(np.mean(chances) < _POOR)
                del before
                if walks:
                    state, gain = self._try(state, *surrogate.walk(state.u, stride, rng), rng)
                    stride *= np.exp(2 * rate * (np.exp(min(gain, 0.0)) - _WALK_ACCEPTANCE))
            stats |= {"lp": state.logp, "noise_accepted": moved, "n_steps": steps}
            yield Draw(state.u, state.walker.x[0], state.frame.priors, stats)
