"""Chebyshev series of a sparse symmetric matrix whose spectrum lies in [-1, 1]."""

from .recurrence import series
from .tiling import Tiles, tile
from .traces import probe_traces

__all__ = ["Tiles", "probe_traces", "series", "tile"]
