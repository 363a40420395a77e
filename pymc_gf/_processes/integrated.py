"""Processes whose field is integrated out of the data, and their leave-one-out densities."""

from abc import abstractmethod
from typing import Any

import numpy as np
import xarray as xr

from .._geometry.matching import is_identity
from .._graph.gaussian.base import Gaussian
from .._graph.tools.tensors import Tensor
from .._methods.method import Method
from .._numerics.jit import Floats
from .base.posterior import Evaluator, points_of, posterior_of
from .base.records import Record
from .base.traces import Trace
from .kernel_process import KernelProcess
from .process import Process
from .recorder import Conditioned


class Observable(Process):
    """A process that has a `marginal_likelihood`."""

    def log_likelihood(
        self, idata: Any, *, overwrite: bool = False, progressbar: bool = True
    ) -> Any:
        r"""Add :math:`\log p(y_i \mid y_{-i}, \theta)` to `idata`, for `az.loo` and `az.compare`.

        `pm.compute_log_likelihood` gives one joint density, of which nothing can be left out.
        For `Marginal` these values are exact: with :math:`P = \Sigma^{-1}`, the other data predict
        :math:`y_i` with variance :math:`1 / P_{ii}` and error :math:`[P (y - m)]_i / P_{ii}`.
        For `Laplace`, the likelihood is averaged over that prediction from the pseudo-data.

        Parameters
        ----------
        idata
            What the sampler returned. Its ``log_likelihood`` gains shape ``(chain, draw, n)``,
            for each variable that this process made, with the rows in the order of the fit.
        overwrite : bool, default False
            Replace values that it has for this variable.
        progressbar : bool, default True

        Returns
        -------
        idata

        Examples
        --------
        After the example of `Marginal`:

        >>> gp.log_likelihood(idata, progressbar=False).log_likelihood["y"].shape
        (2, 50, 300)
        """
        observed = [one for one in self._recorders() if isinstance(one, Integrated)]
        if not observed:
            raise AttributeError("There are no data. Call `marginal_likelihood` first.")
        for process in observed:
            trace = process._trace(idata)
            for record in trace.as_fitted(process._all_fitted()):
                _add_log_likelihood(record, trace, idata, overwrite, progressbar)
        return idata


class Integrated(KernelProcess, Observable):
    """A process whose field is integrated out of an observed variable."""

    _conditioned_by = "marginal_likelihood"

    y = Conditioned()

    @abstractmethod
    def _leave_one_out(self, record: Record) -> Tensor:
        """Return the log density of each observation, given all the others."""

    def _covariance(self, record: Record, method: Method) -> Gaussian:
        """Return the Gaussian that a recorded variable would have under this `method`."""
        return self._gaussian(record, method)[0]


def _add_log_likelihood(
    record: Record, trace: Trace, idata: Any, overwrite: bool, shown: bool
) -> None:
    """Put a variable's leave-one-out densities in the `log_likelihood` group of `idata`."""
    posterior, name, model = trace.posterior, record.name, record.scope.model
    if posterior_of(idata) is idata:
        raise TypeError("`idata` is a posterior alone. Pass all that the sampler returned.")
    group = getattr(idata, "log_likelihood", xr.Dataset())
    group = group.to_dataset() if hasattr(group, "to_dataset") else group
    if name in group and not overwrite:
        raise ValueError(f"`idata` has a log-likelihood of {name!r}. Pass `overwrite=True`.")
    evaluator = Evaluator([record.process._leave_one_out(record)], record.scope, list(posterior))
    rows, points = trace.require_places(record), points_of(posterior, evaluator.names)
    values: Floats = np.empty(0)
    for i, [found] in enumerate(evaluator.over(points, "Leaving out", shown)):
        values = values if i else np.empty((len(points), *found.shape))
        values[i] = found
    dims = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 1)
    dims = ["chain", "draw", *(dim or f"{name}_dim_{i}" for i, dim in enumerate(dims))]
    values = values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], *values.shape[1:])
    coords = {dim: posterior[dim].values for dim in dims[:2]} | {
        dim: list(model.coords.get(dim) or range(size))
        for dim, size in zip(dims[2:], values.shape[2:], strict=True)
    }
    array = xr.DataArray(values, coords, dims)
    if rows is not None and not is_identity(rows):
        array = array.isel({dims[-1]: np.argsort(rows)})
        if model.coords.get(dims[-1]) is None:
            array = array.assign_coords({dims[-1]: np.arange(len(rows))})
        elif dims[-1] in trace.observed_data.coords:
            array = array.assign_coords({dims[-1]: trace.observed_data[dims[-1]].values})
    group = group.drop_vars(name, errors="ignore").assign({name: array})
    if hasattr(idata, "add_groups") and not hasattr(idata, "log_likelihood"):
        idata.add_groups(log_likelihood=group)
    else:
        idata["log_likelihood"] = group
