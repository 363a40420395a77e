"""Ops on a factorisation of ``Sigma = K + diag(noise)``, for every method.

`values` is ``K`` at the plan's pairs. Gradients flow to the values and the noise directly; the
state only saves factorising again. A capital letter names a batch, with one vector a row.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..._engine.layout import Layout, RowFactor
from ..._engine.sum_factor import SumFactor
from ..._engine.sums import Sum
from ..._methods.plan import Problem, Role
from ..._numerics.jit import Floats
from ..tools.tensors import Tensor
from .base import Axis, Bars, Input, Length, Named, Output, PlannedOp, Results, adjoints_of
from .planner import CovariancePlanner

AnyFactor = RowFactor | SumFactor
_COVARIANCE = Input("places", smooth=False), Input("values", length=Length.PLANNED), Input("noise")
_FACTOR = *_COVARIANCE, Input("state", smooth=False, length=Length.STATE)
#: A vector over the rows for each in the batch `Z`, whose own length is that of the white noise.
_COLORED = Output("colored", (Axis("Z", 0), Axis("noise", 0)))


@dataclass(frozen=True)
class CovarianceOp(PlannedOp):
    """An Op whose settings are those of a `Problem`."""

    planner: CovariancePlanner
    observed: Role
    noise_in_kernel: bool
    nugget: float | None

    def _problem(self, layout: Layout | Sum, values: Floats, noise: Floats) -> Problem:
        # Rows are sorted by role, and a plan with new points is nearly always for draws.
        for_gradient = layout.row_roles[-1] == Role.DATA
        return Problem(
            values, noise, self.observed, self.noise_in_kernel, for_gradient, nugget=self.nugget
        )


class Factorize(CovarianceOp):
    """Return the state of the factor, and 1 if it succeeded or 0 if not."""

    inputs = _COVARIANCE
    outputs = Output("state", (Length.STATE,), smooth=False), Output("ok", (), smooth=False)

    def compute(self, layout: Layout | Sum, values: Floats, noise: Floats) -> Results:
        factor = self.planner.factor(layout, self._problem(layout, values, noise))
        return {"state": factor.state, "ok": factor.ok}


class _FactorOp(CovarianceOp):
    needs_inverse = True
    #: What the outputs are filled with if the factorisation failed. A `logdet` is then infinite.
    failure = 0.0

    def with_factor(self, *factor: Any, **inputs: Any) -> Results | None:
        """Return the outputs, or None on failure, given the factor and the other inputs."""
        raise NotImplementedError

    def compute(
        self, layout: Layout | Sum, values: Floats, noise: Floats, state: Floats, **others: Floats
    ) -> Results:
        for name, batch in others.items():
            is_white = name == "Z" and "spare" not in others
            if batch.ndim == 2 and batch.shape[1] != (
                layout.white_length if is_white else len(noise)
            ):
                raise ValueError(
                    f"There are {len(noise)} points, but {batch.shape[1]} values to go with them. "
                    "After `pm.set_data`, `X` and `y` must still agree in length."
                )
        factor = self.planner.factor(layout, self._problem(layout, values, noise), state)
        usable = factor.ok and not (factor.singular and self.needs_inverse)
        results = self.with_factor(factor, **others) if usable else None
        return results or self._failed(values=values, noise=noise, **others)

    def _failed(self, **arrays: Floats) -> dict[str, Floats]:
        shapes = self.output_shapes({name: array.shape for name, array in arrays.items()})
        return {
            name: np.full(shape, np.inf if name == "logdet" else self.failure)
            for name, shape in self.name_outputs(shapes).items()
        }

    def _on_same_factor(self, kind: type[CovarianceOp], inputs: Named, **others: Any) -> Named:
        factor = {spec.name: getattr(inputs, spec.name) for spec in _FACTOR}
        op = kind(self.planner, self.observed, self.noise_in_kernel, self.nugget)
        return op.apply(**factor, **others)


class Density(_FactorOp):
    """Return the log-determinant, and ``b @ inv(Sigma) @ b`` for each row ``b`` of a batch."""

    inputs = *_FACTOR, Input("B")
    outputs = Output("logdet", ()), Output("quadratic", (Axis("B", 0),))

    def with_factor(self, factor: AnyFactor, B: Floats) -> Results | None:
        return {"logdet": factor.logdet(), "quadratic": (B * factor.solve(B)).sum(axis=1)}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        left = bars.quadratic[:, None] * inputs.B
        bar = self._on_same_factor(_Pullback, inputs, weight=bars.logdet, left=left, right=inputs.B)
        return {"values": bar.values, "noise": bar.noise, "B": 2 * bar.right}


class Solve(_FactorOp):
    """Return ``B @ inv(Sigma)``."""

    inputs = *_FACTOR, Input("B")
    outputs = (Output("solved", "B"),)
    failure = np.nan

    def with_factor(self, factor: AnyFactor, B: Floats) -> Results | None:
        return {"solved": factor.solve(B)}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        bar = self._on_same_factor(_Pullback, inputs, weight=0.0, left=bars.solved, right=inputs.B)
        return {"values": bar.values, "noise": bar.noise, "B": bar.right}


class _Pullback(_FactorOp):
    """Return the gradients of ``weight * logdet + sum(left @ inv(Sigma) * right)``."""

    inputs = *_FACTOR, Input("weight"), Input("left"), Input("right")
    outputs = adjoints_of("values", "noise", "left", "right")

    def with_factor(
        self, factor: AnyFactor, weight: Floats, left: Floats, right: Floats
    ) -> Results | None:
        return factor.pullback(float(weight), left, right)._asdict()


class SolveColored(_FactorOp):
    """Return the log-determinant, ``B @ inv(Sigma)`` and ``color_posterior(Z)``.

    They share one reverse pass.
    """

    inputs = *_FACTOR, Input("B"), Input("Z")
    outputs = Output("logdet", ()), Output("solved", "B"), _COLORED

    def with_factor(self, factor: AnyFactor, B: Floats, Z: Floats) -> Results | None:
        if np.isnan(colored := factor.color_posterior(Z)).any():
            return None
        return {"logdet": factor.logdet(), "solved": factor.solve(B), "colored": colored}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        others = {"B": inputs.B, "Z": inputs.Z, "colored": outputs.colored}
        given = {"logdet_bar": bars.logdet, "solved_bar": bars.solved, "colored_bar": bars.colored}
        return vars(self._on_same_factor(_ColoredPullback, inputs, **others, **given))


class _ColoredPullback(_FactorOp):
    inputs = *_FACTOR, *map(Input, ["B", "Z", "colored", "logdet_bar", "solved_bar", "colored_bar"])
    outputs = adjoints_of("values", "noise", "B", "Z")

    def with_factor(
        self,
        factor: AnyFactor,
        B: Floats,
        Z: Floats,
        colored: Floats,
        logdet_bar: Floats,
        solved_bar: Floats,
        colored_bar: Floats,
    ) -> Results | None:
        bar = factor.pullback_colored(float(logdet_bar), solved_bar, B, Z, colored, colored_bar)
        return {"values": bar.values, "noise": bar.noise, "B": bar.right, "Z": bar.Z}


class InverseDiagonal(_FactorOp):
    """Return the diagonal of ``inv(Sigma)``."""

    inputs = _FACTOR
    outputs = (Output("diagonal", "noise"),)
    failure = np.nan

    def with_factor(self, factor: AnyFactor) -> Results | None:
        return {"diagonal": factor.inverse_diagonal()}


class Color(_FactorOp):
    """Return ``Z @ C.T``, where ``C @ C.T = Sigma``."""

    inputs = *_FACTOR, Input("Z")
    outputs = (_COLORED,)
    needs_inverse = False
    failure = np.nan

    def with_factor(self, factor: AnyFactor, Z: Floats) -> Results | None:
        return {"colored": factor.color(Z)}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        others = {"Z": inputs.Z, "colored": outputs.colored, "colored_bar": bars.colored}
        return vars(self._on_same_factor(_ColorPullback, inputs, **others))


class _ColorPullback(_FactorOp):
    inputs = *_FACTOR, Input("Z"), Input("colored"), Input("colored_bar")
    outputs = adjoints_of("values", "noise", "Z")
    needs_inverse = False

    def with_factor(
        self, factor: AnyFactor, Z: Floats, colored: Floats, colored_bar: Floats
    ) -> Results | None:
        return factor.color_pullback(Z, colored, colored_bar)._asdict()


class DrawField(_FactorOp):
    """Return draws with covariance ``Sigma``, from two batches of white noise."""

    inputs = *_FACTOR, Input("Z"), Input("spare")
    outputs = (Output("draws", "Z"),)
    needs_inverse = False
    failure = np.nan

    def with_factor(self, factor: AnyFactor, Z: Floats, spare: Floats) -> Results | None:
        return {"draws": factor.draw(Z, spare)}


class DrawNew(_FactorOp):
    """Return draws at the new rows given `B` at the data rows, and zero at other rows.

    With zero for the white noise, this is the conditional mean.
    """

    inputs = *_FACTOR, Input("B"), Input("Z"), Input("spare")
    outputs = (Output("draws", "B"),)
    failure = np.nan

    def with_factor(self, factor: AnyFactor, B: Floats, Z: Floats, spare: Floats) -> Results | None:
        draws = np.zeros_like(B)
        draws[:, factor.new_rows] = factor.draw_new(B, Z, spare)
        return {"draws": draws}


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
