"""How the `MeshField` behind a free variable is found again, also in a copy of the model."""

from typing import Any, NamedTuple

from pytensor.tensor.random.type import RandomType

from .._graph.host import Tensor


class Mark(NamedTuple):
    field: Any
    name: str  #: Of the prior's `pm.Deterministic`.
    source: Any  #: The root model whose variables the field holds.


def _generators(rv: Tensor) -> list[Any]:
    return [parent for parent in rv.owner.inputs if isinstance(parent.type, RandomType)]


def mark_prior(field: Any, name: str, model: Any) -> None:
    """Mark the last free variable of `model`, on its generator, whose tag every copy keeps."""
    [generator] = _generators(model.free_RVs[-1])
    generator.tag.gf_mesh = Mark(field, model.name_for(name), model.root)


def mark_of(rv: Tensor) -> Mark | None:
    """Return the mark of a variable that `MeshField.prior` made, and None for any other."""
    return next((getattr(generator.tag, "gf_mesh", None) for generator in _generators(rv)), None)
