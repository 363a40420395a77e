"""The exact sampler: a Markov chain for the true posterior of parameters and latent variables.

It alternates Hamiltonian Monte Carlo on the white noise at fixed parameters, which takes solves
only, with a Metropolis move of the parameters at fixed noise, which takes one factorisation. The
surrogate and the Gaussian approximations only make it efficient: the true density judges moves.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._engine import hamiltonian
from ..._engine.approximation import GaussianApproximation, LatentStates
from ..._numerics.jit import Floats
from ..approximations import Approximations, failure_at_centre
from ..surrogate.density import Surrogate
from .draw import Draw, Statistics
from .proposals import Proposal, step_in_one

#: Takes the chain's parameters, and whether it is still tuning.
Proposer = Callable[[Floats, bool], Proposal]

#: The steps of the pilot run, which measure a rate of acceptance to about 0.07.
PILOT_STEPS = 30
# If the pilot accepts a smaller share of the proposals, each draw adds a random walk step, which is
# tuned to the same share. That is the best one for a random walk in few dimensions.
_WALK_ACCEPTANCE = 0.45
# In the log of a scale. A posterior that needs this move is about as wide as its prior.
_RESCALING_STEP = 0.7
# The lengths of the trajectories of a nonlinear model whose chains have mixed badly. After an odd
# number of quarter turns, the directions that are Gaussian have forgotten their start too.
_QUARTERS = 1, 1, 1, 1, 3, 5


class State(NamedTuple):
    theta: Floats
    gaussian: GaussianApproximation
    latent: LatentStates  #: A batch of one.

    @property
    def logp(self) -> float:
        """The joint log density, but for the noise's standard normal."""
        return self.gaussian.log_normalizer + float(self.latent.log_weight[0])


class Tuning(NamedTuple):
    steps: float  #: Leapfrog steps. Zero if the Gaussian approximation is exact.
    stride: float = 0.0  #: Of the random walk, in sds. Zero for none.


class Probabilities(NamedTuple):
    """Those with which the moves of one step were accepted."""

    noise: float
    proposal: float
    walk: float


def adapt(tuning: Tuning, accepted: Probabilities, index: int) -> Tuning:
    """Return the settings after the tuning step `index`, by Robbins and Monro's method."""
    # The gains must add up to infinity and their squares must not. The offset damps the first.
    gain = 3 / (index + 10) ** 0.75
    steps = tuning.steps * np.exp(gain * (hamiltonian.ACCEPTANCE - accepted.noise))
    stride = tuning.stride * np.exp(gain * (accepted.walk - _WALK_ACCEPTANCE))
    return Tuning(steps and float(np.clip(steps, 1.0, hamiltonian.MOST_STEPS)), stride)


@dataclass(frozen=True)
class ExactSampler:
    """Chains start from the `surrogate`, or else the centre, and from a row of `noise`."""

    approximations: Approximations
    noise: Floats
    tuning: Tuning
    surrogate: Surrogate | None
    #: Makes a chain's proposer. It is None if there are no parameters.
    proposer: Callable[[np.random.Generator], Proposer] | None
    #: Whether to add two moves of a single parameter, for chains that have mixed badly.
    has_every_move: bool = False

    def _state(self, theta: Floats, z: Floats) -> State | None:
        gaussian = self.approximations.at(theta)
        state = State(theta, gaussian, gaussian.states(z)) if gaussian.ok else None
        return state if state is not None and np.isfinite(state.logp) else None

    def _metropolis(
        self, state: State, theta: Floats, log_odds: float, rng: np.random.Generator
    ) -> tuple[State, float]:
        """Move to `theta` or stay. Also return the log of the acceptance ratio."""
        if np.array_equal(theta, state.theta):
            return state, 0.0
        if (proposed := self._state(theta, state.latent.z)) is None:
            return state, -np.inf
        log_ratio = proposed.logp - state.logp - log_odds
        return proposed if -rng.exponential() < log_ratio else state, log_ratio

    def _rescaled(self, state: State, rng: np.random.Generator) -> State:
        """Try a step in one parameter, with each part scaled as its prior's geometric mean sd is.

        Where the data fix only signs, as those of separated groups do, this goes any distance.
        """
        assert self.surrogate is not None
        theta, old, column = state.theta.copy(), state.gaussian, rng.integers(len(state.theta))
        theta[column] += _RESCALING_STEP * rng.standard_normal()
        if not (new := self.approximations.at(theta)).ok:
            return state
        sizes = [part.size for part in old.priors.system.parts]
        falls = [a.logdet - b.logdet for a, b in zip(old.priors.each, new.priors.each, strict=True)]
        z = new.whiten(state.latent.x * np.repeat(np.exp(np.divide(falls, sizes) / 2), sizes))
        proposed = State(theta, new, new.states(z))
        log_jacobian = (new.posterior.logdet() - old.posterior.logdet()) / 2
        log_ratio = proposed.logp - state.logp - np.sum(z**2 - state.latent.z**2) / 2 + log_jacobian
        return proposed if -rng.exponential() < log_ratio else state

    def init(self, rng: np.random.Generator) -> State:
        """Return a state with a finite density."""
        starts = (
            [] if self.surrogate is None else list(self.surrogate.without_tails().draws(rng, 3))
        )
        noises = rng.permutation(self.noise)
        starts += [self.approximations.centre] * (len(noises) - len(starts))
        for theta, z in zip(starts, noises, strict=True):
            if (state := self._state(theta, z[None])) is not None:
                return state
        raise failure_at_centre("draw with a finite density")

    def step(
        self, state: State, proposal: Proposal, tuning: Tuning, rng: np.random.Generator
    ) -> tuple[State, Statistics, Probabilities]:
        """Move the white noise, and then the parameters to the `proposal` if that is accepted."""
        is_long = self.has_every_move and state.gaussian.nonlinearity is not None
        quarters = int(rng.choice(_QUARTERS)) if is_long else 1
        moved = hamiltonian.transition(
            state.gaussian, state.latent, tuning.steps, rng, quarters=quarters
        )
        state = state._replace(latent=moved.states)
        log_weight = state.logp + proposal.log_odds - proposal.log_density
        state, log_ratio = self._metropolis(state, proposal.theta, proposal.log_odds, rng)
        accepted, walk_ratio = state.latent is not moved.states, 0.0
        if tuning.stride and self.surrogate is not None:
            theta, log_odds = self.surrogate.walk(state.theta, tuning.stride, rng)
            state, walk_ratio = self._metropolis(state, theta, log_odds, rng)
        if self.has_every_move and self.surrogate is not None:
            theta, log_odds = step_in_one(state.theta, self.surrogate.mode, rng)
            state = self._metropolis(state, theta, log_odds, rng)[0]
            state = self._rescaled(state, rng) if tuning.steps else state
        statistics = Statistics(
            state.logp,
            accepted if self.proposer else bool(moved.accepted[0]),
            log_weight + log_ratio,
            proposal.diverging,
            proposal.gradients,
            bool(moved.accepted[0]),
            moved.steps,
            float(np.sum(state.latent.z**2)) / 2 - state.logp,
        )
        ratios = np.exp(np.minimum([log_ratio, walk_ratio], 0.0))
        return state, statistics, Probabilities(moved.probability[0], *ratios)

    def _run(
        self, rng: np.random.Generator, tune: int, total: int
    ) -> Iterator[tuple[Draw, Probabilities, Tuning]]:
        state, tuning = self.init(rng), self.tuning
        propose = None if self.proposer is None else self.proposer(rng)
        for index in range(total):
            proposal = propose(state.theta, index < tune) if propose else Proposal(state.theta)
            state, statistics, accepted = self.step(state, proposal, tuning, rng)
            tuning = adapt(tuning, accepted, index) if index < tune else tuning
            draw = Draw(state.theta, state.latent.x[0], statistics, state.gaussian.priors)
            yield draw, accepted, tuning

    def chain(self, rng: np.random.Generator, tune: int, total: int) -> Iterator[Draw]:
        """Yield `total` draws. The first `tune` of them adapt the moves."""
        return (draw for draw, _, _ in self._run(rng, tune, total))

    def piloted(self, rng: np.random.Generator) -> tuple["ExactSampler", float]:
        """Return the sampler as a short run has tuned it, and that run's rate of acceptance."""
        run = [(found.proposal, own) for _, found, own in self._run(rng, PILOT_STEPS, PILOT_STEPS)]
        rate = float(np.mean([probability for probability, _ in run]))
        stride = 1.0 if rate < _WALK_ACCEPTANCE else 0.0
        return replace(self, tuning=run[-1][1]._replace(stride=stride)), rate
