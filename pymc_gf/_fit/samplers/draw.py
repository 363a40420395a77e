"""What a sampler yields."""

from typing import NamedTuple

from ..._engine.system import Priors
from ..._numerics.jit import Floats

#: So many draws move together, which fills the vector unit in a solve.
BATCH = 32
#: A block of draws holds no more numbers than this: 200 MB.
BLOCK_NUMBERS = 26_000_000


class Statistics(NamedTuple):
    """The entries of ``sample_stats``. The defaults are those of a draw that nothing corrects."""

    log_marginal: float  #: The sampler's estimate of the parameters' log density.
    accepted: bool = True
    log_weight: float = 0.0  #: The proposal's true log density, less that of its source.
    diverging: bool = False
    gradients: int = 0  #: Of the parameters' density, for proposals by NUTS.
    noise_accepted: bool = True
    n_steps: int = 0  #: The leapfrog steps of the white noise.
    energy: float = 0.0  #: Minus the sampler's log density of the parameters and the white noise.


class Draw(NamedTuple):
    """One joint draw of the parameters and the latent variables."""

    theta: Floats
    x: Floats
    statistics: Statistics = Statistics(0.0)
    priors: Priors | None = None  #: Those at `theta`, if they are at hand.
