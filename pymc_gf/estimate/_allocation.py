"""How many samples to take on each level."""

import numpy as np

from .._numerics.jit import Ints
from .._numerics.settings import check_number

# Each level has at least twice the cells of the one before, and no memory holds 2**60.
_MOST_LEVELS = 60
#: Larger counts are not exact in double precision.
_MOST_SAMPLES = 2**53


def _ceil(counts: np.ndarray) -> Ints:
    if not counts.max() <= _MOST_SAMPLES:
        raise ValueError(
            f"These settings ask for over {_MOST_SAMPLES:.0e} samples. Give fewer levels, or a "
            "lower `rate`."
        )
    return np.ceil(counts * (1 - 1e-12)).astype(np.int64)


@np.errstate(over="ignore", invalid="ignore")
def h2_allocation(finest: int, *, dim: int = 2, rate: float = 1.0, refinement: float = 4.0) -> Ints:
    r"""Return the samples :math:`M_0, \dots, M_L` for `MultilevelH2Estimator`: Dölz's Theorem 5.5.

    .. math:: M_\ell = M_0\, C^{-2 \ell (1 + \gamma / d) / 3},

    where :math:`M_0` balances the sampling error against that of the finest cells.

    Parameters
    ----------
    finest : int
        The number :math:`L` of the finest level; the coarsest is 0. At most 60.
    dim : int, default 2
        The dimension :math:`d` of the domain; a surface has 2.
    rate : float, default 1
        The order :math:`\gamma` at which samples converge in the width of the cells.
    refinement : float, default 4
        The ratio :math:`C` of the cell counts of successive levels.

    Returns
    -------
    array of int, shape (finest + 1,)

    Examples
    --------
    >>> import pymc_gf as gf
    >>> gf.estimate.h2_allocation(3)
    array([576, 144,  36,   9])
    """
    check_number("finest", finest, 0, whole=True, most=_MOST_LEVELS)
    check_number("dim", dim, 1, whole=True)
    check_number("rate", rate, 1e-3)
    check_number("refinement", refinement, 1.001)
    decay = 2 * (1 + rate / dim) / 3
    most = np.float64(refinement) ** (finest * max(2 * rate / dim, decay))
    most *= max(finest, 1) ** 2 if np.isclose(2 * rate, dim) else 1
    return _ceil(most * refinement ** (-decay * np.arange(finest + 1)))


@np.errstate(over="ignore")
def wavelet_allocation(levels: int, finest: int, *, dim: int = 1, rate: float = 0.5) -> Ints:
    r"""Return the samples to take on each level, coarsest first, for `WaveletEstimator`.

    A level also uses the samples of all finer ones. Harbrecht, Herrmann, Kirchner and Schwab let
    that total grow by :math:`2^{2 (d + \alpha) / 3}` from each level to the next coarser.

    Parameters
    ----------
    levels : int
        The number of levels, each half as wide as the one before. At most 60.
    finest : int
        The samples on the finest.
    dim : int, default 1
        The dimension :math:`d` of the domain.
    rate : float, default 0.5
        The smoothness :math:`\alpha` of the samples: a Matern field's ``nu``.

    Returns
    -------
    array of int, shape (levels,)

    Examples
    --------
    >>> import pymc_gf as gf
    >>> gf.estimate.wavelet_allocation(4, 100)
    array([400, 200, 100, 100])
    """
    check_number("levels", levels, 1, whole=True, most=_MOST_LEVELS)
    check_number("finest", finest, 1, whole=True, most=_MOST_SAMPLES)
    check_number("dim", dim, 1, whole=True)
    check_number("rate", rate, 1e-3)
    totals = _ceil(finest * 2 ** (2 * (dim + rate) / 3 * np.arange(levels)))
    return np.diff(totals, prepend=0)[::-1]
