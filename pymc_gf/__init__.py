"""Large Gaussian random fields for PyMC."""

from importlib.metadata import version as _version

from . import cov, estimate, likelihoods, ops, plot, priors, spectra, wavelets
from ._answers.predict import predict
from ._answers.validation import cross_validate
from ._cluster.marginal import Marginal
from ._fit.api import fit
from ._graph.labelled import grid_cells
from ._meshes.field import MeshField
from ._meshes.mesh import Mesh
from ._meshes.point_pattern import point_pattern
from ._meshes.shaping import stretch
from ._meshes.sphere import SphereField
from ._methods.adaptive import AdaptiveHMatrix
from ._methods.dense import Dense
from ._methods.hmatrix import HMatrix
from ._methods.sparse import SparseCholesky
from ._methods.wavelet import Wavelet
from ._models.across import AR1, RandomWalk
from ._models.components import sparse_pca
from ._models.factorize import Factorization, factorize
from ._models.laplace import Laplace
from ._models.latent import Latent
from ._models.precision import PrecisionFactorization, factorize_precision
from ._models.report import Check
from ._models.tweedie import Tweedie
from .cov._sphere import sphere_points

__all__ = [
    "AR1",
    "AdaptiveHMatrix",
    "Check",
    "Dense",
    "Factorization",
    "HMatrix",
    "Laplace",
    "Latent",
    "Marginal",
    "Mesh",
    "MeshField",
    "PrecisionFactorization",
    "RandomWalk",
    "SparseCholesky",
    "SphereField",
    "Tweedie",
    "Wavelet",
    "cov",
    "cross_validate",
    "estimate",
    "factorize",
    "factorize_precision",
    "fit",
    "grid_cells",
    "likelihoods",
    "ops",
    "plot",
    "point_pattern",
    "predict",
    "priors",
    "sparse_pca",
    "spectra",
    "sphere_points",
    "stretch",
    "wavelets",
]
__version__ = _version("pymc_gf")
