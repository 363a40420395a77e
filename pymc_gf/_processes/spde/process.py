"""A process that is made of mesh fields alone. It hands each use to the process that suits it."""

from dataclasses import replace
from typing import Any

import pymc as pm
from scipy import sparse

from ..._graph.gaussian.part_kernel import part_kernels
from ..._graph.inputs.labelled import require_system
from ..._graph.inputs.observed import Observed, ObservedRows
from ..._graph.kernels.algebra import added
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.tensors import Tensor, as_float64
from ..._graph.types import Kernel
from ..._mesh.systems import with_places
from ..._methods.dense import Dense
from ..._numerics.settings import check_number
from ...likelihoods import Likelihood
from ..base.means import MeanFunction
from ..base.records import enclosing_model
from ..integrated import Observable
from ..kernel_process import KernelProcess
from ..laplace import Laplace
from ..latent import Latent
from ..marginal import Marginal
from ..recorder import Query, Recorder
from .kernel import MeshKernel
from .prior import MeshPrior


class MeshProcess(Observable):
    """One `MeshField`, or what ``+`` makes of several. All read the same columns of `X`."""

    _diag_by_default = True

    def __init__(self, mean_func: MeanFunction, kernels: list[MeshKernel]) -> None:
        self.mean_func, self._kernels = mean_func, kernels
        #: What has made its variables, by kind and settings. The last used comes last.
        self._uses: dict[Any, Recorder] = {}

    @property
    def cov_func(self) -> Kernel:
        """The covariance, which is known by its sparse precision and has no values at pairs."""
        return added(self._kernels)

    def __add__(self, other: Any) -> Any:
        """Return the sum with another mesh field, or with a `Marginal`, `Latent` or `Laplace`."""
        if isinstance(other, MeshProcess):
            mean_func = pm.gp.mean.Add(self.mean_func, other.mean_func)
            return MeshProcess(mean_func, self._kernels + other._kernels)
        if not isinstance(other, KernelProcess):
            return NotImplemented
        return type(other)(mean_func=self.mean_func, cov_func=self.cov_func) + other

    __radd__ = __add__

    def _use(self, key: Any, new: Any) -> Any:
        """Return what was used under this `key` before, or else the `new` one."""
        key, others = (key, id(self.mean_func)), dict(self._uses)
        found = others.pop(key, new)
        self._uses = others | {key: found}
        return found

    def _as(self, kind: type[KernelProcess], order: int | None = None) -> Any:
        kernels = [kernel.with_order(order or kernel.order) for kernel in self._kernels]
        # There is no other kernel, so the method is never used.
        new = kind(mean_func=self.mean_func, cov_func=added(kernels), method=Dense())
        return self._use((kind, *(kernel.order for kernel in kernels)), new)

    def _recorders(self, model: pm.Model | None = None) -> list[Recorder]:
        """Return what has made variables in `model` or the enclosing one, or else in the last."""
        uses = [use for use in self._uses.values() if use._records]
        if not uses:
            raise AttributeError(
                "There is no field yet. Call `prior` or `marginal_likelihood` first."
            )

        def within(model: pm.Model) -> list[Recorder]:
            return [use for use in uses if any(record.is_in(model) for record in use._records)]

        enclosing = enclosing_model(model)
        return (enclosing and within(enclosing)) or within(uses[-1]._records[-1].scope.model)

    def _places(self, X: Any, name: str, strict: bool = True) -> Any:
        """Return `X`, or the vertices for None. If `strict`, it must hold only places."""
        domains = [kernel.domain for kernel in self._kernels]
        if sparse.issparse(X):
            raise TypeError(
                f"`{name}` is a sparse matrix, which only one field's own `prior` takes. Use that "
                "with any likelihood: `gf.fit` integrates it out."
            )
        if X is None:
            if len({domain.everywhere.tobytes() for domain in domains}) > 1:
                raise ValueError(f"The fields have different meshes, so `{name}` must be given.")
            return domains[0].everywhere
        for domain in domains:
            if strict:
                domain.locate(X, name)
            elif domain.mesh is not None:
                with_places(domain.mesh.crs, X, name)
        return X

    def prior(
        self,
        name: str,
        X: Any = None,
        n_outputs: int = 1,
        reparameterize: bool = True,
        **kwargs: Any,
    ) -> Tensor:
        """Add the sum at `X`, or at the vertices, to the model, as `Latent.prior` does."""
        X = self._places(X, "X")
        return self._as(Latent).prior(name, X, n_outputs, reparameterize, **kwargs)

    def marginal_likelihood(
        self,
        name: str,
        X: Any,
        y: Any,
        sigma: Any = None,
        *,
        likelihood: Likelihood | None = None,
        order: int | None = None,
        **kwargs: Any,
    ) -> Tensor:
        r"""Add the observed variable, with the field integrated out.

        With `sigma`, :math:`y = f(X) + \text{noise}`, as in `Marginal`. With a `likelihood`, the
        field is integrated out as in `Laplace`.

        The spectrum must be `pymc_gf.spectra.Matern`. If `nu` is a number and ``nu + dim / 2`` is
        whole, the precision is sparse and exact. Otherwise the field is a sum of `order` such
        fields, by a rational approximation, and costs up to ``order**3`` times more.

        Parameters
        ----------
        name : str
        X : array_like or pm.Data of shape (m, space), or None for the vertices
        y : array_like or pm.Data, shape (m,), or with `sigma` (replicates, m)
        sigma : scalar or shape (m,), optional
            The standard deviation of the noise, above zero.
        likelihood : pymc_gf.likelihoods.Likelihood, optional
        order : int, optional
            By default the field's own.
        **kwargs
            Passed to the variable.

        Returns
        -------
        tensor, in the shape of `y`

        Examples
        --------
        After the example of `MeshField`:

        >>> with pm.Model():
        ...     chance = gf.MeshField(mesh, gf.spectra.Matern(ls=0.8))
        ...     binary = gf.likelihoods.Bernoulli()
        ...     _ = chance.marginal_likelihood("seen", X, 1 * (y > 0), likelihood=binary)
        """
        if isinstance(sigma, Likelihood) and likelihood is None:
            sigma, likelihood = None, sigma
        if (sigma is None) == (likelihood is None):
            raise TypeError("Give either `sigma`, for Gaussian noise, or a `likelihood`.")
        check_number("order", 1 if order is None else order, 1, whole=True)
        X = self._places(X, "X")
        if likelihood is not None:
            process = self._as(Laplace, order)
            return process.marginal_likelihood(name, X, y, likelihood, jitter=0.0, **kwargs)
        _require_noise(sigma, Observed(X, y))
        return self._as(Marginal, order).marginal_likelihood(name, X, y, sigma, 0.0, **kwargs)

    def _route(self, query: Query) -> tuple[Recorder, Query]:
        given = dict(query.given or {})
        whole = given.pop("gp", self)
        uses = whole._recorders(query.model) if isinstance(whole, MeshProcess) else [whole]
        if not isinstance(fitted := uses[-1], KernelProcess | MeshPrior):
            raise TypeError("`given['gp']` must be the sum of processes that has the data.")
        records = [record for use in uses for record in use._all_fitted(query.model)]
        # Among the variables of one `KernelProcess`, `given` can choose.
        if len(records if isinstance(fitted, MeshPrior) else uses) > 1:
            raise ValueError(
                f"This process made {', '.join(repr(one.name) for one in records)}, which are "
                "independent fields. To predict, use a `gf.MeshField` of its own for each."
            )
        require_system(records[-1].crs, query.Xnew)
        if isinstance(fitted, MeshPrior):
            if given or whole is not self or query.jitter:
                raise ValueError(
                    "A field's `prior` fixes it everywhere, so it takes no `given` or `jitter`."
                )
            return fitted, query
        Xnew = self._places(query.Xnew, "Xnew", strict=isinstance(whole, MeshProcess))
        if whole is self:
            return fitted, replace(query, Xnew=Xnew, given=given)
        # The sum may have been given another `order`.
        as_fitted = {kernel.domain: kernel for kernel in part_kernels(fitted.cov_func)}
        if any(kernel.domain not in as_fitted for kernel in self._kernels):
            raise ValueError("This field is no summand of `given['gp']`. Give the sum that has it.")
        cov_func = added([as_fitted[kernel.domain] for kernel in self._kernels])
        summand = type(fitted)(mean_func=self.mean_func, cov_func=cov_func)
        return summand, replace(query, Xnew=Xnew, given=given | {"gp": fitted})


def _require_noise(sigma: Any, rows: ObservedRows) -> None:
    sd = getattr(rows.noise_kernel(sigma), "sigma", None)
    if sd is None or ((known := present_value(as_float64(sd))) is not None and not known.all()):
        raise ValueError("On a mesh, `sigma` must be a standard deviation above zero.")
