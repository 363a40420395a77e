"""The covariance of a sum's rows under Gaussian noise, ``Sigma = A @ inv(Q) @ A.T + diag(noise)``.

It has the methods of a `RowFactor`. With ``W`` the noise precision of the observed rows, and zero
elsewhere, ``inv(Sigma) = W - W @ A @ inv(H) @ A.T @ W``.
"""

import numpy as np

from .._methods.plan import Adjoints, ColorAdjoints, JointAdjoints, Problem, Role
from .._numerics import packing
from .._numerics.jit import Floats, Ints
from .layout import require_one_each
from .posterior import OnPattern, Posterior
from .sums import Sum, SumValues
from .system import Priors

# Noise below this fraction of a field's variance would be lost to rounding in ``H``.
_NEGLIGIBLE = 1e-10


def seeded_noise(Z: Floats, length: int, *stream: int) -> Floats:
    """Return white noise of a `length` that only a plan knows, with each row seeded by one of `Z`.

    Zero stays zero, so that a draw from no noise is the mean. Each `stream` is independent.
    """
    white = np.zeros((len(Z), length))
    for seed, out in zip(Z, white, strict=True):
        if seed.any():
            entropy = np.random.SeedSequence(seed[:16].copy().view(np.uint32), spawn_key=stream)
            np.random.default_rng(entropy).standard_normal(out=out)
    return white


class SumFactor:
    """With `noise_in_kernel` there are only `color` and its pullback, which leave the noise out.

    White noise for `color` and `color_posterior` has an entry for each latent variable. With
    `signed`, the noise may be negative or infinite, as the inverse of a likelihood's curvature is.
    """

    def __init__(
        self, layout: Sum, problem: Problem, state: Floats | None = None, signed: bool = False
    ) -> None:
        noise, fresh = problem.noise, state is None or not len(state)
        require_one_each(noise, layout.row_roles)
        self._layout, self._packed, self._noise = layout, problem.values, noise
        self._system, values, coefficients = layout.unpack(problem.values)
        system, self._A = self._system, self._system.matrix(coefficients)
        if state is None or fresh:
            size = self.state_size(layout, problem)
            state = system.memory.empty(size) if problem.room is None else problem.room
        self.state = state
        self._priors = Priors(system, values, self.state, fresh)
        self.ok, self.singular = self._priors.ok and bool(np.isfinite(coefficients).all()), False
        if problem.noise_in_kernel:
            return
        self._seen = layout.row_roles <= problem.observed
        self._floored = np.abs(noise) < (floor := self._least_noise())
        #: Whether some observed rows are bound to each other, so that there is no density.
        self.singular = bool(floor == 0 and (noise[self._seen] == 0).any())
        with np.errstate(all="ignore"):
            self._weight = np.where(self._seen, 1 / np.where(self._floored, floor, noise), 0.0)
        if self.singular:
            self._weight[:] = 0.0
        panels = self.state[system.state_size :]
        weights = self._weight[:, None, None]
        self._posterior = Posterior(self._priors, coefficients, weights, panels, fresh)
        self.ok &= self._posterior.ok and (signed or bool(np.all((noise >= 0) & (noise < np.inf))))

    @staticmethod
    def state_size(layout: Sum, problem: Problem) -> int:
        system = layout.system(packing.unpack(problem.values))
        return system.state_size + (0 if problem.noise_in_kernel else system.dissection.size)

    def _least_noise(self) -> float:
        """Return what can stand in for no noise, or zero: that needs a variable for each row."""
        for term, prior in zip(self._layout.terms, self._priors.each, strict=True):
            if (
                not term.copies
                and term.projector.part.size >= self._seen.sum()
                and not term.first_row
                and len(term.projector.corners)
            ):
                return _NEGLIGIBLE * prior.variance
        return 0.0

    def _to_rows(self, X: Floats) -> Floats:
        return (self._A @ X.T).T

    def _from_rows(self, B: Floats) -> Floats:
        return (self._A.T @ B.T).T

    def _mean_and_solve(self, B: Floats) -> tuple[Floats, Floats]:
        """Return the latent variables' mean given each row of `B`, and ``B @ inv(Sigma)``."""
        mean = self._posterior.solve(self._from_rows(self._weight * B))
        return mean, self._weight * (B - self._to_rows(mean))

    def _outer(self, by_row: Floats, by_latent: Floats) -> Floats:
        """Return ``by_row.T @ by_latent`` at the entries of the design."""
        row, column = self._system.row_of_entry, self._system.design.columns
        total = np.zeros(len(row))
        for left, right in zip(by_row, by_latent, strict=True):
            total += left[row] * right[column]
        return total

    def _packed_gradient(self, values_bar: list[Floats], coefficients_bar: Floats) -> Floats:
        gradient = SumValues(self._system, values_bar, coefficients_bar)
        return self._layout.pack_gradient(self._packed, gradient)

    def logdet(self) -> float:
        return self._posterior.logdet() - float(np.log(self._weight[self._seen]).sum())

    def solve(self, B: Floats) -> Floats:
        return self._mean_and_solve(B)[1]

    def inverse_diagonal(self) -> Floats:
        return self._weight * (1 - self._weight * self._posterior.covariance.of_rows.ravel())

    def pullback(self, weight: float, left: Floats, right: Floats) -> Adjoints:
        return self._pullback(self._posterior.covariance, weight, weight, left, right, 0.0)

    def _pullback(
        self,
        adjoint: OnPattern,
        scale: float,
        weight: float,
        left: Floats,
        right: Floats,
        coefficients_bar: Floats | float,
    ) -> Adjoints:
        """`adjoint` times `scale` is the gradient in ``H`` of all but the solve."""
        means, solved = self._mean_and_solve(np.concatenate([left, right]))
        (left_mean, right_mean), (right_bar, left_bar) = np.split(means, 2), np.split(solved, 2)
        by_part = adjoint.pullback(scale, -weight, left_mean, right_mean)
        coefficients_bar += scale * adjoint.coefficients_bar()
        coefficients_bar -= self._outer(solved, np.roll(means, len(left), axis=0))
        noise_bar = self._weight * (weight - scale * self._weight * adjoint.of_rows.ravel())
        noise_bar = (noise_bar - (left_bar * right_bar).sum(axis=0)) * ~self._floored
        values_bar = self._packed_gradient(by_part, np.asarray(coefficients_bar))
        return Adjoints(values_bar, noise_bar, left_bar, right_bar)

    def color_posterior(self, Z: Floats) -> Floats:
        return self._to_rows(self._posterior.color(Z))

    def pullback_colored(
        self, weight: float, left: Floats, right: Floats, Z: Floats, X: Floats, X_bar: Floats
    ) -> JointAdjoints:
        latents = self._posterior.color(Z)
        Z_bar = self._posterior.color_transposed(self._from_rows(X_bar))
        adjoint = self._posterior.adjoint(weight, latents, Z_bar)
        direct = self._outer(X_bar, latents)
        return JointAdjoints(*self._pullback(adjoint, 1.0, weight, left, right, direct), Z_bar)

    def matvec(self, B: Floats) -> Floats:
        return self._to_rows(self._priors.times_covariance(self._from_rows(B))) + self._noise * B

    def color(self, Z: Floats) -> Floats:
        return self._to_rows(self._priors.color(Z))

    def color_pullback(self, Z: Floats, X: Floats, cotangent: Floats) -> ColorAdjoints:
        latents = self._priors.color(Z)
        by_part, Z_bar = self._priors.color_pullback(Z, latents, self._from_rows(cotangent))
        values_bar = self._packed_gradient(by_part, self._outer(cotangent, latents))
        return ColorAdjoints(values_bar, np.zeros_like(self._noise), Z_bar)

    def draw(self, Z: Floats, spare: Floats) -> Floats:
        return self.color(seeded_noise(Z, self._system.size)) + np.sqrt(self._noise) * spare

    @property
    def new_rows(self) -> Ints:
        return np.flatnonzero(self._layout.row_roles == Role.NEW)

    def predict(self, B: Floats) -> Floats:
        return self._to_rows(self._mean_and_solve(B)[0])[:, self.new_rows]

    def predict_variance(self) -> Floats:
        return self._posterior.covariance.of_rows.ravel()[self.new_rows]

    def predict_covariance(self) -> Floats:
        new = self._A[self.new_rows]
        covariance = np.empty((new.shape[0],) * 2)
        for first in range(0, len(covariance), 128):
            solved = self._posterior.solve(new[first : first + 128].toarray())
            covariance[first : first + 128] = (new @ solved.T).T
        return (covariance + covariance.T) / 2

    def draw_latents(self, B: Floats, Z: Floats) -> Floats:
        """Return draws of the latent variables given `B` at the data rows. `Z` seeds them."""
        pulled = self._posterior.color_transposed(self._from_rows(self._weight * B))
        return self._posterior.color(pulled + seeded_noise(Z, self._system.size))

    def draw_new(self, B: Floats, Z: Floats, spare: Floats) -> Floats:
        new = self.new_rows
        smooth = self._to_rows(self.draw_latents(B, Z))[:, new]
        return smooth + np.sqrt(self._noise[new]) * spare[:, new]
