"""Wavelet transforms of fields, and compressed covariances for fixed numbers.

For a model on scattered points, use `pymc_gf.Wavelet` as the method.
"""

from ._compressed import CompressedCovariance, compress, local_averages
from ._contour import contour_sqrt
from ._periodic import PeriodicSplines
from ._samplets import Samplets

__all__ = [
    "CompressedCovariance",
    "PeriodicSplines",
    "Samplets",
    "compress",
    "contour_sqrt",
    "local_averages",
]
