"""The white noise from which a non-centred prior makes a given field.

For any root with ``C @ C.T = inv(P)``, the noise of ``x`` is ``C.T @ P @ x``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._algebra import banded
from ..._engine.layout import RowFactor
from ..._engine.parts.base import LEAST_NUGGET
from ..._engine.posterior import Posterior
from ..._engine.sums import Sum
from ..._engine.system import Priors
from ..._graph.ops.planner import CovariancePlanner, digest_of
from ..._graph.tools.tensors import Tensor
from ..._methods.plan import Problem
from ..._numerics.jit import Floats
from ..._processes.base.whitened import _SCALE as NOISE_SD
from .variables import Affine, Batch, WhiteNoise

# The noise through which a sum is taken as known, as a share of its mean square. That is far below
# its jitter, and still leaves six digits to the solve.
_LEAST_VARIANCE = 1e-10


def unmixed(fields: Floats, mixing: Sequence[Floats]) -> Floats:
    """Return `fields` with a row each, and independent if `mixing` has their stack's whitener."""
    independent = banded.product(mixing[0], fields) if len(mixing) else fields
    return np.ascontiguousarray(independent, np.float64).reshape(-1, fields.shape[-1])


def _whitened(X: Floats, priors: Priors, latents: slice, fields: int) -> Floats:
    """Return the noise from which the parts' own roots make these `latents`, field by field."""
    system, pieces = priors.system, []
    for part, prior, own in zip(system.parts, priors.each, system.latents, strict=True):
        if latents.start <= own.start < latents.stop:
            pull = part.times_precision(prior, X[:, own])
            pieces.append(prior.color_transposed(pull).reshape(len(pull), fields, -1))
    return np.concatenate(pieces, axis=-1)


@dataclass(eq=False)
class OfField(WhiteNoise):
    """For one field, whose difference from its mean is `deviation`.

    If the field is one part with the model's own root, `latents` says where.
    """

    planner: CovariancePlanner
    places: Floats
    deviation: Affine
    latents: slice | None
    #: The kernel's values, the noise, and the whitener of any correlated fields.
    tensors: Sequence[Tensor]

    is_costly = True

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        (values, noise, *mixing), layout = arrays, self.planner.layout(self.places)
        least = LEAST_NUGGET * values[layout.plan.diagonal] * layout.root_count**2
        # The root alone is cheaper than the priors, which also find their precisions.
        by_priors = batch.priors_are_ready or layout.has_repeats
        if by_priors and self.latents is not None and (noise[layout.row_of_site] >= least).all():
            fields = int(np.prod(self.deviation.shape[:-1]))
            white = _whitened(batch.X, batch.priors(), self.latents, fields)
            return layout.to_rows(white / layout.root_count)
        factor = RowFactor(layout, Problem(np.array(values), np.array(noise), noise_in_kernel=True))
        return factor.whiten(unmixed(self.deviation(batch.coefficients, batch.X), mixing))


@dataclass(eq=False)
class OfSum(WhiteNoise):
    """For `fields` that are sums of parts. Their noise has an entry for each latent variable."""

    latents: slice
    fields: int

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        return _whitened(batch.X, batch.priors(), self.latents, self.fields)


@dataclass(eq=False)
class OfSumAtRows(WhiteNoise):
    """For a sum of which only the `deviation` from its mean is known, and not its parts.

    The parts are drawn given that. The other fields are as in `OfField`.
    """

    planner: CovariancePlanner
    places: Floats
    deviation: Affine
    tensors: Sequence[Tensor]

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        values, _, *mixing = arrays
        system, own, coefficients = self.planner.layout(self.places).unpack(np.array(values))
        rows, priors = (
            unmixed(self.deviation(batch.coefficients, batch.X), mixing),
            Priors(system, own),
        )
        weight = 1 / (_LEAST_VARIANCE * (np.mean(rows**2) or 1.0))
        posterior = Posterior(priors, coefficients, np.full((rows.shape[1], 1, 1), weight))
        # Each draw seeds its own parts, so that a fit can be repeated.
        seeds = (np.frombuffer(digest_of(row), np.uint32) for row in rows)
        white = np.array([np.random.default_rng(s).standard_normal(system.size) for s in seeds])
        X = posterior.solve(posterior.from_rows(weight * rows)) + posterior.color(white)
        return _whitened(X, priors, slice(0, system.size), 1)


@dataclass(eq=False)
class OfPosterior(WhiteNoise):
    """For a field with pseudo-observations, which its smooth part exceeds by `gap`.

    The noise has two `rows` if the kernel has white variance, which is the last of the `latents`.
    """

    planner: CovariancePlanner
    places: Floats
    nugget: float | None
    gap: Affine
    latents: slice
    rows: int
    tensors: Sequence[Tensor]  #: The kernel's values, its white variance, and the observations' sd.

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        values, white, sd = map(np.array, arrays)
        layout, noise = self.planner.layout(self.places), white + sd**2
        gap, X = self.gap(batch.coefficients, batch.X), batch.X[:, self.latents]
        if isinstance(layout, Sum):
            system, own, coefficients = layout.unpack(values)
            priors = Priors(system, own)
            posterior = Posterior(priors, coefficients, 1 / noise[:, None, None])
            each = zip(system.parts, priors.each, system.latents, strict=True)
            pull = np.hstack([part.times_precision(prior, X[:, i]) for part, prior, i in each])
            return NOISE_SD * posterior.color_transposed(pull + posterior.from_rows(gap / noise))
        sites = len(layout.root_count)
        prior = layout.plan.factor(
            Problem(values, np.full(sites, self.nugget), noise_in_kernel=True)
        )
        pull = layout.to_rows(prior.solve(X[:, :sites].copy()) / layout.root_count**2) + gap / noise
        problem = Problem(values, noise, for_gradient=True, nugget=self.nugget)
        factor, zeros = RowFactor(layout, problem), np.zeros(gap.shape)
        rows = [factor.pullback_colored(0.0, zeros[:0], zeros[:0], zeros, zeros, pull)[-1]]
        if self.rows > 1:
            effects = X[:, sites:] if X.shape[1] > sites else zeros
            rows.append((effects + white / noise * gap) / (sd * np.sqrt(white / noise) + 1e-300))
        return NOISE_SD * np.stack(rows, axis=1)
