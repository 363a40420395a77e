"""Draws from all modes of a posterior, each in proportion to its mass."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ..._numerics.jit import Floats, Ints
from .draw import Draw
from .exact import ExactSampler
from .short_cut import ShortCut


@dataclass(frozen=True)
class ModeMixture:
    """Each draw is the next of one mode's chain, which is chosen by the modes' `masses`."""

    samplers: Sequence[ExactSampler | ShortCut]
    masses: Floats  #: They add up to one.

    @property
    def is_exact(self) -> bool:
        """Whether the true density judges every draw."""
        return all(isinstance(one, ExactSampler) for one in self.samplers)

    def with_every_move(self) -> "ModeMixture":
        """Return the mixture for chains that have mixed badly."""
        each = [
            replace(one, has_every_move=True) if isinstance(one, ExactSampler) else one
            for one in self.samplers
        ]
        return replace(self, samplers=each)

    def chain(self, rng: np.random.Generator, tune: int, total: int) -> Iterator[Draw]:
        """Yield `total` draws. The first `tune` of them adapt every mode's moves."""
        if len(self.samplers) == 1:
            return self.samplers[0].chain(rng, tune, total)
        return self.in_order(rng.choice(len(self.samplers), total - tune, p=self.masses), rng, tune)

    def in_order(self, chosen: Ints, rng: np.random.Generator, tune: int) -> Iterator[Draw]:
        """Yield `tune` draws that adapt the moves, and then one of each mode that is `chosen`."""
        counts = np.bincount(chosen, minlength=len(self.samplers))
        chains = [
            one.chain(rng, tune, tune + int(count))
            for one, count in zip(self.samplers, counts, strict=True)
        ]
        yield from (draws[0] for draws in islice(zip(*chains, strict=False), tune))
        for mode in chosen:
            draw, target = next(chains[mode]), self.samplers[mode].approximations.target
            whole = draw.statistics.log_marginal - target.log_share(draw.theta)[0]
            yield draw._replace(statistics=draw.statistics._replace(log_marginal=whole))
