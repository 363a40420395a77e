"""From a posterior to answers: `gf.predict` and `gf.cross_validate`."""

# This makes PyMC's own predictive draws read a trace as `gf.predict` does.
from .predict import predictive  # noqa: F401
