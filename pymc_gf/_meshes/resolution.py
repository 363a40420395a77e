"""Whether a mesh is fine enough for a spectrum, where the field is used."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry import elements
from .domain import Domain
from .expansion import UnknownRange, spectra_in_range

# A cell is coarse if the spectrum keeps this share of its height at a wavenumber of one over the
# cell's edge. For a Matern spectrum in a plane, that is an edge of about half the lengthscale.
_UNRESOLVED = 0.1
# The shares that may lie in coarse cells. A coarse rim is often meant, so area is allowed more.
_MOST_POINTS, _MOST_AREA = 0.1, 0.25


class Resolution:
    """Finds the cells that are too large for a spectrum, over most of its parameters' range."""

    def __init__(self, domain: Domain, spectrum: Any, bounds: Mapping[Any, Any]) -> None:
        self._domain, self._spectrum, self._bounds = domain, spectrum, bounds

    @cached_property
    def _coarse(self) -> NDArray[np.bool_]:
        """For each cell, whether it is coarse. None is, if the parameters have no known range."""
        lengths = self._domain.edge_lengths
        try:
            variances, _ = spectra_in_range(self._domain, self._spectrum, self._bounds)
        except UnknownRange:
            return np.zeros(len(lengths), bool)
        tried = np.geomspace(lengths.min(), 1.001 * lengths.max(), 256)
        heights = np.array([variance(np.append(0, tried**-2)) for variance in variances])
        share = np.mean(heights[:, 1:] > _UNRESOLVED * heights[:, :1], axis=0)
        return np.interp(lengths, tried, share) > 0.5

    def warn_if_coarse(self, X: Any = None, name: str = "X") -> None:
        """Warn if coarse cells hold many of the points `X`, or without `X`, much of the mesh."""
        mesh = self._domain.mesh
        if mesh is None or not self._coarse.any():
            return
        if X is None:
            volumes = elements.volumes(elements.spans(mesh.vertices, mesh.cells))
            counted = mesh._in_buffer if mesh._in_buffer.all() else ~mesh._in_buffer
            share = np.average(self._coarse[counted], weights=volumes[counted])
            most, what = _MOST_AREA, "its " + ("length", "area", "volume")[mesh.dim - 1]
        else:
            # A point counts if every corner of its cell belongs to some coarse cell.
            touched = np.zeros(self._domain.n, bool)
            touched[self._domain.position[mesh.cells[self._coarse]]] = True
            share = touched[self._domain.locate(X, name).corners].all(axis=1).mean()
            most, what = _MOST_POINTS, f"the rows of `{name}`"
        if share > most:
            warnings.warn(
                f"The mesh is too coarse for the lengthscale at {share:.0%} of {what}, so the "
                "field's variance and correlations will be off there. Refine it until edges are at "
                "most a third of `ls`.",
                stacklevel=3,
            )
