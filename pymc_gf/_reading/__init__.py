"""Reading a PyMC model: which of its variables are Gaussian unknowns, and how the data read them."""

from .choice import read_model
from .latent_model import Conditional, LatentModel

__all__ = ["Conditional", "LatentModel", "read_model"]
