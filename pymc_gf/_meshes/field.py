"""A Gaussian field on a mesh, as a function of its Laplacian applied to white noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from .._graph import inputs
from .._graph.evaluate import interpret, present_value, unknowns
from .._graph.tensors import Tensor
from .._models.factorize import apply_to_columns, check_size
from .._models.means import mean_at
from .._numerics.jit import Floats
from .._numerics.settings import check_number
from .domain import Domain
from .expansion import Expansion, variance_function
from .kernel import MeshKernel
from .process import MeshProcess
from .resolution import Resolution
from .series_prior import SeriesPrior, color


class MeshField(MeshProcess):
    r"""A Gaussian field on a curve, a region, a surface, a volume or a graph.

    With the lumped mass :math:`M`, the stiffness :math:`R` and :math:`L = M^{-1/2} R M^{-1/2}`,
    its values at the vertices are

    .. math:: f = m + M^{-1/2} \sqrt{S(L)}\, z, \qquad z \sim N(0, I),

    and it is linear between them. The root of the spectrum :math:`S` is a Chebyshev series, after
    Lang and Pereira. Nothing flows through a boundary, so correlation goes round holes.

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
    order : int, default 4
        The terms of the rational approximation that gives a fractional field a sparse precision.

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
        order: int = 4,
    ) -> None:
        check_number("tol", tol, 1e-11)
        check_number("probes", probes, 16, whole=True)
        check_number("dim", 1 if dim is None else dim, 1, whole=True)
        check_number("order", order, 1, whole=True)
        self.mesh, self.spectrum = mesh, spectrum
        self._domain = Domain(mesh, anisotropy, dim)
        variance_function(spectrum, self._domain.dim)
        self._tol, self._bounds, self._probes = tol, dict(bounds or {}), probes
        self._resolution = Resolution(self._domain, spectrum, self._bounds)
        self._expansions: dict[bool, Expansion] = {}
        self._evaluate_root: Any = None
        kernel = MeshKernel(self._domain, spectrum, self._resolution, order)
        super().__init__(mean_func or pm.gp.mean.Zero(), [kernel])

    def _expansion(self, centred: bool = False) -> Expansion:
        if centred not in self._expansions:
            settings = self.spectrum, self._tol, self._bounds, centred
            self._expansions[centred] = Expansion(self._domain, *settings)
        return self._expansions[centred]

    @property
    def degree(self) -> int:
        """The degree of the series: the sparse products that one draw costs."""
        return self._expansion().degree

    def prior(  # type: ignore[override]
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
        expansion = self._expansion(not reparameterize)
        self._resolution.warn_if_coarse(X)
        new = SeriesPrior(self.mean_func, self._kernels[0], self._probes)
        return self._use(SeriesPrior, new).add(name, X, n_outputs, expansion, kwargs)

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
        mean = 0.0
        if type(self.mean_func) is not pm.gp.mean.Zero:
            places = inputs.coordinates(domain.everywhere if X is None else X)[0]
            mean = present_value(mean_at(self.mean_func, places))
        if mean is None:
            raise ValueError("This needs fixed numbers in `mean_func`. For variables, use `prior`.")
        points = domain.locate(X, "X")
        self._resolution.warn_if_coarse(X)
        draws = np.empty((check_size(size), len(points.corners)))
        for first in range(0, size, 32):
            white = rng.standard_normal((min(32, size - first), self._domain.n))
            draws[first : first + 32] = mean + points.interpolate(color(domain, root, white))
        return draws

    def matvec(self, B: Any) -> Floats:
        """Return the covariance at the vertices times `B`, of shape ``(n,)`` or ``(n, k)``."""
        domain, root = self._domain, self._fixed_root()
        self._resolution.warn_if_coarse()

        def product(batch: Floats) -> Floats:
            half = color(domain, root, batch.take(domain.order, axis=1) / domain.root) * domain.root
            return color(domain, root, half)[:, domain.position]

        return apply_to_columns(product, B, domain.n, owner="mesh.vertices")
