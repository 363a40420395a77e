"""The exact Cholesky factor of any sparse matrix whose unknowns have places, and its adjoint."""

from .dissection import Dissection, symmetric_from_half
from .frontal import Cholesky

__all__ = ["Cholesky", "Dissection", "symmetric_from_half"]
