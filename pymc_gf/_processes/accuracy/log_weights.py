"""Differences of log densities at many draws, from their values at a few where they are smooth."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._numerics.jit import Floats, Ints
from ..._numerics.statistics.interpolation import Interpolator
from ..base.posterior import Evaluator, as_rows
from .report import HARMLESS_SPREAD

# A difference has settled once a degree changes it by less than this many nats, or this share of
# its sd, in root mean square over the draws.
_SETTLED, _SETTLED_SHARE = 0.02, 0.25
# A plane may miss its test by this many nats, a sixth of the sd at which a check fails.
_MOST_MISS = 0.05
_MOST_DEGREE, _MOST_NUMBERS, _LEAST_FOR_CURVES = 4, 10, 15


class AtDraws:
    """One number at each of the `points`, which the `evaluator` computes when it is asked for."""

    def __init__(
        self, evaluator: Evaluator, points: list[dict[str, Any]], label: str, shown: bool
    ) -> None:
        self.names, self.points = evaluator.names, points
        self._evaluator, self._label, self._shown = evaluator, label, shown
        self._known: dict[int, Any] = {}

    def at(self, indices: Sequence[int]) -> Floats:
        if fresh := [index for index in dict.fromkeys(indices) if index not in self._known]:
            found = self._evaluator.over([self.points[k] for k in fresh], self._label, self._shown)
            self._known |= {index: value for index, [value] in zip(fresh, found, strict=True)}
        return np.array([self._known[index] for index in indices])


def log_weights(better: AtDraws, worse: AtDraws | None, interpolate: bool) -> Floats:
    """Return `better` less `worse` at every point.

    With `interpolate` and few parameters, polynomials of rising degree stand in, if they settle.
    """
    points, names = better.points, sorted({*better.names, *(worse.names if worse else ())})

    def at(indices: Any) -> Floats:
        with np.errstate(invalid="ignore"):
            return better.at(indices) - (worse.at(indices) if worse else 0.0)

    if interpolate and sum(np.size(points[0][name]) for name in names) <= _MOST_NUMBERS:
        # The few draws of a quick check allow no more than a plane.
        interpolated = _by_plane if len(points) < _LEAST_FOR_CURVES else _by_polynomials
        if (found := interpolated(at, as_rows(points, names))) is not None:
            return found
    return at(range(len(points)))


def _has_settled(change: Floats, found: Floats, nats: float) -> bool:
    return np.sqrt(np.mean(change**2)) < max(nats, _SETTLED_SHARE * found.std())


def _by_plane(at: Callable[[Ints], Floats], places: Floats) -> Floats | None:
    through = Interpolator(places, len(places) - 2, 1, tests=1)
    if through.degree < 1 or not np.isfinite(values := at(through.nodes)).all():
        return None
    found, tests = through.weights(1) @ values, through.tests
    fits = len(tests) and _has_settled(at(tests) - found[tests], found, _MOST_MISS)
    found[tests] = at(tests)
    # If the values at hand alone make the check fail, the others could only say by how much.
    known = found[np.append(through.nodes, tests)]
    fails = np.sum((known - known.mean()) ** 2) > len(found) * HARMLESS_SPREAD**2
    return found if fits or fails else None


def _by_polynomials(at: Callable[[Ints], Floats], places: Floats) -> Floats | None:
    through = Interpolator(places, len(places) * 2 // 5, _MOST_DEGREE)
    # Nodes at the edges of the posterior show a tail, and the second degree shows a bend.
    for degree in range(2, through.degree + 1):
        if not np.isfinite(values := at(through.nodes[: through.size(degree)])).all():
            break
        found = through.weights(degree) @ values
        if _has_settled(through.change(degree) @ values, found, _SETTLED):
            return found
    return None
