"""Stage 1: the modes of the parameters' posterior, under the Laplace approximation."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._numerics.jit import Floats
from .._numerics.statistics.optimization import (
    LogDensity,
    NotFiniteError,
    PosteriorMode,
    cached,
    find_mode,
    maximize,
)
from .choice import Thresholds
from .multifidelity import coarse_to_fine

# Further starts lie so many sds from the first in each parameter, and at least half as many units.
_SPREAD = 4.0
# In nats: a local maximum so far below the best mode has no mass that matters.
_NEGLIGIBLE = 12.0
# With more parameters, measuring the curvature costs more than NUTS takes to tune.
_MOST_FOR_CURVATURE = 500


class Modes(NamedTuple):
    """What the search found."""

    each: list[PosteriorMode]  #: The heaviest first.
    density: LogDensity  #: The cheapest density that is right around the first.


def find_modes(
    density: LogDensity,
    coarse: LogDensity | None,
    starts: Sequence[Floats],
    search_widely: bool,
    rng: np.random.Generator,
) -> Modes:
    """Search from each of the `starts`, by way of the `coarse` density if there is one.

    More starts are added to `search_widely`, and if the first leads to no clear mode.
    """
    first, *others = starts
    if not len(first):
        return Modes([PosteriorMode(first, np.eye(0), 0.0, True)], density)
    if len(first) > Thresholds.surrogate_parameters:
        return Modes([_start_for_nuts(density, first, rng)], density)
    cheapest, mode = density, None
    with suppress(NotFiniteError):
        if coarse is not None and (rough := find_mode(coarse, first)).converged:
            cheapest, mode = coarse_to_fine(coarse, density, rough, rng)
    mode = mode or find_mode(density, first)
    if search_widely or not mode.converged:
        others += list(_corners(first, mode))
    modes = _with_other_modes(cached(density), others, mode)
    return Modes(modes, cheapest if modes[0] is mode else density)


def _start_for_nuts(density: LogDensity, start: Floats, rng: np.random.Generator) -> PosteriorMode:
    """Return the mode if the posterior is near it, and otherwise `start` with unit axes.

    The mode of many effects and their scale lies in a narrow neck, where NUTS would stick.
    """
    dim = len(start)
    if dim <= _MOST_FOR_CURVATURE and (mode := find_mode(density, start, rounds=2)).converged:
        errors = [mode.standardized(density, u)[0] + u @ u / 2 for u in rng.normal(size=(9, dim))]
        if np.median(np.abs(errors)) < dim / 10:
            return mode
    if not np.isfinite(value := density(start)[0]):
        raise NotFiniteError
    return PosteriorMode(start, np.eye(dim), value, False)


def _corners(centre: Floats, mode: PosteriorMode) -> Floats:
    """Return up to four corners of a box, in opposite pairs."""
    spread = _SPREAD * np.clip(np.linalg.norm(mode.axes, axis=1), 0.5, 1e5)
    signs = np.array([np.ones(len(centre)), (-1.0) ** np.arange(len(centre))])[: len(centre)]
    if len(centre) > 2 * _SPREAD:
        # In many dimensions a corner lies far out, where each step of a long search is slow.
        signs = signs[:1] * np.sqrt(_SPREAD / len(centre))
    return centre + spread * np.vstack([signs, -signs])


def _with_other_modes(
    density: LogDensity, starts: Sequence[Floats], first: PosteriorMode
) -> list[PosteriorMode]:
    """Return the `first` mode and those that the `starts` lead to, the heaviest first."""
    modes = [first]

    def is_known(theta: Floats) -> bool:
        """Say whether `theta` is as near to a mode as most of that mode's draws are."""
        distances = (np.sum(one.standardize(theta) ** 2) for one in modes if one.converged)
        return any(distance < len(theta) + 3 for distance in distances)

    for start in starts:
        # Far from the posterior a model may fail or complain, which says nothing about the fit.
        with warnings.catch_warnings(action="ignore"), suppress(ValueError, np.linalg.LinAlgError):
            end = maximize(density, start, first.axes, is_known)
            best = max(one.log_density for one in modes)
            if not is_known(end) and density(end)[0] > best - _NEGLIGIBLE:
                other = find_mode(density, end)
                modes += [other] if other.converged and not is_known(other.location) else []
    if not first.converged:
        # Its curvature says nothing of its mass, so it gives way only to a mode that is as high.
        modes = [one for one in modes[1:] if one.log_density > first.log_density - 1] or [first]
    return sorted(modes, key=lambda one: -one.log_mass)
