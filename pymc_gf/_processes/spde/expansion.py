"""The Chebyshev series of a spectrum, and the degree that the range of its parameters needs."""

import itertools
import logging
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.traversal import ancestors
from scipy import fft

from ... import spectra
from ..._algebra.chebyshev.extension import (
    TABLE_NODES,
    chebyshev_nodes,
    cosine_coefficients,
    from_table,
    tails,
)
from ..._graph.ops.factor import as_batch, from_batch
from ..._graph.ops.mesh import Cosine, Reaches, SeriesTrace, Traces
from ..._graph.tools.evaluate import QUICK, free_inputs, interpret
from ..._graph.tools.tensors import Tensor, as_float64
from ..._numerics.jit import Floats
from ..._numerics.memory import require
from .domain import Domain

_MOST_DEGREE, _PRIOR_DRAWS = 1 << 17, 100
# A draw may lengthen a series by this factor, or a centred one, whose traces are costly, by the
# second. The limit keeps a sampler's wild early proposals cheap. It lies within `_LONGEST`.
_GROWTH, _CENTRED_GROWTH, _LONGEST = 256, 32, (1 << 14, 1 << 19)
# As the fixed degree's error grows from this share of `tol` to twice that, a longer series takes
# over smoothly. The error of the mixture peaks at 1.07 times this share.
_HANDOVER = 0.9
# Uneven cells are worth a line in the log if they lengthen the series by this factor.
_UNEVEN = 20


#: The least and the greatest value of some variables.
Bounds = Mapping[Tensor, tuple[float, float]]
Spectrum = spectra.Matern | Callable[[Tensor], Tensor]


class UnknownRange(ValueError):
    """A parameter has neither bounds nor a prior to draw from."""


class LogDeterminant(NamedTuple):
    value: Tensor
    error: Tensor  #: Three standard errors of the probes, plus the effect of ending the series.


def variance_function(spectrum: Spectrum, dim: int) -> Callable[[Any], Tensor]:
    """Return `spectrum` as a function from a vector of eigenvalues to as many variances."""
    if not callable(spectrum) or isinstance(spectrum, pm.gp.cov.BaseCovariance):
        raise TypeError(
            f"`spectrum` is of type {type(spectrum).__name__}. Give `gf.spectra.Matern(ls)`, or a "
            "function from eigenvalues to variances."
        )
    rest = (dim,) if isinstance(spectrum, spectra.Matern) else ()
    return lambda x: as_float64(spectrum(as_float64(x), *rest)) + pt.zeros_like(as_float64(x))


def piece_scales(domain: Domain, spectrum: Spectrum) -> Tensor:
    """Return the factor on the field in each piece of a mesh that has lone ones."""
    assert domain.pieces is not None
    if isinstance(spectrum, spectra.Matern):
        unit = variance_function(spectra.Matern(spectrum.ls, spectrum.nu), domain.dim)
        return domain.pieces.scales(unit, as_float64(1.0))
    return domain.pieces.scales(variance_function(spectrum, domain.dim))


class Expansion:
    """Series for the root of the spectrum, or with `centred` for its inverse and logarithm too.

    The `degree` covers the likely parameters. For others a series grows, up to the degree `most`.
    A series is a vector, packed as `AdaptiveSeries.of` takes it.
    """

    def __init__(
        self, domain: Domain, spectrum: Spectrum, tol: float, bounds: Bounds, centred: bool
    ) -> None:
        self.domain, self.spectrum, self.tol, self.centred = domain, spectrum, tol, centred
        self.bounds = bounds
        variance = variance_function(spectrum, domain.dim)(symbol := pt.dvector())
        given, samples = _parameter_range(variance, [symbol], bounds)
        evaluate, self.degree = interpret([*given, symbol], [variance]), 2
        for sample in samples:
            self._raise_degree(partial(evaluate, *sample))
        if len(given) > len(bounds):
            # Draws from a prior miss its tails.
            self.degree += self.degree // 4
        growth = _CENTRED_GROWTH if centred else _GROWTH
        self.most = int(np.clip(growth * self.degree, *_LONGEST))
        self._nodes = chebyshev_nodes(fft.next_fast_len(2 * self.degree + 2))
        eigenvalues = domain.largest * np.append(self._nodes, TABLE_NODES)
        # Where a spectrum underflows, the derivative of its root would be NaN.
        roots = pt.sqrt(variance_function(spectrum, domain.dim)(eigenvalues) + 1e-300)
        self._root, self._table = roots[: len(self._nodes)], roots[len(self._nodes) :]
        self._traces: dict[int, Traces] = {}
        _log_if_uneven(domain)

    def _weyl(self, nodes: Floats) -> Floats:
        """Return the share of the eigenvalues near each node, by Weyl's law."""
        weights = np.sqrt(nodes * (1 - nodes)) * nodes ** (self.domain.dim / 2 - 1)
        return weights / weights.sum()

    def _raise_degree(self, variance: Callable[[Floats], list[Floats]]) -> None:
        count = fft.next_fast_len(max(2 * self.degree + 2, 256))
        while count <= 2 * _MOST_DEGREE:
            [values] = variance(self.domain.largest * (nodes := chebyshev_nodes(count)))
            if not np.all((values > 0 if self.centred else values >= 0) & (values < np.inf)):
                raise ValueError(
                    "The spectrum is negative or not finite, or is zero in a centred density. "
                    "Check its parameters and their priors, or give `bounds`."
                )
            root = np.sqrt(values)
            errors = tails(cosine_coefficients(root)) / np.sqrt(self._weyl(nodes) @ values + 1e-300)
            if self.centred:
                errors = np.maximum(errors, tails(cosine_coefficients(1 / root)) * root.max())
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

    @cached_property
    def _size(self) -> Tensor:
        """The root mean square of the spectrum's root, by Weyl's law."""
        weights = TABLE_NODES ** (self.domain.dim / 2)
        weights[-1] /= 2
        return pt.sqrt(self._table**2 @ (weights / weights.sum()))

    @cached_property
    def _fixed_error(self) -> Tensor:
        """The error at the fixed degree, relative to the field."""
        kept, rest = self._coefficients(self._root)
        # All nodes may miss a narrow peak at zero, and then only the value there shows it.
        missed = pt.abs(kept @ (-1.0) ** np.arange(self.degree + 1) - self._table[0])
        error = pt.maximum(rest, missed / 2) / self._size
        if self.centred:
            return pt.maximum(error, self._coefficients(1 / self._root)[1] * self._root.max())
        return error

    @cached_property
    def _share(self) -> Tensor:
        """The share that the longer series has. It is zero within the range of the `degree`."""
        t = pt.clip(self._fixed_error / (_HANDOVER * self.tol) - 1, 0, 1)
        return t**2 * (3 - 2 * t)

    def _packed(self, function: Callable[[Tensor], Tensor], unit: Tensor | float) -> Tensor:
        """Return the series of a `function` of the root, with an error of up to `tol` units."""
        fixed, share = self._coefficients(function(self._root))[0], self._share
        allowed = disconnected_grad(share * unit * self.tol / 2)
        return pt.concatenate([(1 - share) * fixed, share * function(self._table), allowed[None]])

    @cached_property
    def root(self) -> Tensor:
        return self._packed(lambda root: root, self._size)

    @cached_property
    def inverse(self) -> Tensor:
        return self._packed(pt.reciprocal, 1 / self._table.max())

    @property
    def root_at_fixed_degree(self) -> Tensor:
        return pt.concatenate([self._coefficients(self._root)[0], np.zeros(len(TABLE_NODES) + 1)])

    @property
    def error(self) -> Tensor:
        """The error of the series, relative to the field. It is NaN beyond the degree `most`."""
        table = from_table(self._nodes)
        corners, weights = (a.reshape(len(self._nodes), -1) for a in (table.indices, table.data))
        misfit = pt.abs((self._table[corners] * weights).sum(axis=1) - self._root).max()
        error = (1 - self._share) * self._fixed_error + self._share * misfit / self._size
        return error * Reaches(self.most)(self.root)

    def apply(self, packed: Tensor, x: Tensor) -> Tensor:
        """Apply a series along the last axis of `x`."""
        return from_batch(self.domain.matrix.series(packed, self.most, as_batch(x)), x)

    def logdet(self, probes: int) -> LogDeterminant:
        """Return the log-determinant of the covariance at the vertices."""
        domain = self.domain
        require(
            2 * min(probes, 2 * domain.n) * self.degree + 256 * domain.n,
            f"A log-determinant from {probes} probes at degree {self.degree}",
            "Use fewer `probes`",
        )
        traces = self._traces.setdefault(probes, Traces(domain.matrix, domain.places, probes))
        # Estimating now lets forked chains share the traces.
        last = traces.up_to(self.degree).sum(axis=(0, 1))[self.degree // 2 :] / 2
        found = SeriesTrace(traces, self.most).apply(packed=self._packed(pt.log, 1.0))
        rest = (1 - self._share) * self._coefficients(pt.log(self._root))[1] * np.abs(last).max()
        value = found.value - np.log(domain.root).sum()
        return LogDeterminant(2 * value, 2 * (3 * found.error + rest))


def _log_if_uneven(domain: Domain) -> None:
    """Say if a few cells make a series needlessly long. It is as accurate as any other."""
    if domain.mesh is not None and domain.largest > _UNEVEN**2 * np.median(domain.bounds):
        logging.getLogger("pymc").info(
            f"Thin or tiny cells, worst at vertex {domain.bounds.argmax()}, make a Chebyshev "
            f"series {np.sqrt(domain.largest / np.median(domain.bounds)):.0f} times longer than "
            "the typical cell needs. A more even mesh would be faster. So would a Matern "
            f"spectrum with `nu={2 - domain.dim / 2:g}` and no `tol`, which needs no series."
        )


def values_in_range(tensor: Tensor, bounds: Bounds) -> Floats:
    """Return `tensor` across the range of its parameters, along a first axis."""
    given, samples = _parameter_range(tensor, [], bounds)
    evaluate = interpret(given, [tensor])
    return np.array([evaluate(*sample)[0] for sample in samples])


def bounds_within(output: Tensor, bounds: Bounds) -> Bounds:
    """Return the `bounds` without the variables that `output` does not depend on."""
    used = set(ancestors([output]))
    return {key: pair for key, pair in bounds.items() if key in used or isinstance(key, str)}


def _parameter_range(
    output: Tensor, symbols: list[Tensor], bounds: Bounds
) -> tuple[list[Tensor], list[tuple[Any, ...]]]:
    """Return the parameters, and values: the corners of `bounds`, with prior draws for the rest."""
    for variable, pair in bounds.items():
        if variable not in set(ancestors([output])) or len(pair) != 2:
            raise ValueError(
                f"`bounds` has {variable!r}: {pair!r}. Its keys are the variables in the spectrum, "
                "not their names, and its values are pairs (low, high)."
            )
    drawn = free_inputs([output], [*symbols, *bounds])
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
