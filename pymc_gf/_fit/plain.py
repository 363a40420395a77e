"""The route of a model in which nothing is integrated out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rich.status import Status

from .._numerics.jit import Floats
from .explore import TOO_MANY, Exploration
from .mode import Target
from .proposals import HOPELESS, UNCORRECTED, proposer
from .readings import Reading, Readings
from .surrogate import Surrogate
from .verdict import warn_of_failed_audit

# The short cut is taken if the log weights have a smaller sd: no mean then moves by more sds.
_MOST_ERROR = 0.1
# A few dozen draws can miss a thin tail, so a larger sd than this must pass twice running.
_SURE = 0.06
_MOST_AUDITS = 4


@dataclass(frozen=True)
class PlainSampler:
    """Draws from the `surrogate` that the true `value` corrects, or else by NUTS on `target`.

    With neither, every draw from the surrogate is kept: the short cut.
    """

    surrogate: Surrogate
    height: float  #: The log density at which the surrogate is zero.
    value: Callable[[Floats], float] | None  #: The log density less `height`.
    target: Target | None = None

    @property
    def route(self) -> str:
        return "nuts" if self.target else "exact" if self.value else "short cut"

    def by_nuts(self, exploration: Exploration) -> "PlainSampler":
        """Return the sampler for when the surrogate is of no use."""
        return replace(self, value=exploration.value, target=exploration.target)

    def chain(
        self, rng: np.random.Generator, tune: int, total: int
    ) -> Iterator[tuple[Floats, dict[str, Any]]]:
        """Yield `total` draws of ``u`` with their statistics. The first `tune` adapt the moves."""
        if (value := self.value) is None:
            surrogate = self.surrogate.without_tails()
            U = surrogate.chain(rng, total)
            for u, lp in zip(U, self.height + surrogate.logp(U), strict=True):
                yield u, UNCORRECTED | {"lp": lp}
            return
        surrogate = self.surrogate
        propose = proposer(surrogate, self.target, rng)
        [u] = np.zeros((1, surrogate.dim)) if self.target else surrogate.draws(rng, 1)
        if not np.isfinite(lp := value(u)):
            lp = value(u := 0 * u)
        for index in range(total):
            move = propose(u, index < tune)
            moved = not np.array_equal(move.u, u)
            there = value(move.u) if moved and self.route == "exact" else lp + move.log_odds
            accepted = moved and -rng.exponential() < there - lp - move.log_odds
            weight = there - move.log_source if self.route == "exact" else 0.0
            if accepted:
                u, lp = move.u, there
            stats = {"accepted": accepted, "lp": self.height + lp, "log_weight": weight}
            yield u, stats | move.stats


def _audit(exploration: Exploration, rng: np.random.Generator, status: Status) -> tuple[float, int]:
    """Test the surrogate at fresh draws, and learn from each test that leaves a doubt.

    Return the sd of the log weights, and the number of draws. Unless the last test is sure, that is
    the larger of the last two.
    """
    surrogate, last = exploration.surrogate, np.inf
    readings = Readings(lambda u: Reading(exploration.value(u)), surrogate.dim, shareable=False)
    for left in reversed(range(_MOST_AUDITS)):
        fresh = readings.add(surrogate.for_probing(), True, rng, status)
        now = readings.error(surrogate.without_tails().logp, fresh)
        error, last = now if now < _SURE else max(now, last), now
        if error < _MOST_ERROR or not left:
            break
        surrogate.correct(readings.correction(surrogate.uncorrected, surrogate.warp)[0], rng)
    return error, len(readings)


def choose_sampler(
    exploration: Exploration, exact: bool | None, rng: np.random.Generator, status: Status
) -> tuple[PlainSampler, dict[str, Any], str]:
    """Return the sampler that `exact` and the audit ask for, its attributes, and why in words."""
    sampler = PlainSampler(
        exploration.surrogate, exploration.coordinates.peak.height, exploration.value
    )
    if not exploration.has_surrogate:
        return sampler.by_nuts(exploration), {}, f"Going on by NUTS, since {TOO_MANY}."
    if exact and exploration.surrogate.error < HOPELESS:
        return sampler, {}, "Correcting every draw."
    error, count = _audit(exploration, rng, status)
    passed = error < _MOST_ERROR
    findings = {"audit_ok": int(passed), "audit_draws": count, "audit_error": error}
    verdict = f"the surrogate's log weights have an sd of {error:.2g}"
    if exact is False and not passed:
        warn_of_failed_audit(verdict, stacklevel=4)
    if exact is False or (passed and not exact):
        reason = f"Taking the short cut: {verdict}."
        return replace(sampler, value=None), findings, reason
    # One edge can make the audit fail badly. If its tail matters, the chain's weights will show it.
    if min(error, exploration.surrogate.error) < HOPELESS:
        return sampler, findings, f"Correcting every draw: {verdict}."
    return sampler.by_nuts(exploration), findings, f"Going on by NUTS, since {verdict}."
