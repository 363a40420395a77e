"""Marginalising a PyMC model: which variables are latent Gaussians, and how the data read them.

`screening` first refuses a model that has no posterior, and puts any other in a standard form.
`choice` offers all Gaussian variables to a `marginalizer`, and drops those that it refuses. That
takes each of the `priors` as parts, follows the variables through `affine` steps, and takes what
comes after as `rows`. Any other smooth way to the data is a `forward` model. The result is a
`latent` model on arrays, which must pass the `checks` and a `comparison` with the model's own log
density.
"""

from .choice import marginalize_model, marginalize_pointwise
from .forward.model import Linearization
from .latent.model import LatentModel
from .screening.bounds import discontinuous_terms
from .screening.whole_model import screened_model

__all__ = [
    "LatentModel",
    "Linearization",
    "discontinuous_terms",
    "marginalize_model",
    "marginalize_pointwise",
    "screened_model",
]
