"""Spectra for fields on meshes: the variance of each eigenfunction of the Laplacian.

Any PyTensor function from a vector of eigenvalues to their variances is a spectrum too.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from ._graph.inputs import as_tensor
from ._graph.tools.evaluate import present_shape
from ._graph.tools.tensors import Tensor
from .cov._base import limited

__all__ = ["Matern"]


def _by_vertex(value: Any, name: str) -> Tensor:
    shape = present_shape(value := as_tensor(value, name))
    return limited(value, name, scalar=len(shape) != 1 or shape == (1,))


class Matern:
    r"""The Whittle-Matern spectrum, with the parameters of ``eta**2 * gf.cov.Matern(d, ls, nu)``.

    .. math:: S(\lambda) = \eta^2 \frac{\Gamma(\nu + d/2)}{\Gamma(\nu)}
        \Bigl(\frac{2\pi\ell^2}{\nu}\Bigr)^{d/2}
        \Bigl(1 + \frac{\ell^2 \lambda}{2\nu}\Bigr)^{-\nu - d/2}

    In flat space the field has that kernel. Within about ``2 * ls`` of a boundary, or where `ls` is
    not small beside the domain, its variance is larger. A small lone piece of a mesh keeps `eta`.

    Parameters
    ----------
    ls : scalar or shape (n,)
    nu : scalar, default 1
    eta : scalar or shape (n,), default 1
        Each may be a model variable. In a `MeshField` with ``nu + dim / 2 = 2``, `ls` and `eta`
        may have a value for each vertex, and so follow covariates.

    Examples
    --------
    >>> import pymc_gf as gf
    >>> spectrum = gf.spectra.Matern(ls=0.3, nu=0.75, eta=2.0)
    """

    def __init__(self, ls: Any, nu: Any = 1.0, eta: Any = 1.0) -> None:
        self.ls, self.nu, self.eta = _by_vertex(ls, "ls"), limited(nu, "nu"), _by_vertex(eta, "eta")

    @property
    def _varies(self) -> bool:
        return bool(self.ls.ndim or self.eta.ndim)

    def _form(self, dim: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return the level, c and alpha of ``level * (1 + c * eigenvalue)**-alpha``."""
        if self._varies:
            raise ValueError(
                "`ls` or `eta` is a vector, which only a `gf.MeshField` takes. Give one number."
            )
        c, alpha = self.ls**2 / (2 * self.nu), self.nu + dim / 2
        gammas = pt.exp(pt.gammaln(alpha) - pt.gammaln(self.nu))
        return self.eta**2 * gammas * (4 * np.pi * c) ** (dim / 2), c, alpha

    def __call__(self, eigenvalue: Any, dim: int = 2) -> Tensor:
        """Return the variance at each `eigenvalue`, on a domain of dimension `dim`."""
        level, c, alpha = self._form(dim)
        return level * (1 + c * eigenvalue) ** -alpha
