"""A mesh field as a prior: a Chebyshev series in the Laplacian, applied to white noise."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr

from .._algebra.chebyshev import series
from .._graph import inputs
from .._graph.mesh_ops import reported
from .._graph.tensors import Tensor
from .._models.checks import Effort, effect_of, values_at
from .._models.means import mean_at, refuse_by_row
from .._models.posterior import Evaluator, check_point, posterior_of
from .._models.prediction_average import predict_over
from .._models.recorder import Recorder
from .._models.records import Record, Scope
from .._models.report import Check, MeshEffect
from .._models.stored import NOISE_SUFFIX
from .._numerics.jit import Floats
from .domain import Domain
from .expansion import Expansion
from .kernel import MeshKernel


def color(domain: Domain, coefficients: Floats, Z: Floats) -> Floats:
    """Return fields at the vertices, in the domain's order, from a batch of white noise."""
    return series(domain.tiles, np.array(coefficients), Z, Z[:0])[0] / domain.root


def _centred_logp(
    expansion: Expansion, value: Tensor, _: Tensor, inverse: Tensor, logdet: Tensor, __: Tensor
) -> Tensor:
    domain = expansion.domain
    white = expansion.apply(inverse.flatten(), value[..., domain.order] * domain.root)
    logp = -(domain.n * np.log(2 * np.pi) + logdet.sum() + (white**2).sum(axis=-1)) / 2
    return pt.switch(pt.isnan(logp), -np.inf, logp)


def _centred_draws(
    domain: Domain, root: Floats, *_: Floats, rng: Any = None, size: Any = None
) -> Floats:
    white = rng.standard_normal((int(np.prod(size or ())), domain.n))
    return color(domain, root.ravel(), white)[:, domain.position].reshape(*(size or ()), -1)


class SeriesPrior(Recorder):
    """The priors that one `MeshField` has made.

    A record's data are `X`, the field `f` there, the field at all `vertices` less its mean, and the
    `expansion`. Its `white_noise` is the free variable, also if that is centred.
    """

    _conditioned_by = "prior"

    def __init__(self, mean_func: Any, kernel: MeshKernel, probes: int) -> None:
        super().__init__()
        self.mean_func, self.kernel, self._probes = mean_func, kernel, probes

    def add(
        self, name: str, X: Any, n_outputs: int, expansion: Expansion, kwargs: Mapping[str, Any]
    ) -> Tensor:
        """Add the field at `X`, or at the vertices, to the enclosing model."""
        domain = expansion.domain
        shape = (n_outputs, domain.n) if n_outputs > 1 else (domain.n,)
        if expansion.centred:
            free = pm.CustomDist(
                f"{name}_vertices_",
                expansion.root,
                expansion.inverse,
                expansion.logdet(self._probes).value,
                domain.root,
                logp=partial(_centred_logp, expansion),
                random=partial(_centred_draws, domain),
                signature="(k),(k),(),(n)->(n)",
                shape=shape,
                class_name="MeshField",
            )
            vertices = free[..., domain.order]
        else:
            free = pm.Normal(name + NOISE_SUFFIX, shape=shape)
            vertices = expansion.apply(expansion.root, free) / domain.root
        label = f"{name}_series_error"
        pm.Deterministic(label, reported(expansion.error, label, expansion.tol))
        field = self._at(vertices, X, "X", kwargs).astype(pytensor.config.floatX)
        f = pm.Deterministic(name, field, **kwargs)
        data = {"X": domain.everywhere if X is None else X, "f": f}
        data |= {"vertices": vertices, "expansion": expansion}
        self._record(f, data, 0.0, n_outputs=n_outputs, white_noise=free)
        return f

    def _at(self, vertices: Tensor, X: Any, name: str, kwargs: Mapping[str, Any]) -> Tensor:
        domain = self.kernel.domain
        corners, weights, count = domain.points(X, name)
        inputs.check_dims(kwargs, count, name)
        mean = mean_at(self.mean_func, inputs.coordinates(domain.everywhere if X is None else X)[0])
        return mean + (vertices[..., corners.astype("int64")] * weights).sum(axis=-1)

    def _at_new(
        self, Xnew: Any, pred_noise: bool, kwargs: Mapping[str, Any]
    ) -> tuple[Tensor, Scope]:
        """Return the last field at new points, in the variables of the model at hand."""
        if pred_noise:
            raise ValueError("`pred_noise` needs `marginal_likelihood` with one `sigma` for all.")
        *earlier, record = self._all_fitted()
        if earlier:
            warnings.warn(
                f"This process made several independent fields. The prediction is for the last, "
                f"{record.name!r}, alone. Use a `gf.MeshField` of its own for each.",
                stacklevel=4,
            )
        domain, scope = self.kernel.domain, record.scope
        X_now = inputs.coordinates(record.data["X"])[1]
        Xnew_now = domain.everywhere if Xnew is None else inputs.coordinates(Xnew, "Xnew")[1]
        field = self._at(record.data["vertices"], scope.carry(Xnew), "Xnew", kwargs)
        refuse_by_row([self.mean_func], X_now, Xnew_now)
        self.kernel.warn_if_coarse(Xnew_now, "Xnew")
        return field, scope

    def conditional(self, name: str, Xnew: Any, pred_noise: bool, **kwargs: Any) -> Tensor:
        field, scope = self._at_new(Xnew, pred_noise, kwargs)
        [field] = Scope(pm.modelcontext(None).root, scope.source).translate([field])
        return pm.Deterministic(name, field, **kwargs)

    def _predictor(self, Xnew: Any, pred_noise: bool, names: list[str]) -> "_Interpolator":
        field, scope = self._at_new(Xnew, pred_noise, {})
        return _Interpolator([field], scope, names)

    def predict(self, Xnew: Any, point: Any, pred_noise: bool) -> tuple[Floats, Floats]:
        point = check_point(point)
        return self._predictor(Xnew, pred_noise, list(point)).moments(point, slice(None))

    def predict_posterior(
        self, idata: Any, Xnew: Any, *, pred_noise: bool, **settings: Any
    ) -> xr.Dataset:
        posterior = posterior_of(idata)
        predictor = self._predictor(Xnew, pred_noise, list(posterior.data_vars))
        return predict_over(predictor, posterior, **settings)

    def _measure(
        self, records: Sequence[Record], points: list[dict[str, Any]], effort: Effort
    ) -> Check:
        effects, log_weights = [], np.zeros(len(points))
        for record in records:
            expansion, at_draws = record.data["expansion"], partial(values_at, record.scope, points)
            coarseness = self.kernel.coarseness(inputs.coordinates(record.data["X"])[1], at_draws)
            error = float(at_draws(expansion.error).max())
            effects.append(MeshEffect(record.name, *coarseness, error, expansion.tol))
            if expansion.centred:
                own, better = (expansion.logdet(k * self._probes).value for k in (1, 4))
                log_weights += record.n_outputs * at_draws(own - better) / 2
        # The constant part of a log-determinant's error moves nothing, and `logdet` reports it.
        effect = replace(effect_of(log_weights, points), offset=0.0)
        names = tuple(record.name for record in records)
        return Check(None, None, effect, None, variables=names, meshes=tuple(effects))


class _Interpolator(Evaluator):
    """Predicts a field that each draw fixes everywhere, so that no variance is left."""

    def tiles(self) -> list[slice]:
        return [slice(None)]

    def moments(self, point: Mapping[str, Any], rows: slice) -> tuple[Floats, Floats]:
        [mean] = self(point)
        return mean, np.zeros_like(mean)
