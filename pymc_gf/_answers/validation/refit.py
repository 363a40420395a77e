"""The posterior of the parameters without one fold, by the stages of `gf.fit`."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pymc as pm

from ..._fit.search.lengthscales import lengthscales_in
from ..._fit.search.modes import Search
from ..._fit.stages import prepare
from ..._fit.target import Target
from ..._marginalize import LatentModel, discontinuous_terms, marginalize_pointwise
from ..._marginalize.entries import Entries
from ..._numerics.jit import Bools, Floats


def draws_without(
    left_out: Bools,
    model: pm.Model,
    whole: tuple[LatentModel, Sequence[Entries]],
    draws: Sequence[Sequence[Floats]],
    rng: np.random.Generator,
) -> Sequence[Sequence[Floats]]:
    """Return as many draws as the `whole` model has, given the entries that are not `left_out`.

    The search starts from the most central of those `draws`.
    """
    latent, variables = whole
    if not latent.sampled:
        return draws
    masks = np.split(left_out, np.cumsum([len(one.rows) for one in variables])[:-1])
    without = {one.name: m.reshape(one.shape) for one, m in zip(variables, masks, strict=True)}
    rest = marginalize_pointwise(model, list(without), without)[0]
    rows = np.array([np.concatenate([*map(np.ravel, values)]) for values in draws])
    distances = np.abs(rows - np.median(rows, axis=0)) / (rows.std(axis=0) + 1e-300)
    names = [variable.name for variable in latent.sampled]
    start = dict(zip(names, draws[int(distances.sum(axis=1).argmin())], strict=True))
    target = Target(model, rest, start, {})
    search = Search([target.start], lengthscales_in(model, target))
    prepared = prepare(target, search, True if discontinuous_terms(model) else None, rng)
    chain = prepared.sampler.chain(rng, prepared.tune, prepared.tune + len(draws))
    points = (target.point(draw.theta) for draw in islice(chain, prepared.tune, None))
    return [[point[name] for name in names] for point in points]
