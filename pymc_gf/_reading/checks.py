"""Whether the rows that were read have a mode to find, and whether they are Gaussian."""

from typing import Any

import numpy as np
from pytensor.gradient import NullTypeGradError

from .._engine.mode import RowDensity, times
from .._numerics.jit import Floats
from .latent_model import LatentModel
from .reader import Reader
from .tracing import Refusal


def check_rows(reader: Reader, latent: LatentModel) -> bool:
    """Refuse the variables behind rows that have no mode to find. Say whether all are Gaussian."""
    rng = np.random.default_rng(0)
    _, model, density, _ = latent.at(reader.near_start(0.0, rng))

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
        moved = density.derivatives(model.offset + rng.standard_normal(model.offset.shape))
        gaussian = _gaussian_rows(density, model.offset, rng)
        for index, (_, own) in enumerate(latent.terms):
            if not all(np.isfinite(array[own]).all() for array in here):
                raise refusal(
                    index,
                    "or a derivative is not finite at the prior mean. Check the data and the "
                    "initial values, and use a link, such as `exp`, that makes any value valid",
                )
            if not (gaussian[own].all() or here.curvature[own].any() or moved.curvature[own].any()):
                raise refusal(
                    index, "has corners and no curvature. Use a smooth one, such as `pm.StudentT`"
                )
        _, model, density, _ = latent.at(reader.near_start(0.3, rng))
        return bool(gaussian.all() and _gaussian_rows(density, model.offset, rng).all())


def _gaussian_rows(density: RowDensity, eta: Floats, rng: np.random.Generator) -> Any:
    """Say for each row whether its density is a quadratic, over short and long steps."""
    here, same = density.derivatives(eta), np.ones(len(eta), bool)
    for length in (1.0, -1e2, 1e4):
        step = length * rng.standard_normal(eta.shape)
        rise = (step * here.slope).sum(axis=1), (step * times(here.curvature, step)).sum(axis=1) / 2
        error = density.value(eta + step) - here.value - rise[0] + rise[1]
        same &= np.abs(error) <= 1e-10 * (np.abs(here.value) + np.abs(rise).sum(axis=0))
    return same
