"""A mesh that the package chose must be fine enough for the fitted range."""

from functools import partial

import pymc as pm

from ..._graph import inputs
from ..._processes.accuracy.checks import values_at
from ..._processes.accuracy.report import refinement_advice
from ..._processes.base.posterior import Point
from ..._processes.base.records import records_in


class CoarseMesh(ValueError):
    """`spacings` has, for each field whose mesh is too coarse, one that passes, if any does."""

    def __init__(self, spacings: dict[str, float | None]) -> None:
        self.spacings, name = spacings, min(spacings)
        super().__init__(
            f"The default mesh of {name!r} is too coarse for the fitted range. Only `Model.fit` "
            "refines it, in a model that nothing was added to. Otherwise give the field a `mesh`. "
            + refinement_advice(spacings[name])
        )


def require_fine_meshes(model: pm.Model, points: list[Point]) -> None:
    """Raise `CoarseMesh` if a default mesh fails at most of the `points`."""
    spacings = {}
    for record in records_in(model):
        for kernel in record.process._mesh_kernels():
            if kernel.resolution.longest_edge is not None:
                at_draws = partial(values_at, record.scope, points)
                found = kernel.coarseness(inputs.coordinates(record.data.X)[1], at_draws)
                if found.share > found.allowed:
                    spacings[record.name] = found.spacing
    if spacings:
        raise CoarseMesh(spacings)
