"""What the size of a model allows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._graph.evaluate import present_shape
from .._models.records import records_in
from .._reading import LatentModel
from .explore import MOST_FOR_NUTS
from .surrogate import MOST_FOR_SURROGATE

# Further starts take as many evaluations again, which only a small model can spare: one with no
# more data than this in any variable, and no more numbers in any free one.
_MOST_DATA, _MOST_FREE = 1500, 3000


def _size(variables: Sequence[Any], start: Mapping[str, Any]) -> int:
    return sum(np.size(start[variable.name]) for variable in variables)


def is_small(model: Any, start: Mapping[str, Any]) -> bool:
    """Say whether no variable has so many numbers that further starts would be slow."""
    data = (present_shape(model.rvs_to_values[rv]) for rv in model.observed_RVs)
    sizes = [math.prod(length or 1 for length in shape) for shape in data]
    sizes += [record.spread_count for record in records_in(model) if record.spread_count]
    free = max(map(np.size, start.values()), default=0)
    return max(sizes, default=free) <= _MOST_DATA and free <= _MOST_FREE


def are_few(
    model: Any, sampled: Sequence[Any], start: Mapping[str, Any], most: int = MOST_FOR_SURROGATE
) -> bool:
    """Say whether these value variables are continuous, and have at `most` so many numbers."""
    return set(sampled).isdisjoint(model.discrete_value_vars) and _size(sampled, start) <= most


def check_parameters(
    model: Any, latent: LatentModel | None, start: Mapping[str, Any], refusals: Mapping[str, str]
) -> None:
    """Refuse a model whose parameters are discrete or too many, and say why they remain."""
    sampled = model.value_vars if latent is None else latent.sampled
    # NUTS on a whole field is what `pm.sample` does, and does faster.
    has_field = any(record.name in refusals for record in records_in(model))
    size, most = _size(sampled, start), MOST_FOR_SURROGATE if has_field else MOST_FOR_NUTS
    if are_few(model, sampled, start, most) and (size or latent is not None):
        return
    names = ", ".join(variable.name for variable in sampled) or "no variable"
    raise ValueError(
        f"gf.fit needs 1 to {most} continuous parameters besides those that it integrates out, "
        f"and this model has {size}, in {names}. "
        + "".join(f"{refusal} " for refusal in refusals.values())
        + "`pm.sample` takes any model."
    )
