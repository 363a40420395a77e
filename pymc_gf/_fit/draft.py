"""A *draft* of a log density: the same model, with each large field at a much coarser setting.

What the draft lacks is far smoother in the parameters than the density is. So a polynomial through
a few true gradients mends it, and the mode and the surrogate can be found on the mended draft. The
audit and the exact sampler still read the true density.
"""

import warnings
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import linalg

from .._graph import inputs
from .._graph.tensors import Tensor
from .._models.records import Record, records_in
from .._numerics.jit import Floats
from .mode import Peak, Target, find_peak

#: With more parameters, the polynomial takes about as many gradients as a surrogate does.
MOST_FOR_DRAFT = 10
# With fewer rows, a second plan and graph cost more than they save; or a second reading does.
_LEAST_ROWS, _LEAST_ROWS_TO_READ = 3000, 8000
# In sds: how far from the mode the true density is read, at first and in the rounds that test.
_NEAR, _FAR = 1.5, 3.0
# In nats: the most by which the mended draft may miss readings that it has not seen.
_MOST_MISS = 0.1
# After a larger miss than this, the mode is sought again.
_MOVING = 1.0
_MOST_ROUNDS = 4


def draft_model(model: Any, integrated: bool) -> Any:
    """Return a stand-in for `model` with the same free variables, or None if it would not gain."""
    least = _LEAST_ROWS_TO_READ if integrated else _LEAST_ROWS
    parents = [
        parent
        for v in (*model.basic_RVs, *model.potentials)
        if v.owner
        for parent in v.owner.inputs
    ]
    replaceable = set(model.observed_RVs) - set(ancestors(parents))
    # The model has already said what there is to say about these kernels and points.
    with warnings.catch_warnings(action="ignore"):
        coarse = {
            record.variable: _coarse_variable(record)
            for record in records_in(model)
            if record.variable in replaceable
            and record.method._coarser() is not None
            and len(inputs.coordinates(record.X)[1]) >= least
        }
    if not coarse:
        return None
    # PyMC's own copy would make every variable anew, and refuses a model with initial values.
    draft = object.__new__(type(model))
    vars(draft).update(vars(model))
    draft.observed_RVs = [coarse.get(rv, rv) for rv in model.observed_RVs]
    for name in ("rvs_to_values", "rvs_to_transforms"):
        setattr(draft, name, {coarse.get(rv, rv): own for rv, own in getattr(model, name).items()})
    return draft


def _coarse_variable(record: Record) -> Tensor:
    """Return the record's observed variable, at the coarser setting of its method."""
    gaussian = record.process._covariance(record, record.method._coarser())
    op, (rng, size, *parameters) = record.variable.owner.op, record.variable.owner.inputs
    vectors, tensors = op.setting.unpack(parameters)[1], record.scope.translate(gaussian.tensors)
    setting = op.setting._replace(planner=gaussian.planner)
    variable = op.rv_op(*vectors, *tensors, setting=setting, option=op.option, size=size, rng=rng)
    variable.name = record.name
    return variable


class _Gap(NamedTuple):
    """The true log density less the draft, and the gradient of that, at the parameters `x`."""

    x: Floats
    value: float
    slope: Floats


class _Polynomial:
    """A cubic through some `gaps`. It is as nearly a quadratic as they allow."""

    def __init__(self, gaps: list[_Gap], peak: Peak) -> None:
        self._centre, self._to_white = peak.centre, np.linalg.inv(peak.axes)
        # Each monomial is a product of three out of the number one and the coordinates.
        self._factors = np.array(list(combinations_with_replacement(range(len(peak.axes) + 1), 3)))
        scale = np.where(self._factors[:, 0] == 0, 1.0, 1e-3)
        terms = np.vstack([self._terms(gap.x) for gap in gaps])
        known = np.concatenate([[gap.value, *gap.slope @ peak.axes] for gap in gaps])
        self._coefficients = scale * np.linalg.lstsq(terms * scale, known, rcond=1e-6)[0]

    def _terms(self, x: Floats) -> Floats:
        """Return the monomials in a first row, and below it their derivative in each coordinate."""
        u = np.append(1.0, self._to_white @ (x - self._centre))
        a, b, c = u[self._factors.T]
        da, db, dc = np.eye(len(u))[1:, self._factors.T].swapaxes(0, 1)
        return np.vstack([a * b * c, da * b * c + a * db * c + a * b * dc])

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        found = self._terms(x) @ self._coefficients
        return float(found[0]), found[1:] @ self._to_white


class Mended(NamedTuple):
    peak: Peak  #: Of the mended draft.
    target: Target | None  #: The mended draft, or None if it is only good for a start.


def _plus(draft: Target, polynomial: _Polynomial) -> Target:
    def mended(x: Floats) -> tuple[float, Floats]:
        (value, slope), (more, steeper) = draft(x), polynomial(x)
        return value + more, slope + steeper

    return mended


def _simplex(dim: int) -> Floats:
    """Return the corners of a regular simplex on the unit sphere, one a row."""
    return linalg.helmert(dim + 1).T * np.sqrt(1 + 1 / dim)


def mend(draft: Target, true: Target, start: Floats, rng: np.random.Generator) -> Mended | None:
    """Find the mode of the `draft`, and mend it there. Return None if it has no clear mode."""
    try:
        peak = find_peak(draft, start)
    except ValueError:
        return None
    gaps, polynomial = list[_Gap](), None
    for done in range(_MOST_ROUNDS):
        if not peak.found:
            return None
        # The corners of a turned simplex surround the mode, in new directions each round.
        turn = np.linalg.qr(rng.standard_normal((len(start),) * 2))[0]
        steps = (_FAR if done else _NEAR) * _simplex(len(start)) @ turn
        fresh = [
            _Gap(x, *(mine - rough for mine, rough in zip(true(x), draft(x), strict=True)))
            for x in peak.centre + steps @ peak.axes.T
        ]
        if not np.isfinite([gap.value + gap.slope.sum() for gap in fresh]).all():
            break
        misses = [abs(gap.value - polynomial(gap.x)[0]) if polynomial else np.inf for gap in fresh]
        polynomial = _Polynomial(gaps := gaps + fresh, peak)
        mended = _plus(draft, polynomial)
        if max(misses) < _MOST_MISS:
            return Mended(peak._replace(height=mended(peak.centre)[0]), mended)
        if max(misses) > _MOVING:
            peak = find_peak(mended, peak.centre, axes=peak.axes)
    return Mended(peak, None) if peak.found else None
