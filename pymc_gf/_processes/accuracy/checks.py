"""The measurements behind `check`: against finer settings, exact algebra and predictions."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt

from ..._graph import inputs
from ..._graph.gaussian.assembly import assemble
from ..._graph.gaussian.components import products_of
from ..._graph.gaussian.part_kernel import part_kernels, with_finer_parts
from ..._graph.kernels import adapter
from ..._graph.tools.tensors import Tensor
from ..._methods.dense import Dense
from ..._methods.method import Method
from ..._numerics.jit import Floats
from ..._numerics.statistics.importance import smoothed_weights
from ..base.posterior import Evaluator, Point
from ..base.records import Record, Scope
from ..kriging.prediction import Predictor, predict_at
from .log_weights import ValuesAtDraws, log_weights
from .report import Check, DenseComparison, Effect, MeshEffect, PredictionEffect, allowed_offset
from .subset import graded_rows

# Up to this many points in all, predictions are compared with exact ones.
_MOST_FOR_EXACT_PREDICTIONS = 3000
# A prior has no noise, and exact algebra may fail without. It is given this share of its variance.
_NOISE_FOR_PRIORS = 0.01
# With fewer values, a log density is cheap enough to evaluate at every draw.
_LEAST_TO_INTERPOLATE = 1000


@dataclass(frozen=True)
class Effort:
    """How much a check may compute."""

    settings: int  #: The finer settings to try.
    dense_rows: int  #: The rows that are compared with exact algebra.
    costly_draws: int  #: The draws for that comparison, and for that of predictions.


FULL, QUICK = Effort(3, 1500, 3), Effort(1, 800, 1)


def effect_of(logs: Floats, points: list[Point]) -> Effect:
    """Return what giving the `points` of a posterior these weights would do to it."""
    if not np.isfinite(logs).all():
        return Effect(np.inf, np.inf, {})
    weights, k = smoothed_weights(logs)
    shifts = {}
    for name in (name for name, value in points[0].items() if np.size(value) <= 10):
        values = np.array([np.ravel(point[name]) for point in points], float)
        centred, sd = values - values.mean(axis=0), values.std(axis=0)
        moved = weights @ centred / np.where(np.ptp(values, axis=0) > 0, sd, np.inf)
        shifts[name] = float(moved[np.abs(moved).argmax()])
    return Effect(float(logs.std()), k, shifts, float(logs.mean()))


def values_at(scope: Scope, points: list[Point], tensor: Tensor) -> Floats:
    """Return `tensor` at each of the `points`, along a first axis."""
    evaluator = Evaluator([tensor], scope, list(points[0]))
    return np.array([evaluator(point)[0] for point in points])


@dataclass(frozen=True, eq=False)
class Measurement:
    """A check of the `records` of one process, at some `points` of the posterior."""

    records: Sequence[Record]
    points: list[Point]
    effort: Effort
    shown: bool = False
    #: Returns the predictor that a method gives, if predictions are to be checked.
    predictor: Callable[[Method], Predictor] | None = None

    def run(self, finer: Method | None = None) -> Check:
        """Step from the fitted method through more accurate settings, until one passes."""
        process, method = self.records[0].process, self.records[0].method
        errors = [process._own_error(record) for record in self.records]
        laplace = None if errors[0] is None else self._effect(self._at_draws(errors, "Laplace"))
        settings, logps, reports = [method], [self._log_density(method)], []
        for _ in range(self.effort.settings):
            setting, reference = settings[-1], finer or settings[-1]._finer()
            settings.append(reference)
            logps.append(logps[-1] if reference == setting else self._log_density(reference))
            reports.append(self._compare(setting, reference, logps[-2], logps[-1]))
            finer = None
            if reports[-1].ok or reference == setting:
                break
        report = replace(
            reports[0],
            reference=settings[-1],
            effect=self._difference(logps[0], logps[-1]),
            recommended=reports[-1].method if reports[-1].ok else None,
            laplace=laplace,
        )
        return self._with_meshes(report, logps[0]) if part_kernels(process.cov_func) else report

    def _with_meshes(self, report: Check, logp: ValuesAtDraws) -> Check:
        """Add the findings on the process's mesh fields, which no method changes."""
        process, meshes = self.records[0].process, []
        fields = part_kernels(process.cov_func)
        for record, subset in zip(self.records, self._subsets, strict=True):
            at_draws = partial(values_at, record.scope, self.points)
            meshes += [MeshEffect(record.name, *k.coarseness(subset.X, at_draws)) for k in fields]
        order = None
        if any(kernel.finer() is not kernel for kernel in fields):
            finer = copy.copy(process)
            finer.cov_func = with_finer_parts(process.cov_func)
            terms = [finer._log_density(record, process.method) for record in self.records]
            order = self._difference(logp, self._at_draws(terms, "a higher order"))
        report = replace(report, meshes=tuple(meshes), order=order)
        if all(product.has_part_kernel for product in products_of([process.cov_func])):
            return replace(report, method=None, reference=None, recommended=None)
        return report

    def _compare(
        self, method: Method, reference: Method, logp: ValuesAtDraws, finer: ValuesAtDraws
    ) -> Check:
        dense = () if isinstance(method, Dense) else (s.compare(method) for s in self._subsets)
        return Check(
            method,
            reference,
            self._difference(logp, finer),
            None,
            variables=tuple(record.name for record in self.records),
            dense=tuple(dense),
            predictions=self._predictions(method, reference),
        )

    @cached_property
    def _few_points(self) -> list[Point]:
        return self.points[:: -(-len(self.points) // self.effort.costly_draws)]

    @cached_property
    def _subsets(self) -> list["_DenseReference"]:
        return [_DenseReference(r, self._few_points, self.effort.dense_rows) for r in self.records]

    def _at_draws(self, terms: list[Tensor], label: str | Method) -> ValuesAtDraws:
        total = sum(term.sum() for term in terms)
        evaluator = Evaluator([total], self.records[0].scope, list(self.points[0]))
        return ValuesAtDraws(evaluator, self.points, f"Checking {label}", self.shown)

    def _log_density(self, method: Method) -> ValuesAtDraws:
        return self._at_draws([r.process._log_density(r, method) for r in self.records], method)

    @property
    def _count(self) -> int:
        return sum(subset.count for subset in self._subsets)

    def _effect(self, better: ValuesAtDraws, worse: ValuesAtDraws | None = None) -> Effect:
        logs = log_weights(better, worse, self._count >= _LEAST_TO_INTERPOLATE)
        return effect_of(logs, self.points)

    def _difference(self, logp: ValuesAtDraws, finer: ValuesAtDraws) -> Effect:
        return replace(self._effect(finer, logp), allowed=allowed_offset(self._count))

    def _predictions(self, method: Method, reference: Method) -> PredictionEffect | None:
        if self.predictor is None:
            return None
        own = self.predictor(method)
        if len(own.points) + len(self._subsets[-1].X) <= _MOST_FOR_EXACT_PREDICTIONS:
            reference = Dense()
        if reference == method:
            return None
        better, shifts, ratios = self.predictor(reference), [], []
        for point in self._few_points:
            mean, variance = predict_at(own, point, diag=True)
            better_mean, better_variance = predict_at(better, point, diag=True)
            # Where the data fix the field, both variances are mere rounding.
            least = 1e-4 * max(better_variance.max(), better_mean.var()) + 1e-300
            shifts.append(np.abs(mean - better_mean) / np.sqrt(better_variance + least))
            ratios.append(np.sqrt((variance + least) / (better_variance + least)))
        worst = np.ravel(ratios)[np.abs(np.log(ratios)).argmax()]
        return PredictionEffect(reference, float(np.max(shifts)), float(worst))


class _DenseReference:
    """A subset of a variable's data or pseudo-observations, with its exact density at `points`."""

    def __init__(self, record: Record, points: list[Point], most: int) -> None:
        self._record, self._points = record, points
        evidence = record.process._observe(record.process, record.data, record.jitter)
        self._kernels = [evidence.cov_func, evidence.noise]
        X, self.X = inputs.coordinates(evidence.X)
        sd = self.X.std(axis=0)
        self._rows = np.sort(graded_rows(self.X / np.where(sd > 0, sd, 1.0), most))
        noise = adapter.total_white(self._kernels, X) + record.jitter
        if (pseudo := evidence.pseudo_noise) is not None:
            # A row of negative curvature is no Gaussian datum, and is given next to no weight.
            noise += pt.switch(pseudo > 0, pseudo, -1e6 * pseudo)
        if record.is_prior:
            noise += _NOISE_FOR_PRIORS * adapter.variance(evidence.cov_func, X)
        evaluator = Evaluator([evidence.residual, noise], record.scope, list(points[0]))
        found = [evaluator(point) for point in points]
        self._data = [[array[..., self._rows] for array in arrays] for arrays in found]
        #: The number of values in the whole variable.
        self.count = record.spread_count or found[0][0].size

    def _log_density(self, method: Method) -> Floats:
        X_now, residual_now = self.X[self._rows], self._data[0][0]
        residual, noise = pt.tensor(dtype="float64", shape=residual_now.shape), pt.dvector()
        gaussian = assemble(method, self._kernels, pt.constant(X_now), X_now, white=noise)
        logp = gaussian.logp(residual).sum()
        evaluator = Evaluator([logp], self._record.scope, list(self._points[0]), residual, noise)
        return np.ravel([evaluator(p, *d) for p, d in zip(self._points, self._data, strict=True)])

    @cached_property
    def _exact(self) -> Floats:
        return self._log_density(Dense())

    def compare(self, method: Method) -> DenseComparison:
        with np.errstate(invalid="ignore"):
            offset = float(np.mean(self._exact - self._log_density(method)))
        allowed = allowed_offset(self._data[0][0].size)
        return DenseComparison(self._record.name, len(self._rows), offset, allowed)
