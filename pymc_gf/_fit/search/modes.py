"""The search for every mode that matters, under the Laplace approximation."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._numerics.jit import Floats
from ..._numerics.statistics.optimization import (
    LogDensity,
    NotFiniteError,
    PosteriorMode,
    cached,
    find_mode,
    maximize,
)
from ..choice import Thresholds
from ..progress import announce
from .lengthscales import Lengthscale
from .multifidelity import coarse_to_fine
from .scan import peaks

#: The dispersed starts of a search that can spare them, or that has found no clear mode.
WIDE_SEARCH = 4
# Further starts lie so many sds from the first in each parameter, and at least half as many units.
_SPREAD = 4.0
# In nats: a local maximum so far below the best has no mass that matters, however wide it is.
_NEGLIGIBLE = 12.0
# A mode with a smaller share of the mass would not get one of the default thousand draws.
_LEAST_SHARE = 1e-3
# With more parameters, measuring the curvature costs more than NUTS takes to tune.
_MOST_FOR_CURVATURE = 500
_STAGE = "Finding the modes"


class Search(NamedTuple):
    """Where to look for modes, and on what."""

    starts: Sequence[Floats]
    lengthscales: Sequence[Lengthscale] = ()  #: Each is scanned from every mode that matters.
    dispersed: int = 0  #: How many more starts to take, far from the first.
    coarse: LogDensity | None = None  #: A cheaper density with about the same modes.
    coarse_error: float = 0.0  #: In nats: by how much that may misjudge one mode against another.


class FoundMode(NamedTuple):
    mode: PosteriorMode
    density: LogDensity  #: The cheapest density that is right around it.


def find_modes(density: LogDensity, search: Search, rng: np.random.Generator) -> list[FoundMode]:
    """Return the modes that matter, the heaviest first."""
    announce(_STAGE, "from the start")
    first = search.starts[0]
    if not len(first):
        return [FoundMode(PosteriorMode(first, np.eye(0), 0.0, True), density)]
    if len(first) > Thresholds.surrogate_parameters:
        return [FoundMode(_start_for_nuts(density, first, rng), density)]
    rough: list[PosteriorMode] = []
    if search.coarse is not None:
        with suppress(NotFiniteError):
            rough = _Explorer(search.coarse, search.coarse_error).explore(search)
    if search.coarse is None or not (rough and rough[0].converged):
        return [FoundMode(mode, density) for mode in _Explorer(density).explore(search)]
    exact, cheapest = _Explorer(density), {}
    for done, start in enumerate(rough):
        announce(_STAGE, "correcting the coarse model", done, len(rough))
        corrected, mode = coarse_to_fine(search.coarse, density, start, rng)
        if not exact.is_known(mode.location, mode.log_density):
            exact.modes.append(mode)
            cheapest[id(mode)] = corrected
    return [FoundMode(mode, cheapest[id(mode)]) for mode in exact.heaviest()]


class _Explorer:
    """Collects the modes of a `density`, which may misjudge one by an `error` in nats."""

    def __init__(self, density: LogDensity, error: float = 0.0) -> None:
        self._density, self._error = cached(density), error
        self.modes: list[PosteriorMode] = []

    @property
    def _best(self) -> float:
        return max(mode.log_density for mode in self.modes)

    def is_known(self, theta: Floats, value: float) -> bool:
        """Say whether `theta` is as near to a mode as most of its draws are, and no higher."""
        lower = (mode for mode in self.modes if mode.converged and value < mode.log_density + 1)
        return any(np.sum(mode.standardize(theta) ** 2) < len(theta) + 3 for mode in lower)

    def heaviest(self) -> list[PosteriorMode]:
        """Return the modes that matter, the heaviest first."""
        highest = max(self.modes, key=lambda mode: mode.log_density)
        clear = sorted((mode for mode in self.modes if mode.converged), key=lambda m: -m.log_mass)
        # An unclear mode's curvature says nothing of its mass. It yields only to one as high.
        if not any(mode.log_density > highest.log_density - 1 for mode in clear):
            return [highest]
        least = clear[0].log_mass + np.log(_LEAST_SHARE) - self._error
        return [mode for mode in clear if mode.log_mass > least]

    def _climb(self, start: Floats) -> None:
        """Add the mode that `start` leads to, if it is new and high enough."""
        density = self._density

        def is_known(theta: Floats) -> bool:
            return self.is_known(theta, density(theta)[0])

        end = maximize(density, start, self.heaviest()[0].axes, is_known)
        if not is_known(end) and density(end)[0] > self._best - _NEGLIGIBLE - self._error:
            mode = find_mode(density, end)
            self.modes += [] if is_known(mode.location) else [mode]

    def _from_each(self, starts: Sequence[Floats]) -> None:
        for done, start in enumerate(starts):
            announce(_STAGE, f"from start {done + 1} of {len(starts)}", done, len(starts))
            with suppress(ValueError, np.linalg.LinAlgError):
                self._climb(start)

    def _scan(self, mode: PosteriorMode, lengthscales: Sequence[Lengthscale]) -> None:
        for done, one in enumerate(lengthscales):
            announce(_STAGE, "scanning the lengthscales", done, len(lengthscales))
            with suppress(ValueError, np.linalg.LinAlgError):
                depth = _NEGLIGIBLE + self._error
                self._from_each(peaks(self._density, mode, one, self._best, depth))

    def explore(self, search: Search) -> list[PosteriorMode]:
        """Search from the starts, and on from each mode that matters until none of those is new."""
        start, *others = search.starts
        self.modes.append(first := find_mode(self._density, start))
        # Far from the posterior a model may fail or complain, which says nothing about the fit.
        with warnings.catch_warnings(action="ignore"):
            self._scan(first, search.lengthscales)
            count = max(search.dispersed, 0 if self.heaviest()[0].converged else WIDE_SEARCH)
            self._from_each([*others, *_corners(start, first, count)])
            scanned = {id(first)}
            while new := [m for m in self.heaviest() if m.converged and id(m) not in scanned]:
                scanned.add(id(new[0]))
                self._scan(new[0], search.lengthscales)
        return self.heaviest()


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


def _corners(centre: Floats, mode: PosteriorMode, count: int) -> Floats:
    """Return up to `count` corners of a box, in opposite pairs."""
    spread = _SPREAD * np.clip(np.linalg.norm(mode.axes, axis=1), 0.5, 1e5)
    dim = len(centre)
    signs = linalg.hadamard(1 << (dim - 1).bit_length())[:, :dim].astype(float)
    if dim > 2 * _SPREAD:
        # In many dimensions a corner lies far out, where each step of a long search is slow.
        signs *= np.sqrt(_SPREAD / dim)
    return centre + spread * np.stack([signs, -signs], axis=1).reshape(-1, dim)[:count]
