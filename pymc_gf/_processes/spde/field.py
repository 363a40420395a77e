"""A Gaussian field on a mesh, as a function of its Laplacian applied to white noise."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from ... import spectra
from ..._factorize.covariance import apply_to_columns
from ..._graph import inputs
from ..._graph.tools.evaluate import free_inputs, interpret, present_value
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats
from ..._numerics.settings import check_draws, check_number
from ...cov._base import limited
from ..base.means import MeanFunction, mean_at
from ..base.posterior import Seed
from .domain import Domain
from .expansion import Bounds, Expansion, Spectrum, variance_function
from .kernel import MeshKernel
from .operator import Barrier, Operator, OperatorKernel, has_operator
from .prior import MeshPrior
from .process import MeshProcess
from .roots import Root, SeriesRoot
from .shaping import barrier_cells, split_anisotropy

# Each probe costs one series. This many are exact on 32,768 vertices, and far more than is useful.
_MOST_PROBES = 1 << 16
# A series with this error changes a variance by less than Monte Carlo can show.
_USUAL_TOL = 1e-3


class MeshField(MeshProcess):
    r"""A Gaussian field on a curve, a region, a surface, a volume or a graph.

    With the lumped mass :math:`M`, the stiffness :math:`R` and :math:`L = M^{-1/2} R M^{-1/2}`,
    its values at the vertices are

    .. math:: f = m + M^{-1/2} \sqrt{S(L)}\, z, \qquad z \sim N(0, I),

    and it is linear between them. The root of the spectrum :math:`S` is a sparse solve, or else a
    Chebyshev series, after Lang and Pereira. Nothing flows through a boundary, so correlation goes
    round holes.

    That would trap the noise in a small piece of a mesh that is not connected, such as an islet. So
    the field is scaled to about its own variance on each piece that has at most half of the volume.

    With a `barrier`, an `anisotropy` that is learned, or an `ls` or `eta` for each vertex, the
    spectrum must be Matern with ``nu + dim / 2 = 2``: in a plane, ``nu=1``. The field then solves

    .. math:: u - \nabla \cdot r^2 \nabla u \propto r^{d/2}\, \text{noise}, \qquad f = m + \eta u,

    with lengths in each cell's own lengthscales, and :math:`r` one outside the barrier. That takes
    one sparse solve, and no series.

    Fields can be added to each other, and to a `Marginal`, `Latent` or `Laplace`, which gives a
    process of that kind. The first columns of its `X` are then the places on the mesh.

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
        to those. It may depend on model variables: see `stretch`.
    barrier : array_like of bool, shape (c,), or callable or Shapely geometry, optional
        The cells that correlation goes round, after Bakka et al.: `Mesh.outside`, for one.
    barrier_range : scalar, default 0.2
        The range in the barrier, as a share of that elsewhere. It may be a model variable.
    tol : float, optional
        The error of the series, relative to the field. By default a Matern spectrum with
        ``nu + dim / 2 = 2`` takes the sparse solve, which is exact, and any other 1e-3. Zero
        insists on the solve. A series needs less memory on a very large mesh.
    bounds : dict, optional
        ``{variable: (low, high)}``: the range that the degree must cover. For other variables in
        the spectrum, it covers 100 draws from their prior, with a margin. A draw beyond that range
        gets a longer series, and only costs more.
    probes : int, default 512
        The random vectors that estimate traces, once, for a log-determinant. At most 65,536.
    dim : int, optional
        For a graph, the dimension that the spectrum assumes. By default 2.
    order : int, optional
        The terms of the rational approximation that gives a fractional field a sparse precision,
        at most 32. By default the fewest, from four, that give the variance to 1%.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> mesh, rng = gf.Mesh.sphere(3), np.random.default_rng(0)
    >>> X = gf.sphere_points(rng.uniform(0, 360, 100), rng.uniform(-80, 80, 100))
    >>> y = rng.normal(np.sin(2 * X[:, 2]), 0.2)
    >>> with pm.Model():
    ...     field = gf.MeshField(mesh, gf.spectra.Matern(ls=pm.LogNormal("ls", 0.3, 0.3)))
    ...     _ = field.marginal_likelihood("y", X, y, sigma=0.2)
    ...     idata = gf.fit(50, cores=1, random_seed=1, progressbar=False)
    """

    def __init__(
        self,
        mesh: Any,
        spectrum: Spectrum,
        *,
        mean_func: MeanFunction | None = None,
        anisotropy: Any = None,
        barrier: Any = None,
        barrier_range: Any = 0.2,
        tol: float | None = None,
        bounds: Bounds | None = None,
        probes: int = 512,
        dim: int | None = None,
        order: int | None = None,
    ) -> None:
        if tol is not None and tol != 0:
            check_number("tol", tol, 1e-11)
        check_number("probes", probes, 16, whole=True, most=_MOST_PROBES)
        check_number("dim", 1 if dim is None else dim, 1, whole=True)
        self.mesh, self.spectrum = mesh, spectrum
        fixed, learned = split_anisotropy(mesh, anisotropy)
        self._domain = domain = Domain(mesh, fixed, dim)
        self._tol, self._bounds, self._probes = tol or _USUAL_TOL, dict(bounds or {}), probes
        self._series: dict[bool, SeriesRoot] = {}
        self._operator: Operator | None = None
        self._functions: dict[str, Any] = {}
        varies = isinstance(spectrum, spectra.Matern) and spectrum._varies
        self._may_be_series = not (varies or learned is not None or barrier is not None or tol == 0)
        self._solves = tol is None and has_operator(domain, spectrum)
        if not self._may_be_series:
            _require_operator(domain, spectrum)
            if barrier is not None:
                share = limited(barrier_range, "barrier_range", high=1)
                barrier = Barrier(barrier_cells(mesh, barrier), share)
            self._operator = Operator(domain, spectrum, learned, barrier)
            kernel: MeshKernel = OperatorKernel(self._operator, spectrum, self._bounds)
        else:
            variance_function(spectrum, domain.dim)
            kernel = MeshKernel(domain, spectrum, self._bounds)
        self._resolution = kernel.resolution
        super().__init__(mean_func or pm.gp.mean.Zero(), [kernel.with_order(order)])

    def _root(self, centred: bool = False, is_stack: bool = False) -> Root:
        solves = self._solves or (is_stack and has_operator(self._domain, self.spectrum))
        if self._may_be_series and not solves:
            return self._series_root(centred)
        if self._operator is None:
            self._operator = Operator(self._domain, self.spectrum)
        return self._operator

    def _series_root(self, centred: bool = False) -> SeriesRoot:
        if centred not in self._series:
            expansion = Expansion(self._domain, self.spectrum, self._tol, self._bounds, centred)
            self._series[centred] = SeriesRoot(expansion, self._probes)
        return self._series[centred]

    @property
    def degree(self) -> int:
        """The degree of the series, or zero without one. A draw costs so many sparse products."""
        return root.expansion.degree if isinstance(root := self._root(), SeriesRoot) else 0

    def prior(
        self,
        name: str,
        X: Any = None,
        n_outputs: int = 1,
        reparameterize: bool = True,
        *,
        across: Any = None,
        index: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Add the field at the vertices, or at `X` of shape ``(m, space)``, to the model.

        The trace also gets the fields at the vertices less their mean, as ``name + "_vertices_"``:
        with an `index`, those that some row reads. With a series it gets
        ``name + "_series_error"`` too, which stays within `tol`.

        Parameters
        ----------
        name : str
        X : array_like, pm.Data or sparse matrix, optional
            A sparse matrix of shape ``(m, n)`` holds each row's weights on the vertices, as
            `Mesh.averaging` gives them.
        n_outputs : int, default 1
            The number of fields, along a first axis.
        reparameterize : bool, default True
            Sample white noise, named ``name + "_rotated_"``. Otherwise sample the centred values at
            the vertices, ``name + "_vertices_"``, whose density needs `logdet`.
        across, index : optional
            Make a stack of the fields, as in `Latent.prior`. If ``nu + dim / 2`` is 2, it needs no
            series.
        **kwargs
            Passed to `pm.Deterministic`: ``dims``, for one.

        Returns
        -------
        tensor, shape (m,) or (n_outputs, m)
            Without `X`, ``m`` is the number of vertices.

        Examples
        --------
        After the example of `MeshField`:

        >>> with pm.Model():
        ...     f = gf.MeshField(mesh, gf.spectra.Matern(ls=0.8, nu=0.75)).prior("f", X)
        ...     _ = pm.Bernoulli("seen", logit_p=f, observed=y > 0)
        """
        check_number("n_outputs", n_outputs, 1, whole=True)
        is_stack, centred = across is not None or index is not None, not reparameterize
        root, series = self._root(centred, is_stack), self._series_root
        self._resolution.warn_if_coarse(X)
        own = MeshPrior(self.mean_func, self._kernels[0], series if self._may_be_series else None)
        prior = self._use(MeshPrior, own)
        return prior.add(name, X, root, centred, n_outputs, across, index, kwargs)

    def logdet(self) -> tuple[Tensor, Tensor]:
        r"""Return the log-determinant of the covariance at the vertices, and an error estimate.

        Returns
        -------
        value : scalar tensor
            :math:`\sum_k c_k \operatorname{tr} T_k(L) - \log\det M` for the series of
            :math:`\log S`. It is differentiable, and exact without a series.
        error : scalar tensor
            Three standard errors of the probes, plus the effect of ending the series.
        """
        self._resolution.warn_if_coarse()
        return self._root(True).logdet()

    def _with_numbers(self, method: str, batch: Floats) -> Floats:
        """Apply a method of the root to vectors in the domain's order."""
        if method not in self._functions:
            if free_inputs((root := self._root()).parameters):
                raise ValueError("This needs fixed numbers. For model variables, use `prior`.")
            found = getattr(root, method)(symbol := pt.dmatrix(), *root.parameters)
            self._functions[method] = interpret([symbol], [found])
        return self._functions[method](batch)[0]

    def simulate(self, size: int = 1, X: Any = None, random_seed: Seed = None) -> Floats:
        """Return draws for fixed parameters.

        Parameters
        ----------
        size : int, default 1
            The number of draws.
        X : array_like, shape (m, space), optional
            By default, the vertices.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        array, shape (size, m)
        """
        domain, rng, mean = self._domain, np.random.default_rng(random_seed), 0.0
        if type(self.mean_func) is not pm.gp.mean.Zero:
            places = domain.everywhere if X is None or sparse.issparse(X) else X
            mean = present_value(mean_at(self.mean_func, inputs.coordinates(places)[0]))
        if mean is None:
            raise ValueError("This needs fixed numbers in `mean_func`. For variables, use `prior`.")
        points = domain.locate(X, "X")
        mean = X @ mean if sparse.issparse(X) and np.ndim(mean) else mean
        self._resolution.warn_if_coarse(X)
        check_draws(size, len(points.corners))
        draws = np.empty((size, len(points.corners)))
        for first in range(0, size, 32):
            white = rng.standard_normal((min(32, size - first), domain.n))
            draws[first : first + 32] = mean + points.interpolate(
                self._with_numbers("color", white)
            )
        return draws

    def matvec(self, B: Any) -> Floats:
        """Return the covariance at the vertices times `B`.

        Parameters
        ----------
        B : array_like, shape (n,) or (n, k)

        Returns
        -------
        array, shape (n,) or (n, k)
        """
        domain = self._domain
        self._resolution.warn_if_coarse()

        def product(batch: Floats) -> Floats:
            ordered = batch.take(domain.order, axis=1)
            return self._with_numbers("times_covariance", ordered)[:, domain.position]

        return apply_to_columns(product, B, domain.n, owner="mesh.vertices")


def _require_operator(domain: Domain, spectrum: Spectrum) -> None:
    if not has_operator(domain, spectrum):
        raise ValueError(
            "A `barrier`, a learned `anisotropy`, an `ls` or `eta` for each vertex, and `tol=0` "
            f"need a `gf.Mesh` and `gf.spectra.Matern` with `nu={2 - domain.dim / 2:g}`. With "
            "another spectrum, cut the land out of the mesh, fix the anisotropy, or multiply the "
            "field by its amplitude."
        )
