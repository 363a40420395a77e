"""The priors of `gf.MeshField`, as Markov fields at the vertices.

The model's own prior is a Chebyshev series that approximates this field to the `tol` that it was
given. A fractional smoothness is a sum of Markov fields, as in `MeshField.marginal_likelihood`.
"""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from .._algebra.chebyshev import series
from .._engine.mesh_part import Laplacian, MeshPart
from .._engine.sums import Reading
from .._graph.op import PlannedOp
from .._graph.tensors import Tensor, as_float64
from .._meshes.domain import Domain
from .._meshes.series_prior import SeriesPrior
from .._models.records import Record, records_in
from .._numerics.jit import Floats
from .fields import affine_of, read_copies
from .prior import Candidate, InSymbols, Prior
from .problem import PlannedPart
from .tracing import Tracer
from .variables import Affine, Batch, WhiteNoise

# The white noise is refined for this many steps, or until it reproduces the field so closely.
_MOST_STEPS, _CLOSE = 8, 1e-9


class _SeriesNoise(WhiteNoise):
    """Inverts the model's series, by steps of the inverse series that shrink the residual.

    Where the spectrum is below the series' own error, no white noise can reproduce the field.
    """

    def __init__(self, domain: Domain, root: Tensor, inverse: Tensor, colored: Affine) -> None:
        self._domain, self._colored, self.tensors = domain, colored, (root, inverse)

    def _apply(self, coefficients: Floats, Z: Floats) -> Floats:
        return series(self._domain.tiles, np.array(coefficients), Z, Z[:0])[0]

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        root, inverse = arrays
        target = self._colored(batch.monomials, batch.X).reshape(-1, self._domain.n).copy()
        white = self._apply(inverse, target)
        residual = target - self._apply(root, white)
        for _ in range(_MOST_STEPS):
            if np.abs(residual).max() <= _CLOSE * np.abs(target).max():
                break
            change = self._apply(root, step := self._apply(inverse, residual))
            length = (change * residual).sum(axis=1) / ((change**2).sum(axis=1) + 1e-300)
            white, residual = white + length[:, None] * step, residual - length[:, None] * change
        return white


def _series_of(field: Tensor, noise: Tensor) -> Tensor | None:
    """Return the series that is applied to white `noise` on the way to a `field`, if one is."""
    planned = (
        v for v in ancestors([field], [noise]) if v.owner and isinstance(v.owner.op, PlannedOp)
    )
    return next((v for v in planned if noise in ancestors([v])), None)


class _MeshPrior(Candidate):
    def __init__(self, rv: Tensor, record: Record) -> None:
        self.name, self.rv, self._stored = record.name, rv, record.variable
        self._kernel, self._expansion = record.process.kernel, record.data["expansion"]
        self._scope = record.scope
        colored = _series_of(self._stored, rv)
        self.value = rv if colored is None else colored
        self.tolerance = 0.0 if colored is None else self._expansion.tol

    def why_not(self, model: Any) -> str | None:
        try:
            self._kernel.terms()
        except (TypeError, ValueError):
            return (
                "only `gf.spectra.Matern` with a moderate `nu` has a sparse precision. Use that, "
                "or `pm.sample`"
            )
        return super().why_not(model)

    def shape(self, noise: tuple[int, ...]) -> tuple[int, ...]:
        return int(np.prod(noise[:-1])), noise[-1]

    def read(self, in_symbols: InSymbols, tracer: Tracer) -> Prior:
        def own(*tensors: Any) -> list[Tensor]:
            return in_symbols(self._scope.translate([as_float64(tensor) for tensor in tensors]))

        domain, centred = self._kernel.domain, self.value is self.rv
        a, b, c, power = own(*self._kernel.terms())
        symbol, stored = in_symbols([self.value, self._stored])
        tracer.require(self.name, [stored], [a, b, c, power])
        shape, count = tracer.example.shape(symbol), tracer.example.size(a)
        fields = int(np.prod(shape[:-1]))
        make = functools.partial(MeshPart, Laplacian(domain.S, domain.root, domain.places), count)
        part = PlannedPart(make, fields)
        # Centred values are in the mesh's order. The series is in the domain's, and has its scale.
        vertices = domain.position if centred else np.arange(domain.n)
        corners = vertices[:, None] + domain.n * np.arange(count)
        weights = np.ones(corners.shape) * (1.0 if centred else domain.root[:, None])
        form = read_copies(Reading(part.one, corners, weights), fields, 1, tracer)
        tracer.define(symbol, tracer.symbol_for(form, shape, [self.name]))
        noise = None
        if not centred:
            root, inverse = own(self._expansion.root, self._expansion.inverse)
            noise = _SeriesNoise(domain, root, inverse, affine_of(symbol, tracer))
        values = pt.concatenate([pt.stack([power, c]), a, b])
        return Prior([part], values=[values], stored={self.name: stored}, white_noise=noise)


def mesh_fields(model: Any) -> list[Candidate]:
    """Return the fields of the model's `gf.MeshField` priors."""
    return [
        _MeshPrior(record.white_noise, record)
        for record in records_in(model)
        if isinstance(record.process, SeriesPrior) and record.white_noise in model.free_RVs
    ]
