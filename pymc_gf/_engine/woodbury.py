"""Terms of low rank, kept out of a sparse factor: constraints, and rows that read many sites.

With ``H0 = L @ L.T`` and ``B = C @ inv(L).T``, the matrix ``H0 + C.T @ C`` is
``L @ (I + B.T @ B) @ L.T``. The root of the middle rescales white noise along the rows of ``B``.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._algebra.elimination import Cholesky, Design
from .._numerics.jit import Bools, Floats, Ints
from .._numerics.pairs import running_total

# A Gram matrix is far quicker than an SVD. Beyond this trace, as for constraints, rounding would
# move its small eigenvalues by more than 1e-7.
_MOST_TRACE = 1e9


class WideRows(NamedTuple):
    """Some data rows of a design."""

    rows: Ints
    of_matrix: Ints  #: Their rows of ``A``, one for each predictor.
    is_entry: Bools  #: For each entry of ``A``, whether it is theirs.
    rest: Design  #: The design in which they are empty.

    @classmethod
    def of(cls, design: Design, rows: Ints) -> "WideRows":
        width, counts = design.predictors, np.diff(design.start)
        is_wide = np.zeros(len(counts), bool)
        is_wide[of_matrix := (width * rows[:, None] + np.arange(width)).ravel()] = True
        is_entry = np.repeat(is_wide, counts)
        rest = Design(running_total(counts * ~is_wide), design.columns[~is_entry], width)
        return cls(rows, of_matrix, is_entry, rest)

    def roots(self, A: Any, weights: Floats) -> tuple[Floats, Floats]:
        """Return batches ``P`` and ``N`` for which their term is ``P.T @ P - N.T @ N``."""
        spectrum, axes = np.linalg.eigh(np.nan_to_num(weights[self.rows]))
        dense = A[self.of_matrix].toarray().reshape(*spectrum.shape, -1)
        scales = axes.swapaxes(1, 2) * np.sqrt(np.abs(spectrum))[..., None]
        roots = scales * dense if spectrum.shape[1] == 1 else scales @ dense
        return roots[spectrum > 0], roots[spectrum < 0]


class _Rescaling(NamedTuple):
    """The symmetric root of ``inv(I + sign * B.T @ B)``."""

    B: Floats
    sign: int
    axes: Floats  #: The eigenvectors of ``B @ B.T``.
    precisions: Floats  #: Of white noise, along each.

    def __call__(self, Z: Floats) -> Floats:
        root = np.sqrt(self.precisions)
        scaled = Z @ self.B.T @ self.axes * (self.sign / (root + self.precisions))
        return Z - scaled @ self.axes.T @ self.B


def _spectrum(B: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and eigenvectors of ``B @ B.T``."""
    if not np.trace(gram := B @ B.T) < _MOST_TRACE:
        axes, lengths, _ = np.linalg.svd(B, full_matrices=False)
        return lengths**2, axes
    spectrum, axes = linalg.eigh(gram, driver="evd", check_finite=False)
    return np.maximum(spectrum, 0), axes


class Updated:
    """The factor of ``H0 + added.T @ added - removed.T @ removed``, from that of ``H0``.

    If `ok` is false, nothing else may be used.
    """

    def __init__(self, factor: Cholesky, added: Floats, removed: Floats) -> None:
        self._factor, self._rescalings, self.ok = factor, list[_Rescaling](), True
        for sign, rows in ((1, added), (-1, removed)):
            if len(rows) and self.ok:
                if not np.isfinite(B := self.solve_lower(rows)).all():
                    self.ok = False
                    break
                spectrum, axes = _spectrum(B)
                self._rescalings.append(_Rescaling(B, sign, axes, 1 + sign * spectrum))
                self.ok = bool((self._rescalings[-1].precisions > 0).all())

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
        steps = self._rescalings
        right = np.vstack([self._color(step.axes.T @ step.B, i) for i, step in enumerate(steps)])
        changes = np.concatenate([-step.sign / step.precisions for step in steps])
        return changes[:, None] * right, right

    def added_from_correction(self) -> Floats:
        """Return ``M`` with ``added @ inv(H) = M @ right``, if nothing was removed."""
        [step] = self._rescalings
        return step.axes / step.precisions
