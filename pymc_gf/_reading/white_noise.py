"""The white noise from which a non-centred prior makes a given field.

For any root with ``C @ C.T = inv(P)``, the noise of ``x`` is ``C.T @ P @ x``.
"""

import numpy as np
from scipy import sparse

from .._engine.layout import RowFactor
from .._engine.parts import Part, Prior
from .._engine.posterior import Posterior
from .._engine.sums import Sum
from .._engine.system import Priors
from .._graph.gaussian import Gaussian
from .._graph.host import Tensor
from .._methods.plan import Problem
from .._models.whitened import _SCALE as NOISE_SD
from .._numerics.jit import Floats
from .variables import Affine, Batch, WhiteNoise


def _times_precision(part: Part, prior: Prior, X: Floats) -> Floats:
    rows, columns = part.pairs.ends()
    entries = prior.entries / (1 + (rows == columns))
    half = sparse.coo_array((entries, (rows, columns)), (part.size,) * 2)
    return np.ascontiguousarray((half @ X.T + half.T @ X.T).T)


class OfField(WhiteNoise):
    """For one field, whose difference from its mean is `deviation`."""

    def __init__(self, gaussian: Gaussian, places: Floats, deviation: Affine) -> None:
        self.tensors = gaussian.values, gaussian.noise
        self._planner, self._places, self._deviation = gaussian.planner, places, deviation

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        layout = self._planner.layout(self._places)
        problem = Problem(*map(np.array, arrays), folded=True, for_gradient=True)
        factor = RowFactor(layout, problem)
        field = self._deviation(batch.monomials, batch.X).reshape(-1, len(self._places))
        zeros = np.zeros(field.shape)
        return factor.color_pullback(zeros, zeros, np.ascontiguousarray(factor.solve(field)))[2]


class OfSum(WhiteNoise):
    """For several `fields` that are sums of parts. Their noise has an entry for each unknown."""

    def __init__(self, unknowns: slice, fields: int) -> None:
        self._unknowns, self._fields = unknowns, fields

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        priors, pieces = batch.priors(), []
        system = priors.system
        for part, prior, own in zip(system.parts, priors.each, system.unknowns, strict=True):
            if self._unknowns.start <= own.start < self._unknowns.stop:
                X = batch.X[:, own]
                zeros = np.zeros(X.shape)
                white = prior.color_pullback(zeros, zeros, _times_precision(part, prior, X))[1]
                pieces.append(white.reshape(len(X), self._fields, -1))
        return np.concatenate(pieces, axis=-1)


class OfPosterior(WhiteNoise):
    """For a field with pseudo-observations, which its smooth part exceeds by `gap`.

    The noise has two `rows` if the kernel has white variance, which is the last of the `unknowns`.
    """

    def __init__(
        self,
        gaussian: Gaussian,
        places: Floats,
        sd: Tensor,
        gap: Affine,
        unknowns: slice,
        rows: int,
    ) -> None:
        self.tensors = gaussian.values, gaussian.noise, sd
        self._planner, self._nugget, self._places = gaussian.planner, gaussian.nugget, places
        self._gap, self._unknowns, self._rows = gap, unknowns, rows

    def __call__(self, batch: Batch, *arrays: Floats) -> Floats:
        values, white, sd = map(np.array, arrays)
        layout, noise = self._planner.layout(self._places), white + sd**2
        gap, X = self._gap(batch.monomials, batch.X), batch.X[:, self._unknowns]
        if isinstance(layout, Sum):
            system, own, coefficients = layout.unpack(values)
            priors = Priors(system, own, system.memory.empty(system.state_size))
            panels = system.memory.empty(system.dissection.size)
            posterior = Posterior(priors, coefficients, 1 / noise[:, None, None], panels)
            each = zip(system.parts, priors.each, system.unknowns, strict=True)
            pull = np.hstack([_times_precision(part, prior, X[:, i]) for part, prior, i in each])
            return NOISE_SD * posterior.color_transposed(pull + posterior.from_rows(gap / noise))
        sites = len(layout.root_count)
        prior = layout.plan.factor(Problem(values, np.full(sites, self._nugget), folded=True))
        pull = layout.to_rows(prior.solve(X[:, :sites].copy()) / layout.root_count**2) + gap / noise
        problem = Problem(values, noise, for_gradient=True, nugget=self._nugget)
        factor, zeros = RowFactor(layout, problem), np.zeros(gap.shape)
        rows = [factor.pullback_colored(0.0, zeros[:0], zeros[:0], zeros, zeros, pull)[-1]]
        if self._rows > 1:
            effects = X[:, sites:] if X.shape[1] > sites else zeros
            rows.append((effects + white / noise * gap) / (sd * np.sqrt(white / noise) + 1e-300))
        return NOISE_SD * np.stack(rows, axis=1)
