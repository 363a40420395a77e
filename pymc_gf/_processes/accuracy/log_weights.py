"""Differences of log densities at many draws, from their values at a few where they are smooth."""

from collections.abc import Iterable

import numpy as np

from ..._numerics.jit import Floats
from ..._numerics.statistics.interpolation import Acceptance, Combination, Memo, interpolate
from ..base.posterior import Evaluator, Point, as_rows
from .report import HARMLESS_SPREAD

# Nodes at the edges of the posterior show a tail, and the second degree shows a bend. These two
# rules are in nats, in root mean square over the draws.
_CURVES = Acceptance(least_degree=2, most_degree=4, settled=0.02)
# A plane may miss its test by a sixth of the sd at which a check fails.
_PLANE = Acceptance(least_degree=1, most_degree=1, tests=1, tolerance=HARMLESS_SPREAD / 6)
# Either also passes an error or a change of this share of the log weights' sd.
_SHARE = 0.25
# More parameters need too many nodes, and the few draws of a quick check allow only a plane.
_MOST_NUMBERS, _LEAST_FOR_CURVES = 10, 15


class ValuesAtDraws:
    """One number at each of the `points`, which the `evaluator` computes when it is asked for."""

    def __init__(self, evaluator: Evaluator, points: list[Point], label: str, shown: bool) -> None:
        def evaluate(draws: list[int]) -> list[Floats]:
            return [value for [value] in evaluator.over([points[k] for k in draws], label, shown)]

        self.names, self.points, self.at = evaluator.names, points, Memo(evaluate)


@np.errstate(invalid="ignore")
def log_weights(
    better: ValuesAtDraws, worse: ValuesAtDraws | None, may_interpolate: bool
) -> Floats:
    """Return `better` less `worse` at every point, by a polynomial if one is accurate."""
    points, names = better.points, sorted({*better.names, *(worse.names if worse else ())})
    count, is_plane = len(points), len(points) < _LEAST_FOR_CURVES
    rule, most_nodes = (_PLANE, count - 2) if is_plane else (_CURVES, count * 2 // 5)

    def at(draws: Iterable[int]) -> Floats:
        return np.subtract(better.at(draws), worse.at(draws) if worse else 0.0)

    def fit(combination: Combination) -> Floats:
        return combination.weights @ at(combination.nodes)

    def norm(combination: Combination, logs: Floats) -> float:
        size, known = np.sqrt(np.mean(fit(combination) ** 2)), at(combination.nodes)
        is_small = size < _SHARE * logs.std()
        logs[combination.nodes] = known  # A test draw keeps its true value.
        # If the values at hand alone make the check fail, the others could only say by how much.
        must_fail = is_plane and len(known) * known.var() > count * HARMLESS_SPREAD**2
        return 0.0 if is_small or must_fail else size

    found = None
    if may_interpolate and sum(np.size(points[0][name]) for name in names) <= _MOST_NUMBERS:
        found = interpolate(as_rows(points, names), most_nodes, rule, fit, norm)
    return at(range(count)) if found is None else found
