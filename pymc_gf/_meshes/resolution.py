"""Whether a mesh is fine enough for a spectrum, where the field is used."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._geometry import elements
from .._graph.sums.part_kernel import AtDraws, Coarseness
from .._numerics.jit import Floats
from .domain import Domain
from .expansion import UnknownRange, spectra_in_range, variance_function

# A cell is coarse if the spectrum keeps this share of its height at a wavenumber of one over the
# cell's edge. For a Matern spectrum in a plane, that is an edge of about half the lengthscale.
UNRESOLVED = 0.1
# The shares that may lie in coarse cells. A coarse rim is often meant, so area is allowed more.
_MOST_POINTS, _MOST_AREA = 0.1, 0.25
_FINE = Coarseness(0.0, _MOST_POINTS, "the mesh")


class Resolution:
    """Finds the cells that are too large for a spectrum, at most values of its parameters."""

    def __init__(self, domain: Domain, spectrum: Any, bounds: Mapping[Any, Any]) -> None:
        self._domain, self._spectrum, self._bounds = domain, spectrum, bounds

    @cached_property
    def _tried(self) -> Floats:
        """Lengths that span those of the edges."""
        lengths = self._domain.edge_lengths
        return np.geomspace(lengths.min(), 1.001 * lengths.max(), 256)

    @property
    def _eigenvalues(self) -> Floats:
        return np.append(0, self._tried**-2)

    def _coarse_cells(self, heights: Floats) -> NDArray[np.bool_]:
        """Judge each cell by the `heights` of several spectra at `_eigenvalues`."""
        share = np.mean(heights[:, 1:] > UNRESOLVED * heights[:, :1], axis=0)
        return np.interp(self._domain.edge_lengths, self._tried, share) > 0.5

    def _coarse_in_range(self) -> NDArray[np.bool_]:
        variances, _ = spectra_in_range(self._domain, self._spectrum, self._bounds)
        return self._coarse_cells(np.array([variance(self._eigenvalues) for variance in variances]))

    def _coarse_at(self, at_draws: AtDraws) -> NDArray[np.bool_]:
        heights = variance_function(self._spectrum, self._domain.dim)(self._eigenvalues)
        return self._coarse_cells(at_draws(heights))

    @cached_property
    def _coarse_a_priori(self) -> NDArray[np.bool_]:
        """No cell is, if the parameters have no known range."""
        try:
            return self._coarse_in_range()
        except UnknownRange:
            return np.zeros(len(self._domain.edge_lengths), bool)

    def _coarseness(self, coarse: NDArray[np.bool_], X: Any, name: str) -> Coarseness:
        """Return the share of the points `X` in `coarse` cells, or without `X`, of the mesh."""
        mesh = self._domain.mesh
        if mesh is None or not coarse.any():
            return _FINE
        if X is None or sparse.issparse(X):
            volumes = elements.volumes(elements.spans(mesh.vertices, mesh.cells))
            counted = mesh._in_buffer if mesh._in_buffer.all() else ~mesh._in_buffer
            share = np.average(coarse[counted], weights=volumes[counted])
            return Coarseness(
                share, _MOST_AREA, "its " + ("length", "area", "volume")[mesh.dim - 1]
            )
        # A point counts if every corner of its cell belongs to some coarse cell.
        touched = np.zeros(self._domain.n, bool)
        touched[self._domain.position[mesh.cells[coarse]]] = True
        share = touched[self._domain.locate(X, name).corners].all(axis=1).mean()
        return Coarseness(share, _MOST_POINTS, f"the rows of `{name}`")

    def at_draws(self, X: Any, at_draws: AtDraws) -> Coarseness:
        """Return how coarse the mesh is at `X`, or anywhere, for some draws of the parameters."""
        if self._domain.mesh is None:
            return _FINE
        return self._coarseness(self._coarse_at(at_draws), X, "X")

    def warn_if_coarse(self, X: Any = None, name: str = "X") -> None:
        """Warn if coarse cells hold many of the points `X`, or without `X`, much of the mesh."""
        if self._domain.mesh is None:
            return
        found = self._coarseness(self._coarse_a_priori, X, name)
        if found.share > found.allowed:
            warnings.warn(
                f"The mesh is too coarse for the lengthscale at {found.share:.0%} of {found.of}, "
                "so the field's variance and correlations will be off there. Refine it until edges "
                "are at most a third of `ls`.",
                stacklevel=3,
            )
