"""The pieces of a mesh that is not connected, and the scale that gives each the field's variance.

Nothing flows through a boundary, so a field's noise is trapped in a piece that is small or narrow
beside the lengthscale. Its variance there would grow as one over the piece's volume.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse import csgraph, linalg

from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats, Ints

# Up to this many vertices, all eigenvalues of a piece are computed. Above, only the lowest are.
_MOST_FOR_DENSE, _LOWEST = 300, 40
# Eigenvalues are gathered at nodes that are this far apart in the logarithm, and so many.
_STEP, _NODES = 1 / 3, 112
# A lone piece's lowest positive eigenvalue is at most this many times a typical cell's highest.
# The mesh resolves nothing so fine, so the field is all but constant on such a piece either way.
_MOST_STIFFNESS = 4.0


class Pieces:
    """The connected pieces of a mesh, from its symmetric Laplacian `S` and lumped `mass`.

    A piece with more than half of the volume is the main one, and the others are *lone*. `bounds`
    has each vertex's bound on the eigenvalues.
    """

    def __init__(self, S: sparse.csr_array, mass: Floats, bounds: Floats, dim: int) -> None:
        links = sparse.csr_array((np.ones(S.nnz), S.indices, S.indptr), shape=S.shape)
        labels = csgraph.connected_components(links, directed=False)[1]
        volumes = np.bincount(labels, mass)
        # Two halves are both lone, whatever rounding does to their volumes.
        lone = volumes <= (0.5 + 1e-6) * volumes.sum()
        self.count, self._dim = int(lone.sum()), dim
        #: For each vertex, the number of its lone piece from one, or zero in the main piece.
        self.of_vertex: Ints = (np.cumsum(lone) * lone)[labels]
        self.volumes: Floats = volumes[lone]
        #: For each vertex, the factor on the Laplacian. It is one except in a speck of a piece,
        #: which would otherwise lengthen every series and spoil every sparse precision.
        self.softening: Floats = np.ones(len(mass))
        if self.count:
            found = self._eigenvalues_of(S, bounds)
            typical = np.quantile(bounds, 0.5, weights=mass, method="inverted_cdf")
            factors = np.minimum(1, _MOST_STIFFNESS * typical / np.array([one[0] for one in found]))
            self.softening = np.append(1.0, factors)[self.of_vertex]
            self._eigenvalues = [factor * one for factor, one in zip(factors, found, strict=True)]
            self._largest = float((bounds * self.softening).max())

    def _eigenvalues_of(self, S: sparse.csr_array, bounds: Floats) -> list[Floats]:
        """Return the positive eigenvalues of each lone piece, rising."""
        order = np.argsort(self.of_vertex, kind="stable")
        ends = np.cumsum(np.bincount(self.of_vertex))
        S, bounds = S[order][:, order], bounds[order]
        return [
            _positive_eigenvalues(S[i:j, i:j], bounds[i:j], self._dim) for i, j in pairwise(ends)
        ]

    @cached_property
    def nodes(self) -> Floats:
        """The eigenvalues at which a spectrum is needed, falling to zero."""
        return np.append(self._largest * np.exp(-_STEP * np.arange(_NODES)), 0.0)

    @cached_property
    def counts(self) -> Floats:
        """The number of each lone piece's eigenvalues at each of the `nodes`."""
        piece = np.repeat(np.arange(self.count), [len(one) for one in self._eigenvalues])
        place = np.log(self._largest / np.concatenate(self._eigenvalues)) / _STEP
        share, node = np.modf(place.clip(0, _NODES - 1))
        counts = np.zeros((self.count, _NODES + 1))
        counts[:, -1] = 1
        np.add.at(counts, (piece, node.astype(int)), 1 - share)
        np.add.at(counts, (piece, node.astype(int) + 1), share)
        return counts

    def totals(self, by_item: Tensor, pieces: Ints) -> Tensor:
        """Return the sum over each lone piece, of items that lie in these `pieces`."""
        return pt.zeros(self.count + 1, "float64")[pieces].inc(by_item)[1:]

    def scales(self, variance: Callable[[Floats], Tensor], own: Tensor | None = None) -> Tensor:
        """Return `scales_for` a spectrum. Its `own` variance is by default that in flat space."""
        variances, half = variance(self.nodes), self._dim / 2
        if own is None:
            own = variances @ (_STEP * (self.nodes / (4 * np.pi)) ** half / math.gamma(half))
        return scales_for(pt.dot(self.counts / self.volumes[:, None], variances) / (own + 1e-150))


def scales_for(ratios: Tensor) -> Tensor:
    """Return the factor on the field in each piece, starting with one for the main piece.

    `ratios` has each lone piece's mean variance over the field's own. A large piece, whose ratio
    is near one, is left as it is. The scaled variance is at most 1.69 times the field's own, and
    tends to that own as the piece shrinks.
    """
    return pt.concatenate([np.ones(1), (1 + pt.maximum(ratios - 1, 0) ** 4) ** -0.125])


def _positive_eigenvalues(S: sparse.csr_array, bounds: Floats, dim: int) -> Floats:
    """Return those of a connected piece. The high ones of a large piece follow a power law."""
    n, unit = S.shape[0], float(np.median(bounds))
    # Rounding blurs an eigenvalue by this much, and must not make it negative.
    least = 1e-15 * bounds.max()
    if n <= _MOST_FOR_DENSE:
        return np.maximum(np.linalg.eigvalsh(S.toarray())[1:], least)
    start, shift = np.random.default_rng(0).standard_normal(n), -(n ** (-2 / dim))
    low = linalg.eigsh((S / unit).tocsc(), _LOWEST, sigma=shift, v0=start)[0]
    low = np.maximum(unit * np.sort(low)[1:], least)
    # By Weyl's law, a vertex adds (eigenvalue / bound)**(dim / 2) to their number, up to one.
    tried = np.geomspace(low[-1], max(bounds.max(), 2 * low[-1]), 64)
    number = np.array([np.minimum(one / bounds, 1) ** (dim / 2) @ np.ones(n) for one in tried])
    missing = max(_LOWEST - number[0], 0) * np.linspace(1, 0, len(tried))
    return np.append(low, np.interp(np.arange(_LOWEST, n), number + missing, tried))
