"""The jitter: a small variance on the diagonal, which keeps a covariance factorisable.

One that the user gives is an absolute variance. The default is a share of the kernel's variance at
the present parameters, so it is smooth in them, and depends on neither the units nor the priors.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike

from .. import inputs
from ..kernels import adapter
from ..tools.evaluate import present_value
from ..tools.tensors import Tensor, as_float64
from ..types import Kernel
from .components import Product, products_of

#: The default jitter as a share of the kernel's variance. At a variance of one it is `pm.gp`'s.
SHARE = 1e-6
# Noise conditions the covariance by itself, and must not be mistaken for jitter even if its sd is a
# thousandth of the field's.
_SHARE_BESIDE_NOISE = 1e-8
# Intercepts, slopes and group effects may be far larger than a field, and must not drown it. They
# count with this weight, which keeps the jitter above their rounding errors.
_WEIGHT_OF_EFFECTS = 1e-6
_EFFECTS = cov.Linear, cov.Polynomial, cov.Coregion
_UNIT_VARIANCE = {cov.Matern12, cov.Matern32, cov.Matern52, cov.ExpQuad, cov.Exponential}
# A kernel of zero still has a factor.
_LEAST_VARIANCE = 1e-100
# The name of the constant share, by which a default jitter is known in any copy of a graph.
_MARK = "default_jitter_share"


def _variance(product: Product, X: Tensor) -> Tensor:
    """Return the mean variance of a product over the rows of `X`."""
    others = [factor for factor in product.factors if type(factor) not in _UNIT_VARIANCE]
    if not others:
        return product.amplitude
    return product.amplitude * pt.mul(*(adapter.variance(one, X) for one in others)).mean()


def _is_field(product: Product) -> bool:
    return not all(isinstance(factor, _EFFECTS) for factor in product.factors)


def jitter_for(given: Any, cov_func: Kernel, X: Tensor, noise: Any = None) -> Tensor:
    """Return the `given` jitter, or for None the default of a kernel and its data's `noise`."""
    if given is not None:
        return check_jitter(given)
    products, share = products_of([cov_func]), SHARE
    effects = _WEIGHT_OF_EFFECTS if any(map(_is_field, products)) else 1.0
    terms = [_variance(p, X) if _is_field(p) else effects * _variance(p, X) for p in products]
    if noise is not None:
        white = present_value(adapter.total_white([cov_func, noise], X))
        share = _SHARE_BESIDE_NOISE if white is None or white.all() else SHARE
    return pt.constant(np.float64(share), _MARK) * sum(terms, as_float64(_LEAST_VARIANCE))


def is_default(jitter: TensorLike) -> bool:
    """Say whether `jitter` is one that `jitter_for` chose."""
    parents = jitter.owner.inputs if isinstance(jitter, Variable) and jitter.owner else ()
    return any(isinstance(parent, Constant) and parent.name == _MARK for parent in parents)


def at_new_points(jitter: Tensor) -> Tensor:
    """Return what a noise-free prediction adds to its diagonal, if the data have this `jitter`."""
    if not is_default(jitter):
        return jitter
    return pt.constant(np.float64(SHARE), _MARK) * jitter.owner.inputs[1]


def defaults_in(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return the default jitters that some `tensors` depend on."""
    return [tensor for tensor in ancestors(tensors) if is_default(tensor)]


def without_default(noise: Tensor) -> Tensor:
    """Return a `noise` variance less any default jitter in it."""
    zeros = {jitter: pt.constant(np.float64(0)) for jitter in defaults_in([noise])}
    return graph_replace(noise, zeros, strict=False) if zeros else noise


def check_jitter(jitter: TensorLike) -> Tensor:
    """Return `jitter` as a scalar tensor."""
    if is_default(jitter):
        return jitter
    tensor = inputs.as_tensor(jitter, "jitter")
    known = present_value(tensor)
    if tensor.ndim or (known is not None and not 0 <= known < np.inf):
        raise ValueError(
            f"`jitter` is {jitter!r}. Give one small variance or 0, or leave it out for a default "
            "that follows the kernel's variance."
        )
    return inputs.kept_non_negative(tensor)


def fixed_jitter(jitter: TensorLike) -> float:
    """Return a `jitter` that the user gave as a number."""
    known = present_value(check_jitter(jitter))
    if known is None:
        raise ValueError("`jitter` must be a number here. Put a free variance in `WhiteNoise`.")
    return float(known)


def warn_if_large(given: Any, variance: float, what: str) -> None:
    """Warn if a `given` jitter exceeds a hundredth of `variance`, which is that of `what`."""
    known = None if given is None else present_value(check_jitter(given))
    if known is not None and 0 < variance < 100 * known:
        warnings.warn(
            f"`jitter` is {float(known):.2g}, which is not small beside the variance of {what}, "
            f"{variance:.2g}, and acts as noise. Leave it out, or give "
            f"`jitter={SHARE * variance:.0e}`.",
            stacklevel=4,
        )
