"""The Chebyshev series of a spectrum, and the degree that the range of its parameters needs."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy import fft

from .. import spectra
from .._algebra.chebyshev import probe_traces
from .._graph.evaluate import QUICK, interpret, unknowns
from .._graph.factor_ops import as_batch, from_batch
from .._graph.mesh_ops import Cosine, chebyshev_nodes, cosine_coefficients
from .._graph.tensors import Tensor, as_float64
from .._numerics.jit import Floats
from .domain import Domain

_MOST_DEGREE, _PRIOR_DRAWS = 1 << 17, 100


class UnknownRange(ValueError):
    """A parameter has neither bounds nor a prior to draw from."""


class LogDeterminant(NamedTuple):
    value: Tensor
    error: Tensor  #: Three standard errors of the probes, plus the effect of ending the series.


def variance_function(spectrum: Any, dim: int) -> Callable[[Any], Tensor]:
    """Return `spectrum` as a function from a vector of eigenvalues to as many variances."""
    if not callable(spectrum) or isinstance(spectrum, pm.gp.cov.BaseCovariance):
        raise TypeError(
            f"`spectrum` is of type {type(spectrum).__name__}. Give `gf.spectra.Matern(ls)`, or a "
            "function from eigenvalues to variances."
        )
    rest = (dim,) if isinstance(spectrum, spectra.Matern) else ()
    return lambda x: as_float64(spectrum(as_float64(x), *rest)) + pt.zeros_like(as_float64(x))


class Expansion:
    """Series for the root of the spectrum, or with `centred` for its inverse and logarithm too."""

    def __init__(
        self, domain: Domain, spectrum: Any, tol: float, bounds: Mapping[Any, Any], centred: bool
    ) -> None:
        self.domain, self.tol, self.centred = domain, tol, centred
        variances, from_prior = spectra_in_range(domain, spectrum, bounds)
        self.degree = 2
        for variance in variances:
            self._raise_degree(variance)
        self.degree += from_prior * (self.degree // 4)
        self._nodes = chebyshev_nodes(fft.next_fast_len(2 * self.degree + 2))
        # Where a spectrum underflows, the slope of its root would be NaN.
        self._root = pt.sqrt(
            variance_function(spectrum, domain.dim)(domain.largest * self._nodes) + 1e-300
        )

    def _weyl(self, nodes: Floats) -> Floats:
        """Return the share of the eigenvalues near each node, by Weyl's law."""
        weights = np.sqrt(nodes * (1 - nodes)) * nodes ** (self.domain.dim / 2 - 1)
        return weights / weights.sum()

    def _raise_degree(self, variance: Callable[[Floats], Floats]) -> None:
        count = fft.next_fast_len(max(2 * self.degree + 2, 256))
        while count <= 2 * _MOST_DEGREE:
            values = variance(self.domain.largest * (nodes := chebyshev_nodes(count)))
            if not np.all((values > 0 if self.centred else values >= 0) & (values < np.inf)):
                raise ValueError(
                    "The spectrum is negative or not finite, or is zero in a centred density. "
                    "Check its parameters and their priors, or give `bounds`."
                )
            root = np.sqrt(values)
            errors = _tails(root) / np.sqrt(self._weyl(nodes) @ values + 1e-300)
            if self.centred:
                errors = np.maximum(errors, _tails(1 / root) * root.max())
            # The margin covers the aliasing in a transform of another length.
            if (needed := int(np.sum(errors > 0.8 * self.tol))) < count // 2 and root.any():
                self.degree = max(self.degree, needed)
                return
            count *= 2
        raise ValueError(
            f"The series would need a degree above {_MOST_DEGREE}. The spectrum must be smooth, "
            "and the lengthscale not vastly longer than the smallest cell: give `bounds` for it, "
            "raise `tol`, or use a more even mesh."
        )

    def _coefficients(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return those that are kept, and a bound on the rest of the series."""
        every = Cosine()(values)
        return every[: self.degree + 1], pt.abs(every[self.degree + 1 :]).sum()

    @property
    def root(self) -> Tensor:
        return self._coefficients(self._root)[0]

    @property
    def inverse(self) -> Tensor:
        return self._coefficients(1 / self._root)[0]

    @property
    def error(self) -> Tensor:
        """The error of the series, relative to the field."""
        error = self._coefficients(self._root)[1] / pt.sqrt(self._root**2 @ self._weyl(self._nodes))
        if self.centred:
            return pt.maximum(error, self._coefficients(1 / self._root)[1] * self._root.max())
        return error

    def apply(self, coefficients: Tensor, x: Tensor) -> Tensor:
        """Apply a series along the last axis of `x`."""
        return from_batch(self.domain.matrix.series(coefficients, as_batch(x)), x)

    def logdet(self, probes: int) -> LogDeterminant:
        """Return the log-determinant of the covariance at the vertices."""
        first, second = probe_traces(self.domain.tiles, self.domain.places, self.degree, probes)
        traces = (first + second).sum(axis=0) / 2
        kept, rest = self._coefficients(2 * pt.log(self._root))
        sampling = pt.sqrt((pt.dot(first - second, kept) ** 2).sum()) / 2
        error = 3 * sampling + rest * np.abs(traces[self.degree // 2 :]).max()
        return LogDeterminant(kept @ traces - 2 * np.log(self.domain.root).sum(), error)


def _tails(values: Floats) -> Floats:
    """Return, for each degree, the sum of the sizes of all later coefficients."""
    return np.cumsum(np.abs(cosine_coefficients(values))[:0:-1])[::-1]


def spectra_in_range(
    domain: Domain, spectrum: Any, bounds: Mapping[Any, Any]
) -> tuple[list[Callable[[Floats], Floats]], bool]:
    """Return the spectrum across the range of its parameters, and whether priors gave it."""
    output = variance_function(spectrum, domain.dim)(symbol := pt.dvector())
    given, samples = parameter_range(output, [symbol], bounds)
    evaluate = interpret([*given, symbol], [output])
    variances: list[Any] = [lambda x, s=sample: evaluate(*s, x)[0] for sample in samples]
    return variances, len(given) > len(bounds)


def parameter_range(
    output: Tensor, symbols: list[Tensor], bounds: Mapping[Any, Any]
) -> tuple[list[Tensor], list[tuple[Any, ...]]]:
    """Return the parameters, and values: the corners of `bounds`, with prior draws for the rest."""
    for variable, pair in bounds.items():
        if variable not in set(ancestors([output])) or len(pair) != 2:
            raise ValueError(
                f"`bounds` has {variable!r}: {pair!r}. Its keys are the variables in the spectrum, "
                "not their names, and its values are pairs (low, high)."
            )
    drawn = unknowns([output], [*symbols, *bounds])
    corners = list(itertools.product(*bounds.values()))
    if not drawn:
        return list(bounds), corners
    try:
        draws = pm.draw(drawn, _PRIOR_DRAWS, random_seed=0, mode=QUICK)
    except Exception as error:
        raise UnknownRange(
            f"The degree follows from the range of {drawn}, which cannot be drawn from a prior. "
            "Give `bounds={variable: (low, high)}`."
        ) from error
    rest = list(zip(*draws, strict=True))[:: min(len(corners), 4)]
    return [*bounds, *drawn], [(*corner, *values) for corner in corners for values in rest]
