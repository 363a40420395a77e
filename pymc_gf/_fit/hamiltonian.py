"""Hamiltonian Monte Carlo on a frame's white noise, at the cost of solves only.

The standard normal part of the motion is a rotation, which is exact, and the remainder kicks the
momentum. A quarter turn forgets the start. The *pace* is the number of steps in a quarter turn.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.jit import Floats, Ints
from .frame import Frame, Walkers

#: The share of trajectories that tuning aims to accept.
ACCEPTANCE = 0.85
MOST_PACE = 60.0
_LEAST_ROUNDS, _MOST_ROUNDS = 4, 14


class Trajectory(NamedTuple):
    """The outcome of one move of each walker."""

    walkers: Walkers
    chance: Floats  #: The probability with which each move was accepted.
    moved: Ints
    steps: int


def _noise(rng: np.random.Generator, shape: tuple[int, ...], mirrored: bool) -> Floats:
    if not mirrored:
        return rng.standard_normal(shape)
    half = rng.standard_normal((shape[0] // 2, shape[1]))
    return np.vstack([half, -half])


def _energy(walkers: Walkers, momentum: Floats) -> Floats:
    return ((walkers.z**2).sum(axis=1) + (momentum**2).sum(axis=1)) / 2 - walkers.remainder


def move(
    frame: Frame, walkers: Walkers, pace: float, rng: np.random.Generator, mirrored: bool = False
) -> Trajectory:
    """Move each walker by about a quarter turn, and accept or reject it.

    If `mirrored`, the second half of the walkers gets the opposite momentum of the first. A pace
    of zero is for a constant remainder, which needs no kicks.
    """
    start = _noise(rng, walkers.z.shape, mirrored)
    if not pace:
        return Trajectory(frame.walkers(start), np.ones(len(start)), np.ones(len(start), bool), 0)
    # Steps of varied size get out of places that are too steep for the usual one.
    steps = max(1, int(pace * rng.choice([0.85, 1.0, 2.0], p=[0.45, 0.45, 0.1]) + rng.random()))
    angle = rng.uniform(0.45, 0.6) * np.pi / steps
    # Position and momentum are the real and imaginary parts, so a rotation is one product.
    state = (walkers.z + 1j * start) * np.exp(-0.5j * angle)
    for step in range(steps):
        state.imag += angle * frame.force(np.ascontiguousarray(state.real))
        state *= np.exp(-1j * angle * (1.0 if step < steps - 1 else 0.5))
    ends = frame.walkers(np.ascontiguousarray(state.real))
    gain = np.nan_to_num(_energy(walkers, start) - _energy(ends, state.imag), nan=-np.inf)
    chance = np.exp(np.minimum(gain, 0.0))
    moved = rng.random(len(chance)) < chance
    for new, old in zip(ends, walkers, strict=True):
        new[~moved] = old[~moved]
    return Trajectory(ends, chance, moved, steps)


def warm_up(
    frame: Frame, count: int, gaussian: bool, rng: np.random.Generator
) -> tuple[Walkers, float]:
    """Return an even `count` of draws at the frame's parameters, and the pace that suits them.

    The second half nearly mirrors the first, so that odd terms cancel in an average.
    """
    walkers, pace = frame.walkers(_noise(rng, (count, len(frame.mean)), True)), 3.0
    if gaussian:
        return walkers, 0.0
    good_rounds, stuck = 0, np.ones(count, bool)
    for _ in range(_MOST_ROUNDS):
        walkers, chance, moved, steps = move(frame, walkers, pace, rng, mirrored=True)
        stuck &= ~moved
        # The share that is rejected grows with the square of the step.
        wanted = steps * np.sqrt((1 - chance.mean()) / (1 - ACCEPTANCE))
        pace = float(np.clip(np.sqrt(pace * max(wanted, pace / 3)), 1.0, MOST_PACE))
        if chance.mean() > 0.5:
            good_rounds += 1
            # A draw from the Gaussian can land on a wall that the posterior never reaches.
            if stuck.any() and good_rounds == 2:
                sources = rng.choice(np.flatnonzero(~stuck), count)
                walkers = walkers.take(np.where(stuck, sources, np.arange(count)))
        if good_rounds >= _LEAST_ROUNDS:
            break
    return walkers, pace
