"""A Gaussian process as a prior, for any likelihood."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from .._geometry.matching import first_appearances, is_identity
from .._graph import inputs
from .._graph.gaussian.assembly import assemble, prior_gaussian
from .._graph.gaussian.base import Gaussian
from .._graph.gaussian.jitter import jitter_for
from .._graph.kernels import adapter
from .._graph.kernels.degrees import for_kernel
from .._graph.tools.evaluate import present_value
from .._graph.tools.tensors import Tensor
from .._numerics import memory
from .._numerics.jit import Floats, Ints
from .._numerics.settings import check_number
from .accuracy.probe import probed
from .base import provenance
from .base.data import FieldData, StackData
from .base.distributions import Field
from .base.means import is_by_row, mean_at
from .base.records import Record
from .base.stored import NOISE_SUFFIX, planned_points, white_noise
from .base.traces import Trace, fields_of
from .base.whitened import Pseudo, check_pseudo_observations, whitened_field
from .kernel_process import KernelProcess
from .kriging.conditional import PredictionBasis
from .kriging.conditioning import Evidence
from .recorder import Conditioned, Query
from .stacked import (
    StackAtNew,
    StackPredictor,
    StackSites,
    add_stack,
    conditional_stack,
    named_field,
)
from .stacks.stacking import Stacking, require_diag


class Latent(KernelProcess):
    r"""A Gaussian process prior: `pm.gp.Latent` for many points.

    .. math:: f \sim N\bigl(m(X),\; K(X, X)\bigr)

    Parameters
    ----------
    mean_func : pm.gp.mean.Mean, default zero
    cov_func : pm.gp.cov.Covariance, default zero
    method : optional
        How the covariance is factorised. By default `HMatrix()`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> rng = np.random.default_rng(0)
    >>> X, Xnew = rng.random((300, 2)), rng.random((10, 2))
    >>> counts = rng.poisson(np.exp(2 + np.sin(6 * X[:, 0])))
    >>> with pm.Model() as model:
    ...     gp = gf.Latent(cov_func=pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1, 0.5)))
    ...     level = pm.Normal("level", 0, 3)
    ...     _ = pm.Poisson("counts", pm.math.exp(level + gp.prior("f", X)), observed=counts)
    ...     idata = gf.fit(50, cores=1, random_seed=1, progressbar=False)
    """

    _data_type = FieldData
    _conditioned_by = "prior"

    f = Conditioned()

    def _observe(self, whole: Any, data: FieldData, jitter: Tensor | float | None) -> Evidence:
        if isinstance(data, StackData):
            X = inputs.coordinates(data.sites)[0]
            residual = data.stacking.unmix(data.stored - data.mean)
        else:
            X, X_now = inputs.coordinates(data.X)
            residual = inputs.vectors(data.f, len(X_now), "f") - mean_at(whole.mean_func, X)
        return Evidence(X, residual, whole.cov_func, pm.gp.cov.WhiteNoise(0.0))

    def prior(
        self,
        name: str,
        X: Any,
        n_outputs: int = 1,
        reparameterize: bool = True,
        jitter: float | None = None,
        *,
        across: Any = None,
        index: Any = None,
        pseudo_observations: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        r"""Add the field :math:`f \sim N(m(X), K)` to the model.

        Parameters
        ----------
        name : str
        X : array_like or pm.Data, shape (n, d)
        n_outputs : int, default 1
            The number of fields. They share one factorisation.
        reparameterize : bool, default True
            Sample white noise ``z``, named ``name + "_rotated_"``, and set :math:`f = m + C z`
            with :math:`C C^\top = K`. Otherwise sample `f` itself, which mixes better when the
            data pin it down. For a kernel that is split into parts, ``z`` has an entry for each
            latent variable of each part.
        jitter : float, optional
            A variance added to the diagonal. By default 1e-6 of the kernel's variance.
        across : AR1, RandomWalk or a covariance of shape (n_outputs, n_outputs), optional
            How the fields are correlated. By default they are independent.
        index : array_like of int or pm.Data, shape (n,), optional
            The field that each row reads, counted from zero. The result then has shape ``(n,)``.
            The fields that some row reads are stored, at the distinct points and less the mean,
            as ``name + "_sites_"``.
        pseudo_observations : (values, sd), each of shape (n,), optional
            Fixed Gaussian data that roughly stand in for the real ones, such as
            `Laplace.pseudo_observations` returns. The sampled noise then drives the field's
            posterior given them. The model is the same for any choice, and NUTS mixes far better
            for a good one. It needs one output, and a method that `Laplace` takes.
        **kwargs
            Passed to the variable: ``dims``, for one.

        Returns
        -------
        tensor, shape (n,) or (n_outputs, n)

        Examples
        --------
        After the example of `Latent`:

        >>> with pm.Model():
        ...     yearly = gf.Latent(cov_func=pm.gp.cov.Matern32(2, ls=0.3))
        ...     g = yearly.prior("g", X, 10, across=gf.AR1(0.7), index=np.arange(300) % 10)
        """
        X = for_kernel(X, self.cov_func)
        check_number("n_outputs", n_outputs, 1, whole=True)
        points, X_now = inputs.coordinates(X)
        kwargs = _size_as_shape(inputs.variable_keywords(kwargs), len(X_now), reparameterize)
        inputs.check_dims(kwargs, len(X_now), "X")
        # The noise, the field and their gradients, and for a stack the root across the fields.
        each = 4 * len(X_now) + (0 if across is None else int(n_outputs))
        what = f"A prior of {n_outputs:,} outputs"
        memory.require(int(n_outputs) * each, what, "Use fewer outputs or points")
        variance = jitter_for(jitter, self.cov_func, points)
        if n_outputs > 1 and index is None:
            _check_outputs(kwargs, n_outputs)
        mean, whitened = mean_at(self.mean_func, points), pseudo_observations is not None
        leading = (n_outputs,) if n_outputs > 1 else tuple(mean.shape)[:-1]
        is_stack = across is not None or index is not None
        if whitened:
            inputs.require_part(self.method, "`pseudo_observations`")
            if leading or is_stack or not reparameterize:
                raise ValueError("`pseudo_observations` need one output and `reparameterize=True`.")
        stacking = Stacking.of(n_outputs, across, index, len(X_now)) if is_stack else None
        sites = StackSites.of(X, self.cov_func, merge=index is not None)
        pseudo = check_pseudo_observations(pseudo_observations, len(X_now)) if whitened else None
        gaussian = probed(
            self,
            lambda: self._prior_gaussian(sites.X, variance, reparameterize, pseudo),
            inputs.coordinates(sites.X)[1],
            latent=True,
        )
        rows = X if isinstance(X, Variable) else X_now
        data: FieldData
        z: Tensor | None
        if stacking is not None:
            data, z = add_stack(
                name, rows, mean, stacking, index, sites, gaussian, not reparameterize, kwargs
            )
        else:
            if all(kwargs.get(key) is None for key in ("dims", "shape", "size", "observed")):
                kwargs["shape"] = (*leading, points.shape[0])
            if pseudo is not None:
                has_white = adapter.white_variance(self.cov_func, points) is not None
                z, field = whitened_field(name + NOISE_SUFFIX, gaussian, mean, pseudo, has_white)
                f = named_field(name, mean + field, kwargs)
            elif reparameterize:
                z, field = _colored(name, gaussian, points, kwargs)
                f = named_field(name, mean + field, kwargs)
            else:
                z, f = None, Field(name, gaussian, mean, **kwargs)
            data = FieldData(rows, f)
        self._warn_if_jitter_is_large(jitter, points)
        self.n_outputs = n_outputs
        self._record(data.f, X, data, variance, n_outputs=n_outputs, white_noise=z)
        return data.f

    def _prior_gaussian(
        self, X: Any, jitter: Tensor, reparameterize: bool, pseudo: Pseudo | None
    ) -> Gaussian:
        points, X_now = inputs.coordinates(X)
        if reparameterize:
            return prior_gaussian(
                self.method,
                self.cov_func,
                points,
                X_now,
                jitter,
                data_variance=None if pseudo is None else pseudo.variance,
                planned_at=planned_points(points, X_now),
            )
        # Only a square root needs a kernel's own white noise to be compressed along with it.
        inside = adapter.white_variance(self.cov_func, points) is None
        return assemble(self.method, [self.cov_func], points, X_now, jitter, noise_in_kernel=inside)

    def _prior_of(self, record: Record, centred: bool) -> Gaussian:
        """Return the covariance of a recorded prior, in the variables of the record's model."""
        X = record.data.sites if isinstance(record.data, StackData) else record.data.X
        gaussian = self._prior_gaussian(X, record.jitter, not centred, None)
        places, values, noise = record.scope.translate(gaussian.tensors)
        return replace(gaussian, places=places, values=values, noise=noise)

    def _plan(self, record: Record) -> str:
        """Describe the settings that decide which field a record's white noise gives."""
        return repr(self.method)

    def _columns(self, record: Record) -> Floats:
        """Return a row of numbers for each place at which a record's field is stored."""
        return np.column_stack([present_value(one) for one in provenance.rows_of(record).values()])

    def _rows_suffice(self, record: Record) -> bool:
        """Say whether a record's field at its rows is enough to predict from."""
        return record.index is None

    def _restore(self, record: Record, trace: Trace) -> None:
        """Bring the stored draws of a record's field into the order of its present rows."""
        f, stack = record.data_as(FieldData).f, record.stored
        stored = [one for one in (*fields_of(record), record.white_noise) if trace.has(one)]
        rows = trace.require_places(record) if stored else None
        if trace.has(f) and trace.width(f) != record.count:
            raise trace.other_places(record)
        trace.check_noise(record, stack, rows is None or is_identity(rows))
        if rows is not None and not is_identity(rows):
            self._refuse_unlike_repeats(record)
            trace.reorder(f, rows)
        if stack is not f and trace.has(stack):
            if rows is not None:
                trace.reorder(stack, _stored_sites(record, rows, trace.width(stack), trace))
            if trace.width(stack) != len(inputs.coordinates(record.data_as(StackData).sites)[1]):
                raise trace.other_places(record)

    def _refuse_unlike_repeats(self, record: Record) -> None:
        """Refuse a new order if rows at one place differ in the prior, and so could be mixed up."""
        columns, X_now = self._columns(record), inputs.coordinates(record.X)[1]
        if len(first_appearances(columns)[0]) < len(columns) and (
            is_by_row([self.mean_func], X_now) or adapter.has_noise_by_row(self.cov_func)
        ):
            raise ValueError(
                f"{record.name!r} was sampled with its rows in another order. Some share a place, "
                "and its mean or noise has a value for each row, so they cannot be told apart. "
                "Build the model in the order of the fit."
            )

    def _stack_at_new(self, basis: PredictionBasis, stacking: Stacking, query: Query) -> StackAtNew:
        """Check the new points of a `query`, and return the stack there."""
        self._new_points(basis, self._target(query.pred_noise), query.Xnew)
        unmixed = Latent(cov_func=self.cov_func, method=self._method_given)
        unmixed.method = self._method_within(basis.whole)
        query = replace(query, Xnew=for_kernel(query.Xnew, self.cov_func))
        return StackAtNew(self.mean_func, unmixed, stacking, basis, query)

    def _chosen_predictor(
        self, basis: PredictionBasis, query: Query, typical: Mapping[str, Any], diag: bool
    ) -> Any:
        if not isinstance(basis.data, StackData):
            return super()._chosen_predictor(basis, query, typical, diag)
        require_diag(diag)
        return StackPredictor(self._stack_at_new(basis, basis.data.stacking, query), typical)

    def _conditional(self, name: str, query: Query, kwargs: dict[str, Any]) -> Tensor:
        basis = self._basis(query.given, query.jitter)
        if not isinstance(basis.data, StackData):
            return self._conditional_on(basis, name, query, kwargs)
        stack = self._stack_at_new(basis, basis.data.stacking, query)
        return conditional_stack(name, stack, kwargs)

    # Calls of `pm.gp.Latent.conditional` must work as they are, and it has `given` in third place.
    def conditional(  # type: ignore[override]
        self,
        name: str,
        Xnew: Any = None,
        given: Mapping[str, Any] | None = None,
        jitter: float | None = None,
        *,
        pred_noise: bool = False,
        index: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return super().conditional(name, Xnew, pred_noise, given, jitter, index=index, **kwargs)


def _stored_sites(record: Record, rows: Ints, count: int, trace: Trace) -> Ints:
    """Return for each site of a stack its column among the `count` that are stored."""
    data = record.data_as(StackData)
    X_now, sites = inputs.coordinates(data.X)[1], inputs.coordinates(data.sites)[1]
    columns = rows
    if count < len(rows):
        old = provenance.stored_rows(record, trace.constant_data)
        assert old is not None
        columns = first_appearances(old[:, : X_now.shape[1]])[1][rows]
    return columns[first_appearances(X_now)[0]] if len(sites) < len(rows) else columns


def _colored(
    name: str, gaussian: Gaussian, X: Tensor, kwargs: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """Add white noise to the model, and return it and the field less its mean."""
    if gaussian.is_sum:
        # Its noise has an entry for each latent variable of each part, not for each point.
        dims, shape = kwargs.get("dims"), kwargs.get("shape")
        if shape is None:
            lengths = pm.modelcontext(None).dim_lengths
            shape = [None] if isinstance(dims, str) else [lengths.get(dim) for dim in dims or ()]
        leading = tuple(shape)[:-1] if isinstance(shape, tuple | list) else ()
        kwargs = {key: value for key, value in kwargs.items() if key != "dims"}
        kwargs["shape"] = (*leading, gaussian.white_length)
    z = white_noise(name, gaussian.ok, X, **kwargs)
    field = gaussian.color(z)
    # The density is -inf after a failure, and NaN in `f` would hide that.
    return z, pt.switch(gaussian.ok, field, z[..., :1] if gaussian.is_sum else z)


def _size_as_shape(kwargs: dict[str, Any], n: int, reparameterize: bool) -> dict[str, Any]:
    """Read a `size` that ends in the number of points as the whole shape, in both forms."""
    if (size := kwargs.get("size")) is None or kwargs.get("shape") is not None:
        return kwargs
    lengths = present_value(inputs.as_tensor(size, "size"))
    if not reparameterize and (lengths is None or list(lengths.ravel()[-1:]) != [n]):
        return kwargs
    return {key: value for key, value in kwargs.items() if key != "size"} | {"shape": size}


def _check_outputs(kwargs: Mapping[str, Any], n_outputs: int) -> None:
    dims = kwargs.get("dims")
    if dims is not None and (isinstance(dims, str) or len(dims) < 2):
        raise ValueError(
            f"`n_outputs` is {n_outputs}, but `dims` names one axis. Give `dims=(outputs, points)`."
        )
