"""The mean and sd of a mixture, from the moments of its parts one at a time."""

from typing import Any

import numpy as np

from ..jit import Floats


class Mixture:
    """The running mean and spread of equally weighted Gaussians, by Welford's update."""

    def __init__(self) -> None:
        self._count = 0
        self.mean: Any = 0.0
        self._spread: Any = 0.0

    def add(self, mean: Floats, variance: Floats) -> None:
        self._count += 1
        step = mean - self.mean
        self.mean = self.mean + step / self._count
        self._spread = self._spread + step * (mean - self.mean) + variance

    @property
    def sd(self) -> Floats:
        return np.sqrt(self._spread / self._count)
