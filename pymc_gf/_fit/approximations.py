"""The Gaussian approximation of the latent variables, as a fixed function of the parameters.

The predictors' variational means and spreads are solved for at the design points, and interpolated.
The pseudo-observations are their expectation under the row density at each value of the parameters,
and so follow a dispersion at once.
"""

import numpy as np

from .._engine import variational
from .._engine.approximation import (
    Conditional,
    EmptyApproximation,
    GaussianApproximation,
    PseudoObservations,
)
from .._engine.variational import Marginals
from .._numerics.jit import Floats
from .._numerics.statistics.design import DesignPoints
from .target import Target

# The mean of so many draws errs by a sixth of the scatter that no shift can remove.
_RESIDUAL_DRAWS = 32


def failure_at_centre(what: str) -> ValueError:
    """Return the error for latent variables that lack `what` where the parameters are likely."""
    return ValueError(
        f"The integrated variables have no {what} at the centre of the parameters' posterior. Give "
        "`initvals` or firmer priors, or name fewer variables in `integrate`."
    )


def mean_residual(gaussian: GaussianApproximation) -> Floats:
    """Return by how much the stand-ins fall short of the true predictors, on average."""
    # The same draws at all parameters make it smooth in those.
    white = np.random.default_rng(0).standard_normal((_RESIDUAL_DRAWS, len(gaussian.mean)))
    residuals = gaussian.residuals(white)
    is_finite = np.isfinite(residuals)
    return residuals.sum(axis=0, where=is_finite) / np.maximum(is_finite.sum(axis=0), 1)


class Approximations:
    """It never changes once it is made, so a chain that uses it is Markov.

    Without a `design` it solves anew at each value of the parameters, which is slow.
    """

    def __init__(self, target: Target, centre: Floats, design: DesignPoints | None) -> None:
        self.target, self.centre, self.design = target, centre, design
        #: For nonlinear predictors, the shift of their stand-ins at each design point.
        self._shifts: Floats | None = None
        if target.is_exact:
            return
        if (laplace := variational.at_mode(target.conditional(centre))) is None:
            raise failure_at_centre("mode")
        guess, self._fallback = laplace
        points = np.empty(0) if design is None else design.points
        self._table = Marginals(*(np.empty((len(points), *array.shape)) for array in guess))
        for index, theta in enumerate(points):
            guess = self._interpolated(theta, index) if index else guess
            solved = self._solved(conditional := target.conditional(theta), guess) or guess
            if conditional.nonlinearity is not None:
                self._shifts = (
                    np.zeros(self._table.mean.shape) if self._shifts is None else self._shifts
                )
                pseudo = variational.expected(conditional.density, solved, self._fallback)
                if (gaussian := GaussianApproximation(conditional, pseudo)).ok:
                    self._shifts[index] = shift = mean_residual(gaussian)
                    solved = self._solved(conditional.shifted(shift), solved) or solved
            self._table.mean[index], self._table.root[index] = solved

    def _interpolated(self, theta: Floats, count: int | None = None) -> Marginals:
        assert self.design is not None
        [weights] = self.design.weights(theta[None], count)
        return Marginals(*(np.tensordot(weights, table[:count], 1) for table in self._table))

    def _solved(self, conditional: Conditional, guess: Marginals | None) -> Marginals | None:
        """Return the variational marginals, or Laplace's if the iteration fails from there too."""
        if found := guess and variational.fixed_point(conditional, guess, self._fallback):
            return found
        if (laplace := variational.at_mode(conditional)) is None:
            return None
        return variational.fixed_point(conditional, *laplace) or laplace[0]

    def _pseudo_observations(self, conditional: Conditional, theta: Floats) -> PseudoObservations:
        if self.target.is_exact:
            return variational.of_gaussian_rows(conditional)
        marginals = self._interpolated(theta) if self.design else self._solved(conditional, None)
        if marginals is None:
            return self._fallback
        return variational.expected(conditional.density, marginals, self._fallback)

    def at(self, theta: Floats) -> GaussianApproximation:
        """Return the approximation at these parameters."""
        if self.target.latent is None:
            return EmptyApproximation(self.target.laplace_value(theta))
        conditional = self.target.conditional(theta)
        if self._shifts is not None and self.design is not None:
            [weights] = self.design.weights(theta[None])
            conditional = conditional.shifted(np.tensordot(weights, self._shifts, 1))
        return GaussianApproximation(conditional, self._pseudo_observations(conditional, theta))
