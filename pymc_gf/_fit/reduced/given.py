"""Draws of the parameters that another sampler has made: how good they are, and how to use them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, special

from ..._numerics.jit import Floats
from ..._numerics.statistics.importance import smoothed_weights
from ..chains.convergence import mixing_of
from ..samplers.draw import Draw
from ..samplers.mixture import ModeMixture
from .density import SurrogateDensity

# Draws may stay if no mean is off by more sds than this, and no sd by a larger share. Monte Carlo
# error counts too: making new draws costs no more than keeping these.
_TOLERANCE = 0.1
# The same for the 2.5% and 97.5% quantiles, which show a skew that a Gaussian family lacks.
_TAIL_TOLERANCE = 0.3
# Weights with a larger Pareto k, or a smaller effective share of the draws, are not used.
_MOST_K, _LEAST_EFFECTIVE = 0.7, 0.5


class Quality(NamedTuple):
    """The largest errors of some draws, in any parameter or principal axis of the posterior."""

    mean_shift: float  #: In sds.
    sd_change: float  #: As a share.
    tail_shift: float  #: Of the 2.5% and 97.5% quantiles, in sds.

    @classmethod
    def of(cls, thetas: Floats, reference: Floats, weights: Floats | None = None) -> "Quality":
        """Compare rows of parameters with those of a `reference` sample, which has `weights`."""
        centre = np.average(reference, 0, weights)
        covariance = np.atleast_2d(np.cov(reference.T, aweights=weights, ddof=0))
        sds = np.sqrt(covariance.diagonal())
        spectrum, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
        # With more parameters than draws, some axes have no variance to compare with.
        axes = axes[:, spectrum > 1e-9] / np.sqrt(spectrum[spectrum > 1e-9])
        directions = np.hstack([np.eye(len(sds)), axes]) / sds[:, None]
        given, true = ((points - centre) @ directions for points in (thetas, reference))
        ends = np.quantile(true, [0.025, 0.975], 0, weights=weights, method="inverted_cdf")
        gaps = (
            given.mean(axis=0),
            given.std(axis=0) - 1,
            np.quantile(given, [0.025, 0.975], 0) - ends,
        )
        return cls(*(float(np.abs(gap).max()) for gap in gaps))

    @property
    def ok(self) -> bool:
        return (
            max(self.mean_shift, self.sd_change) < _TOLERANCE and self.tail_shift < _TAIL_TOLERANCE
        )


class Judgement(NamedTuple):
    outcome: str  #: ``"kept"``, ``"reweighted"`` or ``"moved"``.
    thetas: Floats  #: The draws to use, by chain, unless they are to be moved.
    quality: Quality  #: Of those that were given.
    pareto_k: float


def _weights(thetas: Floats, density: SurrogateDensity) -> tuple[Floats, float]:
    """Return weights and their Pareto k, for Gaussian draws, such as a variational family's."""
    centred = thetas - thetas.mean(axis=0)
    try:
        root = np.linalg.cholesky(centred.T @ centred / len(thetas))
    except np.linalg.LinAlgError:
        return np.full(len(thetas), 1 / len(thetas)), np.inf
    squares = (linalg.solve_triangular(root, centred.T, lower=True) ** 2).sum(axis=0)
    return smoothed_weights(np.maximum(density.logp(thetas) + squares / 2, -1e100))


def judge(thetas: Floats, density: SurrogateDensity, rng: np.random.Generator) -> Judgement:
    """Say what to do with `thetas`, of shape (chains, draws, parameters), if `density` is right."""
    rows, reference = thetas.reshape(-1, thetas.shape[2]), density.weighted_sample(rng)
    if not np.isfinite(rows).all():
        return Judgement("moved", thetas, Quality(np.inf, np.inf, np.inf), np.inf)
    quality, (weights, k) = Quality.of(rows, *reference), _weights(rows, density)
    mixing = mixing_of(xr.Dataset({"theta": (("chain", "draw", "entry"), thetas)}))
    if mixing is None or mixing.poor:
        return Judgement("moved", thetas, quality, k)
    if quality.ok:
        return Judgement("kept", thetas, quality, k)
    if not k > _MOST_K and 1 / (weights @ weights) > _LEAST_EFFECTIVE * len(rows):
        # Systematic resampling keeps the order, so the repeats show in the effective sample size.
        marks = (rng.random() + np.arange(len(rows))) / len(rows)
        chosen = rows[np.minimum(np.cumsum(weights).searchsorted(marks), len(rows) - 1)]
        if Quality.of(chosen, *reference).ok:
            return Judgement("reweighted", chosen.reshape(thetas.shape), quality, k)
    return Judgement("moved", thetas, quality, k)


@dataclass(frozen=True)
class GivenDraws(ModeMixture):
    """The short cut at given parameters. Each call of `chain` takes the next of the `chains`."""

    chains: list[Floats] = field(kw_only=True)
    density: SurrogateDensity = field(kw_only=True)

    def with_every_move(self) -> ModeMixture:
        return ModeMixture(self.samplers, self.masses)

    def chain(self, rng: np.random.Generator, tune: int, total: int) -> Iterator[Draw]:
        thetas = self.chains.pop(0)
        chances = special.softmax(self.density.by_mode(thetas), axis=0)
        chosen = (chances.cumsum(axis=0)[:-1] < rng.random(len(thetas))).sum(axis=0)
        each = [replace(one, given=thetas[chosen == k]) for k, one in enumerate(self.samplers)]  # type: ignore[call-arg]
        return ModeMixture(each, self.masses).in_order(chosen, rng, tune)
