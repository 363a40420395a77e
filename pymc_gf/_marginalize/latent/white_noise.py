"""The white noise from which a non-centred prior makes a given field.

For any root with ``C @ C.T = inv(P)``, the noise of ``x`` is ``C.T @ P @ x``.
"""

from collections.abc import Sequence

import numpy as np

from ..._engine.layout import RowFactor
from ..._engine.parts.base import LEAST_NUGGET
from ..._engine.posterior import Posterior
from ..._engine.sums import Sum
from ..._engine.system import Priors
from ..._graph.gaussian.base import Gaussian
from ..._graph.tools.tensors import Tensor
from ..._methods.plan import Problem
from ..._numerics.jit import Floats
from ..._processes.base.whitened import _SCALE as NOISE_SD
from .variables import Affine, Batch, WhiteNoise


def unmixed(fields: Floats, mixing: Sequence[Floats]) -> Floats:
    """Return `fields` with a row each, and independent if `mixing` has the root that mixed them."""
    independent = np.linalg.inv(mixing[0]) @ fields if len(mixing) else fields
    return np.ascontiguousarray(independent, np.float64).reshape(-1, fields.shape[-1])


def _whitened(batch: Batch, latents: slice, fields: int) -> Floats:
    """Return the noise from which the parts' own roots make these `latents`, field by field."""
    priors, pieces = batch.priors(), []
    system = priors.system
    for part, prior, own in zip(system.parts, priors.each, system.latents, strict=True):
        if latents.start <= own.start < latents.stop:
            pull = part.times_precision(prior, batch.X[:, own])
            pieces.append(prior.color_transposed(pull).reshape(len(pull), fields, -1))
    return np.concatenate(pieces, axis=-1)


class OfField(WhiteNoise):
    """For one field, whose difference from its mean is `deviation`.

    If the field is one part with the model's own root, `latents` says where. `mixing` has the
    root that mixes correlated fields, or is empty.
    """

    is_costly = True

    def __init__(
        self,
        gaussian: Gaussian,
        places: Floats,
        deviation: Affine,
        latents: slice | None,
        mixing: Sequence[Tensor],
    ) -> None:
        self.tensors = gaussian.values, gaussian.noise, *mixing
        self._planner, self._places = gaussian.planner, places
        self._deviation, self._unknowns = deviation, latents

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        (values, noise, *mixing), layout = arrays, self._planner.layout(self._places)
        least = LEAST_NUGGET * values[layout.plan.diagonal] * layout.root_count**2
        # The root alone is cheaper than the priors, which also find their precisions.
        by_priors = batch.priors_are_ready or layout.has_repeats
        if by_priors and self._unknowns is not None and (noise[layout.row_of_site] >= least).all():
            white = _whitened(batch, self._unknowns, int(np.prod(self._deviation.shape[:-1])))
            return layout.to_rows(white / layout.root_count)
        factor = RowFactor(layout, Problem(np.array(values), np.array(noise), noise_in_kernel=True))
        return factor.whiten(unmixed(self._deviation(batch.coefficients, batch.X), mixing))


class OfSum(WhiteNoise):
    """For `fields` that are sums of parts. Their noise has an entry for each latent variable."""

    def __init__(self, latents: slice, fields: int) -> None:
        self._unknowns, self._fields = latents, fields

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        return _whitened(batch, self._unknowns, self._fields)


class OfPosterior(WhiteNoise):
    """For a field with pseudo-observations, which its smooth part exceeds by `gap`.

    The noise has two `rows` if the kernel has white variance, which is the last of the `latents`.
    """

    def __init__(
        self,
        gaussian: Gaussian,
        places: Floats,
        sd: Tensor,
        gap: Affine,
        latents: slice,
        rows: int,
    ) -> None:
        self.tensors = gaussian.values, gaussian.noise, sd
        self._planner, self._nugget, self._places = gaussian.planner, gaussian.nugget, places
        self._gap, self._unknowns, self._rows = gap, latents, rows

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        values, white, sd = map(np.array, arrays)
        layout, noise = self._planner.layout(self._places), white + sd**2
        gap, X = self._gap(batch.coefficients, batch.X), batch.X[:, self._unknowns]
        if isinstance(layout, Sum):
            system, own, coefficients = layout.unpack(values)
            priors = Priors(system, own)
            posterior = Posterior(priors, coefficients, 1 / noise[:, None, None])
            each = zip(system.parts, priors.each, system.latents, strict=True)
            pull = np.hstack([part.times_precision(prior, X[:, i]) for part, prior, i in each])
            return NOISE_SD * posterior.color_transposed(pull + posterior.from_rows(gap / noise))
        sites = len(layout.root_count)
        prior = layout.plan.factor(
            Problem(values, np.full(sites, self._nugget), noise_in_kernel=True)
        )
        pull = layout.to_rows(prior.solve(X[:, :sites].copy()) / layout.root_count**2) + gap / noise
        problem = Problem(values, noise, for_gradient=True, nugget=self._nugget)
        factor, zeros = RowFactor(layout, problem), np.zeros(gap.shape)
        rows = [factor.pullback_colored(0.0, zeros[:0], zeros[:0], zeros, zeros, pull)[-1]]
        if self._rows > 1:
            effects = X[:, sites:] if X.shape[1] > sites else zeros
            rows.append((effects + white / noise * gap) / (sd * np.sqrt(white / noise) + 1e-300))
        return NOISE_SD * np.stack(rows, axis=1)
