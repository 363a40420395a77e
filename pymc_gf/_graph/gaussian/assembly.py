"""From kernels and coordinates to a `Gaussian`: one field if that serves, or a sum of parts."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorLike

from ..._engine.parts.base import Relative
from ..._methods.hmatrix import HMatrix
from ..._methods.method import Method
from ..._numerics.jit import Floats
from .. import inputs
from ..kernels import adapter
from ..tools.evaluate import present_value
from ..tools.reference import NoReferenceValue, Reference
from ..tools.tensors import Tensor, as_float64
from ..types import Kernel
from .base import Gaussian
from .components import Component, Product, components_of, is_one_field, products_of, splits
from .jitter import SHARE, fixed_jitter, is_default
from .one_field import RoleBlock, check_inputs, one_field, places_of
from .terms import SumBuilder, Summand


def sum_components(
    method: Method, cov_funcs: Sequence[Kernel], X_now: Floats, reference: Reference
) -> list[Component] | None:
    """Return the components of these kernels, or None if `method` takes them as one field."""
    products = products_of(cov_funcs)
    if any(product.has_part_kernel for product in products):
        inputs.require_part(method, "A sum with a mesh field")
    elif not splits(method):
        return None
    components = components_of(method, products, X_now, reference)
    return None if is_one_field(components, X_now) else components


def _is_one_leaf(method: Method, cov_funcs: Sequence[Kernel], data: RoleBlock) -> bool:
    """Say whether one plan is exact, whatever the kernels are and whatever data are set later."""
    return (
        isinstance(method, HMatrix)
        and method._is_one_leaf(len(data.now))
        and not inputs.can_change(data.X)
        and not any(
            product.has_rank or product.has_part_kernel for product in products_of(cov_funcs)
        )
    )


def _planned(
    gaussian: Gaussian, data: RoleBlock, planned_apart: bool, noise_in_kernel: bool = False
) -> Gaussian:
    """Plan now, so that errors come while the model is built, and forked chains share the plan."""
    columns = [*range(data.now.shape[1])] * (1 + planned_apart) + [-1]
    layout = gaussian.planner.layout(places_of([data])[:, columns])
    if not noise_in_kernel and layout.has_one_system:
        layout.system().dissection  # noqa: B018
    return replace(gaussian, noise_in_kernel=noise_in_kernel)


def assemble(
    method: Method,
    cov_funcs: list[Kernel],
    X: Tensor,
    X_now: Floats,
    jitter: TensorLike = 0.0,
    *,
    noise_in_kernel: bool = False,
    reference: Reference | None = None,
    white: Tensor | None = None,
    for_data: bool = False,
) -> Gaussian:
    """Return the Gaussian whose covariance is the sum of `cov_funcs` on `X`, plus `jitter`.

    Its geometry is planned at the `reference` values, by default the prior medians. One field may
    have `noise_in_kernel`. `white` replaces the kernels' own white variance. One that is
    `for_data` never becomes a part, and so need not hold the kernel at all its pairs.
    """
    data, reference = RoleBlock(X, X_now), reference or Reference()
    check_inputs(cov_funcs, [data])
    one_leaf = _is_one_leaf(method, cov_funcs, data)
    components = None if one_leaf else sum_components(method, cov_funcs, X_now, reference)
    if components is None:
        settings: dict[str, Any] = {"reference": reference, "white": white, "for_data": for_data}
        return one_field(
            method, cov_funcs, data, jitter, noise_in_kernel=noise_in_kernel, **settings
        )
    noise = (adapter.total_white(cov_funcs, X) if white is None else white) + jitter
    builder = SumBuilder(method, [data], reference)
    builder.add([Summand(component) for component in components])
    return _planned(builder.gaussian(noise), data, planned_apart=False)


def _nugget(jitter: TensorLike) -> Relative | float | Tensor:
    """Return `jitter` in a form that a part takes, unless it can change."""
    if is_default(jitter):
        return Relative(SHARE)
    jitter = as_float64(jitter)
    fixed = None if inputs.can_change(jitter) else present_value(jitter)
    return jitter if fixed is None else float(fixed)


def latent_gaussian(
    method: Method,
    cov_funcs: list[Kernel],
    X: Tensor,
    X_now: Floats,
    jitter: TensorLike,
    *,
    noise_in_kernel: bool = False,
    planned_at: Tensor | None = None,
    portable: bool = False,
) -> Gaussian:
    """Return a sum of parts with no noise: white variance is a part too, and `jitter` a nugget.

    Even one field is such a sum. A square root needs `noise_in_kernel`. It is `portable`, as
    in `System`, if the white noise of its posterior is stored.
    """
    inputs.require_part(method, "This")
    data, reference = RoleBlock(X, X_now), Reference()
    check_inputs(cov_funcs, [data])
    components = sum_components(method, cov_funcs, X_now, reference)
    components = components or [Component(tuple(products_of(cov_funcs)) or (Product((0.0,)),))]
    builder = SumBuilder(method, [data], reference, planned_at, portable=portable)
    builder.add([Summand(component) for component in components])
    has_white = any(adapter.white_variance(kernel, X) is not None for kernel in cov_funcs)
    builder.add_white(adapter.total_white(cov_funcs, X) if has_white else None, _nugget(jitter))
    gaussian = builder.gaussian(pt.zeros(X.shape[:1], "float64"))
    return _planned(gaussian, data, planned_at is not None, noise_in_kernel)


def prior_gaussian(
    method: Method,
    cov_func: Kernel,
    X: Tensor,
    X_now: Floats,
    jitter: TensorLike,
    *,
    data_variance: float | None,
    planned_at: Tensor | None,
) -> Gaussian:
    """Return a prior that has a square root, or given pseudo-observations one of its posterior.

    `data_variance` is their variance. The fields are planned on `planned_at`, by default `X`.
    """
    data, reference, whitened = RoleBlock(X, X_now), Reference(), data_variance is not None
    check_inputs([cov_func], [data])
    one_leaf = _is_one_leaf(method, [cov_func], data)
    is_sum = not one_leaf and sum_components(method, [cov_func], X_now, reference) is not None
    if is_sum or (whitened and not method._exact_noise):
        return latent_gaussian(
            method,
            [cov_func],
            X,
            X_now,
            jitter,
            noise_in_kernel=not whitened,
            planned_at=planned_at,
            portable=whitened,
        )
    settings: dict[str, Any] = {"reference": reference, "planned_at": planned_at}
    if data_variance is not None:
        gaussian = one_field(method, [cov_func], data, **settings)
        if is_default(jitter):
            # This factor takes only a number, so the lesser of two guesses at the scale serves.
            default, jitter = jitter, SHARE * data_variance
            with suppress(NoReferenceValue):
                jitter = min(jitter, float(reference.values([default])[0]))
        return replace(gaussian, nugget=fixed_jitter(jitter))
    return one_field(method, [cov_func], data, jitter, noise_in_kernel=True, **settings)
