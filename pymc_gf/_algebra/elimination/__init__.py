"""The exact Cholesky factor of a sparse matrix, and its adjoint.

1. `ordering` arranges the variables in a *tree*, so that two which the matrix links lie on one path
   from the root.
2. `dissection` finds each node's *front*: the variables that it owns, and its *boundary*, those of
   its ancestors that its subtree is linked to.
3. `frontal` eliminates the fronts as dense matrices, from the leaves up. It gives small subtrees
   to the compiled loops of `subtrees`, and shares large fronts among the threads.

The matrix is given by its entries, plus ``A.T @ W @ A`` if there is a `Design` ``A``.
"""

from .design import Design
from .dissection import Dissection, Fronts, dissect, find_fronts
from .frontal import Cholesky
from .ordering import Tree, bisect, extend, one_node, side_by_side
from .separators import by_separators
from .symmetric import symmetric_from_half

__all__ = [
    "Cholesky",
    "Design",
    "Dissection",
    "Fronts",
    "Tree",
    "bisect",
    "by_separators",
    "dissect",
    "extend",
    "find_fronts",
    "one_node",
    "side_by_side",
    "symmetric_from_half",
]
