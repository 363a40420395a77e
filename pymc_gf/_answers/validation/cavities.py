"""Predictions of data that are left out, at one value of the parameters.

Each entry gets a quadratic in its predictors, with the expected gradient and curvature of its log
density. A cavity is the Gaussian of an entry's predictors without the quadratics of its fold.
It takes one to three factorisations a fold, or none if each entry is left out alone.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._engine.approximation import Conditional, GaussianApproximation, PseudoObservations
from ..._engine.mode import times
from ..._engine.system import Priors
from ..._engine.variational import Marginals, at_mode, expected, fixed_point, marginals_of
from ..._marginalize import LatentModel
from ..._marginalize.entries import Entries
from ..._numerics.jit import Bools, Floats, Ints
from .folds import Folds

#: Takes the predictors of all rows, and returns a number for each entry.
_ByEntry = Callable[[Floats], Floats]
# By the number of predictors: the nodes for each of them, in an integral over a cavity.
_NODES = {1: 49, 2: 21, 3: 13}
# In sds of a cavity: how far that integral reaches.
_REACH = 6.0
# How often the quadratics of other data are taken anew without a fold. The number is fixed, so that
# the result is smooth in the parameters.
_REFINEMENTS = 2
# One fold alone can afford as many as a fit takes.
_REFINEMENTS_ALONE = 12
# So many halvings bring a predictor from a prior with an sd of a million into the range of `exp`.
_MOST_HALVINGS = 20
# So many draws correct the cavity of a nonlinear predictor's stand-in.
_RESIDUAL_DRAWS = 64


class LeftOut(NamedTuple):
    """What holds at one value of the parameters."""

    of_entry: Floats  #: The log density of each entry, given the other folds.
    of_fold: Floats  #: The joint log density of each fold, given the others.
    unsettled: Floats  #: By how many sds the last refinement moved each fold's cavities.
    #: For each fold, the scatter of its true predictors around their stand-ins, in sds.
    nonlinear: Floats
    mean: Floats  #: Of each entry's cavity, with shape (entries, p).
    root: Floats  #: Shape (entries, p, p).


class _Quadratics(NamedTuple):
    """For each entry, ``constant + linear @ eta - eta @ curvature @ eta / 2``."""

    constant: Floats
    linear: Floats
    curvature: Floats


class _Given(NamedTuple):
    """The log density of some data, and the moments of every row's predictors given those."""

    evidence: float
    mean: Floats
    covariance: Floats
    gaussian: GaussianApproximation


def _true_moments(given: _Given, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """Return what any nonlinearity adds to the mean and covariance of `rows`, and its variance."""
    if (gaussian := given.gaussian).nonlinearity is None:
        return np.zeros(()), np.zeros(()), np.zeros(len(rows))
    white = np.random.default_rng(0).standard_normal((_RESIDUAL_DRAWS, len(gaussian.mean)))
    linear = gaussian.to_rows(gaussian.color(white))[:, rows]
    residuals = gaussian.residuals(white)[:, rows]
    centred = residuals - (mean := residuals.mean(axis=0))
    products = np.einsum("srk,srl->rkl", centred, centred + 2 * linear) / len(white)
    return mean, (products + products.swapaxes(1, 2)) / 2, (centred**2).mean(axis=0).sum(axis=1)


def _without_own(mean: Floats, covariance: Floats, quadratics: _Quadratics) -> Marginals:
    """Return each entry's Gaussian, with its own quadratic divided out."""
    widening = np.linalg.inv(np.eye(mean.shape[1]) - covariance @ quadratics.curvature)
    centre = times(widening, mean - times(covariance, quadratics.linear))
    return marginals_of(centre, widening @ covariance)


def _inverse(matrices: Floats) -> Floats:
    """Return pseudo-inverses, since a row may lack a predictor."""
    if matrices.shape[-1] > 1:
        return np.linalg.pinv(matrices, 1e-10, hermitian=True)
    return np.divide(1, matrices, out=np.zeros(matrices.shape), where=matrices != 0)


def _eigen(matrices: Floats) -> tuple[Floats, Floats]:
    if matrices.shape[-1] == 1:
        return matrices[:, 0], np.ones(matrices.shape)
    return np.linalg.eigh(np.nan_to_num(matrices))


def _grid(nodes: Floats, width: int) -> Iterator[Floats]:
    return map(np.array, product(nodes, repeat=width))


class Cavities:
    """Leaves out the `folds` of these `variables`, at any values of the sampled ones.

    Given `only` one fold, what it returns for the others means nothing.
    """

    def __init__(
        self,
        latent: LatentModel,
        variables: Sequence[Entries],
        folds: Folds,
        only: int | None = None,
    ) -> None:
        self._wanted = range(len(folds.labels)) if only is None else [only]
        refinements = _REFINEMENTS if only is None else _REFINEMENTS_ALONE
        self._refinements = 0 if latent.is_exact else refinements
        self._latent, self._variables, self._folds = latent, variables, folds
        self._rows = rows = np.concatenate([one.rows for one in variables])
        self._start: tuple[Marginals, PseudoObservations] | None = None
        # A row has one value at a time, so its entries in different folds take turns.
        pairs, pair = np.unique(np.column_stack([rows, folds.of_entry]), False, True, axis=0)
        turn = (np.arange(len(pairs)) - pairs[:, 0].searchsorted(pairs[:, 0]))[pair.ravel()]
        self._turns = [np.flatnonzero(turn == k) for k in range(turn.max() + 1)]
        self._shape: tuple[int, ...] = ()

    def _each_at(self, function: _ByEntry, eta: Floats) -> Floats:
        """Apply `function` with every entry at its own row of `eta`."""
        found, by_row = np.empty(len(eta)), np.zeros(self._shape)
        for entries in self._turns:
            by_row[self._rows[entries]] = eta[entries]
            found[entries] = function(by_row)[entries]
        return found

    def _marginals(self, conditional: Conditional) -> tuple[Marginals, PseudoObservations]:
        """Return the predictors given all data, and quadratics for the rows that are kept."""
        density, offset = conditional.density, conditional.model.offset
        if self._latent.is_exact:
            # Quadratics are their own stand-ins, wherever those are taken.
            unit = np.broadcast_to(np.eye(offset.shape[1]), offset.shape + offset.shape[1:])
            _, gradient, curvature = density.derivatives(offset)
            exact = PseudoObservations(gradient + times(curvature, offset), np.array(curvature))
            return Marginals(offset, unit), exact
        start = self._start
        settled = start and fixed_point(conditional, *start)
        if settled is None:
            start = at_mode(conditional)
            settled = start and fixed_point(conditional, *start)
        if start is None or settled is None:
            raise np.linalg.LinAlgError
        pseudo = expected(density, settled, start[1])
        self._start = self._start or (settled, pseudo)
        return settled, pseudo

    def _quadratics(self, logp: _ByEntry, marginals: Marginals) -> _Quadratics:
        """Expand each log density in Hermite polynomials, which needs its values alone."""
        (count, width), rows = (len(self._rows), self._shape[1]), self._rows
        nodes, weights = np.polynomial.hermite_e.hermegauss(3 if self._latent.is_exact else 6)
        level, gradient, white_curvature = np.zeros(count), np.zeros((count, width)), np.zeros(())
        for z, own in zip(_grid(nodes, width), _grid(weights / weights.sum(), width), strict=True):
            value = own.prod() * logp(marginals.mean + marginals.root @ z)
            level, gradient = level + value, gradient + np.outer(value, z)
            white_curvature = white_curvature + np.multiply.outer(
                value, np.eye(width) - np.outer(z, z)
            )
        spectrum, axes = _eigen(white_curvature)
        spectrum, mean = np.maximum(spectrum, 0.0), marginals.mean[rows]
        to_white = _inverse(marginals.root)[rows]
        axes = to_white @ axes
        curvature = axes * spectrum[:, None] @ axes.swapaxes(1, 2)
        linear = times(to_white, gradient) + times(curvature, mean)
        at_mean = ((linear - times(curvature, mean) / 2) * mean).sum(axis=1)
        return _Quadratics(level - at_mean + spectrum.sum(axis=1) / 2, linear, curvature)

    def _given(
        self,
        conditional: Conditional,
        priors: Priors,
        kept: PseudoObservations,
        quadratics: _Quadratics,
        used: Bools | slice,
    ) -> _Given:
        """Return the Gaussian given the entries that are `used`, and the other rows as `kept`."""
        pseudo = PseudoObservations(*(array.copy() for array in kept))
        for total, own in zip(pseudo, (quadratics.linear, quadratics.curvature), strict=True):
            total[self._rows] = 0.0
            np.add.at(total, self._rows[used], own[used])
        if not (gaussian := GaussianApproximation(conditional, pseudo, priors)).ok:
            raise np.linalg.LinAlgError
        at_mean = np.vdot(pseudo.linear - times(pseudo.curvature, gaussian.eta) / 2, gaussian.eta)
        evidence = gaussian.log_normalizer + at_mean + quadratics.constant[used].sum()
        return _Given(evidence, gaussian.eta, gaussian.posterior.covariance.of_rows, gaussian)

    def at(self, values: Sequence[Floats]) -> LeftOut:
        """Return the predictions at these values of the sampled variables, or raise LinAlgError."""
        names = [variable.name for variable in self._latent.sampled]
        conditional = self._latent.at(dict(zip(names, values, strict=True)))
        self._shape, rows = conditional.model.offset.shape, self._rows
        each = [one.log_densities(values) for one in self._variables]

        def logp(eta: Floats) -> Floats:
            return np.concatenate([own(eta) for own in each])

        marginals, kept = self._marginals(conditional)
        quadratics = self._quadratics(logp, marginals)
        given = partial(self._given, conditional, conditional.priors(), kept)
        whole = given(quadratics, slice(None))
        mean, covariance = whole.mean[rows], whole.covariance[rows]
        if self._folds.single:
            cavity = _without_own(mean, covariance, quadratics)
            of_entry = self._integrate(logp, cavity, mean, covariance)
            of_fold = of_entry[self._folds.of_entry.argsort()]
            ratios = _true_moments(whole, rows)[2] / ((cavity.root**2).sum(axis=(1, 2)) + 1e-300)
            nonlinear = np.sqrt(ratios)[self._folds.of_entry.argsort()]
            return LeftOut(of_entry, of_fold, np.zeros(len(rows)), nonlinear, *cavity)
        of_fold, unsettled, nonlinear = np.zeros((3, len(self._folds.labels)))
        centre, spread = mean.copy(), covariance.copy()
        for fold in self._wanted:
            own = self._folds.of_entry == fold
            before = rest = given(quadratics, ~own)
            # Without the fold its neighbours move, and their quadratics must follow.
            for _ in range(self._refinements):
                moved = marginals_of(rest.mean, rest.covariance)
                before, rest = rest, given(self._quadratics(logp, moved), ~own)
            of_fold[fold] = whole.evidence - rest.evidence
            centre[own], spread[own] = rest.mean[rows[own]], rest.covariance[rows[own]]
            step = np.square(centre[own] - before.mean[rows[own]]).sum(axis=1)
            variances = spread[own].trace(0, 1, 2) + 1e-300
            shift, widening, scatter = _true_moments(rest, rows[own])
            centre[own] += shift
            spread[own] += widening
            unsettled[fold], nonlinear[fold] = np.sqrt(np.mean([step, scatter] / variances, axis=1))
        cavity = marginals_of(centre, spread)
        of_entry = self._integrate(logp, cavity, mean, covariance)
        return LeftOut(of_entry, of_fold, unsettled, nonlinear, *cavity)

    def _integrate(
        self, logp: _ByEntry, cavity: Marginals, mean: Floats, covariance: Floats
    ) -> Floats:
        """Return the log of each density's mean over its `cavity`.

        The density may be far narrower than that. So the nodes are dense at the `mean` and
        `covariance` that all data give, and part as a hyperbolic sine does.
        """
        to_white, width = _inverse(cavity.root), mean.shape[1]
        variances, axes = _eigen(to_white @ covariance @ to_white)
        sd = np.sqrt(np.where(variances > 1e-14, np.minimum(variances, 1.0), 1.0))
        centre = times(axes.swapaxes(1, 2), times(to_white, mean - cavity.mean))
        end, to_eta = np.arcsinh((np.abs(centre) + _REACH) / sd), cavity.root @ axes
        nodes, step = np.linspace(-1, 1, _NODES[width], retstep=True)
        total = np.full(len(mean), -np.inf)
        for node in _grid(nodes, width):
            away = np.sinh(end * node)
            white = centre + sd * away
            value = self._each_at(logp, cavity.mean + times(to_eta, white))
            value += (np.log1p(away**2) - white**2).sum(axis=1) / 2
            total = np.logaddexp(total, np.where(np.isnan(value), -np.inf, value))
        return total + np.log(step * sd * end / np.sqrt(2 * np.pi)).sum(axis=1)

    def draw(self, values: Sequence[Floats], cavity: Marginals, rng: np.random.Generator) -> Floats:
        """Return a draw of each entry from its `cavity`, or NaN if it has no way to be drawn."""
        # Gaussian rows have no such centre, and need none.
        centre = np.zeros(self._shape) if self._start is None else self._start[0].mean

        def simulate(eta: Floats) -> Floats:
            drawn = (drawn_entries(one, values, eta, centre, rng) for one in self._variables)
            return np.concatenate(list(drawn))

        white = rng.standard_normal(cavity.mean.shape)
        return self._each_at(simulate, cavity.mean + times(cavity.root, white))


def drawn_entries(
    one: Entries, values: Sequence[Floats], eta: Floats, centre: Floats, rng: np.random.Generator
) -> Floats:
    """Return a draw of the entries, which only has to fall on the right side of each datum.

    Under a wide prior a link can overflow, so that nothing can be drawn. The farthest predictors
    are then moved towards the `centre` that all data give, and still lie far beyond the data.
    """
    found, away = np.full(len(one.rows), np.nan), eta - centre
    reach = np.abs(away[one.rows]).max(axis=0)
    for _ in range(0 if one.draw is None else _MOST_HALVINGS):
        try:
            drawn = one.draw(values, centre + np.clip(away, -reach, reach), rng)  # type: ignore[misc]
        except NotImplementedError:
            break
        except (ValueError, OverflowError):
            drawn = found
        if not np.isnan(found := np.where(np.isnan(found), drawn, found)).any():
            break
        reach = reach / 2
    return found
