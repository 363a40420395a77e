"""A covariance that is thinned for one kernel, with simulation and kriging that need no factor."""

from typing import Any

import numpy as np
import pytensor.sparse
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import cKDTree

from .._algebra.elimination import symmetric_from_half
from .._factorize.covariance import apply_to_columns, fixed_problem
from .._graph import inputs
from .._graph.inputs.labelled import in_any_units
from .._graph.types import Kernel
from .._methods.method import PlanInput
from .._methods.plan import Factor, Plan, Problem
from .._methods.wavelet import Wavelet
from .._methods.wavelet.assembly import Assembler
from .._methods.wavelet.basis import Basis
from .._numerics import memory
from .._numerics.jit import Floats, Ints
from .._numerics.pairs import running_total
from .._numerics.settings import check_draws, check_number
from ._contour import contour_sqrt
from ._samplets import Samplets


class _AssemblyPlan(Plan):
    """Names the kernel values that the entries need."""

    def __init__(self, assembler: Assembler, roles: Ints) -> None:
        self.assembler, self.roles = assembler, roles
        self.order, self.pairs = assembler.basis.order, assembler.pairs

    def factor(self, problem: Problem, state: Floats | None = None) -> Factor:
        raise TypeError("A compressed covariance is not factorised.")

    def footprint(self) -> float:
        return 2.0 * self.pairs.start[-1]


class _Compressing(Wavelet):
    def _plan(self, sites: PlanInput) -> Plan:
        basis = Basis(sites.points, int(self.moments))
        return _AssemblyPlan(Assembler(basis, float(self.threshold)), sites.roles)


class CompressedCovariance:
    r"""A covariance :math:`K \approx T^\top C T` with a sparse :math:`C`, from `compress`.

    Attributes
    ----------
    basis : Samplets
        The transform :math:`T`.
    matrix : scipy.sparse.csr_array, shape (n, n)
        The symmetric matrix :math:`C`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> field = gf.wavelets.compress(pm.gp.cov.Matern12(2, ls=0.3), X)
    >>> G = gf.wavelets.local_averages(X, [[0.2, 0.2], [0.8, 0.5]], radius=0.1)
    >>> (G @ field.krige(G, [1.0, -2.0], sigma=1e-3)).round(3)
    array([ 1., -2.])
    """

    def __init__(self, basis: Samplets, matrix: sparse.csr_array) -> None:
        self.basis, self.matrix = basis, matrix

    def matvec(self, B: Any) -> Floats:
        """Return :math:`K B`.

        Parameters
        ----------
        B : array_like, shape (n,) or (n, k)

        Returns
        -------
        array, shape (n,) or (n, k)
        """
        return self.basis.inverse(self.matrix @ self.basis.transform(B))

    def sample(self, size: int = 1, random_seed: Any = None, *, nodes: int = 40) -> Floats:
        r"""Return draws :math:`T^\top D (D^{-1} C D^{-1})^{1/2} z`.

        :math:`D^2` is the diagonal of :math:`C`.

        Parameters
        ----------
        size : int, default 1
            The number of draws.
        random_seed : int or numpy.random.Generator, optional
        nodes : int, default 40
            For the root, which is `contour_sqrt`.

        Returns
        -------
        array, shape (size, n)
        """
        sd = np.sqrt(self.matrix.diagonal())
        shape = check_draws(size, 5 * len(sd)), len(sd)
        white = np.random.default_rng(random_seed).standard_normal(shape)
        scaled = sparse.diags_array(1 / sd) @ self.matrix @ sparse.diags_array(1 / sd)
        return self.basis.inverse(sd[:, None] * contour_sqrt(scaled, white.T, nodes=nodes)).T

    def krige(self, G: Any, y: Any, sigma: Any, *, tol: float = 1e-8) -> Floats:
        r"""Return the mean of the field given :math:`y = G f + \text{noise}`.

        .. math:: K G^\top (G K G^\top + \mathrm{diag}(\sigma^2))^{-1} y

        The system is solved by conjugate gradients, in about :math:`1 / \sigma` steps.

        Parameters
        ----------
        G : sparse array or array_like, shape (k, n); or integers, shape (k,)
            The weights of each observation, as from `local_averages`; or the observed rows of `X`.
        y : array_like, shape (k,) or (k, replicates)
        sigma : float or shape (k,)
            The standard deviation of the noise, above zero.
        tol : float, default 1e-8
            The relative residual at which to stop.

        Returns
        -------
        array, shape (n,) or (n, replicates)
        """
        check_number("tol", tol, 1e-15)
        G, sigma = _functionals(G, self.matrix.shape[0]), inputs.numbers(sigma, "sigma")
        k = G.shape[0]
        if sigma.shape not in ((), (k,)) or not np.all((sigma > 0) & (sigma < np.inf)):
            raise ValueError(f"`sigma` must be one positive number, or one for each of {k} rows.")
        system = LinearOperator((k, k), lambda v: G @ self.matvec(G.T @ v) + sigma**2 * v)

        def solve(batch: Floats) -> Floats:
            solved = [cg(system, b, rtol=tol, maxiter=1000 + 10 * k) for b in batch]
            if any(failed for _, failed in solved):
                raise np.linalg.LinAlgError(
                    "Conjugate gradients did not converge. Raise `sigma` or `tol`, or compress "
                    "with a lower `threshold`."
                )
            return np.array([weights for weights, _ in solved])

        return self.matvec(G.T @ apply_to_columns(solve, y, k, "y", "G"))


def _functionals(G: Any, n: int) -> sparse.csr_array:
    if not sparse.issparse(G) and np.ndim(G) == 1:
        rows = np.asarray(G)
        if rows.dtype.kind not in "iu" or not np.all((rows >= 0) & (rows < n)):
            raise ValueError(f"As a vector, `G` must list rows of `X`: integers from 0 to {n - 1}.")
        return sparse.eye_array(n, format="csr")[rows]
    G = sparse.csr_array(G, dtype=np.float64)
    if G.shape[1] != n or not np.isfinite(G.data).all():
        raise ValueError(f"`G` has shape {G.shape}. Give finite weights for each of {n} points.")
    return G


def compress(
    cov_func: Kernel, X: Any, *, method: Wavelet | None = None, sigma: Any = 0.0
) -> CompressedCovariance:
    r"""Compress :math:`K + \mathrm{diag}(\sigma^2)` in samplets, for fixed parameters.

    Of the a-priori pattern, the entries with :math:`|C_{ij}| > \text{threshold}
    \sqrt{C_{ii} C_{jj}}` are kept, and those of overlapping wavelets. Nothing is added to the
    diagonal, so for a smooth kernel without noise the result may be indefinite.

    Parameters
    ----------
    cov_func : pm.gp.cov.Covariance
        The kernel, with numbers for its parameters.
    X : array_like, shape (n, d)
        Distinct points.
    method : Wavelet, optional
        The threshold, the moments and the metric. By default ``Wavelet()``.
    sigma : float or shape (n,), default 0

    Returns
    -------
    CompressedCovariance

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> X = np.random.default_rng(0).random((3000, 2))
    >>> gf.wavelets.compress(pm.gp.cov.Matern12(2, ls=0.3), X).matrix.nnz < 3000**2 / 5
    True
    """
    method = Wavelet() if method is None else method
    if not isinstance(method, Wavelet):
        raise TypeError(f"`method` is {method!r}. Give a `gf.Wavelet`.")
    layout, problem = fixed_problem(cov_func, X, _Compressing(**vars(method)), sigma)
    if layout.has_repeats:
        raise ValueError(
            f"Row {np.flatnonzero(layout.repeated)[0]} of `X` is repeated. Give each point once; "
            "`krige` takes any number of observations of it."
        )
    assert isinstance(layout.plan, _AssemblyPlan)
    assembler, values = layout.plan.assembler, problem.values
    values[assembler.diagonal] += layout.to_sites(problem.noise)
    variance = assembler.variances(values)
    if not (np.isfinite(variance).all() and variance.max() > 0):
        raise ValueError("The kernel has no finite, positive variance. Check its parameters.")
    factors = (method.threshold * np.maximum(variance, 1e-14 * variance.max())) ** -0.5
    pattern, basis = assembler.pattern(values, factors), Samplets.__new__(Samplets)
    basis._adopt(inputs.coordinates(in_any_units(X))[1], assembler.basis, layout.row_of_site)
    entries = assembler.entries(values, pattern.cells)
    matrix = symmetric_from_half(entries, pattern.rows, pattern.columns, len(variance))
    return CompressedCovariance(basis, matrix)


class _Averages(sparse.csr_array):
    """A sparse matrix that can also multiply a model's tensor."""

    def __matmul__(self, other: Any) -> Any:
        if not inputs.is_symbolic(other):
            return super().__matmul__(other)
        field = inputs.vectors(other, self.shape[1], "the field", axis=0)
        columns = field[:, None] if field.ndim == 1 else field
        product = pytensor.sparse.structured_dot(sparse.csr_matrix(self), columns)
        return product[:, 0] if field.ndim == 1 else product


def local_averages(X: Any, centres: Any, radius: Any) -> sparse.csr_array:
    r"""Return the weights :math:`G` that average a field over the points in each of some balls.

    Parameters
    ----------
    X : array_like, shape (n, d)
    centres : array_like, shape (k, d)
    radius : float or shape (k,)

    Returns
    -------
    scipy.sparse.csr_array, shape (k, n)
        ``G @ f`` also works for a model's field `f` at `X`, and so makes averages its data.

    Examples
    --------
    >>> import numpy as np, pymc_gf as gf
    >>> gf.wavelets.local_averages(np.arange(4.0), [0.5], radius=1).toarray()
    array([[0.5, 0.5, 0. , 0. ]])
    """
    X = inputs.coordinates(X)[1]
    tree, centres = cKDTree(X), inputs.coordinates(centres, "centres", X.shape[1])[1]
    total = tree.query_ball_point(centres, radius, return_length=True).sum()
    remedy = "Use a smaller `radius` or fewer centres"
    memory.require(8.0 * total, f"Averaging over {total:,} points in all", remedy)
    members = tree.query_ball_point(centres, radius)
    counts = np.array([len(rows) for rows in members])
    if not counts.all() or np.min(radius) < 0:
        raise ValueError(f"No point is within `radius` of centre {counts.argmin()}. Widen it.")
    arrays = np.repeat(1 / counts, counts), np.concatenate(members), running_total(counts)
    return _Averages(arrays, shape=(len(counts), len(X)))
