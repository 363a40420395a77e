"""Whether the rows that were read have a mode to find, and whether they are Gaussian."""

import numpy as np
from pytensor.gradient import NullTypeGradError

from .._engine.mode import Mode
from .affine.tracing import Refusal
from .degrees import has_wall
from .latent.model import LatentModel
from .reader import Reader

# So many numbers are sampled well, and are sampled if the density has a wall in them.
FEW = 60


def check_rows(reader: Reader, latent: LatentModel) -> bool:
    """Refuse the variables behind rows that have no mode to find. Say whether all are Gaussian."""
    system, model, density, _ = latent.at(reader.start())

    def refusal(index: int, reason: str) -> Refusal:
        rows = reader.rows[index]
        names = reader.tracer.names(*rows.predictors)
        return Refusal(names, f"the log density of `{rows.name}` {reason}")

    for index, rows in enumerate(reader.rows):
        try:
            rows.function.derivatives  # noqa: B018
        except (NullTypeGradError, NotImplementedError):
            raise refusal(index, "has no second derivative in it. Use `pm.sample`") from None
    with np.errstate(all="ignore"):
        here = density.derivatives(model.offset)
    walled = []
    for index, ((_, own), degree) in enumerate(zip(latent.terms, latent.degrees, strict=True)):
        function = reader.rows[index].function
        if not all(np.isfinite(array[own]).all() for array in here):
            raise refusal(
                index,
                "or a derivative is not finite at the prior mean. Check the data and the "
                "initial values, and use a link, such as `exp`, that makes any value valid",
            )
        if not degree.is_quadratic and has_wall(function.logp, [function.eta]):
            walled.append(index)
        elif degree.has_only_corners:
            raise refusal(
                index, "has corners and no curvature. Use a smooth one, such as `pm.StudentT`"
            )
    # Laplace's method does not see a wall. For many numbers it still guides the exact sampler,
    # which does, as long as the data do not press the mode against the wall.
    sizes, names = reader.tracer.sizes, reader.tracer.names
    few = [i for i in walled if sum(sizes[n] for n in names(*reader.rows[i].predictors)) <= FEW]
    if few or (walled and not Mode(system, model, density).ok):
        raise refusal(
            (few or walled)[0],
            "ends or jumps at some value of it. To integrate it out, use a link, such as `exp`, "
            "that makes any value valid",
        )
    return all(degree.is_quadratic for degree in latent.degrees)
