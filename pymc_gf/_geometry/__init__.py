"""Points and their hierarchies. Nothing here knows of kernels or of PyMC."""
