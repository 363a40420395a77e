"""The posterior of a sum of Gaussian parts, on arrays. It knows nothing of PyMC."""
