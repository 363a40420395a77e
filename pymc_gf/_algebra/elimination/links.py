"""Orders of variables from their links alone: by METIS where it is installed, or by distances."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._numerics.jit import Ints

try:
    import pymetis
except ImportError:  # It has no wheel for Windows, or for Linux on Arm.
    pymetis = None  # type: ignore[assignment]

# The far-apart variables from which distances are taken. Four span a plane in several directions.
_LANDMARKS = 4


def has_metis() -> bool:
    return pymetis is not None


def metis_order(links: sparse.csr_array) -> Ints:
    """Return METIS's order of elimination. The `links` are symmetric, and have no diagonal."""
    graph = pymetis.CSRAdjacency(links.indptr, links.indices)
    return np.asarray(pymetis.nested_dissection(graph)[0], np.int64)


def halve(links: sparse.csr_array, portable: bool) -> Ints:
    """Return the half that each variable is in, 0 or 1, so that few `links` join the halves.

    A `portable` result is the same on every machine, whatever is installed.
    """
    if has_metis() and not portable:
        graph = pymetis.CSRAdjacency(links.indptr, links.indices)
        return np.asarray(pymetis.part_graph(2, graph, recursive=True).vertex_part)
    size, links = links.shape[0], links.astype(np.float64)

    def steps_from(source: np.intp) -> Ints:
        steps = csgraph.dijkstra(links, indices=source, unweighted=True)
        return np.nan_to_num(steps, posinf=-1).astype(np.int64)

    # The pieces lie one after another, so that only the middle one is cut.
    piece = csgraph.connected_components(links, directed=False)[1]
    nearest = steps_from(np.argmax(piece == np.sort(piece)[size // 2]))
    distances: list[Ints] = []
    for _ in range(_LANDMARKS):
        distances.append(steps_from(nearest.argmax()))
        nearest = np.min(distances, axis=0)
    # Each cut lies between two landmarks, or round one.
    cuts = []
    for one, other in combinations_with_replacement(distances, 2):
        cuts.append(half := np.ones(size, np.int64))
        half[np.lexsort((other, other - one, piece))[: size // 2]] = 0
    return min(cuts, key=lambda half: half @ (links @ (1 - half)))
