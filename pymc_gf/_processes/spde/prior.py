"""A mesh field as a prior: a root of its covariance, applied to white noise."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from scipy import sparse

from ..._algebra import banded
from ..._engine.posterior import Posterior
from ..._engine.sums import Sum, Term
from ..._engine.system import Priors
from ..._graph import inputs
from ..._graph.inputs.labelled import labelled, tagged
from ..._graph.ops.banded import band_product
from ..._graph.ops.mesh import Reported
from ..._graph.tools.evaluate import interpret
from ..._graph.tools.tensors import Tensor, as_float64, pack
from ..._numerics import memory
from ..._numerics.jit import Floats
from ..accuracy.checks import Effort, effect_of, values_at
from ..accuracy.report import Check, MeshEffect
from ..base.distributions import as_logp
from ..base.means import MeanFunction, mean_at, refuse_by_row
from ..base.posterior import Evaluator, Point, Seed
from ..base.records import Record, Scope
from ..base.stored import SERIES_ERROR_SUFFIX, white_noise
from ..base.traces import Trace
from ..kriging.average import Averaging, count_of, predict_over
from ..recorder import Query, Recorder
from ..stacks.stacking import Selection, Stacking, refuse_index, require_diag
from .domain import CornerWeights
from .kernel import MeshKernel, Vertices
from .roots import Root, SeriesRoot
from .stored import MeshData, restore


class _Centred:
    """The distribution of the fields at the vertices, in the mesh's order.

    Its parameters are the log-determinant, those of the `root`, and for a stack its whitener.
    """

    def __init__(self, root: Root, stacking: Stacking | None) -> None:
        self._root, self._stacked = root, stacking is not None
        mixing = [] if stacking is None else [stacking.whitener]
        self.parameters = root.logdet().value, *root.parameters, *mixing, root.domain.root
        vectors = ",".join(f"(v{k})" for k in range(len(root.parameters)))
        self.signature = f"(),{vectors}," + ("(b,t),(n)->(t,n)" if mixing else "(n)->(n)")

    def logp(self, value: Tensor, logdet: Tensor, *others: Tensor) -> Tensor:
        root, x = self._root, value[..., self._root.domain.order]
        own = [vector.flatten() for vector in others[: len(root.parameters)]]
        if self._stacked:
            mixing = others[-2].reshape(others[-2].shape[-2:], ndim=2)
            x = band_product(mixing, x)
        squares = (root.whiten(x, *own) ** 2).sum(axis=-1)
        logp = -(root.domain.n * np.log(2 * np.pi) + logdet.sum() + squares) / 2
        if self._stacked:
            logp = logp.sum(axis=-1) + root.domain.n * pt.log(mixing[0]).sum()
        return as_logp(logp)

    @cached_property
    def _color(self) -> Any:
        Z, own = pt.dmatrix(), [pt.dvector() for _ in self._root.parameters]
        return interpret([Z, *own], [self._root.color(Z, *own)])

    def draws(self, _: Floats, *others: Floats, rng: Any = None, size: Any = None) -> Floats:
        domain, count = self._root.domain, others[-2].shape[-1:] if self._stacked else ()
        white = rng.standard_normal((*(size or ()), *count, domain.n))
        own = map(np.ravel, others[: len(self._root.parameters)])
        [fields] = self._color(white.reshape(-1, domain.n), *own)
        fields = fields[:, domain.position].reshape(white.shape)
        if not self._stacked:
            return fields
        return banded.solve(others[-2].reshape(others[-2].shape[-2:]), fields)


class MeshPrior(Recorder):
    """The priors that one `MeshField` has made.

    A record's `white_noise` is the free variable, also if that is centred.
    """

    _conditioned_by = "prior"

    def __init__(
        self, mean_func: MeanFunction, kernel: MeshKernel, series: Callable[[], SeriesRoot] | None
    ) -> None:
        super().__init__()
        self.mean_func, self.kernel = mean_func, kernel
        #: Returns the series that coloured a single field's noise in formats 1 and 2, if one did.
        self.series = series

    def add(
        self,
        name: str,
        X: Any,
        root: Root,
        centred: bool,
        n_outputs: int,
        across: Any,
        index: Any,
        kwargs: Mapping[str, Any],
    ) -> Tensor:
        """Add the field at `X`, or at the vertices, to the enclosing model."""
        domain, stacking, choice = root.domain, None, None
        shape = (n_outputs, domain.n) if n_outputs > 1 else (domain.n,)
        inputs.check_dims(kwargs, count := len(domain.locate(X, "X").corners), "X")
        if across is not None or index is not None:
            stacking = Stacking.of(n_outputs, across, index, count)
            shape, choice = (len(stacking.labels), domain.n), stacking.choose(index, count)
        # The noise, the field and their gradients.
        what = f"A prior of {n_outputs:,} outputs"
        memory.require(4 * math.prod(map(int, shape)), what, "Use fewer outputs or vertices")
        if centred:
            free = stored = _add_centred(f"{name}_vertices_", root, stacking, shape)
        else:
            free, stored = _add_colored(name, root, stacking, shape)
        vertices = stored[..., domain.order]
        if isinstance(root, SeriesRoot):
            label, expansion = name + SERIES_ERROR_SUFFIX, root.expansion
            pm.Deterministic(label, Reported(label, expansion.tol)(expansion.error))
        field = self._mean(X, choice) + self._read(vertices, X, "X", choice)
        f = pm.Deterministic(name, field.astype(pytensor.config.floatX), **kwargs)
        data = MeshData(
            self._places(X), f, stored, stacking, index, root, vertices, sparse.issparse(X)
        )
        self._record(f, X, data, as_float64(0.0), n_outputs=n_outputs, white_noise=free)
        return f

    def _mesh_kernels(self) -> list[MeshKernel]:
        return [self.kernel]

    def _plan(self, record: Record) -> str:
        """Describe the settings that decide which field a record's white noise gives."""
        root = record.data_as(MeshData).root
        return f"{type(root).__name__} {root.domain.digest.hex()}"

    def _columns(self, record: Record) -> Floats:
        """Return a row of numbers for each place at which a record's field is stored."""
        return self.kernel.domain.everywhere

    def _rows_suffice(self, record: Record) -> bool:
        """Say whether a record's field at its rows is enough to predict from."""
        at_points = record.index is None and not record.data_as(MeshData).averages
        return at_points and self.kernel.why_no_part() is None

    def _restore(self, record: Record, trace: Trace) -> None:
        restore(record, trace)

    def _trace(self, idata: Any, draws: int | None = None, random_seed: Seed = None) -> Trace:
        """Read `idata`, with the fields at the vertices for at least so many `draws`."""
        records = self._all_fitted()
        wanted = [record.stored for record in records]
        return Trace(idata, records[-1].scope.model, wanted, draws, random_seed)

    def _places(self, X: Any) -> Any:
        """Return where the mean is evaluated: for averages, at the vertices."""
        if X is None or sparse.issparse(X):
            return self.kernel.domain.everywhere
        return X if (places := labelled(X)) is None else places.X

    def _mean(self, X: Any, choice: Selection | None) -> Tensor:
        mean = mean_at(self.mean_func, inputs.coordinates(self._places(X))[0])
        if sparse.issparse(X):
            mean = self._read(mean[..., self.kernel.domain.order], X, "X", None)
        return mean if choice is None else choice.own_mean(mean)

    def _read(self, vertices: Tensor, X: Any, name: str, choice: Selection | None) -> Tensor:
        corners, weights = self.kernel.domain.points(X, name)
        corners = corners.astype("int64")
        around = vertices[..., corners] if choice is None else choice.pick(vertices, corners)
        return (around * weights).sum(axis=-1)

    def _for_new(self, query: Query) -> tuple[Record, Selection | None]:
        """Return the last field, and what the new points read of it if it is a stack."""
        if query.pred_noise:
            raise ValueError("`pred_noise` needs `marginal_likelihood` with one `sigma` for all.")
        Xnew, [record] = query.Xnew, self._all_fitted(query.model)
        count = len(self.kernel.domain.locate(Xnew, "Xnew").corners)
        Xnew_now = inputs.coordinates(self._places(Xnew), "Xnew")[1]
        refuse_by_row([self.mean_func], inputs.coordinates(record.data.X)[1], Xnew_now)
        self.kernel.warn_if_coarse(Xnew_now, "Xnew")
        if (stacking := record.stacking) is None:
            refuse_index(query.index)
            return record, None
        return record, stacking.choose(query.index, count)

    def _at_new(
        self,
        record: Record,
        Xnew: Any,
        choice: Selection | None,
        fresh: Callable[[int], Tensor] | None,
    ) -> Tensor:
        vertices, Xnew = record.data_as(MeshData).vertices, record.scope.carry(Xnew)
        if choice is not None and record.stacking is not None:
            vertices = record.stacking.extend(vertices, choice.added, fresh)
        return self._mean(Xnew, choice) + self._read(vertices, Xnew, "Xnew", choice)

    def _conditional(self, name: str, query: Query, kwargs: dict[str, Any]) -> Tensor:
        Xnew, (record, choice) = query.Xnew, self._for_new(query)
        root = record.data_as(MeshData).root
        inputs.check_dims(kwargs, len(root.domain.locate(Xnew, "Xnew").corners), "Xnew")

        def fresh(count: int) -> Tensor:
            white = pm.Normal(f"{name}_fresh_", shape=(count, root.domain.n))
            return root.color(white, *root.parameters)

        field = self._at_new(record, Xnew, choice, fresh)
        [field] = Scope(pm.modelcontext(None).root, record.scope.source).translate([field])
        return tagged(pm.Deterministic(name, field, **kwargs), Xnew)

    def _predictor(self, query: Query, names: list[str], diag: bool = True) -> "_KnownField":
        Xnew, (record, choice) = query.Xnew, self._for_new(query)
        if choice is not None:
            require_diag(diag)
        mean = self._at_new(record, Xnew, choice, None)
        if choice is None or record.stacking is None or not len(choice.added):
            return _KnownField([mean], record.scope, names)
        if (why_not := self.kernel.why_no_part()) is not None:
            raise ValueError(
                f"The variance of a field that was not sampled needs a sparse precision, and "
                f"{why_not}. Draw it with `conditional`."
            )
        left = record.stacking.variances(choice.added)[1][choice.places]
        outputs = [mean, left[:, None] if query.index is None else left]
        values = pack([self.kernel.values(as_float64(1.0))])
        predictor = _Forecaster([*outputs, values], record.scope, names)
        predictor.basis, predictor.points = self.kernel.basis(), self.kernel.domain.locate(Xnew, "")
        return predictor

    def _moments(self, query: Query, point: Mapping[str, Any], diag: bool) -> tuple[Floats, Floats]:
        mean, variance = self._predictor(query, list(point), diag).moments(point, slice(None))
        if diag:
            return mean, variance
        count = mean.shape[-1]
        memory.require(count**2, f"The covariance of {count} points", "Pass `diag=True`")
        return mean, np.zeros((count, count))

    def _average(self, query: Query, idata: Any, averaging: Averaging) -> xr.Dataset:
        posterior = self._trace(idata, count_of(averaging.draws), averaging.random_seed).posterior
        predictor = self._predictor(query, list(posterior.data_vars))
        return predict_over(predictor, posterior, averaging)

    def _measure(self, records: Sequence[Record], points: list[Point], effort: Effort) -> Check:
        effects, log_weights = [], np.zeros(len(points))
        for record in records:
            root, at_draws = record.data_as(MeshData).root, partial(values_at, record.scope, points)
            coarseness = self.kernel.coarseness(inputs.coordinates(record.data.X)[1], at_draws)
            if not isinstance(root, SeriesRoot):
                effects.append(MeshEffect(record.name, *coarseness))
                continue
            expansion, stacking = root.expansion, record.stacking
            error = float(at_draws(expansion.error).max())
            effects.append(MeshEffect(record.name, *coarseness, error, expansion.tol))
            if expansion.centred:
                own, better = (expansion.logdet(k * root.probes).value for k in (1, 4))
                count = record.n_outputs if stacking is None else len(stacking.labels)
                log_weights += count * at_draws(own - better) / 2
        # The constant part of a log-determinant's error moves nothing, and `logdet` reports it.
        effect = replace(effect_of(log_weights, points), offset=0.0)
        names = tuple(record.name for record in records)
        return Check(None, None, effect, None, variables=names, meshes=tuple(effects))


def _add_centred(
    name: str, root: Root, stacking: Stacking | None, shape: tuple[int, ...]
) -> Tensor:
    centred = _Centred(root, stacking)
    return pm.CustomDist(
        name,
        *centred.parameters,
        logp=centred.logp,
        random=centred.draws,
        signature=centred.signature,
        shape=shape,
        class_name="MeshField",
    )


def _add_colored(
    name: str, root: Root, stacking: Stacking | None, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Add white noise, and the fields that it makes at the vertices. Return both."""
    ok = root.ok if stacking is None else root.ok & stacking.ok
    white = white_noise(name, ok, None, shape=shape)
    fields = root.color(white, *root.parameters)[..., root.domain.position]
    # The density is -inf after a failure, and NaN in the fields would hide that.
    fields = pt.switch(ok, fields if stacking is None else stacking.mix(fields), white)
    return white, pm.Deterministic(f"{name}_vertices_", fields.astype(pytensor.config.floatX))


class _KnownField(Evaluator):
    """Predicts a field that each draw fixes everywhere, so that no variance is left."""

    def tiles(self) -> list[slice]:
        return [slice(None)]

    def moments(self, point: Mapping[str, Any], rows: slice) -> tuple[Floats, Floats]:
        [mean] = self(point)
        return mean, np.zeros_like(mean)


class _Forecaster(_KnownField):
    """Its outputs are the mean, the share of the prior variance left, and a sum's values."""

    basis: Vertices
    points: CornerWeights

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sum"}

    @cached_property
    def _sum(self) -> Sum:
        roles = np.zeros(len(self.points.corners), np.int8)
        return Sum([Term(self.basis.projector_at(self.points), 0, 0)], roles)

    def moments(self, point: Mapping[str, Any], rows: slice) -> tuple[Floats, Floats]:
        mean, share, packed = self(point)
        system, values, coefficients = self._sum.unpack(packed)
        priors = Priors(system, values, system.memory.empty(system.state_size))
        no_data, panels = np.zeros((system.design.rows, 1, 1)), np.empty(system.dissection.size)
        prior = Posterior(priors, coefficients, no_data, panels)
        return mean, share * prior.covariance.of_rows.ravel()
