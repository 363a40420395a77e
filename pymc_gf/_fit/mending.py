"""The mending of a draft's log density, by a polynomial through a few true gradients.

What a draft lacks is far smoother in the parameters than the density is. So the mode and the
surrogate can be found on the mended draft. The audit and the exact sampler read the true density.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._numerics.jit import Floats
from .mode import Peak, Target, find_peak, remembering

#: With more parameters, the polynomial takes about as many gradients as a surrogate does.
MOST_TO_MEND = 10
#: In nats: the most by which the mended draft may miss readings that it has not seen.
MOST_MISS = 0.15
# In sds: how far from the mode the true density is read, at first and then.
_NEAR, _FAR = 1.5, 3.0
# In sds: how far mending may move the mode, and how far out the polynomial is used at all.
_MOST_MOVE, _WALL = 5.0, 40.0
# In nats: after a smaller miss than these the draft is worth learning from, and needs no more test.
_CLOSE, _SURE = 1.0, 0.03


class _Gap(NamedTuple):
    """The true log density less the draft, and the gradient of that, at the parameters `x`."""

    x: Floats
    value: float
    slope: Floats
    height: float  #: The true log density itself.


def _weights(gaps: list[_Gap]) -> Floats:
    """Return how much each gap matters: little if it lies far down the posterior."""
    heights = np.array([gap.height for gap in gaps])
    return 1 / (1 + ((heights.max() - heights) / (len(gaps[0].x) + 4)) ** 2)


class _Polynomial:
    """A cubic through some `gaps`. It is as nearly a quadratic as they allow."""

    def __init__(self, gaps: list[_Gap], peak: Peak) -> None:
        self._centre, self._to_white = peak.centre, np.linalg.inv(peak.axes)
        # Each monomial is a product of three out of the number one and the coordinates.
        self._factors = np.array(list(combinations_with_replacement(range(len(peak.axes) + 1), 3)))
        scale = np.where(self._factors[:, 0] == 0, 1.0, 1e-3)
        terms = np.vstack([self._terms(gap.x) for gap in gaps])
        # The gaps share a level that grows with the data. Left in, it would leak into the cubes.
        self._level = gaps[0].value
        known = np.concatenate([[gap.value - self._level, *gap.slope @ peak.axes] for gap in gaps])
        weights = _weights(gaps).repeat(len(peak.axes) + 1)
        terms, known = weights[:, None] * terms * scale, weights * known
        self._coefficients = scale * np.linalg.lstsq(terms, known, rcond=1e-6)[0]

    def _terms(self, x: Floats) -> Floats:
        """Return the monomials in a first row, and below it their derivative in each coordinate."""
        u = np.append(1.0, self._to_white @ (x - self._centre))
        a, b, c = u[self._factors.T]
        da, db, dc = np.eye(len(u))[1:, self._factors.T].swapaxes(0, 1)
        return np.vstack([a * b * c, da * b * c + a * db * c + a * b * dc])

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        # Far out it could rise without end.
        if not np.linalg.norm(self._to_white @ (x - self._centre)) < _WALL:
            return -np.inf, 0 * x
        found = self._terms(x) @ self._coefficients
        return self._level + float(found[0]), found[1:] @ self._to_white


def _around(peak: Peak, reach: float, rng: np.random.Generator) -> Floats:
    """Return the corners of a regular simplex around the `peak`, turned at random."""
    dim = len(peak.centre)
    turn = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    corners = linalg.helmert(dim + 1).T * np.sqrt(1 + 1 / dim) @ turn
    return peak.centre + reach * corners @ peak.axes.T


class MendedDraft:
    """A `Target` that stands in for the `true` one, once `find_peak` has succeeded."""

    def __init__(self, draft: Target, true: Target) -> None:
        self._draft, self._true = remembering(draft), remembering(true)
        self._gaps: list[_Gap] = []
        self._polynomial: _Polynomial | None = None
        #: Whether it met the true density around the mode, and so well that no test need follow.
        self.is_close = self.is_sure = False

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        value, slope = self._draft(x)
        more, steeper = self._polynomial(x) if self._polynomial else (0.0, 0.0)
        return value + more, slope + steeper

    def read(self, points: Floats, peak: Peak) -> float:
        """Learn from the true density at these `points`. Return its largest miss there before."""
        misses = []
        for x in points:
            (height, slope), (rough, tilt) = self._true(x), self._draft(x)
            if np.isfinite(height - rough + np.sum(slope - tilt)):
                misses.append(abs(height - self(x)[0]))
                self._gaps.append(_Gap(x, height - rough, slope - tilt, height))
        if 2 * len(misses) <= len(points):
            return np.inf
        self._polynomial = _Polynomial(self._gaps, peak)
        return float(np.max(misses * _weights(self._gaps)[-len(misses) :]))

    def find_peak(self, start: Floats, rng: np.random.Generator) -> Peak | None:
        """Return the mode of the mended draft, or None if the draft has no clear one.

        Unless it `is_close`, that is only a start for a search on the true density.
        """
        try:
            rough = find_peak(self, start)
        except ValueError:
            return None
        if not rough.found:
            return None
        corners = _around(rough, _NEAR, rng)
        # This is Newton's step to the true mode, in sds. It grows as the root of the data's size.
        move = (self._true(corners[0])[1] - self._draft(corners[0])[1]) @ rough.axes
        if np.linalg.norm(move) > 2 * _MOST_MOVE:
            return rough
        self.read(corners, rough)
        peak = find_peak(self, rough.centre, rounds=2, axes=rough.axes)
        if not peak.found:
            return rough
        if np.linalg.norm(np.linalg.solve(rough.axes, peak.centre - rough.centre)) < _MOST_MOVE:
            miss = self.read(_around(peak, _FAR, rng), peak)
            self.is_close, self.is_sure = miss < _CLOSE, miss < _SURE
        return peak._replace(height=self(peak.centre)[0])
