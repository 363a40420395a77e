"""Small helpers for PyTensor expressions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

Tensor = Any
#: A graph as a function. It takes an array for each input, and returns one for each output.
Program = Callable[..., list[Any]]


def as_float64(value: Any) -> Tensor:
    """Return `value` as a float64 tensor, whatever ``floatX`` is."""
    if isinstance(value, int | float | list | tuple) and not any(
        isinstance(item, Variable) for item in (value if isinstance(value, list | tuple) else ())
    ):
        value = np.asarray(value, dtype=np.float64)
    return pt.as_tensor_variable(value).astype("float64")


def safe_power(base: Tensor, exponent: Any) -> Tensor:
    """Return ``base**exponent``, with zero derivatives and not NaN where `base` is zero."""
    vanished = pt.eq(base, 0)
    return pt.switch(vanished, 0.0, pt.switch(vanished, 1.0, base) ** exponent)


def solve_lower(root: Tensor, B: Any) -> Tensor:
    """Return ``inv(root) @ B`` for a lower triangle, which may be NaN."""
    return pt.linalg.solve_triangular(root, B, lower=True, b_ndim=2, check_finite=False)


def completed_square(gram: Tensor, column: Tensor, w: Tensor) -> Tensor:
    """Return terms that add up to ``w @ column - w @ gram @ w / 2``, each with one predictor.

    With ``gram = B @ inv(Sigma) @ B.T`` and ``column = B @ inv(Sigma) @ r``, that is what a mean
    ``B.T @ w`` adds to the log density of ``r``.
    """
    root = pt.linalg.cholesky((gram + gram.T) / 2)
    target, eta = solve_lower(root, column)[:, 0], root.T @ w
    return eta * target - eta**2 / 2


def pack(tensors: Sequence[Tensor]) -> Tensor:
    """Return `tensors`, each flattened, as the one vector that `packing.unpack` takes apart."""
    vectors = [as_float64(tensor).ravel() for tensor in tensors]
    header = pt.stack([len(vectors), *(vector.shape[0] for vector in vectors)])
    return pt.concatenate([as_float64(header), *vectors])
