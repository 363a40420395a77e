"""Fixed, dense terms ``C.T @ C`` of a precision, such as a sum to zero.

In the sparse factor they would make everything one front. So ``H0 = L @ L.T`` is factorised without
them, and they act on its white noise. With ``inv(L) @ C.T = V @ diag(s) @ U.T``, the whole matrix
is ``L @ (I + V @ diag(s**2) @ V.T) @ L.T``, whose root rescales white noise along ``V``.

``H0`` alone may be singular. So a few latent variables are `pinned`: their diagonal entries of Q
are doubled in ``H0``, and a second rescaling takes that away again.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._algebra.elimination import Cholesky
from ..._numerics.jit import Floats, Ints


class Constraints(NamedTuple):
    """What a part adds to its sparse precision."""

    rows: Any  #: ``C``, a sparse matrix with a column for each latent variable.
    pinned: Ints
    pinned_entries: Ints  #: Where the part's entries have the diagonal of each of those.


class _Rescaling(NamedTuple):
    axes: Floats  #: Orthonormal rows.
    precisions: Floats  #: Of white noise, along each.

    def __call__(self, Z: Floats) -> Floats:
        return Z + (Z @ self.axes.T * (self.precisions**-0.5 - 1)) @ self.axes


class Constrained:
    """The factor of ``H0 + added.T @ added - removed.T @ removed``, from that of ``H0``.

    If `ok` is false, nothing else may be used.
    """

    def __init__(self, factor: Cholesky, added: Floats, removed: Floats) -> None:
        self._factor = factor
        self._rescalings: list[_Rescaling] = []
        for sign, rows in ((1, added), (-1, removed)):
            if len(rows):
                _, lengths, axes = np.linalg.svd(self.solve_lower(rows), full_matrices=False)
                self._rescalings.append(_Rescaling(axes, 1 + sign * lengths**2))
        self.ok = all((step.precisions > 0).all() for step in self._rescalings)

    def logdet(self) -> float:
        return self._factor.logdet() + sum(np.log(s.precisions).sum() for s in self._rescalings)

    def solve_lower(self, batch: Floats) -> Floats:
        white = self._factor.solve_lower(batch)
        for rescale in self._rescalings:
            white = rescale(white)
        return white

    def solve_upper(self, batch: Floats) -> Floats:
        return self._color(batch, len(self._rescalings))

    def _color(self, white: Floats, count: int) -> Floats:
        for rescale in reversed(self._rescalings[:count]):
            white = rescale(white)
        return self._factor.solve_upper(white)

    def solve(self, batch: Floats) -> Floats:
        return self.solve_upper(self.solve_lower(batch))

    def correction(self) -> tuple[Floats, Floats]:
        """Return two batches with ``left.T @ right = inv(H) - inv(H0)``."""
        right = np.vstack([self._color(step.axes, i) for i, step in enumerate(self._rescalings)])
        changes = np.concatenate([1 / step.precisions - 1 for step in self._rescalings])
        return changes[:, None] * right, right
