"""Ops on a factorisation, for every method.

Their inputs start with the places, the kernel's values, the noise and the state of the factor.
Gradients flow to the values and the noise directly; the state only saves factorising again.
Their one setting is the `observed`, `folded` and `nugget` of a `Problem`.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from .._engine.layout import Layout, RowFactor
from .._methods.plan import Problem, Role
from .._numerics.jit import Floats
from .host import HostOp, Tensor


def _problem(layout: Layout, values: Floats, noise: Floats, settings: Any) -> Problem:
    observed, folded, nugget = settings
    # Rows are sorted by role, and a plan with new points is nearly always for draws.
    for_gradient = layout.row_roles[-1] == Role.DATA
    return Problem(values, noise, observed, folded, for_gradient, nugget=nugget)


class Factorize(HostOp):
    """Return the state of the factor, and 1 if it succeeded or 0 if not."""

    shapes = ((None,), ())
    state_output = 0

    @staticmethod
    def compute(settings: Any, layout: Layout, values: Floats, noise: Floats) -> Any:
        factor = RowFactor(layout, _problem(layout, values, noise, settings))
        return factor.state, factor.ok


class _FactorOp(HostOp):
    state_input = 3
    needs_inverse = True
    #: What every output is filled with if the factorisation failed.
    failure = 0.0
    #: Return the outputs, given the factor and the inputs after the state.
    apply: ClassVar[Callable[..., Any]]

    @classmethod
    def compute(  # type: ignore[override]
        cls,
        settings: Any,
        layout: Layout,
        values: Floats,
        noise: Floats,
        state: Floats,
        *rest: Floats,
    ) -> Any:
        for batch in rest:
            if batch.ndim == 2 and batch.shape[1] != len(noise):
                raise ValueError(
                    f"There are {len(noise)} points, but {batch.shape[1]} values to go with them. "
                    "After `pm.set_data`, `X` and `y` must still agree in length."
                )
        factor = RowFactor(layout, _problem(layout, values, noise, settings), state)
        if factor.ok and not (factor.singular and cls.needs_inverse):
            return cls.apply(factor, *rest)
        return cls.fail((None, values, noise, state, *rest))

    @classmethod
    def fail(cls, inputs: Any) -> Any:
        return [np.full_like(inputs[like], cls.failure) for like in cls.shapes]

    def _sibling(self, kind: type[HostOp]) -> HostOp:
        return kind(self.planner, *self.settings)


class Density(_FactorOp):
    """Return the log-determinant, and ``b @ inv(Sigma) @ b`` for each row ``b`` of a batch."""

    shapes = ((), (None,))
    smooth_inputs = (1, 2, 4)

    @staticmethod
    def apply(factor: RowFactor, B: Floats) -> Any:
        return factor.logdet(), (B * factor.solve(B)).sum(axis=1)

    @classmethod
    def fail(cls, inputs: Any) -> Any:
        return np.inf, np.zeros(len(inputs[4]))

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), arguments[-1][4][:1]]

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        *factor, B = inputs
        values_bar, noise_bar, _, right_bar = self._sibling(_Pullback)(
            *factor, bars[0], bars[1][:, None] * B, B
        )
        return [values_bar, noise_bar, 2 * right_bar]


class Solve(_FactorOp):
    """Return ``B @ inv(Sigma)``."""

    shapes = (4,)
    smooth_inputs = (1, 2, 4)
    failure = np.nan

    @staticmethod
    def apply(factor: RowFactor, B: Floats) -> Any:
        return [factor.solve(B)]

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        *factor, B = inputs
        values_bar, noise_bar, _, right_bar = self._sibling(_Pullback)(*factor, 0.0, bars[0], B)
        return [values_bar, noise_bar, right_bar]


class SolveColored(_FactorOp):
    """Return the log-determinant, ``B @ inv(Sigma)`` and ``color_posterior(Z)``.

    They share one reverse pass.
    """

    shapes = ((), 4, 5)
    smooth_inputs = (1, 2, 4, 5)

    @classmethod
    def apply(cls, factor: RowFactor, B: Floats, Z: Floats) -> Any:
        if np.isnan(X := factor.color_posterior(Z)).any():
            return cls.fail((B, Z))
        return factor.logdet(), factor.solve(B), X

    @classmethod
    def fail(cls, inputs: Any) -> Any:
        return np.inf, np.zeros_like(inputs[-2]), np.zeros_like(inputs[-1])

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        return self._sibling(_ColoredPullback)(*inputs[:5], outputs[2], *bars)


class _ColoredPullback(_FactorOp):
    shapes = (1, 2, 4, 5)
    smooth_inputs = (1, 2, 4, 5, 6, 7, 8)

    @staticmethod
    def apply(
        factor: RowFactor, B: Floats, X: Floats, weight: Floats, bar: Floats, X_bar: Floats
    ) -> Any:
        values_bar, noise_bar, _, *rest = factor.pullback_colored(float(weight), bar, B, X, X_bar)
        return values_bar, noise_bar, *rest


class InverseDiagonal(_FactorOp):
    """Return the diagonal of ``inv(Sigma)``."""

    shapes = (2,)
    smooth_inputs = (1, 2)
    failure = np.nan

    @staticmethod
    def apply(factor: RowFactor) -> Any:
        return [factor.inverse_diagonal()]


class _Pullback(_FactorOp):
    shapes = (1, 2, 5, 6)
    smooth_inputs = (1, 2, 4, 5, 6)

    @staticmethod
    def apply(factor: RowFactor, weight: Floats, left: Floats, right: Floats) -> Any:
        return factor.pullback(float(weight), left, right)


class Color(_FactorOp):
    """Return ``Z @ C.T``, where ``C @ C.T = Sigma``."""

    shapes = (4,)
    smooth_inputs = (1, 2, 4)
    needs_inverse = False
    failure = np.nan

    @staticmethod
    def apply(factor: RowFactor, Z: Floats) -> Any:
        return [factor.color(Z)]

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]
    ) -> list[Tensor]:
        return self._sibling(_ColorPullback)(*inputs, *outputs, *bars)


class _ColorPullback(_FactorOp):
    shapes = (1, 2, 4)
    smooth_inputs = (1, 2, 4, 5, 6)
    needs_inverse = False

    @staticmethod
    def apply(factor: RowFactor, Z: Floats, X: Floats, bar: Floats) -> Any:
        return factor.color_pullback(Z, X, bar)


class Draw(_FactorOp):
    """Return draws with covariance ``Sigma``, from two batches of white noise."""

    shapes = (4,)
    smooth_inputs = (1, 2, 4, 5)
    needs_inverse = False
    failure = np.nan

    @staticmethod
    def apply(factor: RowFactor, Z: Floats, spare: Floats) -> Any:
        return [factor.draw(Z, spare)]


class DrawNew(_FactorOp):
    """Return draws at the new rows given `B` at the data rows, and zero at other rows.

    With zero for the white noise, this is the conditional mean.
    """

    shapes = (4,)
    smooth_inputs = (1, 2, 4, 5, 6)
    failure = np.nan

    @staticmethod
    def apply(factor: RowFactor, B: Floats, Z: Floats, spare: Floats) -> Any:
        draws = np.zeros_like(B)
        draws[:, factor.new_rows] = factor.predict(B) + factor.predict_deviation(Z, spare)
        return [draws]


def as_batch(vectors: Tensor) -> Tensor:
    """Flatten the leading axes of `vectors` into one."""
    if vectors.ndim <= 2:
        return pt.atleast_2d(vectors)
    return vectors.reshape((-1, vectors.shape[-1]))


def from_batch(batch: Tensor, like: Tensor) -> Tensor:
    """Undo `as_batch` on the first axis of `batch`."""
    if like.ndim <= 2:
        return batch if like.ndim == 2 else batch[0]
    return batch.reshape((*like.shape[:-1], *batch.shape[1:]), ndim=like.ndim + batch.ndim - 2)
