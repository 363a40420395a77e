"""Kernels that PyMC lacks.

They are `pm.gp.cov.Covariance` objects with unit variance: scale, add and multiply them as usual,
with any method or in `pm.gp`. A parameter may be a number or a model variable. A number outside
its range is refused; where a variable leaves its range, the log density is ``-inf``.
"""

from ._isotropic import GeneralizedCauchy, Matern, PoweredExponential, Spherical, Wendland
from ._spacetime import Gneiting
from ._sphere import GreatCircle
from ._varying import NonstationaryMatern, Rotated

__all__ = [
    "GeneralizedCauchy",
    "Gneiting",
    "GreatCircle",
    "Matern",
    "NonstationaryMatern",
    "PoweredExponential",
    "Rotated",
    "Spherical",
    "Wendland",
]
