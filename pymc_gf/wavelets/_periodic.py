"""Fields on closed curves and periodic intervals, in biorthogonal spline wavelets."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from .._algebra.elimination import symmetric_from_half
from .._graph import inputs
from .._graph.kernels import adapter
from .._graph.ops.pairs import AllPairs, ListedPairs
from .._graph.ops.splines import Taper, TaperedFactor, compress, tapered
from .._graph.pymc_internals import without_gp_warning
from .._graph.tools.evaluate import free_inputs, interpret, present_value
from .._graph.tools.tensors import Tensor, as_float64
from .._graph.types import Kernel
from .._numerics import memory
from .._numerics.functions.splines import SplineWavelets, design
from .._numerics.jit import Floats, Ints
from .._numerics.settings import check_number
from .._processes.base.distributions import White
from ..cov import Matern

# Aliases of a frequency that are summed on each side, before an integral takes over.
_ALIASES = 16
# Functions are numbered in 32 bits, and the masks of more moments are lost to rounding.
_MOST_LEVEL, _MOST_MOMENTS = 30, 40
# For each function: the kernel's values, and the least entries of the pattern for a unit of width.
_VALUES, _ENTRIES = 800, 8


class PeriodicSplines:
    r"""The wavelets :math:`\Psi^{(d, \tilde d)}` of Cohen, Daubechies and Feauveau on a loop.

    In this basis the covariance :math:`\iint k(x, x')\, \psi_\lambda(x)\, \psi_\mu(x')` and the
    precision of a Matern-like field are nearly sparse, and well conditioned once their diagonals
    are scaled to one. Both are *tapered* to a pattern that depends on the smoothness alone.
    Assembly takes near-linear time in the ``2**level`` functions, from about 800 values of the
    kernel for each. Rounding swamps the finest entries once ``2 * nu * level`` nears 40.

    Parameters
    ----------
    level : int
        The splines have ``2**level`` pieces of equal length.
    curve : callable, optional
        Maps places ``t``, shape ``(m,)``, to points of shape ``(m, dim)`` on a closed curve.
        Without it the domain is the interval itself, and a kernel must be periodic in ``t``.
    period : float, default 1
        The range of ``t``.
    order : int, default 2
        The order :math:`d` of the splines, from 2, which is piecewise linear, to 4.
    moments : int, optional
        The vanishing moments :math:`\tilde d`, by default ``order + 4``. The sum with `order` must
        be even. A covariance needs at least ``order + 2 * nu + 1``, and is better with 2 more.
    width : float, default 2
        The accuracy knob: the factor on the bandwidths of the pattern.

    Attributes
    ----------
    levels : array, shape (2**level,)
        The level of each function. Level 2 holds the four coarsest splines.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> year = gf.wavelets.PeriodicSplines(7, period=365.25)
    >>> with pm.Model():
    ...     season = year.precision_prior("season", np.arange(1000.0), pm.LogNormal("ls", 4, 0.5))
    """

    def __init__(
        self,
        level: int,
        curve: Callable[[Floats], Any] | None = None,
        *,
        period: float = 1.0,
        order: int = 2,
        moments: int | None = None,
        width: float = 2.0,
    ) -> None:
        check_number("level", level, 3, whole=True, most=_MOST_LEVEL)
        check_number("order", order, 2, whole=True)
        moments = order + 4 if moments is None else moments
        check_number("moments", moments, order, whole=True, most=_MOST_MOMENTS)
        check_number("period", period, 1e-300)
        check_number("width", width, 1)
        if order > 4 or (order + moments) % 2:
            raise ValueError(
                f"`order` is {order} and `moments` is {moments}. Give an order of at most 4, and "
                "moments that make the sum even."
            )
        size = 2 ** int(level)
        memory.require(
            4 * size * min(size, _ENTRIES * width + 4 * (order + moments)),
            f"A pattern of {size:,} wavelets",
            "Use a lower `level` or `width`",
        )
        self._basis, self._width = (int(level), int(order), int(moments), 2), float(width)
        self._curve, self._period = curve, period
        self.levels = SplineWavelets(*self._basis).levels
        self._t = np.linspace(0, period, 2**16 + 1)
        points = self._points(self._t)
        arc = np.append(0.0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
        self._length, self._fraction = arc[-1], arc / arc[-1]
        if curve is not None and not np.linalg.norm(points[0] - points[-1]) < 1e-6 * arc[-1]:
            raise ValueError(f"`curve` does not close at t = {period}. Give its `period`.")

    def _points(self, t: Floats) -> Floats:
        points = inputs.coordinates(t if self._curve is None else self._curve(t), "curve(t)")[1]
        if len(points) != len(t):
            raise ValueError(f"`curve` returned shape {points.shape}. Return one row for each t.")
        return points

    def _taper(self, nu: float, sign: int) -> Taper:
        check_number("nu", nu, 1e-3)
        _, order, moments, _ = self._basis
        if sign < 0 and moments < order + 2 * nu + 1:
            raise ValueError(
                f"A covariance with nu={nu} needs `moments` of at least {order + 2 * nu + 1:g}."
            )
        if sign > 0 and nu >= order - 1:
            raise ValueError(f"A precision with nu={nu} needs splines of `order` above {nu + 1:g}.")
        return Taper(*self._basis, sign * (2.0 * nu + 1), self._width)

    def _nodes(self, cov_func: Kernel, taper: Taper) -> Floats:
        memory.require(2 * _VALUES * len(self.levels), "The kernel's values", "Use a lower `level`")
        nodes = self._points(np.interp(tapered(taper).bands.nodes, self._fraction, self._t))
        adapter.used_columns(inputs.check_kernel(cov_func), nodes.shape[1])
        if adapter.white_variance(cov_func, as_float64(nodes[:1])) is not None:
            raise ValueError(
                "The kernel holds white noise, or is of a class that might. Give a continuous "
                "kernel built from `pm.gp.cov` and `gf.cov`, and put the noise in the likelihood."
            )
        if self._curve is None:
            X = as_float64(np.vstack([0.0, self._period, nodes[:: len(nodes) // 7]]))
            ends = adapter.pair_values([cov_func], X, AllPairs(2, X.shape[0] - 2)).reshape((2, -1))
            if (known := present_value(ends)) is not None and not np.allclose(*known):
                raise ValueError(
                    f"The kernel does not have the period {self._period}. Wrap it in "
                    "`pm.gp.cov.WrappedPeriodic`, or give a `curve`."
                )
        return nodes

    def covariance(self, cov_func: Kernel, nu: float) -> sparse.sparray:
        """Return the tapered covariance of the wavelets.

        Parameters
        ----------
        cov_func : pm.gp.cov.Covariance
            The kernel, with numbers for its parameters.
        nu : float
            The Matern smoothness that the pattern is for. Its lengths are fractions of the loop.

        Returns
        -------
        sparse array, shape (2**level, 2**level)
        """
        taper = self._taper(nu, -1)
        nodes, plan = self._nodes(cov_func, taper), tapered(taper)
        ends = [pt.lvector(), pt.lvector()]
        evaluate = _fixed(ends, _at_pairs(cov_func, nodes, *ends))
        values = np.concatenate([evaluate(*some)[0] for some in plan.bands.pairs(most=2**18)])
        return self._matrix(taper, plan.entries(values))

    def _eigenvalues(self, ls: Any, nu: float, eta: Any) -> Tensor:
        """Return those of the precision in the finest splines."""
        size, order = len(self.levels), self._basis[1]
        x = np.abs(np.arange(size)[:, None] / size - 0.5 + np.arange(-_ALIASES, _ALIASES + 1))
        weights, decay = np.sinc(x) ** (2 * order), 2 * order - 2 * nu - 1
        edge = x[:, [0, -1]]
        weights[:, [0, -1]] *= 1 + edge**decay * (edge + 0.5) ** (1 - decay) / (decay - 1)
        omega = 2 * np.pi * size / self._length * x.reshape(-1, 1)
        density = as_float64(eta) ** 2 * Matern(1, ls, nu).power_spectral_density(omega)
        return (self._length * weights / density.reshape(x.shape)).sum(axis=1)

    def precision(self, ls: float, nu: float = 0.5, eta: float = 1.0) -> sparse.sparray:
        r"""Return the tapered matrix of :math:`c\,(2\nu / \ell^2 - \Delta)^{\nu + 1/2}`, sparse.

        Its inverse is the covariance of the wavelet coefficients of a Matern field in arc length,
        wrapped round the loop, whose sd is `eta` if `ls` is short beside the loop.

        Parameters
        ----------
        ls : float
        nu : float, default 0.5
        eta : float, default 1

        Returns
        -------
        sparse array, shape (2**level, 2**level)
        """
        taper = self._taper(nu, 1)
        return self._matrix(taper, _fixed([], compress(taper, self._eigenvalues(ls, nu, eta)))()[0])

    def _matrix(self, taper: Taper, entries: Floats) -> sparse.sparray:
        plan = tapered(taper)
        return symmetric_from_half(entries, plan.rows, plan.columns, len(self.levels))

    def _for_estimates(
        self, nu: float
    ) -> tuple[Floats, sparse.sparray, sparse.sparray, Ints, Ints]:
        """Return the knots, the splines' values there and products with wavelets, and a pattern."""
        plan, size = tapered(self._taper(nu, -1)), len(self.levels)
        # Splines of odd order interpolate at the middles of their pieces.
        fraction = (np.arange(size) + self._basis[1] % 2 / 2) / size
        t = np.interp(fraction, self._fraction, self._t)[:, None]
        return t, design(fraction, size, self._basis[1]), plan.moments, plan.rows, plan.columns

    def design(self, t: Any) -> sparse.sparray:
        """Return the wavelets' values.

        Parameters
        ----------
        t : array_like, shape (m,)
            The places on the loop.

        Returns
        -------
        sparse array, shape (m, 2**level)
        """
        return self._splines(t) @ SplineWavelets(*self._basis).synthesis.T

    def _splines(self, t: Any) -> sparse.csr_array:
        t = inputs.coordinates(inputs.numbers(t, "t"), "t", 1)[1][:, 0]
        fraction = np.interp(t % self._period, self._t, self._fraction)
        return design(fraction, len(self.levels), self._basis[1])

    def prior(self, name: str, t: Any, cov_func: Kernel, nu: float, **kwargs: Any) -> Tensor:
        """Add a field with this kernel to the model.

        It is the spline nearest to the field, non-centred on ``name + "_rotated_"``.

        Parameters
        ----------
        name : str
        t : array_like, shape (m,)
            The places on the loop.
        cov_func : pm.gp.cov.Covariance
        nu : float
            A number, as in `covariance`.
        **kwargs
            Passed to `pm.Deterministic`: ``dims``, for one.

        Returns
        -------
        tensor, shape (m,)
        """
        taper = self._taper(nu, -1)
        nodes = self._nodes(cov_func, taper)
        ends = np.hstack(list(tapered(taper).bands.pairs()))
        return self._prior(name, t, taper, _at_pairs(cov_func, nodes, *ends), kwargs)

    def precision_prior(
        self, name: str, t: Any, ls: Any, nu: float = 0.5, eta: Any = 1.0, **kwargs: Any
    ) -> Tensor:
        """Add the field of `precision` to the model.

        Parameters
        ----------
        name : str
        t : array_like, shape (m,)
            The places on the loop.
        ls, eta : scalar
            Each may be a model variable.
        nu : float, default 0.5
        **kwargs
            Passed to `pm.Deterministic`: ``dims``, for one.

        Returns
        -------
        tensor, shape (m,)
        """
        return self._prior(name, t, self._taper(nu, 1), self._eigenvalues(ls, nu, eta), kwargs)

    def _prior(self, name: str, t: Any, taper: Taper, given: Tensor, kwargs: Any) -> Tensor:
        splines = self._splines(t)
        inputs.check_dims(kwargs, splines.shape[0], "t")
        factor = TaperedFactor(taper, compress(taper, given))
        noise = White(f"{name}_rotated_", factor.ok, shape=len(self.levels))
        coefficients = factor.simulate(without_gp_warning(noise))
        values, columns = (a.reshape(-1, taper.order) for a in (splines.data, splines.indices))
        return pm.Deterministic(name, (coefficients[columns] * values).sum(axis=1), **kwargs)


def _at_pairs(cov_func: Kernel, X: Floats, first: Any, second: Any) -> Tensor:
    return adapter.pair_values([cov_func], as_float64(X), ListedPairs(first, second))


def _fixed(symbols: list[Tensor], output: Tensor) -> Callable[..., Any]:
    if free_inputs([output], symbols):
        raise ValueError("This needs fixed numbers. For model variables, use a prior.")
    return interpret(symbols, [output])
