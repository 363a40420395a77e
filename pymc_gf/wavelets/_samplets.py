"""The samplet transform of values on scattered points."""

from typing import Any

import numpy as np
from scipy import optimize, sparse

from .._geometry.block_tree import level_nodes
from .._geometry.metric import freeze_metric, measure
from .._graph import inputs
from .._methods.wavelet import Wavelet
from .._methods.wavelet.assembly import Assembler
from .._methods.wavelet.basis import Basis
from .._models.factorize import apply_to_columns
from .._numerics import matern, pair_values
from .._numerics.jit import Floats, Ints
from .._numerics.recycling import Recycler


class Samplets:
    r"""An orthonormal wavelet basis :math:`T` on scattered points, with a linear-time transform.

    The points are halved again and again. A wavelet on *level* :math:`j` lives on one of the
    :math:`2^j` clusters after :math:`j` halvings, and is orthogonal there to polynomials.

    Parameters
    ----------
    X : array_like, shape (n, d)
    moments : int, default 4
        Polynomials of lower degree have no wavelet coefficients.
    metric : optional
        As in `pymc_gf.HMatrix`.

    Attributes
    ----------
    levels : array, shape (n,)
        The level of each coefficient, or -1 for the polynomial trend.

    Examples
    --------
    >>> import numpy as np, pymc_gf as gf
    >>> X = np.random.default_rng(0).random((1000, 2))
    >>> basis = gf.wavelets.Samplets(X)
    >>> bool(np.allclose(basis.transform(X[:, 0] ** 3)[basis.levels >= 0], 0))
    True
    """

    def __init__(self, X: Any, moments: int = 4, *, metric: Any = None) -> None:
        X, moments = inputs.coordinates(X)[1], Wavelet(moments=moments).moments
        basis = Basis(measure(X, freeze_metric(metric), tuple(range(X.shape[1]))), moments)
        self._adopt(X, basis, basis.order)

    def _adopt(self, X: Floats, basis: Basis, row_of_site: Ints) -> None:
        self._X, self._basis, self._row_of_site = X, basis, row_of_site
        self._site_of_row = np.argsort(row_of_site)
        self.levels = np.frexp(basis.node + 1)[1] - 1
        self.levels[basis.slots >= len(basis.occupied) - basis.m] = -1

    def _for_estimates(self, reach: float) -> tuple[Floats, Any, Any, Ints, Ints]:
        """Return the points, the samplets' values there and products, and a pattern."""
        basis, n = self._basis, len(self.levels)
        synthesis = basis.synthesis()[self._site_of_row]
        return self._X, synthesis, sparse.eye_array(n), *basis.near_pairs(reach)

    def transform(self, values: Any) -> Floats:
        """Return the coefficients :math:`T y` of `values`, of shape ``(n,)`` or ``(n, k)``."""
        return apply_to_columns(
            lambda batch: self._basis.transform(batch[:, self._row_of_site]),
            values,
            len(self.levels),
            "values",
        )

    def inverse(self, coefficients: Any) -> Floats:
        r"""Return the values :math:`T^\top c`, in the row order of `X`."""
        return apply_to_columns(
            lambda batch: self._basis.inverse(batch)[:, self._site_of_row],
            coefficients,
            len(self.levels),
            "coefficients",
        )

    def scales(self, values: Any) -> Floats:
        """Split `values` into orthogonal parts that add up to them, along a new first axis.

        The first part is the polynomial trend, and the rest are the levels from coarse to fine.
        """
        columns = self.transform(values).T
        levels = range(-1, self.levels.max() + 1)
        return np.stack([self.inverse((columns * (self.levels == j)).T) for j in levels])

    def smoothness(self, values: Any, *, levels: Any = None) -> float:
        r"""Estimate the Matern smoothness :math:`\nu` from the decay across levels.

        In :math:`d` dimensions the coefficients' variance falls by about :math:`2^{1 + 2\nu / d}`
        from one level to the next, where clusters are smaller than the lengthscale. The estimate
        is the :math:`\nu` whose exact variances on these points fit best, up to a factor. Noise
        flattens the decay and lowers the estimate: then choose coarser `levels`.

        Parameters
        ----------
        values : array_like, shape (n,) or (n, replicates)
        levels : sequence of int, optional
            The levels to compare. By default the four finest.

        Returns
        -------
        float
            Between 0.05 and the number of moments, beyond which the decay no longer changes.
        """
        present = np.unique(self.levels[self.levels >= 0])
        levels = present[-4:] if levels is None else np.unique(levels)
        if len(levels) < 2 or not np.isin(levels, present).all():
            raise ValueError(
                f"This needs two or more of the levels {present.tolist()}, and has "
                f"{levels.tolist()}. Give other `levels`, or more points."
            )
        basis, chosen = self._basis, np.isin(self.levels, levels)
        squares = (self.transform(values).reshape(len(chosen), -1)[chosen] ** 2).mean(axis=1)
        if not squares.max() > 1e-24 * np.max(np.square(values)):
            raise ValueError("`values` is a polynomial on these levels. Give a rougher field.")
        assembler, memory = Assembler(basis, 1e-4), Recycler()
        ls = 5 * np.linalg.norm(basis.high - basis.low, axis=1)[level_nodes(levels[0])].max()
        u = pair_values.table_nodes(basis.points) / ls**2

        def misfit(nu: float) -> float:
            table = matern.matern(u, nu, (matern.VALUE,))[0]
            kernel = pair_values.interpolate(assembler.pairs, basis.points, table, memory)
            variance = np.maximum(assembler.variances(kernel)[chosen], 1e-14)
            if np.quantile(variance, 0.1) < 1e-12:
                # Rounding would pass for white noise. This steers the search back.
                return 1e4 + nu
            return np.log(variance).mean() + np.log(np.mean(squares / variance))

        bounds, options = (0.05, basis.moments), {"xatol": 0.005}
        return float(optimize.minimize_scalar(misfit, bounds=bounds, options=options).x)
