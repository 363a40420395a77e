"""A zero-mean Gaussian on rows, as PyTensor expressions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from .._methods.plan import Role
from . import factor_ops
from .factor_ops import as_batch, from_batch
from .host import HostOp, Tensor
from .planner import Planner


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The covariance ``K + diag(noise)``. Vectors lie along the last axis of their arguments."""

    planner: Planner
    places: Tensor  #: Coordinates, with each row's `Role` in a last column.
    values: Tensor  #: K at the plan's pairs.
    noise: Tensor
    observed: Role = Role.DATA
    folded: bool = False
    nugget: float | None = None

    @property
    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.places, self.values, self.noise

    @cached_property
    def _factor(self) -> tuple[Tensor, Tensor]:
        return self._op(factor_ops.Factorize)(*self.tensors)

    def _op(self, kind: type[HostOp]) -> HostOp:
        return kind(self.planner, (self.observed, self.folded, self.nugget))

    def _apply(self, kind: type[HostOp], *vectors: Tensor) -> Tensor:
        return self._op(kind)(*self.tensors, self._factor[0], *map(as_batch, vectors))

    @property
    def ok(self) -> Tensor:
        """Whether the factorisation succeeded."""
        return self._factor[1] > 0

    def logdet(self) -> Tensor:
        return self._apply(factor_ops.Density, pt.zeros((0, self.noise.shape[0]), "float64"))[0]

    def logp(self, x: Tensor) -> Tensor:
        """Return the log density of the observed rows of `x`."""
        logdet, quadratic = self._apply(factor_ops.Density, x)
        count = (self.places[:, -1] <= int(self.observed)).sum()
        return -0.5 * (count * np.log(2 * np.pi) + logdet + from_batch(quadratic, x))

    def logp_new(self, x: Tensor) -> Tensor:
        """Return the log density of the new rows of `x`, given its data rows."""
        joint, data = replace(self, observed=Role.NEW).logp(x), self.logp(x)
        return pt.switch(pt.isinf(data), -np.inf, joint - data)

    def solve(self, b: Tensor) -> Tensor:
        return from_batch(self._apply(factor_ops.Solve, b), b)

    def solve_colored(self, b: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the log-determinant, the solve of `b`, and the posterior deviation of `z`."""
        logdet, solved, colored = self._apply(factor_ops.SolveColored, b, z)
        return logdet, from_batch(solved, b), from_batch(colored, z)

    def leave_one_out(self, x: Tensor) -> Tensor:
        """Return the log density of each row of `x`, given all the others."""
        precision = self._apply(factor_ops.InverseDiagonal)
        return (pt.log(precision / (2 * np.pi)) - self.solve(x) ** 2 / precision) / 2

    def color(self, z: Tensor) -> Tensor:
        return from_batch(self._apply(factor_ops.Color, z), z)

    def draw(self, z: Tensor, spare: Tensor) -> Tensor:
        return from_batch(self._apply(factor_ops.Draw, z, spare), z)

    def draw_new(self, x: Tensor, z: Tensor, spare: Tensor) -> Tensor:
        return from_batch(self._apply(factor_ops.DrawNew, x, z, spare), z)
