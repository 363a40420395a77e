"""A zero-mean Gaussian on rows, as PyTensor expressions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ..._methods.method import Method
from ..._methods.plan import Role
from ..ops import factor
from ..ops.base import Named
from ..ops.factor import CovarianceOp, as_batch, from_batch
from ..ops.planner import CovariancePlanner, Planner
from ..tools.tensors import Tensor
from ..types import Kernel


class PlannedField(NamedTuple):
    planner: Planner
    kernels: list[Kernel]  #: Their sum is the field's covariance.


class Approximation(NamedTuple):
    """What a `Gaussian` approximates, for a caller that wants to know how well."""

    method: Method
    fields: tuple[PlannedField, ...]
    #: The variance that coarse knot grids and Fourier series leave out, at the reference values.
    missed_variance: float = 0.0


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The covariance ``K + diag(noise)``. Vectors lie along the last axis of their arguments."""

    planner: CovariancePlanner
    places: Tensor  #: Coordinates, with each row's `Role` in a last column.
    values: Tensor  #: K at the plan's pairs, or the packed vector of a sum.
    noise: Tensor
    observed: Role = Role.DATA
    noise_in_kernel: bool = False
    nugget: float | None = None
    approximation: Approximation | None = None

    @property
    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.places, self.values, self.noise

    @cached_property
    def _factor(self) -> Named:
        return self._apply(factor.Factorize)

    def _apply(self, kind: type[CovarianceOp], **others: Tensor) -> Named:
        op = kind(self.planner, self.observed, self.noise_in_kernel, self.nugget)
        return op.apply(places=self.places, values=self.values, noise=self.noise, **others)

    def _with_factor(self, kind: type[CovarianceOp], **vectors: Tensor) -> Named:
        batches = {name: as_batch(vector) for name, vector in vectors.items()}
        return self._apply(kind, state=self._factor.state, **batches)

    @property
    def ok(self) -> Tensor:
        """Whether the factorisation succeeded."""
        return self._factor.ok > 0

    @property
    def is_sum(self) -> bool:
        return not isinstance(self.planner, Planner)

    @property
    def white_length(self) -> Any:
        """The length of the white noise that `color` and `solve_colored` take."""
        return self.planner.white_length(self.places)

    def logdet(self) -> Tensor:
        no_vectors = pt.zeros((0, self.noise.shape[0]), "float64")
        return self._with_factor(factor.Density, B=no_vectors).logdet

    def logp(self, x: Tensor) -> Tensor:
        """Return the log density of the observed rows of `x`."""
        terms = self._with_factor(factor.Density, B=x)
        count = (self.places[:, -1] <= int(self.observed)).sum()
        return -0.5 * (count * np.log(2 * np.pi) + terms.logdet + from_batch(terms.quadratic, x))

    def logp_new(self, x: Tensor) -> Tensor:
        """Return the log density of the new rows of `x`, given its data rows."""
        joint, data = replace(self, observed=Role.NEW).logp(x), self.logp(x)
        return pt.switch(pt.isinf(data), -np.inf, joint - data)

    def solve(self, b: Tensor) -> Tensor:
        return from_batch(self._with_factor(factor.Solve, B=b).solved, b)

    def solve_colored(self, b: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the log-determinant, the solve of `b`, and the posterior deviation of `z`."""
        found = self._with_factor(factor.SolveColored, B=b, Z=z)
        return found.logdet, from_batch(found.solved, b), from_batch(found.colored, z)

    def leave_one_out(self, x: Tensor) -> Tensor:
        """Return the log density of each row of `x`, given all the others."""
        precision = self._with_factor(factor.InverseDiagonal).diagonal
        return (pt.log(precision / (2 * np.pi)) - self.solve(x) ** 2 / precision) / 2

    def color(self, z: Tensor) -> Tensor:
        return from_batch(self._with_factor(factor.Color, Z=z).colored, z)

    def draw(self, z: Tensor, spare: Tensor) -> Tensor:
        return from_batch(self._with_factor(factor.DrawField, Z=z, spare=spare).draws, z)

    def draw_new(self, x: Tensor, z: Tensor, spare: Tensor) -> Tensor:
        return from_batch(self._with_factor(factor.DrawNew, B=x, Z=z, spare=spare).draws, z)
