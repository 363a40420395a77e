"""Processes whose field is integrated out of the data, and their leave-one-out densities."""

from abc import abstractmethod
from typing import Any

from .._graph.gaussian.base import Gaussian
from .._graph.tools.tensors import Tensor
from .._methods.method import Method
from .base.posterior import Evaluator
from .base.records import Record
from .kernel_process import KernelProcess
from .kriging.leave_one_out import add_log_likelihood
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
            process._add_log_likelihood(idata, overwrite, progressbar)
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

    def _add_log_likelihood(self, idata: Any, overwrite: bool, progressbar: bool) -> None:
        trace = self._trace(idata)
        for record in trace.as_fitted(self._all_fitted()):
            evaluator = Evaluator(
                [self._leave_one_out(record)], record.scope, list(trace.posterior)
            )
            add_log_likelihood(evaluator, record, trace, idata, overwrite, progressbar)
