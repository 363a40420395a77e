"""The posterior without one fold, by the stages of `gf.fit`."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pymc as pm
from scipy import special

from ..._fit.linearization import linearized_at
from ..._fit.search.lengthscales import lengthscales_in
from ..._fit.search.modes import Search
from ..._fit.stages import prepare
from ..._fit.target import Target
from ..._marginalize import LatentModel, discontinuous_terms, marginalize_pointwise
from ..._marginalize.entries import Entries
from ..._numerics.jit import Floats
from .cavities import Cavities, drawn_entries
from .folds import Folds
from .reweighting import Reweighting, Scores, scores_of

#: For each draw, the values of the sampled variables.
Draws = Sequence[Sequence[Floats]]


def central_point(latent: LatentModel, draws: Draws) -> dict[str, Floats]:
    """Return the most central of the `draws`, by name."""
    rows = np.array([np.concatenate([[], *map(np.ravel, values)]) for values in draws])
    distances = np.abs(rows - np.median(rows, axis=0)) / (rows.std(axis=0) + 1e-300)
    names = [variable.name for variable in latent.sampled]
    return dict(zip(names, draws[int(distances.sum(axis=1).argmin())], strict=True))


class Simulated:
    """Predictions from joint `draws` with their true `predictors`, which need no Gaussian."""

    def __init__(
        self, variables: Sequence[Entries], folds: Folds, draws: Draws, predictors: Sequence[Floats]
    ) -> None:
        self._variables, self._folds = variables, folds
        self._joint = list(zip(draws, predictors, strict=True))
        each = [
            [one.log_densities(values)(eta) for one in variables] for values, eta in self._joint
        ]
        self._logs = np.array([*map(np.concatenate, each)])
        self.log_density = special.logsumexp(self._logs, 0) - np.log(len(draws))

    def scores(self) -> Scores:
        weights = np.full((len(self._logs), len(self._folds.labels)), 1 / len(self._logs))
        return scores_of(self._logs, weights, self._folds)

    def pit(self, y: Floats, rng: np.random.Generator) -> Floats:
        each = [
            [drawn_entries(one, *at, at[1], rng) for one in self._variables] for at in self._joint
        ]
        drawn = np.array([*map(np.concatenate, each)])
        rank = (drawn < y).sum(axis=0) + rng.random(len(y)) * (1 + (drawn == y).sum(axis=0))
        return np.where(np.isnan(drawn).any(axis=0), np.nan, rank / (len(drawn) + 1))


def refitted(
    fold: int,
    folds: Folds,
    model: pm.Model,
    whole: tuple[LatentModel, Sequence[Entries]],
    draws: Draws,
    interpolate: bool,
    rng: np.random.Generator,
) -> Reweighting | Simulated:
    """Return the predictions of one `fold`, from as many draws as the `whole` model has.

    The search starts from the most central of those `draws`.
    """
    (latent, variables), predictors = whole, list[Floats]()
    if latent.sampled or latent.linearization is not None:
        masks = np.split(folds.of_entry == fold, np.cumsum([len(v.rows) for v in variables])[:-1])
        without = {one.name: m.reshape(one.shape) for one, m in zip(variables, masks, strict=True)}
        rest = marginalize_pointwise(model, list(without), without)[0]
        start = central_point(latent, draws)
        if rest.linearization is not None:
            rest = linearized_at(rest.with_linearization(latent.linearization), start)[0]
        target = Target(model, rest, start, {})
        search = Search([target.start], lengthscales_in(model, target))
        prepared = prepare(target, search, True if discontinuous_terms(model) else None, rng)
        chain, found = prepared.sampler.chain(rng, prepared.tune, prepared.tune + len(draws)), []
        for draw in islice(chain, prepared.tune, None):
            point = target.point(draw.theta)
            found.append([point[variable.name] for variable in latent.sampled])
            if rest.linearization is not None:
                predictors.append(rest.at(point).predictors(draw.x))
        draws = found
    if predictors:
        return Simulated(variables, folds, draws, predictors)
    return Reweighting(Cavities(*whole, folds, fold), folds, draws, interpolate, False, False)
