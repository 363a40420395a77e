"""Whether the rows of a marginalised model have a mode to find, and whether they are Gaussian."""

import numpy as np
from pytensor.gradient import NullTypeGradError

from .._engine.mode import Mode
from .affine.tracing import FEW, Refusal
from .latent.model import LatentModel
from .marginalizer import Marginalizer
from .rows import TermRows


def check_rows(marginalizer: Marginalizer, latent: LatentModel) -> bool:
    """Refuse the variables behind rows that have no mode to find. Say whether all are Gaussian."""
    system, model, density, *_ = latent.at(marginalizer.start())
    tracer, problem = marginalizer.tracer, latent.problem

    def refusal(rows: TermRows, reason: str) -> Refusal:
        names = tracer.names(*rows.predictors)
        return Refusal(names, f"the log density of `{rows.name}` {reason}")

    for rows in marginalizer.rows:
        try:
            rows.function.derivatives  # noqa: B018
        except (NullTypeGradError, NotImplementedError):
            raise refusal(rows, "has no second derivative in it. Use `pm.sample`") from None
    with np.errstate(all="ignore"):
        here = density.derivatives(model.offset)
    discontinuous = []
    for rows, block, degree in zip(marginalizer.rows, problem.terms, problem.degrees, strict=True):
        if not all(np.isfinite(array[block.rows]).all() for array in here):
            raise refusal(
                rows,
                "or a derivative is not finite at the prior mean. Check the data and the "
                "initial values, and use a link, such as `exp`, that makes any value valid",
            )
        if not degree.is_quadratic and rows.is_discontinuous():
            discontinuous.append(rows)
        elif degree.has_only_corners:
            raise refusal(
                rows, "has corners and no curvature. Use a smooth one, such as `pm.StudentT`"
            )
    # Laplace's method does not see a discontinuity. For many numbers it still serves the exact
    # sampler, which does, as long as the data do not press the mode against it.
    few = [rows for rows in discontinuous if tracer.weight(*rows.predictors) <= FEW]
    if few or (discontinuous and not Mode(system, model, density).ok):
        raise refusal(
            (few or discontinuous)[0],
            "ends or jumps at some value of it. To integrate it out, use a link, such as `exp`, "
            "that makes any value valid",
        )
    return latent.linearization is None and all(degree.is_quadratic for degree in problem.degrees)
