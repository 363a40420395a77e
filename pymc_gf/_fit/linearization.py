"""Where to linearise the nonlinear predictors: at the posterior's centre, by Gauss and Newton.

The result only decides how efficient the sampler is. The true function judges every draw.
"""

import numpy as np

from .._engine import variational
from .._engine.approximation import Conditional, GaussianApproximation
from .._engine.mode import Mode
from .._marginalize import LatentModel, Linearization
from .._numerics.jit import Floats
from .._numerics.statistics.optimization import find_mode
from .approximations import failure_at_centre, mean_residual
from .progress import announce
from .target import Point, Target

# In nats: the gain that ends the iteration. Each step costs a Jacobian.
_TOLERANCE, _MOST_STEPS = 0.1, 40
# The parameters and the linearization take turns, until the first move by under so many sds.
_SETTLED, _MOST_TURNS = 0.5, 6
# A product of two fields has no slope at zero, so the search starts so many sds from there.
_NUDGE = 0.1
_STAGE = "Linearising the model"


def _log_joint(conditional: Conditional, x: Floats) -> float:
    prior = conditional.priors().times_precision(x[None])[0] @ x
    return float(conditional.density.value(conditional.predictors(x)).sum() - prior / 2)


def _mode(conditional: Conditional) -> Mode:
    if not (mode := Mode(conditional.system, conditional.model, conditional.density)).ok:
        raise failure_at_centre("mode")
    return mode


def _gaussian(conditional: Conditional) -> GaussianApproximation:
    pseudo = variational.matching_at(_mode(conditional))
    if not (gaussian := GaussianApproximation(conditional, pseudo)).ok:
        raise failure_at_centre("proper posterior")
    return gaussian


def linearized_at(
    latent: LatentModel, point: Point, x: Floats | None = None
) -> tuple[LatentModel, Floats]:
    """Return `latent`, linearised at the mode for these parameters, and that mode.

    The stand-ins are shifted to the predictors' posterior means. At the mode a field is too smooth
    to show, say, what its variance adds to a sum of exponentials. The search starts from `x`.
    """
    conditional = latent.at(point)
    if x is None:
        white = np.random.default_rng(0).standard_normal((1, conditional.system.size))
        x = _NUDGE * _gaussian(conditional).color(white)[0]
    value = _log_joint(conditional, x)
    for _ in range(_MOST_STEPS):
        conditional = (latent := latent.tangent_at(point, x)).at(point)
        step, old = _mode(conditional).x - x, value
        for length in 0.5 ** np.arange(12):
            if (found := _log_joint(conditional, x + length * step)) > old:
                x, value = x + length * step, found
                break
        if not value - old > _TOLERANCE:
            break
    for _ in range(2):
        latent = latent.shifted(point, mean_residual(_gaussian(latent.at(point))))
    return latent, x


def linearized(target: Target) -> tuple[Linearization | None, Floats]:
    """Return the linearization at the mode of the parameters, and that mode."""
    assert target.latent is not None
    theta, axes, x, latent = target.start, None, None, target.latent
    for turn in range(_MOST_TURNS):
        announce(_STAGE, "", turn, _MOST_TURNS)
        latent, x = linearized_at(latent, target.point(theta), x)
        target = target.with_linearization(latent.linearization)
        if not len(theta):
            break
        mode = find_mode(target.laplace, theta, axes)
        moved, theta, axes = np.linalg.norm(mode.standardize(theta)), mode.location, mode.axes
        if moved < _SETTLED:
            break
    return target.linearization, theta
