"""Reading a PyMC model: which variables are Gaussian unknowns, and how the data read them.

`whole_model` first refuses a model that has no posterior, and puts any other in a readable form.
`choice` offers all Gaussian variables to a `reader`, and drops those that it refuses. The reader
takes each prior as parts (`gaussians`, `fields`, `meshes`), follows the variables through affine
steps (`tracing`, `steps`, `forms`), and takes what comes after as `rows`. The result is a `problem`
on arrays, which must pass the `checks` and a `comparison` with the model's own log density.
"""

from .choice import marginalize_model, marginalize_pointwise
from .latent.model import LatentModel
from .screening.bounds import discontinuous_terms
from .screening.whole_model import screened_model

__all__ = [
    "LatentModel",
    "discontinuous_terms",
    "marginalize_model",
    "marginalize_pointwise",
    "screened_model",
]
