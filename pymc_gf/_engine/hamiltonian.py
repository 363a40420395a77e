"""Split Hamiltonian Monte Carlo on the white noise of a Gaussian approximation.

The standard normal part of the motion is a rotation, which is exact, and the log importance weight
kicks the momentum. That takes solves only. A trajectory is about a quarter turn, after which a
Gaussian has forgotten its start; `steps` is the mean number of leapfrog steps in it.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.jit import Bools, Floats
from .approximation import GaussianApproximation, LatentStates

#: The share of trajectories that tuning aims to accept. A rejection wastes a factorisation too, so
#: it is above the usual 0.65.
ACCEPTANCE = 0.85
#: A posterior that needs more steps has discontinuities, which shorter steps do not help with.
MOST_STEPS = 60.0


class Transition(NamedTuple):
    """The outcome of one trajectory from each state."""

    states: LatentStates
    probability: Floats  #: Of acceptance.
    accepted: Bools
    steps: int


def _noise(rng: np.random.Generator, shape: tuple[int, ...], antithetic: bool) -> Floats:
    if not antithetic:
        return rng.standard_normal(shape)
    half = rng.standard_normal((shape[0] // 2, shape[1]))
    return np.vstack([half, -half])


def _energy(states: LatentStates, momentum: Floats) -> Floats:
    return ((states.z**2).sum(axis=1) + (momentum**2).sum(axis=1)) / 2 - states.log_weight


def transition(
    gaussian: GaussianApproximation,
    states: LatentStates,
    steps: float,
    rng: np.random.Generator,
    antithetic: bool = False,
    quarters: int = 1,
) -> Transition:
    """Follow a trajectory from each state, and accept or reject its end.

    If `antithetic`, the second half of the states gets the opposite momentum of the first. Zero
    `steps` are for a constant weight, which allows an independent draw. Several `quarters` of a
    turn get further where the posterior is wider than its approximation.
    """
    momentum = _noise(rng, states.z.shape, antithetic)
    if not steps:
        always = np.ones(len(momentum))
        return Transition(gaussian.states(momentum), always, always > 0, 0)
    # Steps of varied size get out of places that are too steep for the usual one.
    count = max(1, int(steps * rng.choice([0.85, 1.0, 2.0], p=[0.45, 0.45, 0.1]) + rng.random()))
    angle, count = rng.uniform(0.45, 0.6) * np.pi / count, quarters * count
    # Position and momentum are the real and imaginary parts, so a rotation is one product.
    phase = (states.z + 1j * momentum) * np.exp(-0.5j * angle)
    for step in range(count):
        phase.imag += angle * gaussian.log_weight_gradient(np.ascontiguousarray(phase.real))
        phase *= np.exp(-1j * angle * (1.0 if step < count - 1 else 0.5))
    ends = gaussian.states(np.ascontiguousarray(phase.real))
    gain = np.nan_to_num(_energy(states, momentum) - _energy(ends, phase.imag), nan=-np.inf)
    probability = np.exp(np.minimum(gain, 0.0))
    accepted = rng.random(len(probability)) < probability
    for new, old in zip(ends, states, strict=True):
        new[~accepted] = old[~accepted]
    return Transition(ends, probability, accepted, count)


def warm_up(
    gaussian: GaussianApproximation, count: int, is_exact: bool, rng: np.random.Generator
) -> tuple[LatentStates, float]:
    """Return an even `count` of posterior draws, and the number of steps that suits them.

    They come in nearly antithetic pairs, so that odd terms cancel in an average. The warm-up ends
    after four transitions in which most trajectories were accepted, or after fourteen in all.
    """
    states, steps = gaussian.states(_noise(rng, (count, len(gaussian.mean)), True)), 3.0
    if is_exact:
        return states, 0.0
    good_rounds, stuck = 0, np.ones(count, bool)
    for _ in range(14):
        states, probability, accepted, taken = transition(gaussian, states, steps, rng, True)
        stuck &= ~accepted
        # The share that is rejected grows with the square of the step size.
        wanted = taken * np.sqrt((1 - probability.mean()) / (1 - ACCEPTANCE))
        steps = float(np.clip(np.sqrt(steps * max(wanted, steps / 3)), 1.0, MOST_STEPS))
        if probability.mean() > 0.5:
            good_rounds += 1
            # A draw from the Gaussian can land beyond an edge that the posterior never reaches.
            if stuck.any() and good_rounds == 2:
                sources = rng.choice(np.flatnonzero(~stuck), count)
                states = states.take(np.where(stuck, sources, np.arange(count)))
        if good_rounds == 4:
            break
    return states, steps
