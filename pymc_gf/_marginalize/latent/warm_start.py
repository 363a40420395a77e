"""Starting Newton's method from the last mode, where that cannot change the result.

Let ``g`` be the gradient of a row's log density, and ``eta`` its predictors at a mode. If
``(g(eta + d) - g(eta)) @ d <= 0`` for every row and every step ``d``, as under log-concavity, there
is no other stationary point. PyMC's formulas are too roundabout to prove that from their graphs, so
it is tested with random steps at each value of the parameters. Where it fails, every search starts
from the prior mean.
"""

import math
import threading
from collections.abc import Sequence

import numpy as np

from ..._engine.mode import Mode, RowDensity, SystemValues
from ..._engine.system import System
from ..._numerics.jit import Floats

# The steps run from an eighth of a row's own sd to 128 times that, evenly in their logarithm.
_SHORTEST, _LONGEST = 2.0**-3, 2.0**7
# About a tenth of the steps expose a row that has several modes. The first test takes this many for
# each row, which finds a few such rows among many.
_FIRST_STEPS = 32
# Later tests take this many for each term, which finds parameters that make its family multimodal.
_LATER_STEPS = 128
# A warm start saves about so many evaluations of the rows, and one more for so many latent
# variables. It is not used if its test costs more.
_SAVED, _LATENTS_PER_EVALUATION = 4, 100
# In nats. Where a density has fallen by more, PyMC's formulas may have lost all their digits.
_FARTHEST_FALL = 25.0
_ROUNDING = 1e-6

#: The density of some rows that are not Gaussian, and where their predictors are among all.
Curved = tuple[RowDensity, tuple[slice, slice]]


def _is_only_mode(mode: Mode, curved: Curved, rounds: int) -> bool:
    """Say whether the gradient of these rows is monotone, along `rounds` steps from the `mode`."""
    (density, own), rng = curved, np.random.default_rng(0)
    eta, value, gradient = mode.eta[own], mode.rows.value[own[0]], mode.rows.gradient[own]
    precision = np.abs(np.diagonal(mode.rows.curvature, axis1=1, axis2=2)[own])
    sd = np.where(precision > 0, precision, np.inf) ** -0.5
    for _ in range(rounds):
        length = np.exp(rng.uniform(math.log(_SHORTEST), math.log(_LONGEST), (len(eta), 1)))
        step = length * sd * rng.standard_normal(eta.shape)
        there = density.derivatives(eta + step)
        before, after = (gradient * step).sum(axis=1), (there.gradient * step).sum(axis=1)
        rises = after - before > _ROUNDING * (1 + np.abs(before))
        if (rises & (there.value > value - _FARTHEST_FALL)).any():
            return False
    return True


class WarmStart:
    """Finds the modes of one model. Each thread has its own last one."""

    def __init__(self) -> None:
        self._last, self._may_be_unique = threading.local(), True

    def mode(
        self, system: System, values: SystemValues, density: RowDensity, curved: Sequence[Curved]
    ) -> Mode:
        """Return the mode that a search from the prior mean finds."""
        rounds = [math.ceil(_LATER_STEPS / len(values.offset[own])) for _, own in curved]
        if not self._may_be_unique or sum(rounds) > _SAVED + system.size / _LATENTS_PER_EVALUATION:
            return Mode(system, values, density)
        start: Floats | None = getattr(self._last, "eta", None)
        if start is None:
            rounds = [max(count, _FIRST_STEPS) for count in rounds]
        mode = Mode(system, values, density, start=start)
        if mode.ok:
            with np.errstate(all="ignore"):
                tests = (_is_only_mode(mode, *own) for own in zip(curved, rounds, strict=True))
                if all(tests):
                    self._last.eta = mode.eta
                    return mode
            self._may_be_unique = False
        return mode if start is None else Mode(system, values, density)
