"""The fields of `gf.Latent`, as parts.

The covariance is taken from the model's graph, so it has the plan and the values that `pm.sample`
would use.
"""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors
from scipy import sparse

from ..._engine.layout import Layout
from ..._engine.parts.base import DiagonalPart, FieldPart, Part
from ..._engine.sums import Projector, Sum
from ..._graph.gaussian.base import Gaussian
from ..._graph.gaussian.jitter import without_default
from ..._graph.ops.factor import Color
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.tensors import Tensor
from ..._methods.plan import PrecisionPlan
from ..._numerics.jit import Floats
from ..._processes.base.data import StackData, StoredField
from ..._processes.base.distributions import FieldRV, GaussianRV, StackRV
from ..._processes.base.records import Record, records_in
from ..._processes.base.stand_in import prior_method
from ..affine import steps
from ..affine.example import Example
from ..affine.maps import AffineMap
from ..affine.tracing import Tracer
from ..latent.problem import PlainPart, PlannedPart
from ..latent.variables import Affine, WhiteNoise
from ..latent.white_noise import OfField, OfPosterior, OfSum, OfSumAtRows
from .base import Candidate, InSymbols, LatentPrior, independent
from .repeats import Contrasts, contrasts_within

# Fixed noise up to this share of the kernel's variance is jitter, as the default one is: rows at
# one site then share the field's value.
_JITTER = 1e-5
# As in `HMatrix`, this share of noise that is kept apart joins the kernel, to condition it.
_MOVED = 1e-3
# The white noise of a refined field gives it to this share of its size, under the model's method.
_REFINED_TOLERANCE = 1e-4


class Smooth(NamedTuple):
    """A `Gaussian` less some of its white noise."""

    mapping: AffineMap
    parts: list[PlannedPart]
    values: list[Tensor]  #: Of each part.
    rest: Tensor | None  #: The variance that is left for each row, if any.
    #: If set, the field has each site's mean of the noise, and the `rest` is that of these.
    contrasts: Contrasts | None = None


class _Traced(NamedTuple):
    """A field that has been given its `latents`. Its tensors are in symbols."""

    gaussian: Gaussian
    latents: slice
    pieces: Sequence[Tensor]  #: The smooth one and any white one. The field adds its mean to them.


def can_be_part(gaussian: Gaussian, places: Floats) -> bool:
    layout = gaussian.planner.layout(places)
    return isinstance(layout, Sum) or isinstance(layout.plan, PrecisionPlan)


def _term_part(plan_cache: Any, places: Floats, term: int) -> Part:
    return plan_cache.plan(places).terms[term].projector.part


def _field_part(plan_cache: Any, places: Floats, nugget: Any) -> Part:
    return FieldPart(plan_cache.plan(places).plan, nugget)


def add_copies(projector: Projector, fields: int, copies: int, tracer: Tracer) -> AffineMap:
    """Add the latent variables of a part, and return the map to ``(fields, rows, copies)``."""
    part, corners, weights = projector
    first = part.size * steps.numbered((fields, 1, copies, 1))
    columns, width = first + corners[:, None], corners.shape[1]
    entries = np.broadcast_to(weights[:, None], columns.shape).ravel()
    size, start = fields * copies * part.size, np.arange(0, columns.size + 1, width)
    matrix = sparse.csr_array((entries, columns.ravel(), start), (len(start) - 1, size))
    return matrix @ tracer.terms.new_latents(size)


def add_smooth(
    gaussian: Gaussian,
    fields: int,
    tracer: Tracer,
    band: int = 0,
    jitter_is_noise: bool = False,
    is_latent: bool = False,
) -> Smooth:
    """Return that many `fields` with the covariance of `gaussian`, in symbols.

    With a `band` their parts are stacks, whose values the caller completes. Data need noise, so
    for them `jitter_is_noise`; otherwise it joins the field. If it `is_latent`, the noise that is
    left may be in contrasts.
    """
    places, example = tracer.example.value(gaussian.places), tracer.example
    layout, plan_cache = gaussian.planner.layout(places), gaussian.planner.plan_cache()
    silent = example.is_fixed(gaussian.noise) and not example.value(gaussian.noise).any()
    if isinstance(layout, Layout):
        nugget, values, rest = _divide_noise(gaussian, layout, example, jitter_is_noise)
        contrasts = None
        if is_latent and rest is not None and _folds_site_means(gaussian, layout, example):
            means = gaussian.noise[layout.row_of_site] / layout.root_count**2
            values = gaussian.values[layout.plan.diagonal].inc(means)  # type: ignore[attr-defined]
            contrasts = contrasts_within(layout.site_of_row)
            rest = gaussian.noise[contrasts.rows]
        make = functools.partial(_field_part, plan_cache, places, nugget)
        part = PlannedPart(make, fields, 1, band)
        projector = Projector.one_each(part.one, layout.site_of_row).in_latents()
        mapping = add_copies(projector, fields, 1, tracer)
        return Smooth(mapping, [part], [values], None if silent else rest, contrasts)
    loaded = [term for term in layout.terms if term.copies]
    lengths = [term.projector.part.count for term in layout.terms]
    lengths += [len(places) * term.copies for term in loaded]
    ends = (1 + len(lengths) + np.cumsum([0, *lengths])).tolist()
    pieces = [gaussian.values[i:j] for i, j in pairwise(ends)]
    maps, parts, loadings = [], [], iter(pieces[len(layout.terms) :])
    for index, term in enumerate(layout.terms):
        copies = max(term.copies, 1)
        make = functools.partial(_term_part, plan_cache, places, index)
        parts.append(PlannedPart(make, fields, copies, band))
        mapping = add_copies(term.projector, fields, copies, tracer)
        if term.copies:
            coefficients = tracer.terms.factor(next(loadings), len(places) * copies)
            mapping = tracer.terms.scaled(mapping, np.tile(coefficients, fields))
        maps.append(steps.summing((fields, len(places), copies), -1) @ mapping)
    values = pieces[: len(parts)]
    return Smooth(tracer.terms.total(maps), parts, values, None if silent else gaussian.noise)


def _folds_site_means(gaussian: Gaussian, layout: Layout, example: Example) -> bool:
    """Say if the method approximates the kernel together with the mean noise of repeated rows."""
    exact = gaussian.planner.method._exact_noise and not gaussian.noise_in_kernel  # type: ignore[attr-defined]
    if exact or gaussian.nugget is not None or not layout.has_repeats:
        return False
    noise = example.value(gaussian.noise)
    return np.array_equal(noise, layout.to_rows(noise[layout.row_of_site]))


def _divide_noise(
    gaussian: Gaussian, layout: Layout, example: Example, jitter_is_noise: bool
) -> tuple[Any, Tensor, Any]:
    """Return one field's fixed nugget, its values, and the variance that is left for each row."""
    noise, diagonal = gaussian.noise, layout.plan.diagonal  # type: ignore[attr-defined]
    if gaussian.nugget is not None:
        return gaussian.nugget, gaussian.values, noise
    if not jitter_is_noise and example.is_fixed(given := without_default(noise)):
        variance = example.value(gaussian.values)[diagonal].mean()
        if example.value(given).max() <= _JITTER * variance:
            nugget = noise[layout.row_of_site] / layout.root_count**2
            if example.is_fixed(noise):
                return example.value(nugget), gaussian.values, None
            return 0.0, gaussian.values[diagonal].inc(nugget), None
    method = gaussian.planner.method  # type: ignore[attr-defined]
    is_compressed = gaussian.noise_in_kernel or not method._exact_noise
    share = 1.0 if is_compressed and not layout.has_repeats else _MOVED
    if layout.has_repeats:
        moved = share / pt.zeros(len(diagonal), "float64")[layout.site_of_row].inc(1 / noise)
    else:
        moved = share * noise[layout.row_of_site]
    return 0.0, gaussian.values[diagonal].inc(moved), None if share == 1 else (1 - share) * noise


class LatentField(Candidate):
    """A field of `gf.Latent`, with this `mean` and the covariance of `gaussian`."""

    is_field = True
    #: For correlated fields, the band of their `Stack` and its whitener.
    _band, _mixing = 0, list[Tensor]()

    def __init__(self, rv: Tensor, value: Tensor, gaussian: Gaussian, mean: Tensor) -> None:
        self.name, self.rv, self.value = value.name, rv, value
        self._gaussian, self._mean = gaussian, mean
        #: That of the model's graph. The parts are another's if the field has been refined.
        self._declared = gaussian
        self._places = present_value(gaussian.places)

    @classmethod
    def find(cls, model: pm.Model) -> list["LatentField"]:
        fields: list[LatentField] = []
        for rv in model.free_RVs:
            if isinstance(rv.owner.op, FieldRV):
                gaussian, [mean] = rv.owner.op.setting.unpack(rv.owner.inputs[2:])
                fields.append(LatentField(rv, rv, gaussian, mean))
        for record in records_in(model):
            if record.white_noise not in model.free_RVs:
                continue
            if isinstance(data := record.data, StackData):
                fields += filter(None, [_stack(record, data)])
            elif record.variable in model.deterministics and not isinstance(data, StoredField):
                if isinstance(record.white_noise.owner.op, GaussianRV):  # type: ignore[union-attr]
                    fields.append(_PseudoObserved(record))
                elif (color := _coloring(record)) is not None:
                    fields.append(_Colored(record, color, record.variable, record.mean))
        for record in records_in(model):
            if (method := prior_method(record, model)) is not None:
                for field in (field for field in fields if field.name == record.name):
                    field._refine(record.by(method))
        return fields

    def _refine(self, record: Record) -> None:
        # The model has already said what there is to say about this kernel and these points.
        with warnings.catch_warnings(action="ignore"):
            self._gaussian = record.process._prior_of(record, centred=self.value is self.rv)
        self._places, self.tolerance = present_value(self._gaussian.places), _REFINED_TOLERANCE

    def approximation(self) -> float:
        return 0.0 if self._gaussian is self._declared else np.inf

    def why_not(self, model: pm.Model) -> str | None:
        if self._places is None:
            return "its coordinates depend on a variable. Give fixed ones, and warp in the kernel"
        if not can_be_part(self._gaussian, self._places):
            return (
                "its method has no sparse precision. Use `gf.HMatrix`, `gf.SparseCholesky()` or "
                "`gf.Dense`, or `pm.sample`"
            )
        return super().why_not(model)

    def prior(self, in_symbols: InSymbols, tracer: Tracer) -> LatentPrior:
        (places, kernel, variances), first = in_symbols(self._gaussian.tensors), tracer.terms.size
        gaussian = replace(self._gaussian, places=places, values=kernel, noise=variances)
        symbol, mean, *mixing = in_symbols([self.value, self._mean, *self._mixing])
        tracer.require(self.name, [mean], [*gaussian.tensors, *mixing])
        shape = tracer.example.shape(symbol)
        fields = int(np.prod(shape[:-1]))
        smooth = add_smooth(gaussian, fields, tracer, self._band, is_latent=True)
        pieces = [tracer.symbol_for(smooth.mapping, shape, [self.name])]
        parts: list[PlainPart | PlannedPart] = [*smooth.parts]
        values = [*smooth.values]
        if smooth.rest is not None:
            count = shape[-1] if smooth.contrasts is None else len(smooth.contrasts.rows)
            white = tracer.terms.new_latents(fields * count)
            if smooth.contrasts is not None:
                white = sparse.kron(sparse.eye_array(fields), smooth.contrasts.basis, "csr") @ white
            pieces.append(tracer.symbol_for(white, shape, [self.name]))
            if mixing:
                make = functools.partial(DiagonalPart, count)
                parts.append(PlannedPart(make, shape[0], 1, self._band))
                values.append(smooth.rest + pt.zeros(count, "float64"))
            else:
                parts.append(independent(smooth.rest, (*shape[:-1], count), tracer))
        tracer.define(symbol, sum(pieces, mean))
        field = _Traced(gaussian, slice(first, tracer.terms.size), pieces)
        noise = self._noise(field, in_symbols, tracer)
        values = [with_mixing(vector, mixing) for vector in values]
        return LatentPrior(
            parts, values=values, stored={self.value.name: symbol}, white_noise=noise
        )

    def _noise(self, field: _Traced, in_symbols: InSymbols, tracer: Tracer) -> WhiteNoise | None:
        """Return what finds the white noise that drives the `field`, if any does."""
        return None


def with_mixing(values: Tensor, mixing: Sequence[Tensor]) -> Tensor:
    """Return the values of a part's `Stack` with the whitener in `mixing`, or else its own."""
    return pt.concatenate([values, mixing[0].ravel()]) if mixing else values


def affine_of(tensor: Tensor, tracer: Tracer, zero_sum_axes: int = 0) -> Affine:
    """Return an affine `tensor` as a function of the latent variables."""
    mapping = tracer.terms.parametric(tracer.affine_map(tensor))
    return Affine(mapping, tracer.example.shape(tensor), tensor.dtype, zero_sum_axes)


def _coloring(record: Record) -> Apply | None:
    """Return the node that turns a record's white noise into its field, if there is one."""
    for tensor in ancestors([record.variable], [record.white_noise]):
        if tensor.owner and isinstance(tensor.owner.op, Color):
            given = tensor.owner.op.name_inputs(tensor.owner.inputs)
            if record.white_noise in ancestors([given["Z"]]):
                return tensor.owner
    return None


class _Colored(LatentField):
    def __init__(self, record: Record, color: Apply, value: Tensor, mean: Tensor) -> None:
        op, given = color.op, color.op.name_inputs(color.inputs)
        tensors = given["places"], given["values"], given["noise"]
        gaussian = Gaussian(
            op.planner, *tensors, noise_in_kernel=op.noise_in_kernel, nugget=op.nugget
        )
        super().__init__(record.white_noise, value, gaussian, mean)

    def shape(self, noise: tuple[int, ...]) -> tuple[int, ...]:
        return (*noise[:-1], len(self._places))

    def _noise(self, field: _Traced, in_symbols: InSymbols, tracer: Tracer) -> WhiteNoise:
        gaussian, latents, pieces = field
        declared, is_refined = self._declared, self._gaussian is not self._declared
        planner, places = declared.planner, present_value(declared.places)
        if (is_sum := isinstance(planner.layout(places), Sum)) and not is_refined:
            return OfSum(latents, int(np.prod(pieces[0].type.shape[:-1])))
        deviation = affine_of(sum(pieces[1:], pieces[0]), tracer)
        # The trace's noise must give the field in the user's model, which has its own method.
        _, *own = in_symbols(declared.tensors) if is_refined else gaussian.tensors
        tensors = *own, *in_symbols(self._mixing)
        if is_sum:
            return OfSumAtRows(planner, places, deviation, tensors)
        is_root = len(pieces) == 1 and not is_refined
        return OfField(planner, places, deviation, latents if is_root else None, tensors)


class _PseudoObserved(LatentField):
    def __init__(self, record: Record) -> None:
        node = record.white_noise.owner  # type: ignore[union-attr]
        gaussian, self._pseudo = node.op.setting.unpack(node.inputs[2:])
        super().__init__(record.white_noise, record.variable, gaussian, record.mean)

    def shape(self, noise: tuple[int, ...]) -> tuple[int, ...]:
        return (len(self._places),)

    def _noise(self, field: _Traced, in_symbols: InSymbols, tracer: Tracer) -> WhiteNoise:
        (gaussian, latents, pieces), (residual, sd) = field, in_symbols(self._pseudo)
        gap, rows = affine_of(pieces[0] - residual, tracer), self.rv.owner.op.option
        planner, tensors = gaussian.planner, (gaussian.values, gaussian.noise, sd)
        return OfPosterior(planner, self._places, gaussian.nugget, gap, latents, rows, tensors)


def _stack(record: Record, data: StackData) -> LatentField | None:
    rv, stack, stacking = record.white_noise, data.stored, data.stacking
    assert rv is not None
    if isinstance(rv.owner.op, StackRV):
        gaussian, [mean, whitener] = rv.owner.op.setting.unpack(rv.owner.inputs[2:])
        field = LatentField(rv, rv, gaussian, mean)
    elif (color := _coloring(record)) is None:
        return None
    else:
        mean, whitener = record.scope.translate([data.mean, stacking.whitener])
        field = _Colored(record, color, stack, mean)
    field.name = record.name
    field._band = stacking.band
    field._mixing = [whitener] * bool(stacking.band)
    return field
