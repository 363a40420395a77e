"""Covariances estimated from an ensemble, in linear time and memory, and their use as priors."""

from ._allocation import h2_allocation, wavelet_allocation
from ._h2 import H2Estimator, MultilevelH2Estimator, h2_matrix
from ._operator import Estimate
from ._repair import Repaired
from ._storage import load
from ._wavelet import WaveletEstimator

__all__ = [
    "Estimate",
    "H2Estimator",
    "MultilevelH2Estimator",
    "Repaired",
    "WaveletEstimator",
    "h2_allocation",
    "h2_matrix",
    "load",
    "wavelet_allocation",
]
