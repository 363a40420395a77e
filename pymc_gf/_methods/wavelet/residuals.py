"""Products and solves with the panels, on moments: see `levels` for their shape.

The white noise of a clique lies where its last half does.
"""

from typing import Any

from ..._numerics.jit import Floats, compiled_bare, inline
from ..._numerics.simd import address, shift
from ..._numerics.tiles import ONE, dot, multiply_short
from .cliques import Cliques


@inline
def _half(moments: Floats, half: int) -> Any:
    return shift(address(moments), half * (moments.shape[1] // 2) * moments.shape[2])


@inline
def _add(matrix: Floats, transposed: bool, source: Any, target: Any, width: int) -> None:
    """Add the first ``m`` columns of `matrix`, or their transpose, times `source` to `target`."""
    m, wide = matrix.shape
    down, across = (ONE, wide) if transposed else (wide, ONE)
    multiply_short(m, width, m, address(matrix), down, across, source, width, target, width)


@compiled_bare
def multiply(cliques: Cliques, panels: Floats, moments: Floats, white: Floats, back: bool) -> None:
    """Add the residuals of the `moments` to `white`, or with `back` do the transpose."""
    for clique in range(len(cliques.start) - 1):
        own = _half(white, cliques.halves[cliques.start[clique + 1] - 1])
        for k in range(cliques.start[clique], cliques.start[clique + 1]):
            other = _half(moments, cliques.halves[k])
            source, target = (own, other) if back else (other, own)
            _add(panels[k], not back, source, target, moments.shape[2])


@compiled_bare
def solve(
    cliques: Cliques,
    first: int,
    stop: int,
    panels: Floats,
    own_roots: Floats,
    moments: Floats,
    white: Floats,
) -> None:
    """Fill in these cliques' last halves, which are zero. Their `white` noise is overwritten."""
    width, m = moments.shape[2], panels.shape[1]
    for clique in range(first, stop):
        last = cliques.start[clique + 1] - 1
        own, result = _half(white, cliques.halves[last]), _half(moments, cliques.halves[last])
        for k in range(cliques.start[clique], last):
            _add(panels[k], True, _half(moments, cliques.halves[k]), result, width)
        for i in range(m * width):
            own[i], result[i] = own[i] - result[i], 0.0
        _add(own_roots[clique], False, own, result, width)


@compiled_bare
def solve_transposed(
    cliques: Cliques,
    first: int,
    stop: int,
    panels: Floats,
    own_roots: Floats,
    moments: Floats,
    white: Floats,
) -> None:
    """Do the transpose of `solve`, into `white`, which is zero there."""
    width, m = moments.shape[2], panels.shape[1]
    for clique in range(stop - 1, first - 1, -1):
        last = cliques.start[clique + 1] - 1
        own, given = _half(white, cliques.halves[last]), _half(moments, cliques.halves[last])
        _add(own_roots[clique], True, given, own, width)
        for i in range(m * width):
            given[i] = -own[i]
        for k in range(cliques.start[clique], last):
            _add(panels[k], False, given, _half(moments, cliques.halves[k]), width)


@compiled_bare
def add_outer(
    cliques: Cliques, first: int, stop: int, moments: Floats, white: Floats, panels_bar: Floats
) -> None:
    """Add the gradient in the panels of the inner product of `white` with the residuals."""
    width, m = moments.shape[2], panels_bar.shape[1]
    for clique in range(first, stop):
        own = _half(white, cliques.halves[cliques.start[clique + 1] - 1])
        for k in range(cliques.start[clique], cliques.start[clique + 1]):
            other = _half(moments, cliques.halves[k])
            for i in range(m):
                for j in range(m):
                    panels_bar[k, i, j] += dot(
                        width, shift(other, i * width), shift(own, j * width)
                    )
