"""The Matern correlation for any smoothness, and its derivatives.

At ``u`` squared lengthscales it is the mean of ``exp(-u / (2 G))`` over ``G ~ Gamma(nu, nu)``. In
``s = log G`` the integrand is smooth and falls fast on both sides, so the trapezoid rule converges
geometrically. No case is made of whole or half ``nu``, and nothing cancels near them.
"""

import numpy as np
from scipy import special

from .. import threads
from ..jit import Floats, compiled, compiled_exactly
from ..simd import address, keep, shift
from . import tables

#: Indices of the correlation, of ``u`` times its derivative in ``u``, and of that in ``nu``.
VALUE, LOG_SLOPE, NU_SLOPE = range(3)

# Beyond this `nu`, two terms in ``1 / nu`` are more accurate than the sum, whose steps would in the
# end be lost to rounding and never stop.
_NEARLY_GAUSSIAN = 1e8
_TOP = 20
_FIRST, _LEAST, _MOST = tables.first_interval(_TOP), 2.0 ** (_TOP - tables.OCTAVES), 2.0**_TOP


def matern(u: Floats, nu: float, wanted: tuple[int, ...]) -> list[Floats]:
    """Return the `wanted` quantities at each `u`. A long vector goes through a table."""
    if not 0 < nu < np.inf:
        return [np.full_like(u, np.nan) for _ in wanted]
    shape = nu, _log_normaliser(nu), float(special.digamma(nu) - np.log(nu))
    tabulate = len(u) > 2 * tables.TABLE_SIZE
    at = tables.nodes(_FIRST) if tabulate else u
    found = np.empty((3, len(at)))
    threads.over_ranges(lambda *span: _integrate_all(at, *span, shape, found), len(at), 1000)
    if not tabulate:
        return [found[which].copy() for which in wanted]

    def look_up(which: int) -> Floats:
        arguments = shape, which, tables.polynomials(found[which]), np.empty_like(u)
        threads.over_ranges(lambda *span: _look_up(u, *span, *arguments), len(u), 100_000)
        return arguments[-1]

    return [look_up(which) for which in wanted]


def _log_normaliser(nu: float) -> float:
    if nu < 50:
        return float(special.gammaln(nu) + nu - nu * np.log(nu))
    # Stirling's series, because the terms above would cancel.
    return float(
        np.log(2 * np.pi / nu) / 2 + (1 - (1 - 2 / (7 * nu * nu)) / (30 * nu * nu)) / (12 * nu)
    )


@compiled_exactly
def _integrate(u: float, shape: tuple[float, float, float]) -> tuple[float, float, float]:
    nu, log_normaliser, mean_log = shape
    if u == 0:
        return 1.0, 0.0, 0.0
    if not u > 0:
        return np.nan, np.nan, np.nan
    if nu > _NEARLY_GAUSSIAN:
        limit, u = np.exp(-u / 2), min(u, 2000.0)
        bend = limit * u * (u - 4) / (8 * nu)
        return limit + bend, -u / 2 * (limit + bend) + limit * u * (u - 2) / (4 * nu), -bend / nu
    mode = (1 + np.sqrt(1 + 2 * u / nu)) / 2
    centre = np.log(mode)
    if not nu * (centre - mode + 1) - u / (2 * mode) > -700:
        return 0.0, 0.0, 0.0
    step = 0.5 / np.sqrt(nu * mode + u / (2 * mode) + 5)
    value = log_slope = nu_slope = 0.0
    for move in (step, -step):
        ratio = np.exp(move)
        k, g = (0, mode) if move > 0 else (1, mode * ratio)
        while True:
            spread, decay = centre + k * move - g + 1, u / (2 * g)
            term = np.exp(nu * spread - decay - log_normaliser)
            if not term > 1e-18 * value:
                break
            value += term
            log_slope -= term * decay
            nu_slope += term * (spread - mean_log)
            k, g = k + 1, g * ratio
    return step * value, step * log_slope, step * nu_slope


@compiled_exactly
def _integrate_all(
    u: Floats, start: int, stop: int, shape: tuple[float, float, float], out: Floats
) -> None:
    for i in range(start, stop):
        out[0, i], out[1, i], out[2, i] = _integrate(u[i], shape)


@compiled
def _look_up(
    u: Floats,
    start: int,
    stop: int,
    shape: tuple[float, float, float],
    which: int,
    coefficients: Floats,
    out: Floats,
) -> None:
    table = address(coefficients)
    for i in range(start, stop):
        if _LEAST <= u[i] < _MOST:
            row, place, _ = tables.locate(u[i], _FIRST)
            out[i] = tables.evaluate(shift(table, row * tables.TERMS), place)
        else:
            out[i] = _integrate(u[i], shape)[which]
    keep(coefficients)
