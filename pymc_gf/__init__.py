"""Large Gaussian random fields for PyMC."""

from importlib.metadata import version as _version

from . import cov, estimate, ops, priors, spectra, wavelets
from ._meshes.field import MeshField
from ._meshes.mesh import Mesh
from ._meshes.sphere import SphereField
from ._methods.adaptive import AdaptiveHMatrix
from ._methods.dense import Dense
from ._methods.hmatrix import HMatrix
from ._methods.sparse import SparseCholesky
from ._methods.wavelet import Wavelet
from ._models.factorize import Factorization, factorize
from ._models.latent import Latent
from ._models.marginal import Marginal
from ._models.multiscale import PrecisionFactorization, factorize_precision, sparse_pca
from .cov._sphere import sphere_points

__all__ = [
    "AdaptiveHMatrix",
    "Dense",
    "Factorization",
    "HMatrix",
    "Latent",
    "Marginal",
    "Mesh",
    "MeshField",
    "PrecisionFactorization",
    "SparseCholesky",
    "SphereField",
    "Wavelet",
    "cov",
    "estimate",
    "factorize",
    "factorize_precision",
    "ops",
    "priors",
    "sparse_pca",
    "spectra",
    "sphere_points",
    "wavelets",
]
__version__ = _version("pymc_gf")
