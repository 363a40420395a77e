"""The samplet transform of values on scattered points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import optimize, sparse

from .._factorize.covariance import apply_to_columns
from .._geometry.block_tree import level_nodes
from .._geometry.metric import freeze_metric, measure
from .._graph import inputs
from .._graph.inputs.labelled import in_any_units
from .._graph.ops.base import HostOp, Input, Named, Output
from .._graph.tools.tensors import Tensor
from .._methods.wavelet import Wavelet
from .._methods.wavelet.assembly import Assembler
from .._methods.wavelet.basis import Basis
from .._numerics.functions import matern, pair_values
from .._numerics.jit import Floats, Ints
from .._numerics.recycling import Recycler

_LEAST_NU = 0.05
# A field that is rougher than this decays so slowly that noise could pass for it.
_NOISE_LIKE = 0.3
# A change in deviance of two standard errors.
_SIGNIFICANT = 4.0
# Under noise, an estimate of `nu` must be told from those this far away, as 0.5 is from 1.
_RESOLUTION = 0.5
# A noise whose log variance is this far beyond the field's is as good as none, or as all.
_NOISE_SPAN = 5.0


@dataclass(frozen=True)
class _KeepOwnScale(HostOp):
    """Keep of each row of `parts` only its own scale. That map is its own transpose."""

    basis: "Samplets"

    inputs = (Input("parts"),)
    outputs = (Output("kept", "parts"),)

    def compute(self, parts: Floats) -> Any:  # type: ignore[override]
        return {"kept": self.basis._keep_own_scale(parts)}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        return {"parts": self(bars.kept)}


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
        X, moments = inputs.coordinates(in_any_units(X))[1], Wavelet(moments=moments).moments
        basis = Basis(measure(X, freeze_metric(metric), tuple(range(X.shape[1]))), moments)
        self._adopt(X, basis, basis.order)

    def _adopt(self, X: Floats, basis: Basis, row_of_site: Ints) -> None:
        self._X, self._basis, self._row_of_site = X, basis, row_of_site
        self._site_of_row = np.argsort(row_of_site)
        self.levels = np.frexp(basis.node + 1)[1] - 1
        self.levels[basis.slots >= len(basis.occupied) - basis.m] = -1

    def _for_estimates(
        self, reach: float
    ) -> tuple[Floats, sparse.sparray, sparse.sparray, Ints, Ints]:
        """Return the points, the samplets' values there and products, and a pattern."""
        basis, n = self._basis, len(self.levels)
        synthesis = basis.synthesis()[self._site_of_row]
        return self._X, synthesis, sparse.eye_array(n), *basis.near_pairs(reach)

    def transform(self, values: Any) -> Floats:
        """Return the coefficients :math:`T y`.

        Parameters
        ----------
        values : array_like, shape (n,) or (n, k)

        Returns
        -------
        array, shape (n,) or (n, k)
        """
        return apply_to_columns(
            lambda batch: self._basis.transform(batch[:, self._row_of_site]),
            values,
            len(self.levels),
            "values",
        )

    def inverse(self, coefficients: Any) -> Floats:
        r"""Return the values :math:`T^\top c`, in the row order of `X`.

        Parameters
        ----------
        coefficients : array_like, shape (n,) or (n, k)

        Returns
        -------
        array, shape (n,) or (n, k)
        """
        return apply_to_columns(
            lambda batch: self._basis.inverse(batch)[:, self._site_of_row],
            coefficients,
            len(self.levels),
            "coefficients",
        )

    def scales(self, values: Any) -> Any:
        r"""Split `values` into orthogonal parts that add up to them, along a new first axis.

        The first part is the polynomial trend, and the rest are the levels from coarse to fine:
        :math:`T^\top P_j T y`, where :math:`P_j` keeps the coefficients of level :math:`j`.

        Parameters
        ----------
        values : array_like of shape (n,) or (n, k), or a tensor of shape (n,)
            With a model's field, the result is a tensor too. As a `pm.Deterministic`,
            `pymc_gf.predict` gives each scale's posterior.

        Returns
        -------
        array or tensor, shape (scales, n) or (scales, n, k)

        Examples
        --------
        >>> import numpy as np, pymc as pm, pymc_gf as gf
        >>> X = np.random.default_rng(0).random((500, 2))
        >>> with pm.Model():
        ...     f = gf.Latent(cov_func=pm.gp.cov.Matern32(2, ls=0.2)).prior("f", X)
        ...     parts = pm.Deterministic("parts", gf.wavelets.Samplets(X).scales(f))
        """
        levels, n = range(-1, self.levels.max() + 1), len(self.levels)
        if inputs.is_symbolic(values):
            if (field := inputs.vectors(values, n, "values")).ndim != 1:
                raise ValueError(f"A tensor of `values` must have shape ({n},). Split each alone.")
            return _KeepOwnScale(self)(
                pt.broadcast_to(pt.specify_shape(field, n), (len(levels), n))
            )
        columns = self.transform(values).T
        return np.stack([self.inverse((columns * (self.levels == j)).T) for j in levels])

    def _keep_own_scale(self, parts: Floats) -> Floats:
        coefficients = self._basis.transform(parts[:, self._row_of_site])
        coefficients *= self.levels == np.arange(-1, len(parts) - 1)[:, None]
        return self._basis.inverse(coefficients)[:, self._site_of_row]

    @property
    def widths(self) -> Floats:
        """The typical width of a cluster in `X`, for each part that `scales` returns."""
        ends, points = self._basis.leaf_start, self._X[self._row_of_site]
        found = []
        for level in [0, *range(self.levels.max() + 1)]:
            starts = np.unique(ends[: -1 : (len(ends) - 1) >> level])
            starts = starts[starts < len(points)]
            sides = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
            found.append(np.median(np.sqrt(np.mean(sides**2, axis=1))))
        return np.array(found)

    def smoothness(self, values: Any, *, levels: Any = None) -> float:
        r"""Estimate the Matern smoothness :math:`\nu` from the decay across levels.

        In :math:`d` dimensions the coefficients' variance falls by about :math:`2^{1 + 2\nu / d}`
        from one level to the next, where clusters are smaller than the lengthscale. The estimate
        is the :math:`\nu` whose exact variances on these points fit best, up to a factor. White
        noise flattens the decay. Where it shows, its variance is fitted too, and where it hides
        the decay, the error asks for coarser `levels`.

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

        @cache
        def variances(nu: float) -> Floats:
            table = matern.matern(u, nu, (matern.VALUE,))[0]
            kernel = pair_values.interpolate(assembler.pairs, basis.points, table, memory)
            return np.maximum(assembler.variances(kernel)[chosen], 1e-14)

        replicates = np.size(values) // len(chosen)
        nu = _best_smoothness(variances, squares, replicates, basis.moments)
        if nu is None:
            raise ValueError(
                f"Noise hides the decay across the levels {levels.tolist()}. Give coarser "
                f"`levels`, from {present.tolist()}, or sample `nu` of `gf.cov.Matern` in a model "
                "with noise."
            )
        return nu


def _best_smoothness(
    variances: Callable[[float], Floats], squares: Floats, replicates: int, most: int
) -> float | None:
    """Return the `nu` whose `variances` best fit the mean `squares`, or None if noise hides it."""

    def deviance(variance: Floats) -> float:
        each = np.log(variance).mean() + np.log(np.mean(squares / variance))
        return replicates * len(squares) * each

    def misfit(nu: float, with_noise: bool) -> float:
        variance = variances(nu)
        if np.quantile(variance, 0.1) < 1e-12:
            # Rounding would pass for white noise. This steers the search back.
            return (1e4 + nu) * replicates * len(squares)
        if not with_noise:
            return deviance(variance)
        # The basis is orthonormal, so white noise adds one variance to every coefficient.
        bounds = np.log(variance.min()) - _NOISE_SPAN, np.log(variance.max()) + _NOISE_SPAN
        return optimize.minimize_scalar(lambda t: deviance(variance + np.exp(t)), bounds=bounds).fun

    bounds, options = (_LEAST_NU, most), {"xatol": 0.005}
    plain, noisy = (
        optimize.minimize_scalar(misfit, bounds=bounds, args=(with_noise,), options=options)
        for with_noise in (False, True)
    )
    if plain.x > _NOISE_LIKE and plain.fun - noisy.fun < _SIGNIFICANT:
        return float(plain.x)
    others = [nu for nu in (noisy.x - _RESOLUTION, noisy.x + _RESOLUTION) if _LEAST_NU < nu < most]
    is_clear = all(misfit(nu, True) - noisy.fun > _SIGNIFICANT for nu in others)
    return float(noisy.x) if is_clear else None
