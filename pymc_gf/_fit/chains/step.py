"""A step method that hands `pm.sample` draws that are made elsewhere."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import BlockedStep

from ..._numerics import threads
from ..samplers.draw import Statistics

#: The values of the stored variables, by name, and the statistics of one draw.
StoredDraw = tuple[Mapping[str, Any], Statistics]


class ChainStep(BlockedStep):
    """Each chain is the first `length` of the draws that a call of `chain` yields."""

    name = "pymc_gf"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[Any] = {
        name: (np.dtype(kind).type, []) for name, kind in Statistics.__annotations__.items()
    }

    def __init__(
        self,
        vars: Any,
        chain: Callable[[np.random.Generator], Iterator[StoredDraw]],
        length: int,
        **kwargs: Any,
    ) -> None:
        self.vars, self._chain, self._length = vars, chain, length
        self.rng, self._left = np.random.default_rng(), 0
        self._draws: Iterator[StoredDraw] | None = None

    def reset_tuning(self) -> None:
        """PyMC calls this before each of the chains that it runs one after another."""
        if self._draws is not None and self._left > 0:
            # PyMC has taken Ctrl-C for the end of one chain, and would go on with the next.
            raise KeyboardInterrupt
        self._draws, self._left = None, self._length

    def step(self, point: Mapping[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        if self._draws is None:
            self._draws = self._chain(self.rng)
        with threads.working(), threads.single_blas(), np.errstate(all="ignore"):
            values, statistics = next(self._draws)
        new = {name: values[name].astype(old.dtype) for name, old in point.items()}
        self._left -= 1
        return new, [statistics._asdict()]
