"""The joint Gaussian of data and new points, from which all prediction is made."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from .._graph import inputs, kernels
from .._graph.assembly import amplitude_for, find_planner, planned_values, stack_places, total_white
from .._graph.evaluate import present_value
from .._graph.gaussian import Gaussian
from .._graph.host import Tensor, as_float64
from .._graph.pair_ops import PairSet
from .._graph.reference import Reference
from .._methods.method import Method
from .._methods.plan import Role
from .._numerics.jit import Floats

# As fractions of the prior variance: the least noise at a new point, which keeps close points
# factorisable, and the noise at points whose own noise does not enter the result.
_LEAST_NOISE, _HARMLESS_NOISE = 1e-10, 1e-6


@dataclass(frozen=True, eq=False)
class Evidence:
    """Values at `X` of a process with kernel `cov_func`, plus `noise`."""

    X: Tensor
    residual: Tensor  #: The values less their prior mean.
    cov_func: Any
    noise: Any  #: A kernel.


@dataclass(frozen=True, eq=False)
class Target:
    """What to predict: all of the evidence's kernel or one summand, with or without noise."""

    cov_func: Any
    with_noise: bool


def white_at_new(evidence: Evidence, target: Target, Xnew: Tensor, Xnew_now: Floats) -> Tensor:
    """Return the white variance that the target has at each new point."""
    summands = [target.cov_func, *([evidence.noise] if target.with_noise else [])]
    if any(map(kernels.has_noise_by_row, summands)) and not np.array_equal(
        Xnew_now, present_value(evidence.X)
    ):
        raise ValueError(
            "The noise has one value an observation, so it is unknown at new points. Predict with "
            "`pred_noise=False` and add the noise yourself, or give `sigma` as a kernel of place."
        )
    return total_white(summands, Xnew)


def joint_gaussian(
    method: Method,
    evidence: Evidence,
    target: Target,
    Xnew: Tensor,
    Xnew_now: Floats,
    jitter: Tensor,
    new_noise: Tensor | None,
    reference: Reference | None = None,
) -> Gaussian:
    """Return the Gaussian of the data rows and then the new rows, which get `new_noise`.

    Moments leave that noise out. For them pass None, and it is chosen for good conditioning.
    The geometry is planned at the `reference` values, by default the prior medians.
    """
    X, X_now = evidence.X, present_value(evidence.X)
    inputs.warn_if_unlike(X_now, Xnew_now)
    whole = [evidence.cov_func, evidence.noise]
    white_noise = kernels.is_white(evidence.noise)
    is_part = target.cov_func is not evidence.cov_func or not white_noise
    blocks = [(X, X_now, Role.DATA), (Xnew, Xnew_now, Role.NEW)]
    method = method._for_parts() if is_part else method
    if is_part and method._carries_parts:
        blocks.append((X, X_now, Role.PART))
    planner, _ = find_planner(
        method, [*whole, target.cov_func], [block[1:] for block in blocks], reference
    )
    places = stack_places([(tensor, role) for tensor, _, role in blocks])
    everywhere = pt.specify_shape(places[:, :-1], (None, X_now.shape[1]))
    amplitude, shape = (as_float64(1.0), whole) if is_part else amplitude_for(method, whole)

    def kernel_at(pairs: PairSet) -> Tensor:
        def both(role: Role) -> Tensor:
            return pt.mul(*pairs.ends(as_float64(pt.eq(places[:, -1], int(role)))))

        values = kernels.pair_values(shape, everywhere, pairs)
        if is_part:
            part = kernels.pair_values([target.cov_func], everywhere, pairs)
            values = pt.switch(both(Role.DATA), values, part)
            if target.with_noise and not white_noise:
                # As in `pm.gp`, noise at the new points is independent of the noise in the data.
                values += both(Role.NEW) * kernels.pair_values([evidence.noise], everywhere, pairs)
        return values

    planner, values = planned_values(planner, places, kernel_at, amplitude)

    def small(fraction: float, at: Tensor) -> Tensor:
        return (
            fraction * kernels.variance(target.cov_func, at).mean()
            + pt.zeros(at.shape[:1])
            + 1e-100
        )

    noise = [total_white(whole, X) + jitter]
    noise.append(
        small(_HARMLESS_NOISE, Xnew) if new_noise is None else new_noise + small(_LEAST_NOISE, Xnew)
    )
    noise.extend(small(_HARMLESS_NOISE, X) for _ in blocks[2:])
    return Gaussian(planner, places, values, pt.concatenate(noise))
