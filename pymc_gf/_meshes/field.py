"""A Gaussian field on a mesh, as a function of its Laplacian applied to white noise."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr

from .._algebra.chebyshev import series
from .._engine.markov import at_points
from .._graph import inputs
from .._graph.evaluate import interpret, present_value, unknowns
from .._graph.host import Tensor, as_float64
from .._graph.mesh_ops import reported
from .._graph.observed import Rows
from .._models.factorize import apply_to_columns, check_size
from .._models.leave_one_out import add_log_likelihood
from .._models.means import mean_at
from .._models.posterior import Evaluator, posterior_of
from .._models.prediction import predict_over
from .._numerics.jit import Floats
from .._numerics.settings import check_number
from . import marks
from .domain import Domain
from .expansion import Expansion, variance_function
from .gaussian_data import GaussianData, terms_of
from .resolution import Resolution


class _Data(NamedTuple):
    known: list[Tensor]  #: The terms, the points, the noise of each, and the residuals.
    noise: Tensor
    variable: Tensor


class MeshField:
    r"""A Gaussian field on a curve, a region, a surface, a volume or a graph.

    With the lumped mass :math:`M`, the stiffness :math:`R` and :math:`L = M^{-1/2} R M^{-1/2}`,
    its values at the vertices are

    .. math:: f = m + M^{-1/2} \sqrt{S(L)}\, z, \qquad z \sim N(0, I),

    and it is linear between them. The root of the spectrum :math:`S` is a Chebyshev series, after
    Lang and Pereira. Nothing flows through a boundary, so correlation goes round holes.

    Parameters
    ----------
    mesh : Mesh, or a graph's Laplacian as a matrix of shape (n, n)
        On a graph, places are the numbers of nodes.
    spectrum : pymc_gf.spectra.Matern or callable
        A PyTensor function from a vector of eigenvalues to their variances.
    mean_func : pm.gp.mean.Mean, optional
    anisotropy : array_like or callable, optional
        A matrix of shape ``(space, space)`` whose columns are the principal axes, each scaled by
        its factor on the lengthscale; or one for each cell; or a function from the cells' centres
        to those.
    tol : float, default 1e-3
        The accuracy knob: the error of the series, relative to the field.
    bounds : dict, optional
        ``{variable: (low, high)}``: the range that the degree must cover. For other variables in
        the spectrum, it covers 100 draws from their prior, with a margin.
    probes : int, default 512
        The random vectors that estimate traces, once, for a log-determinant.
    dim : int, optional
        For a graph, the dimension that the spectrum assumes. By default 2.

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> with pm.Model():
    ...     spectrum = gf.spectra.Matern(ls=pm.LogNormal("ls", -0.5, 0.3), nu=0.75)
    ...     f = gf.MeshField(gf.Mesh.sphere(3), spectrum).prior("f")
    """

    def __init__(
        self,
        mesh: Any,
        spectrum: Any,
        *,
        mean_func: Any = None,
        anisotropy: Any = None,
        tol: float = 1e-3,
        bounds: Mapping[Any, Any] | None = None,
        probes: int = 512,
        dim: int | None = None,
    ) -> None:
        check_number("tol", tol, 1e-11)
        check_number("probes", probes, 16, whole=True)
        check_number("dim", 1 if dim is None else dim, 1, whole=True)
        self.mesh, self.spectrum, self.mean_func = mesh, spectrum, mean_func or pm.gp.mean.Zero()
        self._domain = Domain(mesh, anisotropy, dim)
        variance_function(spectrum, self._domain.dim)
        self._tol, self._bounds, self._probes = tol, dict(bounds or {}), probes
        self._resolution = Resolution(self._domain, spectrum, self._bounds)
        self._expansions: dict[bool, Expansion] = {}
        self._evaluate_root: Any = None
        self._model: Any = None
        self._field: Any = None
        self._data: _Data | None = None

    def _expansion(self, centred: bool = False) -> Expansion:
        if centred not in self._expansions:
            settings = self.spectrum, self._tol, self._bounds, centred
            self._expansions[centred] = Expansion(self._domain, *settings)
        return self._expansions[centred]

    @property
    def degree(self) -> int:
        """The degree of the series: the sparse products that one draw costs."""
        return self._expansion().degree

    def _mean(self, X: Any) -> Tensor:
        mesh = self._domain.mesh
        everywhere = np.arange(self._domain.n) if mesh is None else mesh.vertices
        return mean_at(self.mean_func, inputs.coordinates(everywhere if X is None else X)[0])

    def _at(self, X: Any, name: str, kwargs: Mapping[str, Any]) -> Tensor:
        corners, weights, count = self._domain.points(X, name)
        inputs.check_dims(kwargs, count, name)
        return self._mean(X) + (self._field[..., corners.astype("int64")] * weights).sum(axis=-1)

    def prior(
        self,
        name: str,
        X: Any = None,
        n_outputs: int = 1,
        reparameterize: bool = True,
        **kwargs: Any,
    ) -> Tensor:
        """Add the field at the vertices, or at `X` of shape ``(m, space)``, to the model.

        The trace also gets ``name + "_series_error"``, and a draw warns if that exceeds `tol`.

        Parameters
        ----------
        name : str
        X : array_like or pm.Data, optional
        n_outputs : int, default 1
            The number of independent fields, along a first axis.
        reparameterize : bool, default True
            Sample white noise, named ``name + "_rotated_"``. Otherwise sample the centred values at
            the vertices, ``name + "_vertices_"``, whose density needs `logdet`.
        **kwargs
            Passed to `pm.Deterministic`: ``dims``, for one.

        Examples
        --------
        >>> pm.Poisson("counts", pm.math.exp(field.prior("f", X)), observed=y)  # doctest: +SKIP
        """
        check_number("n_outputs", n_outputs, 1, whole=True)
        domain, expansion = self._domain, self._expansion(not reparameterize)
        self._resolution.warn_if_coarse(X)
        shape = (n_outputs, domain.n) if n_outputs > 1 else (domain.n,)
        if reparameterize:
            z = pm.Normal(f"{name}_rotated_", shape=shape)
            self._field = expansion.apply(expansion.root, z) / domain.root
        else:
            parameters = expansion.root, expansion.inverse, expansion.logdet(self._probes)[0]
            self._field = pm.CustomDist(
                f"{name}_vertices_",
                *parameters,
                domain.root,
                logp=self._logp,
                random=self._random,
                signature="(k),(k),(),(n)->(n)",
                shape=shape,
                class_name="MeshField",
            )[..., domain.order]
        marks.mark_prior(self, name, pm.modelcontext(None))
        self._model, self._data, label = pm.modelcontext(None), None, f"{name}_series_error"
        pm.Deterministic(label, reported(expansion.error, label, self._tol))
        return pm.Deterministic(
            name, self._at(X, "X", kwargs).astype(pytensor.config.floatX), **kwargs
        )

    def _logp(
        self, value: Tensor, _: Tensor, inverse: Tensor, logdet: Tensor, __: Tensor
    ) -> Tensor:
        domain = self._domain
        white = self._expansion(True).apply(
            inverse.flatten(), value[..., domain.order] * domain.root
        )
        logp = -(domain.n * np.log(2 * np.pi) + logdet.sum() + (white**2).sum(axis=-1)) / 2
        return pt.switch(pt.isnan(logp), -np.inf, logp)

    def _color(self, coefficients: Floats, Z: Floats) -> Floats:
        return series(self._domain.tiles, np.array(coefficients), Z, Z[:0])[0] / self._domain.root

    def _random(self, root: Floats, *_: Floats, rng: Any = None, size: Any = None) -> Floats:
        white = rng.standard_normal((int(np.prod(size or ())), self._domain.n))
        return self._color(root.ravel(), white)[:, self._domain.position].reshape(*(size or ()), -1)

    def logdet(self) -> tuple[Tensor, Tensor]:
        r"""Return the log-determinant of the covariance at the vertices, and an error estimate.

        Both are scalar tensors. The first is :math:`\sum_k c_k \operatorname{tr} T_k(L) -
        \log\det M` for the series of :math:`\log S`, and is differentiable. The second is three
        standard errors of the probes, plus the effect of ending the series.
        """
        self._resolution.warn_if_coarse()
        return self._expansion(True).logdet(self._probes)

    def _fixed_root(self) -> Floats:
        if self._evaluate_root is None:
            if unknowns([root := self._expansion().root]):
                raise ValueError("This needs fixed numbers. For model variables, use `prior`.")
            self._evaluate_root = interpret([], [root])
        return self._evaluate_root()[0]

    def simulate(self, size: int = 1, X: Any = None, random_seed: Any = None) -> Floats:
        """Return draws for fixed parameters, shape ``(size, m)``, at the vertices or at `X`."""
        domain, root, rng = self._domain, self._fixed_root(), np.random.default_rng(random_seed)
        mean = 0.0 if type(self.mean_func) is pm.gp.mean.Zero else present_value(self._mean(X))
        if mean is None:
            raise ValueError("This needs fixed numbers in `mean_func`. For variables, use `prior`.")
        points = domain.locate(X, "X")
        self._resolution.warn_if_coarse(X)
        draws = np.empty((check_size(size), len(points.corners)))
        for first in range(0, size, 32):
            white = rng.standard_normal((min(32, size - first), self._domain.n))
            draws[first : first + 32] = mean + at_points(self._color(root, white), points)
        return draws

    def matvec(self, B: Any) -> Floats:
        """Return the covariance at the vertices times `B`, of shape ``(n,)`` or ``(n, k)``."""
        domain, root = self._domain, self._fixed_root()
        self._resolution.warn_if_coarse()

        def product(batch: Floats) -> Floats:
            half = self._color(root, batch.take(domain.order, axis=1) / domain.root) * domain.root
            return self._color(root, half)[:, domain.position]

        return apply_to_columns(product, B, domain.n, owner="mesh.vertices")

    def marginal_likelihood(
        self, name: str, X: Any, y: Any, sigma: Any, *, order: int = 4, **kwargs: Any
    ) -> Tensor:
        r"""Add the observed variable :math:`y = f(X) + \text{noise}`, integrating the field out.

        The spectrum must be `pymc_gf.spectra.Matern`. If `nu` is a number and ``nu + dim / 2`` is
        whole, the precision is sparse and the density exact. Otherwise the field is a sum of
        `order` such fields, by a rational approximation, and costs up to ``order**3`` times more.

        Parameters
        ----------
        name : str
        X : array_like or pm.Data of shape (m, space), or None for the vertices
        y : array_like or pm.Data, shape (m,) or (replicates, m)
        sigma : scalar or shape (m,)
            The standard deviation of the noise, above zero.
        order : int, default 4
        **kwargs
            Passed to the variable.

        Examples
        --------
        >>> field.marginal_likelihood("y", X, y, sigma=pm.HalfNormal("sigma"))  # doctest: +SKIP
        """
        check_number("order", order, 1, whole=True)
        *points, count = self._domain.points(X, "X")
        data = Rows(y, count)
        points = [data.take(array.T).T for array in points]
        sd = getattr(data.noise_kernel(sigma), "sigma", None)
        if sd is None or ((known := present_value(as_float64(sd))) is not None and not known.all()):
            raise ValueError("On a mesh, `sigma` must be a standard deviation above zero.")
        keywords = data.keywords(name, kwargs)
        terms, mean = terms_of(self.spectrum, self._domain, order), data.take(self._mean(X))
        self._resolution.warn_if_coarse(X)
        noise = as_float64(sd) ** 2
        known = [*terms, *points, noise + pt.zeros(points[0].shape[:1], "float64")]
        variable = GaussianData(self._domain).observe(name, [*known, mean], **keywords)
        self._model = pm.modelcontext(None)
        self._data = _Data([*known, data.y - mean], noise, variable)
        return variable

    def _new_noise(self, pred_noise: bool) -> Tensor:
        if self._model is None:
            raise AttributeError(
                "There is no field yet. Call `prior` or `marginal_likelihood` first."
            )
        if pred_noise and (self._data is None or self._data.noise.ndim):
            raise ValueError("`pred_noise` needs `marginal_likelihood` with one `sigma` for all.")
        return self._data.noise if self._data and pred_noise else as_float64(0.0)

    def conditional(
        self, name: str, Xnew: Any = None, pred_noise: bool = False, **kwargs: Any
    ) -> Tensor:
        """Add the field at `Xnew`, or at the vertices, for `pm.sample_posterior_predictive`."""
        noise = self._new_noise(pred_noise)
        if Xnew is not None:
            self._resolution.warn_if_coarse(Xnew, "Xnew")
        if self._data is None:
            return pm.Deterministic(name, self._at(Xnew, "Xnew", kwargs), **kwargs)
        if self._data.known[-1].ndim > 1:
            raise ValueError(
                "Joint draws need one replicate. For several, use `predict_posterior`."
            )
        *points, count = self._domain.points(Xnew, "Xnew")
        inputs.check_dims(kwargs, count, "Xnew")
        mean = self._mean(Xnew)
        parameters = [*self._data.known, *points, noise + pt.zeros_like(mean), mean]
        return GaussianData(self._domain).conditional(name, parameters, **kwargs)

    def _predictor(self, Xnew: Any, pred_noise: bool, names: list[str]) -> "_Predictor":
        noise = self._new_noise(pred_noise)
        if Xnew is not None:
            self._resolution.warn_if_coarse(Xnew, "Xnew")
        if self._data is None:
            return _Predictor(None, [self._at(Xnew, "Xnew", {}), noise], self._model, names)
        outputs = [
            self._mean(Xnew),
            noise,
            *self._data.known,
            *self._domain.points(Xnew, "Xnew")[:2],
        ]
        return _Predictor(GaussianData(self._domain), outputs, self._model, names)

    def predict(
        self, Xnew: Any = None, point: Mapping[str, Any] | None = None, pred_noise: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the mean and the variance at `Xnew`, or at the vertices, for one `point`."""
        return self._predictor(Xnew, pred_noise, list(point or ())).moments(
            point or {}, slice(None)
        )

    def predict_posterior(
        self,
        idata: Any,
        Xnew: Any = None,
        *,
        pred_noise: bool = False,
        draws: int | None = 100,
        random_seed: Any = None,
        progressbar: bool = True,
        client: Any = None,
    ) -> xr.Dataset:
        """Return the mean and sd at `Xnew`, or at the vertices, as `Marginal.predict_posterior`."""
        posterior = posterior_of(idata)
        predictor = self._predictor(Xnew, pred_noise, list(posterior.data_vars))
        return predict_over(predictor, posterior, draws, random_seed, progressbar, client)

    def log_likelihood(
        self, idata: Any, *, overwrite: bool = False, progressbar: bool = True
    ) -> Any:
        """Add leave-one-out densities to `idata`, as `Marginal.log_likelihood`, and return it."""
        if self._data is None:
            raise AttributeError("There are no Gaussian data. Call `marginal_likelihood` first.")
        evaluator = _LeaveOneOut(self._domain, self._data.known, self._model, idata)
        return add_log_likelihood(
            evaluator, self._data.variable, self._model, idata, overwrite, progressbar
        )


class _Predictor:
    """The outputs are the prior mean or the sampled field, its noise, and any data's parameters."""

    def __init__(
        self, data: GaussianData | None, outputs: list[Tensor], model: Any, names: list[str]
    ) -> None:
        self._evaluate, self._data = Evaluator(outputs, model, names), data
        self.names = self._evaluate.names

    def tiles(self) -> list[Any]:
        return [slice(None)]

    def moments(self, point: Mapping[str, Any], rows: Any) -> tuple[Floats, Floats]:
        mean, noise, *rest = self._evaluate(point)
        shift, variance = self._data.moments(*rest) if self._data else (0.0, np.zeros_like(mean))
        return mean + shift, variance + noise


class _LeaveOneOut(Evaluator):
    """Each datum's density given the others, from the posterior's moments at the data."""

    def __init__(self, domain: Domain, known: list[Tensor], model: Any, idata: Any) -> None:
        super().__init__(known, model, list(posterior_of(idata).data_vars))
        self._data = GaussianData(domain)

    def __call__(self, point: Mapping[str, Any], *symbols: Floats) -> list[Floats]:
        *_, corners, weights, noise, residual = known = super().__call__(point)
        mean, variance = self._data.moments(*known, corners, weights)
        share = 1 - variance / noise
        return [
            (np.log(share / (2 * np.pi * noise)) - (residual - mean) ** 2 / (noise * share)) / 2
        ]
