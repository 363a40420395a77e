"""Products and solves with a lower triangular band matrix, as `_algebra.banded` stores it."""

from dataclasses import dataclass

from ..._algebra import banded
from ..._numerics.jit import Floats
from ..tools.tensors import Tensor
from .base import Bars, HostOp, Input, Named, Output, Results


@dataclass(frozen=True)
class _Banded(HostOp):
    inverse: bool
    transposed: bool = False

    inputs = Input("bands"), Input("X")
    outputs = (Output("Y", "X"),)

    def compute(self, bands: Floats, X: Floats) -> Results:  # type: ignore[override]
        return {"Y": (banded.solve if self.inverse else banded.product)(bands, X, self.transposed)}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        X_bar = _Banded(self.inverse, not self.transposed)(inputs.bands, bars.Y)
        pair = (-X_bar, outputs.Y) if self.inverse else (bars.Y, inputs.X)
        return {"bands": _Outer()(inputs.bands, *pair[:: -1 if self.transposed else 1]), "X": X_bar}


class _Outer(HostOp):
    inputs = Input("like", smooth=False), Input("left"), Input("right")
    outputs = (Output("bands", "like"),)

    def compute(self, like: Floats, left: Floats, right: Floats) -> Results:  # type: ignore[override]
        return {"bands": banded.outer(left, right, len(like))}


def _matrix(bands: Tensor) -> Tensor:
    """PyMC gives the parameters of a distribution leading axes of length one."""
    return bands.reshape(tuple(bands.shape)[-2:]) if bands.ndim > 2 else bands


def band_product(bands: Tensor, X: Tensor) -> Tensor:
    """Return ``matrix @ X``."""
    return _Banded(inverse=False)(_matrix(bands), X)


def band_solve(bands: Tensor, X: Tensor) -> Tensor:
    """Return ``inv(matrix) @ X``."""
    return _Banded(inverse=True)(_matrix(bands), X)
