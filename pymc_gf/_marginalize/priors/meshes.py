"""The priors of `gf.MeshField`, as Markov fields at the vertices.

If the model's own prior is a Chebyshev series, it approximates this field to the `tol` that it was
given. A fractional smoothness is a sum of Markov fields, as in `MeshField.marginal_likelihood`.
"""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ..._algebra.chebyshev import series
from ..._algebra.chebyshev.extension import AdaptiveSeries
from ..._algebra.elimination import symmetric_from_half
from ..._engine.sums import Projector
from ..._graph.tools.tensors import Tensor, as_float64
from ..._numerics.jit import Floats
from ..._processes.base.records import Record, records_in
from ..._processes.spde.expansion import Expansion
from ..._processes.spde.operator import Operator
from ..._processes.spde.prior import MeshPrior
from ..._processes.spde.roots import SeriesRoot
from ..._processes.spde.stored import MeshData
from ..affine.tracing import Tracer
from ..latent.problem import PlannedPart
from ..latent.variables import Affine, Batch, WhiteNoise
from ..latent.white_noise import unmixed
from .base import Candidate, InSymbols, LatentPrior
from .fields import add_copies, affine_of, with_mixing

# The white noise is refined for this many steps, or until it reproduces the field so closely.
_MOST_STEPS, _CLOSE = 8, 1e-9


class _SeriesNoise(WhiteNoise):
    """Inverts the model's series, by steps of the inverse series that shrink the residual.

    Where the spectrum is below the series' own error, no white noise can reproduce the field.
    """

    def __init__(self, expansion: Expansion, colored: Affine, tensors: list[Tensor]) -> None:
        self._domain, self._most = expansion.domain, expansion.most
        self._colored, self.tensors = colored, tensors

    def _apply(self, coefficients: Floats, Z: Floats) -> Floats:
        return series(self._domain.tiles, coefficients, Z, Z[:0])[0]

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        root, inverse = (AdaptiveSeries.of(one, self._most).coefficients for one in arrays[:2])
        scale, *mixing = arrays[2:]
        target = unmixed(self._colored(batch.coefficients, batch.X), mixing)
        white = self._apply(inverse, target)
        residual = target - self._apply(root, white)
        for _ in range(_MOST_STEPS):
            if np.abs(residual).max() <= _CLOSE * np.abs(target).max():
                break
            change = self._apply(root, step := self._apply(inverse, residual))
            length = (change * residual).sum(axis=1) / ((change**2).sum(axis=1) + 1e-300)
            white, residual = white + length[:, None] * step, residual - length[:, None] * change
        return white / scale


class _OperatorNoise(WhiteNoise):
    def __init__(self, operator: Operator, colored: Affine, tensors: list[Tensor]) -> None:
        self._ends = operator.pattern.rows, operator.pattern.columns
        self._colored, self.tensors = colored, tensors

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        K, W, *mixing = arrays
        operator = symmetric_from_half(np.ascontiguousarray(K), *self._ends, len(W))
        return unmixed(self._colored(batch.coefficients, batch.X), mixing) @ operator * np.sqrt(W)


class VertexField(Candidate):
    """Its value is the model's variable for the vertices, in the mesh's order."""

    is_field = True

    def __init__(self, rv: Tensor, record: Record) -> None:
        self.name, self.rv, self._record = record.name, rv, record
        self._kernel, self._root = record.process.kernel, record.data_as(MeshData).root
        self.value = record.stored
        if self.value is not rv and isinstance(self._root, SeriesRoot):
            self.tolerance = self._root.expansion.tol

    @classmethod
    def find(cls, model: pm.Model) -> list[Candidate]:
        priors = (
            cls(record.white_noise, record)
            for record in records_in(model)
            if isinstance(record.process, MeshPrior) and record.white_noise in model.free_RVs
        )
        # After `pm.do` on a field, its noise drives nothing.
        return [one for one in priors if one.rv in ancestors([one.value])]

    def approximation(self) -> float:
        tol = self._root.expansion.tol if isinstance(self._root, SeriesRoot) else 0.0
        return 2 * tol + self._kernel.error()

    def why_not(self, model: pm.Model) -> str | None:
        if (reason := self._kernel.why_no_part()) is not None:
            return f"{reason}. Use that, or `pm.sample`"
        return super().why_not(model)

    def prior(self, in_symbols: InSymbols, tracer: Tracer) -> LatentPrior:
        def own(*tensors: Any) -> list[Tensor]:
            return in_symbols(self._record.scope.translate([as_float64(one) for one in tensors]))

        domain, basis, stacking = self._kernel.domain, self._kernel.basis(), self._record.stacking
        band = 0 if stacking is None else stacking.band
        whitener = [stacking.whitener] if stacking and band else []
        values, *mixing = own(self._kernel.values(as_float64(1.0)), *whitener)
        symbol, field = in_symbols([self.value, self._record.variable])
        tracer.require(self.name, [field], [values, *mixing])
        shape = tracer.example.shape(symbol)
        part = PlannedPart(basis.part, fields := int(np.prod(shape[:-1])), 1, band)
        corners = domain.position[:, None] + domain.n * np.arange(basis.fields)
        projector = Projector(part.one, corners, np.ones(corners.shape))
        mapping = add_copies(projector, fields, 1, tracer)
        tracer.define(symbol, tracer.symbol_for(mapping, shape, [self.name]))
        stored = {self.name: field, self.value.name: symbol}
        noise: WhiteNoise | None = None
        ordered = symbol[..., domain.order]
        if self.value is not self.rv and isinstance(root := self._root, SeriesRoot):
            colored = affine_of(ordered * domain.root, tracer)
            scale = root.scale(*root.parameters)
            series = own(root.expansion.root, root.expansion.inverse, 1 if scale is None else scale)
            noise = _SeriesNoise(root.expansion, colored, [*series, *mixing])
        elif self.value is not self.rv:
            assert isinstance(self._root, Operator)
            tensors = [*own(*self._root.parameters), *mixing]
            noise = _OperatorNoise(self._root, affine_of(ordered, tracer), tensors)
        values = with_mixing(values, mixing)
        return LatentPrior([part], values=[values], stored=stored, white_noise=noise)
