"""Ops for fields on meshes: location, Chebyshev series and the cosine transform.

A sparse matrix enters as the five arrays of its tiles, so that these Ops hold no state.
"""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import fft

from .._algebra.chebyshev import Tiles, series
from .._geometry.locate import locate
from .._numerics.jit import Floats
from .host import HostOp, Tensor


class Locate(HostOp):
    """Return the vertices around each point, and their weights."""

    shapes = ((None, None), (None, None))

    @staticmethod
    def compute(vertices: Floats, cells: Floats, points: Floats) -> Any:
        return locate(vertices, cells.astype(np.int64), points)


def cosine_coefficients(values: Floats) -> Floats:
    """Return the Chebyshev coefficients of a function from its values at `chebyshev_nodes`."""
    coefficients = fft.dct(values) / len(values)
    coefficients[0] /= 2
    return coefficients


def chebyshev_nodes(count: int) -> Floats:
    """Return the nodes, falling from 1 to 0 on the unit interval."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2


class Cosine(HostOp):
    """`cosine_coefficients`, or with the setting True its transpose."""

    shapes = (0,)
    smooth_inputs = (0,)

    @staticmethod
    def compute(transposed: bool, values: Floats) -> Any:
        return [fft.dct(values, 3) / len(values) if transposed else cosine_coefficients(values)]

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        return [Cosine(None, not self.settings[0])(*bars)]


class Series(HostOp):
    """Apply a Chebyshev series of a matrix to each row of a batch."""

    shapes = (6,)
    smooth_inputs = (5, 6)

    @staticmethod
    def compute(*arrays: Floats) -> Any:
        *tiles, c, X = arrays
        return [series(Tiles.from_floats(*tiles), c, X, X[:0])[0]]

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        return _SeriesAdjoint()(*inputs, *bars)


class _SeriesAdjoint(HostOp):
    shapes = (5, 6)
    smooth_inputs = (5, 6, 7)

    @staticmethod
    def compute(*arrays: Floats) -> Any:
        *tiles, c, X, bar = arrays
        # The matrix is symmetric, so one recurrence on the cotangent gives both gradients.
        X_bar, products = series(Tiles.from_floats(*tiles), c, bar, X)
        return products.sum(axis=0), X_bar


class _Report(HostOp):
    shapes = ((),)

    @staticmethod
    def compute(name: str, tol: float, error: Floats) -> Any:
        if not error <= tol:
            warnings.warn(
                f"A draw lies outside the range of parameters that the Chebyshev degree covers. If "
                f"`{name}` exceeds {tol:g} after tuning, give `gf.MeshField` wider `bounds`.",
                stacklevel=2,
            )
        return [error.copy()]


def reported(error: Tensor, name: str, tol: float) -> Tensor:
    """Return `error`, with a warning whenever it is evaluated above `tol`."""
    return _Report(None, name, tol)(pt.as_tensor(error))
