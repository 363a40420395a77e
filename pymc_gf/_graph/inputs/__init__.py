"""The one place where what users pass is checked and turned into tensors."""

import datetime
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.gp.cov import BaseCovariance, WhiteNoise
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ..._methods.hmatrix import HMatrix
from ..._methods.method import Method
from ..._numerics.jit import Floats
from ..tools.evaluate import is_random, present_shape, present_value
from ..tools.tensors import Tensor, as_float64
from ..types import Kernel, Operand
from .grids import decoded
from .labelled import in_plane

_TIMES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64


def check_method(method: object) -> Method:
    """Return `method`, or the default one for None."""
    if method is None:
        return HMatrix()
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` is {method!r}. Give an instance such as `gf.HMatrix()` or `gf.Dense()`."
        )
    return method


def check_kernel(cov_func: object) -> Kernel:
    """Return `cov_func` if it is a kernel."""
    if hasattr(cov_func, "repair"):
        raise TypeError("An estimate may be indefinite. In a model, use `estimate.repair()`.")
    if not isinstance(cov_func, BaseCovariance):
        raise TypeError(
            f"`cov_func` is of type {type(cov_func).__name__}. Give a covariance function such as "
            "`pm.gp.cov.Matern32(2, ls=1.0)`, not its matrix."
        )
    return cov_func


def numbers(value: Any, name: str) -> Floats:
    """Return a float64 copy of `value`, with NaN for masked entries."""
    value = decoded(value) if isinstance(value, xr.DataArray) else value
    dates = (
        "Convert them to numbers in a unit of your choice, for example "
        "`(t - t.min()) / np.timedelta64(1, 'D')`."
    )
    try:
        plain = np.asarray(value)
        if plain.dtype == object and hasattr(value, "isna"):
            plain = np.where(value.isna(), np.nan, plain)
        kind = plain.dtype.kind
        if kind == "O" and any(isinstance(item, _TIMES) for item in plain.flat):
            kind = "M"
        array = None if kind in "Mmc" else np.array(plain, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        kind, array = "O", None
    if array is None:
        raise TypeError(
            f"`{name}` holds dates or durations. {dates}"
            if kind in "Mm"
            else f"`{name}` must hold real numbers only, in rows of equal length. Convert or "
            "drop the rest."
        )
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def is_symbolic(value: Any) -> bool:
    """Say whether `value` is a tensor, or nested lists that hold one."""
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    return isinstance(value, Variable)


def as_tensor(value: Any, name: str) -> Tensor:
    """Return `value`, symbolic or not, as a float64 tensor."""
    return as_float64(pt.stacklists(value) if is_symbolic(value) else numbers(value, name))


def changeable(values: Sequence[Any], ignoring: Sequence[Tensor] = ()) -> list[Tensor]:
    """Return the data that `pm.set_data` can change in `values`, other than through a prior."""
    tensors = [value for value in values if isinstance(value, Variable)]
    priors = [v for v in ancestors(tensors) if v.owner and is_random(v.owner.op)]
    found = ancestors(tensors, [*priors, *ignoring])
    return [v for v in found if isinstance(v, SharedVariable) and v not in ignoring]


def can_change(value: Any, ignoring: Sequence[Tensor] = ()) -> bool:
    """Say whether `pm.set_data` can change `value` after it has been checked."""
    return bool(changeable([value], ignoring))


def kept_non_negative(tensor: Tensor) -> Tensor:
    """Return `tensor`, as NaN wherever later data make it negative. No factorisation takes NaN."""
    return pt.switch(tensor >= 0, tensor, np.nan) if can_change(tensor) else tensor


def require_finite(array: Floats, name: str, axis: int = 0) -> None:
    """Refuse NaN and infinity, naming the first position along `axis` that has one."""
    bad = ~np.isfinite(np.moveaxis(np.atleast_1d(array), axis, 0))
    rows = np.flatnonzero(bad.any(axis=tuple(range(1, bad.ndim))))
    if rows.size:
        raise ValueError(
            f"`{name}` is NaN, infinite or masked for {rows.size} of {len(bad)} points (first: "
            f"point {rows[0]}). Leave those points out, or fill them in."
        )


def coordinates(X: Any, name: str = "X", width: int | None = None) -> tuple[Tensor, Floats]:
    """Return `X` as a tensor of shape ``(n, d)``, and its present value."""
    tensor = as_tensor(in_plane(X, name), name)
    if tensor.ndim == 1:
        tensor = tensor[:, None]
    if tensor.ndim != 2:
        raise ValueError(f"`{name}` has {tensor.ndim} axes. Give one row a point: shape (n, d).")
    value = present_value(tensor)
    if value is None:
        raise ValueError(
            f"`{name}` depends on random variables or free symbols, but the geometry is planned "
            "once. Give an array or `pm.Data`, and put learned warps in `pm.gp.cov.WarpedInput`."
        )
    if 0 in value.shape:
        raise ValueError(f"`{name}` has shape {value.shape}. Give at least one point.")
    if width is not None and value.shape[1] != width:
        raise ValueError(
            f"`{name}` has {value.shape[1]} column(s) but `X` has {width}. Give the same "
            f"coordinates in the same order, with one row a point: shape (m, {width})."
        )
    require_finite(value, name)
    return pt.specify_shape(tensor, (None, value.shape[1])), value


def warn_if_unlike(X: Floats, Xnew: Floats) -> None:
    """Warn if new points seem to have their columns in another order, or other units."""
    low, high = X.min(axis=0), X.max(axis=0)
    varies = high > low
    if len(X) < 10 or not varies.any():
        return
    Xnew, span = Xnew[:: len(Xnew) // 10_000 + 1], np.where(varies, high - low, np.inf)

    def outside(points: Floats) -> float:
        """Return how far the typical point lies from the data's box, in widths of the box."""
        return np.median((np.abs(points - np.clip(points, low, high)) / span).max(axis=1))

    shrunk = len(Xnew) >= 10 and np.abs(Xnew).max() < np.abs(X).max() / 300
    if (
        X.shape[1] > 1
        and outside(Xnew) > 0.5
        and outside(Xnew[:, [1, 0, *range(2, X.shape[1])]]) == 0
    ):
        cause = "but would lie among them with its first two columns swapped. Check their order"
    elif outside(Xnew) > 10 or shrunk:
        cause = "as if it were in other units. Check that both use the same"
    else:
        return
    warnings.warn(f"`Xnew` lies away from the points of `X`, {cause}.", stacklevel=2)


def vectors(value: Any, n: int, name: str, axis: int = -1) -> Tensor:
    """Return `value` as a tensor, after checking that its `axis` has one entry a point."""
    tensor = as_tensor(value, name)
    shape = present_shape(tensor)
    if not shape or shape[axis] not in (n, None):
        layout = f"({n},) or (replicates, {n})" if axis == -1 else f"({n},) or ({n}, columns)"
        raise ValueError(
            f"`{name}` has shape {shape} but `X` has {n} rows. Give shape {layout}, and `X` with "
            "one row a point."
        )
    known = present_value(tensor)
    if known is not None:
        require_finite(known, name, axis)
    return tensor


def one_or_each(value: Any, n: int, name: str) -> Tensor:
    """Return `value` as a scalar, or as a vector with an entry for each of `n` rows."""
    tensor = as_tensor(value, name)
    shape = present_shape(tensor)
    if shape not in ((), (1,), (n,), (None,), (n, 1)):
        raise ValueError(
            f"`{name}` has shape {shape} but `X` has {n} rows. Give one number, or "
            "one for each row."
        )
    if len(shape) == 2:
        return pt.specify_shape(tensor, (None, 1))[:, 0]
    return pt.specify_shape(tensor, 1)[0] if shape == (1,) and n > 1 else tensor


def noise_kernel(sigma: Operand, n: int) -> Kernel:
    """Return `sigma`, a kernel or a standard deviation for all rows or each, as a kernel."""
    if isinstance(sigma, BaseCovariance):
        return sigma
    tensor = one_or_each(sigma, n, "sigma")
    known = present_value(tensor)
    if known is not None and not np.all((known >= 0) & (known < np.inf)):
        raise ValueError("`sigma` is negative, NaN or infinite. Give a standard deviation.")
    return WhiteNoise(kept_non_negative(tensor))


def require_part(method: Method, purpose: str) -> None:
    """Refuse a method whose fields cannot be parts of a sum."""
    if not method._can_be_part:
        raise ValueError(
            f"{purpose} needs a method with a sparse precision, which {method} does not have. Use "
            "`gf.HMatrix`, `gf.SparseCholesky()`, or `gf.Dense` for a small problem."
        )


def variable_keywords(kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """Return `kwargs` without `pm.MvNormal`'s `method`, which does not change a distribution."""
    kwargs = dict(kwargs)
    if (method := kwargs.pop("method", "cholesky")) not in ("cholesky", "svd", "eigh"):
        raise TypeError(
            f"`method` is {method!r}. Give it to the process, as in `gf.Marginal(method=...)`."
        )
    return kwargs


def check_dims(kwargs: Mapping[str, Any], n: int, name: str) -> None:
    """Refuse `dims` or `shape` whose last axis does not have one entry for each of `n` points."""
    dims, shape, length = kwargs.get("dims"), kwargs.get("shape"), None
    if shape is not None:
        length = shape[-1] if isinstance(shape, tuple | list) else shape
    elif dims is not None:
        length = pm.modelcontext(None).dim_lengths.get(dims if isinstance(dims, str) else dims[-1])
    if length is not None:
        known = present_value(as_tensor(length, "shape"))
        if known is not None and known.ndim == 0 and known != n:
            raise ValueError(
                f"The last of `dims` or `shape` has length {int(known)}, but `{name}` has {n} "
                "rows. The points must be the last dimension."
            )
