"""`gf.Marginal` with a `client`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pymc as pm
import xarray as xr
from pymc.gp.cov import BaseCovariance

from .._cluster import nearby, ops
from .._cluster.recipe import Cut, RowBlock, cut_recipe
from .._cluster.spread import Distance, Spread, find
from .._graph import inputs
from .._graph.gaussian.assembly import assemble, sum_components
from .._graph.gaussian.jitter import jitter_for, warn_if_large
from .._graph.gaussian.one_field import RoleBlock, find_planner
from .._graph.inputs.labelled import labelled, require_system, system_of
from .._graph.kernels.degrees import for_kernel
from .._graph.tools.reference import Reference
from .._graph.tools.tensors import Tensor
from .._methods.hmatrix import HMatrix
from .._methods.method import Method
from .._methods.sparse import SparseCholesky
from .._numerics.jit import Floats
from .accuracy.probe import probed
from .base import workers
from .base.data import GaussianData
from .base.records import Record
from .integrated import Integrated
from .kriging.average import Averaging
from .kriging.prediction import join, predict_at
from .recorder import Query


class _ClusterVariable(NamedTuple):
    """What is known of a variable besides its record."""

    spread: Spread
    cut: Cut
    sigma: Any  #: A kernel, or None if the noise is given row by row.
    crs: str | None

    def given(self, rows: RowBlock, others: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return these `rows` as the argument `given`, along with its `others`."""
        sigma = rows.sigma if self.sigma is None else self.sigma
        return {**(others or {}), "X": rows.X, "y": rows.y, "sigma": sigma}


def _lazy(value: Any) -> Any:
    """Return the Dask array that `value` is or wraps, or else None."""
    array = value.data if isinstance(value, xr.DataArray) else value
    return array if hasattr(array, "dask") and hasattr(array, "chunks") else None


def _by_row(value: Any, name: str, count: int) -> Any:
    """Return `value`, which must have one fixed number a row, as a NumPy or a Dask array."""
    if inputs.is_symbolic(value):
        raise TypeError(
            f"On a cluster, `{name}` cannot be a tensor with one value a row. Give an array. For "
            "noise that varies with parameters, give a kernel such as `ScaledCov` of `WhiteNoise`."
        )
    array = inputs.numbers(value, name) if (lazy := _lazy(value)) is None else lazy
    if array.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"`{name}` has shape {array.shape} but `X` has {count} rows. On a cluster, give shape "
            f"({count},). For a Dask array of unknown length, call `compute_chunk_sizes` first."
        )
    return array


def _check_method(method: Method) -> None:
    if not (isinstance(method, HMatrix | SparseCholesky) and method._can_be_part):
        raise ValueError(
            f"{method} cannot be spread over a cluster. Use `gf.HMatrix` or `gf.SparseCholesky()`, "
            "or leave out `client`."
        )


class OnCluster(Integrated):
    """What differs for a `Marginal` whose data, plan and factor are with a `client`."""

    def __init__(self, *, client: Any, **settings: Any) -> None:
        super().__init__(**settings)
        _check_method(self.method)
        self._variables: dict[str, _ClusterVariable] = {}
        self.client = client

    @property
    def client(self) -> Any:
        """The client, or None after unpickling. Setting it spreads the data again."""
        return self._client

    @client.setter
    def client(self, client: Any) -> None:
        workers.check_client(client)
        self._client = client
        for variable in self._variables.values():
            find(variable.spread.key).attach(client)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_client": None}

    def _like(self, other: Self, **settings: Any) -> Self:
        if other.client is not self.client:
            raise ValueError("Cannot add processes with different clients. Give both the same.")
        return type(self)(client=self.client, **settings)

    def marginal_likelihood(
        self,
        name: str,
        X: Any,
        y: Any,
        sigma: Any,
        jitter: float | None = None,
        **kwargs: Any,
    ) -> Tensor:
        if kwargs or inputs.is_symbolic(X):
            raise TypeError(
                "On a cluster the variable is a potential of fixed data. Give `X` as an array, and "
                "leave out `dims` and the like."
            )
        with self.client.as_current():
            X = for_kernel(X, self.cov_func)
            places = labelled(X)
            X_now = inputs.coordinates(places or X)[1]
            y = _by_row(y if places is None else places.values_of(y), "y", len(X_now))
        is_by_row = not isinstance(sigma, BaseCovariance) and np.ndim(sigma) > 0
        noise = inputs.noise_kernel(0.0 if is_by_row else sigma, 1)
        summands = [self.cov_func, noise]
        if sum_components(self.method, summands, X_now, Reference()):
            raise ValueError(
                "On a cluster the kernel must be one field, and this one has parts with unlike "
                "coordinates. Put slopes and effects in `mean_func`, where they are integrated out."
            )
        planner = find_planner(self.method, summands, [RoleBlock(None, X_now)])
        lazy = None if places else _lazy(X)
        sds = _by_row(sigma, "sigma", len(X_now)) if is_by_row else np.zeros(1)
        distance = Distance(planner.method.metric, planner.columns)
        spread = Spread(self.client, (X_now if lazy is None else lazy, y, sds), distance)
        count, variance, sample = spread.summary
        if count < len(X_now):
            warnings.warn(
                f"`y` is missing at {len(X_now) - count} of {len(X_now)} points, which {name!r} "
                "leaves out. Predict there to fill them in.",
                stacklevel=2,
            )
        del X_now
        points = inputs.coordinates(sample.X)
        own_noise = inputs.noise_kernel(sample.sigma, len(sample.y)) if is_by_row else noise
        tried = [self.cov_func, own_noise]
        added = jitter_for(jitter, self.cov_func, points[0], own_noise)
        cut = cut_recipe(self.mean_func, summands, added, sample.X)
        spread.adopt(cut.recipe, cut.trial, cut.size)
        # The shards come first, since a setting that they refuse could take minutes to probe.
        terms, first = ops.log_density(spread, cut, self.method), self.method
        probed(self, lambda: assemble(self.method, tried, *points, added), sample.X, dense=False)
        if self.method != first:
            del terms
            terms = ops.log_density(spread, cut, self.method)
        variable = _ClusterVariable(spread, cut, None if is_by_row else noise, system_of(places))
        warn_if_large(jitter, variance, "`y`")
        term = pm.Potential(name, terms)
        self._record(
            term, places, GaussianData(**variable.given(sample)), added, spread_count=count
        )
        self._variables[self._records[-1].key] = variable
        return term

    def _log_density(self, record: Record, method: Method) -> Tensor:
        _check_method(method)
        if method.metric != self.method.metric:
            raise ValueError("On a cluster, all settings of a variable must have one `metric`.")
        variable = self._variables[record.key]
        return ops.log_density(variable.spread, variable.cut, method)

    def _leave_one_out(self, record: Record) -> Tensor:
        raise NotImplementedError(
            "Leave-one-out densities are not computed on a cluster. Hold out some data, and "
            "predict them with `predict_posterior`."
        )

    def _source(self, given: Mapping[str, Any] | None) -> tuple[_ClusterVariable, Any] | None:
        """Return the variable to predict from and its shards, unless `given` has the data."""
        owner = (given or {}).get("gp", self) if not self._records else self
        if set(given or ()) - {"gp"} or not isinstance(owner, OnCluster) or owner._assigned:
            return None
        variable = owner._variables[owner._all_fitted()[-1].key]
        return variable, ops.evaluation_of(variable.spread, owner.method)

    def _points(self, Xnew: Any, variable: _ClusterVariable) -> Floats:
        if inputs.can_change(Xnew):
            raise TypeError("On a cluster the data are chosen for `Xnew`. Give it as an array.")
        require_system(variable.crs, Xnew)
        Xnew = for_kernel(Xnew, self.cov_func)
        return inputs.coordinates(Xnew, "Xnew", variable.spread.summary.sample.X.shape[1])[1]

    def _given_for(self, query: Query) -> Mapping[str, Any] | None:
        if (source := self._source(query.given)) is None:
            return query.given
        variable, evaluation = source
        rows = nearby.rows_near(evaluation, self._points(query.Xnew, variable))
        if rows is None:
            raise ValueError(
                f"More than {nearby.MOST_ROWS:,} data lie near `Xnew`. Give a smaller region, or "
                "use `predict_posterior`, which takes new points in tiles."
            )
        return variable.given(rows, query.given)

    def _predict_at(self, predictor: Any, point: Any, diag: bool) -> tuple[Floats, Floats]:
        [found] = workers.in_order(self.client, predict_at, predictor, [(dict(point), diag)])
        return np.array(found[0]), np.array(found[1])

    def _average(self, query: Query, idata: Any, averaging: Averaging) -> xr.Dataset:
        # Every tile must choose the same draws.
        if not isinstance(seed := averaging.random_seed, int):
            averaging = averaging._replace(random_seed=np.random.default_rng(seed).integers(2**63))
        if (source := self._source(query.given)) is None:
            return super()._average(query, idata, averaging)
        (variable, evaluation), tiles, parts = source, [], []
        points = self._points(query.Xnew, variable)
        averaging = averaging._replace(client=averaging.client or evaluation.session().client)
        for tile, rows in nearby.tiles(evaluation, points):
            near = replace(query, Xnew=points[tile], given=variable.given(rows, query.given))
            parts.append(super()._average(near, idata, averaging))
            tiles.append(tile)
        arrays = {
            name: ("point", join([p[name].values for p in parts], tiles)) for name in parts[0]
        }
        evaluations = sum(part.attrs["evaluations"] for part in parts)
        return xr.Dataset(arrays, attrs=parts[0].attrs | {"evaluations": evaluations})
