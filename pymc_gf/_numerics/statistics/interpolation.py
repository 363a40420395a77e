"""Smooth functions of the parameters at many draws, from their values at a few of those draws."""

from itertools import combinations_with_replacement
from math import comb

import numpy as np

from ..jit import Floats, Ints


class Interpolator:
    """Polynomials through the `nodes`, which are indices of `points`, of shape ``(draws, d)``.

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
        self.degree = max(k for k in range(most_degree + 1) if not k or self.size(k) <= most_nodes)
        count, terms = self.size(self.degree), list[Floats]()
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
        self.nodes: Ints = np.array(chosen[:count])
        self.tests: Ints = np.array(chosen[count:], int)

    def size(self, degree: int) -> int:
        """Return how many nodes this degree needs."""
        return comb(self._dim + degree, degree)

    def weights(self, degree: int) -> Floats:
        """Return the weight of each of this degree's nodes, with shape ``(draws, nodes)``."""
        count = self.size(degree)
        basis = self._basis[:, :count]
        at_nodes = np.tril(basis[self.nodes[:count]], -1) + np.eye(count)
        return np.linalg.solve(at_nodes.T, basis.T).T

    def change(self, degree: int) -> Floats:
        """Return those weights, less the weights of the degree before."""
        weights = self.weights(degree)
        weights[:, : self.size(degree - 1)] -= self.weights(degree - 1)
        return weights


def whitened(points: Floats) -> Floats:
    """Return uncorrelated columns of unit variance, without the directions that do not vary."""
    varies = np.ptp(points, axis=0) > 0
    centred = points[:, varies] - points[:, varies].mean(axis=0)
    if not varies.any():
        return centred
    left, spread, _ = np.linalg.svd(centred / centred.std(axis=0), full_matrices=False)
    return left[:, spread > 1e-6 * np.sqrt(len(points))] * np.sqrt(len(points))
