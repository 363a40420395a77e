"""The search for other modes, from further starts."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import special

from .._numerics.jit import Floats
from .mode import Peak, Target, climb, find_peak

# The starts lie so far from the first in each unconstrained parameter, or else so many of its sds.
_SPREAD, _SDS = 2.0, 4.0
# With more parameters there are only two further starts, and nearer ones.
_FEW = 8
# A climb that ends so many nats below the best mode has found nothing that matters.
_NEGLIGIBLE = 12.0


class Rival(NamedTuple):
    """A mode other than the one that is sampled."""

    peak: Peak
    share: float  #: Of the posterior, if each mode were Gaussian.


def _is_on(peak: Peak, x: Floats) -> bool:
    """Say whether `x` is as near to the peak as most of its draws."""
    return bool(np.sum(np.linalg.solve(peak.axes, x - peak.centre) ** 2) < len(x) + 3)


def _starts(first: Floats, peak: Peak) -> Floats:
    """Return up to four corners of a box, in opposite pairs."""
    spread = np.maximum(_SPREAD, np.minimum(_SDS * np.linalg.norm(peak.axes, axis=1), 1e6))
    signs = np.array([np.ones(len(first)), (-1.0) ** np.arange(len(first))])[: len(first)]
    if len(first) > _FEW:
        # A corner then lies far out, where each step of a long climb is slow.
        signs = signs[:1] * np.sqrt(_FEW / 2 / len(first))
    return first + spread * np.vstack([signs, -signs])


def best_of_several(target: Target, first: Floats, peak: Peak) -> tuple[Peak, list[Rival]]:
    """Climb from around the start that gave `peak`. Return the heaviest mode, and the others."""
    peaks = [peak]

    def is_known(x: Floats) -> bool:
        return any(one.found and _is_on(one, x) for one in peaks)

    for start in _starts(first, peak):
        # Far from the posterior a model may fail or complain, which says nothing about the fit.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                end, height, _ = climb(target, start, peak.axes, is_known)
                if is_known(end) or height < max(one.height for one in peaks) - _NEGLIGIBLE:
                    continue
                other = find_peak(target, end)
            except (ValueError, np.linalg.LinAlgError):
                continue
        if other.found and not is_known(other.centre):
            peaks.append(other)
    # The curvature of a search that failed says nothing of its mass.
    peaks = [one for one in peaks if one.found and (peak.found or one.height > peak.height - 1)]
    if not peaks:
        return peak, []
    shares = special.softmax([one.height + np.linalg.slogdet(one.axes)[1] for one in peaks])
    best, *others = (Rival(peaks[k], float(shares[k])) for k in np.argsort(-shares))
    return best.peak, others
