"""Large Gaussian random fields for PyMC."""

from importlib.metadata import version as _version

from . import ops
from ._methods.dense import Dense
from ._methods.hmatrix import HMatrix
from ._models.factorize import Factorization, factorize
from ._models.latent import Latent
from ._models.marginal import Marginal

__all__ = ["Dense", "Factorization", "HMatrix", "Latent", "Marginal", "factorize", "ops"]
__version__ = _version("pymc_gf")
