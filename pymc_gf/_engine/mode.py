"""The Laplace approximation of a system whose rows have any smooth log density.

With ``l`` the rows' log density, ``g`` its gradient and ``W`` its negative curvature in the
predictors, the mode maximises ``sum(l) - x @ Q @ x / 2``. ``Q`` is never applied: ``Q @ x`` is
carried along with ``x``, since a step ``d = inv(H) @ b`` has ``Q @ d = b - A.T @ W @ A @ d``.
"""

from typing import NamedTuple, Protocol

import numpy as np

from .._numerics.jit import Floats
from .._numerics.tiles import padded
from .posterior import Posterior
from .system import Priors, System

# A factorisation costs about ten solves, so one serves as the preconditioner for this many steps,
# and for more while each cuts the gain by `_BRISK`.
_STEPS_PER_FACTOR, _BRISK, _MOST_FACTORS = 5, 0.05, 60
# The squared error of the mode, in posterior sds, for each row.
_TOLERANCE = 1e-17
# In nats: within this of the mode, a curvature of the wrong sign is worth trying as it is.
_NEAR = 1.0
# Far from the mode, a nearly flat density would cost the step all its digits. The curvature is
# raised until no row alone promises to gain more than this many times its own log density, a
# measure that does not depend on the units of its predictors.
_MOST_GAIN = 1e3
# The last step may move a predictor by this share of the largest, or of one. A longer step that
# gains nothing shows a density that only levels off, and has no mode.
_LAST_STEP = 1e-5


class Derivatives(NamedTuple):
    """The log density of each row, and its derivatives in that row's ``p`` predictors."""

    value: Floats  #: Shape (rows,).
    gradient: Floats  #: Shape (rows, p).
    curvature: Floats  #: The negative Hessian, of shape (rows, p, p).


class RowDensity(Protocol):
    """A log density at fixed parameters. Its predictors `eta` have shape ``(rows, p)``."""

    def value(self, eta: Floats) -> Floats:
        """Return the log density of each row."""

    def gradient(self, eta: Floats) -> Floats:
        """Return its gradient alone."""

    def derivatives(self, eta: Floats) -> Derivatives:
        """Return it with its first two derivatives."""

    def curvature_pullback(self, eta: Floats, curvature_bar: Floats) -> Floats:
        """Return the gradient of ``sum(curvature_bar * curvature)`` in `eta`."""

    def parameters_pullback(
        self, eta: Floats, gradient_bar: Floats, curvature_bar: Floats
    ) -> Floats:
        """Return the gradient in the parameters of the values' sum plus those two products."""


class SystemValues(NamedTuple):
    """The numbers that go with a system, or their gradients."""

    values: list[Floats]  #: Of each part.
    coefficients: Floats  #: The entries of ``A``.
    offset: Floats  #: Shape (rows, p).


def times(weights: Floats, vectors: Floats) -> Floats:
    """Multiply each row's vector by its block of ``W``."""
    if weights.shape[-1] == 1:
        return weights[:, 0] * vectors
    return np.einsum("rkl,rl->rk", weights, vectors)


def positive_part(rows: Derivatives) -> Floats:
    """Return the curvature, with its eigenvalues raised to what makes a Newton step safe."""
    level = np.abs(rows.value)[:, None] if len(rows.value) else 0.0
    least = rows.gradient * (rows.gradient / (_MOST_GAIN * (1 + level)))
    if rows.gradient.shape[1] == 1:
        return np.maximum(rows.curvature, least[:, None])
    # The predictors of a row may differ in their units, which this takes out.
    squares = np.abs(np.diagonal(rows.curvature, axis1=1, axis2=2)) + least
    scales = np.sqrt(np.where(squares > 0, squares, 1.0))
    both, least = scales[:, :, None] * scales[:, None], (least / scales**2).max(axis=1)
    spectrum, axes = np.linalg.eigh(rows.curvature / both)
    return (axes * np.maximum(spectrum, least[:, None])[:, None]) @ axes.swapaxes(1, 2) * both


class _Point(NamedTuple):
    """A point, or a step."""

    x: Floats
    Qx: Floats  #: ``Q @ x``.
    eta: Floats  #: The predictors, or their change.

    def plus(self, length: float, step: "_Point") -> "_Point":
        return _Point(*(mine + length * other for mine, other in zip(self, step, strict=True)))


class Mode:
    """The Gaussian at the mode. If `ok` is false, nothing else may be used.

    The search starts from the prior mean, so the result does not depend on earlier calls. A caller
    that knows the mode to be unique may `start` near it. A `state` revives an earlier result.
    """

    def __init__(
        self,
        system: System,
        model: SystemValues,
        density: RowDensity,
        state: Floats | None = None,
        start: Floats | None = None,
    ) -> None:
        self._system, self._model, self._density = system, model, density
        self._last: Posterior | None = None
        fresh, head = state is None, int(padded(system.size + 1))
        size = head + system.state_size + system.dissection.size
        self.state = system.memory.empty(size) if state is None else state
        self._panels = self.state[head + system.state_size :]
        self._A, self._transposed = system.matrices(model.coefficients)
        self._priors = Priors(system, model.values, self.state[head:], fresh)
        #: The latent variables at the mode. The state starts with ``x @ Q @ x``, or NaN on failure.
        self.x = self.state[1 : system.size + 1]
        with np.errstate(all="ignore"):
            if fresh:
                found = self._search(start) if self._priors.ok else None
                self.state[0] = np.nan if found is None else found.x @ found.Qx
                self.x[:] = np.nan if found is None else found.x
            self.ok = bool(np.isfinite(self.state[0]))
            if self.ok:
                self.eta = model.offset + self._to_rows(self.x)
                self.rows = density.derivatives(self.eta)
                self.posterior = self._factor(self.rows.curvature, fresh)
                self.ok = self.posterior.ok

    def _to_rows(self, x: Floats) -> Floats:
        return (self._A @ x).reshape(self._model.offset.shape)

    def _from_rows(self, by_row: Floats) -> Floats:
        return self._transposed @ by_row.ravel()

    def _factor(self, weights: Floats, fresh: bool = True) -> Posterior:
        weights, coefficients = np.ascontiguousarray(weights), self._model.coefficients
        # Gaussian rows have the same curvature everywhere.
        if self._last is None or not np.array_equal(weights, self._last.weights):
            self._last = None
            self._last = Posterior(self._priors, coefficients, weights, self._panels, fresh)
        return self._last

    def _newton(self, posterior: Posterior, gradient: Floats) -> _Point:
        [x] = posterior.solve(gradient[None])
        eta = self._to_rows(x)
        return _Point(x, gradient - self._from_rows(times(posterior.weights, eta)), eta)

    def _search(self, start: Floats | None) -> _Point | None:
        """Take Newton steps, each followed by conjugate ones on the same factor."""
        zeros, offset = np.zeros(self._system.size), self._model.offset
        point, gain, posterior = _Point(zeros, zeros, offset), np.inf, None
        if start is not None:
            rows = self._density.derivatives(start)
            if _finite(rows) and (posterior := self._factor(positive_part(rows))).ok:
                pulled = rows.gradient + times(posterior.weights, start - offset)
                point = point.plus(1.0, self._newton(posterior, self._from_rows(pulled)))
        rows = self._density.derivatives(point.eta)
        if not _finite(rows):
            return None if start is None else self._search(None)
        for _ in range(_MOST_FACTORS):
            if posterior is None or not posterior.ok:
                posterior = self._factor(rows.curvature) if gain < _NEAR else None
            if posterior is None or not posterior.ok:
                posterior = self._factor(positive_part(rows))
            if not posterior.ok:
                return None
            step, last_gradient = _Point(zeros, zeros, 0 * offset), zeros
            last_gain, steps = np.inf, 0
            while steps < _STEPS_PER_FACTOR or gain < _BRISK * last_gain:
                gradient = self._from_rows(rows.gradient) - point.Qx
                newton = self._newton(posterior, gradient)
                last_gain, gain = gain if steps else np.inf, float(gradient @ newton.x)
                if abs(gain) < _TOLERANCE * len(offset) and _is_short(newton.eta, point.eta):
                    return point.plus(1.0, newton)
                kept = np.maximum((gain - last_gradient @ newton.x) / last_gain, 0.0)
                step = newton.plus(float(kept), step)
                step = step if gradient @ step.x > 0 else newton
                length, rows = self._line_search(point, rows, step)
                point, last_gradient, steps = point.plus(length, step), gradient, steps + 1
            posterior = None
        return None

    def _line_search(
        self, point: _Point, rows: Derivatives, step: _Point
    ) -> tuple[float, Derivatives]:
        """Return a length that maximises the objective, to a few per cent, and the rows there."""
        linear, quadratic = point.Qx @ step.x, step.Qx @ step.x
        start = np.vdot(rows.gradient, step.eta) - linear
        rounding = 1e-12 * (np.abs(rows.value).sum() + len(rows.value)) + 1e-6
        best, low, high, length = (0.0, rows), 0.0, np.inf, 1.0
        for _ in range(60):
            there = self._density.derivatives(point.eta + length * step.eta)
            slope = np.vdot(there.gradient, step.eta) - linear - length * quadratic
            rise = (there.value - rows.value).sum() - length * (linear + length * quadratic / 2)
            # A density that is not concave can fall, and rise again to less than it was.
            sound = rise > -rounding and _finite(there)
            if sound and abs(slope) <= 0.03 * abs(start):
                return length, there
            if sound and slope > 0:
                best, low = (length, there), length
            else:
                high = length
            guess = length + slope / (
                quadratic + np.vdot(step.eta, times(there.curvature, step.eta))
            )
            # Newton's method crawls back down an exponential, where halving does not.
            trusted = sound and low < guess < min(high, 4 * length) and slope > -4 * start
            length = float(guess) if trusted else min((low + high) / 2, 4 * length)
        return best

    def log_density(self) -> float:
        """Return the approximate marginal log density of the rows."""
        return float(self.rows.value.sum() - (self.state[0] + self.posterior.logdet()) / 2)

    def gradient(self) -> tuple[SystemValues, Floats]:
        """Return the gradient of `log_density` in the model and in the density's parameters."""
        covariance, (_, gradient, curvature) = self.posterior.covariance, self.rows
        curvature_bar = -covariance.of_rows / 2
        # The mode is stationary for all but the log-determinant, which pulls on it by this much.
        pulled = self._density.curvature_pullback(self.eta, curvature_bar)
        [u] = self.posterior.solve(self._from_rows(pulled)[None])
        moved = self._to_rows(u)
        offset_bar = gradient + pulled - times(curvature, moved)
        values_bar = covariance.pullback(-0.5, 0.5, -(self.x / 2 + u)[None], self.x[None])
        row, column = self._system.row_of_entry, self._system.design.columns
        coefficients_bar = (
            offset_bar.ravel()[row] * self.x[column] + gradient.ravel()[row] * u[column]
        )
        coefficients_bar -= covariance.coefficients_bar() / 2
        parameters_bar = self._density.parameters_pullback(self.eta, moved, curvature_bar)
        return SystemValues(values_bar, coefficients_bar, offset_bar), parameters_bar

    def next_term(self, draws: int = 256) -> float:
        """Return the next term of the expansion, after Shun and McCullagh: the approximate error.

        There is one predictor a row. The sum of cubed covariances is estimated from `draws` draws,
        with a fixed seed.
        """
        posterior, v = self.posterior, self.posterior.covariance.of_rows.ravel()

        def third_at(shift: Floats) -> Floats:
            ones = np.ones((len(v), 1, 1))
            return -self._density.curvature_pullback(self.eta + shift[:, None], ones).ravel()

        step = 1e-3 * np.sqrt(v) + 1e-12
        third, fourth = third_at(0 * v), (third_at(step) - third_at(-step)) / (2 * step)
        skewed = posterior.color_transposed(self._from_rows(third * v)[None])
        total, rng = (fourth @ v**2 + np.sum(skewed**2)) / 8, np.random.default_rng(0)
        for _ in range(draws // 32):
            eta = posterior.to_rows(posterior.color(rng.standard_normal((32, self._system.size))))
            total += np.sum(((eta**2 - 3 * v) * eta @ third) ** 2) / (72 * draws)
        return float(total)

    def leave_one_out(self) -> Floats:
        """Return each row's log density, averaged over the Gaussian given the other rows.

        There is one predictor a row.
        """
        variance = self.posterior.covariance.of_rows.ravel() + 1e-300
        share = 1 - self.rows.curvature.ravel() * variance
        # The nodes follow the row's posterior, from whose mean the others' lies this many sds away.
        away = np.sqrt(variance) / share * self.rows.gradient.ravel()
        logs = []
        for node, weight in zip(*np.polynomial.hermite_e.hermegauss(24), strict=True):
            value = self._density.value(self.eta + node * np.sqrt(variance)[:, None])
            logs.append(value - share * (node + away) ** 2 / 2 + node**2 / 2 + np.log(weight))
        return np.logaddexp.reduce(logs) + np.log(share / (2 * np.pi)) / 2


def _is_short(step: Floats, eta: Floats) -> bool:
    return bool(np.abs(step).max() < _LAST_STEP * max(np.abs(eta).max(), 1.0))


def _finite(rows: Derivatives) -> bool:
    return bool(np.isfinite(rows.value.sum() + rows.gradient.sum() + rows.curvature.sum()))
