"""H2-matrices on nested polynomial bases of variable order, after Dölz."""

from .basis import NestedBasis, nested_trees, polynomial_basis
from .matrix import H2Space, interpolate_kernel
from .reduction import reduce_levels

__all__ = [
    "H2Space",
    "NestedBasis",
    "interpolate_kernel",
    "nested_trees",
    "polynomial_basis",
    "reduce_levels",
]
