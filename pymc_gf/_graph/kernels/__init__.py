"""Kernels of `pm.gp.cov` as values at pairs of points, with their geometry and their checks."""
