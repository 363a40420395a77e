"""Large Gaussian random fields for PyMC."""

from importlib.metadata import version as _version

from . import cov, ops, priors
from ._methods.dense import Dense
from ._methods.hmatrix import HMatrix
from ._methods.sparse import SparseCholesky
from ._models.factorize import Factorization, factorize
from ._models.latent import Latent
from ._models.marginal import Marginal
from ._models.multiscale import PrecisionFactorization, factorize_precision, sparse_pca
from .cov._sphere import sphere_points

__all__ = [
    "Dense",
    "Factorization",
    "HMatrix",
    "Latent",
    "Marginal",
    "PrecisionFactorization",
    "SparseCholesky",
    "cov",
    "factorize",
    "factorize_precision",
    "ops",
    "priors",
    "sparse_pca",
    "sphere_points",
]
__version__ = _version("pymc_gf")
