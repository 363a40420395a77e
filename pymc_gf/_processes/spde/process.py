"""A process that is made of mesh fields alone. It hands each use to the process that suits it."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import xarray as xr
from scipy import sparse

from ..._graph.gaussian.part_kernel import part_kernels
from ..._graph.inputs.labelled import require_system
from ..._graph.inputs.observed import Observed, Rows
from ..._graph.kernels.algebra import added
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.tensors import Tensor, as_float64
from ..._mesh.systems import with_places
from ..._methods.dense import Dense
from ..._numerics.jit import Floats
from ..._numerics.settings import check_number
from ...likelihoods import Likelihood
from ..accuracy.checks import FULL
from ..accuracy.report import Check
from ..base.records import enclosing_model
from ..base.traces import Trace
from ..kriging.average import Draws
from ..laplace import Laplace
from ..latent import Latent
from ..marginal import Integrated, Marginal
from ..process import Process
from ..recorder import points_to_check
from ..stacks.stacking import refuse_index
from .kernel import MeshKernel
from .prior import MeshPrior


class MeshProcess:
    """One `MeshField`, or what ``+`` makes of several. All read the same columns of `X`."""

    def __init__(self, mean_func: Any, kernels: list[MeshKernel]) -> None:
        self.mean_func, self._kernels = mean_func, kernels
        #: What has made its variables, by kind and settings. The last used comes last.
        self._uses: dict[Any, Process | MeshPrior] = {}

    @property
    def cov_func(self) -> Any:
        """The covariance, which is known by its sparse precision and has no values at pairs."""
        return added(self._kernels)

    def __add__(self, other: Any) -> Any:
        """Return the sum with another mesh field, or with a `Marginal`, `Latent` or `Laplace`."""
        if isinstance(other, MeshProcess):
            mean_func = pm.gp.mean.Add(self.mean_func, other.mean_func)
            return MeshProcess(mean_func, self._kernels + other._kernels)
        if not isinstance(other, Process):
            return NotImplemented
        return type(other)(mean_func=self.mean_func, cov_func=self.cov_func) + other

    __radd__ = __add__

    def _use(self, key: Any, new: Any) -> Any:
        """Return what was used under this `key` before, or else the `new` one."""
        key = key, id(self.mean_func)
        found = self._uses.get(key, new)
        self._uses = {other: use for other, use in self._uses.items() if other != key} | {
            key: found
        }
        return found

    def _as(self, kind: type[Process], order: int | None = None) -> Any:
        kernels = [kernel.with_order(order or kernel.order) for kernel in self._kernels]
        # There is no other kernel, so the method is never used.
        new = kind(mean_func=self.mean_func, cov_func=added(kernels), method=Dense())
        return self._use((kind, *(kernel.order for kernel in kernels)), new)

    def _used(self) -> list[Any]:
        """Return what has made variables in the enclosing model, or else in the last model used."""
        uses = [use for use in self._uses.values() if use._records]
        if not uses:
            raise AttributeError(
                "There is no field yet. Call `prior` or `marginal_likelihood` first."
            )

        def within(model: Any) -> list[Any]:
            return [use for use in uses if any(record.is_in(model) for record in use._records)]

        enclosing = enclosing_model()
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

    def prior(self, name: str, X: Any = None, **kwargs: Any) -> Tensor:
        """Add the sum at `X`, or at the vertices, to the model, as `Latent.prior` does."""
        return self._as(Latent).prior(name, self._places(X, "X"), **kwargs)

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

    def _predicting(self, Xnew: Any, given: Mapping[str, Any] | None) -> tuple[Any, Any, Any]:
        """Return what predicts, and the `Xnew` and the `given` that it takes."""
        given = dict(given or {})
        whole = given.pop("gp", self)
        *earlier, fitted = whole._used() if isinstance(whole, MeshProcess) else [whole]
        if earlier:
            names = [repr(one.name) for use in (*earlier, fitted) for one in use._all_fitted()]
            raise ValueError(
                f"This process made {', '.join(names)}, which are independent fields. To predict, "
                "use a `gf.MeshField` of its own for each."
            )
        if isinstance(fitted, MeshPrior):
            if given or whole is not self:
                raise ValueError("A field's `prior` fixes it everywhere, so it takes no `given`.")
            return fitted, Xnew, None
        if not isinstance(fitted, Process):
            raise TypeError("`given['gp']` must be the sum of processes that has the data.")
        require_system(fitted._all_fitted()[-1].crs, Xnew)
        Xnew = self._places(Xnew, "Xnew", strict=isinstance(whole, MeshProcess))
        if whole is self:
            return fitted, Xnew, given
        # The sum may have been given another `order`.
        as_fitted = {kernel.domain: kernel for kernel in part_kernels(fitted.cov_func)}
        if any(kernel.domain not in as_fitted for kernel in self._kernels):
            raise ValueError("This field is no summand of `given['gp']`. Give the sum that has it.")
        cov_func = added([as_fitted[kernel.domain] for kernel in self._kernels])
        summand = type(fitted)(mean_func=self.mean_func, cov_func=cov_func)
        return summand, Xnew, given | {"gp": fitted}

    def conditional(
        self,
        name: str,
        Xnew: Any = None,
        pred_noise: bool = False,
        *,
        given: Mapping[str, Any] | None = None,
        index: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Add the field at new points to the model, for `pymc_gf.predict` and predictive draws.

        Parameters
        ----------
        name : str
        Xnew : array_like, shape (m, space), optional
            By default, the vertices. After `prior`, it may be a sparse matrix too.
        pred_noise : bool, default False
            Include the observation noise.
        given : dict, optional
            To predict one summand of a sum of processes, give the sum as ``"gp"``.
        index : array_like of int, shape (m,), optional
            For a stack, as in `Latent.conditional`.
        **kwargs
            Passed to the variable.

        Returns
        -------
        tensor, shape (m,) or (n_outputs, m)
        """
        process, Xnew, given = self._predicting(Xnew, given)
        if isinstance(process, MeshPrior):
            return process.conditional(name, Xnew, pred_noise, index, **kwargs)
        if isinstance(process, Latent):
            kwargs["index"] = index
        else:
            refuse_index(index)
        return process._conditional(name, Xnew, pred_noise, given, None, kwargs)

    def predict(
        self,
        Xnew: Any = None,
        point: Mapping[str, Any] | None = None,
        pred_noise: bool = False,
        *,
        given: Mapping[str, Any] | None = None,
        index: Any = None,
    ) -> tuple[Floats, Floats]:
        """Return the mean and the variance at new points, for one set of parameters.

        Parameters
        ----------
        Xnew : array_like, shape (m, space), optional
            By default, the vertices. After `prior`, it may be a sparse matrix too.
        point : dict, optional
            Values of the model's variables.
        pred_noise, given, index : optional
            As in `conditional`.

        Returns
        -------
        mean, variance : array, shape (m,)
        """
        process, Xnew, given = self._predicting(Xnew, given)
        if isinstance(process, MeshPrior):
            return process.predict(Xnew, point, pred_noise, index)
        return process.predict(Xnew, point, True, pred_noise, given, index=index)

    def predict_posterior(
        self,
        idata: Any,
        Xnew: Any = None,
        *,
        pred_noise: bool = False,
        draws: Draws = "auto",
        random_seed: Any = None,
        progressbar: bool = True,
        client: Any = None,
        given: Mapping[str, Any] | None = None,
        index: Any = None,
    ) -> xr.Dataset:
        """Return the predictive mean and sd at new points, over the posterior.

        Parameters
        ----------
        idata
            What the sampler returned.
        Xnew : array_like, shape (m, space), optional
            By default, the vertices. After `prior`, it may be a sparse matrix too.
        pred_noise, draws, random_seed, progressbar, client, given, index : optional
            As in `Marginal.predict_posterior`.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd``, each of shape ``(m,)``.
        """
        process, Xnew, given = self._predicting(Xnew, given)
        return process.predict_posterior(
            idata,
            Xnew,
            pred_noise=pred_noise,
            draws=draws,
            random_seed=random_seed,
            progressbar=progressbar,
            client=client,
            index=index,
            **({"given": given} if given else {}),
        )

    def log_likelihood(
        self, idata: Any, *, overwrite: bool = False, progressbar: bool = True
    ) -> Any:
        """Add leave-one-out densities to `idata`.

        Parameters
        ----------
        idata, overwrite, progressbar
            As in `Marginal.log_likelihood`.

        Returns
        -------
        idata
            Its ``log_likelihood`` gains shape ``(chain, draw, m)``.
        """
        observed = [use for use in self._used() if isinstance(use, Integrated)]
        if not observed:
            raise AttributeError("There are no data. Call `marginal_likelihood` first.")
        for process in observed:
            process.log_likelihood(idata, overwrite=overwrite, progressbar=progressbar)
        return idata

    def check(
        self,
        idata: Any,
        *,
        Xnew: Any = None,
        draws: int = 100,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Check:
        """Measure the approximations behind the field's variables, at draws of the posterior.

        Those are the cells' size beside the fitted lengthscale, the `order` of a fractional field,
        Laplace's method, and the Chebyshev series of a prior.

        Parameters
        ----------
        idata
            What the sampler returned.
        Xnew : array_like, shape (m, space), optional
        draws, random_seed, progressbar : optional
            As in `Marginal.check`.

        Returns
        -------
        Check

        Examples
        --------
        After the example of `MeshField`:

        >>> field.check(idata, draws=25, progressbar=False).ok
        True
        """
        Xnew, reports = None if Xnew is None else self._places(Xnew, "Xnew"), []
        for use in self._used():
            if isinstance(use, MeshPrior):
                records = use._all_fitted()
                points = points_to_check(Trace(idata, records[-1].scope.model), draws, random_seed)
                reports.append(use._measure(records, points, FULL))
            else:
                settings = {"draws": draws, "random_seed": random_seed, "progressbar": progressbar}
                reports.append(use.check(idata, Xnew=Xnew, **settings))
        return min(reports, key=lambda report: report.ok)


def _require_noise(sigma: Any, rows: Rows) -> None:
    sd = getattr(rows.noise_kernel(sigma), "sigma", None)
    if sd is None or ((known := present_value(as_float64(sd))) is not None and not known.all()):
        raise ValueError("On a mesh, `sigma` must be a standard deviation above zero.")
