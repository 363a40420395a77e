"""Smooth functions of the parameters at many draws, from their values at a few of those draws."""

from collections.abc import Callable, Iterable
from itertools import combinations_with_replacement
from math import comb
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..jit import Floats, Ints

T = TypeVar("T")


class Combination(NamedTuple):
    """For each of some `draws`, a weighted sum of a function's values at the `nodes`."""

    draws: Ints
    nodes: Ints
    weights: Floats  #: Shape (draws, nodes).

    def error_at(self, tests: Ints) -> "Combination":
        """Return this interpolant of all draws, less the function itself, at the draws `tests`."""
        weights = np.hstack([self.weights[tests], -np.eye(len(tests))])
        return Combination(tests, np.append(self.nodes, tests), weights)


class Acceptance(NamedTuple):
    """Which polynomials `interpolate` tries, and when it accepts one."""

    least_degree: int
    most_degree: int
    central: bool = False  #: As in `Interpolator`.
    #: A polynomial passes if its error at so many further draws is below `tolerance`.
    tests: int = 0
    tolerance: float = 0.0
    #: If this is given, the degree rises from the least, and one that changes the result by less
    #: passes with no test. Otherwise only the highest degree is tried.
    settled: float | None = None
    most_change: float = np.inf  #: A degree that changes the result by more is not worth a test.


def interpolate(
    points: Floats,
    most_nodes: int,
    rule: Acceptance,
    fit: Callable[[Combination], T],
    norm: Callable[[Combination, T], float],
) -> T | None:
    """Return what `fit` makes of the first polynomial that passes, or None if none does.

    `norm` gives the size of an error or a change, beside such a result. NaN never passes.
    """
    through = Interpolator(points, most_nodes, rule.most_degree, rule.tests, rule.central)
    degrees = range(rule.least_degree, through.degree + 1)
    for degree in degrees[-1:] if rule.settled is None else degrees:
        result, change = fit(polynomial := through.polynomial(degree)), 0.0
        if rule.settled is not None:
            change = norm(through.change(degree), result)
            if change < rule.settled:
                return result
        is_tested = rule.tests and change < rule.most_change
        if is_tested and norm(polynomial.error_at(through.tests(degree)), result) < rule.tolerance:
            return result
    return None


class Memo(Generic[T]):
    """A function's values at some draws. `evaluate` is asked once for each, in batches."""

    def __init__(self, evaluate: Callable[[list[int]], Iterable[T]]) -> None:
        self._evaluate, self.known = evaluate, dict[int, T]()

    def __call__(self, draws: Iterable[int]) -> list[T]:
        draws = list(draws)
        if fresh := [draw for draw in dict.fromkeys(draws) if draw not in self.known]:
            self.known.update(zip(fresh, self._evaluate(fresh), strict=True))
        return [self.known[draw] for draw in draws]


class Interpolator:
    """Polynomials through nodes, which are among the `points`, of shape ``(draws, d)``.

    The polynomials have the highest `degree`, up to `most_degree`, that `most_nodes` determine.
    Each node is the draw at which the earlier ones leave the next term of the polynomial least
    known (Leja's rule). So the nodes of a lower degree come first, and the `tests`, which would be
    the next nodes, are where the error is about largest. `central` nodes keep to the bulk of
    the draws instead, which suits an average over them.
    """

    def __init__(
        self,
        points: Floats,
        most_nodes: int,
        most_degree: int,
        tests: int = 0,
        central: bool = False,
    ) -> None:
        white = whitened(points)
        favour = np.exp(-(white**2).sum(axis=1) / 6) if central else 1.0
        self._dim = dim = white.shape[1]
        self.degree = max(k for k in range(most_degree + 1) if not k or self._size(k) <= most_nodes)
        count, terms = self._size(self.degree), list[Floats]()
        for degree in range(self.degree + 2):
            for axes in combinations_with_replacement(range(dim), degree):
                if len(terms) == count + tests:
                    break
                terms.append(white[:, list(axes)].prod(axis=1))
        # Column k becomes the polynomial that is one at node k, and zero at the earlier nodes.
        self._basis, chosen = np.column_stack(terms), list[int]()
        for k, column in enumerate(self._basis.T):
            chosen.append(node := int(np.abs(favour * column).argmax()))
            # Draws that repeat, or that lie on a curve, may leave a term nothing to add.
            column /= column[node] if abs(column[node]) > 1e-7 else np.inf
            self._basis[:, k + 1 :] -= np.outer(column, self._basis[node, k + 1 :])
        self._nodes, self._tests = np.array(chosen), tests

    def _size(self, degree: int) -> int:
        """Return how many nodes this degree needs."""
        return comb(self._dim + degree, degree)

    def polynomial(self, degree: int) -> Combination:
        """Return the interpolant of this degree, at all draws."""
        count = self._size(degree)
        basis, nodes = self._basis[:, :count], self._nodes[:count]
        at_nodes = np.tril(basis[nodes], -1) + np.eye(count)
        return Combination(np.arange(len(basis)), nodes, np.linalg.solve(at_nodes.T, basis.T).T)

    def change(self, degree: int) -> Combination:
        """Return that interpolant, less the one of the degree before."""
        change = self.polynomial(degree)
        change.weights[:, : self._size(degree - 1)] -= self.polynomial(degree - 1).weights
        return change

    def tests(self, degree: int) -> Ints:
        """Return the draws at which to test this degree."""
        # If the points are all alike there is one node, and any other draw tests it.
        later = self._nodes[self._size(degree) :] if self._dim else np.array([len(self._basis) - 1])
        return later[: self._tests]


def whitened(points: Floats) -> Floats:
    """Return uncorrelated columns of unit variance, without the directions that do not vary."""
    varies = np.ptp(points, axis=0) > 0
    centred = points[:, varies] - points[:, varies].mean(axis=0)
    if not varies.any():
        return centred
    left, spread, _ = np.linalg.svd(centred / centred.std(axis=0), full_matrices=False)
    return left[:, spread > 1e-6 * np.sqrt(len(points))] * np.sqrt(len(points))
