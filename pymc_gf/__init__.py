"""Large Gaussian random fields for PyMC."""

from importlib.metadata import version as _version

from . import cov, estimate, likelihoods, ops, plot, priors, spectra, wavelets
from ._answers.predict.api import predict
from ._answers.validation.api import cross_validate
from ._factorize.components import sparse_pca
from ._factorize.covariance import Factorization, factorize
from ._factorize.precision import PrecisionFactorization, factorize_precision
from ._fit.api import fit
from ._fit.reduced.api import marginalize, recover
from ._formula.api import Model
from ._graph.inputs.labelled import grid_cells
from ._mesh.aggregation import Aggregation
from ._mesh.mesh import Mesh
from ._methods.adaptive import AdaptiveHMatrix
from ._methods.dense import Dense
from ._methods.hmatrix import HMatrix
from ._methods.sparse import SparseCholesky
from ._methods.wavelet import Wavelet
from ._processes.accuracy.report import Check
from ._processes.base.tweedie import Tweedie
from ._processes.laplace import Laplace
from ._processes.latent import Latent
from ._processes.marginal import Marginal
from ._processes.spde.field import MeshField
from ._processes.spde.point_pattern import point_pattern
from ._processes.spde.shaping import stretch
from ._processes.spde.sphere import SphereField
from ._processes.stacks.across import AR1, RandomWalk
from .cov._sphere import sphere_points

__all__ = [
    "AR1",
    "AdaptiveHMatrix",
    "Aggregation",
    "Check",
    "Dense",
    "Factorization",
    "HMatrix",
    "Laplace",
    "Latent",
    "Marginal",
    "Mesh",
    "MeshField",
    "Model",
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
    "marginalize",
    "ops",
    "plot",
    "point_pattern",
    "predict",
    "priors",
    "recover",
    "sparse_pca",
    "spectra",
    "sphere_points",
    "stretch",
    "wavelets",
]
__version__ = _version("pymc_gf")
