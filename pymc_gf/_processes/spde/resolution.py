"""Whether a mesh is fine enough for a spectrum, where the field is used."""

import warnings
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._geometry import elements
from ..._graph.gaussian.part_kernel import AtDraws, Coarseness
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats
from ..accuracy.report import refinement_advice
from .domain import Domain
from .expansion import Bounds, Spectrum, UnknownRange, values_in_range, variance_function

# A cell is coarse if the spectrum keeps this share of its maximum at a wavenumber of one over the
# cell's edge. For a Matern spectrum in a plane, that is an edge of about half the lengthscale.
UNRESOLVED = 0.1
# The shares that may lie in coarse cells. A coarse rim is often meant, so area is allowed more.
_MOST_POINTS, _MOST_AREA = 0.1, 0.25
_FINE = Coarseness(0.0, _MOST_POINTS, "the mesh", None)
# A mesher's edges are up to about 1.4 times its `spacing`, so the advice keeps this margin.
_MARGIN = 1.5
# Lengths are tried from this share of the shortest edge, in steps of this ratio.
_SHORTEST, _STEP = 1e-6, 1.01


class Resolution:
    """Finds the cells that are too large for a spectrum, at most values of its parameters."""

    def __init__(self, domain: Domain, spectrum: Spectrum, bounds: Bounds) -> None:
        self._domain, self._spectrum, self._bounds = domain, spectrum, bounds
        #: Only for a mesh that the package chose, which must pass: a further bound on its edges.
        self.longest_edge: Tensor | None = None

    def _excess(self, at_draws: AtDraws) -> Floats:
        """Return each cell's edge over the longest that passes, at most of some draws."""
        lengths = self._domain.edge_lengths
        low, high = np.log([_SHORTEST * lengths.min(), _STEP**2 * lengths.max()])
        tried = np.exp(np.arange(low, high, np.log(_STEP)))
        eigenvalues = np.append(tried**-2, 0)
        variances = at_draws(variance_function(self._spectrum, self._domain.dim)(eigenvalues))
        unresolved = variances[:, :-1] > UNRESOLVED * variances.max(axis=1, keepdims=True)
        if not (coarse := unresolved.mean(axis=0) > 0.5).any():
            return np.zeros(len(lengths))
        return np.full(len(lengths), np.inf) if coarse[0] else lengths / tried[coarse.argmax()]

    @cached_property
    def _excess_a_priori(self) -> Floats:
        """No cell is coarse if the parameters have no known range."""
        try:
            return self._excess(partial(values_in_range, bounds=self._bounds))
        except UnknownRange:
            return np.zeros(len(self._domain.edge_lengths))

    def _spacing(self, excess: Floats) -> float | None:
        """Return a `spacing` at which no cell would be coarse, rounded down to two digits."""
        domain, coarse = self._domain, excess > 1
        longest = float(((domain.edge_lengths * domain.stretch)[coarse] / excess[coarse]).min())
        if not longest:
            return None
        unit = 10 ** (np.floor(np.log10(longest / _MARGIN)) - 1)
        return float(f"{longest / _MARGIN // unit * unit:.2g}")

    def _coarseness(self, excess: Floats, X: Any, name: str) -> Coarseness:
        """Return the share of the points `X` in coarse cells, or without `X`, of the mesh."""
        mesh, coarse = self._domain.mesh, excess > 1
        if mesh is None or not coarse.any():
            return _FINE
        if X is None or sparse.issparse(X):
            volumes = elements.volumes(elements.spans(mesh.vertices, mesh.cells))
            counted = mesh._in_buffer if mesh._in_buffer.all() else ~mesh._in_buffer
            share = np.average(coarse[counted], weights=volumes[counted])
            of = "its " + ("length", "area", "volume")[mesh.dim - 1]
            return Coarseness(share, _MOST_AREA, of, self._spacing(excess))
        # A point counts if every corner of its cell belongs to some coarse cell.
        touched = np.zeros(self._domain.n, bool)
        touched[self._domain.position[mesh.cells[coarse]]] = True
        share = touched[self._domain.locate(X, name).corners].all(axis=1).mean()
        return Coarseness(share, _MOST_POINTS, f"the rows of `{name}`", self._spacing(excess))

    def at_draws(self, X: Any, at_draws: AtDraws) -> Coarseness:
        """Return how coarse the mesh is at `X`, or anywhere, for some draws of the parameters."""
        if self._domain.mesh is None:
            return _FINE
        excess = self._excess(at_draws)
        if self.longest_edge is not None:
            longest = np.median(at_draws(self.longest_edge))
            excess = np.maximum(excess, self._domain.edge_lengths / longest)
        return self._coarseness(excess, X, "X")

    def warn_if_coarse(self, X: Any = None, name: str = "X") -> None:
        """Warn if coarse cells hold many of the points `X`, or without `X`, much of the mesh."""
        if self._domain.mesh is None:
            return
        found = self._coarseness(self._excess_a_priori, X, name)
        if found.share > found.allowed:
            warnings.warn(
                f"The mesh is too coarse for the lengthscale at {found.share:.0%} of {found.of}, "
                "so the field's variance and correlations will be off there. "
                + refinement_advice(found.spacing),
                stacklevel=3,
            )
